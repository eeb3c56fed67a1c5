//! The first words of a command, such as `cargo test`, for a grant that covers any arguments.

use std::path::Path;

use super::read_only::{is_known_reader, is_listed};

/// Programs whose arguments are the danger: they run, send or destroy whatever those name.
const NO_PREFIX: &str = "awk bash busybox chmod chown cp curl dash dd doas env fish gawk install \
    kill killall ln mv nc nice nohup pkill rm rmdir rsync scp setsid sh shred ssh stdbuf su sudo \
    tar tee timeout truncate watch wget xargs zsh";
/// Programs that do too many things to be granted by name alone.
const NEEDS_SUBCOMMAND: &str = "apt apt-get aws az brew bun bundle cargo conda deno docker dotnet \
    gcloud gh git go helm kubectl npm npx pip pip3 pipx pnpm podman poetry rustup systemctl \
    terraform uv uvx yarn";
const INTERPRETERS: &str = "lua node perl php python ruby";
/// Subcommands that run what the next word names.
const RUNNERS: &str = "run exec x dlx";

/// `None` if a grant for this command's first words would be too wide to offer.
pub fn prefix_of<'a>(words: &'a [String], cwd: &Path) -> Option<&'a [String]> {
    let length = prefix_length(words, cwd)?;
    let prefix = words.get(..length)?;
    let is_simple = |letter: char| letter.is_alphanumeric() || "-_./:@".contains(letter);
    prefix.iter().all(|word| !word.is_empty() && word.chars().all(is_simple)).then_some(prefix)
}

fn prefix_length(words: &[String], cwd: &Path) -> Option<usize> {
    let program = words.first()?.rsplit('/').next()?;
    // A read-only program needs approval only for unusual files or flags, so it gets no grant.
    if is_listed(program, NO_PREFIX) || is_known_reader(program) {
        return None;
    }
    let second = words.get(1).map(String::as_str).unwrap_or_default();
    let without_version = program.trim_end_matches(|it: char| it.is_ascii_digit() || it == '.');
    if is_listed(without_version, INTERPRETERS) {
        return match second {
            "-m" => Some(3),
            _ if second.starts_with('-') => None,
            _ => Some(2),
        };
    }
    let is_word = second.starts_with(|letter: char| letter.is_ascii_lowercase())
        && second.chars().all(|letter| letter.is_ascii_alphanumeric() || "-:".contains(letter));
    if !is_listed(program, NEEDS_SUBCOMMAND) {
        return Some(if is_word && !cwd.join(second).exists() { 2 } else { 1 });
    }
    if !is_word {
        return None;
    }
    if !is_listed(second, RUNNERS) || program == "cargo" {
        return Some(2);
    }
    if words.get(2)?.starts_with('-') {
        return None;
    }
    Some(2 + prefix_length(&words[2..], cwd)?)
}
