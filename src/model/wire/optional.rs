//! The fields that a request can do without, and which of them a provider's error names.
//!
//! They are removed from the finished body, so this serves every API and every setting alike.

use serde_json::Value;

use crate::model::learned::Refused;

/// One optional field, in all of its spellings.
pub struct Field {
    /// What the user is told.
    pub name: &'static str,
    /// Where the APIs keep it. `*` is each item of a list.
    paths: &'static [&'static str],
    /// Words that can mean nothing else, without their underscores.
    identifiers: &'static [&'static str],
    /// Ordinary words, which mean it only in an error that says that something is not supported.
    words: &'static [&'static str],
}

const fn field(
    name: &'static str,
    paths: &'static [&'static str],
    identifiers: &'static [&'static str],
    words: &'static [&'static str],
) -> Field {
    Field { name, paths, identifiers, words }
}

/// Each path is looked for at the top of the body, and in these.
const SECTIONS: [&str; 3] = ["generationConfig", "inferenceConfig", "additionalModelRequestFields"];

#[rustfmt::skip]
const FIELDS: &[Field] = &[
    field("temperature", &["temperature"], &["temperature"], &[]),
    field("top_p", &["top_p", "topP"], &["topp"], &[]),
    field("top_k", &["top_k", "topK"], &["topk"], &[]),
    field("min_p", &["min_p"], &["minp"], &[]),
    field("presence_penalty", &["presence_penalty", "presencePenalty"], &["presencepenalty"], &["penalty"]),
    field("frequency_penalty", &["frequency_penalty", "frequencyPenalty"], &["frequencypenalty"], &["penalty"]),
    field("repetition_penalty", &["repetition_penalty"], &["repetitionpenalty"], &[]),
    field("stop_sequences", &["stop", "stop_sequences", "stopSequences"], &["stopsequences"], &["stop"]),
    field("parallel_tool_calls", &["parallel_tool_calls"], &["paralleltoolcalls"], &[]),
    field("service_tier", &["service_tier", "serviceTier"], &["servicetier"], &[]),
    field("verbosity", &["verbosity", "text/verbosity"], &["verbosity"], &[]),
    field("max_tokens", &["max_tokens", "maxTokens"], &["maxtokens", "maximum tokens you requested"], &[]),
    field("max_completion_tokens", &["max_completion_tokens"], &["maxcompletiontokens"], &[]),
    field("max_output_tokens", &["max_output_tokens", "maxOutputTokens"], &["maxoutputtokens"], &[]),
    field("reasoning_effort", &["reasoning_effort"], &["reasoningeffort"], &["thinking", "reasoning"]),
    field("effort", &["reasoning/effort", "output_config/effort"], &[], &["effort"]),
    field("thinking.display", &["thinking/display"], &[], &["display"]),
    field("reasoning", &["reasoning", "thinking", "thinkingConfig", "reasoningConfig"], &["reasoningconfig", "thinkingconfig", "thinkinglevel", "thinkingbudget"], &["reasoning", "thinking"]),
    field("chat_template_kwargs", &["chat_template_kwargs"], &["chattemplatekwargs"], &[]),
    field("stream_options", &["stream_options"], &["streamoptions", "includeusage"], &[]),
    field("stream", &["stream", "stream_options"], &[], &["stream", "streaming"]),
    field("include", &["include"], &[], &["include", "encrypted content"]),
    field("store", &["store"], &[], &["store"]),
    field("prompt_cache_key", &["prompt_cache_key"], &["promptcachekey"], &[]),
    field("prompt_cache_options", &["prompt_cache_options"], &["promptcacheoptions"], &[]),
    field("prompt_cache_breakpoint", &["input/*/content/*/prompt_cache_breakpoint", "messages/*/content/*/prompt_cache_breakpoint"], &["promptcachebreakpoint"], &[]),
    field("task_budget", &["output_config/task_budget"], &["taskbudget"], &[]),
    field("anthropic_beta", &["anthropic_beta"], &["anthropicbeta", "beta flag"], &[]),
    field("eager_input_streaming", &["tools/*/eager_input_streaming"], &["eagerinputstreaming"], &[]),
    field("cache_control", &["tools/*/cache_control", "system/*/cache_control", "messages/*/content/*/cache_control"], &["cachecontrol"], &[]),
];

/// Whether an error, in lower case, says that something is not supported at all.
pub fn says_unsupported(error_text: &str) -> bool {
    const PHRASES: [&str; 12] = [
        "unsupported",
        "not support",
        "n't support",
        "not permitted",
        "not allowed",
        "not enabled",
        "unknown",
        "unrecognized",
        "extraneous",
        "extra_forbidden",
        "deprecated",
        "must be verified",
    ];
    PHRASES.iter().any(|phrase| error_text.contains(phrase))
}

/// The field of `body` that an error, in lower case, names first. It is removed from `body`.
pub fn blamed(error_text: &str, body: &mut Value) -> Option<&'static Field> {
    let is_unsupported = says_unsupported(error_text);
    // What follows is the provider's suggestion, which names what it does take.
    let blame = error_text.split_once(". use ").map_or(error_text, |(blame, _)| blame);
    let blame = blame.replace('_', "");
    let mut named = Vec::new();
    for field in FIELDS {
        let words = if is_unsupported { field.words } else { &[] };
        let mentions = field.identifiers.iter().chain(words).filter_map(|it| mention(&blame, it));
        named.extend(mentions.min().map(|mention| (mention, field)));
    }
    named.sort_by_key(|(mention, _)| *mention);
    named.into_iter().map(|(_, field)| field).find(|field| field.remove_from(body))
}

/// Where a word stands in an error. The least is the likeliest to be what it is about.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Mention {
    /// As `thinking` does in `thinking.display`.
    leads_a_path: bool,
    position: usize,
}

fn mention(text: &str, word: &str) -> Option<Mention> {
    // A hyphen joins the words of a model's name, such as `kimi-k2-thinking`.
    let joins = |letter: char| letter.is_alphanumeric() || letter == '-';
    text.match_indices(word).find_map(|(position, _)| {
        let after = &text[position + word.len()..];
        if text[..position].ends_with(joins) || after.starts_with(joins) {
            return None;
        }
        let leads_a_path = after.strip_prefix('.').is_some_and(|rest| rest.starts_with(joins));
        Some(Mention { leads_a_path, position })
    })
}

impl Field {
    pub fn is_output_limit(&self) -> bool {
        self.name.starts_with("max_")
    }

    /// Returns whether the body had it.
    fn remove_from(&self, body: &mut Value) -> bool {
        let mut was_there = false;
        for path in self.paths {
            was_there |= remove(body, path);
            for section in SECTIONS {
                was_there |= body.get_mut(section).is_some_and(|section| remove(section, path));
            }
        }
        was_there
    }
}

fn remove(value: &mut Value, path: &str) -> bool {
    match (path.split_once('/'), value) {
        (None, Value::Object(fields)) => fields.shift_remove(path).is_some(),
        (Some(("*", rest)), Value::Array(items)) => {
            let mut was_there = false;
            for item in items {
                was_there |= remove(item, rest);
            }
            was_there
        }
        (Some((key, rest)), Value::Object(fields)) => {
            fields.get_mut(key).is_some_and(|inner| remove(inner, rest))
        }
        _ => false,
    }
}

/// Takes out of a request's body the fields that its model has refused.
pub fn leave_out(refused: &Refused, body: &mut Value) {
    if refused.limit_field_name
        && let Some(fields) = body.as_object_mut()
    {
        if let Some(limit) = fields.shift_remove("max_tokens") {
            fields.insert("max_completion_tokens".into(), limit);
        } else if let Some(limit) = fields.shift_remove("max_completion_tokens") {
            fields.insert("max_tokens".into(), limit);
        }
    }
    for field in FIELDS.iter().filter(|field| refused.fields.contains(&field.name)) {
        field.remove_from(body);
    }
}

#[test]
fn an_error_blames_the_field_that_it_is_about() {
    let body = serde_json::json!({
        "temperature": 1, "stop": ["x"], "max_completion_tokens": 9, "stream": true,
        "thinking": {"display": "summarized"}, "generationConfig": {"presencePenalty": 1},
        "tools": [{}, {"eager_input_streaming": true}],
    });
    for (error_text, expected) in [
        ("`temperature` may only be 1 when thinking is on", Some("temperature")),
        ("`top_p` and `temperature` are not supported", Some("temperature")),
        ("thinking.adaptive.display: extra inputs are not permitted", Some("thinking.display")),
        ("\"thinking.type.enabled\" is not supported", Some("reasoning")),
        ("penalty is not enabled for this model", Some("presence_penalty")),
        ("tools.1.custom.eager_input_streaming: not permitted", Some("eager_input_streaming")),
        ("argument not supported on this model: stop", Some("stop_sequences")),
        ("stop sending so many requests", None),
        ("the model k2-thinking is not supported upstream", None),
        ("unsupported parameter: 'max_tokens'. use 'max_completion_tokens' instead.", None),
    ] {
        let name = blamed(error_text, &mut body.clone()).map(|field| field.name);
        assert_eq!(name, expected, "{error_text}");
    }
}
