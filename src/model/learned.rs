//! The capabilities of a model that fa detects by calling it, and remembers until it exits.
//!
//! The catalogue says what is known beforehand. This has the rest: what a provider has refused, and
//! what a self-hosted server says of its context window.

use std::collections::HashSet;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;

use serde_json::Value;
use tokio::sync::OnceCell;

use crate::message::ToolSpec;

/// One for each model, shared by all the agents that call it.
#[derive(Debug, Default)]
pub struct Learned {
    pub refused: Mutex<Refused>,
    /// The omissions that the user has been warned of, so that each is reported once.
    pub reported: Mutex<HashSet<String>>,
    /// Its chat template opens `<think>`, so a reply begins inside its reasoning.
    pub starts_in_reasoning: AtomicBool,
    /// It refused a request on Chat Completions, and named the Responses API.
    pub needs_responses: AtomicBool,
    /// What its server said of the context window when it was first asked.
    pub window: OnceCell<ServedWindow>,
    /// The same after a reply, from a server that had not loaded the model before that.
    pub window_once_loaded: OnceCell<ServedWindow>,
}

/// What a model has refused, and is not sent again.
#[derive(Clone, Debug, Default)]
pub struct Refused {
    pub tools: Vec<ToolSpec>,
    /// Schemas of answers.
    pub schemas: Vec<Value>,
    /// The names of optional fields of the request.
    pub fields: Vec<&'static str>,
    /// The output limit's field: it wants `max_tokens` for `max_completion_tokens`, or the reverse.
    pub limit_field_name: bool,
    /// Any output limit above this one.
    pub max_tokens_above: Option<usize>,
    pub reasoning_summary: bool,
    /// The `echo` data of its own replies, such as signed reasoning, in any conversation.
    pub echoes: bool,
    /// PDFs as files, so that it is sent their text.
    pub pdfs: bool,
    /// A user's message straight after a tool's result.
    pub user_after_result: bool,
}

impl Refused {
    /// Adds what one call has learned. Calls that ran beside it may have learned other things.
    pub fn merge(&mut self, other: Self) {
        let Self {
            tools,
            schemas,
            fields,
            limit_field_name,
            max_tokens_above,
            reasoning_summary,
            echoes,
            pdfs,
            user_after_result,
        } = other;
        add_missing(&mut self.tools, tools);
        add_missing(&mut self.schemas, schemas);
        add_missing(&mut self.fields, fields);
        self.limit_field_name |= limit_field_name;
        self.max_tokens_above = self.max_tokens_above.into_iter().chain(max_tokens_above).min();
        self.reasoning_summary |= reasoning_summary;
        self.echoes |= echoes;
        self.pdfs |= pdfs;
        self.user_after_result |= user_after_result;
    }
}

fn add_missing<T: PartialEq>(list: &mut Vec<T>, items: Vec<T>) {
    for item in items {
        if !list.contains(&item) {
            list.push(item);
        }
    }
}

/// What a self-hosted server says of a model's context window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ServedWindow {
    Tokens(u64),
    /// It loads a model at the first request, and knows only then.
    NotLoaded,
    Unknown,
}

#[test]
fn calls_that_ran_at_once_keep_each_others_refusals() {
    let mut refused = Refused {
        fields: vec!["seed", "top_p"],
        max_tokens_above: Some(100),
        pdfs: true,
        ..Refused::default()
    };
    refused.merge(Refused { fields: vec!["seed", "stop"], echoes: true, ..Refused::default() });
    assert_eq!(refused.fields, ["seed", "top_p", "stop"]);
    assert_eq!(refused.max_tokens_above, Some(100));
    assert!(refused.pdfs && refused.echoes);
}
