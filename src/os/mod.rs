//! The operating system's services, and what only Unix has. Process groups are in
//! `tools/process.rs`, and Linux's sandbox is in `tools/sandbox`.

pub mod case;
pub mod clock;
pub mod files;
pub mod locks;
pub mod proxy;
#[cfg(feature = "cli")]
pub mod pseudo_terminal;
pub mod replace;
pub mod signals;
pub mod stdin;
pub mod terminal;

/// Runs work that may block on a thread of its own, since all agents share the runtime's one.
/// The work goes on to its end even if the caller stops waiting.
pub async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(done) => done,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and is about to drop the caller too.
        Err(_) => std::future::pending().await,
    }
}

/// This machine's name.
#[cfg(feature = "cli")]
pub fn host_name() -> Option<String> {
    let output = std::process::Command::new("uname").arg("-n").output().ok()?;
    Some(String::from_utf8_lossy(&output.stdout).trim().to_owned()).filter(|name| !name.is_empty())
}
