//! Turns a run's trace into spans that follow the GenAI conventions.

use serde_json::{Value, json};

use super::otlp::{self, AnyValue, KeyValue, Scalar};
use crate::environment::observability::Telemetry;
use crate::session::Secrets;
use crate::session::trace::Span;

/// The request that exports the run whose tree is `root`.
pub fn request_for(
    root: &Span,
    session: &str,
    settings: &Telemetry,
    secrets: &Secrets,
) -> otlp::ExportRequest {
    let (trace_id, parent_id) = match settings.parent {
        Some(parent) => (parent.trace_id, parent.span_id.to_be_bytes().to_vec()),
        None => (fastrand::u128(1..), Vec::new()),
    };
    let trace_id = trace_id.to_be_bytes().into();
    let mut batch = SpanBatch { trace_id, session, settings, secrets, spans: Vec::new() };
    batch.add(root, &parent_id);

    let resource = settings.resource.iter();
    let attributes = resource.map(|(key, value)| attribute(key, json!(value), secrets)).collect();
    let scope = otlp::Scope { name: "fa".into(), version: env!("CARGO_PKG_VERSION").into() };
    otlp::ExportRequest {
        resource_spans: vec![otlp::ResourceSpans {
            resource: Some(otlp::Resource { attributes }),
            scope_spans: vec![otlp::ScopeSpans { scope: Some(scope), spans: batch.spans }],
        }],
    }
}

struct SpanBatch<'a> {
    trace_id: Vec<u8>,
    session: &'a str,
    settings: &'a Telemetry,
    secrets: &'a Secrets,
    spans: Vec<otlp::Span>,
}

impl SpanBatch<'_> {
    /// What a resume took from the journal was reported when it happened.
    fn add(&mut self, span: &Span, parent_id: &[u8]) {
        if span.reused {
            return;
        }
        let (provider, model) = span.name.split_once('.').unwrap_or((&span.name, &span.name));
        let (operation, subject, name_key) = match span.kind.as_str() {
            "model" => ("chat", model, "gen_ai.request.model"),
            "tool" => {
                ("execute_tool", span.tool.as_deref().unwrap_or(&span.name), "gen_ai.tool.name")
            }
            action @ ("run" | "approve" | "ask") => ("execute_tool", action, "gen_ai.tool.name"),
            "agent" | "smart" => ("invoke_agent", span.name.as_str(), "gen_ai.agent.name"),
            _ => ("invoke_workflow", span.name.as_str(), "gen_ai.workflow.name"),
        };
        let mut fields = vec![
            ("gen_ai.operation.name", json!(operation)),
            (name_key, json!(subject)),
            ("gen_ai.conversation.id", json!(self.session)),
            ("fa.step", json!(span.step)),
            ("error.type", json!(span.has_failed().then_some(&span.status))),
        ];
        if operation == "execute_tool" && subject != span.name {
            fields.push(("fa.step.name", json!(span.name)));
        }
        if span.status == "waiting" {
            fields.push(("fa.status", json!(span.status)));
        }
        if operation == "chat" {
            fields.extend([
                ("gen_ai.provider.name", json!(conventional_name(provider))),
                ("gen_ai.usage.input_tokens", json!(span.usage.input_tokens)),
                ("gen_ai.usage.output_tokens", json!(span.usage.output_tokens)),
                ("gen_ai.usage.cache_read.input_tokens", json!(span.usage.cache_read_tokens)),
                ("gen_ai.usage.cache_creation.input_tokens", json!(span.usage.cache_write_tokens)),
                ("fa.cost_usd", json!(span.cost_usd)),
            ]);
        }
        if self.settings.include_content {
            fields.extend(content(span));
        }
        fields.retain(|(_, value)| !value.is_null());
        let attributes = fields.into_iter().map(|(key, value)| attribute(key, value, self.secrets));
        let ended_ms = span.started_ms.saturating_add_unsigned(span.elapsed_ms.unwrap_or(0));
        let id = fastrand::u64(1..).to_be_bytes();
        let nanos = |millis: i64| millis.unsigned_abs().saturating_mul(1_000_000);
        self.spans.push(otlp::Span {
            trace_id: self.trace_id.clone(),
            span_id: id.into(),
            parent_span_id: parent_id.into(),
            name: self.secrets.mask(&format!("{operation} {subject}")).into(),
            kind: if operation == "chat" { otlp::CLIENT_SPAN } else { otlp::INTERNAL_SPAN },
            start_time_unix_nano: nanos(span.started_ms),
            end_time_unix_nano: nanos(ended_ms),
            attributes: attributes.collect(),
            status: Some(otlp::Status { code: if span.has_failed() { otlp::ERROR } else { 0 } }),
        });
        for child in &span.children {
            self.add(child, &id);
        }
    }
}

fn content(span: &Span) -> Vec<(&'static str, Value)> {
    let parts = |text: &String| json!([{"type": "text", "content": text}]);
    let messages = |role: &str, text: &Option<String>| {
        json!(text.as_ref().map(|text| json!([{"role": role, "parts": parts(text)}]).to_string()))
    };
    match &span.arguments {
        Some(arguments) => vec![
            ("gen_ai.tool.call.arguments", json!(arguments.to_string())),
            ("gen_ai.tool.call.result", json!(span.output)),
        ],
        None => vec![
            (
                "gen_ai.system_instructions",
                json!(span.instruction.as_ref().map(|text| parts(text).to_string())),
            ),
            ("gen_ai.input.messages", messages("user", &span.input)),
            ("gen_ai.output.messages", messages("assistant", &span.output)),
        ],
    }
}

fn conventional_name(provider: &str) -> &str {
    match provider {
        "responses" => "openai",
        "azure" => "azure.ai.openai",
        "google" | "googleoai" => "gcp.gemini",
        "xai" => "x_ai",
        other => other,
    }
}

fn attribute(key: &str, value: Value, secrets: &Secrets) -> KeyValue {
    let scalar = match (value.as_i64(), value.as_f64()) {
        (Some(whole), _) => Scalar::Int(whole),
        (None, Some(fraction)) => Scalar::Double(fraction),
        (None, None) => Scalar::String(secrets.mask(value.as_str().unwrap_or_default()).into()),
    };
    KeyValue { key: key.into(), value: Some(AnyValue { value: Some(scalar) }) }
}
