//! Amazon Bedrock's Converse API: the conversation, as content blocks.

use serde_json::{Value, json};

use super::Maker;
use crate::message::{Media, MediaKind};
use crate::model::wire::Call;
use crate::model::wire::json::put;
use crate::model::wire::turns::{AssistantPart, Content, ToolResultPart, WireTurn};

/// A request that offers no tools may hold no calls or results, so those are then told as text.
pub fn messages(call: &Call, maker: Maker) -> Vec<Value> {
    let turns = &call.turns;
    let mut encoder = Encoder {
        maker,
        has_tools: !call.tools.is_empty(),
        may_cite: maker == Maker::Anthropic && call.schema.is_none(),
        documents: 0,
    };
    let mut messages = Vec::new();
    if matches!(turns.first(), Some(WireTurn::Assistant(_))) {
        messages.push(message("user", vec![text("(the conversation begins)")]));
    }
    for turn in turns {
        messages.push(match turn {
            WireTurn::User { results, content } => message("user", encoder.user(results, content)),
            WireTurn::Assistant(parts) => {
                let blocks = parts.iter().filter_map(|part| encoder.assistant(part));
                message("assistant", blocks.collect())
            }
        });
    }
    messages
}

fn message(role: &str, blocks: Vec<Value>) -> Value {
    let mut message = json!({"role": role});
    message["content"] = blocks.into();
    message
}

fn text(text: &str) -> Value {
    json!({"text": text})
}

struct Encoder {
    maker: Maker,
    has_tools: bool,
    /// Claude cannot cite while it is held to a schema.
    may_cite: bool,
    /// How many there have been. Each needs a name of its own, in a small alphabet.
    documents: usize,
}

impl Encoder {
    fn user(&mut self, results: &[ToolResultPart], content: &[Content]) -> Vec<Value> {
        let mut blocks = Vec::new();
        let mut loose_media = Vec::new();
        for result in results {
            let (inside, outside): (Vec<&Media>, Vec<&Media>) =
                result.media.iter().partition(|media| self.fits_in_result(media));
            blocks.push(self.result(result, &inside));
            loose_media.extend(outside);
        }
        blocks.extend(loose_media.into_iter().map(|item| self.media(item)));
        for item in content {
            blocks.push(match item {
                Content::Text(words) => text(words),
                Content::Media(item) => self.media(item),
            });
        }
        let has = |key: &str| blocks.iter().any(|block| block.get(key).is_some());
        // A document is refused in a message that has no text.
        if has("document") && !has("text") {
            blocks.push(text("(see the attached document)"));
        }
        blocks
    }

    fn fits_in_result(&self, media: &Media) -> bool {
        self.has_tools && self.maker != Maker::Other && media.kind() == MediaKind::Image
    }

    fn result(&mut self, result: &ToolResultPart, media: &[&Media]) -> Value {
        if !self.has_tools {
            return text(&format!("[result of {}] {}", result.name, result.flagged_text()));
        }
        let mut block = json!({"toolUseId": result.id});
        // Only Claude and Nova take a status.
        let mut content = if self.maker == Maker::Other {
            vec![text(&result.flagged_text())]
        } else {
            put(&mut block, "status", result.is_error.then_some("error"));
            vec![text(&result.text)]
        };
        content.extend(media.iter().map(|item| self.media(item)));
        block["content"] = content.into();
        let mut wrapped = json!({});
        wrapped["toolResult"] = block;
        wrapped
    }

    fn media(&mut self, media: &Media) -> Value {
        let source = json!({"bytes": media.data});
        let format = match media.mime.rsplit(['/', '-']).next().unwrap_or_default() {
            "quicktime" => "mov",
            "matroska" => "mkv",
            "3gpp" => "three_gp",
            subtype => subtype,
        };
        match media.kind() {
            MediaKind::Image => json!({"image": {"format": format, "source": source}}),
            MediaKind::Video => json!({"video": {"format": format, "source": source}}),
            MediaKind::Audio => json!({"audio": {"format": format, "source": source}}),
            MediaKind::Pdf | MediaKind::Other => {
                self.documents += 1;
                let name = format!("document {}", self.documents);
                let mut document = json!({"format": "pdf", "name": name, "source": source});
                // Without this, Claude is given a PDF's text and not its pictures.
                if self.may_cite {
                    document["citations"] = json!({"enabled": true});
                }
                json!({"document": document})
            }
        }
    }

    fn assistant(&self, part: &AssistantPart) -> Option<Value> {
        Some(match part {
            AssistantPart::Text { text: words, .. } => text(words),
            AssistantPart::Reasoning { echo, .. } if echo["redactedContent"].is_string() => {
                json!({"reasoningContent": echo})
            }
            AssistantPart::Reasoning { text, echo } => {
                let reasoning = json!({"text": text, "signature": echo["signature"]});
                json!({"reasoningContent": {"reasoningText": reasoning}})
            }
            AssistantPart::Call { id, name, arguments, .. } if self.has_tools => {
                json!({"toolUse": {"toolUseId": id, "name": name, "input": arguments.to_value()}})
            }
            AssistantPart::Call { name, arguments, .. } => {
                text(&format!("[calls {name} {}]", arguments.to_json()))
            }
            AssistantPart::Native(_) => return None,
        })
    }
}
