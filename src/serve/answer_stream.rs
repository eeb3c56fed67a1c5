//! Picks out, from a run's events, the text that will be its answer.
//!
//! What has been streamed to a caller cannot be taken back. So only the step whose answer is sure
//! to be the run's is streamed, and any other answer is sent whole at the end.

use crate::environment::card::{Action, ChainStep, Kind, Member, ToolResultMode};
use crate::runtime::Event;
use crate::session::StepKey;

/// Follows one run, and says which of its text can be streamed.
pub struct AnswerStream {
    /// The innermost step so far whose answer will be the run's.
    step: Option<StepKey>,
    /// That step's card, or the chain that it is a part of.
    card: Member,
    /// In a chain, the rest of the way down to the card that answers, the next step last.
    path: Vec<PathSegment>,
    /// The names of the steps that this step has started or skipped.
    started: Vec<String>,
    /// The answer will be cut out of the reply to fit a schema, so the reply is not streamed.
    has_schema: bool,
    /// The model call that is being passed on, and what it has written.
    call: Option<StepKey>,
    sent: String,
    /// The call started over, and may not write the same again.
    is_retrying: bool,
    /// An earlier call wrote something, on its way to a tool.
    has_preamble: bool,
}

/// One step down through a chain, towards its answer.
struct PathSegment {
    label: String,
    /// How many of its siblings have that label, itself included. It is the last of them.
    occurrence: usize,
    /// `None` for a part: a group, or what wraps an agent that has an id.
    card: Option<Member>,
}

/// The way to the card that gives a chain's answer. `None` if it is no chain, or none is sure to.
fn path_to_answer(card: &Member) -> Option<Vec<PathSegment>> {
    let Kind::Chain(chain) = &card.kind else { return None };
    if chain.cumulative {
        return None;
    }
    let answering = chain.final_step()?.card()?;
    let members = card.members();
    let mut path = Vec::new();
    let mut steps: &[ChainStep] = &chain.steps;
    loop {
        let last = steps.last().filter(|last| last.require.is_empty())?;
        let label = last.label();
        // A judge of that name would start among the steps, and be counted as one.
        if members.iter().any(|(role, member)| *role != "step" && member.name == label) {
            return None;
        }
        let occurrence = steps.iter().filter(|step| step.label() == label).count();
        if let Action::Sequence(inner) = &last.action {
            path.push(PathSegment { label, occurrence, card: None });
            steps = inner;
            continue;
        }
        let card = Some(answering.clone());
        if label == answering.name {
            path.push(PathSegment { label, occurrence, card });
        } else {
            path.push(PathSegment { label, occurrence, card: None });
            path.push(PathSegment { label: answering.name.clone(), occurrence: 1, card });
        }
        path.reverse();
        return Some(path);
    }
}

/// Text to pass on to the caller.
pub enum AnswerDelta {
    Text(String),
    /// The first text after a tool call. What came before it was not the answer after all.
    AfterToolCall(String),
    Reasoning(String),
}

/// How to finish, once the answer is known.
#[derive(Debug, PartialEq)]
pub enum Remainder {
    /// This completes what was sent.
    Tail(String),
    /// What was sent is not the start of the answer.
    Diverged,
}

impl AnswerStream {
    pub fn new(card: Member) -> Self {
        Self {
            step: None,
            path: path_to_answer(&card).unwrap_or_default(),
            card,
            started: Vec::new(),
            has_schema: false,
            call: None,
            sent: String::new(),
            is_retrying: false,
            has_preamble: false,
        }
    }

    /// For a run whose caller has given it an output schema.
    pub fn with_schema(self) -> Self {
        Self { has_schema: true, ..self }
    }

    /// Whether the step's answer is the run's, as far as is known yet.
    pub fn is_answering(&self, step: &StepKey) -> bool {
        self.step.as_ref().is_some_and(|own| own.is_within(step))
    }

    /// Whether the model that writes the answer has been called.
    pub fn has_reached_the_answer(&self) -> bool {
        self.call.is_some()
    }

    /// Takes the run's next event, and gives what the caller should see of it.
    pub fn feed(&mut self, event: &Event) -> Option<AnswerDelta> {
        match event {
            Event::StepStarted { step, agent, instance: false, .. } => self.enter(step, agent),
            Event::StepSkipped { step, agent } if self.is_child(step) => {
                self.started.push(agent.clone())
            }
            Event::ModelStarted { step, aside: false, .. }
                if self.is_child(step) && self.call.as_ref() != Some(step) =>
            {
                self.has_preamble |= !self.sent.is_empty();
                self.sent.clear();
                self.call = Some(step.clone());
                self.is_retrying = false;
            }
            Event::Retry { step, .. } if self.call.as_ref() == Some(step) => {
                self.is_retrying = !self.sent.is_empty();
            }
            Event::Reasoning { step, text } if self.call.as_ref() == Some(step) => {
                return Some(AnswerDelta::Reasoning(text.clone()));
            }
            Event::Text { step, text } if self.call.as_ref() == Some(step) && self.may_stream() => {
                self.sent.push_str(text);
                if self.has_preamble {
                    self.has_preamble = false;
                    return Some(AnswerDelta::AfterToolCall(text.clone()));
                }
                return Some(AnswerDelta::Text(text.clone()));
            }
            _ => {}
        }
        None
    }

    /// Compares the whole answer with what has been streamed of it.
    pub fn finish(&self, answer: &str) -> Remainder {
        match answer.strip_prefix(&self.sent) {
            Some(tail) if self.has_preamble => Remainder::Tail(format!("\n\n{tail}")),
            Some(tail) => Remainder::Tail(tail.into()),
            None => Remainder::Diverged,
        }
    }

    /// Whether `child` is directly beneath the answering step.
    fn is_child(&self, child: &StepKey) -> bool {
        self.step.is_some() && child.parent() == self.step
    }

    /// Notes that a step has started, and moves down to it if its answer will be the run's.
    fn enter(&mut self, step: &StepKey, agent: &str) {
        if step.depth() == 0 {
            self.step = Some(step.clone());
        } else if self.is_child(step) {
            self.started.push(agent.into());
            let occurrence = self.times_started(agent);
            let is_next =
                |next: &mut PathSegment| next.label == agent && next.occurrence == occurrence;
            let member = if let Some(segment) = self.path.pop_if(is_next) {
                segment.card
            } else if let Some(member) = self.answering_member(agent) {
                Some(member)
            } else {
                return;
            };
            self.step = Some(step.clone());
            self.started.clear();
            if let Some(member) = member {
                self.path = path_to_answer(&member).unwrap_or_default();
                self.card = member;
            }
        }
    }

    fn times_started(&self, name: &str) -> usize {
        self.started.iter().filter(|started| *started == name).count()
    }

    /// The member that has just started, if its answer will be the workflow's. A chain has its `path`.
    fn answering_member(&self, name: &str) -> Option<Member> {
        let members = self.card.members();
        let mut roles = members.iter().map(|(_, member)| *member).filter(|it| it.name == name);
        let last = match &self.card.kind {
            Kind::Router(_) => return roles.next().cloned(),
            Kind::Parallel(parallel) => parallel.fan_in.as_ref()?,
            Kind::Map(map) => map.fan_in.as_ref()?,
            Kind::Agent(_)
            | Kind::Chain(_)
            | Kind::Remote(_)
            | Kind::Refine(_)
            | Kind::Planner(_)
            | Kind::Maker(_)
            | Kind::Debate(_)
            | Kind::TreeSearch(_)
            | Kind::Custom(_) => return None,
        };
        // The same card may also have had earlier roles.
        (last.name == name && self.times_started(name) == roles.count()).then(|| last.clone())
    }

    fn may_stream(&self) -> bool {
        let answers_verbatim = match &self.card.kind {
            Kind::Agent(agent) => {
                agent.output_schema.is_none()
                    && agent.tool_result_mode != ToolResultMode::Passthrough
                    && agent.python.hook("after_llm_call").is_none()
            }
            // A remote agent may replace what it has sent.
            Kind::Remote(_) => false,
            Kind::Chain(_)
            | Kind::Parallel(_)
            | Kind::Router(_)
            | Kind::Map(_)
            | Kind::Refine(_)
            | Kind::Planner(_)
            | Kind::Maker(_)
            | Kind::Debate(_)
            | Kind::TreeSearch(_)
            | Kind::Custom(_) => false,
        };
        answers_verbatim && !self.has_schema && !self.is_retrying
    }
}

/// A line for a caller who waits on a workflow.
pub fn progress_line(event: &Event) -> Option<String> {
    match event {
        Event::StepStarted { agent, .. } => Some(format!("{agent} started")),
        Event::StepFinished { step, agent, status, .. } if step.depth() > 0 => {
            let ending = match *status {
                "ok" => "finished",
                "waiting" => "is waiting",
                _ => "failed",
            };
            Some(format!("{agent} {ending}"))
        }
        Event::StepSkipped { agent, .. } => Some(format!("{agent} skipped")),
        Event::ToolStarted { agent, name, .. } => Some(format!("{agent} calls {name}")),
        Event::Note { agent, text, .. } => Some(format!("{agent} {text}")),
        _ => None,
    }
}
