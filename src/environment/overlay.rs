//! Model overlays: the files in `model-overlays`, each of which names a model with its own endpoint.

use indexmap::IndexMap;

use super::fields::{Fields, Problems, choices};
use super::params::{INTERNAL_PARAMS, Params};
use super::paths::{self, Paths};
use super::yaml::{self, Node};
use super::{Deferred, Spanned, variables};

/// Dollars for a million tokens.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Price {
    pub input: f64,
    pub output: f64,
    pub cache_read: Option<f64>,
    pub cache_write: Option<f64>,
}

/// A named model with its own endpoint, defaults and limits.
#[derive(Clone, Debug)]
pub struct Overlay {
    pub provider: Spanned<String>,
    pub model: String,
    pub base_url: Option<Spanned<String>>,
    pub key: OverlayKey,
    pub headers: IndexMap<String, String>,
    /// The request field that takes the reasoning setting, when it is not `reasoning_effort`.
    pub reasoning_field: Option<String>,
    pub defaults: Params,
    pub context_window: Option<u64>,
    pub max_output_tokens: Option<u64>,
    pub price: Option<Price>,
    /// What `{{model_specific}}` becomes.
    pub guidance: Option<String>,
}

/// Where an overlay's API key comes from.
#[derive(Clone, Debug)]
pub enum OverlayKey {
    /// The provider's usual key.
    Inherited,
    None,
    Variable(String),
    Given(String),
}

#[derive(Clone, Copy, PartialEq)]
enum Auth {
    None,
    Variable,
    Secret,
}
choices!(Auth { "none" => Self::None, "env" => Self::Variable, "secret_ref" => Self::Secret });

/// The environment's overlays, by name.
pub fn read_overlays(paths: &Paths, problems: &Problems) -> IndexMap<String, Deferred<Overlay>> {
    let files = paths
        .in_home("model-overlays")
        .and_then(|folder| problems.ok_or_record(paths::list(&folder)));
    let parse = |path: &std::path::Path| {
        let mut warnings = Vec::new();
        let mut root = problems.ok_or_record(yaml::parse_file(path, &mut warnings))?;
        problems.extend(warnings);
        variables::expand(&mut root, &[]);
        Some(root)
    };
    let files: Vec<_> = files
        .into_iter()
        .flatten()
        .filter(|path| paths::has_extension(path, &["yaml", "yml"]))
        .collect();
    let secrets = match paths.in_home("model-overlays.secrets.yaml") {
        Some(path) if !files.is_empty() && path.is_file() => parse(&path),
        _ => None,
    };
    let secrets = secrets.unwrap_or_else(Node::empty);
    let mut overlays = IndexMap::new();
    for path in files {
        let Some(root) = parse(&path) else { continue };
        Fields::read(&root, problems, |fields| {
            let stem = || path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
            let name = fields.get("name").unwrap_or_else(stem);
            let overlay = problems.defer(|| read_overlay(fields, &secrets));
            overlays.extend(overlay.transpose().map(|overlay| (name, overlay)));
        });
    }
    overlays
}

fn read_overlay(fields: &Fields, secrets: &Node) -> Option<Overlay> {
    fields.ignore(&["picker"]);
    // Two sections have a second spelling.
    let either = |usual: &'static str, other: &'static str| {
        if fields.node(other).is_some() { other } else { usual }
    };
    let defaults = fields.section(either("defaults", "request_defaults"), |defaults| {
        defaults.ignore(&INTERNAL_PARAMS);
        Params::read(defaults)
    });
    let Metadata { context_window, max_output_tokens, price, guidance } =
        fields.section(either("metadata", "model_metadata"), Metadata::read);
    let provider = fields.required("provider");
    let model = fields.required("model");
    fields.section("connection", |connection| {
        let mut headers = connection.or_default("default_headers");
        let key = read_key(connection, secrets, &mut headers);
        let base_url = connection.get("base_url");
        let reasoning_field = connection.get("reasoning_field");
        Some(Overlay {
            provider: provider?,
            model: model?,
            base_url,
            key,
            headers,
            reasoning_field,
            defaults,
            context_window,
            max_output_tokens,
            price,
            guidance,
        })
    })
}

/// An overlay's `metadata` section.
struct Metadata {
    context_window: Option<u64>,
    max_output_tokens: Option<u64>,
    price: Option<Price>,
    guidance: Option<String>,
}

impl Metadata {
    fn read(fields: &Fields) -> Self {
        fields.ignore(&[
            "tokenizes",
            "json_mode",
            "structured_tool_policy",
            "fast",
            "managed_process_poll_folding",
            "process_poll_default_wait_seconds",
            "default_temperature",
            "shell_output_byte_limit",
            "shell_tool_name",
            "shell_tool_requires_description",
            "shell_edit_tool",
            "compaction_trigger_tokens",
        ]);
        let guidance = fields.get("model_specific");
        let price = fields.node("price").and_then(|_| fields.section("price", read_price));
        let context_window = fields.get("context_window");
        let max_output_tokens = fields.get("max_output_tokens");
        Self { context_window, max_output_tokens, price, guidance }
    }
}

fn read_price(fields: &Fields) -> Option<Price> {
    let input = fields.required("input");
    let output = fields.required("output");
    let cache_read = fields.get("cache_read");
    let cache_write = fields.get("cache_write");

    Some(Price { input: input?, output: output?, cache_read, cache_write })
}

/// A secrets entry may also add to `headers`.
fn read_key(
    connection: &Fields,
    secrets: &Node,
    headers: &mut IndexMap<String, String>,
) -> OverlayKey {
    let variable: Option<String> = connection.get("api_key_env");
    let reference: Option<Spanned<String>> = connection.get("secret_ref");
    match (connection.get("auth"), variable, reference) {
        (Some(Auth::None), ..) => OverlayKey::None,
        (Some(Auth::Variable) | None, Some(name), _) => OverlayKey::Variable(name),
        (_, _, Some(reference)) => {
            let entry = secrets.get("overlays").unwrap_or(secrets).get(&reference.value);
            let Some(entry) = entry else {
                let missing =
                    format!("model-overlays.secrets.yaml has no entry `{}`", reference.value);
                let error = reference.location.error(missing).help("add one with an `api_key`");
                connection.problems.add(error.deferred());
                return OverlayKey::None;
            };
            Fields::read(entry, connection.problems, |secret| {
                headers.extend(secret.or_default::<IndexMap<String, String>>("default_headers"));
                secret.get("api_key").map_or(OverlayKey::None, OverlayKey::Given)
            })
        }
        _ => OverlayKey::Inherited,
    }
}
