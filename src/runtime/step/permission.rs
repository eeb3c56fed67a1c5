//! Decides whether a tool call may run: first the hooks, then the rules, then a person.
//!
//! All three are shown the call that will really be made: the tool's own name, and its arguments
//! after any repair or rewrite.

use serde_json::json;

use super::hooks::{Blocked, HookContext};
use super::python_hooks::{self, HookOutcome};
use super::{Caller, Step, StepPosition};
use crate::Locked;
use crate::environment::short_path;
use crate::message::{Arguments, JsonObject, ToolCall};
use crate::runtime::failure::{Detail, Result};
use crate::runtime::{Failure, FailureKind};
use crate::session::Digest;
use crate::session::question::{Question, QuestionKind, Reply};
use crate::session::record::{Refusal, RefusedBy};
use crate::text::excerpt;
use crate::tools::human::{Approval, Human, Verdict};
use crate::tools::names::{self, clean};
use crate::tools::permissions::read_only::{self, Remainder};
use crate::tools::permissions::{Grant, PermissionMode, Policy, Ruling, ToolRequest};
use crate::tools::{Access, Prepared, PreparedCall, Tool, repair_arguments};

/// Why a call is not made.
#[derive(Clone, Debug)]
pub enum Obstacle {
    /// The model named no tool that it has, or gave arguments that cannot be used.
    Mistake(String),
    Refused(Box<Refusal>),
}

impl Obstacle {
    /// What the model is told.
    pub fn into_text(self) -> String {
        match self {
            Self::Mistake(text) => text,
            Self::Refused(refusal) => refusal.reason,
        }
    }

    /// `None` for a mistake.
    pub fn refusal(&self) -> Option<Refusal> {
        match self {
            Self::Mistake(_) => None,
            Self::Refused(refusal) => Some(Refusal::clone(refusal)),
        }
    }
}

/// What the hooks, the rules and the person decided about a call.
pub struct Admission<'a> {
    /// The tool's own name, if the model called it by another.
    pub own_name: Option<String>,
    pub arguments: Arguments,
    /// The tool and the arguments to run it with, or why it may not run.
    pub outcome: std::result::Result<(&'a dyn Tool, JsonObject), Obstacle>,
    /// If the tool worked the call out beforehand, this is what was judged, and is to be made.
    pub prepared: Option<PreparedCall>,
}

/// What a call would change, as far as fa can tell.
enum Changes {
    Nothing,
    Unknown,
    Something,
}

/// Who denied a call, with the reason for the model.
struct Denial {
    by: RefusedBy,
    reason: String,
}

impl Denial {
    fn by_person(reason: &str) -> Self {
        let reason = format!("The user denied this call. {reason}").trim_end().into();
        Self { by: RefusedBy::Person, reason }
    }

    fn by_read_only_mode() -> Self {
        let reason = "Permission denied: the user has chosen read-only mode. Only plain commands \
                      that read, such as `ls`, `grep` and `git diff`, can run. Describe the change \
                      instead of making it.";
        Self { by: RefusedBy::Person, reason: reason.into() }
    }

    fn by_hook(why: &Blocked) -> Self {
        Self { by: RefusedBy::Hook, reason: format!("A hook blocked this call: {why}") }
    }
}

impl Step {
    /// The permission rules that bind this step's calls.
    pub(super) fn policy(&self) -> Policy<'_> {
        let cards = self.frame.lineage().map(|frame| &*frame.card);
        Policy::new(self.services().environment(), cards)
    }

    /// The obstacle that a Python hook puts in the way of `call`.
    pub fn blocked_by_hook(&self, call: &ToolCall, reason: &str) -> Obstacle {
        let denial = Denial { by: RefusedBy::Hook, reason: reason.into() };
        Obstacle::Refused(self.refusal(&call.name, &call.arguments.to_json(), denial))
    }

    fn refusal(&self, tool: &str, subject: &str, denial: Denial) -> Box<Refusal> {
        let secrets = self.session().secrets();
        Box::new(Refusal {
            agent: self.card().name.clone(),
            tool: tool.into(),
            subject: excerpt(&secrets.mask(subject), 200),
            by: denial.by,
            reason: secrets.mask(&denial.reason).into_owned(),
        })
    }
}

impl StepPosition {
    /// Repairs a call's arguments, and puts a model's call to the hooks and the rules.
    pub(super) async fn admit<'a>(
        &self,
        call: &ToolCall,
        tool: std::result::Result<&'a dyn Tool, Obstacle>,
        caller: Caller,
        hook_context: Option<&mut HookContext<'_>>,
    ) -> Result<Admission<'a>> {
        let unmade = |obstacle| Admission {
            own_name: None,
            arguments: call.arguments.clone(),
            outcome: Err(obstacle),
            prepared: None,
        };
        let (tool, mut arguments) = match (tool, &call.arguments) {
            (Ok(tool), Arguments::Object(arguments)) => (tool, arguments.clone()),
            (Ok(_), Arguments::Broken(text)) => {
                describe_to_hooks(hook_context, call);
                return Ok(unmade(Obstacle::Mistake(broken_arguments(text))));
            }
            (Err(obstacle), _) => {
                describe_to_hooks(hook_context, call);
                return Ok(unmade(obstacle));
            }
        };
        repair_arguments(tool, &mut arguments);
        if matches!(caller, Caller::Check { .. } | Caller::Runtime { .. }) {
            return Ok(Admission {
                own_name: None,
                arguments: Arguments::Object(arguments.clone()),
                outcome: Ok((tool, arguments)),
                prepared: None,
            });
        }

        let spec_name = tool.spec().name;
        let name = names::offered(&call.name, &spec_name);
        let as_asked = arguments.clone();
        let mut hook_verdict = match hook_context {
            Some(hook_context) => hook_context.before_tool(&name, &mut arguments, Some(tool)).await,
            None => Ok(()),
        };
        if hook_verdict.is_ok() && arguments != as_asked {
            let arguments = Arguments::Object(arguments.clone());
            let rewritten = ToolCall { name: name.clone(), arguments, ..call.clone() };
            if let HookOutcome::Raised(why) =
                python_hooks::guard_again(&self.parent, rewritten).await
            {
                hook_verdict = Err(Blocked(why));
            }
        }
        self.check_cancelled()?;
        let host = self.enter();
        let preparing = self.parent.unless_cancelled(tool.prepare(&arguments, &host));
        let (access, prepared) = match preparing.await? {
            Some(Prepared { access, call }) => (access, Some(call)),
            None => (tool.access(&arguments), None),
        };
        let request = ToolRequest {
            names: [&spec_name, &name, &clean(&spec_name)],
            access,
            shows: tool.shows(&arguments),
            // A chain's step is `repeatable` when it is safe to run twice, whatever it changes.
            is_read_only: caller == Caller::Model && tool.is_read_only(),
        };
        let denial = match hook_verdict {
            Ok(()) if matches!(caller, Caller::Step { is_subject_to_rules: false, .. }) => {
                self.apply_ruling(&request, &arguments, Ruling::Allow).await?
            }
            Ok(()) => self.permit(&request, &arguments).await?,
            Err(why) => Some(Denial::by_hook(&why)),
        };
        let outcome = match denial {
            None => Ok((tool, arguments.clone())),
            Some(denial) => {
                let subject = subject_of(&request.access, &arguments);
                Err(Obstacle::Refused(self.parent.refusal(&name, &subject, denial)))
            }
        };
        let own_name = (name != call.name).then_some(name);
        Ok(Admission { own_name, arguments: Arguments::Object(arguments), outcome, prepared })
    }

    /// The same for a call to an agent, whose tool is `spec_name`. A refusal is its failure.
    pub async fn admit_agent(
        &self,
        call: &ToolCall,
        spec_name: &str,
        hook_context: Option<&mut HookContext<'_>>,
    ) -> Result<()> {
        let mut arguments = match &call.arguments {
            Arguments::Object(arguments) => arguments.clone(),
            Arguments::Broken(text) => {
                return Err(Failure::new(FailureKind::Workflow, broken_arguments(text)));
            }
        };
        let name = names::offered(&call.name, spec_name);
        let hook_verdict = match hook_context {
            Some(hook_context) => hook_context.before_tool(&name, &mut arguments, None).await,
            None => Ok(()),
        };
        self.check_cancelled()?;
        let request = ToolRequest {
            names: [spec_name, &name, &clean(spec_name)],
            access: Access::Other,
            shows: None,
            // The agent's own calls are judged as they come.
            is_read_only: true,
        };
        let (kind, denial) = match hook_verdict {
            Err(why) => (FailureKind::Hook, Denial::by_hook(&why)),
            Ok(()) => match self.permit(&request, &arguments).await? {
                Some(denial) => (FailureKind::Refused, denial),
                None => return Ok(()),
            },
        };
        let refusal = self.parent.refusal(&name, &subject_of(&request.access, &arguments), denial);
        Err(Failure::new(kind, refusal.reason.clone()).with(Detail::Refusal(refusal)))
    }

    /// `None` if the call may run.
    async fn permit(
        &self,
        request: &ToolRequest<'_>,
        arguments: &JsonObject,
    ) -> Result<Option<Denial>> {
        let ruling = self.parent.policy().judge(request);
        self.apply_ruling(request, arguments, ruling).await
    }

    async fn apply_ruling(
        &self,
        request: &ToolRequest<'_>,
        arguments: &JsonObject,
        mut ruling: Ruling,
    ) -> Result<Option<Denial>> {
        let services = self.parent.services();
        let mode = services.permission_mode();
        if mode == PermissionMode::ReadOnly {
            match Box::pin(self.changes_of(request)).await? {
                Changes::Nothing => {}
                Changes::Unknown => ruling = ruling.max(Ruling::AskInPerson),
                Changes::Something => return Ok(Some(Denial::by_read_only_mode())),
            }
        }
        let (by, why) = match (&ruling, &services.human) {
            (Ruling::Deny(rule), _) => {
                (RefusedBy::Rule, format!(" by the rule `{rule}`. Do not try to get around it."))
            }
            (Ruling::Allow, _) | (Ruling::AskIfAttended, None) => return Ok(None),
            _ if mode == PermissionMode::ApproveAll && ruling != Ruling::AskInPerson => {
                return Ok(None);
            }
            (_, Some(human)) => {
                return Box::pin(self.ask_for_approval(&**human, request, arguments, &ruling))
                    .await;
            }
            (_, None) if services.settings.wait => {
                return Box::pin(self.wait_for_approval(request, arguments)).await;
            }
            (Ruling::AskInPerson, None) => (
                RefusedBy::Rule,
                ": this command is too intricate to check against the deny rules. \
                 Write it more simply."
                    .into(),
            ),
            (Ruling::AskUntilTrusted(rule), None) => (
                RefusedBy::Unattended,
                format!(
                    ": this needs approval, and nobody is there to give it. The `allow` rule \
                     `{rule}` counts only once the user has run `fa trust`."
                ),
            ),
            (Ruling::Ask, None) => (
                RefusedBy::Unattended,
                ": this needs approval, and nobody is there to give it.".into(),
            ),
        };
        Ok(Some(Denial { by, reason: format!("Permission denied{why}") }))
    }

    async fn wait_for_approval(
        &self,
        request: &ToolRequest<'_>,
        arguments: &JsonObject,
    ) -> Result<Option<Denial>> {
        let subject = subject_of(&request.access, arguments);
        let shown = match &request.access {
            Access::Write { diff, .. } => format!("{subject}\n{diff}"),
            Access::Command { .. } | Access::Read(_) | Access::Other => subject,
        };
        let text = format!("May `{}` call {}?", self.parent.card().name, request.names[0]);
        let question = Question::new(QuestionKind::ToolApproval, &text, &shown);
        let arguments = self.parent.session().secrets().mask_json(json!(arguments).to_string());
        Ok(match self.ask_about_call(question, Digest::of(arguments)).await? {
            Reply::Approve => None,
            Reply::Answer(reason) | Reply::Reject(reason) => Some(Denial::by_person(&reason)),
        })
    }

    async fn changes_of(&self, request: &ToolRequest<'_>) -> Result<Changes> {
        Ok(match &request.access {
            Access::Read(_) => Changes::Nothing,
            Access::Write { .. } => Changes::Something,
            Access::Command { line, .. } if !read_only::changes_nothing(line) => Changes::Something,
            // Its flags only read, but a program of the workspace's could still run.
            Access::Command { .. } => match self.beyond_reading(request).await? {
                Some(remainder) if remainder.commands.is_empty() => Changes::Nothing,
                _ => Changes::Unknown,
            },
            Access::Other if request.is_read_only => Changes::Nothing,
            Access::Other => Changes::Unknown,
        })
    }

    async fn beyond_reading(&self, request: &ToolRequest<'_>) -> Result<Option<Remainder>> {
        let policy = self.parent.policy();
        self.parent.unless_cancelled(policy.beyond_reading(&request.access)).await
    }

    /// The prefixes that, once granted, let a command line run. Its read-only commands need none.
    /// `None` if only an approval of the very line will do.
    async fn prefix_grants(
        &self,
        request: &ToolRequest<'_>,
        ruling: &Ruling,
    ) -> Result<Option<Vec<Grant>>> {
        if *ruling != Ruling::AskIfAttended {
            return Ok(None);
        }
        let Some(remainder) = self.beyond_reading(request).await? else { return Ok(None) };
        Ok(self.parent.policy().prefix_grants(request, &remainder))
    }

    async fn ask_for_approval(
        &self,
        human: &dyn Human,
        request: &ToolRequest<'_>,
        arguments: &JsonObject,
        ruling: &Ruling,
    ) -> Result<Option<Denial>> {
        let step = &self.parent;
        let services = step.services();
        let paths = &services.environment().paths;
        let name = request.names[0];
        let grant = Grant::for_call(name, &request.access, ruling, paths);
        let mut prefixes = self.prefix_grants(request, ruling).await?;
        let is_granted = |grant: &Grant| services.approvals.locked().has(grant, &paths.workspace);
        let is_covered = || {
            is_granted(&grant) || prefixes.as_ref().is_some_and(|all| all.iter().all(is_granted))
        };
        if is_covered() {
            return Ok(None);
        }
        // One question at a time, since the answer to one may cover those that are waiting.
        let _turn = step.unless_cancelled(services.asking.lock()).await?;
        if is_covered() {
            return Ok(None);
        }
        let mut missing = prefixes.take().unwrap_or_default();
        missing.retain(|prefix| !is_granted(prefix));
        let prefix = if missing.len() == 1 { missing.pop() } else { None };

        let mut agents: Vec<_> =
            step.frame.lineage().map(|frame| frame.card.name.clone()).collect();
        agents.dedup();
        agents.reverse();
        let approval = Approval {
            step: self.key.to_string(),
            agents,
            tool: name.into(),
            arguments: arguments.clone(),
            access: request.access.clone(),
            covers: grant.covers.clone(),
            prefix: prefix.as_ref().map(|prefix| prefix.covers.clone()),
        };
        let verdict = step.unless_cancelled(human.approve(approval)).await?;
        let granted = match (&verdict, &prefix) {
            (Verdict::PrefixForSession | Verdict::PrefixAlways, Some(prefix)) => prefix,
            _ => &grant,
        };
        match verdict {
            Verdict::Once => {}
            Verdict::Session | Verdict::PrefixForSession => {
                services.approvals.locked().grant_for_session(granted)
            }
            Verdict::Always | Verdict::PrefixAlways => {
                let saved = services.approvals.locked().grant_always(granted, &paths.workspace);
                if let Err(error) = saved {
                    services.warn(format!(
                        "the approval lasts only for this session, because it cannot be saved: \
                         {error}"
                    ));
                }
            }
            Verdict::Deny(reason) => return Ok(Some(Denial::by_person(&reason))),
            Verdict::Stop => {
                step.run.cancel.cancel();
                return Err(Failure::interrupted());
            }
        }
        Ok(None)
    }
}

/// A call that cannot be made has nothing to block, but `after_tool` hooks still hear of it.
fn describe_to_hooks(hook_context: Option<&mut HookContext<'_>>, call: &ToolCall) {
    let arguments = match &call.arguments {
        Arguments::Object(arguments) => arguments.clone(),
        Arguments::Broken(_) => JsonObject::new(),
    };
    if let Some(hook_context) = hook_context {
        hook_context.set_tool(&call.name, arguments);
    }
}

/// What tells this call from others of the same tool.
fn subject_of(access: &Access, arguments: &JsonObject) -> String {
    match access {
        Access::Command { line, .. } => line.clone(),
        Access::Read(path) | Access::Write { path, .. } => short_path(path).display().to_string(),
        Access::Other => json!(arguments).to_string(),
    }
}

fn broken_arguments(text: &str) -> String {
    let start = excerpt(text, 200);
    let fault = match crate::message::json::parse_leniently(text) {
        Err(error) if !error.is_eof() => format!(" ({error})"),
        _ => String::new(),
    };
    format!(
        "The tool was not run, because its arguments are not a complete JSON object{fault}: {start}"
    )
}
