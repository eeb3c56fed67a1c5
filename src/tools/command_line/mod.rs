//! Breaks a shell command line into the things that it would do, for permission rules to judge.
//!
//! It errs one way: whatever it cannot see through is [`Action::Opaque`], which no pattern allows.

use brush_parser::ast::{
    AndOr, Command, CommandPrefixOrSuffixItem as Item, CompoundCommand, CompoundList,
    IoFileRedirectKind as Kind, IoFileRedirectTarget as Target, IoRedirect, Program, SimpleCommand,
};
use brush_parser::word::{self, WordPiece, WordPieceWithSource};
use brush_parser::{ParserOptions, Token, parse_tokens, uncached_tokenize_str};

#[derive(Debug, PartialEq)]
pub enum Action {
    /// A command's words with their quotes removed, after any `NAME=value` before it.
    Run(Vec<String>),
    Read(String),
    Write(String),
    Opaque,
}

/// The parser backtracks, so deep nesting takes it exponential time.
const DEEPEST: usize = 6;

pub fn actions(line: &str) -> Vec<Action> {
    let mut walk = Walk::default();
    walk.line(line);
    walk.actions
}

#[derive(Default)]
struct Walk {
    actions: Vec<Action>,
    depth: usize,
    /// After a `cd`, a relative path could be anywhere.
    moved: bool,
}

fn is_too_nested(line: &str) -> bool {
    let depths = line.bytes().scan(0_usize, |depth, byte| {
        *depth = match byte {
            b'(' | b'{' | b'[' => *depth + 1,
            b')' | b'}' | b']' => depth.saturating_sub(1),
            _ => *depth,
        };
        Some(*depth)
    });
    let openers = line
        .split(|letter: char| !letter.is_alphabetic() && letter != '!')
        .filter(|word| ["if", "while", "until", "for", "case", "coproc", "!"].contains(word));
    depths.max() > Some(DEEPEST) || openers.count() > 100
}

/// The parser panics on a number that is too large for it, as in `echo 1700000000000>log`.
fn parse(line: &str) -> Option<Program> {
    let options = ParserOptions::default();
    let tokens = uncached_tokenize_str(line, &options.tokenizer_options()).ok()?;
    let overflows = |pair: &[Token]| match pair {
        [Token::Word(word, left), Token::Operator(operator, right)] => {
            operator.starts_with(['<', '>'])
                && left.end.index == right.start.index
                && word.bytes().all(|byte| byte.is_ascii_digit())
                && word.parse::<i32>().is_err()
        }
        _ => false,
    };
    (!tokens.windows(2).any(overflows)).then(|| parse_tokens(&tokens, &options).ok())?
}

/// The same goes for a number after a tilde.
fn parse_word(written: &str) -> Option<Vec<WordPieceWithSource>> {
    let overflows = written.split('~').skip(1).any(|rest| {
        rest.trim_start_matches(['+', '-']).bytes().take_while(u8::is_ascii_digit).count() > 18
    });
    (!overflows).then(|| word::parse(written, &ParserOptions::default()).ok())?
}

impl Walk {
    fn line(&mut self, line: &str) {
        // The tokenizer never returns from a here-document whose delimiter is empty or unfinished.
        let odd_heredoc = line.replace("<<<", "").split("<<").skip(1).any(|rest| {
            let delimiter = rest
                .trim_start_matches('-')
                .split_whitespace()
                .next()
                .unwrap_or("")
                .trim_matches(['\'', '"']);
            delimiter.is_empty()
                || !delimiter.chars().all(|letter| letter.is_alphanumeric() || letter == '_')
        });
        if self.depth > DEEPEST || is_too_nested(line) || odd_heredoc {
            return self.actions.push(Action::Opaque);
        }
        self.depth += 1;
        match parse(line) {
            Some(program) => program.complete_commands.iter().for_each(|list| self.list(list)),
            None => self.actions.push(Action::Opaque),
        }
        self.depth -= 1;
    }

    fn list(&mut self, list: &CompoundList) {
        for item in &list.0 {
            let rest = item
                .0
                .additional
                .iter()
                .map(|(AndOr::And(pipeline) | AndOr::Or(pipeline))| pipeline);
            [&item.0.first]
                .into_iter()
                .chain(rest)
                .flat_map(|pipeline| &pipeline.seq)
                .for_each(|command| self.command(command));
        }
    }

    fn command(&mut self, command: &Command) {
        match command {
            Command::Simple(simple) => self.simple(simple),
            Command::Compound(compound, redirects) => {
                self.compound(compound);
                redirects
                    .iter()
                    .flat_map(|list| &list.0)
                    .for_each(|redirect| self.redirect(redirect));
            }
            Command::Function(function) => {
                self.actions.push(Action::Opaque);
                self.compound(&function.body.0);
            }
            Command::ExtendedTest(..) => self.actions.push(Action::Opaque),
        }
    }

    fn compound(&mut self, compound: &CompoundCommand) {
        match compound {
            CompoundCommand::BraceGroup(group) => self.list(&group.list),
            CompoundCommand::Subshell(subshell) => self.list(&subshell.list),
            CompoundCommand::IfClause(clause) => {
                let elses = clause
                    .elses
                    .iter()
                    .flatten()
                    .flat_map(|other| other.condition.iter().chain([&other.body]));
                [&clause.condition, &clause.then]
                    .into_iter()
                    .chain(elses)
                    .for_each(|list| self.list(list));
            }
            CompoundCommand::WhileClause(clause) | CompoundCommand::UntilClause(clause) => {
                self.list(&clause.0);
                self.list(&clause.1.list);
            }
            CompoundCommand::ForClause(clause) => {
                // Upper-case variables, such as PATH, change what later commands are.
                if clause.variable_name.contains(char::is_uppercase) {
                    self.actions.push(Action::Opaque);
                }
                clause.values.iter().flatten().for_each(|value| drop(self.word(&value.value)));
                self.list(&clause.body.list);
            }
            _ => self.actions.push(Action::Opaque),
        }
    }

    fn simple(&mut self, command: &SimpleCommand) {
        let mut words = Vec::new();
        command
            .prefix
            .iter()
            .flat_map(|prefix| &prefix.0)
            .for_each(|item| self.item(item, &mut words));
        if let Some(name) = &command.word_or_name {
            let (name, is_literal) = self.word(&name.value);
            if !is_literal && name != "[" {
                self.actions.push(Action::Opaque);
            }
            self.moved |= ["cd", "pushd", "popd", "builtin", "command"].contains(&name.as_str());
            words.push(name);
        }
        command
            .suffix
            .iter()
            .flat_map(|suffix| &suffix.0)
            .for_each(|item| self.item(item, &mut words));
        if !words.is_empty() {
            self.actions.push(Action::Run(words));
        }
    }

    fn item(&mut self, item: &Item, words: &mut Vec<String>) {
        match item {
            Item::Word(word) | Item::AssignmentWord(_, word) => {
                words.push(self.word(&word.value).0)
            }
            Item::IoRedirect(redirect) => self.redirect(redirect),
            Item::ProcessSubstitution(_, subshell) => self.list(&subshell.list),
        }
    }

    fn redirect(&mut self, redirect: &IoRedirect) {
        match redirect {
            IoRedirect::File(_, _, Target::Fd(_)) => {}
            IoRedirect::File(_, _, Target::ProcessSubstitution(_, subshell)) => {
                self.list(&subshell.list)
            }
            IoRedirect::File(_, _, Target::Duplicate(to))
                if to.value.trim_end_matches('-').bytes().all(|byte| byte.is_ascii_digit()) => {}
            IoRedirect::File(_, Kind::Read, Target::Filename(file)) => {
                self.file(&file.value, Action::Read)
            }
            IoRedirect::File(_, _, Target::Filename(file) | Target::Duplicate(file))
            | IoRedirect::OutputAndError(file, _) => {
                self.file(&file.value, Action::Write);
            }
            IoRedirect::HereString(_, text) => drop(self.word(&text.value)),
            IoRedirect::HereDocument(_, document) => {
                if document.requires_expansion && document.doc.value.contains(['$', '`']) {
                    self.actions.push(Action::Opaque);
                }
            }
        }
    }

    fn file(&mut self, written: &str, action: fn(String) -> Action) {
        let action = match self.word(written) {
            (path, true)
                if ["/dev/null", "/dev/stdout", "/dev/stderr"].contains(&path.as_str()) =>
            {
                return;
            }
            (path, true) if path.starts_with('/') || !self.moved => action(path),
            _ => Action::Opaque,
        };
        self.actions.push(action);
    }

    /// A word without its quotes, and whether the shell would leave it as it is.
    fn word(&mut self, written: &str) -> (String, bool) {
        let (mut text, mut is_literal) = (String::new(), true);
        match parse_word(written) {
            Some(pieces) => self.pieces(&pieces, written, false, &mut text, &mut is_literal),
            None => self.actions.push(Action::Opaque),
        }
        (text, is_literal)
    }

    fn pieces(
        &mut self,
        pieces: &[WordPieceWithSource],
        written: &str,
        quoted: bool,
        text: &mut String,
        is_literal: &mut bool,
    ) {
        for WordPieceWithSource { piece, start_index, end_index } in pieces {
            let source = written.get(*start_index..*end_index).unwrap_or(written);
            match piece {
                WordPiece::Text(plain) => {
                    *is_literal &= quoted || !plain.contains(['*', '?', '[', '{']);
                    // An expansion that the parser did not recognise, but bash might.
                    if ["`", "$(", "${", "$["].iter().any(|opener| plain.contains(opener)) {
                        self.actions.push(Action::Opaque);
                    }
                    text.push_str(plain);
                }
                WordPiece::SingleQuotedText(plain) => text.push_str(plain),
                WordPiece::EscapeSequence(escape) => {
                    text.push_str(escape.strip_prefix('\\').unwrap_or(escape))
                }
                WordPiece::DoubleQuotedSequence(inner)
                | WordPiece::GettextDoubleQuotedSequence(inner) => {
                    self.pieces(inner, written, true, text, is_literal);
                }
                expansion => {
                    *is_literal = false;
                    text.push_str(source);
                    self.expansion(expansion, source);
                }
            }
        }
    }

    /// Arithmetic on a variable and most `${…}` forms can run commands hidden in a value.
    fn expansion(&mut self, piece: &WordPiece, source: &str) {
        let is_harmless = match piece {
            WordPiece::CommandSubstitution(line) => return self.line(line),
            WordPiece::BackquotedCommandSubstitution(line) if !source.contains('\\') => {
                return self.line(line);
            }
            WordPiece::ArithmeticExpression(sum) => sum
                .value
                .chars()
                .all(|letter| letter.is_ascii_digit() || " +-*/%()".contains(letter)),
            WordPiece::ParameterExpansion(_) => {
                let name =
                    source.trim_start_matches('$').trim_start_matches('{').trim_end_matches('}');
                name.len() == 1
                    || name.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_')
            }
            WordPiece::TildeExpansion(_) => true,
            _ => false,
        };
        if !is_harmless {
            self.actions.push(Action::Opaque);
        }
    }
}

/// What else `words` amounts to: itself without a folder, and whatever a wrapper such as `sudo` or
/// `sh -c` would do. Deny and ask rules are tried on these too.
pub fn disguised(words: &[String], depth: usize) -> Vec<Action> {
    const WRAPPERS: [&str; 14] = [
        "sudo", "doas", "env", "command", "builtin", "exec", "nohup", "nice", "time", "timeout",
        "xargs", "setsid", "stdbuf", "find",
    ];
    let bare = |word: &'_ str| word.rsplit('/').next().unwrap_or(word).to_owned();
    let Some(start) = words.iter().position(|word| !word.contains('=')) else { return Vec::new() };
    let last_start = if WRAPPERS.contains(&&*bare(&words[start])) {
        words.len().min(start + 32)
    } else {
        start + 1
    };
    let mut found = Vec::new();
    for at in start..last_start {
        let (name, arguments) = (bare(&words[at]), &words[at + 1..]);
        let inner = match script_of(&name, arguments) {
            Script::None => Vec::new(),
            Script::Given(script) if depth < 2 => actions(&script),
            Script::Given(_) | Script::Unseen => vec![Action::Opaque],
        };
        found.push(Action::Run([&[name], arguments].concat()));
        for action in inner {
            found.extend(if let Action::Run(words) = &action {
                disguised(words, depth + 1)
            } else {
                vec![action]
            });
        }
    }
    found
}

enum Script {
    None,
    Given(String),
    /// A shell that reads its commands from its input.
    Unseen,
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
                _ => Script::Unseen,
            }
        }
        _ => Script::None,
    }
}

#[cfg(test)]
mod tests;
