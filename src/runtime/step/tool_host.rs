//! What a running tool may ask of the step that called it.

use std::path::Path;
use std::sync::Arc;

use futures::future::BoxFuture;

use super::budget::StepPayer;
use super::{Prompt, Step};
use crate::environment::Spanned;
use crate::knowledge::models::SearchModels;
use crate::message::Stop;
use crate::model::Overrides;
use crate::runtime::{Event, FrontEnd};
use crate::session::record::{Record, ToolStart};
use crate::session::seen::{self, CallOrigin, SeenFiles};
use crate::session::undo_log::ChangeRecorder;
use crate::session::{Change, Digest, Effect, Entry, History, Session};
use crate::text::count;
use crate::tools::human::{Form, FormReply};
use crate::tools::permissions::{ReadDenials, Ruling, ToolRequest};
use crate::tools::{Access, Sampled, Sampling, ToolError, ToolHost};

impl ToolHost for Step {
    fn progress(&self, text: &str) {
        self.services().emit(|| Event::ToolProgress {
            step: self.frame.key.clone(),
            text: text.into(),
            last_lines: Vec::new(),
        });
    }

    fn show_output(&self, last_lines: &[String]) {
        let secrets = self.session().secrets();
        let last_lines: Vec<String> =
            last_lines.iter().map(|line| secrets.mask(line).into_owned()).collect();
        self.services().emit(|| Event::ToolProgress {
            step: self.frame.key.clone(),
            text: last_lines.last().cloned().unwrap_or_default(),
            last_lines,
        });
    }

    fn keep_partial_output(&self, output: &str, limit: usize) {
        let session = self.session();
        let effect = session.read(|state| state.effect(&self.frame.key).cloned());
        let Some(Effect::Tool { start, end: None }) = effect else { return };
        let output = match output.trim_end() {
            "" => return,
            output if output.len() > limit => save_and_shorten(session, output, limit),
            output => output.into(),
        };
        let start = ToolStart { partial_output: Some(output), ..ToolStart::clone(&start) };
        session.append(Record::ToolStart(Arc::new(start)));
    }

    fn caller(&self) -> Option<&str> {
        (self.services().front_end == FrontEnd::Server).then(|| self.session().id.as_str())
    }

    fn may_read(&self, path: &Path) -> bool {
        let request = ToolRequest {
            names: ["read_text_file"; 3],
            access: Access::Read(path.into()),
            shows: None,
            is_read_only: true,
        };
        self.policy().judge(&request) == Ruling::Allow
    }

    fn read_denials(&self) -> ReadDenials {
        self.policy().read_denials()
    }

    fn seen_files(&self) -> SeenFiles {
        let agent = self.card().name.clone();
        let history = self.history(&agent);
        // The reply that made this call.
        let position = history.last_reply().unwrap_or_default();
        let reply = match history.entries().nth(position) {
            Some(entry) => entry.id.then(position.to_be_bytes()),
            None => Digest::default(),
        };
        // A tool's step is a child of its agent's.
        let step = self.frame.parent.as_ref().unwrap_or(&self.frame).key.to_string();
        SeenFiles {
            log: self.session().seen_files.clone(),
            saved_in: self.session().beside_journal(seen::FILE_NAME),
            origin: CallOrigin { agent, step, reply },
            undone_runs: self.session().read(|state| {
                let undone = state.runs.values().filter(|run| run.is_undone());
                undone.map(|run| run.start.run).collect()
            }),
        }
    }

    fn change_recorder(&self) -> ChangeRecorder {
        let workspace = &self.services().environment().paths.workspace;
        ChangeRecorder { changes: self.session().undo_log(workspace), run: self.run.number }
    }

    fn warn(&self, text: &str) {
        if self.services().runtime.is_first_time(text) {
            Step::warn(self, text);
        }
    }

    fn fill(&self, form: Form) -> BoxFuture<'_, FormReply> {
        match &self.services().human {
            Some(human) => human.fill(form),
            None if self.services().settings.wait => Box::pin(self.wait_for_form(form)),
            None => Box::pin(std::future::ready(FormReply::Cancel)),
        }
    }

    fn sample(
        &self,
        Sampling { model, system, messages, params }: Sampling,
    ) -> BoxFuture<'_, std::result::Result<Sampled, ToolError>> {
        Box::pin(async move {
            let model = match model {
                Some(name) => self
                    .services()
                    .runtime
                    .models()
                    .resolve(&Spanned::nowhere(name), &Overrides::default())
                    .map_err(|error| error.message)?,
                None => self.prepared().map_err(|failure| failure.message)?.model.clone(),
            };
            let mut history = History::default();
            history.apply(&Change::append(messages.into_iter().map(Entry::new)));
            let mut prompt = Prompt::aside(self.session(), vec![model], &system, params);
            prompt.is_for_a_tool = true;
            let replied =
                self.next().model(&prompt, &history).await.map_err(|failure| failure.message)?;
            Ok(Sampled {
                model: replied.model,
                text: replied.entry.message.text(),
                truncated: replied.stop == Stop::MaxTokens,
            })
        })
    }

    fn search_models(&self) -> std::result::Result<SearchModels, ToolError> {
        let payer = Arc::new(StepPayer::new(self));
        self.services()
            .runtime
            .models()
            .for_search_paid_by(payer)
            .map_err(|error| error.message.into())
    }

    fn shorten(&self, output: String, limit: usize) -> BoxFuture<'_, String> {
        Box::pin(async move {
            if output.len() <= limit {
                return output;
            }
            let session = self.services().session.clone();
            let work =
                tokio::task::spawn_blocking(move || save_and_shorten(&session, &output, limit));
            work.await.unwrap_or_else(|error| format!("[The output could not be saved: {error}]"))
        })
    }
}

/// Writes `output` to a file, and returns its start and its end with a note of where the rest is.
fn save_and_shorten(session: &Session, output: &str, limit: usize) -> String {
    let whole = match session.save_output(output) {
        Ok(path) => format!("All of it is in {}", path.display()),
        Err(error) => format!("It could not be saved: {error}"),
    };
    // The note counts too, so that a shortened output is never shortened again.
    let half = limit.saturating_sub(whole.len() + 60).max(limit / 2) / 2;
    let head = output.floor_char_boundary(half);
    let tail = output.ceil_char_boundary(output.len() - half);
    let left_out = count(tail - head, "byte");
    format!("{}\n[… {left_out} left out. {whole}]\n{}", &output[..head], &output[tail..])
}
