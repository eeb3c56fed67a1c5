//! Prepares each card that talks to a model: resolves its models, instruction, servers and skills.
//!
//! Every agent that a run can reach is prepared before the run begins, so that all mistakes are
//! shown together and none costs a model call.

use std::cell::OnceCell;
use std::collections::HashMap;
use std::sync::Arc;

use serde_json::json;

use super::hosted;
use super::instruction::{Instruction, InstructionSources};
use super::services::{FrontEnd, Services};
use crate::environment::card::{Agent, Card, Kind, Member};
use crate::environment::fields::Problems;
use crate::environment::hosted::HostedServer;
use crate::environment::skill::{self, Skill};
use crate::environment::{Diagnostic, Diagnostics, Spanned, paths};
use crate::knowledge::Knowledge;
use crate::model::{Model, Overrides};
use crate::tools::mcp::McpServer;
use crate::tools::shell::Shell;

/// A card with all that its turns need.
#[derive(Clone)]
pub struct PreparedAgent {
    pub card: Member,
    /// The card's settings, with the conversation's laid over them.
    pub agent: Agent,
    pub model: Arc<Model>,
    pub fallbacks: Vec<Arc<Model>>,
    pub instruction: Instruction,
    pub servers: Vec<Arc<McpServer>>,
    /// The servers that its provider connects to.
    pub hosted: Vec<HostedServer>,
    pub skills: Arc<[Skill]>,
    pub shell: Option<Shell>,
    pub knowledge: Option<Knowledge>,
}

/// The prepared agents of one run.
#[derive(Default)]
pub struct PreparedAgents {
    /// Keyed by the card's address, since built-in cards may share a name with the user's.
    agents: HashMap<usize, Arc<PreparedAgent>>,
    pub warnings: Vec<Diagnostic>,
}

/// How much must be in place.
#[derive(Clone, Copy, PartialEq)]
pub enum Needs {
    /// Enough to describe or replay the cards.
    Definitions,
    /// Keys too.
    Everything,
}

fn address(card: &Member) -> usize {
    Arc::as_ptr(card) as usize
}

impl PreparedAgents {
    /// Prepares all that a run of `root` can reach, or gives every mistake.
    pub fn prepare(services: &Services, root: &Member, needs: Needs) -> Result<Self, Diagnostics> {
        let problems = Problems::default();
        let agents = Self::of(services, &root.reachable(), needs, &problems);
        if needs == Needs::Everything {
            agents.require_prices(services, root, &problems);
        }
        let (errors, warnings) = problems.split();
        Diagnostics(errors).into_result()?;
        Ok(Self { warnings, ..agents })
    }

    /// Prepares those of `cards` that it can, and reports on the others.
    pub fn of(services: &Services, cards: &[Member], needs: Needs, problems: &Problems) -> Self {
        let preparer = Preparer { services, needs, problems, shared_skills: OnceCell::new() };
        let agents = cards
            .iter()
            .filter_map(|card| Some((address(card), Arc::new(preparer.prepare(card)?))));
        Self { agents: agents.collect(), warnings: Vec::new() }
    }

    pub fn prepared(&self, card: &Member) -> Option<Arc<PreparedAgent>> {
        self.agents.get(&address(card)).cloned()
    }

    /// Reports each model with no price that a dollar budget would have to cover.
    pub fn require_prices(&self, services: &Services, root: &Member, problems: &Problems) {
        let mut capped = root.reachable();
        if services.budget().usd.is_none() {
            let with_budgets = capped.iter().filter(|card| card.budget.usd.is_some());
            capped = with_budgets.flat_map(Card::reachable).collect();
        }
        for prepared in capped.iter().filter_map(|card| self.prepared(card)) {
            for model in prepared.models().filter(|model| model.info.price.is_none()) {
                problems.add(unknown_price_error(model));
            }
        }
    }
}

pub fn unknown_price_error(model: &Model) -> Diagnostic {
    Diagnostic::new(format!(
        "a dollar budget cannot be kept, because the price of {} is unknown",
        model.id
    ))
    .help("cap tokens or calls instead, or give the model an overlay with `metadata.price`")
}

impl PreparedAgent {
    /// Its model, and then its fallbacks.
    pub fn models(&self) -> impl Iterator<Item = &Arc<Model>> {
        [&self.model].into_iter().chain(&self.fallbacks)
    }

    /// What the card asks for besides its instruction, one thing a line, for a replay to compare.
    pub fn setup(&self) -> String {
        let agent = &self.agent;
        let mut lines = vec![
            format!("model: {}", self.model.id),
            format!("settings: {}", json!(agent.params.clone().or(&self.model.own_params))),
        ];
        let connected = self.servers.iter().map(|server| &server.spec.name);
        for server in connected.chain(self.hosted.iter().map(|server| &server.name)) {
            let tools = agent.tools.patterns(server).unwrap_or(vec!["*"]);
            lines.push(format!("server: {server} {}", tools.join(" ")));
        }
        for child in &agent.delegation.agents {
            lines.push(format!("agent: {}: {}", child.name, child.summary()));
        }
        for entrypoint in agent.python.entrypoints() {
            lines.push(format!("python: {}", entrypoint.function));
        }
        let switches = [
            ("shell", agent.shell),
            ("subagents", agent.subagents),
            ("harness_tools", agent.harness_tools),
            ("human_input", agent.human_input),
            ("knowledge", !agent.knowledge.is_empty()),
            ("memory", agent.memory),
        ];
        for (name, is_on) in switches {
            if is_on {
                lines.push(format!("{name}: true"));
            }
        }
        lines.join("\n")
    }
}

struct Preparer<'a> {
    services: &'a Services,
    needs: Needs,
    problems: &'a Problems,
    shared_skills: OnceCell<Arc<[Skill]>>,
}

impl Preparer<'_> {
    /// The card's agent, with the flags laid over it. They leave a workflow's own model alone.
    fn with_settings(&self, card: &Card) -> Option<Agent> {
        let settings = &self.services.settings;
        let mut agent = card.agent()?.clone();
        if !matches!(card.kind, Kind::Agent(_)) {
            return Some(agent);
        }
        let smart = settings.smart.contains(&card.name);
        agent.smart |= smart;
        agent.harness_tools |= smart;
        agent.subagents |= smart || settings.subagents.contains(&card.name);
        agent.subagents &= !settings.no_subagents;
        if let Some(model) = &settings.subagent_model {
            agent.subagent_model = Some(Spanned::nowhere(model.clone()));
        }
        agent.shell = settings.shell.unwrap_or(agent.shell);
        if let Some(tuning) = settings.tuning.get(&card.name) {
            agent.params = agent.params.or(&tuning.clone().into());
        }
        Some(agent)
    }

    fn prepare(&self, card: &Member) -> Option<PreparedAgent> {
        let services = self.services;
        let settings = &services.settings;
        let agent = self.with_settings(card)?;
        let skills = self.skills(card, &agent);
        let instruction = Instruction::build(
            &InstructionSources { services, card, agent: &agent, skills: &skills },
            self.problems,
        );
        if self.needs == Needs::Everything {
            self.problems.extend(instruction.unfilled.iter().cloned());
        }
        // A skill often has scripts to run, and fa's own user is asked before each.
        let offered_shell = !skills.is_empty()
            && services.human.is_some()
            && services.front_end != FrontEnd::Server
            && settings.shell.is_none();
        let shell = if agent.shell || offered_shell { self.shell(&agent) } else { None };
        let knowledge = (!agent.knowledge.is_empty()).then(|| self.knowledge(&agent));
        let specs = services.server_specs(card, self.problems);
        let hosted = hosted::servers(&specs, &agent, self.problems);
        let connected = specs.iter().filter(|spec| !spec.is_hosted());
        let servers: Vec<_> =
            connected.map(|spec| services.runtime.servers().server(spec)).collect();
        self.refuse_unsupported(&agent, shell.is_some(), &servers);
        let model = self.usable(services.model_for(card, self.problems)?)?;
        self.warn_of_ignored_params(&agent, &model);
        self.check_other_models(&agent);
        self.problems.ok_or_record(hosted::check(&model, &hosted));
        let mut fallbacks = self.fallbacks(&agent, &model);
        fallbacks.retain(|fallback| {
            let Err(error) = hosted::check(fallback, &hosted) else { return true };
            let message = format!("{}, so it is not a fallback", error.message);
            self.problems.add(Diagnostic::new(message).into_warning());
            false
        });
        Some(PreparedAgent {
            card: card.clone(),
            agent,
            model,
            fallbacks,
            instruction,
            servers,
            hosted,
            skills,
            shell,
            knowledge,
        })
    }

    fn warn_of_ignored_params(&self, agent: &Agent, model: &Model) {
        for name in model.ignored(&agent.params) {
            let message = format!("{} does not take `{name}` here, so it is left out", model.id);
            self.problems.add(Diagnostic::new(message).into_warning());
        }
    }

    /// Reports a wrong name for the model of its subagents, or of a server's sampling.
    fn check_other_models(&self, agent: &Agent) {
        let mut names = Vec::from_iter(agent.subagent_model.clone());
        for server in &agent.servers {
            names.extend(server.settings.sampling_model.clone().map(Spanned::nowhere));
        }
        for name in names {
            self.problems
                .ok_or_record(self.services.runtime.models().resolve(&name, &Overrides::default()));
        }
    }

    fn refuse_unsupported(&self, agent: &Agent, has_shell: bool, servers: &[Arc<McpServer>]) {
        let environment = self.services.environment();
        if environment.options.offline {
            return;
        }
        let unsupported = &environment.config.unsupported;
        let has_tools = has_shell || !servers.is_empty() || !agent.python.tools.is_empty();
        self.problems.extend(unsupported.with_shell.clone().filter(|_| has_shell));
        self.problems.extend(unsupported.with_tools.clone().filter(|_| has_tools));
    }

    fn knowledge(&self, agent: &Agent) -> Knowledge {
        let runtime = &self.services.runtime;
        let models = match self.needs {
            Needs::Everything => self.problems.ok_or_record(runtime.models().for_search()),
            Needs::Definitions => runtime.models().for_search().ok(),
        };
        runtime.knowledge(&agent.knowledge, models.unwrap_or_default())
    }

    fn usable(&self, model: Arc<Model>) -> Option<Arc<Model>> {
        if self.needs == Needs::Everything {
            self.problems.ok_or_record(model.ready())?;
        }
        Some(model)
    }

    fn fallbacks(&self, agent: &Agent, primary: &Model) -> Vec<Arc<Model>> {
        let models = self.services.runtime.models();
        let named = agent.fallback_models.as_ref().unwrap_or(&models.settings.fallback_models);
        let mut fallbacks = Vec::new();
        for name in named {
            let Some(model) =
                self.problems.ok_or_record(models.resolve(name, &Overrides::default()))
            else {
                continue;
            };
            if model.id == primary.id || self.needs == Needs::Definitions {
                continue;
            }
            match model.ready() {
                Ok(()) => fallbacks.push(model),
                Err(error) => {
                    let message =
                        format!("the fallback {} is skipped: {}", model.id, error.message);
                    self.problems.add(Diagnostic { message, ..error }.into_warning());
                }
            }
        }
        fallbacks
    }

    fn skills(&self, card: &Card, agent: &Agent) -> Arc<[Skill]> {
        let environment = self.services.environment();
        let discover = |folders: Vec<_>| {
            let mut warnings = Vec::new();
            let skills = skill::discover(&folders, &mut warnings);
            self.problems.extend(warnings);
            Arc::from(skills)
        };
        let folder = |given: &Spanned<String>| {
            let folder = paths::resolve(&environment.paths.workspace, &given.value);
            if !folder.is_dir() {
                self.problems.add(
                    given
                        .location
                        .warning("there is no such folder")
                        .help("`skills` paths are relative to the workspace"),
                );
            }
            folder
        };
        match &agent.skills {
            Some(own) => discover(own.iter().map(folder).collect()),
            None if card.instruction.placeholders().any(|it| it.name == "agentSkills") => {
                self.shared_skills.get_or_init(|| discover(environment.skill_folders())).clone()
            }
            None => Arc::default(),
        }
    }

    fn shell(&self, agent: &Agent) -> Option<Shell> {
        let mut shell = self.services.shell();
        let workspace = shell.cwd.clone();
        if let Some(Spanned { value, location }) = &agent.cwd {
            shell.cwd = paths::resolve(&workspace, value);
            if !shell.cwd.is_dir() {
                self.problems.add(
                    location
                        .error("there is no such folder")
                        .help("`cwd` is relative to the workspace"),
                );
            }
        }
        if self.needs == Needs::Definitions {
            return Some(shell);
        }
        let refused = |error: std::io::Error| {
            Diagnostic::new(error.to_string()).help("set `sandbox: off` to run commands unconfined")
        };
        let paths = &self.services.environment().paths;
        self.problems.ok_or_record(shell.sandboxed(paths).map_err(refused))
    }
}
