//! The causes of failed requests: how each shows, what fa does about it, and what the user can do.
//!
//! Providers disagree on statuses, so an error's words count too. The first row that fits wins.

use super::ErrorKind::{self, *};

/// Where an error appeared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Status(u16),
    /// Inside a response that began well.
    Stream,
    /// There was no response.
    Connection,
}

/// The origins that a row applies to.
#[derive(Clone, Copy, Debug)]
enum When {
    AnyResponse,
    Statuses(&'static [u16]),
    ClientError,
    ServerError,
    InStream,
    NoResponse,
}

#[derive(Debug)]
pub struct Cause {
    when: When,
    /// The error must hold one of these, if there are any. `*` stands for any text.
    phrases: &'static [&'static str],
    pub kind: ErrorKind,
    /// `None` for the usual advice of its kind.
    pub advice: Option<&'static str>,
}

impl Cause {
    const fn new(kind: ErrorKind, when: When, phrases: &'static [&'static str]) -> Self {
        Self { when, phrases, kind, advice: None }
    }

    const fn advise(self, advice: &'static str) -> Self {
        Self { advice: Some(advice), ..self }
    }

    fn fits(&self, origin: Origin, text: &str) -> bool {
        let applies = match self.when {
            When::AnyResponse => origin != Origin::Connection,
            When::Statuses(statuses) => statuses.iter().any(|it| origin == Origin::Status(*it)),
            When::ClientError => matches!(origin, Origin::Status(300..=499)),
            When::ServerError => matches!(origin, Origin::Status(408 | 500..=599)),
            When::InStream => origin == Origin::Stream,
            When::NoResponse => origin == Origin::Connection,
        };
        applies
            && (self.phrases.is_empty() || self.phrases.iter().any(|it| contains_phrase(text, it)))
    }
}

/// The cause of an error whose type, code and message are in `text`.
pub fn find(origin: Origin, text: &str) -> &'static Cause {
    static UNKNOWN: Cause = Cause::new(Transient, When::AnyResponse, &[]);
    let text = text.to_lowercase();
    CAUSES.iter().find(|cause| cause.fits(origin, &text)).unwrap_or(&UNKNOWN)
}

/// Whether `text` contains `phrase`, in which `*` stands for any text.
fn contains_phrase(text: &str, phrase: &str) -> bool {
    let mut rest = text;
    for piece in phrase.split('*') {
        let Some((_, after)) = rest.split_once(piece) else { return false };
        rest = after;
    }
    true
}

const PROXY_LOGIN: &str =
    "Put the proxy's user and password in its URL: http://USER:PASSWORD@HOST.";

pub(super) static CAUSES: &[Cause] = &[
    Cause::new(Unusable, When::NoResponse, &["certificate not valid for name", "notvalidforname"])
        .advise("Use a name that the certificate is for in {{base_url}}."),
    Cause::new(Unusable, When::NoResponse, &["certificate*expired", "certificate not valid yet"])
        .advise("Check this machine's clock, or have the server's certificate renewed."),
    Cause::new(Unusable, When::NoResponse, &["certificate"]).advise(
        "If a private CA signed the server's certificate, add that CA to the system's trust \
         store; on Linux, SSL_CERT_FILE may name its file instead.",
    ),
    Cause::new(Unusable, When::NoResponse, &["invalidcontenttype"])
        .advise("It does not speak TLS: try http:// in {{base_url}}."),
    Cause::new(Unusable, When::NoResponse, &["proxy authentication"]).advise(PROXY_LOGIN),
    Cause::new(Transient, When::NoResponse, &["connection refused"])
        .advise("Check that it is running, and that {{base_url}} is right."),
    Cause::new(Transient, When::NoResponse, &[]).advise("Check the network, and {{base_url}}."),
    // These may quote what the model wrote, which must not be taken for the provider's words.
    Cause::new(
        BadToolCall,
        When::AnyResponse,
        &[
            "tool_use_failed",
            "output_parse_failed",
            "error parsing tool call",
            "failed to parse tool call",
            "failed to parse input at pos",
            "invalid sequence as part of tooluse",
        ],
    ),
    Cause::new(
        OutOfCredit,
        When::AnyResponse,
        &[
            "specified*usage limits",
            "spend limit",
            "spending limit",
            "spending cap",
            "billing_hard_limit",
            "usage_limit_reached",
            "key limit exceeded",
            "budget_exceeded",
            "budget has been exceeded",
        ],
    )
    .advise("Raise that limit with the provider, or choose another model."),
    Cause::new(
        OutOfCredit,
        When::AnyResponse,
        &[
            "insufficient_quota",
            "exceeded_current_quota",
            "billing_error",
            "credit balance",
            "insufficient balance",
        ],
    ),
    Cause::new(OutOfCredit, When::Statuses(&[402]), &[]),
    // No wait helps a request that is larger than a whole minute's allowance.
    Cause::new(ContextOverflow, When::AnyResponse, &["request too large*tokens per min"])
        .advise("Send less, or ask the provider for a higher rate limit."),
    Cause::new(RateLimited, When::Statuses(&[429]), &[]),
    Cause::new(Unusable, When::AnyResponse, &["use case details"])
        .advise("Submit Anthropic's use case form for this AWS account, in the Bedrock console."),
    Cause::new(
        NotFound,
        When::AnyResponse,
        &[
            "model_not_found",
            "model not found",
            "model_not_supported",
            "model_decommissioned",
            "invalid model",
            "unknown model",
            "not a valid model",
            "model identifier is invalid",
            "supported api model names",
            "model does not exist",
            "model `*` does not exist",
            "model '*' does not exist",
            "model '*' not found",
            "model \"*\" not found",
            "models/* is not found",
            "not_found_error* model: ",
            "deploymentnotfound",
            "no models loaded",
            "reached the end of its life",
        ],
    )
    .advise("Check the model's name, and that the provider still serves it to you."),
    Cause::new(Unauthorized, When::Statuses(&[401]), &[]),
    Cause::new(Unauthorized, When::Statuses(&[403]), &[])
        .advise("Check the key in {{key}}, and that it may use this model from here."),
    Cause::new(Unusable, When::Statuses(&[407]), &[]).advise(PROXY_LOGIN),
    Cause::new(
        ContextOverflow,
        When::AnyResponse,
        &[
            "exceed_context_size",
            "exceeds the available context",
            "context size has been exceeded",
            "too large to process",
            "than the context length",
            "context length of only",
            "input length exceeds the context length",
            "exceeded max context length",
            "longer than the maximum model length",
            "`inputs` tokens + `max_new_tokens`",
            "`inputs` must have less than",
        ],
    )
    .advise("Send less, or start the model's server with a larger context window."),
    Cause::new(
        ContextOverflow,
        When::AnyResponse,
        &[
            "context_length_exceeded",
            "context length exceeded",
            "contextwindowexceeded",
            "too_many_prompt_tokens",
            "prompt is too long",
            "prompt too long",
            "input is too long",
            "prompt exceeds max length",
            "exceed context limit",
            "maximum context length",
            "than the model's context length",
            "exceeds the context window",
            "context window exceeds limit",
            "exceeded model token limit",
            "reduce the length of the messages",
            "range of input length",
            "input token count",
            "input tokens exceeded",
            "maximum prompt length",
        ],
    ),
    Cause::new(TooLarge, When::Statuses(&[413]), &[]),
    Cause::new(
        TooLarge,
        When::AnyResponse,
        &["request_too_large", "payload size exceeds", "request body too large", "too much media"],
    ),
    Cause::new(
        UnreadableMedia,
        When::AnyResponse,
        &[
            "input is not supported*mmproj",
            "failed to load image",
            "required for image input",
            "support image input",
            "unsupported content[].type",
            "unsupported_file",
            "unknown variant `file`",
            "content block that you provided",
        ],
    ),
    Cause::new(
        Unusable,
        When::AnyResponse,
        &["does not support tools", "support tool use", "--jinja", "--enable-auto-tool-choice"],
    )
    .advise("Choose a model that can call tools, or turn tool calls on in its server."),
    Cause::new(Unusable, When::AnyResponse, &["requires more system memory"])
        .advise("Choose a smaller model, or a smaller context window."),
    Cause::new(BadRoleOrder, When::AnyResponse, &["after role 'tool'", "roles must alternate"]),
    Cause::new(Overloaded, When::Statuses(&[498, 529]), &[]),
    Cause::new(
        Overloaded,
        When::AnyResponse,
        &["overloaded", "high demand", "over capacity", "server busy", "loading model"],
    ),
    Cause::new(Transient, When::ServerError, &[]),
    Cause::new(
        Unauthorized,
        When::AnyResponse,
        &[
            "authentication_error",
            "invalid_api_key",
            "api key not valid",
            "api key expired",
            "incorrect api key",
        ],
    ),
    Cause::new(
        BadSignature,
        When::AnyResponse,
        &[
            "signature",
            "encrypted",
            "thinking block",
            "`thinking` block",
            "reasoning item",
            "'reasoning' item",
            "required following item",
            "items are not persisted",
            "reasoning_content",
            "reasoning_details",
            "'reasoning' is unsupported",
        ],
    ),
    Cause::new(NotFound, When::Statuses(&[404, 405]), &[]),
    Cause::new(UnreadableMedia, When::ClientError, ABOUT_MEDIA),
    Cause::new(Rejected, When::Statuses(&[301, 302, 303, 307, 308]), &[])
        .advise("No key is sent to another host: put the new address in {{base_url}}."),
    Cause::new(
        Rejected,
        When::AnyResponse,
        &["content_filter", "content_policy", "content management policy", "usage policy"],
    )
    .advise("The provider's content policy refused it: reword the request."),
    Cause::new(Rejected, When::ClientError, &[]),
    Cause::new(RateLimited, When::InStream, &["rate_limit", "resource_exhausted"]),
    Cause::new(Transient, When::InStream, &["server_error", "api_error"]),
    Cause::new(UnreadableMedia, When::InStream, ABOUT_MEDIA),
    // Another attempt would meet these again.
    Cause::new(
        Rejected,
        When::InStream,
        &["invalid", "permission", "not_found", "policy", "billing", "data_residency"],
    ),
];

const ABOUT_MEDIA: &[&str] = &["image", "pdf", "audio", "mime type", "media_type", "multimodal"];

/// What the user can do about a kind of error, when its cause has no advice of its own.
pub fn usual_advice(kind: ErrorKind) -> Option<&'static str> {
    Some(match kind {
        Transient => "Gave up after {{attempts}}; `llm_retries` allows more.",
        Overloaded => "It was still busy after {{attempts}}.",
        RateLimited => "Try later, or set `{{block}}.requests_per_minute`.",
        Unauthorized => "Check the key in {{key}}.",
        OutOfCredit => "Add credit with the provider, or choose another model.",
        NotFound => "Check the model's name and {{base_url}}.",
        ContextOverflow => "Send less, or choose a model with a larger context window.",
        TooLarge => "Attach fewer or smaller files.",
        UnreadableMedia => "Convert the attachment, or choose a model that reads it.",
        BadToolCall => {
            "Choose a model that is better at calling tools, or check its server's tool-call parser."
        }
        BadSignature | BadRoleOrder => "Start a new session, or choose another model.",
        Rejected => {
            "The same request would be refused again, so change the part that the message is about."
        }
        EmptyReply => "Reword the request, or choose another model.",
        Unusable | OverBudget => return None,
    })
}
