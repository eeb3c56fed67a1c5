//! `tree_search`, or tree of thoughts: a beam search that expands the attempts that were kept,
//! scores the new ones, keeps the best, and goes deeper.

use serde::Deserialize;
use serde_json::json;

use super::decision::{self, InvalidDecision, parse_word};
use crate::environment::card::{Member, Rating, TreeSearch};
use crate::environment::template::fill;
use crate::runtime::Task;
use crate::runtime::failure::Result;
use crate::runtime::step::{Answer, Step};

#[derive(Clone)]
struct Attempt {
    text: Answer,
    score: f64,
    feedback: String,
}

#[derive(Deserialize)]
struct Score {
    score: Option<f64>,
    /// So that a card written for an `evaluator_optimizer` serves here too.
    rating: Option<String>,
    #[serde(alias = "reasoning")]
    feedback: Option<String>,
}

impl Score {
    /// From 0 to 10. The four ratings count as 0, 3, 6 and 9.
    fn value(&self) -> std::result::Result<f64, InvalidDecision> {
        if let Some(score) = self.score {
            return Ok(score);
        }
        let word = self.rating.as_deref().ok_or(InvalidDecision::NoScore)?;
        let rating = parse_word(&Rating::NAMED, word)?;
        Ok(f64::from(rating as u8) * 3.0)
    }
}

pub async fn run(step: &Step, search: &TreeSearch, task: Task) -> Result<Answer> {
    let mut kept: Vec<Attempt> = Vec::new();
    let mut best: Option<Attempt> = None;
    for depth in 1..=search.depth {
        let requests = if depth == 1 {
            expansions(search, &task, None)
        } else {
            kept.iter().flat_map(|parent| expansions(search, &task, Some(parent))).collect()
        };
        let texts = run_instances(step, &search.generator, requests).await;
        let texts = texts.into_iter().collect::<Result<_>>()?;

        kept = score(step, search, &task, texts).await?;
        kept.sort_by(|a, b| b.score.total_cmp(&a.score));
        let scores: Vec<_> = kept.iter().map(|attempt| attempt.score.to_string()).collect();
        step.note(format!("depth {depth} scored {}", scores.join(", ")));
        kept.truncate(search.keep);

        // Of two attempts that score the same, the deeper has had more work.
        if let Some(leader) = kept.first()
            && best.as_ref().is_none_or(|best| leader.score.total_cmp(&best.score).is_ge())
        {
            best = Some(leader.clone());
        }
    }
    Ok(best.map(|attempt| attempt.text).unwrap_or_default())
}

/// The requests for `breadth` attempts that build on `parent`, or that start afresh.
fn expansions(search: &TreeSearch, task: &Task, parent: Option<&Attempt>) -> Vec<Task> {
    let (template, attempt, feedback) = match parent {
        None => (include_str!("tree_start.md"), "", ""),
        Some(parent) => (include_str!("tree_expand.md"), &*parent.text, &*parent.feedback),
    };
    let problem = task.text();
    let breadth = search.breadth.to_string();
    let mut requests = Vec::new();
    for number in 1..=search.breadth {
        let number = number.to_string();
        let values = [
            ("problem", &*problem),
            ("attempt", attempt),
            ("feedback", feedback),
            ("number", &number),
            ("breadth", &breadth),
        ];
        let request = task.with_text(fill(template, &values));
        requests.push(request.with_output_schema(task.output_schema.clone()));
    }
    requests
}

async fn score(
    step: &Step,
    search: &TreeSearch,
    task: &Task,
    texts: Vec<Answer>,
) -> Result<Vec<Attempt>> {
    let properties = json!({"feedback": {"type": "string"}, "score": {"type": "number"}});
    let schema = decision::output_schema(properties, |score: &Score| score.value().map(drop));
    let problem = task.text();
    let mut requests = Vec::new();
    for text in &texts {
        let prompt =
            fill(include_str!("tree_score.md"), &[("problem", &problem), ("attempt", text)]);
        requests.push(task.with_text(prompt).with_output_schema(Some(schema.clone())));
    }
    let verdicts = run_instances(step, &search.evaluator, requests).await;

    let mut attempts = Vec::new();
    for (text, verdict) in texts.into_iter().zip(verdicts) {
        let score: Score = step.parse(&verdict?)?;
        attempts.push(Attempt {
            text,
            score: score.value().unwrap_or_default(),
            feedback: score.feedback.unwrap_or_default(),
        });
    }
    Ok(attempts)
}

/// Runs a separate instance of `member` on each task, all at once.
async fn run_instances(step: &Step, member: &Member, tasks: Vec<Task>) -> Vec<Result<Answer>> {
    step.all(tasks, usize::MAX, |position, task| position.isolated().run(member, task)).await
}
