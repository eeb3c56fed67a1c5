//! Runs each of a suite's cases on each model, several at once, and collects their scores.

use std::cell::{Cell, OnceCell};
use std::sync::Arc;

use futures::StreamExt;

use super::batched::BatchedEval;
use super::case::Case;
use super::case_run::CaseRun;
use super::score::{Attempt, NotRun, ScoredCase, Scores};
use crate::message::Spend;
use crate::runtime::{Conversation, Failure, FailureKind, RunControl, Task};

/// How a suite's cases are run.
pub struct Scorer<'a> {
    /// A conversation for each model that is scored.
    pub models: &'a [Conversation],
    /// How many times each case runs on each model.
    pub repeat: usize,
    pub parallel: usize,
    pub batched: Option<&'a BatchedEval>,
    pub control: &'a RunControl,
}

/// An attempt that is to be made. Each field is an index.
struct Job {
    case: usize,
    model: usize,
    repeat: usize,
}

/// What the attempts of one eval share.
#[derive(Default)]
struct SharedState {
    stopped: OnceCell<Failure>,
    spend: Cell<Spend>,
}

impl Scorer<'_> {
    /// Runs each case on each model. `report` is told how many runs have ended. Fails if a case
    /// cannot even begin.
    pub async fn run(
        &self,
        cases: &[Arc<Case>],
        report: impl Fn(usize),
    ) -> Result<Scores, Failure> {
        let shared = SharedState::default();
        let jobs = self.jobs(cases.len()).map(|Job { case, model, repeat }| {
            let attempt = self.attempt(&self.models[model], &cases[case], repeat, &shared);
            async move { (model * cases.len() + case, attempt.await) }
        });
        let max_running = self.batched.map_or(self.parallel, |it| it.batcher.most_runs());
        let mut running = futures::stream::iter(jobs).buffered(max_running);
        // A list for each pair of a model and a case, with all of one model's cases together.
        let mut attempts: Vec<Vec<Attempt>> = Vec::new();
        attempts.resize_with(self.models.len() * cases.len(), Vec::new);
        let mut ended = 0;
        while let Some((pair, attempt)) = running.next().await {
            if let Some(attempt) = attempt? {
                attempts[pair].push(attempt);
                ended += 1;
                report(ended);
            }
        }

        let mut scores = Scores {
            cases: Vec::new(),
            not_run: Vec::new(),
            stopped: shared.stopped.get().cloned(),
            spend: shared.spend.get(),
        };
        let pairs =
            self.models.iter().flat_map(|model| cases.iter().map(move |case| (model, case)));
        for ((model, case), runs) in pairs.zip(attempts) {
            if runs.len() < self.repeat {
                let name = case.name.clone();
                let model = model.settings().model.clone();
                scores.not_run.push(NotRun { name, model, runs: self.repeat - runs.len() });
            }
            if !runs.is_empty() {
                scores.cases.push(ScoredCase::new(case, model, runs));
            }
        }
        Ok(scores)
    }

    /// The models take turns, so that an eval which stops early has still compared them.
    fn jobs(&self, case_count: usize) -> impl Iterator<Item = Job> {
        (0..case_count).flat_map(move |case| {
            (0..self.repeat).flat_map(move |repeat| {
                (0..self.models.len()).map(move |model| Job { case, model, repeat })
            })
        })
    }

    /// `None` if the eval has been stopped.
    async fn attempt(
        &self,
        model: &Conversation,
        case: &Arc<Case>,
        repeat: usize,
        shared: &SharedState,
    ) -> Result<Option<Attempt>, Failure> {
        if shared.stopped.get().is_some() {
            return Ok(None);
        }
        let mut conversation = match self.batched {
            Some(batched) => batched.conversation(model, case, repeat).await?,
            None => model.with_session(model.runtime().new_session()),
        };
        conversation.set_repeat(repeat);
        if case.turns.len() == 1 {
            conversation.expect_one_message();
        }
        let run = CaseRun::new(case.clone(), &conversation).await?;
        conversation.set_card_types(run.card_types());
        let task = Task::new(&case.turns[0].input).with_inputs(case.inputs.clone());
        let outcome = conversation.send_once(&case.card_name(), task, self.control).await;
        shared.spend.set([shared.spend.get(), outcome.spend].into_iter().sum());
        if let Err(failure) = &outcome.answer {
            // With no flag, the budget is the config's, which is for each run.
            let has_budget = !model.settings().budget.is_unlimited();
            if failure.kind == FailureKind::Interrupted
                || (has_budget && failure.is_the_runs_budget())
            {
                shared.stopped.get_or_init(|| failure.clone());
                return Ok(None);
            }
            if !outcome.began {
                return Err(failure.clone());
            }
        }
        Ok(Some(Attempt::new(&conversation, outcome, run.take_findings())))
    }
}
