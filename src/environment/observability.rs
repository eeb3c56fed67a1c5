//! Settings for OpenTelemetry traces and for the log file.

use std::num::NonZeroUsize;
use std::time::Duration;

use indexmap::IndexMap;

use super::fields::{Fields, FromNode, Problems, choices};
use super::yaml::Node;
use super::{Diagnostic, Location, Spanned, paths};

/// The `otel` section, with OpenTelemetry's own variables wherever it is silent.
#[derive(Clone, Debug)]
pub struct Telemetry {
    /// The attributes of the program that sends, `service.name` among them.
    pub resource: IndexMap<String, String>,
    pub endpoint: Spanned<String>,
    pub headers: IndexMap<String, String>,
    pub encoding: Encoding,
    /// For each attempt to send.
    pub timeout: Duration,
    pub sample_rate: f64,
    /// Whether spans carry messages, arguments and results.
    pub include_content: bool,
    pub parent: Option<ParentSpan>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Json,
    Protobuf,
}
choices!(Encoding { "http/json" => Self::Json, "http/protobuf" => Self::Protobuf });

/// The span of the program that started fa, from `TRACEPARENT`.
#[derive(Clone, Copy, Debug)]
pub struct ParentSpan {
    pub trace_id: u128,
    pub span_id: u64,
    is_sampled: bool,
}

impl Telemetry {
    /// `None` unless it is enabled.
    pub fn read(fields: &Fields) -> Option<Self> {
        fields.ignore(&["console_debug"]);
        let service_name = fields.get("service_name");
        let endpoint = fields.get("otlp_endpoint");
        let own_headers: IndexMap<String, String> = fields.or_default("headers");
        let encoding = fields.get("protocol");
        let sample_rate = fields.get("sample_rate");
        let include_content = fields.or_default("include_content");
        let is_enabled: bool = fields.or_default("enabled");
        if !is_enabled || is_disabled_by_variable() {
            return None;
        }

        let problems = fields.problems;
        let mut resource = pairs_in("OTEL_RESOURCE_ATTRIBUTES");
        let service_name = service_name.or_else(|| paths::variable("OTEL_SERVICE_NAME"));
        resource.extend(service_name.map(|name| ("service.name".into(), name)));
        resource.entry("service.name".into()).or_insert_with(|| "fa".into());
        let mut headers = pairs_in("OTEL_EXPORTER_OTLP_HEADERS");
        headers.extend(pairs_in("OTEL_EXPORTER_OTLP_TRACES_HEADERS"));
        headers.extend(own_headers);
        let encoding = encoding.or_else(|| exporter_variable("PROTOCOL", problems));
        let timeout_ms: Option<NonZeroUsize> = exporter_variable("TIMEOUT", problems);
        let parent = read_variable("TRACEPARENT", problems);
        Some(Self {
            resource,
            endpoint: endpoint.unwrap_or_else(|| Spanned::nowhere(standard_endpoint())),
            headers,
            encoding: encoding.unwrap_or(Encoding::Json),
            timeout: Duration::from_millis(timeout_ms.map_or(10_000, |limit| limit.get() as u64)),
            sample_rate: sample_rate.unwrap_or_else(|| standard_sample_rate(parent, problems)),
            include_content,
            parent,
        })
    }
}

impl FromNode for ParentSpan {
    fn from_node(node: &Node) -> Result<Self, Diagnostic> {
        let text = String::from_node(node)?;
        let parse = || {
            let [_version, trace, span, flags, ..] = Vec::from_iter(text.trim().split('-'))[..]
            else {
                return None;
            };
            let parent = Self {
                trace_id: u128::from_str_radix(trace, 16).ok()?,
                span_id: u64::from_str_radix(span, 16).ok()?,
                is_sampled: u8::from_str_radix(flags, 16).ok()? & 1 == 1,
            };
            (parent.trace_id != 0 && parent.span_id != 0).then_some(parent)
        };
        parse().ok_or_else(|| node.mismatch("a W3C trace context"))
    }
}

/// A variable's value. As OpenTelemetry asks, a wrong one is warned of and ignored.
fn read_variable<T: FromNode>(name: &str, problems: &Problems) -> Option<T> {
    let node = Node::text(paths::variable(name)?, &Location::Variable(name.into()));
    problems.ok_or_record(T::from_node(&node).map_err(Diagnostic::into_warning))
}

fn exporter_variable<T: FromNode>(setting: &str, problems: &Problems) -> Option<T> {
    read_variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{setting}"), problems)
        .or_else(|| read_variable(&format!("OTEL_EXPORTER_OTLP_{setting}"), problems))
}

fn is_disabled_by_variable() -> bool {
    let says = |name, word| paths::variable(name).is_some_and(|it| it.eq_ignore_ascii_case(word));
    says("OTEL_SDK_DISABLED", "true") || says("OTEL_TRACES_EXPORTER", "none")
}

/// What `OTEL_TRACES_SAMPLER` asks for. Its default follows the parent, and else samples all.
fn standard_sample_rate(parent: Option<ParentSpan>, problems: &Problems) -> f64 {
    let sampler = paths::variable("OTEL_TRACES_SAMPLER");
    let sampler = sampler.as_deref().unwrap_or("parentbased_always_on");
    let without_parent = sampler.strip_prefix("parentbased_");
    if let (Some(_), Some(parent)) = (without_parent, parent) {
        return if parent.is_sampled { 1.0 } else { 0.0 };
    }
    match without_parent.unwrap_or(sampler) {
        "always_on" => 1.0,
        "always_off" => 0.0,
        "traceidratio" => read_variable("OTEL_TRACES_SAMPLER_ARG", problems).unwrap_or(1.0),
        other => {
            let message = format!("fa has no sampler `{other}`, so it sends every trace");
            problems.add(Location::Variable("OTEL_TRACES_SAMPLER".into()).warning(message));
            1.0
        }
    }
}

/// The endpoint that OpenTelemetry's own variables give, or its default.
fn standard_endpoint() -> String {
    if let Some(url) = paths::variable("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT") {
        return url;
    }
    let base = paths::variable("OTEL_EXPORTER_OTLP_ENDPOINT");
    let base = base.as_deref().unwrap_or("http://localhost:4318");
    format!("{}/v1/traces", base.trim_end_matches('/'))
}

/// The variable holds `name=value,name=value`, percent-encoded, and `+` is not a space.
fn pairs_in(variable: &str) -> IndexMap<String, String> {
    let listed = paths::variable(variable).unwrap_or_default();
    let query = listed.replace('+', "%2B").replace(',', "&");
    let pairs = url::form_urlencoded::parse(query.as_bytes());
    pairs.map(|(name, value)| (name.trim().into(), value.into())).collect()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Debug,
    Info,
    Warning,
    Error,
}
choices!(LogLevel { "debug" => Self::Debug, "info" => Self::Info, "warning" => Self::Warning, "warn" => Self::Warning, "error" => Self::Error });

#[derive(Clone, Debug)]
pub struct LogSettings {
    pub path: Spanned<String>,
    pub level: LogLevel,
}

impl LogSettings {
    /// There is no log unless the config asks for one.
    pub fn read(fields: &Fields) -> Option<Self> {
        fields.ignore(&[
            "batch_size",
            "flush_interval",
            "max_queue_size",
            "http_headers",
            "http_timeout",
        ]);
        let kind: Option<Spanned<String>> = fields.get("type");
        let http_endpoint = fields.unsupported_error("http_endpoint");
        if kind.as_ref().is_some_and(|kind| kind.value == "http") {
            fields.problems.extend(http_endpoint);
        }
        let path: Option<Spanned<String>> = fields.get("path");
        let level = fields.get("level");
        if let Some(Spanned { value, location }) = &kind
            && !["file", "console", "none"].contains(&value.as_str())
        {
            let warning =
                location.warning(format!("fa has no `{value}` logger, so it writes no log"));
            fields.problems.add(warning.help("use `file`, or `none`"));
        }
        let is_wanted = match kind {
            Some(kind) => kind.value == "file",
            None => level.is_some() || path.is_some(),
        };
        if !is_wanted {
            return None;
        }
        Some(Self {
            path: path.unwrap_or_else(|| Spanned::nowhere("fast-agent-log.jsonl".into())),
            level: level.unwrap_or(LogLevel::Warning),
        })
    }
}
