//! The values that a chain's steps give, and the names under which its templates see them.

use std::collections::BTreeMap;
use std::sync::Arc;

use indexmap::IndexMap;
use minijinja::value::{Enumerator, Object, ValueKind};

use crate::environment::card::{Chain, ChainStep, Member};
use crate::environment::jinja::{self, Value};
use crate::message::{JsonObject, Message};
use crate::runtime::failure::{Failure, FailureKind};
use crate::runtime::step::Answer;
use crate::runtime::task::Task;
use crate::session::Entry;
use crate::text::excerpt;

/// A step's value, with the text that stands for it as a message, on stdin or as an answer.
#[derive(Clone)]
pub struct StepValue {
    pub value: Value,
    /// JSON from an agent stays as the agent wrote it.
    pub text: Arc<str>,
    pub author: Option<Arc<Author>>,
}

/// The card that gave a value, with the inputs that its step gave it.
pub struct Author {
    pub card: Member,
    pub inputs: JsonObject,
}

impl StepValue {
    pub fn new(value: impl Into<Value>) -> Self {
        let value = value.into();
        Self { text: jinja::text_of(&value), value, author: None }
    }

    pub fn none() -> Self {
        Self::new(())
    }

    pub fn of_answer(answer: Answer, author: Author) -> Self {
        let value = match answer.json() {
            Some(json) => jinja::from_json(&json),
            None => answer.text.clone().into(),
        };
        Self { value, text: answer.text, author: Some(Arc::new(author)) }
    }

    pub fn is_text(&self) -> bool {
        self.value.kind() == ValueKind::String
    }

    pub fn into_answer(self) -> Answer {
        Answer { is_json: !self.is_text(), text: self.text }
    }
}

/// A failure that the chain went on from.
#[derive(Clone)]
pub struct StepError {
    pub failure: Failure,
    /// Which item of a `for_each` it was.
    pub item: Option<Item>,
}

#[derive(Clone)]
pub struct Item {
    pub index: usize,
    pub value: Value,
}

/// In the message of a rejection, what stands between the question and the person's reason. The
/// journal keeps a failure only as its message.
pub const REJECTED: &str = "\" was rejected:";

impl StepError {
    fn fields(&self) -> Vec<(&'static str, Value)> {
        let mut fields = vec![("message", self.failure.message.as_str().into())];
        let reason = match self.failure.kind {
            FailureKind::Rejected => self.failure.message.split_once(REJECTED),
            _ => None,
        };
        fields.push(("reason", reason.map_or("", |(_, reason)| reason.trim()).into()));
        if let Some(command) = self.failure.command() {
            fields.push(("exit_code", command.exit_code.into()));
            fields.push(("output", command.output.as_str().into()));
        }
        if let Some(Item { index, value }) = &self.item {
            fields.push(("index", (*index).into()));
            fields.push(("item", value.clone()));
        }
        fields
    }
}

/// Values by step id. A copy of the scope shares it until either changes.
#[derive(Clone, Debug, Default)]
struct ById(IndexMap<String, Value>);

impl Object for ById {
    fn get_value(self: &Arc<Self>, key: &Value) -> Option<Value> {
        self.0.get(key.as_str()?).cloned()
    }

    fn enumerate(self: &Arc<Self>) -> Enumerator {
        Enumerator::Values(self.0.keys().map(Value::from).collect())
    }
}

/// All that the next step can see. Each branch and each item works on a copy.
#[derive(Clone)]
pub struct Scope {
    request: Value,
    inputs: Value,
    pub previous: StepValue,
    /// What an agent with no `input` is sent: at first the chain's own task, attachments and all.
    pub default_task: Task,
    steps: Arc<ById>,
    errors: Arc<ById>,
    /// The failures that no later round has replaced, by step number, each with its step's label.
    pub tolerated: Arc<BTreeMap<usize, Vec<(String, StepError)>>>,
    pub item: Option<Item>,
    pub round: Option<usize>,
    /// A failure here does not end the chain, because a step around it has `on_error: continue`.
    pub is_tolerant: bool,
    /// Other steps may be running beside this one.
    pub is_concurrent: bool,
    /// A `stop_if` has ended the chain.
    pub is_stopped: bool,
}

impl Scope {
    pub fn new(chain: &Chain, task: &Task, inputs: &JsonObject) -> Self {
        let request = StepValue::new(task.text());
        let ids = chain.all_steps().into_iter().filter_map(|step| step.id.clone());
        let not_run = Arc::new(ById(ids.map(|id| (id, Value::from(()))).collect()));
        Self {
            request: request.value.clone(),
            inputs: jinja::from_json(&inputs.clone().into()),
            previous: request,
            default_task: Task { input: task.input.clone(), ..Task::default() },
            steps: not_run.clone(),
            errors: not_run,
            tolerated: Arc::default(),
            item: None,
            round: None,
            is_tolerant: false,
            is_concurrent: false,
            is_stopped: false,
        }
    }

    /// What templates are evaluated against.
    pub fn context(&self) -> Value {
        let mut names = vec![
            ("request", self.request.clone()),
            ("previous", self.previous.value.clone()),
            ("inputs", self.inputs.clone()),
            ("steps", Value::from_dyn_object(self.steps.clone())),
            ("errors", Value::from_dyn_object(self.errors.clone())),
        ];
        if let Some(Item { index, value }) = &self.item {
            names.push(("item", value.clone()));
            names.push(("index", (*index).into()));
        }
        names.extend(self.round.map(|round| ("round", round.into())));
        Value::from_pairs(names)
    }

    /// Makes `value` the next step's default input.
    pub fn set_previous(&mut self, value: StepValue) {
        self.default_task = Task::default();
        self.add_previous(value);
    }

    /// The same for a cumulative chain, whose agents also get all that came before.
    pub fn add_previous(&mut self, value: StepValue) {
        self.default_task.input.push(Entry::new(Message::user(&*value.text)));
        self.previous = value;
    }

    /// Gives `steps.ID` and `errors.ID` what the step has just come to.
    pub fn record(&mut self, step: &ChainStep, value: &Value, errors: Vec<StepError>) {
        if let Some(id) = &step.id {
            let mut error = Value::from(());
            if let Some(first) = errors.first() {
                let all: Value = errors.iter().map(|one| Value::from_pairs(one.fields())).collect();
                error = Value::from_pairs(first.fields().into_iter().chain([("failures", all)]));
            }
            Arc::make_mut(&mut self.steps).0.insert(id.clone(), value.clone());
            Arc::make_mut(&mut self.errors).0.insert(id.clone(), error);
        }
        if !errors.is_empty() {
            let labelled = errors.into_iter().map(|error| (step.label(), error)).collect();
            Arc::make_mut(&mut self.tolerated).insert(step.number, labelled);
        } else if self.tolerated.contains_key(&step.number) {
            Arc::make_mut(&mut self.tolerated).remove(&step.number);
        }
    }

    /// Takes over what `step`, and the steps in it, came to in a branch's copy of this scope.
    pub fn adopt(&mut self, branch: &Self, step: &ChainStep) {
        for step in step.with_inner_steps() {
            if let Some(id) = &step.id {
                Arc::make_mut(&mut self.steps).0.insert(id.clone(), branch.steps.0[id].clone());
                Arc::make_mut(&mut self.errors).0.insert(id.clone(), branch.errors.0[id].clone());
            }
            let tolerated = Arc::make_mut(&mut self.tolerated);
            match branch.tolerated.get(&step.number) {
                Some(errors) => tolerated.insert(step.number, errors.clone()),
                None => tolerated.remove(&step.number),
            };
        }
    }

    /// Keeps, for the user's sake, the failures inside one item of the group `step`.
    pub fn adopt_failures_in(&mut self, item: &Self, step: &ChainStep) {
        for inner in step.inner_steps().iter().flat_map(ChainStep::with_inner_steps) {
            for (label, error) in item.tolerated.get(&inner.number).into_iter().flatten() {
                let error = StepError { item: item.item.clone(), ..error.clone() };
                let tolerated = Arc::make_mut(&mut self.tolerated);
                tolerated.entry(inner.number).or_default().push((label.clone(), error));
            }
        }
    }
}

impl Item {
    /// `item 2 (pay.py)`.
    pub fn describe(&self) -> String {
        format!("item {} ({})", self.index + 1, excerpt(&jinja::text_of(&self.value), 60))
    }
}
