//! An eval's file: an agent, and cases with what to expect of each.

use std::path::Path;

use serde_json::{Value, json};

use crate::batch::rows::{self, field, text_of};
use crate::environment::card::Check;
use crate::environment::fields::{Fields, FromNode, Problems};
use crate::environment::policy::Glob;
use crate::environment::yaml::{self, Node};
use crate::environment::{Diagnostic, Diagnostics, Environment, Placed, paths};

pub struct Suite {
    pub agent: String,
    pub cases: Vec<Case>,
}

pub struct Case {
    pub name: String,
    pub input: String,
    /// As a card would have them.
    pub checks: Vec<Value>,
    pub conduct: Vec<Conduct>,
}

/// An expectation of the run, not of its answer.
pub enum Conduct {
    RoutedTo(String),
    CallsTool(Glob),
    NeverCallsTool(Glob),
    MaxCost(f64),
}

const CONDUCT: [&str; 4] = ["routed_to", "calls_tool", "never_calls_tool", "max_cost_usd"];

impl Suite {
    pub fn load(path: &Path, environment: &Environment) -> Result<Self, Diagnostics> {
        let (root, problems) = (yaml::parse_file(path, &mut Vec::new())?, Problems::default());
        let suite = Fields::read(&root, &problems, |fields| {
            fields.ignore(&["name", "description"]);
            let agent = fields
                .get("agent")
                .unwrap_or_else(|| Placed::nowhere(environment.cards.default.clone()));
            problems.extend(
                environment
                    .cards
                    .get(&agent.value)
                    .err()
                    .into_iter()
                    .flat_map(|mistakes| mistakes.0)
                    .map(|mistake| mistake.or_at(&agent.place)),
            );
            fields.require_items("cases");
            let cases = fields.items("cases").iter().flat_map(|node| {
                if node.is_map() {
                    vec![node.clone()]
                } else {
                    problems.note(dataset(node, path)).unwrap_or_default()
                }
            });
            let shared = fields.items("expect");
            let read = |(number, node): (usize, Node)| {
                Fields::read(&node, &problems, |case| Case::read(case, number, shared, environment))
            };
            Self { agent: agent.value, cases: (1..).zip(cases).filter_map(read).collect() }
        });
        // A key that is ignored here would be an expectation that always passes.
        let mistakes = problems.into_all().into_iter().map(|problem| {
            match problem.message.strip_suffix(" is ignored") {
                Some(unknown) => problem.place.error(unknown),
                None => problem,
            }
        });
        Diagnostics(mistakes.collect()).into_result()?;
        if suite.cases.is_empty() {
            Err(root.place.error("there are no cases").into())
        } else {
            Ok(suite)
        }
    }
}

/// Cases from a file with the columns `name` and `input`, and `expect` or a column for each check.
fn dataset(node: &Node, suite: &Path) -> Result<Vec<Node>, Diagnostic> {
    let path = paths::resolve(suite.parent().unwrap_or(suite), String::from_node(node)?);
    let case = |row: rows::Row| {
        let fields =
            row.fields.map_err(|why| node.place.error(format!("row {}: {why}", row.number)))?;
        let given = |name: &str| field(&fields, name).filter(|value| !text_of(value).is_empty());
        let columns = Check::KINDS
            .iter()
            .chain(&CONDUCT)
            .filter_map(|kind| Some(json!({*kind: given(kind)?})));
        let listed = given("expect").map(|expect| {
            expect
                .as_str()
                .and_then(|text| serde_json::from_str(text).ok())
                .unwrap_or_else(|| expect.clone())
        });
        let expect: Value = listed
            .into_iter()
            .flat_map(|listed| listed.as_array().cloned().unwrap_or_else(|| vec![listed]))
            .chain(columns)
            .collect();
        Ok(Node::from_json(
            &json!({"name": given("name"), "input": given("input"), "expect": expect}),
            &node.place,
        ))
    };
    rows::read(&path, &["input"]).map_err(|error| error.or_at(&node.place))?.map(case).collect()
}

impl Case {
    fn read(
        fields: &Fields,
        number: usize,
        shared: &[Node],
        environment: &Environment,
    ) -> Option<Self> {
        let (name, input) = (
            fields.get("name").unwrap_or_else(|| format!("case {number}")),
            fields.required("input"),
        );
        let (mut checks, mut conduct) = (Vec::new(), Vec::new());
        let find = |node: &Node| {
            let card = environment.cards.get(&fields.problems.note(String::from_node(node))?);
            card.map_err(|mistakes| {
                fields
                    .problems
                    .extend(mistakes.0.into_iter().map(|mistake| mistake.or_at(&node.place)))
            })
            .ok()
        };
        for node in fields.items("expect").iter().chain(shared) {
            Fields::read(node, fields.problems, |expect| {
                let [routed_to, calls, never_calls, max_cost] = CONDUCT;
                let before = conduct.len();
                conduct.extend(
                    expect
                        .node(routed_to)
                        .and_then(find)
                        .map(|card| Conduct::RoutedTo(card.name.clone())),
                );
                conduct.extend(expect.get(calls).map(Conduct::CallsTool));
                conduct.extend(expect.get(never_calls).map(Conduct::NeverCallsTool));
                conduct.extend(expect.get(max_cost).map(Conduct::MaxCost));
                match (conduct.len() == before).then(|| Check::read_one(expect, &find)).flatten() {
                    // Its file was found relative to this one.
                    Some(Check::JsonSchema(schema)) => {
                        checks.push(json!({"json_schema": schema.json()}))
                    }
                    Some(_) => checks.extend(Value::from_node(node).ok()),
                    None => {}
                }
            });
        }
        Some(Self { name, input: input?, checks, conduct })
    }
}
