//! Names a server after its command or its URL.

use std::path::Path;

use super::{Endpoint, Program, Remote};

impl Endpoint {
    /// The name that a server gets when nobody chose one. Tool names start with it, so these
    /// follow fast-agent's.
    pub fn default_name(&self) -> String {
        let name = match self {
            Self::Stdio(program) => slug(&program.short_name(), '-'),
            Self::Remote(remote) => remote.default_name(),
            Self::Hosted(hosted) => slug(&hosted.describe(), '_'),
        };
        if name.is_empty() { "mcp-server".into() } else { name }
    }
}

impl Program {
    /// The package that a launcher runs, or else the program's own name.
    fn short_name(&self) -> String {
        let program = Path::new(&self.command).file_name().unwrap_or_default().to_string_lossy();
        let is_flag_value = |at: usize| {
            at > 0 && ["-p", "--package", "--from", "--with"].contains(&&*self.args[at - 1])
        };
        let package = self
            .args
            .iter()
            .enumerate()
            .find(|(at, word)| !word.starts_with('-') && !is_flag_value(*at));
        let is_launcher = ["npx", "uvx"].contains(&&*program);
        match package {
            Some((_, package)) if is_launcher => {
                let last = package.rsplit('/').next().unwrap_or(package);
                last.split(['@', '=']).find(|part| !part.is_empty()).unwrap_or(last).into()
            }
            _ => program.into(),
        }
    }
}

impl Remote {
    fn default_name(&self) -> String {
        let clean = |text: &str| slug(&text.replace('-', "_"), '_');
        let host = clean(self.url.host_str().unwrap_or_default());
        let host = if host.len() > 15 {
            format!("{}{}", &host[..9], &host[host.len() - 5..])
        } else {
            host
        };
        if self.url.domain().is_some_and(|domain| domain != "localhost") {
            return host;
        }
        let port = self.url.port().map(|port| format!("_{port}")).unwrap_or_default();
        let path = clean(self.url.path());
        let path = if path.is_empty() { "mcp" } else { &path };
        format!("{host}{port}_{path:.20}")
    }
}

fn slug(text: &str, separator: char) -> String {
    let words =
        text.split(|letter: char| !letter.is_ascii_alphanumeric() && !"_-".contains(letter));
    let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
    words.join(&separator.to_string()).trim_matches(['-', '_']).to_lowercase()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn targets_get_the_names_that_fast_agent_gives() {
        for (target, name) in [
            ("@modelcontextprotocol/server-filesystem@1.2 .", "server-filesystem"),
            ("uvx --from some-package mcp-server-fetch", "mcp-server-fetch"),
            ("'/my tools/Python' s.py", "python"),
            ("https://huggingface.co/mcp", "huggingface_co"),
            ("http://localhost:8000", "localhost_8000_mcp"),
        ] {
            assert_eq!(Endpoint::from_target(target).unwrap().default_name(), name);
        }
    }
}
