//! The `search_knowledge`, `remember` and `recall` tools.

use std::path::PathBuf;

use serde::Deserialize;

use super::{Tool, ToolError, ToolFuture, ToolHost, parse_arguments, spec};
use crate::environment::paths::real_path;
use crate::knowledge::{Knowledge, Memories, SearchResults};
use crate::message::{JsonObject, ToolOutput, ToolSpec};
use crate::session::Secrets;

const MAX_PASSAGES: usize = 6;
const MAX_MEMORIES: usize = 20;

fn explain(error: anyhow::Error) -> ToolError {
    format!("It failed: {error:#}.").into()
}

/// The `search_knowledge` tool.
pub struct SearchKnowledge(pub Knowledge);

impl Tool for SearchKnowledge {
    fn spec(&self) -> ToolSpec {
        let (description, query) = match self.0.models.embedder {
            Some(_) => (
                "Searches your documents by meaning and by keyword, and returns the nearest \
                 passages, each under the file and place to cite. Some may be beside the point.",
                "A question, or words that the passage is likely to contain.",
            ),
            None => (
                "Searches your documents by keyword, and returns the best passages, each under the \
                 file and place to cite. If none helps, try other words for the same thing.",
                "Words that the passage is likely to contain.",
            ),
        };
        spec("search_knowledge", description, &[("query", "string", query)])
    }

    fn is_repeatable(&self) -> bool {
        true
    }

    fn call<'a>(&'a self, arguments: &'a JsonObject, host: &'a dyn ToolHost) -> ToolFuture<'a> {
        #[derive(Deserialize)]
        struct Arguments {
            query: String,
        }
        Box::pin(async move {
            let Arguments { query } = parse_arguments(arguments)?;
            let progress = |text: &str| host.progress(text);
            let models = host.search_models()?;
            let knowledge =
                Knowledge { models, denials: host.read_denials().into(), ..self.0.clone() };
            let indexed = knowledge.indexed(&progress).await.map_err(explain)?;
            if let Some(warning) = indexed.brief_warning().await.map_err(explain)? {
                host.warn(&warning);
            }
            let SearchResults { passages, warnings } =
                indexed.search(&query, MAX_PASSAGES, &progress).await.map_err(explain)?;
            let mut blocks: Vec<_> = passages.iter().map(ToString::to_string).collect();
            if blocks.is_empty() {
                blocks.push("No passage has any of those words.".into());
            }
            for warning in warnings {
                host.warn(&warning);
                blocks.push(format!("Note: {warning}"));
            }
            Ok(ToolOutput::ok(blocks.join("\n\n")))
        })
    }
}

/// The `remember` tool. It masks known keys before it saves.
pub struct Remember(pub Memories, pub Secrets);

impl Tool for Remember {
    fn spec(&self) -> ToolSpec {
        spec(
            "remember",
            "Saves a fact or a preference that will matter in later sessions.",
            &[("text", "string", "One fact, in words that make sense on their own.")],
        )
    }

    fn is_repeatable(&self) -> bool {
        true
    }

    fn call<'a>(&'a self, arguments: &'a JsonObject, _: &'a dyn ToolHost) -> ToolFuture<'a> {
        #[derive(Deserialize)]
        struct Fact {
            text: String,
        }
        Box::pin(async move {
            let Fact { text } = parse_arguments(arguments)?;
            if text.trim().is_empty() {
                return Err("The text is empty.".into());
            }
            self.0.add(&self.1.mask(text.trim())).await.map_err(explain)?;
            Ok(ToolOutput::ok("Remembered."))
        })
    }
}

/// The `recall` tool.
pub struct Recall(pub Memories);

impl Tool for Recall {
    fn shows(&self, _: &JsonObject) -> Option<PathBuf> {
        self.0.file.as_deref().map(real_path)
    }

    fn spec(&self) -> ToolSpec {
        spec(
            "recall",
            "Returns what you saved with `remember`, in this session or an earlier one. \
             Where two memories disagree, the later one holds.",
            &[("query?", "string", "Keywords. Leave it out for the latest memories.")],
        )
    }

    fn is_repeatable(&self) -> bool {
        true
    }

    fn call<'a>(&'a self, arguments: &'a JsonObject, _: &'a dyn ToolHost) -> ToolFuture<'a> {
        #[derive(Deserialize)]
        struct Arguments {
            query: Option<String>,
        }
        Box::pin(async move {
            let Arguments { query } = parse_arguments(arguments)?;
            let matching = self.0.matching(&query.unwrap_or_default()).await.map_err(explain)?;
            // Keywords miss paraphrases, and the latest memories serve better than none.
            let (title, memories) = if matching.is_empty() {
                ("The latest memories, newest first:", self.0.all().await.map_err(explain)?)
            } else {
                ("The memories that match, best first:", matching)
            };
            if memories.is_empty() {
                return Ok(ToolOutput::ok("You have no memories yet."));
            }
            let lines = memories.iter().take(MAX_MEMORIES).map(|memory| {
                format!("\n- {}: {}", memory.date.as_deref().unwrap_or("undated"), memory.text)
            });
            let mut text = format!("{title}{}", lines.collect::<String>());
            if memories.len() > MAX_MEMORIES {
                let more = memories.len() - MAX_MEMORIES;
                text.push_str(&format!(
                    "\n[{more} more are left out. A `query` narrows the list.]"
                ));
            }
            Ok(ToolOutput::ok(text))
        })
    }
}
