//! Describes cards, so that the page can draw a workflow before it runs, and the paths that a run
//! did not take.

use serde_json::{Map, Value, json};

use crate::commands::{self, steps};
use crate::environment::card::{Card, ChainStep, Kind, Member};
use crate::environment::paths::Paths;
use crate::environment::{Diagnostics, Environment, Options, short_path};
use crate::runtime::graph::Counter;
use crate::runtime::{Settings, chains_digest};
use crate::session::record::RunStart;

/// Every card of the folder, with the findings of `fa check`, as JSON.
pub fn catalogue(options: &Options) -> String {
    let findings = commands::check(options.clone(), &Settings::default());
    let (warnings, errors): (Vec<_>, Vec<_>) =
        findings.problems.0.into_iter().partition(|problem| problem.is_warning());
    let mut catalogue = json!({
        "errors": Diagnostics(errors).rendered(false),
        "warnings": Diagnostics(warnings).rendered(false),
        "cards": {},
        "broken": [],
    });
    // A mistake in the config is among the findings.
    let Ok(environment) = Environment::load(options.clone()) else { return catalogue.to_string() };
    let cards = &environment.cards;
    let mut counter = Counter::default();
    for card in cards.valid() {
        catalogue["cards"][&card.name] = describe_fully(card, &mut counter);
    }
    catalogue["broken"] = cards.names().filter(|name| cards.get(name).is_err()).collect();
    catalogue["default"] = json!(cards.default);
    commands::new_runtime(environment).secrets().mask_json(catalogue.to_string())
}

/// The cards that a run can reach, by name. There are none if its chains have been edited since,
/// because today's steps would then tell nothing of that run.
pub fn plan_of(run: &RunStart, options: &Options) -> Value {
    let Ok(environment) = environment_of(run, options) else { return json!({}) };
    let root = environment.cards.get(&run.agent).ok();
    let Some(root) = root.filter(|root| chains_digest(root) == run.chains) else {
        return json!({});
    };
    let cards: Map<_, _> =
        root.reachable().iter().map(|card| (card.name.clone(), describe(card))).collect();
    let masked = commands::new_runtime(environment).secrets().mask_json(json!(cards).to_string());
    serde_json::from_str(&masked).unwrap_or_else(|_| json!({}))
}

/// The environment as a resume of the run would load it.
pub fn environment_of(run: &RunStart, options: &Options) -> Result<Environment, Diagnostics> {
    let settings: Settings = serde_json::from_value(run.settings.clone()).unwrap_or_default();
    let saved = settings.environment.resolved_in(&Paths::find(options)?.workspace);
    Environment::load(Options {
        workspace: options.workspace.clone(),
        home: options.home.clone(),
        config: options.config.clone().or(saved.config.clone()),
        ..saved
    })
}

/// The card's shape.
fn describe(card: &Card) -> Value {
    let members = card.members().into_iter();
    let members: Vec<_> =
        members.map(|(role, member)| json!({"role": role, "name": member.name})).collect();
    let steps = match &card.kind {
        Kind::Chain(chain) => describe_steps(&chain.steps),
        Kind::Agent(_)
        | Kind::Parallel(_)
        | Kind::Router(_)
        | Kind::Refine(_)
        | Kind::Planner(_)
        | Kind::Maker(_)
        | Kind::Map(_)
        | Kind::Debate(_)
        | Kind::TreeSearch(_)
        | Kind::Remote(_)
        | Kind::Custom(_) => Vec::new(),
    };
    json!({"name": card.name, "type": card.type_name(), "members": members, "steps": steps})
}

fn describe_steps(chain_steps: &[ChainStep]) -> Vec<Value> {
    let describe_step = |step: &ChainStep| {
        let judges: Vec<_> = steps::judges(step).iter().map(|judge| judge.name.clone()).collect();
        json!({
            "name": step.label(),
            "action": step.action.name(),
            "subject": steps::subject(step),
            "controls": steps::controls(step),
            "conditional": step.condition.is_some(),
            "repeats": step.for_each.is_some() || step.until.is_some(),
            "judges": judges,
            "steps": describe_steps(step.inner_steps()),
        })
    };
    chain_steps.iter().map(describe_step).collect()
}

fn describe_fully(card: &Member, counter: &mut Counter) -> Value {
    let model = card.agent().and_then(|agent| agent.model.as_ref());
    let mut inputs = Vec::new();
    for (name, input) in card.inputs.iter() {
        inputs.push(json!({
            "name": name,
            "type": input.type_label(),
            "description": input.description(),
            "default": input.default().map(Value::to_string),
        }));
    }
    let mut described = describe(card);
    described["description"] = json!(card.description);
    described["file"] = json!(card.path.as_deref().map(|path| short_path(path).to_string_lossy()));
    described["model"] = json!(model.map(|model| &model.value));
    described["turns"] = json!(counter.turns(card).to_string());
    described["instruction"] = json!(card.instruction.text);
    described["inputs"] = json!(inputs);
    described
}
