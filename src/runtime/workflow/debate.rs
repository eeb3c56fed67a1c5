//! `debate`: a moderator picks each speaker and question, ends the debate, and sums it up.
//!
//! Everyone reads the transcript afresh, so nobody needs a history.

use serde::Deserialize;
use serde_json::json;

use super::decision::{self, InvalidDecision, find_member, member_schema};
use crate::environment::card::{Debate, Member};
use crate::environment::template::fill;
use crate::runtime::Task;
use crate::runtime::failure::Result;
use crate::runtime::instruction::list_members;
use crate::runtime::step::{Answer, Step};
use crate::text::count;

/// The moderator's decision for one round.
#[derive(Deserialize)]
struct Move {
    is_complete: bool,
    #[serde(alias = "speaker")]
    agent: Option<String>,
    question: Option<String>,
}

impl Move {
    /// `None` ends the debate.
    fn speaker<'a>(
        &self,
        speakers: &'a [Member],
    ) -> std::result::Result<Option<&'a Member>, InvalidDecision> {
        if self.is_complete {
            return Ok(None);
        }
        find_member(speakers, self.agent.as_deref().unwrap_or_default()).map(Some)
    }
}

pub async fn run(step: &Step, debate: &Debate, task: Task) -> Result<Answer> {
    let mut transcript = String::new();
    for round in 1..=debate.max_rounds {
        let next = next_move(step, debate, &task, &transcript, round).await?;
        let Ok(Some(speaker)) = next.speaker(&debate.speakers) else { break };
        let question = next.question.unwrap_or_else(|| "What is your view?".into());
        step.note(format!("round {round}, to {}: {question}", speaker.name));

        let values = [("question", question.as_str())];
        let request = prompt(include_str!("debate_speak.md"), &task, &transcript, &values);
        let said = step.isolated().run(speaker, request).await?;
        transcript += &format!("Moderator: {question}\n\n{}: {said}\n\n", speaker.name);
        if round == debate.max_rounds {
            step.warn(format!(
                "the debate was still open after {} (`max_rounds`), and is summed up as it stands",
                count(round, "round")
            ));
        }
    }
    if transcript.is_empty() {
        step.warn("the moderator ended the debate before anyone had spoken");
    }
    let request = prompt(include_str!("debate_sum_up.md"), &task, &transcript, &[]);
    let request = request.with_output_schema(task.output_schema.clone());
    step.isolated().run(&debate.moderator, request).await
}

async fn next_move(
    step: &Step,
    debate: &Debate,
    task: &Task,
    transcript: &str,
    round: usize,
) -> Result<Move> {
    let properties = json!({
        "is_complete": {"type": "boolean"},
        "agent": member_schema(&debate.speakers),
        "question": {"type": "string"},
    });
    let members = debate.speakers.clone();
    let schema =
        decision::output_schema(properties, move |next: &Move| next.speaker(&members).map(drop));

    let speakers = list_members(&debate.speakers);
    let rounds_left = (debate.max_rounds - round + 1).to_string();
    let values = [("speakers", speakers.as_str()), ("left", &rounds_left)];
    let request = prompt(include_str!("debate_next.md"), task, transcript, &values);
    let request = request.with_output_schema(Some(schema));
    let answer = step.isolated().run(&debate.moderator, request).await?;
    step.parse(&answer)
}

/// Fills a template with the topic, the transcript and `more_values`.
fn prompt(template: &str, task: &Task, transcript: &str, more_values: &[(&str, &str)]) -> Task {
    let topic = task.text();
    let transcript =
        if transcript.is_empty() { "Nobody has spoken yet." } else { transcript.trim_end() };
    let mut values = vec![("topic", topic.as_str()), ("transcript", transcript)];
    values.extend_from_slice(more_values);
    task.with_text(fill(template, &values))
}
