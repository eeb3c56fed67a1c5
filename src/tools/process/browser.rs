//! Opens a page in the user's web browser.

use std::io;
use std::path::Path;
use std::process::Stdio;

use tokio::process::Command;

/// Opens a web page with `$BROWSER`, or else the desktop's own way.
pub fn open_in_browser(url: &url::Url) -> io::Result<()> {
    if !["http", "https"].contains(&url.scheme()) {
        return Err(io::Error::other("only http and https pages are opened"));
    }
    start_browser(url)
}

/// The same for a page that fa itself has written.
pub fn open_file_in_browser(page: &Path) -> io::Result<()> {
    let url = url::Url::from_file_path(std::path::absolute(page)?);
    start_browser(&url.map_err(|()| io::Error::other("its path makes no URL"))?)
}

fn start_browser(url: &url::Url) -> io::Result<()> {
    let desktop = if cfg!(target_os = "macos") { "open" } else { "xdg-open" };
    let chosen =
        crate::environment::paths::variable("BROWSER").and_then(|line| shlex::split(&line));
    let words = chosen.filter(|words| !words.is_empty()).unwrap_or_else(|| vec![desktop.into()]);
    // The browser is the user's, so it alone may outlive fa.
    let mut command = Command::new(&words[0]);
    command.args(words[1..].iter().filter(|word| *word != "%s")).arg(url.as_str()).process_group(0);
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().map(drop)
}
