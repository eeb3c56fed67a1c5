//! Breaks a shell command line into the things that it would do, for permission rules to judge.
//!
//! It fails safe: whatever it cannot analyse is [`ShellAction::Opaque`], which no pattern allows.

pub mod plain;
mod wrappers;

use brush_parser::ast::{
    AndOr, Command, CommandPrefixOrSuffixItem as Item, CompoundCommand, CompoundList,
    IoFileRedirectKind as Kind, IoFileRedirectTarget as Target, IoRedirect, Pipeline, Program,
    SimpleCommand,
};
use brush_parser::word::{self, WordPiece, WordPieceWithSource};
use brush_parser::{ParserOptions, Token, parse_tokens, uncached_tokenize_str};

pub use wrappers::indirect_actions;

/// One thing that a command line does.
#[derive(Debug, PartialEq)]
pub enum ShellAction {
    /// A command's words with their quotes removed, after any `NAME=value` before it.
    Run(Vec<String>),
    /// A redirect from a file.
    Read(String),
    /// A redirect to a file.
    Write(String),
    /// Something that cannot be known without running it.
    Opaque,
}

/// The parser backtracks, so deep nesting takes it exponential time.
const MAX_DEPTH: usize = 6;

/// Everything that `line` would do, including in its substitutions and redirects.
pub fn actions(line: &str) -> Vec<ShellAction> {
    let mut collector = ActionCollector::default();
    collector.line(line);
    collector.actions
}

/// Visits a line's syntax tree, and collects its actions.
#[derive(Default)]
struct ActionCollector {
    actions: Vec<ShellAction>,
    depth: usize,
    /// After a `cd`, a relative path could be anywhere.
    changed_folder: bool,
}

fn is_too_nested(line: &str) -> bool {
    let mut depth = 0_usize;
    for byte in line.bytes() {
        match byte {
            b'(' | b'{' | b'[' => depth += 1,
            b')' | b'}' | b']' => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth > MAX_DEPTH {
            return true;
        }
    }
    let openers = line
        .split(|letter: char| !letter.is_alphabetic() && letter != '!')
        .filter(|word| ["if", "while", "until", "for", "case", "coproc", "!"].contains(word));
    openers.count() > 100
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
    if tokens.windows(2).any(overflows) {
        return None;
    }
    parse_tokens(&tokens, &options).ok()
}

/// The parser also panics on a number that is too large after a tilde.
fn parse_word(written: &str) -> Option<Vec<WordPieceWithSource>> {
    let overflows = written.split('~').skip(1).any(|rest| {
        rest.trim_start_matches(['+', '-']).bytes().take_while(u8::is_ascii_digit).count() > 18
    });
    if overflows {
        return None;
    }
    word::parse(written, &ParserOptions::default()).ok()
}

/// The tokenizer never returns from a here-document whose delimiter is empty or unfinished.
fn has_malformed_heredoc(line: &str) -> bool {
    line.replace("<<<", "").split("<<").skip(1).any(|rest| {
        let first_word = rest.trim_start_matches('-').split_whitespace().next().unwrap_or("");
        let delimiter = first_word.trim_matches(['\'', '"']);
        delimiter.is_empty()
            || !delimiter.chars().all(|letter| letter.is_alphanumeric() || letter == '_')
    })
}

/// A word without its quotes.
struct Word {
    text: String,
    /// The shell would leave it as it is: it has no expansion and no glob.
    is_literal: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Quoting {
    None,
    Double,
}

impl ActionCollector {
    fn line(&mut self, line: &str) {
        if self.depth > MAX_DEPTH || is_too_nested(line) || has_malformed_heredoc(line) {
            return self.actions.push(ShellAction::Opaque);
        }
        let Some(program) = parse(line) else { return self.actions.push(ShellAction::Opaque) };
        self.depth += 1;
        for list in &program.complete_commands {
            self.list(list);
        }
        self.depth -= 1;
    }

    fn list(&mut self, list: &CompoundList) {
        for item in &list.0 {
            self.pipeline(&item.0.first);
            for AndOr::And(pipeline) | AndOr::Or(pipeline) in &item.0.additional {
                self.pipeline(pipeline);
            }
        }
    }

    fn pipeline(&mut self, pipeline: &Pipeline) {
        for command in &pipeline.seq {
            self.command(command);
        }
    }

    fn command(&mut self, command: &Command) {
        match command {
            Command::Simple(simple) => self.simple(simple),
            Command::Compound(compound, redirects) => {
                self.compound(compound);
                for redirect in redirects.iter().flat_map(|list| &list.0) {
                    self.redirect(redirect);
                }
            }
            Command::Function(function) => {
                self.actions.push(ShellAction::Opaque);
                self.compound(&function.body.0);
            }
            Command::ExtendedTest(..) => self.actions.push(ShellAction::Opaque),
        }
    }

    fn compound(&mut self, compound: &CompoundCommand) {
        match compound {
            CompoundCommand::BraceGroup(group) => self.list(&group.list),
            CompoundCommand::Subshell(subshell) => self.list(&subshell.list),
            CompoundCommand::IfClause(clause) => {
                self.list(&clause.condition);
                self.list(&clause.then);
                for branch in clause.elses.iter().flatten() {
                    if let Some(condition) = &branch.condition {
                        self.list(condition);
                    }
                    self.list(&branch.body);
                }
            }
            CompoundCommand::WhileClause(clause) | CompoundCommand::UntilClause(clause) => {
                self.list(&clause.0);
                self.list(&clause.1.list);
            }
            CompoundCommand::ForClause(clause) => {
                // Upper-case variables, such as PATH, change what later commands are.
                if clause.variable_name.contains(char::is_uppercase) {
                    self.actions.push(ShellAction::Opaque);
                }
                for value in clause.values.iter().flatten() {
                    self.word(&value.value);
                }
                self.list(&clause.body.list);
            }
            _ => self.actions.push(ShellAction::Opaque),
        }
    }

    fn simple(&mut self, command: &SimpleCommand) {
        let mut words = Vec::new();
        for item in command.prefix.iter().flat_map(|prefix| &prefix.0) {
            self.item(item, &mut words);
        }
        if let Some(name) = &command.word_or_name {
            let Word { text: name, is_literal } = self.word(&name.value);
            if !is_literal && name != "[" {
                self.actions.push(ShellAction::Opaque);
            }
            self.changed_folder |=
                ["cd", "pushd", "popd", "builtin", "command"].contains(&name.as_str());
            words.push(name);
        }
        for item in command.suffix.iter().flat_map(|suffix| &suffix.0) {
            self.item(item, &mut words);
        }
        if !words.is_empty() {
            self.actions.push(ShellAction::Run(words));
        }
    }

    fn item(&mut self, item: &Item, words: &mut Vec<String>) {
        match item {
            Item::Word(word) | Item::AssignmentWord(_, word) => {
                words.push(self.word(&word.value).text)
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
                self.file(&file.value, ShellAction::Read)
            }
            IoRedirect::File(_, _, Target::Filename(file) | Target::Duplicate(file))
            | IoRedirect::OutputAndError(file, _) => {
                self.file(&file.value, ShellAction::Write);
            }
            IoRedirect::HereString(_, text) => {
                self.word(&text.value);
            }
            IoRedirect::HereDocument(_, document) => {
                if document.requires_expansion && document.doc.value.contains(['$', '`']) {
                    self.actions.push(ShellAction::Opaque);
                }
            }
        }
    }

    fn file(&mut self, written: &str, action: fn(String) -> ShellAction) {
        let Word { text: path, is_literal } = self.word(written);
        let is_known = is_literal && (path.starts_with('/') || !self.changed_folder);
        if !is_known {
            self.actions.push(ShellAction::Opaque);
        } else if !["/dev/null", "/dev/stdout", "/dev/stderr"].contains(&path.as_str()) {
            self.actions.push(action(path));
        }
    }

    /// Unquotes a word, and collects the actions of any substitutions in it.
    fn word(&mut self, written: &str) -> Word {
        let mut word = Word { text: String::new(), is_literal: true };
        match parse_word(written) {
            Some(pieces) => self.pieces(&pieces, written, Quoting::None, &mut word),
            None => self.actions.push(ShellAction::Opaque),
        }
        word
    }

    fn pieces(
        &mut self,
        pieces: &[WordPieceWithSource],
        written: &str,
        quoting: Quoting,
        word: &mut Word,
    ) {
        for WordPieceWithSource { piece, start_index, end_index } in pieces {
            let source = written.get(*start_index..*end_index).unwrap_or(written);
            match piece {
                WordPiece::Text(plain) => {
                    if quoting == Quoting::None && plain.contains(['*', '?', '[', '{']) {
                        word.is_literal = false;
                    }
                    // An expansion that the parser did not recognise, but bash might.
                    if ["`", "$(", "${", "$["].iter().any(|opener| plain.contains(opener)) {
                        self.actions.push(ShellAction::Opaque);
                    }
                    word.text.push_str(plain);
                }
                WordPiece::SingleQuotedText(plain) => word.text.push_str(plain),
                WordPiece::EscapeSequence(escape) => {
                    word.text.push_str(escape.strip_prefix('\\').unwrap_or(escape))
                }
                WordPiece::DoubleQuotedSequence(inner)
                | WordPiece::GettextDoubleQuotedSequence(inner) => {
                    self.pieces(inner, written, Quoting::Double, word);
                }
                expansion => {
                    word.is_literal = false;
                    word.text.push_str(source);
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
            self.actions.push(ShellAction::Opaque);
        }
    }
}

#[cfg(test)]
mod tests;
