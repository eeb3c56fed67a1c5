//! Answers a run's questions at the terminal: tool approvals here, forms in [`super::form`], and
//! those of a chain's steps in [`super::question`].

use futures::future::BoxFuture;

use super::dialog::{Choice, Dialog, DialogReply};
use super::diff::{diff_lines, diffstat};
use super::handle::UiHandle;
use super::message::UiMessage;
use super::text::{AGENT, BOLD, DIM, Line, PLAIN, line};
use super::{form, question};
use crate::environment::short_path;
use crate::session::question::{Question, Reply};
use crate::text::excerpt;
use crate::tools::Access;
use crate::tools::human::{Approval, Form, FormReply, Human, Verdict};

const MARGIN: &str = "  │ ";
const MAX_SUBJECT: usize = 120;

impl Human for UiHandle {
    fn approve(&self, request: Approval) -> BoxFuture<'_, Verdict> {
        Box::pin(async move {
            let _dialogs = self.lock_dialogs().await;
            let verdict = ask_for_approval(self, &request).await;
            if let Ok(step) = request.step.parse() {
                let showed_diff = matches!(request.access, Access::Write { .. });
                self.send(UiMessage::ApprovalAnswered { step, showed_diff });
            }
            verdict
        })
    }

    fn fill(&self, form: Form) -> BoxFuture<'_, FormReply> {
        Box::pin(async move {
            let _dialogs = self.lock_dialogs().await;
            form::fill(self, form).await.unwrap_or(FormReply::Cancel)
        })
    }

    fn ask<'a>(&'a self, asker: &'a str, question: &'a Question) -> BoxFuture<'a, Option<Reply>> {
        Box::pin(async move {
            let _dialogs = self.lock_dialogs().await;
            question::ask(self, asker, question).await
        })
    }
}

async fn ask_for_approval(ui: &UiHandle, request: &Approval) -> Verdict {
    let for_session = |covers| Choice::new(format!("Allow {covers} until fa exits"), "");
    let always = |covers| Choice::new(format!("Always allow {covers} (this project)"), "");
    let mut options = vec![
        (Choice::keyed('y', "Allow once"), Verdict::Once),
        (for_session(&request.covers), Verdict::Session),
        (always(&request.covers), Verdict::Always),
    ];
    if let Some(prefix) = &request.prefix {
        options.push((for_session(prefix), Verdict::PrefixForSession));
        options.push((always(prefix), Verdict::PrefixAlways));
    }
    options.push((Choice::keyed('n', "Deny"), Verdict::Deny(String::new())));
    let (mut choices, verdicts): (Vec<_>, Vec<_>) = options.into_iter().unzip();
    choices.push(Choice::keyed('r', "Deny, and say why"));

    let mut dialog = Dialog::pick("Allow this?", choices, 0).with_detail(describe(request));
    dialog.subject = Some(subject(request));
    dialog.is_consent = true;
    dialog.stops_turn = true;
    let Some(picked) = ui.pick(dialog).await else { return Verdict::Stop };
    if let Some(verdict) = verdicts.get(picked) {
        return verdict.clone();
    }
    let mut why = Dialog::text("What should it do instead?", "");
    why.stops_turn = true;
    match ui.ask(why).await {
        DialogReply::Text(reason) => Verdict::Deny(reason),
        DialogReply::Picked(_) | DialogReply::Cancelled => Verdict::Stop,
    }
}

/// A summary for the dialog's title, since the start of a long description may have scrolled away.
fn subject(request: &Approval) -> String {
    match &request.access {
        Access::Command { line, .. } => match line.lines().count() {
            0 | 1 => format!("run {}", excerpt(line, MAX_SUBJECT)),
            lines => format!("run {} ({lines} lines)", excerpt(line, MAX_SUBJECT)),
        },
        Access::Read(path) => format!("read {}", short_path(path).display()),
        Access::Write { path, diff } => {
            let verb = if path.exists() { "change" } else { "create" };
            format!("{verb} {} ({})", short_path(path).display(), diffstat(diff))
        }
        Access::Other => format!("call {}", request.tool),
    }
}

/// Nothing here is shortened: the person must be able to read all that they approve.
fn describe(request: &Approval) -> Vec<Line> {
    let mut body = Vec::new();
    let action = match &request.access {
        Access::Command { line: command, cwd } => {
            body = quoted(command);
            if std::env::current_dir().is_ok_and(|here| here == *cwd) {
                "run".into()
            } else {
                format!("run, in {}", short_path(cwd).display())
            }
        }
        Access::Read(path) => format!("read {}", short_path(path).display()),
        Access::Write { path, diff } => {
            body = diff_lines(MARGIN, diff);
            format!("change {}", short_path(path).display())
        }
        Access::Other => {
            body = quoted(&serde_json::to_string_pretty(&request.arguments).unwrap_or_default());
            format!("call {}", request.tool)
        }
    };
    let agents = request.agents.join(" › ");
    let mut lines = vec![line([(&agents, AGENT), (" wants to ", PLAIN), (&action, BOLD)])];
    lines.extend(body);
    lines
}

fn quoted(text: &str) -> Vec<Line> {
    text.lines().map(|row| line([(MARGIN, DIM), (row, PLAIN)])).collect()
}
