//! `parallel`: every member gets the same message at once (fan-out), and their answers are gathered
//! in card order (fan-in).

use futures::future::BoxFuture;

use crate::environment::card::{Member, OnError, Parallel};
use crate::runtime::Task;
use crate::runtime::failure::Result;
use crate::runtime::step::{Answer, Step, StepPosition};

/// An answer, or a failure that `on_error: continue` goes on from.
pub type BranchOutcome = Result<Answer>;

pub async fn run(step: &Step, parallel: &Parallel, task: Task) -> Result<Answer> {
    let branches = step.all(&parallel.fan_out, parallel.max_parallel, |position, member| {
        branch(position, member, task.without_schema(), parallel.on_error)
    });
    let outcomes = gather(branches.await)?;
    for (index, (member, outcome)) in parallel.fan_out.iter().zip(&outcomes).enumerate() {
        if let Err(failure) = outcome {
            let number = index + 1;
            step.warn(format!("going on without branch {number} ({}): {failure}", member.name));
        }
    }
    let mut blocks = Vec::new();
    if parallel.include_request {
        blocks.push(format!("<fastagent:request>\n{}\n</fastagent:request>", task.text()));
    }
    for (member, outcome) in parallel.fan_out.iter().zip(&outcomes) {
        blocks.push(tagged(member, outcome));
    }
    let text = blocks.join("\n\n");
    match &parallel.fan_in {
        Some(fan_in) => {
            step.run(fan_in, Task::new(text).with_output_schema(task.output_schema)).await
        }
        None => Ok(text.into()),
    }
}

fn branch(
    position: StepPosition,
    member: &Member,
    task: Task,
    on_error: OnError,
) -> BoxFuture<'_, Result<BranchOutcome>> {
    Box::pin(async move {
        match on_error {
            OnError::Fail => position.run(member, task).await.map(Ok),
            OnError::Continue => {
                let input = task.digest();
                let work = |position: StepPosition| position.run(member, task);
                position.tolerate(member, input, |_| true, work).await
            }
        }
    })
}

/// Fails with the first branch that must stop the run, or when no branch answered.
pub fn gather(branches: Vec<Result<BranchOutcome>>) -> Result<Vec<BranchOutcome>> {
    let outcomes = branches.into_iter().collect::<Result<Vec<_>>>()?;
    if let Some(Err(first)) = outcomes.first()
        && outcomes.iter().all(Result::is_err)
    {
        return Err(first.clone());
    }
    Ok(outcomes)
}

/// A failure has a tag of its own, so that no reader takes it for an answer.
pub fn tagged(member: &Member, outcome: &BranchOutcome) -> String {
    let (tag, text) = match outcome {
        Ok(answer) => ("response", &**answer),
        Err(failure) => ("error", &*failure.message),
    };
    format!("<fastagent:{tag} agent=\"{}\">\n{text}\n</fastagent:{tag}>", member.name)
}
