//! Compaction: keeps a history inside its model's context window, by summarising its older part.
//!
//! Only the agent's history is replaced. The journal keeps every message.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::long_results::{NewestResults, Shortened, tokens_in_newest};
use crate::environment::params::Params;
use crate::environment::{Environment, template};
use crate::message::{Message, Role, Stop};
use crate::runtime::failure::Result;
use crate::runtime::prepare::PreparedAgent;
use crate::runtime::step::{Answer, ModelResult, Prompt, Step, StepPosition};
use crate::runtime::{Failure, FailureKind};
use crate::session::{Change, Digest, Entry, History};
use crate::text::count;

/// Roughly, for English text.
const BYTES_PER_TOKEN: usize = 4;

/// Summarising again is worth it only if that frees this share of what a history may hold.
const LEAST_GAIN: f64 = 0.05;

/// Results that are this many times the size of all before them gain little from its summary.
const RESULTS_TO_OLDER_RATIO: u64 = 4;

/// What compaction needs to know of the turn that it serves.
pub struct TurnState {
    /// The first message of the turn's task.
    task_start: Option<Digest>,
    /// A summary that could have waited failed, so the turn tries no more until it must.
    has_failed: AtomicBool,
}

impl TurnState {
    pub fn new(task_start: Option<Digest>) -> Self {
        Self { task_start, has_failed: AtomicBool::new(false) }
    }
}

/// Asks the model, compacting first if the history is near the limit, or after it proves too long.
pub async fn ask_within_window(
    step: &Step,
    prepared: &Arc<PreparedAgent>,
    prompt: &Prompt,
    turn: &TurnState,
) -> Result<ModelResult> {
    let settings = &step.services().environment().config.compaction;
    let turns = settings.keep_turns.saturating_add(1);
    if !turn.has_failed.load(Ordering::Relaxed)
        && let Err(failure) = compact_early(step, prepared, prompt, turns).await?
    {
        turn.has_failed.store(true, Ordering::Relaxed);
        let reason = failure.message.trim_start_matches(&format!("`{}`: ", prepared.card.name));
        step.warn(format!("it goes on with its whole history, which still fits: {reason}"));
    }
    let mut results = NewestResults::of(step.history(&prepared.card.name));
    let replied = ask_until_it_fits(step, prepared, prompt, turn, turns, &mut results).await;
    results.warn_of_cuts(step);
    replied
}

/// After each overflow, summarises more of the history or cuts the newest results further.
async fn ask_until_it_fits(
    step: &Step,
    prepared: &Arc<PreparedAgent>,
    prompt: &Prompt,
    turn: &TurnState,
    turns: usize,
    results: &mut NewestResults,
) -> Result<ModelResult> {
    let is_auto = step.services().environment().config.compaction.auto;
    let name = &prepared.card.name;
    // Each summary keeps less, and shows less to the summariser, which has the same window. The
    // last one falls inside the current turn.
    let gentle = SummaryLevel { kept_turns: turns, transcript_divisor: 2 };
    let harsh = SummaryLevel { kept_turns: 1, transcript_divisor: 4 };
    let mut levels = [gentle, harsh, harsh].into_iter().peekable();
    loop {
        let before = step.history(name);
        let level = levels.peek().copied();
        let find_cut = || Cut::after_overflow(&before, level?.kept_turns, turn.task_start);
        let can_halve = || results.halved(step, &before).is_some();
        let can_recover = |failure: &Failure| {
            failure.kind == FailureKind::ContextOverflow
                && is_auto
                && (find_cut().is_some() || can_halve())
        };
        let is_too_long = is_auto
            && is_past_window(step, prepared, prompt, &before, results.are_cut())
            && can_halve();
        let ask = |position: StepPosition| {
            let before = &before;
            async move {
                // This is journaled as a refusal would be, so a resume need not know the window.
                if is_too_long && !position.has_recorded_reply(prompt, before) {
                    let what = "the request would not fit the model's context window";
                    return Err(step.failure(FailureKind::ContextOverflow, what));
                }
                position.model(prompt, before).await
            }
        };
        let overflow =
            match step.next().tolerate(&prepared.card, before.digest(), can_recover, ask).await? {
                Ok(replied) => return Ok(replied),
                Err(overflow) => overflow,
            };
        let summary = match (find_cut(), level) {
            (Some(cut), Some(level)) => Some(level.plan(step, prepared, cut, &before)),
            _ => None,
        };
        let shortened = results.halved(step, &before).filter(|shortened| {
            summary
                .as_ref()
                .is_none_or(|summary| prefers_cutting(step, prompt, &before, shortened, summary))
        });
        match (shortened, summary) {
            (Some(shortened), _) => results.apply(step, name, shortened),
            (None, Some(PlannedSummary { cut, prompt, input })) => {
                levels.next();
                let summary = summarise(step.next(), &prompt, &input).await?;
                replace_older(step, prepared, cut, &input, &summary);
            }
            (None, None) => return Err(overflow),
        }
    }
}

/// How far a summary after an overflow goes.
#[derive(Clone, Copy)]
struct SummaryLevel {
    /// How many turns stay as they are, counting the current one.
    kept_turns: usize,
    /// The summariser reads at most the history's size divided by this.
    transcript_divisor: usize,
}

impl SummaryLevel {
    fn plan(
        self,
        step: &Step,
        prepared: &PreparedAgent,
        cut: Cut,
        history: &History,
    ) -> PlannedSummary {
        let mut tokens = history.tokens();
        // The newest results may be many times the window, and so say nothing of its size.
        if !cut.takes_newest_results(history) {
            tokens = tokens.saturating_sub(tokens_in_newest(history));
        }
        let history_bytes = (tokens as usize).saturating_mul(BYTES_PER_TOKEN);
        let mut summary =
            plan_summary(step, prepared, cut, history_bytes / self.transcript_divisor);
        // The history no longer fits, so part of a summary is better than none.
        summary.prompt.accepts_truncated_reply = true;
        summary
    }
}

/// A summary that could be asked for.
struct PlannedSummary {
    cut: Cut,
    prompt: Prompt,
    input: History,
}

/// Whether to cut the newest results, where summarising is possible too.
fn prefers_cutting(
    step: &Step,
    prompt: &Prompt,
    history: &History,
    shortened: &Shortened,
    summary: &PlannedSummary,
) -> bool {
    // What the journal says was done comes first, as in `compact_early`.
    let upcoming = step.upcoming();
    if upcoming.has_recorded_reply(prompt, &shortened.history)
        || upcoming.has_recorded_failure(step.card(), shortened.history.digest())
    {
        return true;
    }
    if upcoming.has_recorded_reply(&summary.prompt, &summary.input) {
        return false;
    }
    let older = history.estimate(0..history.last_reply().unwrap_or(0));
    summary.cut.takes_newest_results(history)
        || tokens_in_newest(history) > older.saturating_mul(RESULTS_TO_OLDER_RATIO)
}

/// Whether a request is known to be too long without sending it.
///
/// A provider's refusal is more exact than an estimate, but a self-hosted server may cut the prompt
/// and refuse nothing. Results that must be cut anyway also leave room for the reply.
fn is_past_window(
    step: &Step,
    prepared: &PreparedAgent,
    prompt: &Prompt,
    history: &History,
    are_results_cut: bool,
) -> bool {
    let model = &prepared.model;
    let room = if are_results_cut {
        model.context_window().map(|window| window - window / 8)
    } else {
        model.served_window()
    };
    let Some(room) = room.filter(|_| !step.is_replay()) else { return false };
    history.tokens().max(step.upcoming().estimate_tokens(prompt, history)) >= room
}

/// Compacts a history that is near the limit. It still fits, so a summary that fails is tolerated:
/// that failure is the inner one.
async fn compact_early(
    step: &Step,
    prepared: &Arc<PreparedAgent>,
    prompt: &Prompt,
    turns: usize,
) -> Result<Result<()>> {
    let history = step.history(&prepared.card.name);
    let threshold = reached_threshold(step, prepared, &history).await?;
    if threshold.is_none() && !step.has_unused_records() {
        return Ok(Ok(()));
    }
    // What the journal says was done outranks today's model and settings: a resume that decided
    // otherwise would change the history, and so lose every later step.
    let upcoming = step.upcoming();
    let work = history.digest().then("summary");
    let failed_before = upcoming.has_recorded_failure(&prepared.card, work);
    let overflowed = upcoming.has_recorded_failure(&prepared.card, history.digest());
    if overflowed || (!failed_before && upcoming.has_recorded_reply(prompt, &history)) {
        return Ok(Ok(()));
    }
    let Some(cut) = Cut::find(&history, turns) else { return Ok(Ok(())) };
    let is_due = !cut.takes_newest_results(&history)
        && threshold.is_some_and(|threshold| cut.is_worth_making(&history, threshold));
    let PlannedSummary { prompt: mut summarising, input, .. } =
        plan_summary(step, prepared, cut, usize::MAX);
    // A summary that only the journal calls for is taken as it was then.
    summarising.accepts_truncated_reply = !is_due && !failed_before;
    if !is_due && !failed_before && !upcoming.has_recorded_reply(&summarising, &input) {
        return Ok(Ok(()));
    }
    let is_tolerable = |failure: &Failure| {
        matches!(failure.kind, FailureKind::ContextOverflow | FailureKind::Model)
    };
    let ask = |position| summarise(position, &summarising, &input);
    let summary = step.next().tolerate(&prepared.card, work, is_tolerable, ask).await?;
    Ok(summary.map(|summary| {
        replace_older(step, prepared, cut, &input, &summary);
    }))
}

/// The size at which compaction is due, if the history has reached it.
async fn reached_threshold(
    step: &Step,
    prepared: &PreparedAgent,
    history: &History,
) -> Result<Option<u64>> {
    let settings = &step.services().environment().config.compaction;
    let model = &prepared.model;
    // A replay makes the summaries that were recorded, and no others.
    if !settings.auto || step.is_replay() {
        return Ok(None);
    }
    let mut tokens = history.tokens();
    step.unless_cancelled(model.learn_window(tokens)).await?;
    if model.served_window().is_some() {
        // A server that cuts a prompt counts only what it kept.
        tokens = tokens.max(history.estimate(0..history.messages().len()));
    }
    let threshold = model.compaction_threshold(settings.threshold);
    Ok(threshold.filter(|threshold| tokens >= *threshold))
}

/// The instruction for the model that writes a summary.
pub fn summary_prompt(environment: &Environment) -> &str {
    environment.config.compaction.prompt.as_deref().unwrap_or(include_str!("summarise.md")).trim()
}

/// The positions of the messages that `/compact` leaves as they are.
pub fn kept_by_compact(environment: &Environment, history: &History) -> Range<usize> {
    let keep_turns = environment.config.compaction.keep_turns;
    let starts = history.turn_starts();
    let length = history.messages().len();
    // A person who asks for this wants something summarised, however short the conversation.
    if keep_turns > 0 && starts.len() > keep_turns {
        starts[starts.len() - keep_turns]..length
    } else {
        length..length
    }
}

/// For `/compact`. `focus` is what the person wants of the summary, if anything.
pub async fn compact_now(step: &Step, focus: Option<String>) -> Result<Answer> {
    let prepared = step.prepared()?;
    let history = step.history(&prepared.card.name);
    let kept_from = kept_by_compact(step.services().environment(), &history).start;
    if kept_from == 0 {
        return Ok("found nothing to summarise".into());
    }
    let cut = Cut { kept_from, request: None };
    let PlannedSummary { prompt, input, .. } = plan_summary(step, &prepared, cut, usize::MAX);
    let mut request = input.clone();
    if let Some(focus) = focus {
        let wish = Message::user(format!("The user asks this of your summary: {focus}"));
        request.apply(&Change::append([Entry::new(wish)]));
    }
    let summary = summarise(step.next(), &prompt, &request).await?;
    Ok(replace_older(step, &prepared, cut, &input, &summary).into())
}

/// Where a history is divided. A summary replaces the messages before `kept_from`.
#[derive(Clone, Copy)]
struct Cut {
    kept_from: usize,
    /// When the cut falls inside a turn, the message that opened it.
    request: Option<usize>,
}

impl Cut {
    /// Keeps up to `turns` turns, counting the current one. Failing that, keeps the current
    /// turn's request and its last round of tools.
    fn find(history: &History, turns: usize) -> Option<Self> {
        let messages = history.messages();
        let first_reply = messages.iter().position(|message| message.role == Role::Assistant)?;
        let follows_reply = |start: &usize| {
            *start > first_reply
                && (messages[start - 1].role == Role::Assistant
                    || !messages[start - 1].starts_turn())
        };
        let starts = history.turn_starts();
        let later: Vec<_> = starts.iter().copied().filter(follows_reply).collect();
        if let Some(kept_from) = later.get(later.len().saturating_sub(turns)) {
            return Some(Self { kept_from: *kept_from, request: None });
        }
        let last_round = history.last_reply()?;
        let request = starts.last().copied().filter(|request| *request < last_round);
        // With one round only, there is nothing else to summarise.
        let kept_from = if last_round > first_reply { last_round } else { messages.len() };
        Some(Self { kept_from, request })
    }

    /// The same, but it keeps no earlier message that got no reply: that may be the one that did
    /// not fit, and it would fail every turn that follows it.
    fn after_overflow(history: &History, turns: usize, task_start: Option<Digest>) -> Option<Self> {
        let ids: Vec<_> = history.entries().map(|entry| entry.id).collect();
        let task = ids.iter().rposition(|id| Some(*id) == task_start);
        let follows_unanswered = |task: &usize| {
            let earlier = history.messages()[..*task].last();
            earlier.is_some_and(|message| message.starts_turn() && !is_summary(message))
        };
        let before_task =
            task.filter(follows_unanswered).map(|kept_from| Self { kept_from, request: None });
        before_task.into_iter().chain(Self::find(history, turns)).max_by_key(|cut| cut.kept_from)
    }

    /// Whether the model would get a summary in place of results that it has yet to read.
    fn takes_newest_results(self, history: &History) -> bool {
        let messages = history.messages();
        self.kept_from == messages.len()
            && messages.last().is_some_and(|last| last.results().next().is_some())
    }

    /// When the instruction and tools fill the window, or the turns that are kept do, a history
    /// stays near the limit however often it is summarised.
    fn is_worth_making(self, history: &History, threshold: u64) -> bool {
        if !history.messages().first().is_some_and(|message| is_summary(message)) {
            return true;
        }
        let request = self.request.map_or(0, |at| history.estimate(at..at + 1));
        let gain = history.estimate(1..self.kept_from).saturating_sub(request);
        gain as f64 >= threshold as f64 * LEAST_GAIN
    }
}

fn is_summary(message: &Message) -> bool {
    let heading = include_str!("summary.md").lines().next().unwrap_or_default();
    message.text().starts_with(heading)
}

/// `most_bytes` bounds the transcript that the summariser reads.
fn plan_summary(
    step: &Step,
    prepared: &PreparedAgent,
    cut: Cut,
    most_bytes: usize,
) -> PlannedSummary {
    let older: Vec<_> = step.history(&prepared.card.name).entries().take(cut.kept_from).collect();
    let window_bytes = match prepared.model.context_window() {
        Some(window) => (window as usize).saturating_mul(2),
        None => usize::MAX,
    };
    let most_bytes = most_bytes.min(window_bytes).max(4000);
    let transcript = Entry::new(Message::user(transcript(&older, most_bytes)));
    // It is named for what it covers, since how much of that fits depends on the model.
    let id = Digest::of("transcript").then_all(older.iter().map(|entry| entry.id));
    let mut input = History::default();
    input.apply(&Change::append([Entry { id, ..transcript }]));
    let system = summary_prompt(step.services().environment());
    let models = prepared.models().cloned().collect();
    let prompt = Prompt::aside(step.session(), models, system, Params::default());
    PlannedSummary { cut, prompt, input }
}

async fn summarise(position: StepPosition, prompt: &Prompt, input: &History) -> Result<String> {
    let ModelResult { entry, stop, .. } = position.model(prompt, input).await?;
    let summary = entry.message.text();
    let is_accepted_truncated = stop == Stop::MaxTokens && prompt.accepts_truncated_reply;
    if (stop != Stop::Done && !is_accepted_truncated) || summary.trim().is_empty() {
        return Err(position.parent().failure(
            FailureKind::ContextOverflow,
            "the model gave no whole summary, so the history is unchanged",
        ));
    }
    if is_accepted_truncated {
        position.parent().warn(
            "the summary of its history was cut off at the token limit, so it has forgotten some \
             of what happened",
        );
    }
    Ok(summary)
}

/// Puts `summary` in place of what lies before the cut. Returns a report for the user.
fn replace_older(
    step: &Step,
    prepared: &PreparedAgent,
    cut: Cut,
    summary_input: &History,
    summary: &str,
) -> String {
    let name = &prepared.card.name;
    let entries: Vec<_> = step.history(name).entries().collect();
    let (older, kept) = entries.split_at(cut.kept_from);
    let whole = transcript(older, usize::MAX);
    if summary_input.messages().iter().any(|read| read.text() != whole) {
        step.warn("its history was too long to summarise whole, so the middles of its longest messages were left out");
    }
    let summary = template::fill(include_str!("summary.md"), &[("summary", summary)]);
    let mut compacted = vec![Entry::new(Message::user(summary))];
    if let Some(request) = cut.request {
        compacted.push(entries[request].clone());
    }
    compacted.extend_from_slice(kept);
    step.change_history(name, Change::Replace(compacted));
    let report = format!("summarised {} and kept {}", count(older.len(), "message"), kept.len());
    step.note(&report);
    report
}

/// When it must be shorter, the longest messages lose their middles first.
fn transcript(entries: &[Entry], most_bytes: usize) -> String {
    let texts: Vec<_> = entries
        .iter()
        .map(|entry| format!("[{:?}]\n{}", entry.message.role, entry.message.describe()))
        .collect();
    let mut bytes_each = most_bytes;
    while bytes_each > 100
        && texts.iter().map(|text| text.len().min(bytes_each)).sum::<usize>() > most_bytes
    {
        bytes_each -= bytes_each / 4;
    }
    let clip = |text: &String| {
        if text.len() <= bytes_each {
            return text.clone();
        }
        let head = &text[..text.floor_char_boundary(bytes_each / 2)];
        let tail = &text[text.ceil_char_boundary(text.len() - bytes_each / 2)..];
        format!("{head} […] {tail}")
    };
    format!(
        "<conversation>\n{}\n</conversation>",
        texts.iter().map(clip).collect::<Vec<_>>().join("\n\n")
    )
}
