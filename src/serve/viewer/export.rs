//! A session's run view as one file, which loads nothing and whose policy forbids every request.

use std::collections::{BTreeMap, HashMap};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Serialize;
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::details::Details;
use super::outline::{Outline, Row};
use super::overview::Overview;
use super::{assets, cards, noscript};
use crate::environment::Options;
use crate::environment::template::fill;
use crate::session::{Session, SessionState};
use crate::text::escape_markup;

/// All that the served page would ask for.
#[derive(Serialize)]
struct PageData<'a> {
    overview: Overview<'a>,
    rows: BTreeMap<u32, Vec<Row<'a>>>,
    plans: BTreeMap<u32, Value>,
    details: Details<'a>,
}

/// The HTML of the whole session. `options` find the cards, which tell the paths that a run did
/// not take.
pub fn page(session: &Session, options: &Options) -> String {
    let (data, noscript) = session.read(|state| {
        let runs = state.unreplaced_runs();
        let outlines = runs.map(|run| (run.start.run, Outline::of(state, run))).collect();
        let data = data_of(&session.id, state, &outlines, options);
        let noscript = noscript::body(&session.id, state, &outlines);
        (data, noscript)
    });
    let script = assets::exported_script();
    fill(
        include_str!("page/exported.html"),
        &[
            ("session", &escape_markup(&session.id)),
            ("script_hash", &BASE64_STANDARD.encode(Sha256::digest(&script))),
            ("style", &assets::exported_style()),
            ("plain", &noscript),
            // With no `<` in it, the data cannot end its element.
            ("data", &data.replace('<', "\\u003c")),
            ("script", &script),
        ],
    )
}

fn data_of(
    id: &str,
    state: &SessionState,
    outlines: &BTreeMap<u32, Outline>,
    options: &Options,
) -> String {
    let mut overview = Overview::of(id, state);
    overview.runs.retain(|run| !run.replaced);
    let mut details = Details::default();
    for step in outlines.values().flat_map(|outline| &outline.steps) {
        details.add(step);
    }
    let rows = outlines.iter().map(|(run, outline)| (*run, outline.rows())).collect();
    let data = PageData { overview, rows, plans: plans_of(state, options), details };
    serde_json::to_string(&data).unwrap_or_default()
}

fn plans_of(state: &SessionState, options: &Options) -> BTreeMap<u32, Value> {
    // A long conversation has many runs of one card, which is loaded once.
    let mut loaded = HashMap::new();
    let mut plans = BTreeMap::new();
    for start in state.unreplaced_runs().map(|run| &run.start) {
        let card = (&start.agent, start.chains, start.settings["environment"].to_string());
        let plan = loaded.entry(card).or_insert_with(|| cards::plan_of(start, options));
        plans.insert(start.run, plan.clone());
    }
    plans
}
