//! Compatibility with fast-agent's command line: aliases for its commands, and advice on the
//! commands and flags that fa does not support.

use std::ffi::OsString;

use clap::error::{ContextKind, ContextValue, ErrorKind};

/// fast-agent's words for a command, and fa's. The first row that matches is used.
const COMMAND_ALIASES: &[(&str, &str)] = &[
    ("auth mcp login --endpoint", "auth login"),
    ("auth mcp forget --resource", "auth logout"),
    ("auth mcp forget", "auth logout"),
    ("auth mcp credentials", "auth list"),
    ("auth mcp show", "auth list"),
    ("auth mcp", "auth"),
    ("bootstrap", "quickstart"),
    ("check models", "model list"),
    ("model presets", "model list"),
    ("scaffold --config-dir", "init --workspace"),
    ("scaffold -c", "init --workspace"),
    ("scaffold", "init"),
    ("serve a2a", "serve --transport a2a"),
];

/// The flags whose value may be a path, and so a `file://` URI.
const PATH_FLAGS: &str = "-a --attach -c --config --config-path --card --agent-cards --card-tool \
    --agent-card -i --instruction --input -o --output -p --prompt-file --template --json-schema \
    --results --skills --skills-dir --home --env --workspace --baseline --error-output \
    --summary-output --telemetry-output --trajectory-output --work-dir --replay";

/// Commands and flags that fa refuses, with spaces between them, and what to use in their place.
/// docs/from-fast-agent.md lists them.
const UNSUPPORTED: &[(&str, &str)] = &[
    (
        "config",
        "edit fast-agent.yaml; `fa check show` prints it, and older forms need no migration",
    ),
    ("demo", "`fa quickstart` writes examples that run with no key"),
    (
        "structured structured-output structured-tools",
        "try a model with `fa -m … --json-schema FILE`",
    ),
    ("--secrets -s", "fa never prints a key; `fa auth provider list` says where each comes from"),
    (
        "token export",
        "fa never prints or exports a key; `fa model llamacpp import` and docs/models.md show overlays",
    ),
    (
        "--environment -E",
        "fa runs commands on this machine; run fa itself in the container, or set `shell_execution.sandbox`",
    ),
    ("--ptc", "fa calls tools directly; `tool_search` keeps many tools cheap"),
    ("--isolated", "--no-home writes nothing, and `session_history: false` saves no session"),
    (
        "--schema-model",
        "save the model's model_json_schema() to a file, and give --json-schema FILE",
    ),
    (
        "--structured-tool-policy",
        "leave it out: fa offers tools with a schema, and checks the answer",
    ),
    ("--a2a-oauth --no-a2a-oauth", "give the remote agent's token with --auth"),
    ("--client-metadata-url", "set `auth.client_metadata_url` on the server in the config"),
    ("--description -d", "give the card a `description`"),
    ("--missing-shell-cwd", "create the card's `cwd`; a missing one is an error"),
    ("--host --port", "`fa serve` listens on a port; `fa acp` uses stdin and stdout"),
    ("--resume", "an editor resumes a session itself, and `fa --resume` does at the prompt"),
    ("--sql", "filter the rows first, or use --offset, --limit and --sample"),
    ("--final-summary", "--summary-output FILE writes it"),
    ("--export-traces", "`fa export` writes a session; --telemetry-output has each row's usage"),
    (
        "--hf-url --hf-dataset --hf-dataset-path",
        "write a local file, and upload it with `hf upload`",
    ),
    (
        "--privacy-filter --privacy-filter-path --download-privacy-filter --privacy-filter-device \
         --privacy-filter-variant --privacy-filter-quant --show-redactions",
        "fa masks only keys; filter the exported file with a tool of your own",
    ),
    (
        "--trackio-project --run-name --trackio-name --group --trackio-group --trackio-space-id \
         --trackio-server-url --trackio-every --trackio-config-json",
        "follow a batch with --telemetry-output, or with `otel` in the config",
    ),
    (
        "--project",
        "a batch reports through --telemetry-output; plugins go to the project unless you give --global",
    ),
    ("--bundle", "add each plugin by its name"),
    ("--skills-dir", "skills are installed in the environment's `skills`; --home chooses another"),
    (
        "--no-push --temp-dir --keep-temp",
        "a batch keeps its work folder until all rows succeed; to publish to a local clone, give it as --registry",
    ),
    ("--target --dry-run", "`fa model setup MODEL` saves in the project, or with --global for all"),
    ("--empty", "fa saves no empty session; use --keep or --older-than"),
    ("--title", "resume the copy, and use /session title"),
    ("--force -f", "fa overwrites nothing here; delete the file first"),
    ("--all --identity --resource", "name one server, by its name or URL"),
    (
        "--method",
        "fa has no browser login for providers; paste an API key, or log in with the Codex CLI",
    ),
    ("--transport --timeout", "set them on the server in the config"),
    ("--provider -p --for-model --json", "`fa model list WORD` filters the table"),
    (
        "--secret-ref --include-sampling-defaults --start-now --with-shell",
        "edit the overlay, and then run `fa --model NAME`",
    ),
    ("--shell -x", "give the card `shell: true`"),
];

/// Respells a command that begins at `start`, and turns `file://` URIs into paths.
pub fn translate_arguments(words: &mut Vec<OsString>, start: usize) {
    replace_command_alias(words, start);
    replace_file_uris(words);
}

fn replace_command_alias(words: &mut Vec<OsString>, start: usize) {
    for (theirs, ours) in COMMAND_ALIASES {
        let theirs: Vec<_> = theirs.split(' ').collect();
        let range = start..start + theirs.len();
        if words.get(range.clone()).is_some_and(|given| given == theirs) {
            words.splice(range, ours.split(' ').map(OsString::from));
            break;
        }
    }
}

fn replace_file_uris(words: &mut [OsString]) {
    let is_path_flag = |word: &str| PATH_FLAGS.split(' ').any(|flag| flag == word);
    for at in 1..words.len() {
        let Some(word) = words[at].to_str() else { continue };
        let respelt = match word.split_once('=') {
            Some((flag, uri)) if is_path_flag(flag) => {
                path_of(uri).map(|it| format!("{flag}={it}"))
            }
            _ if words[at - 1].to_str().is_some_and(is_path_flag) => path_of(word),
            _ => None,
        };
        if let Some(respelt) = respelt {
            words[at] = respelt.into();
        }
    }
}

fn path_of(uri: &str) -> Option<String> {
    let url = url::Url::parse(uri).ok().filter(|_| uri.starts_with("file://"))?;
    url.to_file_path().ok()?.into_os_string().into_string().ok()
}

/// If `error` is about a command or a flag of fast-agent's, adds what to use in its place.
pub fn add_migration_hint(error: &mut clap::Error) {
    let unknown = match error.kind() {
        ErrorKind::UnknownArgument => error.get(ContextKind::InvalidArg),
        ErrorKind::InvalidSubcommand => error.get(ContextKind::InvalidSubcommand),
        _ => None,
    };
    let Some(ContextValue::String(word)) = unknown else { return };
    let row = UNSUPPORTED.iter().find(|(words, _)| words.split(' ').any(|refused| refused == word));
    let Some((_, advice)) = row else { return };
    let tip = format!("if this is fast-agent's `{word}`: {advice}");
    error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
}

#[test]
fn the_manual_lists_all_that_is_refused() {
    let manual = include_str!("../../docs/from-fast-agent.md");
    for (words, _) in UNSUPPORTED {
        let first = words.split(' ').next().unwrap();
        assert!(manual.contains(first), "{first}");
    }
}
