//! One case of an eval: what the agent is sent, turn by turn, and what is expected of it.

use std::collections::BTreeSet;
use std::path::Path;

use indexmap::IndexMap;
use serde_json::Value;

use super::run_check::{RUN_CHECK_KINDS, RunCheck};
use crate::environment::card::{Check, Inputs, Member, as_text};
use crate::environment::fields::{Fields, FromNode, Problems};
use crate::environment::yaml::Node;
use crate::environment::{Environment, Spanned, paths, short_path};
use crate::message::JsonObject;
use crate::spelling::suggest;

/// How the names of the cards that run cases begin.
pub const CASE_CARD_PREFIX: &str = "eval-case-";

pub struct Case {
    /// Its place in the file, from 1, whichever cases are chosen.
    pub number: usize,
    pub name: String,
    pub tags: Vec<String>,
    /// Values for the card's inputs.
    pub inputs: JsonObject,
    /// There is at least one, and the agent answers the last.
    pub turns: Vec<Turn>,
    /// What is expected of the last answer, and of the run of all the turns together.
    pub expect: Vec<Expectation>,
    /// All its checks on text, to which [`Test::Answer`] refers.
    pub checks: Vec<Check>,
    /// The score that passes. Without one, every check that has weight must pass.
    pub min_score: Option<f64>,
}

/// One message from the user, and what is expected of the answer to it.
pub struct Turn {
    pub input: String,
    /// Absolute paths, and URLs.
    pub attachments: Vec<String>,
    /// A scripted answer, which goes into the history in place of a call to the agent.
    pub answer: Option<String>,
    pub expect: Vec<Expectation>,
}

/// One check of an `expect`, with where it applies and how much it counts.
pub struct Expectation {
    pub test: Test,
    /// The step of a workflow that is checked in place of the whole.
    pub step: Option<String>,
    pub weight: f64,
}

/// What an expectation checks: the text of an answer, or how the run went.
pub enum Test {
    /// The check at this index of [`Case::checks`].
    Answer(usize),
    Run(RunCheck),
}

/// What all the cases of a file are read with.
pub struct CaseReader<'a> {
    pub environment: &'a Environment,
    /// The folder of the eval's file.
    pub folder: &'a Path,
    /// The inputs that the agent's card declares.
    pub inputs: &'a Inputs,
    /// The names of its members and steps. `None` if the card is broken.
    pub steps: Option<BTreeSet<String>>,
    /// What is expected of every case.
    pub shared: &'a [Node],
    pub min_score: Option<f64>,
}

impl Case {
    pub fn expectations(&self) -> impl Iterator<Item = &Expectation> {
        self.turns.iter().flat_map(|turn| &turn.expect).chain(&self.expect)
    }

    /// Whether some answer could fail it.
    pub fn is_checked(&self) -> bool {
        self.expectations().any(|expectation| expectation.weight > 0.0)
    }

    /// Each input that has a value, as `name: value`.
    pub fn input_lines(&self) -> Vec<String> {
        let given = self.inputs.iter().filter(|(_, value)| !value.is_null());
        given.map(|(name, value)| format!("{name}: {}", as_text(value))).collect()
    }

    /// The name of the card that runs it.
    pub fn card_name(&self) -> String {
        format!("{CASE_CARD_PREFIX}{}", self.number)
    }
}

/// Reads `min_score`, which is from 0 to 1.
pub fn read_min_score(fields: &Fields) -> Option<f64> {
    let Spanned { value, location } = fields.get::<Spanned<f64>>("min_score")?;
    if !(0.0..=1.0).contains(&value) {
        fields.problems.add(location.error("`min_score` is a share, from 0 to 1"));
    }
    Some(value)
}

impl CaseReader<'_> {
    /// `number` is the case's place in the file. Mistakes go to the problems of `fields`.
    pub fn read(&self, fields: &Fields, number: usize) -> Case {
        let name: String = fields.get("name").unwrap_or_else(|| format!("case {number}"));
        let tags: Vec<String> = fields.or_default("tags");
        // A sheet's cell has them with commas.
        let tags = tags.iter().flat_map(|cell| cell.split(',')).map(str::trim);
        let tags = tags.filter(|tag| !tag.is_empty()).map(Into::into).collect();
        let min_score = read_min_score(fields).or(self.min_score);
        let given: IndexMap<String, Value> = fields.or_default("inputs");
        let inputs = match self.inputs.bind(&given.into_iter().collect(), |_| None) {
            Ok(values) => values,
            Err(errors) => {
                let located =
                    errors.iter().map(|why| fields.location.error(format!("{name}: {why}")));
                fields.problems.extend(located);
                JsonObject::new()
            }
        };
        let mut checks = Vec::new();
        let turns = match fields.node("turns") {
            Some(turns) => self.read_turns(fields, turns, &mut checks),
            None => vec![self.read_message(fields)],
        };
        let nodes = fields.items("expect").iter().chain(self.shared);
        let expect = self.read_expectations(nodes, fields.problems, &mut checks);
        Case { number, name, tags, inputs, turns, expect, checks, min_score }
    }

    fn read_turns(&self, case: &Fields, turns: &Node, checks: &mut Vec<Check>) -> Vec<Turn> {
        let problems = case.problems;
        case.require_items("turns");
        for key in ["input", "attachments"] {
            if let Some(node) = case.node(key) {
                let error = node.location.error(format!("a case with `turns` has no `{key}`"));
                problems.add(error.help("move it into one of the turns"));
            }
        }
        let mut read = Vec::new();
        for (number, node) in (1..).zip(turns.items()) {
            if !node.is_map() {
                let input = problems.ok_or_record(String::from_node(node)).unwrap_or_default();
                read.push(Turn {
                    input,
                    attachments: Vec::new(),
                    answer: None,
                    expect: Vec::new(),
                });
                continue;
            }
            read.push(Fields::read(node, problems, |fields| {
                let answer: Option<String> = fields.get("answer");
                let expect =
                    self.read_expectations(fields.items("expect").iter(), problems, checks);
                if answer.is_some() && (number == turns.items().len() || !expect.is_empty()) {
                    let error =
                        node.location.error("the agent is not asked a turn with an `answer`");
                    problems.add(error.help("so it can have no `expect`, and cannot be the last"));
                }
                Turn { answer, expect, ..self.read_message(fields) }
            }));
        }
        read
    }

    /// Reads `input` and `attachments`.
    fn read_message(&self, fields: &Fields) -> Turn {
        let sources: Vec<Spanned<String>> = fields.or_default("attachments");
        let input: Option<String> = fields.get("input");
        if fields.node("input").is_none() && self.inputs.is_empty() && sources.is_empty() {
            let error = fields.location.error("a case's `input` is missing");
            fields.problems.add(error.help("give it a message, or `attachments`"));
        }
        let mut attachments = Vec::new();
        for Spanned { value, location } in sources {
            if is_url(&value) {
                attachments.push(value);
                continue;
            }
            let path = paths::resolve(self.folder, value);
            if !path.is_file() {
                let shown = short_path(&path).display();
                fields.problems.add(location.error(format!("there is no file {shown} to attach")));
            }
            attachments.push(path.to_string_lossy().into());
        }
        Turn { input: input.unwrap_or_default(), attachments, answer: None, expect: Vec::new() }
    }

    /// Reads the items of an `expect`. Their checks on text are added to `checks`.
    pub fn read_expectations<'n>(
        &self,
        nodes: impl Iterator<Item = &'n Node>,
        problems: &Problems,
        checks: &mut Vec<Check>,
    ) -> Vec<Expectation> {
        let find_card = |node: &Node| self.find_card(node, problems);
        let card_name = |node: &Node| Some(find_card(node)?.name.clone());
        let find_step = |node: &Node| self.find_step(node, problems);
        let mut expectations = Vec::new();
        for node in nodes {
            Fields::read(node, problems, |fields| {
                let step = fields.node("step").and_then(find_step);
                let weight = read_weight(fields);
                let run_checks = RunCheck::read_all(fields, &card_name, &find_step);
                let mut tests: Vec<_> = run_checks.into_iter().map(Test::Run).collect();
                let is_on_the_run = RUN_CHECK_KINDS.iter().any(|kind| fields.node(kind).is_some());
                if !is_on_the_run && let Some(check) = Check::read_one(fields, &find_card) {
                    tests.push(Test::Answer(checks.len()));
                    checks.push(check);
                }
                for test in tests {
                    expectations.push(Expectation { test, step: step.clone(), weight });
                }
            });
        }
        expectations
    }

    fn find_card(&self, node: &Node, problems: &Problems) -> Option<Member> {
        let name = problems.ok_or_record(String::from_node(node))?;
        match self.environment.cards.get(&name) {
            Ok(card) => Some(card),
            Err(errors) => {
                problems.extend(errors.0.into_iter().map(|error| error.or_at(&node.location)));
                None
            }
        }
    }

    fn find_step(&self, node: &Node, problems: &Problems) -> Option<String> {
        let name = problems.ok_or_record(String::from_node(node))?;
        if let Some(steps) = &self.steps
            && !steps.contains(&name)
        {
            let error = node.location.error(format!("the workflow has no step named `{name}`"));
            problems.add(error.help(suggest(&name, steps.iter().map(String::as_str))));
        }
        Some(name)
    }
}

pub fn is_url(source: &str) -> bool {
    source.starts_with("http://") || source.starts_with("https://")
}

fn read_weight(fields: &Fields) -> f64 {
    const MAX_WEIGHT: f64 = 1e9;
    let Some(Spanned { value, location }) = fields.get::<Spanned<f64>>("weight") else {
        return 1.0;
    };
    if !(0.0..=MAX_WEIGHT).contains(&value) {
        fields.problems.add(location.error("`weight` is a number from 0 to a billion"));
    }
    value
}
