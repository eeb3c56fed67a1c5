//! `router`: a model picks one member, which gets the original message.

use serde::Deserialize;
use serde_json::json;

use super::decision::{self, InvalidDecision, find_member, member_schema, parse_word};
use crate::environment::card::{Confidence, Member, Router};
use crate::runtime::failure::Result;
use crate::runtime::step::{Answer, Step, StepPosition};
use crate::runtime::{Failure, FailureKind, Task, agent};

#[derive(Deserialize)]
struct Route {
    agent: String,
    confidence: Option<String>,
    reasoning: Option<String>,
}

impl Route {
    /// A model that states no confidence has shown none.
    fn confidence(&self) -> std::result::Result<Confidence, InvalidDecision> {
        match &self.confidence {
            Some(word) => parse_word(&Confidence::NAMED, word),
            None => Ok(Confidence::Low),
        }
    }

    fn describe(&self) -> String {
        let confidence = self.confidence.as_deref().unwrap_or("no").to_lowercase();
        let reasoning = self.reasoning.as_deref().unwrap_or_default();
        let text = format!("{} ({confidence} confidence): {reasoning}", self.agent);
        text.trim_end_matches([':', ' ']).into()
    }
}

pub async fn run(step: &Step, router: &Router, task: Task) -> Result<Answer> {
    let member = match &router.members[..] {
        [only] if router.fallback.is_none() && router.min_confidence == Confidence::Low => only,
        _ => choose(step, router, &task).await?,
    };
    step.run(member, task).await
}

async fn choose<'a>(step: &Step, router: &'a Router, task: &Task) -> Result<&'a Member> {
    let Some(route) = ask_for_route(step, router, task).await? else {
        return fall_back(step, router, "it named no member");
    };
    let choice = route.describe();
    if let Ok(member) = find_member(&router.members, &route.agent)
        && route.confidence().is_ok_and(|confidence| confidence >= router.min_confidence)
    {
        step.note(format!("chose {choice}"));
        return Ok(member);
    }
    fall_back(step, router, &format!("its choice was below `min_confidence`: {choice}"))
}

/// `None` if the model gave no valid route, and there is a fallback to take the message.
async fn ask_for_route(step: &Step, router: &Router, task: &Task) -> Result<Option<Route>> {
    let properties = json!({
        "reasoning": {"type": "string"},
        "agent": member_schema(&router.members),
        "confidence": {"type": "string", "enum": ["high", "medium", "low"]},
    });
    let members = router.members.clone();
    let schema = decision::output_schema(properties, move |route: &Route| {
        find_member(&members, &route.agent)?;
        route.confidence()?;
        Ok(())
    });
    let question = task.with_text(task.text()).with_output_schema(Some(schema));
    let can_fall_back =
        |failure: &Failure| failure.kind == FailureKind::InvalidAnswer && router.fallback.is_some();
    let ask =
        |position: StepPosition| async move { agent::turn(&position.enter(), question).await };

    match step.next().tolerate(step.card(), task.digest(), can_fall_back, ask).await? {
        Ok(answer) => Ok(Some(step.parse(&answer)?)),
        Err(failure) => {
            step.warn(format!("no valid route was given, so `fallback` answers: {failure}"));
            Ok(None)
        }
    }
}

fn fall_back<'a>(step: &Step, router: &'a Router, reason: &str) -> Result<&'a Member> {
    let Some(fallback) = &router.fallback else {
        let message = format!("{reason}. A `fallback` agent would take such messages");
        return Err(step.failure(FailureKind::Workflow, message));
    };
    step.note(format!("chose the fallback, {}, because {reason}", fallback.name));
    Ok(fallback)
}
