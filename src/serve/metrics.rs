//! Counts of what the server has done, in Prometheus's text format.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Duration;

use indexmap::IndexMap;

use crate::Locked;
use crate::runtime::{Event, FailureKind};

/// Each family's name, type and help.
const FAMILIES: [(&str, &str, &str); 12] = [
    ("fa_runs_active", "gauge", "Runs in flight."),
    ("fa_runs_total", "counter", "Runs that have ended, by agent and status."),
    ("fa_errors_total", "counter", "Runs that failed, by kind of failure."),
    ("fa_run_duration_seconds", "histogram", "How long runs took."),
    ("fa_model_calls_total", "counter", "Model calls that were answered."),
    ("fa_model_call_duration_seconds", "histogram", "How long model calls took."),
    ("fa_model_retries_total", "counter", "Model calls that started over."),
    ("fa_tokens_total", "counter", "Tokens used. Input includes the cached ones."),
    ("fa_cost_usd_total", "counter", "What the model calls with a known price cost."),
    ("fa_unpriced_model_calls_total", "counter", "Model calls whose price is unknown."),
    ("fa_tool_calls_total", "counter", "Tool calls that have ended."),
    ("fa_http_responses_total", "counter", "HTTP responses, by status code."),
];

const BUCKETS: [f64; 12] = [0.01, 0.05, 0.1, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 300.0, 1800.0];

type Labels<'a> = &'a [(&'a str, &'a str)];

/// Each family's samples, by what follows its name. Buckets must stay in the order given.
#[derive(Default)]
pub struct Metrics(Mutex<BTreeMap<&'static str, IndexMap<String, f64>>>);

impl Metrics {
    pub fn observe(&self, event: &Event) {
        match event {
            Event::ModelFinished { model, usage, cost_usd, elapsed_ms, reused: false, .. } => {
                let model = ("model", model.as_str());
                self.add("fa_model_calls_total", &[model], 1.0);
                self.observe_duration(
                    "fa_model_call_duration_seconds",
                    model,
                    *elapsed_ms as f64 / 1000.0,
                );
                match cost_usd {
                    Some(usd) => self.add("fa_cost_usd_total", &[model], *usd),
                    None => self.add("fa_unpriced_model_calls_total", &[model], 1.0),
                }
                for (kind, tokens) in [
                    ("input", usage.input_tokens),
                    ("output", usage.output_tokens),
                    ("cache_read", usage.cache_read_tokens),
                    ("cache_write", usage.cache_write_tokens),
                ] {
                    self.add("fa_tokens_total", &[model, ("kind", kind)], tokens as f64);
                }
            }
            Event::Retry { .. } => self.add("fa_model_retries_total", &[], 1.0),
            Event::ToolFinished { is_error, reused: false, .. } => {
                let status = if *is_error { "error" } else { "ok" };
                self.add("fa_tool_calls_total", &[("status", status)], 1.0);
            }
            _ => {}
        }
    }

    pub fn count_run(&self, agent: &str, failure: Option<FailureKind>, elapsed: Duration) {
        let status = match failure {
            Some(kind) => kind.status(),
            None => "ok",
        };
        self.add("fa_runs_total", &[("agent", agent), ("status", status)], 1.0);
        self.observe_duration("fa_run_duration_seconds", ("agent", agent), elapsed.as_secs_f64());
        if failure.is_some_and(|kind| kind != FailureKind::Interrupted) {
            self.add("fa_errors_total", &[("kind", status)], 1.0);
        }
    }

    pub fn count_response(&self, code: &str) {
        self.add("fa_http_responses_total", &[("code", code)], 1.0);
    }

    pub fn render(&self, active: usize) -> String {
        let mut families = self.0.locked();
        families.insert("fa_runs_active", [(String::new(), active as f64)].into());
        let mut text = String::new();
        for (name, kind, help) in FAMILIES {
            text += &format!("# HELP {name} {help}\n# TYPE {name} {kind}\n");
            for (series, value) in families.get(name).into_iter().flatten() {
                text += &format!("{name}{series} {value}\n");
            }
        }
        text
    }

    fn add(&self, family: &'static str, labels: Labels, amount: f64) {
        self.add_to(family, "", labels, amount);
    }

    /// Adds a sample to a histogram.
    fn observe_duration(&self, family: &'static str, label: (&str, &str), seconds: f64) {
        for bound in BUCKETS {
            let is_within = f64::from(seconds <= bound);
            self.add_to(family, "_bucket", &[label, ("le", &bound.to_string())], is_within);
        }
        self.add_to(family, "_bucket", &[label, ("le", "+Inf")], 1.0);
        self.add_to(family, "_sum", &[label], seconds);
        self.add_to(family, "_count", &[label], 1.0);
    }

    fn add_to(&self, family: &'static str, suffix: &str, labels: Labels, amount: f64) {
        let pair = |(name, value): &(&str, &str)| {
            let value = value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
            format!("{name}=\"{value}\"")
        };
        let pairs: Vec<_> = labels.iter().map(pair).collect();
        let series = if pairs.is_empty() {
            suffix.into()
        } else {
            format!("{suffix}{{{}}}", pairs.join(","))
        };
        *self.0.locked().entry(family).or_default().entry(series).or_default() += amount;
    }
}
