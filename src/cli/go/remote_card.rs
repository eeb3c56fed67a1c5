//! Cards from a URL. One is downloaded and shown, and runs only if the user trusts it.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use crate::cli::console::Console;
use crate::environment::{Diagnostic, paths};
use crate::os::files::create_private_folder;
use crate::os::replace::replace_file;
use crate::session::Digest;
use crate::{encoding, net, tui};

pub fn url_in(source: &Path) -> Option<&str> {
    source.to_str().filter(|text| text.starts_with("https://") || text.starts_with("http://"))
}

/// The paths, with each URL replaced by the file that [`download`] writes.
pub fn local_files(sources: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let local_file = |source: &PathBuf| match url_in(source) {
        Some(url) => file_for(url),
        None => Ok(source.clone()),
    };
    sources.iter().map(local_file).collect()
}

/// Where the card is kept once it is trusted, which is also where a resume finds it.
fn file_for(url: &str) -> Result<PathBuf> {
    let path = url::Url::parse(url)?.path().to_owned();
    let name = Path::new(&path).file_name().map(Path::new);
    let name = name.filter(|name| paths::has_extension(name, &["md", "markdown", "yaml", "yml"]));
    let name = name.context("a card's URL must end in .md or .yaml")?;
    let folder =
        paths::user_data("cards").context("there is no home folder to keep the card in")?;
    Ok(folder.join(Digest::of(url).to_string()).join(name))
}

/// Unless `is_trusted`, a card that is new or has changed needs a person's yes.
pub async fn download(url: &str, is_trusted: bool, console: Console) -> Result<()> {
    let file = file_for(url)?;
    let page = url.split('?').next().unwrap_or(url);
    let card = net::fetch(url).await.with_context(|| format!("cannot fetch {page}"))?;
    if std::fs::read(&file).is_ok_and(|trusted| trusted == card) {
        return Ok(());
    }
    if !is_trusted && !is_approved(page, &encoding::decode(&card), console).await {
        let error =
            Diagnostic::new(format!("the card at {page} is new or changed, and is not trusted"));
        bail!(error.help("read it, and then give --trust; a card can run commands"));
    }
    create_private_folder(file.parent().unwrap_or(&file))
        .and_then(|()| replace_file(&file, &card))
        .with_context(|| format!("cannot write {}", file.display()))
}

async fn is_approved(page: &str, card: &str, console: Console) -> bool {
    if !console.is_attended() {
        return false;
    }
    console.note(card);
    let question = format!("Run this card from {page}?");
    let asking = async |ui: tui::UiHandle| ui.confirm_grant(&question, Vec::new()).await;
    tui::run_with_progress(console.stderr, tui::ProgressMode::Hidden, asking).await == Some(true)
}
