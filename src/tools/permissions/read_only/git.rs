//! Decides whether a git command only reads.
//!
//! Its flags do not settle that. A repository's settings, hooks and submodules can make even
//! `git status` run a program, and its history can hold files that may not be read. So git itself
//! is asked about those, with commands that run nothing.

use std::path::{Path, PathBuf};
use std::process::{Output, Stdio};
use std::time::Duration;

use super::flags::{Argument, Flag, ParsedArguments};
use super::{ReadScope, is_listed};
use crate::environment::paths::{self, real_path};

/// If the checks take longer, the person is asked.
const TIME_LIMIT: Duration = Duration::from_secs(5);
const MAX_REPOSITORIES: usize = 64;

/// Flags that make `git log` look at the text of files.
const PATCH: &str = "-b -p -u -W -w -G= -S= -U? --color-words --function-context \
    --ignore-all-space --ignore-space-change --patch --unified? --word-diff?";
/// Flags that change only how the same commits and files are shown.
const PRESENTATION: &str = "-s -z --abbrev? --abbrev-commit --check --color? --date? --decorate? \
    --exit-code --format? --graph --name-only --name-status --no-color --no-decorate --no-ext-diff \
    --no-patch --no-textconv --numstat --oneline --pretty? --quiet --shortstat --stat? --summary";
/// Flags that choose commits and files.
const SELECTION: &str = "-NUM -i -M? -n= --after= --all --author= --before= --branches --cached \
    --diff-filter? --first-parent --follow --grep= --max-count= --merges --no-merges --no-renames \
    --reverse --since= --skip= --staged --tags --until=";

const STATUS: &str = "-b -s -z -u? --branch --ignored? --long --porcelain? --short \
    --untracked-files?";
const LS_FILES: &str = "-c -d -m -o -s -z --cached --deleted --exclude-standard --modified \
    --others --stage";
const REV_PARSE: &str = "-q --abbrev-ref? --git-dir --is-inside-work-tree --short? --show-prefix \
    --show-toplevel --verify";
const BLAME: &str = "-e -l -s -w -L= --date? --line-porcelain --porcelain";
const GREP: &str = "-c -E -F -h -I -i -L -l -n -P -v -w -A= -B= -C= -e= --count \
    --files-with-matches --ignore-case --line-number";
const BRANCH: &str = "-a -r -v --all --list --no-color --remotes --show-current --sort? --verbose";

/// The settings that a repository may have. `*` stands for any text.
const HARMLESS_SETTINGS: &str = "advice.* alias.* author.* branch.* color.* commit.* committer.* \
    core.autocrlf core.bare core.commentchar core.editor core.eol core.filemode core.hookspath \
    core.ignorecase core.logallrefupdates core.longpaths core.precomposeunicode core.quotepath \
    core.repositoryformatversion core.safecrlf core.sparsecheckout core.sparsecheckoutcone \
    core.sshcommand core.symlinks core.untrackedcache core.worktree credential.* diff.algorithm \
    diff.renames extensions.objectformat extensions.refstorage extensions.worktreeconfig fetch.* \
    gc.* github.* gpg.format gui.* http.* index.* init.* lfs.*.access lfs.repositoryformatversion \
    maintenance.* merge.conflictstyle merge.ff pull.* push.* rebase.* remote.*.fetch \
    remote.*.gh-resolved remote.*.prune remote.*.push remote.*.pushurl remote.*.tagopt \
    remote.*.url remote.pushdefault rerere.* submodule.* tag.* user.*";
/// The settings that ask even when they are the user's own.
const PROGRAM_SETTINGS: &str = "core.fsmonitor diff.external diff.*.command diff.*.textconv \
    filter.*.clean filter.*.process filter.*.smudge hook.* log.showsignature";

/// Where the text that a command shows comes from.
#[derive(PartialEq)]
enum OutputSource {
    NamesOnly,
    /// The files that its operands name.
    Operands,
    /// The tracked files that its operands match.
    TrackedFiles,
    /// The files that differ between commits, the index or the work tree.
    Changes,
}

/// A git command whose flags only read.
pub struct GitCommand {
    /// The value of `-C`.
    folder: Option<String>,
    name: String,
    parsed: ParsedArguments,
    output_source: OutputSource,
}

impl GitCommand {
    pub fn parse(arguments: &[Argument]) -> Option<Self> {
        let mut rest = arguments.iter();
        let mut folder = None;
        let name = loop {
            match rest.next()?.as_literal()? {
                "--no-pager" => {}
                "-C" if folder.is_none() => folder = Some(rest.next()?.as_literal()?.to_owned()),
                name => break name,
            }
        };
        let (flags, mut output_source): (&[&str], _) = match name {
            "diff" | "show" | "log" => (&[PATCH, PRESENTATION, SELECTION], OutputSource::Changes),
            "blame" => (&[BLAME], OutputSource::Operands),
            "grep" => (&[GREP], OutputSource::TrackedFiles),
            "status" => (&[STATUS], OutputSource::NamesOnly),
            "ls-files" => (&[LS_FILES], OutputSource::NamesOnly),
            "rev-parse" => (&[REV_PARSE], OutputSource::NamesOnly),
            "branch" => (&[BRANCH], OutputSource::NamesOnly),
            "tag" => (&["-l --list --sort?"], OutputSource::NamesOnly),
            "remote" => (&["-v"], OutputSource::NamesOnly),
            "describe" => (&["--abbrev? --always --tags"], OutputSource::NamesOnly),
            "merge-base" | "stash" => (&[], OutputSource::NamesOnly),
            _ => return None,
        };
        let mut parsed = ParsedArguments::new(rest.as_slice(), flags)?;
        let only_reads = match name {
            // With a name, these make something.
            "branch" | "tag" => parsed.operands.is_empty() || parsed.has_any("-l --list"),
            "remote" => parsed.operands.is_empty(),
            "stash" => matches!(&parsed.operands[..], [verb] if verb.text == "list"),
            _ => true,
        };
        // `%G?` and `signature` make git run gpg.
        let layouts = parsed.values("--format --pretty --sort");
        if !only_reads || layouts.iter().any(|it| it.contains("%G") || it.contains("signature")) {
            return None;
        }
        if name == "grep" && !parsed.has_any("-e") {
            parsed.take_first_operand()?;
            parsed.separator = parsed.separator.map(|at| at.saturating_sub(1));
        }
        if name == "log" && !parsed.flags.iter().any(|flag| is_in(flag, PATCH)) {
            output_source = OutputSource::NamesOnly;
        }
        Some(Self { folder, name: name.into(), parsed, output_source })
    }

    /// The operands before any `--`, which may be revisions or paths, and the paths after it.
    fn operands(&self) -> (Vec<&str>, Vec<&str>) {
        let mut before: Vec<_> = self.parsed.operands.iter().map(|it| it.text.as_str()).collect();
        let after = before.split_off(self.parsed.separator.unwrap_or(before.len()));
        (before, after)
    }

    /// The files whose changes it shows, relative to the repository's root.
    async fn changed_files(&self, cwd: &Path) -> Option<Vec<String>> {
        let (operands, paths) = self.operands();
        let mut files = Vec::new();
        let mut revisions = Vec::new();
        for operand in &operands {
            match operand.split_once(':') {
                None => revisions.push(*operand),
                Some((_, file)) if self.name == "show" && !file.contains(':') => {
                    let is_relative = file.starts_with("./") || file.starts_with("../");
                    files.push(if is_relative {
                        cwd.join(file).to_str()?.into()
                    } else {
                        file.into()
                    });
                }
                Some(_) => return None,
            }
        }
        if revisions.is_empty() && !operands.is_empty() {
            return Some(files);
        }
        // A blob or a tree may be named by its hash, which hides the path that rules would judge.
        for revision in revisions.iter().flat_map(|range| range.split("..")) {
            let object = format!("{}^{{}}", revision.trim_start_matches(['.', '^']));
            let kind = run(cwd, &["cat-file", "-t", &object]).await?.stdout;
            if kind == b"blob\n" || kind == b"tree\n" {
                return None;
            }
        }
        let mut selecting = Vec::new();
        for flag in self.parsed.flags.iter().filter(|flag| !is_in(flag, PRESENTATION)) {
            selecting.push(match flag.value.as_deref() {
                None => flag.name.clone(),
                Some("") => return None,
                Some(value) if flag.name.starts_with("--") => format!("{}={value}", flag.name),
                Some(value) => format!("{}{value}", flag.name),
            });
        }
        let mut words = vec![self.name.as_str()];
        words.extend(selecting.iter().map(String::as_str));
        words.extend(["--name-only", "-z", "--format=", "--no-renames", "--no-relative"]);
        words.extend(revisions);
        if self.parsed.separator.is_some() {
            words.push("--");
        }
        words.extend(paths);
        files.extend(output(cwd, &words).await?.split(['\0', '\n']).map(String::from));
        Some(files)
    }

    /// The files that it searches, relative to the repository's root.
    async fn tracked_files(&self, cwd: &Path) -> Option<Vec<String>> {
        let (operands, paths) = self.operands();
        // Any other is a revision, which may hold other files.
        if self.parsed.separator.is_some() && !operands.is_empty() {
            return None;
        }
        if !operands.iter().all(|operand| cwd.join(operand).exists()) {
            return None;
        }
        let words = [vec!["ls-files", "-z", "--full-name", "--"], operands, paths].concat();
        Some(output(cwd, &words).await?.split('\0').map(String::from).collect())
    }
}

fn is_in(flag: &Flag, list: &str) -> bool {
    list.split_whitespace().any(|entry| entry.trim_end_matches(['=', '?']) == flag.name)
}

/// `Some` if `git`, with these arguments, would run nothing and show only files in the `scope`.
pub async fn only_reads(arguments: &[Argument], cwd: &Path, scope: &ReadScope) -> Option<()> {
    let command = GitCommand::parse(arguments)?;
    let cwd = real_path(&cwd.join(command.folder.as_deref().unwrap_or(".")));
    let mut operands = command.parsed.operands.iter();
    require(scope.allows(&cwd) && operands.all(|it| scope.allows(&cwd.join(&it.text))))?;
    require(paths::variable("GIT_EXTERNAL_DIFF").is_none())?;
    tokio::time::timeout(TIME_LIMIT, check(&command, &cwd, scope)).await.ok()?
}

async fn check(command: &GitCommand, cwd: &Path, scope: &ReadScope) -> Option<()> {
    let found = run(cwd, &["rev-parse", "--show-toplevel"]).await?;
    if !found.status.success() {
        // Outside a repository the command just fails, but `git diff` compares plain folders.
        let is_absent = found.stderr.starts_with(b"fatal: not a git repository");
        return require(is_absent && command.name != "diff");
    }
    let root = real_path(Path::new(str::from_utf8(&found.stdout).ok()?.trim_end_matches('\n')));
    // `git diff` also compares plain files when a path is outside the repository.
    let mut operands = command.parsed.operands.iter();
    require(operands.all(|it| real_path(&cwd.join(&it.text)).starts_with(&root)))?;
    require(cwd.starts_with(&root))?;
    runs_no_program(root.clone()).await?;

    let files = match command.output_source {
        OutputSource::NamesOnly | OutputSource::Operands => Vec::new(),
        OutputSource::TrackedFiles => command.tracked_files(cwd).await?,
        OutputSource::Changes => command.changed_files(cwd).await?,
    };
    let files: std::collections::BTreeSet<_> = files.into_iter().collect();
    let scope = scope.clone();
    let all_allowed =
        move || files.iter().all(|file| file.is_empty() || scope.allows(&root.join(file)));
    require(crate::os::off_thread(all_allowed).await)
}

/// `Some` if neither this repository nor a submodule of it has a setting or a hook that could run.
async fn runs_no_program(root: PathBuf) -> Option<()> {
    let mut unchecked = vec![root];
    for _ in 0..MAX_REPOSITORIES {
        let Some(repository) = unchecked.pop() else { return Some(()) };
        let settings = output(&repository, &["config", "--list", "--show-scope", "-z"]).await?;
        let fields: Vec<_> = settings.split_terminator('\0').collect();
        require(
            fields.chunks(2).all(|pair| matches!(pair, [scope, it] if is_harmless(scope, it))),
        )?;

        // Reading commands refresh the index, which runs this one hook.
        let hook = output(&repository, &["rev-parse", "--git-path", "hooks/post-index-change"]);
        require(!repository.join(hook.await?.trim_end_matches('\n')).exists())?;

        for entry in output(&repository, &["ls-files", "--stage", "-z"]).await?.split('\0') {
            if entry.starts_with("160000 ") {
                let submodule = repository.join(entry.split_once('\t')?.1);
                if submodule.join(".git").exists() {
                    unchecked.push(submodule);
                }
            }
        }
    }
    None
}

/// `setting` is a key, and after a line end its value.
fn is_harmless(scope: &str, setting: &str) -> bool {
    let (key, value) = setting.split_once('\n').unwrap_or((setting, "true"));
    let is_among = |patterns: &str| {
        patterns.split_whitespace().any(|pattern| match pattern.split_once('*') {
            Some((start, end)) => key.starts_with(start) && key.ends_with(end),
            None => key == pattern,
        })
    };
    // Git's own file monitor, and the filters that Git LFS installs.
    let is_standard = match key {
        "core.fsmonitor" => is_listed(value, "true false"),
        "filter.lfs.clean" => value == "git-lfs clean -- %f",
        "filter.lfs.smudge" => value == "git-lfs smudge -- %f",
        "filter.lfs.process" => value == "git-lfs filter-process",
        "filter.lfs.required" => true,
        _ => false,
    };
    match scope {
        _ if is_standard => true,
        "local" | "worktree" => is_among(HARMLESS_SETTINGS),
        _ => !is_among(PROGRAM_SETTINGS),
    }
}

fn require(condition: bool) -> Option<()> {
    condition.then_some(())
}

async fn run(cwd: &Path, arguments: &[&str]) -> Option<Output> {
    let mut git = tokio::process::Command::new("git");
    git.args(arguments).current_dir(cwd).env("LC_ALL", "C").env("GIT_OPTIONAL_LOCKS", "0");
    git.stdin(Stdio::null()).kill_on_drop(true).output().await.ok()
}

/// The stdout of a command that succeeded.
async fn output(cwd: &Path, arguments: &[&str]) -> Option<String> {
    let output = run(cwd, arguments).await?;
    require(output.status.success())?;
    String::from_utf8(output.stdout).ok()
}
