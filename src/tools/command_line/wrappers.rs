//! Finds the commands that a *wrapper* runs: a program such as `sudo`, `xargs` or `sh -c`.

use super::{ShellAction, actions};

/// What else `words` amounts to: itself without a folder, and whatever a wrapper such as `sudo` or
/// `sh -c` would do. Deny and ask rules are tried on these too.
pub fn indirect_actions(words: &[String]) -> Vec<ShellAction> {
    unwrap_command(words, 0)
}

fn unwrap_command(words: &[String], depth: usize) -> Vec<ShellAction> {
    const WRAPPERS: [&str; 14] = [
        "sudo", "doas", "env", "command", "builtin", "exec", "nohup", "nice", "time", "timeout",
        "xargs", "setsid", "stdbuf", "find",
    ];
    let bare = |word: &'_ str| word.rsplit('/').next().unwrap_or(word).to_owned();
    let Some(start) = words.iter().position(|word| !word.contains('=')) else { return Vec::new() };
    // A wrapper's options are not parsed, so any later word is taken to begin the command.
    let last_start = if WRAPPERS.contains(&&*bare(&words[start])) {
        words.len().min(start + 32)
    } else {
        start + 1
    };
    let mut found = Vec::new();
    for at in start..last_start {
        let name = bare(&words[at]);
        let arguments = &words[at + 1..];
        let inner = match script_of(&name, arguments) {
            Script::None => Vec::new(),
            Script::Given(script) if depth < 2 => actions(&script),
            Script::Given(_) | Script::FromStdin => vec![ShellAction::Opaque],
        };
        found.push(ShellAction::Run([&[name], arguments].concat()));
        for action in inner {
            match action {
                ShellAction::Run(words) => found.extend(unwrap_command(&words, depth + 1)),
                other => found.push(other),
            }
        }
    }
    found
}

/// The shell code that a program such as `sh -c` or `eval` is given to run.
enum Script {
    None,
    Given(String),
    /// A shell that reads its commands from its input.
    FromStdin,
}

fn script_of(name: &str, arguments: &[String]) -> Script {
    let is_option = |word: &String| word.starts_with(['-', '+']);
    let has_letter =
        |word: &String, letter| is_option(word) && !word.starts_with("--") && word.contains(letter);
    match name {
        "eval" | "watch" => Script::Given(
            arguments
                .iter()
                .skip_while(|word| is_option(word))
                .cloned()
                .collect::<Vec<_>>()
                .join(" "),
        ),
        "sh" | "bash" | "zsh" | "dash" => {
            // `-o` takes the next word as its value.
            let is_value = |at: usize| at > 0 && has_letter(&arguments[at - 1], 'o');
            let is_operand = |at: &usize| !is_option(&arguments[*at]) && !is_value(*at);
            match (0..arguments.len()).find(is_operand) {
                Some(at) if arguments[..at].iter().any(|word| has_letter(word, 'c')) => {
                    Script::Given(arguments[at].clone())
                }
                Some(at) if !arguments[..at].iter().any(|word| has_letter(word, 's')) => {
                    Script::None
                }
                _ => Script::FromStdin,
            }
        }
        _ => Script::None,
    }
}
