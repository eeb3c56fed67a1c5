//! `orchestrator` and `iterative_planner`: a model plans steps, and members carry out their tasks.

use serde::Deserialize;
use serde_json::json;

use super::decision::{self, InvalidDecision, find_member, member_schema, object_schema};
use crate::environment::card::{Member, PlanType, Planner};
use crate::environment::template::fill;
use crate::runtime::failure::Result;
use crate::runtime::output_schema::OutputSchema;
use crate::runtime::step::{Answer, Step};
use crate::runtime::{FailureKind, Task, agent};
use crate::text::count;

/// A full plan has `steps`; one step at a time has `description` and `tasks`.
#[derive(Deserialize)]
struct Plan {
    steps: Option<Vec<PlanStep>>,
    #[serde(flatten)]
    single_step: PlanStep,
    is_complete: bool,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct PlanStep {
    description: String,
    tasks: Vec<Assignment>,
}

#[derive(Deserialize)]
struct Assignment {
    description: String,
    agent: String,
}

impl Plan {
    /// The steps to carry out. A single step that says the work is complete is only a report.
    fn steps(&self) -> Vec<&PlanStep> {
        let mut steps: Vec<_> = self.steps.iter().flatten().collect();
        if !self.is_complete {
            steps.push(&self.single_step);
        }
        steps.retain(|step| !step.tasks.is_empty());
        steps
    }

    fn validate(&self, members: &[Member]) -> std::result::Result<(), InvalidDecision> {
        let steps = self.steps();
        if !self.is_complete && steps.is_empty() {
            return Err(InvalidDecision::NoTasks);
        }
        for task in steps.iter().flat_map(|step| &step.tasks) {
            find_member(members, &task.agent)?;
        }
        Ok(())
    }
}

pub async fn run(step: &Step, planner: &Planner, task: Task) -> Result<Answer> {
    let template = match planner.plan_type {
        PlanType::Full => include_str!("plan_full.md"),
        PlanType::Iterative => include_str!("plan_step.md"),
    };
    let schema = plan_schema(planner);
    let mut results = String::new();
    for round in 1.. {
        let request = prompt(template, &task, &results, &[]);
        let answer = agent::turn(step, request.with_output_schema(Some(schema.clone()))).await?;
        let plan: Plan = step.parse(&answer)?;
        for planned in plan.steps() {
            let note = format!("{} ({})", planned.description, count(planned.tasks.len(), "task"));
            step.note(note.trim_start());
            results += &carry_out(step, planner, planned, &task, &results).await?;
        }
        if plan.is_complete {
            if !plan.single_step.tasks.is_empty() {
                let tasks = count(plan.single_step.tasks.len(), "task");
                step.warn(format!("the plan is called complete, which leaves {tasks} not run"));
            } else if results.is_empty() {
                step.warn("the plan had no tasks, so the answer rests on no member's work");
            }
            break;
        }
        if planner.plan_iterations == Some(round) {
            let rounds = count(round, "round");
            step.warn(format!(
                "the plan was not complete after {rounds} (`plan_iterations`); the answer uses \
                 what was done"
            ));
            break;
        }
    }
    let request = prompt(include_str!("plan_answer.md"), &task, &results, &[]);
    agent::turn(step, request.with_output_schema(task.output_schema.clone())).await
}

/// Runs one step's tasks at once, and returns their results as the planner will read them.
async fn carry_out(
    step: &Step,
    planner: &Planner,
    planned: &PlanStep,
    task: &Task,
    earlier_results: &str,
) -> Result<String> {
    let mut jobs = Vec::new();
    for Assignment { description, agent } in &planned.tasks {
        let member = find_member(&planner.members, agent)
            .map_err(|invalid| step.failure(FailureKind::InvalidAnswer, invalid))?;
        let values = [("task", description.as_str())];
        jobs.push((member, prompt(include_str!("plan_task.md"), task, earlier_results, &values)));
    }
    let answers =
        step.all(jobs, usize::MAX, |position, (member, task)| position.run(member, task)).await;
    let mut results = String::new();
    for (Assignment { description, agent }, answer) in planned.tasks.iter().zip(answers) {
        results += &format!(
            "<result agent={} task={}>\n{}\n</result>\n\n",
            json!(agent),
            json!(description),
            answer?
        );
    }
    Ok(results)
}

/// Fills a template with the objective, the results so far and `more_values`.
fn prompt(template: &str, task: &Task, results: &str, more_values: &[(&str, &str)]) -> Task {
    let objective = task.text();
    let results =
        if results.is_empty() { "Nothing has been done yet." } else { results.trim_end() };
    let mut values = vec![("objective", objective.as_str()), ("results", results)];
    values.extend_from_slice(more_values);
    task.with_text(fill(template, &values))
}

fn plan_schema(planner: &Planner) -> OutputSchema {
    let string = json!({"type": "string"});
    let boolean = json!({"type": "boolean"});
    let agent = member_schema(&planner.members);
    let task = object_schema(json!({"description": string, "agent": agent}));
    let tasks = json!({"type": "array", "items": task});
    let properties = match planner.plan_type {
        PlanType::Full => {
            let step = object_schema(json!({"description": string, "tasks": tasks}));
            json!({"steps": {"type": "array", "items": step}, "is_complete": boolean})
        }
        PlanType::Iterative => {
            json!({"description": string, "tasks": tasks, "is_complete": boolean})
        }
    };
    let members = planner.members.clone();
    decision::output_schema(properties, move |plan: &Plan| plan.validate(&members))
}
