//! An eval's results as one page: a grid of cases by models, with each answer and its checks.
//!
//! The page has no script and loads nothing, so it can be mailed or kept as an artifact of CI.

use std::collections::HashMap;

use super::text::mark;
use super::{ModelSummary, Report, describe_interval, percent};
use crate::eval::Suite;
use crate::eval::case::Case;
use crate::eval::findings::CheckResult;
use crate::eval::score::{Attempt, ScoredCase};
use crate::message::display::dollars;
use crate::session::Secrets;
use crate::text::{count, escape_markup, printable};

/// Longer text is folded.
const MAX_SHOWN_LENGTH: usize = 500;
const MAX_SHOWN_LINES: usize = 8;

impl Report {
    /// `stylesheet` is the viewer's, to which the grid's own rules are added.
    pub fn html(
        &self,
        suite: &Suite,
        warnings: &[String],
        secrets: &Secrets,
        stylesheet: &str,
    ) -> String {
        let summaries = self.summaries();
        let mut notices = String::new();
        for comparison in self.comparisons() {
            let difference = &comparison.difference;
            let tone = if difference.significant { tone(difference.change > 0.0) } else { "plain" };
            notices += &notice(tone, &comparison.describe());
        }
        for warning in warnings {
            notices += &notice("stopped", warning);
        }
        let headings: String = summaries.iter().map(|model| self.model_heading(model)).collect();
        let columns: Vec<HashMap<_, _>> = summaries
            .iter()
            .map(|model| model.cases.iter().map(|case| (case.number, case)).collect())
            .collect();
        let mut rows = String::new();
        for case in &suite.cases {
            let scored: Vec<_> = columns.iter().map(|it| it.get(&case.number).copied()).collect();
            let has_passed = scored.iter().all(|it| it.is_some_and(|case| case.passed));
            let cells: String = scored.into_iter().map(|case| self.cell(case)).collect();
            let class = if has_passed { "all-passed" } else { "" };
            rows += &format!("<tr class=\"{class}\">{}{cells}</tr>\n", case_heading(case, secrets));
        }
        let about = [count(suite.cases.len(), "case")].into_iter().chain(self.footnotes());
        let about = escape(&Vec::from_iter(about).join(" · "));
        let agent = escape(&self.agent);
        let own_rules = include_str!("grid.css");
        format!(
            r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Eval of {agent}</title>
<style>
{stylesheet}
{own_rules}</style>
<header>
<div class="title-line"><h1>Eval of {agent}</h1><span class="muted">{about}</span>
<label class="header-tools"><input type="checkbox" id="only-failures">Only failures</label></div>
{notices}</header>
<main>
<table class="grid">
<thead><tr><th scope="col">Case</th>{headings}</tr></thead>
<tbody>
{rows}</tbody>
</table>
</main>
</html>"#
        )
    }

    fn model_heading(&self, summary: &ModelSummary) -> String {
        let ModelSummary {
            model, pass_count, pass_rate, interval, score, latency_ms, spend, ..
        } = summary;
        let mut figures = vec![describe_interval(*interval)];
        if self.has_partial_scores() {
            figures.push(format!("score {score:.2}"));
        }
        figures.extend([format!("{latency_ms} ms a run"), dollars(spend)]);
        let passed =
            badge(pass_count.passed == pass_count.runs, &format!("{} passed", percent(*pass_rate)));
        format!(
            "<th scope=\"col\"><div class=\"title-line\">{}{passed}</div><div class=\"muted\">{}</div></th>",
            escape(model),
            figures.join(" · ")
        )
    }

    fn cell(&self, case: Option<&ScoredCase>) -> String {
        let Some(case) = case else { return "<td class=\"muted\">Not run</td>".into() };
        let pass_count = case.pass_count();
        let verdict = match (pass_count.runs, case.passed) {
            (1, true) => "passed".into(),
            (1, false) => "failed".into(),
            _ => format!("{} of {} passed", pass_count.passed, pass_count.runs),
        };
        let mut figures = Vec::new();
        if self.has_partial_scores() {
            figures.push(format!("score {:.2}", case.score()));
        }
        figures.extend([format!("{} ms", case.latency_ms()), dollars(&case.spend())]);
        let mut html = format!(
            "<td><div class=\"title-line\">{}{}<span class=\"muted\">{}</span></div>",
            badge(case.passed, &verdict),
            self.change_in(case).map(tag).unwrap_or_default(),
            figures.join(" · ")
        );
        if let [only] = &case.runs[..] {
            return html + &attempt(only) + "</td>";
        }
        let first_failure = case.runs.iter().position(|run| !run.passed).unwrap_or_default();
        for (index, run) in case.runs.iter().enumerate() {
            let open = if index == first_failure { " open" } else { "" };
            let summary = format!("{} Run {}", mark(run.passed), index + 1);
            html +=
                &format!("<details{open}><summary>{summary}</summary>{}</details>", attempt(run));
        }
        html + "</td>"
    }
}

fn case_heading(case: &Case, secrets: &Secrets) -> String {
    let tags: String = case.tags.iter().map(|name| tag(name)).collect();
    let mut html =
        format!("<th scope=\"row\"><div class=\"title-line\">{}{tags}</div>", escape(&case.name));
    html += &text_block("asked", &secrets.mask(&case.input_lines().join("\n")));
    for turn in &case.turns {
        html += &text_block("asked", &secrets.mask(&turn.input));
        for source in &turn.attachments {
            // The rest of a URL may be a credential, and the rest of a path is this machine's.
            let path = source.split('?').next().unwrap_or(source);
            html += &tag(path.rsplit('/').next().unwrap_or(path));
        }
        let scripted_answer = turn.answer.as_deref().unwrap_or_default();
        html += &text_block("answer earlier", &secrets.mask(scripted_answer));
    }
    html + "</th>"
}

fn attempt(run: &Attempt) -> String {
    let mut html = String::new();
    for answer in &run.earlier_answers {
        html += &text_block("answer earlier", answer);
    }
    html += &text_block("answer", run.answer.as_deref().unwrap_or_default());
    if let Some(error) = &run.error {
        html += &notice("failed", error);
    }
    let checks: String = run.checks.iter().map(check).collect();
    html += &format!("<ul>{checks}</ul>");
    if let Some(session) = &run.session {
        html += &format!("<code class=\"muted\">fa trace {}</code>", escape(session));
    }
    html
}

fn check(result: &CheckResult) -> String {
    format!(
        "<li><span class=\"sign {}\">{}</span><div>{}{}{}</div></li>",
        tone(result.passed),
        mark(result.passed),
        escape(&result.label()),
        text_block("reason", &result.reason),
        text_block("answer earlier", result.step_answer.as_deref().unwrap_or_default())
    )
}

/// Nothing for empty text. Long text shows its start until it is opened.
fn text_block(class: &str, text: &str) -> String {
    let text = text.trim();
    if text.is_empty() {
        return String::new();
    }
    let whole = format!("<pre class=\"{class}\">{}</pre>", escape(text));
    let first_lines: Vec<_> = text.lines().take(MAX_SHOWN_LINES).collect();
    if text.len() <= MAX_SHOWN_LENGTH && text.lines().count() == first_lines.len() {
        return whole;
    }
    let start: String = first_lines.join("\n").chars().take(MAX_SHOWN_LENGTH).collect();
    let start = format!("<pre class=\"{class}\">{}…</pre>", escape(&start));
    format!("<details class=\"long\"><summary>{start}</summary>{whole}</details>")
}

fn tone(is_good: bool) -> &'static str {
    if is_good { "ok" } else { "failed" }
}

fn badge(is_good: bool, text: &str) -> String {
    format!("<span class=\"badge {}\">{}</span>", tone(is_good), escape(text))
}

fn tag(text: &str) -> String {
    format!("<span class=\"tag\">{}</span>", escape(text))
}

fn notice(tone: &str, text: &str) -> String {
    format!("<div class=\"notice {tone}\">{}</div>\n", escape(text))
}

fn escape(text: &str) -> String {
    escape_markup(&printable(text))
}
