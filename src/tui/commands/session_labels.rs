//! `/session title`, `pin`, `unpin` and `delete`.

use anyhow::{Context, Result, ensure};

use crate::session::Store;
use crate::text::count;
use crate::tui::state::PromptState;
use crate::tui::text::{BOLD, DIM, line};

pub fn title(state: &PromptState, title: &str) -> Result<()> {
    let title = title.trim_matches(['"', '\'']);
    ensure!(!title.is_empty(), "give the title, as in `/session title Fix the login`");
    state.conversation.session().set_title(title).context("cannot save the title")?;
    state.ui.done(format!("The session's title is now {title}"));
    Ok(())
}

/// With a title, it sets that too.
pub fn pin(state: &PromptState, new_title: &str) -> Result<()> {
    if !new_title.is_empty() {
        title(state, new_title)?;
    }
    state.conversation.session().set_pinned(true).context("cannot pin the session")?;
    state.ui.done("Pinned this session, so it is never pruned");
    Ok(())
}

pub fn unpin(state: &PromptState) -> Result<()> {
    state.conversation.session().set_pinned(false).context("cannot unpin the session")?;
    state.ui.done("This session is not pinned now");
    Ok(())
}

/// The id that `which` means. A number below 100 is a row of `/session list`, since no id is
/// matched by so few characters.
pub fn id_of(store: &Store, which: &str) -> Result<String> {
    let Ok(number @ ..100) = which.parse::<usize>() else { return Ok(which.into()) };
    let listed = store.list(number);
    let found = number.checked_sub(1).and_then(|index| listed.get(index));
    Ok(found.with_context(|| format!("/session list has no session number {number}"))?.id.clone())
}

/// `all` is every session but the current one.
pub async fn delete(state: &PromptState, store: &Store, which: &str) -> Result<()> {
    ensure!(!which.is_empty(), "give a session's id, its number in /session list, or `all`");
    let current = &state.conversation.session().id;
    let mut sessions = store.list(usize::MAX);
    if which == "all" {
        sessions.retain(|session| session.id != *current);
    } else {
        let id = Store::read(Some(store), &id_of(store, which)?)?.id;
        ensure!(id != *current, "that is the session in use; /new leaves it");
        sessions.retain(|session| session.id == id);
    }
    ensure!(!sessions.is_empty(), "there is no such session to delete");
    let rows = sessions.iter().map(|it| line([(&it.id, BOLD), ("  ", DIM), (&it.title, DIM)]));
    let how_many = count(sessions.len(), "session");
    if state.ui.confirm(&format!("Delete {how_many}?"), rows.collect()).await != Some(true) {
        return Ok(());
    }
    let mut deleted = 0;
    for session in &sessions {
        match store.delete(&session.id) {
            Ok(_) => deleted += 1,
            Err(error) => state.ui.warn(error.to_string()),
        }
    }
    state.ui.done(format!("Deleted {}", count(deleted, "session")));
    Ok(())
}
