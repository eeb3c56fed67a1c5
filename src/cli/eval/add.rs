//! `fa eval add`: turns a run into a case of an eval.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use serde_json::{Value, json};

use crate::cli::common::Common;
use crate::cli::console::Console;
use crate::environment::fields::FromNode;
use crate::environment::{Diagnostic, Environment, paths, short_path, yaml};
use crate::eval::append::{self, EvalFile};
use crate::eval::{RecordedCase, check_expectations};
use crate::os::replace::replace_file;
use crate::session::Store;

#[derive(Args)]
pub struct Add {
    /// The session whose messages, inputs and attachments the case is to have
    #[arg(default_value = "latest")]
    session: String,
    /// The eval's file, which is made if there is none
    #[arg(long, default_value = "eval.yaml", value_name = "FILE")]
    to: PathBuf,
    /// The case's name [default: the start of its message]
    #[arg(long)]
    name: Option<String>,
    /// Give the case this tag; repeatable
    #[arg(long = "tag", value_delimiter = ',', value_name = "TAG")]
    tags: Vec<String>,
    /// A check, such as 'contains: Paris'; repeatable [default: what the run did]
    #[arg(long, value_name = "CHECK")]
    expect: Vec<String>,
}

impl Add {
    pub(super) fn run(self, common: &Common, console: Console) -> Result<()> {
        let environment = common.environment()?;
        let store = common.session_store()?;
        let latest = match &store {
            Some(store) if self.session == "latest" => RecordedCase::latest_session(store),
            _ => None,
        };
        let session = Store::read(store.as_ref(), latest.as_ref().unwrap_or(&self.session))?;
        console.warn_all(session.take_warnings());
        let recorded = RecordedCase::of(&session, &environment)?;
        let path = paths::locate(&environment.paths.workspace, &self.to);
        let shown = short_path(&path).display();
        let folder = path.parent().unwrap_or(&path);
        let file = EvalFile::open(&path, &recorded.agent)?;
        let scored = file.agent().unwrap_or(&environment.cards.default);
        if scored != recorded.agent {
            let agent = &recorded.agent;
            let error =
                Diagnostic::new(format!("{shown} scores `{scored}`, and the run was of `{agent}`"));
            return Err(error.help("name another file with --to").into());
        }

        let mut case = json!({"name": self.name_in(&file, &recorded)?});
        if !self.tags.is_empty() {
            case["tags"] = json!(self.tags);
        }
        for (key, value) in &recorded.fields {
            case[key] = value.clone();
        }
        let expect = self.expectations(&recorded, folder, &environment)?;
        if expect.is_empty() {
            console.warn("the run has no answer to expect again; give the case an `expect`");
        } else {
            case["expect"] = expect.into();
        }
        console.warn_all(&recorded.warnings);

        let text = file.with_case(&case);
        // The case is printed even if it cannot be added to the file, so that it can be pasted.
        console.line(append::to_yaml(&json!([case]))?.trim_end())?;
        let text = text?;
        for (name, bytes) in &recorded.files {
            write(&folder.join(name), bytes)?;
        }
        write(&path, text.as_bytes())?;
        console.note(&format!("added to {shown}, from the session {}", session.id));
        Ok(())
    }

    fn name_in(&self, file: &EvalFile, recorded: &RecordedCase) -> Result<String, Diagnostic> {
        match &self.name {
            Some(name) if file.has_case(name) => {
                Err(Diagnostic::new(format!("there is already a case named `{name}`")))
            }
            Some(name) => Ok(name.clone()),
            None => {
                let title =
                    if recorded.title.is_empty() { &recorded.agent } else { &recorded.title };
                let numbered = (2..).map(|number| format!("{title} ({number})"));
                let mut names = [title.clone()].into_iter().chain(numbered);
                Ok(names.find(|name| !file.has_case(name)).unwrap_or_default())
            }
        }
    }

    fn expectations(
        &self,
        recorded: &RecordedCase,
        folder: &Path,
        environment: &Environment,
    ) -> Result<Vec<Value>> {
        if self.expect.is_empty() {
            return Ok(recorded.expect.clone());
        }
        let mut expect = Vec::new();
        for text in &self.expect {
            let node = yaml::parse_text(&folder.join("--expect"), text.clone(), &mut Vec::new())?;
            check_expectations(&node, &recorded.agent, environment)?;
            expect.push(Value::from_node(&node)?);
        }
        Ok(expect)
    }
}

fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    std::fs::create_dir_all(path.parent().unwrap_or(path))
        .and_then(|()| replace_file(path, bytes))
        .with_context(|| format!("cannot write {}", short_path(path).display()))
}
