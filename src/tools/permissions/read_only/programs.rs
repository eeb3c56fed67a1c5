//! The programs that can be read-only, the flags with which they are, and what they then read.
//!
//! A flag is left out if it writes (`sort -o`), runs something (`rg --pre`), reads a further file
//! (`grep -f`), follows links (`grep -R`) or never ends (`tail -f`).

use super::flags::{Argument, ParsedArguments};
use super::is_listed;
use crate::environment::paths;

/// A path that a command reads.
pub enum Read {
    /// A file, or a folder of which only the names, sizes and dates are read.
    Shallow(String),
    /// A file, and never a folder.
    File(String),
    /// The text of a file, or of those in a folder.
    Search(String, Searched),
}

/// Which files of a folder a search reads.
#[derive(Clone)]
pub enum Searched {
    /// Those whose names match one of these globs, or all if there is none.
    Named(Vec<String>),
    /// Those that ripgrep does not ignore, given those of its `--glob`s that are about names.
    NotIgnored { globs: Vec<String>, has_hidden: bool },
}

/// What a program's operands are.
#[derive(Clone, Copy)]
enum Operands {
    Text,
    Listed,
    Files,
    /// A second one would be written to.
    OneFile,
}

/// The programs that need nothing but a list of flags.
const SIMPLE: [(&str, Operands, &str); 19] = [
    ("pwd", Operands::Text, "-L -P"),
    ("true", Operands::Text, ""),
    ("tr", Operands::Text, "-c -d -s"),
    (
        "ls",
        Operands::Listed,
        "-1 -A -a -C -d -F -G -g -h -i -l -n -o -p -R -r -S -s -t -U -u --all --almost-all \
         --color? --directory --group-directories-first --human-readable --recursive --reverse",
    ),
    (
        "tree",
        Operands::Listed,
        "-a -C -d -F -f -h -i -n -s -I= -L= -P= --dirsfirst --gitignore --noreport --prune",
    ),
    ("du", Operands::Listed, "-a -c -h -k -m -s -d= --human-readable --max-depth= --summarize"),
    ("stat", Operands::Listed, "-c= --format="),
    ("file", Operands::Listed, "-b -i --brief --mime --mime-type"),
    ("wc", Operands::Listed, "-c -L -l -m -w --bytes --chars --lines --words"),
    ("cat", Operands::Files, "-A -b -E -e -n -s -T -t -v --number"),
    ("head", Operands::Files, "-NUM -q -v -c= -n= --bytes= --lines="),
    ("tail", Operands::Files, "-NUM -q -v -c= -n= --bytes= --lines="),
    ("nl", Operands::Files, "-b= -n= -s= -v= -w="),
    ("cut", Operands::Files, "-s -b= -c= -d= -f="),
    ("sort", Operands::Files, "-b -f -g -h -n -r -s -u -V -k= -t= --reverse --unique"),
    ("uniq", Operands::OneFile, "-c -d -i -u"),
    ("diff", Operands::Files, "-B -b -i -N -q -s -u -w -y -U= --brief --color? --unified?"),
    ("cmp", Operands::Files, "-l -s"),
    ("sha256sum", Operands::Files, ""),
];

const GREP: &str = "-NUM -a -b -c -E -F -G -H -h -I -i -L -l -n -o -P -q -r -s -v -w -x -A= -B= \
    -C= -e= -m= --after-context= --before-context= --color? --colour? --context? --count \
    --exclude= --exclude-dir= --extended-regexp --files-with-matches --files-without-match \
    --fixed-strings --ignore-case --include= --invert-match --line-number --max-count= \
    --no-filename --only-matching --quiet --recursive --regexp= --with-filename --word-regexp";

const RIPGREP: &str = "-a -c -F -H -I -i -l -N -n -o -P -q -S -s -U -u -v -w -x -A= -B= -C= -e= \
    -g= -M= -m= -T= -t= --after-context= --before-context= --case-sensitive --color= --column \
    --context= --count --count-matches --files --files-with-matches --files-without-match \
    --fixed-strings --glob= --heading --hidden --ignore-case --invert-match --json --line-number \
    --max-columns= --max-count= --max-depth= --multiline --no-filename --no-heading --no-ignore \
    --no-line-number --no-messages --only-matching --pcre2 --quiet --regexp= --smart-case --sort= \
    --stats --trim --type= --type-not= --vimgrep --with-filename --word-regexp";

const FIND_SWITCHES: &str =
    "! ( ) -a -and -depth -empty -executable -ls -not -o -or -print -print0 -prune -quit";
const FIND_TESTS: &str = "-iname -ipath -iregex -maxdepth -mindepth -mmin -mtime -name -path \
    -perm -printf -regex -size -type -wholename";

/// Whether [`reads`] knows the program.
pub fn is_known_reader(program: &str) -> bool {
    is_listed(program, "echo which grep egrep fgrep rg sed find")
        || SIMPLE.iter().any(|(name, ..)| *name == program)
}

/// What the command reads. `None` if it might do more than read.
pub fn reads(program: &str, arguments: &[Argument]) -> Option<Vec<Read>> {
    match program {
        "echo" => Some(Vec::new()),
        "which" => arguments.iter().all(|name| !name.text.contains('/')).then(Vec::new),
        "grep" | "egrep" | "fgrep" => grep(arguments),
        "rg" => ripgrep(arguments),
        "sed" => sed(arguments),
        "find" => find(arguments),
        _ => {
            let (_, operands, flags) = SIMPLE.iter().find(|(name, ..)| *name == program)?;
            let parsed = ParsedArguments::new(arguments, &[flags])?;
            match operands {
                Operands::Text => Some(Vec::new()),
                Operands::Listed => Some(paths_in(parsed).map(Read::Shallow).collect()),
                Operands::OneFile
                    if parsed.operands.len() + parsed.words_after_operand.len() > 1 =>
                {
                    None
                }
                Operands::Files | Operands::OneFile => {
                    Some(paths_in(parsed).map(Read::File).collect())
                }
            }
        }
    }
}

/// Every word that some version of the program would take for a path.
fn paths_in(parsed: ParsedArguments) -> impl Iterator<Item = String> {
    parsed.operands.into_iter().map(|operand| operand.text).chain(parsed.words_after_operand)
}

fn grep(arguments: &[Argument]) -> Option<Vec<Read>> {
    let mut parsed = ParsedArguments::new(arguments, &[GREP])?;
    if !parsed.has_any("-e --regexp") {
        parsed.take_first_operand()?;
    }
    if !parsed.has_any("-r --recursive") {
        // Without that flag, grep passes over a folder.
        return Some(paths_in(parsed).map(Read::Shallow).collect());
    }
    if parsed.operands.is_empty() {
        parsed.operands.push(Argument::literal("."));
    }
    // After an `--exclude`, grep also reads the files that no `--include` names.
    let names = if parsed.has_any("--exclude") { Vec::new() } else { parsed.values("--include") };
    let searched = Searched::Named(names);
    Some(paths_in(parsed).map(|path| Read::Search(path, searched.clone())).collect())
}

fn ripgrep(arguments: &[Argument]) -> Option<Vec<Read>> {
    // That file can add any flag.
    if paths::variable("RIPGREP_CONFIG_PATH").is_some() {
        return None;
    }
    let mut parsed = ParsedArguments::new(arguments, &[RIPGREP])?;
    if !parsed.has_any("-e --regexp --files") {
        parsed.take_first_operand()?;
    }
    if parsed.operands.is_empty() {
        parsed.operands.push(Argument::literal("."));
    }
    let paths = parsed.operands.iter().map(|operand| operand.text.clone());
    if parsed.has_any("--files") {
        return Some(paths.map(Read::Shallow).collect());
    }
    // What a glob with a slash matches depends on how the folder was spelt.
    let (of_paths, globs): (Vec<_>, Vec<_>) =
        parsed.values("-g --glob").into_iter().partition(|glob| glob.contains('/'));
    let selects_paths = of_paths.iter().any(|glob| !glob.starts_with('!'));
    let searched = if selects_paths || parsed.has_any("-u --no-ignore") {
        Searched::Named(Vec::new())
    } else {
        // A file type can select a hidden file.
        let has_hidden = parsed.has_any("--hidden -t --type");
        Searched::NotIgnored { globs, has_hidden }
    };
    Some(paths.map(|path| Read::Search(path, searched.clone())).collect())
}

/// Only a script that prints ranges of lines, such as `10,20p`.
fn sed(arguments: &[Argument]) -> Option<Vec<Read>> {
    let mut parsed = ParsedArguments::new(arguments, &["-n"])?;
    let script = parsed.take_first_operand()?;
    let prints_lines = |command: &str| {
        let Some(range) = command.trim().strip_suffix('p') else { return false };
        range.chars().all(|letter| letter.is_ascii_digit() || ",$+".contains(letter))
    };
    if !script.split(';').all(prints_lines) {
        return None;
    }
    Some(paths_in(parsed).map(Read::File).collect())
}

fn find(arguments: &[Argument]) -> Option<Vec<Read>> {
    let is_folder = |argument: &&Argument| !argument.text.starts_with(['-', '(', '!']);
    let folders: Vec<_> = arguments.iter().take_while(is_folder).collect();
    let mut expression = arguments[folders.len()..].iter();
    while let Some(argument) = expression.next() {
        let word = argument.as_literal()?;
        if is_listed(word, FIND_TESTS) {
            expression.next()?.as_literal()?;
        } else if !is_listed(word, FIND_SWITCHES) {
            return None;
        }
    }
    Some(folders.into_iter().map(|folder| Read::Shallow(folder.text.clone())).collect())
}
