//! The JSONL log that `logger` asks for: events, one a line.

use std::fs::File;
use std::io::{self, Write};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};

use super::Event;
use crate::environment::observability::{LogLevel, LogSettings};
use crate::environment::paths::{self, Paths};
use crate::os;
use crate::session::Session;

#[derive(Debug, thiserror::Error)]
#[error("cannot write the log {path}: {why}")]
pub struct LogError {
    path: String,
    why: String,
}

/// The log file, which is opened at its first line.
#[derive(Default)]
pub struct Log {
    file: OnceLock<io::Result<File>>,
    has_failed: AtomicBool,
}

impl Log {
    /// Fails only the first time that the file cannot be opened or written.
    pub fn write(
        &self,
        settings: &LogSettings,
        paths: &Paths,
        session: &Session,
        event: &Event,
    ) -> Result<(), LogError> {
        let Some(level) = level_of(event).filter(|level| *level >= settings.level) else {
            return Ok(());
        };
        let mut line = json!({
            "time": jiff::Timestamp::now().to_string(),
            "level": level,
            "session": session.id,
        });
        // What was said is in the journal, and goes into the log only for debugging.
        let is_logged = |name: &str| {
            settings.level == LogLevel::Debug
                || level == LogLevel::Warning
                || !["text", "arguments"].contains(&name)
        };
        if let Value::Object(fields) = json!(event) {
            for (name, value) in fields.into_iter().filter(|(name, _)| is_logged(name)) {
                line[name] = value;
            }
        }
        let line = session.secrets().mask_json(line.to_string()) + "\n";
        let written = match self.file.get_or_init(|| open(settings, paths)).as_ref() {
            Ok(mut file) => file.write_all(line.as_bytes()).map_err(|error| error.to_string()),
            Err(error) => Err(error.to_string()),
        };
        match written {
            Err(why) if !self.has_failed.swap(true, Ordering::Relaxed) => {
                Err(LogError { path: settings.path.value.clone(), why })
            }
            _ => Ok(()),
        }
    }
}

fn open(settings: &LogSettings, paths: &Paths) -> io::Result<File> {
    let mut path = paths::resolve(&paths.workspace, &settings.path.value);
    // A folder must not be able to append to the user's other files.
    let config_file = settings.path.location.file();
    if config_file.is_some_and(|file| !paths::is_user_settings(file)) {
        path = paths.confine(&path).map_err(io::Error::other)?;
    }
    if let Some(folder) = path.parent() {
        std::fs::create_dir_all(folder)?;
    }
    os::files::private().append(true).create(true).open(path)
}

fn level_of(event: &Event) -> Option<LogLevel> {
    match event {
        Event::Text { .. }
        | Event::Reasoning { .. }
        | Event::ToolProgress { .. }
        | Event::FileDrafted { .. } => None,
        Event::StepFinished { status: "waiting", .. } => Some(LogLevel::Info),
        Event::StepFinished { error: Some(_), .. } => Some(LogLevel::Error),
        Event::Warning { .. } | Event::Retry { .. } => Some(LogLevel::Warning),
        _ => Some(LogLevel::Info),
    }
}
