//! An eval's file: an agent, and cases with what to expect of each.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;

use indexmap::IndexSet;
use serde_json::{Value, json};

use super::case::{Case, CaseReader, Test, read_min_score};
use super::dataset::Dataset;
use super::run_check::RunCheck;
use crate::environment::card::{Check, Inputs};
use crate::environment::fields::{Fields, Problems};
use crate::environment::yaml::{self, Node};
use crate::environment::{Diagnostic, Diagnostics, Environment, Options, Spanned};
use crate::text::{count, excerpt};

/// The type of the cards that run the cases.
pub(super) const CASE_CARD_TYPE: &str = "eval";
/// The card of the judge that a check does not name.
pub(super) const JUDGE_CARD: &str = "eval-judge";

/// The contents of an eval's file, read and checked.
pub struct Suite {
    pub agent: String,
    /// The inputs that the agent's card declares.
    pub inputs: Inputs,
    /// The cases that are to run.
    pub cases: Vec<Arc<Case>>,
    /// The names of all the file's cases, whether they are to run or not.
    pub names: HashSet<String>,
    pub judge_model: Option<String>,
    /// What was guessed, or checks nothing.
    pub warnings: Vec<Diagnostic>,
}

impl Suite {
    pub fn load(path: &Path, environment: &Environment) -> Result<Self, Diagnostics> {
        let mut warnings = Vec::new();
        let root = yaml::parse_file(path, &mut warnings)?;
        let problems = Problems::default();
        let suite = Fields::read(&root, &problems, |fields| {
            fields.ignore(&["name", "description"]);
            let agent = fields
                .get("agent")
                .unwrap_or_else(|| Spanned::nowhere(environment.cards.default.clone()));
            let card = match environment.cards.get(&agent.value) {
                Ok(card) => Some(card),
                Err(errors) => {
                    problems.extend(errors.0.into_iter().map(|error| error.or_at(&agent.location)));
                    None
                }
            };
            let inputs = card.as_ref().map(|card| card.inputs.clone()).unwrap_or_default();
            fields.require_items("cases");
            let shared = fields.items("expect");
            let nodes = case_nodes(fields, shared, path, &inputs, &mut warnings);
            let reader = CaseReader {
                environment,
                folder: path.parent().unwrap_or(path),
                inputs: &inputs,
                steps: card.map(|card| card.names_within()),
                shared,
                min_score: read_min_score(fields),
            };
            let mut cases = Vec::new();
            for (number, node) in (1..).zip(&nodes) {
                cases.push(Arc::new(Fields::read(node, &problems, |it| reader.read(it, number))));
            }
            warnings.extend(unchecked_cases_warning(&cases));
            warnings.extend(duplicate_names_warning(&cases));
            let names = cases.iter().map(|case| case.name.clone()).collect();
            let judge_model = fields.get("judge_model");
            Self { agent: agent.value, inputs, cases, names, judge_model, warnings }
        });
        as_errors(problems)?;
        if suite.cases.is_empty() {
            Err(root.location.error("there are no cases").into())
        } else {
            Ok(suite)
        }
    }

    /// Adds the cards with which the environment must be loaded for the cases to run.
    pub fn add_cards_to(&self, options: &mut Options) {
        options.card_types.push(CASE_CARD_TYPE);
        let judge = json!({"tool_only": true, "instruction": Check::JUDGE_INSTRUCTION});
        options.inline_cards.push((JUDGE_CARD.into(), judge));
        // The agent takes the inputs of the card above it, so no value is read as a template.
        let inputs = &self.inputs.schema()["properties"];
        for case in &self.cases {
            // This chain never runs. As a member, it has its judges prepared with the agent, and its
            // commands shown when trust is asked for, as any card's are.
            let checks: Vec<Value> = case.checks.iter().map(|it| it.to_json(JUDGE_CARD)).collect();
            let step = json!({"agent": self.agent, "require": checks});
            let checks_card = json!({"type": "chain", "tool_only": true, "sequence": [step]});
            let checks_card_name = format!("{}-checks", case.card_name());
            let agents = [&self.agent, &checks_card_name];
            let card = json!({"type": CASE_CARD_TYPE, "tool_only": true, "inputs": inputs, "agents": agents});
            options.inline_cards.push((checks_card_name, checks_card));
            options.inline_cards.push((case.card_name(), card));
        }
    }

    /// Whether any case has a `max_latency_ms` check.
    pub fn limits_latency(&self) -> bool {
        let mut expectations = self.cases.iter().flat_map(|case| case.expectations());
        expectations.any(|it| matches!(it.test, Test::Run(RunCheck::MaxLatency(_))))
    }
}

/// The items of `cases`, with each file of rows replaced by its cases. `shared` is what
/// is expected of every case, and `path` is the eval's file.
fn case_nodes(
    fields: &Fields,
    shared: &[Node],
    path: &Path,
    inputs: &Inputs,
    warnings: &mut Vec<Diagnostic>,
) -> Vec<Node> {
    let mut nodes = Vec::new();
    for node in fields.items("cases") {
        if node.is_map() {
            nodes.push(node.clone());
        } else if let Some(dataset) =
            fields.problems.ok_or_record(Dataset::read(node, path, inputs))
        {
            nodes.extend(dataset.cases);
            warnings.extend(dataset.warnings);
            if shared.is_empty() {
                fields.problems.extend(dataset.error_if_unchecked);
            }
        }
    }
    nodes
}

/// Finds the mistakes in one item of an `expect` for `agent`.
pub fn check_expectations(
    node: &Node,
    agent: &str,
    environment: &Environment,
) -> Result<(), Diagnostics> {
    let card = environment.cards.get(agent)?;
    let reader = CaseReader {
        environment,
        folder: &environment.paths.workspace,
        inputs: &card.inputs,
        steps: Some(card.names_within()),
        shared: &[],
        min_score: None,
    };
    let problems = Problems::default();
    reader.read_expectations([node].into_iter(), &problems, &mut Vec::new());
    as_errors(problems)
}

/// Fails on any error, and on any unknown key. Elsewhere such a key is only a warning, but in an
/// eval it would be an expectation that always passes.
fn as_errors(problems: Problems) -> Result<(), Diagnostics> {
    let mistakes = problems.into_all().into_iter().map(|problem| {
        match problem.message.strip_suffix(" is ignored") {
            Some(unknown) => problem.location.error(unknown),
            None => problem,
        }
    });
    Diagnostics(mistakes.collect()).into_result()
}

/// A warning for the cases that any answer passes.
fn unchecked_cases_warning(cases: &[Arc<Case>]) -> Option<Diagnostic> {
    let names: Vec<_> =
        cases.iter().filter(|case| !case.is_checked()).map(|case| &*case.name).collect();
    if names.is_empty() {
        return None;
    }
    let message = format!(
        "any answer passes {} with no check: {}",
        count(names.len(), "case"),
        excerpt(&names.join(", "), 200)
    );
    Some(Diagnostic::new(message).help("give each an `expect`").into_warning())
}

fn duplicate_names_warning(cases: &[Arc<Case>]) -> Option<Diagnostic> {
    let mut seen = HashSet::new();
    let names = cases.iter().map(|case| &*case.name);
    let repeated: IndexSet<_> = names.filter(|name| !seen.insert(*name)).collect();
    if repeated.is_empty() {
        return None;
    }
    let names = excerpt(&Vec::from_iter(repeated).join(", "), 200);
    let warning = Diagnostic::new(format!("several cases have the same name: {names}"));
    Some(warning.help("--baseline, --case and --failed go by name").into_warning())
}
