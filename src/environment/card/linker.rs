//! Builds cards from their files, and resolves the names of their members.
//!
//! A member is built when a card first names it, so building recurses. Cycles, unknown names and
//! nesting past [`DEPTH_LIMIT`] are errors.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::sync::Arc;

use indexmap::IndexMap;

use super::file::{CardFile, Document, normalize_name};
use super::{Agent, Card, Check, DEPTH_LIMIT, Inputs, Kind, Member, claude_code, kind};
use crate::environment::config::Config;
use crate::environment::fields::{Fields, FromNode, Problems};
use crate::environment::paths::Paths;
use crate::environment::policy::{Budget, Permissions};
use crate::environment::template::Template;
use crate::environment::yaml::Node;
use crate::environment::{Diagnostic, Options, Spanned};
use crate::spelling::suggest;

/// A card, or why it cannot run.
pub type BuildResult = Result<Member, Arc<BrokenCard>>;

/// Why a card cannot run: mistakes of its own, and members that cannot run.
#[derive(Debug, Default)]
pub struct BrokenCard {
    pub own: Vec<Diagnostic>,
    pub members: Vec<String>,
}

/// A card whose fields are being read.
struct InProgress {
    name: String,
    broken_members: Vec<String>,
}

/// Builds each card of an environment once.
pub struct Linker<'a> {
    pub paths: &'a Paths,
    pub config: &'a Config,
    pub options: &'a Options,
    files: &'a IndexMap<String, CardFile>,
    /// The cards from `tool-cards` and the like, keyed by the agent that gets them as tools.
    attached: &'a HashMap<String, Vec<String>>,
    built: RefCell<HashMap<String, BuildResult>>,
    /// The cards being built, outermost first.
    stack: RefCell<Vec<InProgress>>,
    /// Set while the build unwinds from [`DEPTH_LIMIT`]. Only the outermost card gets the error:
    /// those beneath it may be within the limit, so their results are not cached.
    too_deep: Cell<bool>,
    /// By card's name.
    pub warnings: RefCell<IndexMap<String, Vec<Diagnostic>>>,
}

impl<'a> Linker<'a> {
    pub fn new(
        paths: &'a Paths,
        config: &'a Config,
        options: &'a Options,
        files: &'a IndexMap<String, CardFile>,
        attached: &'a HashMap<String, Vec<String>>,
    ) -> Self {
        Self {
            paths,
            config,
            options,
            files,
            attached,
            built: RefCell::default(),
            stack: RefCell::default(),
            too_deep: Cell::new(false),
            warnings: RefCell::default(),
        }
    }

    /// Builds the card and its members, or returns the earlier result.
    pub fn build(&self, file: &CardFile) -> BuildResult {
        if let Some(built) = self.built.borrow().get(&file.name) {
            return built.clone();
        }
        self.stack
            .borrow_mut()
            .push(InProgress { name: file.name.clone(), broken_members: Vec::new() });
        let problems = Problems::default();
        let document = problems.ok_or_record(file.document.as_ref().map_err(Clone::clone));
        let card = document.and_then(|document| self.read(file, document, &problems));
        let finished = self.stack.borrow_mut().pop();
        let members = finished.map(|card| card.broken_members).unwrap_or_default();

        let outermost = self.stack.borrow().is_empty();
        if self.too_deep.get() && !outermost {
            return Err(Arc::default());
        }
        if self.too_deep.take() || card.as_ref().is_some_and(|card| card.depth > DEPTH_LIMIT) {
            let error = file
                .name_location()
                .error(format!("workflows are nested past the limit of {DEPTH_LIMIT} levels"));
            problems.add(error.help("flatten some of them into one chain"));
        }
        let (mut own, warnings) = problems.split();
        if self.options.offline {
            own.retain(|error| !error.is_deferred());
        }
        self.warnings.borrow_mut().insert(file.name.clone(), warnings);
        let built = match card {
            Some(card) if own.is_empty() && members.is_empty() => Ok(Arc::new(card)),
            _ => Err(Arc::new(BrokenCard { own, members })),
        };
        self.built.borrow_mut().insert(file.name.clone(), built.clone());
        built
    }

    fn read(&self, file: &CardFile, document: &Document, problems: &Problems) -> Option<Card> {
        problems.extend(document.warnings.iter().cloned());
        let translated = claude_code::translate(&document.fields, self.config, problems);
        Fields::read(translated.as_ref().unwrap_or(&document.fields), problems, |fields| {
            // `CardFile` has used these two already. Reading them reports a wrong type.
            fields.get::<String>("name");
            fields.get::<bool>("default");
            if let Some(Spanned { value: 2_u64.., location }) = fields.get("schema_version") {
                problems.add(location.error("fa reads cards of `schema_version: 1` only"));
            }
            let description = fields.get("description");
            let tool_only = fields.or_default("tool_only");
            let budget = fields.section("budget", Budget::read);
            let permissions = Permissions::of_card(&file.name, fields);
            let mut instruction = read_instruction(fields, &document.body);
            let inputs = Inputs::read(fields);
            let mut kind = kind::read(fields, self, &mut instruction, &inputs)?;
            if !inputs.is_empty()
                && let Some(schema) = fields.node("tool_input_schema")
            {
                let error = schema.location.error("`inputs` already gives this card's arguments");
                problems.add(error.help("keep one of the two"));
            }
            if let Kind::Agent(agent) = &mut kind {
                self.attach_tool_cards(file, agent, problems);
            }
            if let (Kind::Remote(_), Some(rule)) = (&kind, permissions.iter().next()) {
                let warning = rule.location.warning("rules cannot bind an agent on another server");
                problems.add(warning.help("give them in that server's own cards"));
            }

            let mut card = Card {
                name: file.name.clone(),
                description,
                instruction,
                inputs,
                tool_only,
                budget,
                permissions,
                path: file.path.clone(),
                kind,
                depth: 0,
            };
            card.depth =
                card.members().iter().map(|(_, member)| member.depth + 1).max().unwrap_or(0);
            Some(card)
        })
    }

    /// Adds the tool cards that belong to this agent, unless it lists them itself.
    fn attach_tool_cards(&self, file: &CardFile, agent: &mut Agent, problems: &Problems) {
        let tools = &mut agent.delegation.agents;
        for name in self.attached.get(&file.name).into_iter().flatten() {
            let is_listed = tools.iter().any(|tool| tool.name == *name);
            let tool = self.member(&Node::text(name, &file.name_location()), problems);
            if !is_listed {
                tools.extend(tool);
            }
        }
    }

    /// The card that `node` names.
    pub fn member(&self, node: &Node, problems: &Problems) -> Option<Member> {
        let name = normalize_name(&problems.ok_or_record(String::from_node(node))?);
        let Some(file) = self.files.get(&name) else {
            let error = node.location.error(format!("there is no agent named `{name}`"));
            problems.add(error.help(suggest(&name, self.files.keys().map(String::as_str))));
            return None;
        };
        if let Some(cycle) = self.cycle_through(&name) {
            let error =
                node.location.error(format!("these cards run each other without end: {cycle}"));
            problems.add(error.help("remove one of the references"));
            return None;
        }
        if self.too_deep.get() || self.stack.borrow().len() > DEPTH_LIMIT {
            self.too_deep.set(true);
            return None;
        }
        let built = self.build(file).ok();
        if built.is_none()
            && !self.too_deep.get()
            && let Some(parent) = self.stack.borrow_mut().last_mut()
        {
            parent.broken_members.push(name);
        }
        built
    }

    /// The cycle as `a → b → a`, if the card of this name is already being built.
    fn cycle_through(&self, name: &str) -> Option<String> {
        let stack = self.stack.borrow();
        let start = stack.iter().position(|card| card.name == name)?;
        let mut names: Vec<_> = stack[start..].iter().map(|card| card.name.as_str()).collect();
        names.push(name);
        Some(names.join(" → "))
    }

    /// The member named under `key`, if one is.
    pub fn optional_member(&self, fields: &Fields, key: &'static str) -> Option<Member> {
        self.member(fields.node(key)?, fields.problems)
    }

    /// The member named under `key`, which must be given.
    pub fn required_member(&self, fields: &Fields, key: &'static str) -> Option<Member> {
        self.member(fields.required_node(key)?, fields.problems)
    }

    /// The members listed under `key`.
    pub fn members(&self, fields: &Fields, key: &'static str) -> Vec<Member> {
        fields.items(key).iter().filter_map(|node| self.member(node, fields.problems)).collect()
    }

    /// The members listed under `key`, of which there must be some.
    pub fn required_members(&self, fields: &Fields, key: &'static str) -> Vec<Member> {
        fields.require_items(key);
        self.members(fields, key)
    }

    /// The checks listed under `key`, with their judges resolved.
    pub fn checks(&self, fields: &Fields, key: &'static str) -> Vec<Check> {
        Check::read_list(fields, key, &|name| self.member(name, fields.problems))
    }
}

/// Older cards may have both the field and a body; the body then follows the field.
fn read_instruction(fields: &Fields, body: &Template) -> Template {
    match fields.get::<Spanned<String>>("instruction") {
        Some(Spanned { value, location }) => Template {
            text: format!("{}\n\n{}", value.trim(), body.text).trim_end().into(),
            location,
        },
        None => body.clone(),
    }
}
