//! Commands about sessions.

use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};

use super::{ensure_no_arguments, history, session_labels, split_subcommand};
use crate::commands::format::time_since;
use crate::commands::report;
use crate::environment::short_path;
use crate::os::replace::replace_file;
use crate::serve::viewer;
use crate::session::question::OpenQuestion;
use crate::session::trace::Trace;
use crate::session::{Session, SessionState, Store, Summary};
use crate::text::{count, excerpt};
use crate::tools::process::open_file_in_browser;
use crate::tui::dialog::{Choice, Dialog};
use crate::tui::message::PromptRequest;
use crate::tui::screen::columns;
use crate::tui::state::PromptState;
use crate::tui::text::{CAUTION, PLAIN, block, clip, span};
use crate::tui::trace_tree;
use crate::tui::transcript::SavedTranscript;

const MAX_LISTED: usize = 50;
const RECAP_QUESTIONS: usize = 10;
const RECAP_TURNS: usize = 2;

pub async fn session(state: &mut PromptState, arguments: &str) -> Result<()> {
    ensure!(
        state.compared.is_empty(),
        "a comparison has a session for each model; open one with `fa --resume ID`"
    );
    let runtime = state.conversation.runtime().clone();
    let store = || runtime.store().context("sessions are not kept with --no-home");
    let current = state.conversation.session().id.clone();
    let (verb, rest) = split_subcommand(arguments);
    let session = match (verb, rest) {
        ("new", _) => runtime.new_session(),
        ("fork", _) => store()?.open(&store()?.fork(&current)?)?,
        ("title", title) => return session_labels::title(state, title),
        ("pin", title) => return session_labels::pin(state, title),
        ("unpin", _) => {
            ensure_no_arguments("/session unpin", rest)?;
            return session_labels::unpin(state);
        }
        ("delete" | "clear", which) => {
            return session_labels::delete(state, &store()?, which).await;
        }
        ("export", _) => {
            bail!("run `!fa session export {current} -o FILE`; /save writes one agent's history")
        }
        ("list", _) => {
            ensure_no_arguments("/session list", rest)?;
            state.ui.markdown(&report::sessions(&store()?.list(MAX_LISTED)));
            return Ok(());
        }
        ("" | "resume", "") => {
            let mut others = store()?.list(MAX_LISTED);
            others.retain(|other| other.id != current);
            ensure!(!others.is_empty(), "there is no other session");
            let choices = others.iter().map(session_choice).collect();
            match state.ui.pick(Dialog::pick("Which session?", choices, 0)).await {
                Some(picked) => store()?.open(&others[picked].id)?,
                None => return Ok(()),
            }
        }
        ("resume", id) | (id, "") => store()?.open(&session_labels::id_of(&store()?, id)?)?,
        (other, _) => bail!(
            "/session has no `{other}`; it takes an id, new, fork, list, title, pin, unpin or delete"
        ),
    };
    switch_session(state, session).await?;
    if ["new", "fork"].contains(&verb) && !rest.is_empty() {
        // The new session must stay the prompt's, whatever becomes of its title.
        if let Err(error) = session_labels::title(state, rest) {
            state.ui.warn(format!("{error:#}"));
        }
    }
    Ok(())
}

/// A row of the picker, which leads with what a person remembers a session by.
fn session_choice(session: &Summary) -> Choice {
    let mut facts = Vec::new();
    if let Ok(updated) = session.updated.parse::<jiff::Timestamp>() {
        facts.push(format!("{} ago", time_since(updated.as_millisecond())));
    }
    facts.push(session.agent.clone());
    if session.status != "ok" {
        facts.push(session.status.clone());
    }
    facts.push(session.id.clone());
    let title = if session.title.is_empty() { "(no message)" } else { &session.title };
    Choice::new(excerpt(title, (columns() / 2).saturating_sub(1)), facts.join(" · "))
}

async fn switch_session(state: &mut PromptState, session: Session) -> Result<()> {
    let last_agent = session.read(|session| session.last_agent().map(String::from));
    state.conversation.set_session(session);
    state.inputs.clear();
    state.last_answer = None;
    state.ui.done(format!("Now in session {}", state.conversation.session().id));
    if let Some(agent) = last_agent {
        state.switch_to(&agent)?;
    }
    show_recap(state).await
}

/// Shows where a session left off, and offers to finish its last run. A new one shows nothing.
pub async fn show_recap(state: &mut PromptState) -> Result<()> {
    let session = state.conversation.session().clone();
    for warning in session.take_warnings() {
        state.ui.warn(warning);
    }
    state.ui.request(PromptRequest::Restore(session.read(SavedTranscript::of)));
    let history = session.history(&state.agent);
    let turns = history.turn_starts().len();
    if turns > 0 {
        state.ui.info(format!("{} has {} so far.", state.agent, count(turns, "turn")));
        history::show_turns(state, &history, turns.saturating_sub(RECAP_TURNS));
    }
    let open = session.read(SessionState::open_questions);
    if !open.is_empty() {
        return offer_questions(state, &open).await;
    }
    let Some(run) = describe_unfinished_run(&session) else { return Ok(()) };
    let question = format!("The last run ({run}) did not finish. Finish it now?");
    if state.ui.confirm(&question, Vec::new()).await == Some(true) {
        finish_last_run(state).await?;
    }
    Ok(())
}

async fn offer_questions(state: &mut PromptState, open: &[OpenQuestion]) -> Result<()> {
    let mut detail = Vec::new();
    for OpenQuestion { name, question, since, .. } in open.iter().take(RECAP_QUESTIONS) {
        let text = format!("{name}, for {}: {}", time_since(*since), excerpt(&question.text, 300));
        detail.extend(block(span("○ ", CAUTION), &text, PLAIN, columns()));
    }
    let question =
        format!("The last run is waiting on {}. Answer now?", count(open.len(), "question"));
    if state.ui.confirm(&question, detail).await == Some(true) {
        return finish_last_run(state).await;
    }
    state.ui.info("It goes on waiting; /resume asks.");
    Ok(())
}

/// The last run's agent and message, if it did not finish.
fn describe_unfinished_run(session: &Session) -> Option<String> {
    session.read(|session| {
        let run = session
            .last_run()
            .filter(|run| !["ok", "rejected", "undone"].contains(&run.status()))?;
        let message = run.input.last()?.message.text();
        Some(format!("{}: {}", run.start.agent, excerpt(&message, 40)))
    })
}

/// With an id, it opens that session instead.
pub async fn resume(state: &mut PromptState, id: &str) -> Result<()> {
    if id.is_empty() { finish_last_run(state).await } else { session(state, id).await }
}

async fn finish_last_run(state: &mut PromptState) -> Result<()> {
    let session = state.conversation.session();
    let is_unfinished =
        session.read(|session| session.last_run().is_some_and(|run| run.has_work_left()));
    ensure!(is_unfinished, "there is no unfinished run here; /session opens another session");
    let started = Instant::now();
    let outcome = state.conversation.resume(&state.control).await;
    if let Some(answer) = state.report_outcome(outcome, started)? {
        state.last_answer = Some(answer);
    }
    Ok(())
}

pub fn trace(state: &PromptState, arguments: &str) -> Result<()> {
    if arguments == "open" {
        return open_trace(state);
    }
    ensure!(arguments.is_empty(), "give /trace alone, or `/trace open` for the browser");
    let lines = trace_tree::lines(&Trace::of(state.conversation.session()));
    state.ui.print(lines.into_iter().map(|line| clip(line, columns())));
    Ok(())
}

/// Writes the page beside the journal, where it is as private, and is deleted with the session.
fn open_trace(state: &PromptState) -> Result<()> {
    let session = state.conversation.session();
    let (Some(id), Some(file)) = (session.saved_id(), session.beside_journal("trace.html")) else {
        bail!("nothing of this session has been saved, so there is no page to open");
    };
    // The session in memory has the credentials that its journal masks.
    let mut saved = Store::read(None, &file.with_file_name("").to_string_lossy())?;
    saved.id = id.into();
    let page = viewer::page(&saved, &state.conversation.environment().options);
    let shown = short_path(&file).display();
    replace_file(&file, page.as_bytes()).with_context(|| format!("cannot write {shown}"))?;
    open_file_in_browser(&file)
        .with_context(|| format!("cannot start a browser; open {shown} yourself"))?;
    state.ui.done(format!("Opened {shown}; `fa ui` shows it live"));
    Ok(())
}
