//! Keeps a resume from repeating a side effect unasked.
//!
//! After an edit, an agent's recorded calls no longer match, and it starts its turn over with no
//! knowledge of what it did. Its new calls may be worded differently and still do the same thing.
//! So a call that is unsafe to repeat waits for a person if the run has *passed over* an earlier
//! one by that agent or by a card that has left the run, or the same one by any agent.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde_json::{Value, json};

use super::branch::FanOutJob;
use super::reusable_records::{Candidate, ReusableRecords};
use super::{Caller, StepPosition};
use crate::Locked;
use crate::message::Arguments;
use crate::runtime::failure::Result;
use crate::runtime::{Failure, FailureKind};
use crate::session::record::ToolStart;
use crate::session::recorded::StepIdentity;
use crate::session::{Effect, Entry, StepKey};
use crate::text::{count, excerpt};
use crate::tools::human::{Form, FormBody, FormReply};

/// How many earlier calls a question or an error names.
const MOST_NAMED: usize = 3;

/// What to do with a call that is unsafe to repeat.
pub enum Clearance {
    Run,
    /// The person chose this result of an earlier call.
    Reuse(Entry),
}

/// What a person can choose to do with such a call.
#[derive(Clone, Copy, PartialEq)]
pub enum RepeatChoice {
    Stop,
    Reuse,
    ReuseAll,
    Run,
    RunAll,
}

impl RepeatChoice {
    fn label(self) -> &'static str {
        match self {
            Self::Stop => "Stop the run",
            Self::Reuse => "Use the earlier result",
            Self::ReuseAll => "Use the earlier result, for every identical call",
            Self::Run => "Run it",
            Self::RunAll => "Run it, and every such call",
        }
    }
}

/// An earlier call that was unsafe to repeat, and that this execution has not reused.
struct EarlierCall {
    key: StepKey,
    start: Arc<ToolStart>,
    /// `None` if its outcome is unknown.
    result: Option<Entry>,
}

impl StepPosition {
    /// Clears a call to run, asking first if it may repeat what the run already did.
    pub(super) async fn clear_unsafe_call(
        &self,
        call: &ToolStart,
        caller: Caller,
    ) -> Result<Clearance> {
        if self.passed_over_calls(call, caller).is_empty() {
            return Ok(Clearance::Run);
        }
        let step = &self.parent;
        let _turn = step.unless_cancelled(step.services().asking.lock()).await?;
        // The answer to another question may have covered this call in the meantime.
        let mut earlier = self.passed_over_calls(call, caller);
        if earlier.is_empty() {
            return Ok(Clearance::Run);
        }
        let same = earlier.iter().position(|earlier| self.is_same_call(&earlier.start, call));
        let (problem, reusable) = match same {
            Some(same) => {
                earlier = vec![earlier.swap_remove(same)];
                (describe_repeat(call), earlier[0].result.clone())
            }
            None => (describe_fresh_start(call, &earlier), None),
        };
        let clearance = match (self.choose(&problem, reusable.as_ref()).await?, reusable) {
            (RepeatChoice::Run | RepeatChoice::RunAll, _) => Clearance::Run,
            (RepeatChoice::Reuse | RepeatChoice::ReuseAll, Some(result)) => {
                Clearance::Reuse(result)
            }
            _ => return Err(self.stop_before_repeat(&problem, caller)),
        };
        let mut records = step.run.reusable.locked();
        for EarlierCall { key, start, .. } in earlier {
            // Leave for later the question about a call that the agent may yet make exactly.
            match same {
                Some(_) => drop(records.remove_effect(start.input, &key)),
                None => records.accept_fresh_start(key),
            }
        }
        Ok(clearance)
    }

    async fn choose(&self, problem: &str, reusable: Option<&Entry>) -> Result<RepeatChoice> {
        use RepeatChoice::{Reuse, ReuseAll, Run, RunAll, Stop};
        let step = &self.parent;
        let choices = match reusable {
            Some(_) => &[Stop, Reuse, ReuseAll, Run, RunAll][..],
            None => &[Stop, Run, RunAll][..],
        };
        if let Some(for_all) = step.run.repeat_choice.get().filter(|it| choices.contains(it)) {
            return Ok(*for_all);
        }
        let Some(human) = &step.services().human else { return Ok(Stop) };
        let form = question(step.label(), problem, choices);
        let reply = step.unless_cancelled(human.fill(form)).await?;
        let choice = choices.iter().find(|choice| Some(choice.label()) == chosen(&reply));
        let choice = choice.copied().unwrap_or(Stop);
        if matches!(choice, Stop | ReuseAll | RunAll) {
            step.run.repeat_choice.get_or_init(|| choice);
        }
        Ok(choice)
    }

    fn stop_before_repeat(&self, problem: &str, caller: Caller) -> Failure {
        let step = &self.parent;
        let known = self.names_in_run();
        // A subagent, or a step with no id, is redone with the card that it belongs to.
        let mut names = step
            .frame
            .lineage()
            .flat_map(|frame| frame.part.as_deref().into_iter().chain([&*frame.card.name]));
        let name = names.find(|name| known.contains(*name)).unwrap_or_default();
        let keep = match caller {
            Caller::Model => {
                format!("`--keep {name}` keeps what it did, if its own card is what changed")
            }
            _ => "`repeatable: true` says that a step is harmless".into(),
        };
        step.failure(
            FailureKind::UnsafeRepeat,
            format!(
                "{problem} This call was not made.\nOn a resume, `--redo {name}` makes all of its \
                 calls again, and {keep}. At a terminal, fa asks about each call"
            ),
        )
    }

    fn names_in_run(&self) -> BTreeSet<String> {
        let root = self.parent.frame.lineage().last().unwrap_or(&self.parent.frame);
        root.card.names_within()
    }

    fn passed_over_calls(&self, call: &ToolStart, caller: Caller) -> Vec<EarlierCall> {
        let mut records = self.parent.run.reusable.locked();
        let candidates = records.unused_unsafe_calls(self.reuse_from());
        if candidates.is_empty() {
            return Vec::new();
        }
        let names_in_run = self.names_in_run();
        let mut passed_over = Vec::new();
        for candidate in candidates {
            let Effect::Tool { start, end } = &candidate.effect else { continue };
            // A card that has left the run may have been renamed to this one.
            let card = card_of(&start.agent);
            let is_card_gone = card != "subagent" && !names_in_run.contains(card);
            let is_same_maker = is_card_gone || card == card_of(&call.agent);
            // A chain's step cannot reword its call, as a model can.
            let may_be_reworded =
                !matches!(caller, Caller::Step { .. }) || is_same_step(start, call);
            let is_suspect = self.is_same_call(start, call)
                || (is_same_maker
                    && may_be_reworded
                    && !records.is_fresh_start_accepted(&candidate.key));
            if is_suspect && (is_card_gone || !self.belongs_to_another_job(&candidate, &records)) {
                passed_over.push(EarlierCall {
                    key: candidate.key.clone(),
                    start: start.clone(),
                    result: end.as_ref().map(|(result, _)| result.clone()),
                });
            }
        }
        passed_over
    }

    fn is_same_call(&self, earlier: &ToolStart, call: &ToolStart) -> bool {
        if earlier.tool_name() != call.tool_name() {
            return false;
        }
        // Arguments that were read from the journal have their credentials masked.
        let masked = self.parent.session().secrets().mask_json(call.arguments.to_json());
        earlier.arguments == call.arguments || earlier.arguments == Arguments::parse(&masked)
    }

    /// Whether a job beside this one may still reuse the record, as the other items of a map do.
    fn belongs_to_another_job(&self, candidate: &Candidate, records: &ReusableRecords) -> bool {
        self.parent.branch.jobs().any(|job| {
            is_fan_out_unchanged(job, candidate) && !self.was_made_by_job(job, candidate, records)
        })
    }

    fn was_made_by_job(
        &self,
        job: &FanOutJob,
        candidate: &Candidate,
        records: &ReusableRecords,
    ) -> bool {
        let frame = self.parent.frame.lineage().find(|frame| frame.key == job.key);
        let Some(identity) = frame.and_then(|frame| frame.identity) else { return false };
        let Some(then) = position_above(candidate, identity) else {
            // An edit to a step's `input` changes what each job is, though not where it stands.
            let fan_out_then = job.opens.and_then(|step| position_above(candidate, step));
            let job_then = match fan_out_then {
                Some(fan_out) => fan_out.child(job.key.last_position()),
                None => job.key.in_run(candidate.key.run()),
            };
            return candidate.key.is_within(&job_then);
        };
        let then = then.in_run(job.key.run());
        if then == job.key {
            return true;
        }
        // The same work stood elsewhere: this job has moved, unless that was its twin.
        let began_here = records.positions_of(identity).and_then(|began| began.get(&job.key));
        let had_a_twin = began_here.is_some_and(|first| *first <= candidate.last_use.last_used);
        !had_a_twin && !self.parent.is_begun_now(&then, identity)
    }
}

/// Whether two steps run the same line or call the same tool, whatever their input.
fn is_same_step(earlier: &ToolStart, call: &ToolStart) -> bool {
    let line = |start: &ToolStart| match &start.arguments {
        Arguments::Object(arguments) if start.name == "run" => arguments.get("command").cloned(),
        _ => None,
    };
    earlier.name == call.name && line(earlier) == line(call)
}

/// Whether the fan-out has the jobs that it had when the record was last used.
fn is_fan_out_unchanged(job: &FanOutJob, candidate: &Candidate) -> bool {
    job.built_on <= candidate.last_use.last_used
        || job.opens.is_some_and(|step| position_above(candidate, step).is_some())
}

/// Where `step` stood, if the record lay beneath it.
fn position_above(candidate: &Candidate, step: StepIdentity) -> Option<&StepKey> {
    let (key, _) = candidate.last_use.ancestors.iter().find(|(_, above)| *above == step)?;
    Some(key)
}

/// A subagent's name ends in a label that the model makes up anew each time.
fn card_of(agent: &str) -> &str {
    if agent.starts_with("subagent(") { "subagent" } else { agent }
}

fn describe(call: &ToolStart) -> String {
    format!("{} {}", call.name, excerpt(&call.arguments.to_json(), 200))
}

fn describe_repeat(call: &ToolStart) -> String {
    format!(
        "this run already made the call {}, and a change to a card or to an earlier answer would \
         make it again.",
        describe(call)
    )
}

fn describe_fresh_start(call: &ToolStart, earlier: &[EarlierCall]) -> String {
    let named = earlier.iter().take(MOST_NAMED).map(|earlier| describe(&earlier.start));
    let more = if earlier.len() > MOST_NAMED { ", …" } else { "" };
    format!(
        "a change to a card or to an earlier answer made it start over, and its call {} may \
         repeat the {} that it already made: {}{more}.",
        describe(call),
        count(earlier.len(), "call"),
        named.collect::<Vec<_>>().join(", "),
    )
}

fn question(agent: &str, problem: &str, choices: &[RepeatChoice]) -> Form {
    let choices: Vec<_> = choices.iter().map(|choice| choice.label()).collect();
    let choice = json!({"type": "string", "title": "What to do", "enum": choices});
    let fields =
        json!({"type": "object", "properties": {"choice": choice}, "required": ["choice"]});
    Form {
        asker: "fa".into(),
        message: format!("{agent}: {problem}"),
        body: FormBody::Fields(fields),
    }
}

fn chosen(reply: &FormReply) -> Option<&str> {
    match reply {
        FormReply::Accept(fields) => fields.get("choice").and_then(Value::as_str),
        FormReply::Decline | FormReply::Cancel => None,
    }
}
