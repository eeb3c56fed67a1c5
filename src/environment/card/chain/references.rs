//! Checks that each name in a chain's templates will have a value when its step runs.

use std::collections::HashMap;

use serde_json::Value;

use super::{Action, Chain, ChainStep, OnError};
use crate::environment::Diagnostic;
use crate::environment::card::{Card, Inputs, Kind, Member};
use crate::environment::jinja::{Reference, ValueTemplate};
use crate::spelling::{nearest, suggest};

/// The names that templates can read.
pub const TEMPLATE_NAMES: [&str; 8] =
    ["request", "previous", "inputs", "steps", "errors", "item", "index", "round"];
const ERROR_FIELDS: [&str; 5] = ["message", "reason", "exit_code", "output", "failures"];

/// What a template can read at one point in the chain.
#[derive(Clone, Default)]
struct Scope<'a> {
    /// The steps that may have run, by id. An id that is used again means the later step.
    steps: HashMap<&'a str, &'a ChainStep>,
    in_for_each: bool,
    in_until: bool,
    /// Other steps may be running beside this one.
    is_concurrent: bool,
}

impl<'a> Scope<'a> {
    /// Adds `step` and those in it. The steps inside a `for_each` have no one value.
    fn add(&mut self, step: &'a ChainStep) {
        if step.for_each.is_none() {
            self.add_inner_steps(step);
        }
        self.steps.extend(step.id.as_deref().map(|id| (id, step)));
    }

    fn add_inner_steps(&mut self, group: &'a ChainStep) {
        for step in group.inner_steps() {
            self.add(step);
        }
    }
}

struct Checker<'a> {
    chain: &'a Chain,
    inputs: &'a Inputs,
    problems: Vec<Diagnostic>,
}

/// The errors and warnings about the chain's ids and the names that it reads.
pub fn check(chain: &Chain, inputs: &Inputs) -> Vec<Diagnostic> {
    let mut checker = Checker { chain, inputs, problems: Vec::new() };
    checker.check_ids();
    let mut scope = Scope::default();
    checker.check_sequence(&chain.steps, &mut scope);
    checker.check_templates(&chain.output, &scope);
    checker.check_inputs_are_used();
    checker.problems
}

impl<'a> Checker<'a> {
    /// An agent may take several steps under its own name, as chains have always allowed.
    fn check_ids(&mut self) {
        let mut seen: HashMap<&str, &ChainStep> = HashMap::new();
        let is_cards_name =
            |step: &ChainStep| step.card().is_some_and(|card| step.id.as_ref() == Some(&card.name));
        for step in self.chain.all_steps() {
            if let Some(id) = &step.id
                && let Some(earlier) = seen.insert(id, step)
                && !(is_cards_name(step) && is_cards_name(earlier))
            {
                let error = step.location.error(format!("another step is also named `{id}`"));
                self.problems.push(error.help("give one of them another `id`"));
            }
        }
    }

    fn check_inputs_are_used(&mut self) {
        for (name, input) in self.inputs.iter() {
            let reads_it = |reference: &&Reference| match &reference.path[..] {
                [root] => root == "inputs",
                [root, field, ..] => root == "inputs" && field == name,
                [] => false,
            };
            let steps = self.chain.all_steps();
            let mut cards = steps.iter().filter_map(|step| step.card()).flat_map(Card::reachable);
            if !self.chain.references().iter().any(reads_it)
                && !cards.any(|card| card.inputs.get(name).is_some())
            {
                let warning = input.location.warning(format!("no step uses the input `{name}`"));
                self.problems.push(warning.help(format!("a template reads it as `inputs.{name}`")));
            }
        }
    }

    fn check_sequence(&mut self, steps: &'a [ChainStep], scope: &mut Scope<'a>) {
        for step in steps {
            self.check_step(step, scope);
            scope.add(step);
        }
    }

    fn check_step(&mut self, step: &'a ChainStep, before: &Scope<'a>) {
        if before.is_concurrent && !step.stop_if.is_empty() {
            let error =
                step.location.error("`stop_if` cannot end a chain from one of its branches");
            self.problems.push(error.help("move it to the `parallel` or `for_each` step itself"));
        }
        if has_no_templates(step) {
            return;
        }
        let mut inside = before.clone();
        if let Some(for_each) = &step.for_each {
            self.check_references(&for_each.items.references, before);
            inside.in_for_each = true;
            inside.is_concurrent = true;
        }
        if let Some(condition) = &step.condition {
            self.check_references(&condition.references, &inside);
        }
        if let Some(until) = &step.until {
            inside.in_until = true;
            inside.add_inner_steps(step);
            inside.add(step);
            self.check_references(&until.condition.references, &inside);
        }
        self.check_templates(&step.input, &inside);
        self.check_for_missing_braces(step, &inside);
        match &step.action {
            Action::Agent { with, .. } => self.check_templates(with.values(), &inside),
            Action::Run(run) => self.check_templates(run.env.values(), &inside),
            Action::Tool(tool) => self.check_templates(tool.with.values(), &inside),
            Action::Approve(text)
            | Action::Ask(text)
            | Action::Fail(text)
            | Action::Value(text) => {
                self.check_templates([text], &inside);
            }
            Action::Sequence(steps) => self.check_sequence(steps, &mut inside),
            Action::Parallel { steps, .. } => {
                inside.is_concurrent = true;
                for branch in steps {
                    self.check_step(branch, &inside);
                }
            }
        }
    }

    fn check_templates(
        &mut self,
        templates: impl IntoIterator<Item = &'a ValueTemplate>,
        scope: &Scope,
    ) {
        for template in templates {
            self.check_references(template.references(), scope);
        }
    }

    /// Warns of `input: steps.a`, which sends that text and not the value of the step.
    fn check_for_missing_braces(&mut self, step: &'a ChainStep, scope: &Scope) {
        let arguments = match &step.action {
            Action::Agent { with, .. } => Some(with),
            Action::Run(run) => Some(&run.env),
            Action::Tool(tool) => Some(&tool.with),
            _ => None,
        };
        let input = match &step.action {
            Action::Value(template) => Some(template),
            _ => step.input.as_ref(),
        };
        for template in input.into_iter().chain(arguments.into_iter().flat_map(|it| it.values())) {
            let ValueTemplate::Literal(literal) = template else { continue };
            let text = literal.as_str().unwrap_or_default();
            let path: Vec<_> = text.split('.').map(String::from).collect();
            let is_name = path.len() > 1 || ["previous", "request", "item"].contains(&text);
            if is_name && !text.contains(' ') && self.resolve(&path, scope).is_ok() {
                let warning = step.location.warning(format!("`{text}` is sent as these words"));
                self.problems
                    .push(warning.help(format!("for its value, write \"{{{{ {text} }}}}\"")));
            }
        }
    }

    fn check_references(
        &mut self,
        references: impl IntoIterator<Item = &'a Reference>,
        scope: &Scope,
    ) {
        for reference in references {
            let at = |name| reference.location.narrowed_to(name);
            if let Err(ReferenceError { name, message, help }) =
                self.resolve(&reference.path, scope)
            {
                self.problems.push(at(name).error(message).help(help));
            } else if let Some(ReferenceError { name, message, help }) =
                likely_mistake(reference, scope)
            {
                self.problems.push(at(name).warning(message).help(help));
            }
        }
    }

    fn resolve<'p>(&self, path: &'p [String], scope: &Scope) -> Result<(), ReferenceError<'p>> {
        let path: Vec<&str> = path.iter().map(String::as_str).collect();
        match path[..] {
            ["inputs", name, ref fields @ ..] => match self.inputs.get(name) {
                Some(input) => check_fields(input.schema(), &format!("inputs.{name}"), fields),
                None => Err(ReferenceError {
                    name,
                    message: format!("there is no input named `{name}`"),
                    help: self.inputs.advice_on(name),
                }),
            },
            ["steps", id, ref fields @ ..] => {
                let step = self.find_step(id, scope)?;
                check_value(step, &format!("steps.{id}"), fields)
            }
            ["errors", id, ref fields @ ..] => {
                self.find_step(id, scope)?;
                match fields.first() {
                    Some(field) if !ERROR_FIELDS.contains(field) => Err(ReferenceError {
                        name: field,
                        message: format!("an error has no field `{field}`"),
                        help: suggest(field, ERROR_FIELDS),
                    }),
                    _ => Ok(()),
                }
            }
            [name @ ("item" | "index"), ..] if !scope.in_for_each => Err(ReferenceError {
                name,
                message: format!("`{name}` has a value only under `for_each`"),
                help: "add `for_each` to this step, or to a group around it".into(),
            }),
            [name @ "round", ..] if !scope.in_until => Err(ReferenceError {
                name,
                message: "`round` has a value only under `until`".into(),
                help: "add `until` to this step, or to a group around it".into(),
            }),
            [name, ..] if !TEMPLATE_NAMES.contains(&name) => {
                let help = if self.inputs.get(name).is_some() {
                    format!("write `inputs.{name}`")
                } else if scope.steps.contains_key(name) {
                    format!("write `steps.{name}`")
                } else {
                    suggest(name, TEMPLATE_NAMES)
                };
                Err(ReferenceError { name, message: format!("templates have no `{name}`"), help })
            }
            _ => Ok(()),
        }
    }

    fn find_step<'p, 'v>(
        &self,
        id: &'p str,
        scope: &Scope<'v>,
    ) -> Result<&'v ChainStep, ReferenceError<'p>> {
        if let Some(step) = scope.steps.get(id) {
            return Ok(step);
        }
        let all_steps = self.chain.all_steps();
        let mut ids: Vec<_> = all_steps.iter().filter_map(|step| step.id.as_deref()).collect();
        ids.dedup();
        if ids.contains(&id) {
            return Err(ReferenceError {
                name: id,
                message: format!("the step `{id}` has no value here"),
                help:
                    "a step can read those that end before it begins, but not inside a `for_each`"
                        .into(),
            });
        }
        // Jinja reads `steps.code-review` as a subtraction.
        let help = match ids.iter().find(|other| other.starts_with(&format!("{id}-"))) {
            Some(hyphenated) => format!("write `steps['{hyphenated}']`, or give it another `id`"),
            None => suggest(id, ids),
        };
        Err(ReferenceError { name: id, message: format!("there is no step named `{id}`"), help })
    }
}

/// Such a step is skipped, so that a long chain of them does not cost a copy of the scope for each.
fn has_no_templates(step: &ChainStep) -> bool {
    let has_no_arguments = matches!(&step.action, Action::Agent { with, .. } if with.is_empty());
    has_no_arguments && step.runs_once() && step.input.is_none()
}

struct ReferenceError<'a> {
    /// The word to point at.
    name: &'a str,
    message: String,
    help: String,
}

/// What is wrong with a reference that resolves, but hardly means what its author thought.
fn likely_mistake<'a>(reference: &'a Reference, scope: &Scope) -> Option<ReferenceError<'a>> {
    let [root, id, fields @ ..] = &reference.path[..] else { return None };
    let step = scope.steps.get(id.as_str())?;
    match (root.as_str(), fields) {
        ("errors", _) if step.on_error == OnError::Fail => Some(ReferenceError {
            name: id,
            message: format!("`errors.{id}` is always none, since a failure there ends the chain"),
            help: format!("give the step `{id}` `on_error: continue`"),
        }),
        ("steps", []) if reference.is_compared_with_number => {
            let is_text = step.for_each.is_none() && gives_text(step);
            is_text.then(|| ReferenceError {
                name: id,
                message: format!(
                    "`steps.{id}` is text, and is compared with a number or a boolean"
                ),
                help: "give the step `parse: json`".into(),
            })
        }
        // An open schema allows any field, but a model gives those that it lists.
        ("steps", [field, ..]) => {
            let listed = output_schema_of(step.card()?)?["properties"].as_object()?;
            let near = nearest(field, listed.keys().map(String::as_str))?;
            (near != field).then(|| ReferenceError {
                name: field,
                message: format!("the schema of `steps.{id}` does not list the field `{field}`"),
                help: format!("did you mean `{near}`?"),
            })
        }
        _ => None,
    }
}

fn gives_text(step: &ChainStep) -> bool {
    let answers_in_text = match &step.action {
        Action::Agent { card, .. } => {
            matches!(card.kind, Kind::Agent(_)) && output_schema_of(card).is_none()
        }
        Action::Run(_) | Action::Ask(_) => true,
        _ => false,
    };
    answers_in_text && step.parse.is_none()
}

/// Checks `fields` against what is known of the step's value.
fn check_value<'a>(
    step: &ChainStep,
    path: &str,
    fields: &[&'a str],
) -> Result<(), ReferenceError<'a>> {
    let fields = match (&step.for_each, fields) {
        (None, _) => fields,
        (Some(_), [index, rest @ ..]) if index.parse::<i64>().is_ok() => rest,
        (Some(_), [field, ..]) if step.until.is_none() => {
            return Err(ReferenceError {
                name: field,
                message: format!("`{path}` is a list, with a value for each item"),
                help: format!(
                    "for a list of that field, write `{path} | map(attribute='{field}')`"
                ),
            });
        }
        (Some(_), _) => return Ok(()),
    };
    let Some(field) = fields.first() else { return Ok(()) };
    if step.parse.is_some() || field.parse::<i64>().is_ok() {
        return Ok(());
    }
    if let Some(schema) = step.card().and_then(output_schema_of) {
        return check_fields(schema, path, fields);
    }
    if gives_text(step) {
        return Err(ReferenceError {
            name: field,
            message: format!("`{path}` is text, and has no field `{field}`"),
            help: "give the step `parse: json`, or its agent an `output_schema`".into(),
        });
    }
    Ok(())
}

/// The schema that the card's answer is sure to fit.
fn output_schema_of(card: &Member) -> Option<&Value> {
    if let Kind::Chain(chain) = &card.kind {
        let ends_early = chain.all_steps().iter().any(|step| !step.stop_if.is_empty());
        let last = chain.final_step().filter(|_| !ends_early && !chain.cumulative)?;
        return output_schema_of(last.card()?);
    }
    let Kind::Agent(agent) = &card.kind else { return None };
    agent.output_schema.as_ref().map(|schema| schema.json())
}

/// Only a closed schema rules a field out.
fn check_fields<'a>(
    schema: &Value,
    path: &str,
    fields: &[&'a str],
) -> Result<(), ReferenceError<'a>> {
    let [field, rest @ ..] = fields else { return Ok(()) };
    let path_to_field = format!("{path}.{field}");
    if field.parse::<i64>().is_ok() {
        return check_fields(&schema["items"], &path_to_field, rest);
    }
    if let Some(inner) = schema["properties"].get(field) {
        return check_fields(inner, &path_to_field, rest);
    }
    if schema["additionalProperties"] != false || schema.get("patternProperties").is_some() {
        return Ok(());
    }
    let known = schema["properties"].as_object().into_iter().flat_map(|known| known.keys());
    Err(ReferenceError {
        name: field,
        message: format!("`{path}` has no field `{field}`"),
        help: suggest(field, known.map(String::as_str)),
    })
}
