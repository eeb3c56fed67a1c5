//! Parses a *target*, the short form of a server: a URL, `@scope/package args` or a command line.

use indexmap::IndexMap;

use super::{Endpoint, OAuth, Program, Remote};
use crate::environment::http_url;

/// Why a target names no server.
#[derive(Debug, thiserror::Error)]
pub enum TargetError {
    #[error("the target is empty")]
    Empty,
    #[error("the command has a quote that is never closed")]
    UnclosedQuote,
    #[error("this is not an http:// or https:// URL")]
    NotHttp,
}

impl From<TargetError> for String {
    fn from(error: TargetError) -> Self {
        error.to_string()
    }
}

impl Endpoint {
    /// Reads a URL, `@scope/package args`, or a command line.
    pub fn from_target(target: &str) -> Result<Self, TargetError> {
        let target = target.trim();
        if target.starts_with("http://") || target.starts_with("https://") {
            return Remote::from_url(target).map(Self::Remote);
        }
        Self::from_words(shlex::split(target).ok_or(TargetError::UnclosedQuote)?)
    }

    /// Reads a command line that is already split into words.
    pub fn from_words(mut words: Vec<String>) -> Result<Self, TargetError> {
        if words.first().is_some_and(|first| first.starts_with('@')) {
            // Without -y, npx would ask whether to install, on the protocol's own channel.
            words.splice(0..0, ["npx".into(), "-y".into()]);
        }
        let (command, args) = words.split_first().ok_or(TargetError::Empty)?;
        Ok(Self::Stdio(Program {
            command: command.clone(),
            args: args.into(),
            ..Program::default()
        }))
    }
}

impl Remote {
    pub(super) fn from_url(url: &str) -> Result<Self, TargetError> {
        let url = http_url::parse(url).ok_or(TargetError::NotHttp)?;
        let legacy_sse = url.path().trim_end_matches('/').ends_with("/sse");
        Ok(Self { url, legacy_sse, headers: IndexMap::new(), oauth: Some(OAuth::default()) })
    }
}
