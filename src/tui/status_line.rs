//! The status line: agent, mode, model, effort, folder, branch, context, tokens, cost and servers.

use std::path::Path;
use std::sync::Arc;

use ratatui::style::Style;

use super::state::PromptState;
use super::text::{AGENT, BAD, CAUTION, DIM, GOOD, Line, PLAIN, Spans, span, width};
use crate::commands::format::tokens;
use crate::environment::fields::Problems;
use crate::environment::params::{Effort, Reasoning};
use crate::environment::paths::user_home;
use crate::message::Spend;
use crate::message::display::dollars;
use crate::session::SessionState;
use crate::text::{count, excerpt};
use crate::tools::mcp::{McpServer, ServerStatus};
use crate::tools::permissions::PermissionMode;

const NEARLY_FULL_PERCENT: u64 = 75;

/// Holds what is too slow to work out for every frame, and changes only between turns.
pub struct StatusLine {
    items: Vec<StatusItem>,
    servers: Vec<Arc<McpServer>>,
}

#[derive(Clone)]
struct StatusItem {
    priority: Priority,
    spans: Spans,
}

/// On a narrow screen, the items of lowest priority are left out.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Priority {
    Low,
    Medium,
    High,
}

fn item(priority: Priority, text: impl AsRef<str>, style: Style) -> StatusItem {
    StatusItem { priority, spans: vec![span(text, style)] }
}

impl StatusLine {
    pub fn of(state: &PromptState) -> Self {
        let mut items = vec![item(Priority::High, &state.agent, AGENT)];
        if let Ok(card) = state.card() {
            let model = state.conversation.model_for(&card, &Problems::default());
            let mut names: Vec<&str> = match &model {
                Some(model) => vec![&model.name],
                None => vec![card.type_name()],
            };
            names.extend(state.compared.iter().filter_map(|it| it.settings().model.as_deref()));
            items.push(item(Priority::Medium, names.join(" vs "), DIM));

            let of_card = card.agent().and_then(|agent| agent.params.reasoning);
            let reasoning = of_card.or_else(|| model.as_ref()?.own_params.reasoning);
            items.extend(reasoning.map(|reasoning| item(Priority::Medium, effort(reasoning), DIM)));

            if let Some(window) = model.and_then(|model| model.context_window()) {
                let used = state.conversation.session().history(&state.agent).tokens();
                items.extend(context_item(used, window));
            }
        }
        items.push(item(
            Priority::Medium,
            folder_and_branch(&state.environment().paths.workspace),
            DIM,
        ));
        if !state.attachments.is_empty() {
            items.push(item(Priority::High, count(state.attachments.len(), "attachment"), CAUTION));
        }
        Self { items, servers: state.servers() }
    }

    /// The line for one frame, with the cost and the servers' states as they are now.
    pub fn line(&self, state: &PromptState, columns: usize) -> Line {
        let mut items = self.items.clone();
        items.insert(1, mode_item(state.conversation.permission_mode()));
        let spend: Spend =
            state.conversations().map(|it| it.session().read(SessionState::spend)).sum();
        if spend.calls > 0 {
            items.push(item(Priority::Low, tokens(spend.usage.total()), DIM));
            items.push(item(Priority::Medium, dollars(&spend), DIM));
        }
        for server in &self.servers {
            let (priority, mark) = match server.status() {
                ServerStatus::Ready => (Priority::Low, span("● ", GOOD)),
                ServerStatus::Failed(_) => (Priority::High, span("✗ ", BAD)),
                ServerStatus::Starting | ServerStatus::Stopped => {
                    (Priority::Low, span("○ ", PLAIN))
                }
            };
            items.push(StatusItem { priority, spans: vec![mark, span(&server.spec.name, DIM)] });
        }
        fit(items, columns)
    }
}

/// The usual mode is the first thing to go on a narrow screen. Any other must stay in sight.
fn mode_item(mode: PermissionMode) -> StatusItem {
    match mode {
        PermissionMode::Ask => item(Priority::Low, mode.label(), DIM),
        PermissionMode::ReadOnly => item(Priority::High, mode.label(), GOOD),
        PermissionMode::AcceptEdits | PermissionMode::ApproveAll => {
            item(Priority::High, mode.label(), CAUTION)
        }
    }
}

fn effort(reasoning: Reasoning) -> String {
    match reasoning {
        Reasoning::Off => "no reasoning".into(),
        Reasoning::On => "reasoning".into(),
        Reasoning::Budget(budget) => format!("reasoning {}", tokens(budget)),
        Reasoning::Effort(effort) => {
            let named = Effort::NAMED.iter().find(|(_, named)| *named == effort);
            format!("{} effort", named.map_or("", |(name, _)| name))
        }
    }
}

/// Such as `~/shop (main)`. A long path is cut to its last name.
fn folder_and_branch(workspace: &Path) -> String {
    const MAX_PATH_BYTES: usize = 24;
    let mut folder = match user_home().and_then(|home| workspace.strip_prefix(home).ok()) {
        Some(within) => format!("~/{}", within.display()),
        None => workspace.display().to_string(),
    };
    if folder.len() > MAX_PATH_BYTES {
        folder = format!("…/{}", workspace.file_name().unwrap_or_default().display());
    }
    match git_branch(workspace) {
        Some(branch) => format!("{folder} ({branch})"),
        None => folder,
    }
}

/// The branch, or the start of the commit's id. It reads git's files, since starting git is slow.
fn git_branch(workspace: &Path) -> Option<String> {
    let read = |path: &Path| {
        let text = path.is_file().then(|| std::fs::read_to_string(path))?;
        Some(text.ok()?.trim().to_owned())
    };
    let root = workspace.ancestors().find(|folder| folder.join(".git").exists())?;
    let mut git = root.join(".git");
    // In a linked worktree or a submodule, `.git` is a file that names the folder.
    if let Some(link) = read(&git) {
        git = root.join(link.strip_prefix("gitdir: ")?);
    }
    let head = read(&git.join("HEAD"))?;
    match head.strip_prefix("ref: refs/heads/") {
        // A repository that keeps its references in a reftable has only this placeholder here.
        Some(".invalid") => None,
        Some(branch) => Some(excerpt(branch, 30)),
        None => head.get(..7).map(String::from),
    }
}

/// How much of the context window is used, once any is.
fn context_item(used: u64, window: u64) -> Option<StatusItem> {
    if used == 0 || window == 0 {
        return None;
    }
    let percent = used.saturating_mul(100).div_ceil(window);
    let text = format!("{percent}% context");
    if percent >= NEARLY_FULL_PERCENT {
        Some(item(Priority::High, text, CAUTION))
    } else {
        Some(item(Priority::Medium, text, DIM))
    }
}

/// Leaves items out until the line fits. The first, which is the agent, always stays.
fn fit(mut items: Vec<StatusItem>, columns: usize) -> Line {
    loop {
        let parts: Vec<_> = items.iter().map(|item| &item.spans[..]).collect();
        let mut spans = vec![span("  ", PLAIN)];
        spans.extend(parts.join(&span(" · ", DIM)));
        match (1..items.len()).rev().min_by_key(|index| items[*index].priority) {
            Some(lowest) if width(&spans) > columns => drop(items.remove(lowest)),
            _ => return spans.into(),
        }
    }
}

#[test]
fn a_narrow_line_leaves_out_whole_items_by_priority() {
    let items = [
        (Priority::High, "dev"),
        (Priority::Medium, "model"),
        (Priority::Low, "9 tok"),
        (Priority::Medium, "$1"),
    ];
    let at = |columns| {
        fit(items.map(|(priority, text)| item(priority, text, PLAIN)).into(), columns).to_string()
    };
    assert_eq!(
        [at(26), at(25), at(15), at(2)],
        ["  dev · model · 9 tok · $1", "  dev · model · $1", "  dev · model", "  dev"]
    );
}
