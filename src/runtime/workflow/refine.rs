//! `evaluator_optimizer`: draft, judge, and draft again from the feedback.

use serde::Deserialize;
use serde_json::json;

use super::decision::{self, parse_word};
use crate::environment::card::{Rating, Refine};
use crate::environment::template::fill;
use crate::runtime::check::{OnFailure, first_failure};
use crate::runtime::failure::Result;
use crate::runtime::output_schema::OutputSchema;
use crate::runtime::step::{Answer, Step};
use crate::runtime::{FailureKind, Task};

#[derive(Deserialize)]
struct Evaluation {
    rating: String,
    feedback: Option<String>,
    needs_improvement: Option<bool>,
    focus_areas: Option<Vec<String>>,
}

/// What the checks and the evaluator made of a draft.
enum Review {
    Accepted,
    FailedCheck { feedback: String },
    RatedTooLow { rating: Rating, feedback: String },
}

pub async fn run(step: &Step, refine: &Refine, task: Task) -> Result<Answer> {
    let mut draft = step.run(&refine.generator, task.clone()).await?;
    let mut best: Option<(Rating, Answer)> = None;
    for number in 1.. {
        let feedback = match review(step, refine, &task, &draft, number).await? {
            Review::Accepted => break,
            Review::FailedCheck { feedback } => feedback,
            Review::RatedTooLow { rating, feedback } => {
                if best.as_ref().is_none_or(|(best_rating, _)| rating > *best_rating) {
                    best = Some((rating, draft.clone()));
                }
                feedback
            }
        };
        if number > refine.max_refinements {
            let Some((rating, best_draft)) = best else {
                let message = format!("none of {number} drafts passed. {feedback}");
                return Err(step.failure(FailureKind::CheckFailed, message));
            };
            step.note(format!("out of refinements; the best draft is {}", rating.name()));
            step.warn(format!(
                "no draft reached {} within `max_refinements`; the answer is the best one, rated {}",
                refine.min_rating.name(),
                rating.name()
            ));
            return Ok(best_draft);
        }
        let values = [("draft", &*draft), ("feedback", &feedback)];
        let request = prompt(include_str!("refine.md"), refine, &task, &values);
        let request = request.with_output_schema(task.output_schema.clone());
        draft = step.run(&refine.generator, request).await?;
    }
    Ok(draft)
}

async fn review(
    step: &Step,
    refine: &Refine,
    task: &Task,
    draft: &Answer,
    number: usize,
) -> Result<Review> {
    if let Some(failed) = first_failure(step, &refine.checks, draft, OnFailure::GoOn).await? {
        step.note(format!("draft {number} failed the check `{}`", failed.check));
        let feedback = format!("The check `{}` failed:\n{}", failed.check, failed.feedback);
        return Ok(Review::FailedCheck { feedback });
    }
    let Some(evaluator) = &refine.evaluator else {
        step.note(format!("draft {number} passed its checks"));
        return Ok(Review::Accepted);
    };

    let request = prompt(include_str!("evaluate.md"), refine, task, &[("draft", draft)]);
    let answer = step.run(evaluator, request.with_output_schema(Some(evaluation_schema()))).await?;
    let evaluation: Evaluation = step.parse(&answer)?;
    let rating = parse_word(&Rating::NAMED, &evaluation.rating).unwrap_or(Rating::Poor);
    let comment = evaluation.feedback.unwrap_or_default();
    let note = format!("draft {number} is {}: {comment}", rating.name());
    step.note(note.trim_end_matches([':', ' ']));

    if rating >= refine.min_rating {
        return Ok(Review::Accepted);
    }
    if evaluation.needs_improvement == Some(false) {
        step.warn(format!(
            "the evaluator asked for no changes to a draft that it rated {}, below `min_rating`",
            rating.name()
        ));
        return Ok(Review::Accepted);
    }
    let mut feedback = format!("Rating: {}\n{comment}", rating.name());
    for area in evaluation.focus_areas.unwrap_or_default() {
        feedback += &format!("\n- {area}");
    }
    Ok(Review::RatedTooLow { rating, feedback })
}

fn evaluation_schema() -> OutputSchema {
    let properties = json!({
        "feedback": {"type": "string"},
        "focus_areas": {"type": "array", "items": {"type": "string"}},
        "rating": {"type": "string", "enum": Rating::NAMED.map(|(name, _)| name)},
        "needs_improvement": {"type": "boolean"},
    });
    decision::output_schema(properties, |evaluation: &Evaluation| {
        parse_word(&Rating::NAMED, &evaluation.rating).map(drop)
    })
}

/// Fills a template with the card's guidance, the request and `more_values`.
fn prompt(template: &str, refine: &Refine, task: &Task, more_values: &[(&str, &str)]) -> Task {
    let guidance = refine.refinement_instruction.as_deref().unwrap_or_default();
    let request = task.text();
    let mut values = vec![("guidance", guidance), ("request", &request)];
    values.extend_from_slice(more_values);
    task.with_text(fill(template, &values).trim_start().into())
}
