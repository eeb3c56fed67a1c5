//! The settings of `fast-agent.yaml`, read from the merge of all its layers (see `config_layers`).

use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;

use super::fields::{Fields, FromNode, Problems};
use super::hook::Hook;
use super::observability::{LogSettings, Telemetry};
use super::overlay::{Overlay, read_overlays};
use super::paths::{self, Paths};
use super::plugin::{Plugins, read_registries};
use super::policy::Sandbox;
use super::policy::{Budget, Permissions};
use super::provider::{PROVIDER_BLOCKS, ProviderSettings};
use super::server::ServerSpec;
use super::yaml::{self, Node};
use super::{Deferred, Diagnostic, Location, Spanned, config_layers};

/// An environment's settings, with defaults filled in.
#[derive(Debug)]
pub struct Config {
    pub models: Arc<ModelSettings>,
    pub servers: IndexMap<String, Deferred<Arc<ServerSpec>>>,
    /// `mcp.defaults`, which also lies under a card's `mcp_connect` entries.
    pub(super) server_defaults: Node,
    /// Whether a server with no `sampling.model` may use the calling agent's model.
    pub auto_sampling: bool,
    pub session_history: bool,
    pub session_history_window: Option<NonZeroUsize>,
    pub compaction: Compaction,
    pub cache: CacheSettings,
    pub shell: Shell,
    /// Where `shell_execution.sandbox` is set.
    pub sandbox_location: Location,
    pub display: Display,
    pub budget: Budget,
    pub permissions: Permissions,
    pub skill_folders: Option<Vec<String>>,
    pub skill_registries: Vec<String>,
    pub pack_registries: Vec<String>,
    pub plugins: Plugins,
    pub hooks: Vec<Hook>,
    pub telemetry: Deferred<Option<Telemetry>>,
    pub log: Option<LogSettings>,
    pub unsupported: Unsupported,
    /// The credentials of every layer, even where a stronger layer has replaced them.
    pub(super) credentials: Vec<String>,
}

/// fast-agent's features that fa lacks, as errors for the agents that they would change.
#[derive(Debug)]
pub struct Unsupported {
    /// For an agent with a shell, if `default_environment` is not the local one.
    pub with_shell: Option<Diagnostic>,
    /// For an agent with tools, if `ptc` is enabled.
    pub with_tools: Option<Diagnostic>,
}

/// What the model layer needs of the config.
#[derive(Debug)]
pub struct ModelSettings {
    pub default_model: Deferred<Option<Spanned<String>>>,
    pub embedding_model: Deferred<Option<Spanned<String>>>,
    pub reranking_model: Deferred<Option<Spanned<String>>>,
    /// Keyed like `system.fast`.
    pub references: IndexMap<String, Deferred<Spanned<String>>>,
    pub fallback_models: Vec<Spanned<String>>,
    pub retries: u64,
    pub providers: IndexMap<&'static str, Deferred<ProviderSettings>>,
    pub overlays: IndexMap<String, Deferred<Overlay>>,
}

/// When and how a long history is summarised.
#[derive(Clone, Debug)]
pub struct Compaction {
    pub auto: bool,
    /// The share of the context window at which history is summarised.
    pub threshold: f64,
    pub keep_turns: usize,
    pub prompt: Option<String>,
}

/// The response cache.
#[derive(Clone, Copy, Debug)]
pub struct CacheSettings {
    pub enabled: bool,
    /// How long a reply is used for.
    pub ttl: Duration,
}

/// The `shell_execution` section.
#[derive(Clone, Copy, Debug)]
pub struct Shell {
    pub timeout: Duration,
    pub output_byte_limit: usize,
    pub sandbox: Sandbox,
    pub read_tool: bool,
    pub write_tools: bool,
}

/// What the terminal shows while a turn runs.
#[derive(Clone, Copy, Debug)]
pub struct Display {
    /// The answers of a workflow's members.
    pub chat: bool,
    pub tools: bool,
    pub truncate_tools: bool,
    pub streaming: bool,
    pub progress: bool,
}

impl Config {
    /// Reads every layer. Mistakes go to `problems`, and their settings keep their defaults.
    pub fn load(paths: &Paths, problems: &Problems) -> Self {
        let mut credentials = Vec::new();
        let root = config_layers::merge(paths, problems, &mut credentials);
        credentials.extend(super::credentials::in_node(&root));
        Self { credentials, ..Fields::read(&root, problems, |fields| Self::read(fields, paths)) }
    }

    fn read(fields: &Fields, paths: &Paths) -> Self {
        fields.ignore(&[
            "home",
            "environment_dir",
            "execution_engine",
            "git_aware",
            "tui",
            "mcp_timeline",
            "mcp_ui_mode",
            "mcp_ui_output_dir",
            "model_source",
            "cli_model_override",
        ]);
        // Models of these providers are refused by name when one is chosen.
        fields.ignore(&["copilot"]);
        let unsupported = Unsupported::read(fields);
        let older_auto_sampling = fields.get("auto_sampling");
        let mcp = fields.section("mcp", McpSection::read);
        let (display, log) =
            fields.section("logger", |logger| (Display::read(logger), LogSettings::read(logger)));
        let (skill_folders, skill_registries) =
            fields.section("skills", |skills| (skills.get("directories"), read_registries(skills)));
        let sandbox = fields.node("shell_execution").and_then(|shell| shell.get("sandbox"));
        Self {
            sandbox_location: sandbox.map(|node| node.location.clone()).unwrap_or_default(),
            models: Arc::new(ModelSettings::read(fields, paths)),
            servers: mcp.servers,
            server_defaults: mcp.defaults,
            unsupported,
            auto_sampling: mcp.auto_sampling.or(older_auto_sampling).unwrap_or(true),
            session_history: fields.get("session_history").unwrap_or(true),
            session_history_window: fields
                .get("session_history_window")
                .and_then(NonZeroUsize::new),
            compaction: fields.section("compaction", Compaction::read),
            cache: fields.section("cache", CacheSettings::read),
            shell: fields.section("shell_execution", Shell::read),
            display,
            log,
            budget: fields.section("budget", Budget::read),
            permissions: fields.section("permissions", Permissions::read),
            skill_folders,
            skill_registries,
            pack_registries: fields.section("cards", read_registries),
            plugins: Plugins::read(fields, paths),
            hooks: fields
                .items("hooks")
                .iter()
                .filter_map(|node| Fields::read(node, fields.problems, Hook::read))
                .collect(),
            credentials: Vec::new(),
            telemetry: fields.problems.defer(|| fields.section("otel", Telemetry::read)),
        }
    }
}

impl Unsupported {
    fn read(fields: &Fields) -> Self {
        // These are only definitions, until `default_environment` chooses one.
        fields.ignore(&["environments"]);
        fields.deny_unsupported(&["harness_app"]);
        let is_local = fields.get("default_environment").is_none_or(|name: String| name == "local");
        let with_tools = fields.section("ptc", |ptc| {
            ptc.ignore_the_rest();
            let Spanned { value: true, location } = ptc.get("enabled")? else { return None };
            let error = location.error("fa does not support `ptc`");
            Some(error.help("turn it off, and tools are called directly"))
        });
        let with_shell = fields.unsupported_error("default_environment").filter(|_| !is_local);
        Self { with_shell, with_tools }
    }
}

/// The `mcp` section.
struct McpSection {
    servers: IndexMap<String, Deferred<Arc<ServerSpec>>>,
    defaults: Node,
    auto_sampling: Option<bool>,
}

impl McpSection {
    fn read(fields: &Fields) -> Self {
        fields.ignore(&["diagnostics"]);
        let defaults = fields.node("defaults").cloned().unwrap_or_else(Node::empty);
        let auto_sampling = fields.section("client", |client| client.get("auto_sampling"));
        let servers = read_servers(fields, &defaults);
        Self { servers, defaults, auto_sampling }
    }
}

fn read_servers(mcp: &Fields, defaults: &Node) -> IndexMap<String, Deferred<Arc<ServerSpec>>> {
    let listed = mcp.items("targets").iter().map(|node| (None, node));
    let named = mcp.entries("servers").into_iter().map(|(name, entry)| (Some(name), &entry.node));
    let mut servers = IndexMap::new();
    for (name, node) in listed.chain(named) {
        match mcp.problems.defer(|| ServerSpec::read(name, node, defaults, mcp)) {
            Ok(Some(server)) => {
                servers.insert(server.name.clone(), Ok(Arc::new(server)));
            }
            // Its mistake has been reported.
            Ok(None) => {}
            Err(unset) => {
                let name =
                    name.map(Into::into).or_else(|| String::from_node(node.get("name")?).ok());
                servers.extend(name.map(|name| (name, Err(unset))));
            }
        }
    }
    servers
}

impl ModelSettings {
    fn read(fields: &Fields, paths: &Paths) -> Self {
        let mut references = IndexMap::new();
        for (space, entry) in fields.entries("model_references") {
            let yaml::Value::Map(names) = &entry.node.value else {
                if !entry.node.is_blank() {
                    fields.problems.add(entry.node.mismatch("`name: model` lines"));
                }
                continue;
            };
            for (name, entry) in names.iter().filter(|(_, entry)| !entry.node.is_blank()) {
                references.insert(format!("{space}.{name}"), Spanned::from_node(&entry.node));
            }
        }
        let provider =
            |name| (name, fields.problems.defer(|| fields.section(name, ProviderSettings::read)));
        let retries_variable = || {
            let retries = paths::variable("FAST_AGENT_RETRIES")?.trim().parse().map_err(|_| {
                Diagnostic::new("FAST_AGENT_RETRIES is not a whole number, so it is ignored")
                    .into_warning()
            });
            fields.problems.ok_or_record(retries)
        };
        Self {
            default_model: fields.get_deferred("default_model"),
            embedding_model: fields.get_deferred("embedding_model"),
            reranking_model: fields.get_deferred("reranking_model"),
            references,
            fallback_models: fields.or_default("fallback_models"),
            retries: fields.get("llm_retries").or_else(retries_variable).unwrap_or(2),
            providers: PROVIDER_BLOCKS.into_iter().map(provider).collect(),
            overlays: read_overlays(paths, fields.problems),
        }
    }
}

impl Compaction {
    fn read(fields: &Fields) -> Self {
        fields.ignore(&["strategy"]);
        let threshold: Option<Spanned<f64>> = fields.get("threshold");
        if let Some(Spanned { value, location }) = &threshold
            && (*value <= 0.0 || *value > 1.0)
        {
            let message = "the threshold is a share above 0 and at most 1, such as 0.85";
            fields.problems.add(location.error(message));
        }
        let prompt = fields.get("prompt").and_then(|given| read_prompt(given, fields.problems));
        Self {
            auto: fields.get("auto").unwrap_or(true),
            threshold: threshold.map_or(0.85, |share| share.value),
            keep_turns: fields.get("keep_turns").unwrap_or(2),
            prompt,
        }
    }
}

/// A prompt is the path of a file, or else the text itself.
fn read_prompt(
    Spanned { value, location }: Spanned<String>,
    problems: &Problems,
) -> Option<String> {
    let folder = location.file().and_then(Path::parent);
    if let Some(file) = folder.map(|folder| paths::resolve(folder, &value))
        && file.is_file()
    {
        let mut warnings = Vec::new();
        let text = yaml::read_with_warnings(&file, &mut warnings);
        problems.extend(warnings);
        return problems.ok_or_record(text);
    }
    if !value.contains(' ') && paths::has_extension(value.as_ref(), &["md", "txt"]) {
        let warning = location.warning("there is no such file, so its name is the prompt");
        problems.add(warning.help("the path is relative to the config file"));
    }
    Some(value)
}

/// Seconds, or a number with `s`, `m`, `h` or `d`.
struct DurationWithUnit(Duration);

impl FromNode for DurationWithUnit {
    fn from_node(node: &Node) -> Result<Self, Diagnostic> {
        let text = String::from_node(node)?;
        let unit = [('s', 1), ('m', 60), ('h', 3600), ('d', 86_400)]
            .iter()
            .find_map(|(unit, seconds)| Some((text.strip_suffix(*unit)?, *seconds)));
        let (number, seconds) = unit.unwrap_or((&text, 1));
        Ok(Self(Duration::from_node(&Node::text(number, &node.location))? * seconds))
    }
}

impl CacheSettings {
    fn read(fields: &Fields) -> Self {
        const A_WEEK: Duration = Duration::from_secs(7 * 86_400);
        Self {
            enabled: fields.or_default("enabled"),
            ttl: fields.get("ttl").map_or(A_WEEK, |DurationWithUnit(ttl)| ttl),
        }
    }
}

impl Shell {
    fn read(fields: &Fields) -> Self {
        fields.ignore(&[
            "tool_profile",
            "warning_interval_seconds",
            "interactive_use_pty",
            "output_display_lines",
            "show_bash",
            "output_byte_limit_selection",
            "retain_truncated_output",
            "prefer_local_shell",
            "retained_output_max_bytes",
            "durable_output_max_bytes",
            "retained_output_temp_directory",
            "process_poll_max_wait_seconds",
            "foreground_auto_await_max_seconds",
            "missing_cwd_policy",
            "managed_process_poll_history_folding",
            "enable_attach_media",
        ]);
        Self {
            timeout: fields
                .get("timeout_seconds")
                .map_or(Duration::from_secs(90), |DurationWithUnit(timeout)| timeout),
            output_byte_limit: fields.get("output_byte_limit").map_or(16_000, NonZeroUsize::get),
            sandbox: fields.or_default("sandbox"),
            read_tool: fields.get("enable_read_text_file").unwrap_or(true),
            write_tools: !is_any_of(fields, "write_text_file_mode", &["off", "false"]),
        }
    }
}

impl Display {
    fn read(fields: &Fields) -> Self {
        fields.ignore(&[
            "stream_reprint_banner",
            "enable_markup",
            "enable_prompt_marks",
            "theme_file",
            "code_theme",
            "render_fences_with_syntax",
            "code_word_wrap",
            "apply_patch_preview_max_lines",
            "terminal_images",
            "tool_display",
            "use_legacy_display",
        ]);

        let on = |key| fields.get(key).unwrap_or(true);
        Self {
            chat: on("show_chat"),
            tools: on("show_tools"),
            truncate_tools: on("truncate_tools"),
            streaming: !is_any_of(fields, "streaming", &["none", "off", "false"]),
            progress: on("progress_display"),
        }
    }
}

fn is_any_of(fields: &Fields, key: &'static str, words: &[&str]) -> bool {
    fields.get(key).is_some_and(|word: String| words.contains(&word.to_lowercase().as_str()))
}
