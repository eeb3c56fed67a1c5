//! An agent's instruction, with its placeholders filled.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use serde_json::Value;

use super::placeholder::{self, Unfilled};
use super::services::{FrontEnd, Services};
use crate::encoding::{self, INPUT_LIMIT, MIB};
use crate::environment::card::{Agent, Card, Kind, Member, as_text};
use crate::environment::fields::Problems;
use crate::environment::skill::Skill;
use crate::environment::template::{self, Piece, Template};
use crate::environment::yaml::FILE_LIMIT;
use crate::environment::{Diagnostic, short_path};
use crate::message::JsonObject;
use crate::model::Model;
use crate::os;
use crate::session::Digest;
use crate::tools::skills;

/// How to write cards, for an agent that does.
pub const CARD_GUIDE: &str = include_str!("card_guide.md");

#[derive(Clone, Debug, Default)]
pub struct Instruction {
    /// The text, cut at each `{{serverInstructions}}`, which only a running server can fill.
    sections: Vec<String>,
    /// Stands for the card's own words. Files that they include may be edited by the run itself,
    /// and that must not make a resume start over.
    pub key: Digest,
    /// The text with whatever varies between days and machines left as its placeholder.
    pub stable: String,
    /// A warning for each placeholder that was left for want of a `--var`.
    pub unfilled: Vec<Diagnostic>,
    /// Kept if the text uses an input, whose value is known only when the card runs.
    awaiting_inputs: Option<Arc<[Segment]>>,
}

/// A stretch of an instruction. `written` is a placeholder with its braces.
#[derive(Debug)]
enum Segment {
    Text(String),
    Filled {
        filling: Filling,
        written: String,
    },
    ServerInstructions {
        written: String,
    },
    Input {
        name: String,
        written: String,
    },
    /// One of the card's `messages`. It is sent apart, but counts as the card's own words.
    Message(String),
}

/// A placeholder's value. The variant says what notices when it changes between executions.
#[derive(Debug)]
enum Filling {
    /// A resume and a replay both notice a change.
    Own(String),
    /// Only a replay does.
    Included(String),
    /// Neither does.
    Varying(String),
}

impl Filling {
    fn text(&self) -> &str {
        let (Self::Own(text) | Self::Included(text) | Self::Varying(text)) = self;
        text
    }
}

/// What an include does about a file that does not exist.
#[derive(Clone, Copy, PartialEq)]
enum IfMissing {
    Fail,
    Skip,
}

/// What placeholders are filled from.
pub struct InstructionSources<'a> {
    pub services: &'a Services,
    pub card: &'a Card,
    pub agent: &'a Agent,
    pub skills: &'a [Skill],
}

impl Instruction {
    /// An instruction with no placeholders.
    pub fn plain(text: &str) -> Self {
        Self {
            sections: vec![text.into()],
            key: Digest::of(text),
            stable: text.into(),
            ..Self::default()
        }
    }

    pub fn build(sources: &InstructionSources, problems: &Problems) -> Self {
        let template = sources.complete_template();
        let mut segments = Vec::new();
        let mut unfilled = Vec::new();
        let mut length = template.text.len();
        for piece in template.pieces() {
            let placeholder = match piece {
                Piece::Text(text) => {
                    segments.push(Segment::Text(text.into()));
                    continue;
                }
                Piece::Placeholder(placeholder) => placeholder,
            };
            let written = placeholder.written.to_owned();
            if sources.card.inputs.get(placeholder.name).is_some() {
                segments.push(Segment::Input { name: placeholder.name.into(), written });
                continue;
            }
            if placeholder.name == "serverInstructions" {
                segments.push(Segment::ServerInstructions { written });
                continue;
            }
            match sources.fill(placeholder.name, problems) {
                Ok(Some(filling)) => {
                    length = length - written.len() + filling.text().len();
                    segments.push(Segment::Filled { filling, written });
                }
                Ok(None) => {
                    match placeholder::explain(&template, &placeholder, &sources.variable_names()) {
                        Unfilled::Misspelt(warning) => problems.add(warning),
                        Unfilled::NeedsValue(warning) => unfilled.push(warning),
                        Unfilled::Literal => {}
                    }
                    segments.push(Segment::Text(written));
                }
                Err(error) => problems.add(error.or_at(&template.location_of(&placeholder))),
            }
            if length > INPUT_LIMIT {
                let limit = INPUT_LIMIT / MIB;
                let message =
                    format!("with what it includes, this is past the limit of {limit} MiB");
                problems
                    .add(template.location.error(message).help("give large files as `knowledge`"));
                break;
            }
        }
        for message in &sources.agent.messages {
            segments.push(Segment::Message(format!(
                "\n[{:?}] {}",
                message.role,
                message.describe()
            )));
        }
        let mut instruction = Self { unfilled, ..Self::join(&segments, &JsonObject::new()) };
        if segments.iter().any(|segment| matches!(segment, Segment::Input { .. })) {
            instruction.awaiting_inputs = Some(segments.into());
        }
        instruction
    }

    /// The instruction with these values for its card's inputs. `None` if it uses no input.
    pub fn with_inputs(&self, inputs: &JsonObject) -> Option<Self> {
        Some(Self::join(self.awaiting_inputs.as_ref()?, inputs))
    }

    fn join(segments: &[Segment], inputs: &JsonObject) -> Self {
        let mut sections = Vec::new();
        let mut section = String::new();
        let mut stable = String::new();
        let mut own = String::new();
        for segment in segments {
            let value;
            let [for_model, for_replay, for_key]: [&str; 3] = match segment {
                Segment::Text(text) => [text, text, text],
                Segment::Message(text) => ["", text, text],
                Segment::Filled { filling: Filling::Own(text), .. } => [text, text, text],
                Segment::Filled { filling: Filling::Included(text), written } => {
                    [text, text, written]
                }
                Segment::Filled { filling: Filling::Varying(text), written } => {
                    [text, written, written]
                }
                Segment::ServerInstructions { written } => {
                    sections.push(std::mem::take(&mut section));
                    ["", written, written]
                }
                Segment::Input { name, written } => {
                    value = match inputs.get(name) {
                        Some(Value::Null) => String::new(),
                        Some(value) => as_text(value),
                        None => written.clone(),
                    };
                    [&value, &value, &value]
                }
            };
            section.push_str(for_model);
            stable.push_str(for_replay);
            own.push_str(for_key);
        }
        sections.push(section);
        Self { sections, key: Digest::of(own), stable, ..Self::default() }
    }

    pub fn mentions_servers(&self) -> bool {
        self.sections.len() > 1
    }

    /// The text for the model.
    pub fn render(&self, server_instructions: &str) -> String {
        let mut text = self.sections.join(server_instructions);
        // Placeholders that came to nothing leave gaps behind.
        while text.contains("\n\n\n\n") {
            text = text.replace("\n\n\n\n", "\n\n");
        }
        text.trim().into()
    }
}

impl InstructionSources<'_> {
    fn variable_names(&self) -> Vec<&str> {
        let given = self.services.settings.variables.keys();
        given
            .chain(self.agent.variables.keys())
            .map(String::as_str)
            .chain(self.card.inputs.names())
            .collect()
    }

    /// The card's text, followed by what its type needs and its author need not write.
    fn complete_template(&self) -> Template {
        let mut template = self.card.instruction.clone();
        let has = |name: &str| {
            self.card.instruction.placeholders().any(|placeholder| placeholder.name == name)
        };
        let members = if has("agents") { "(listed above)" } else { "{{agents}}" };
        let mut add = |text: &str| template.text.extend(["\n\n", text]);
        if let Some((prompt, _)) = member_choice_prompt(self.card) {
            add(&template::fill(prompt, &[("members", members)]));
        }
        if self.agent.smart && !has("internal:agent_cards") {
            add(include_str!("smart.md"));
        }
        if self.agent.skills.as_ref().is_some_and(|own| !own.is_empty()) && !has("agentSkills") {
            add("{{agentSkills}}");
        }
        template
    }

    /// `None` if nothing has that name.
    fn fill(&self, name: &str, problems: &Problems) -> Result<Option<Filling>, Diagnostic> {
        let runtime = &self.services.runtime;
        let paths = &runtime.environment().paths;
        let shown = |path: Option<&Path>| {
            Filling::Varying(path.map(|path| path.display().to_string()).unwrap_or_default())
        };
        if let Some(value) =
            self.services.settings.variables.get(name).or(self.agent.variables.get(name))
        {
            return Ok(Some(Filling::Own(value.clone())));
        }
        let (kind, argument) = match name.split_once(':') {
            Some((kind, argument)) => (kind, Some(argument.trim())),
            None => (name, None),
        };
        let filling = match (kind, argument) {
            ("file", Some(path)) => {
                Filling::Included(self.include(path, IfMissing::Fail, problems)?)
            }
            ("file_silent", Some(path)) => {
                Filling::Included(self.include(path, IfMissing::Skip, problems)?)
            }
            ("url", Some(url)) => Filling::Varying(self.page(url, problems)),
            ("internal", Some("agent_cards")) => Filling::Varying(CARD_GUIDE.trim_end().into()),
            (_, Some(_)) => return Ok(None),
            ("agentName", _) => Filling::Own(self.card.name.clone()),
            ("agentType", _) => Filling::Own(self.card.type_name().into()),
            ("agents", _) => match member_choice_prompt(self.card) {
                Some((_, members)) => Filling::Included(list_members(members)),
                None => return Ok(None),
            },
            ("agentSkills", _) => Filling::Included(skills::listing(self.skills)),
            ("currentDate", _) => {
                Filling::Varying(os::clock::now().strftime("%d %B %Y").to_string())
            }
            ("hostPlatform", _) => Filling::Varying(platform()),
            ("env", _) => Filling::Varying(format!(
                "Environment:\n- Workspace: {}\n- Platform: {}",
                paths.workspace.display(),
                platform()
            )),
            ("workspaceRoot" | "hostWorkspaceRoot", _) => shown(Some(&paths.workspace)),
            ("environmentDir" | "homeDir", _) => shown(paths.home.as_deref()),
            ("homeAgentCardsDir" | "environmentAgentCardsDir", _) => {
                shown(paths.in_home("agent-cards").as_deref())
            }
            ("homeToolCardsDir" | "environmentToolCardsDir", _) => {
                shown(paths.in_home("tool-cards").as_deref())
            }
            ("agentCardPath", _) => shown(self.card.path.as_deref()),
            ("agentCardDir", _) => shown(self.card.path.as_deref().and_then(Path::parent)),
            ("modelReferences", _) => {
                let references = runtime.models().settings.references.iter();
                let mut lines: Vec<_> = references
                    .filter_map(|(name, model)| {
                        Some(format!("${name}={}", model.as_ref().ok()?.value))
                    })
                    .collect();
                lines.sort();
                Filling::Varying(lines.join("\n"))
            }
            ("modelName", _) => self.of_model(|model| model.name.clone()),
            ("modelProvider", _) => self.of_model(|model| model.provider().into()),
            ("executionEnvironment", _) => {
                Filling::Varying(format!("local (shell: bash, cwd: {})", paths.workspace.display()))
            }
            ("executionEnvironmentName" | "executionEnvironmentKind", _) => {
                Filling::Varying("local".into())
            }
            ("executionEnvironmentShell", _) => Filling::Varying("bash".into()),
            ("executionEnvironmentCwd", _) => shown(Some(&paths.workspace)),
            ("pythonVer", _) => Filling::Varying(python_version()),
            ("clientDisplay", _) => Filling::Varying(match self.services.front_end {
                FrontEnd::Own => "a terminal".into(),
                FrontEnd::Editor => "an editor".into(),
                FrontEnd::Server => "another program".into(),
            }),
            ("model_specific", _) => {
                self.of_model(|model| model.guidance.clone().unwrap_or_default())
            }
            ("agentInternalResources" | "executionEnvironmentProvider", _) => {
                Filling::Varying(String::new())
            }
            _ => return Ok(None),
        };
        Ok(Some(filling))
    }

    /// Empty if the card has no usable model, which is reported elsewhere.
    fn of_model(&self, fact: impl Fn(&Model) -> String) -> Filling {
        let model = self.services.model_for(self.card, &Problems::default());
        Filling::Varying(model.map(|model| fact(&model)).unwrap_or_default())
    }

    /// Empty where nothing is fetched, as in a replay or `fa check`.
    fn page(&self, url: &str, problems: &Problems) -> String {
        let Some(bytes) = self.services.runtime.fetched(url) else { return String::new() };
        if let Some(warning) = encoding::encoding_warning(&bytes) {
            let page = url.split('?').next().unwrap_or(url);
            problems.add(Diagnostic::new(format!("{page}: {warning}")).into_warning());
        }
        encoding::decode(&bytes)
    }

    fn include(
        &self,
        path: &str,
        if_missing: IfMissing,
        problems: &Problems,
    ) -> Result<String, Diagnostic> {
        let paths = &self.services.environment().paths;
        let file = match paths.confine(Path::new(path)) {
            Ok(file) => file,
            // The built-in instruction asks for AGENTS.md, which a folder may have made a link.
            Err(why)
                if if_missing == IfMissing::Skip
                    && self.card.instruction.location.file().is_none() =>
            {
                let warning = Diagnostic::new(format!("{why}, so it is not included"));
                problems
                    .add(warning.help("replace the link with a copy of the file").into_warning());
                return Ok(String::new());
            }
            Err(why) => {
                return Err(Diagnostic::new(why)
                    .help("an instruction may include only files from inside them"));
            }
        };
        let mut warn = |warning| problems.add(Diagnostic::file_warning(&file, warning));
        match encoding::read_with_warnings(&file, FILE_LIMIT, &mut warn) {
            Ok(text) => Ok(text),
            Err(error) if if_missing == IfMissing::Skip && error.kind() == ErrorKind::NotFound => {
                let named = paths.workspace.join(path);
                if named.is_symlink() {
                    let warning =
                        "it is a link to a file that does not exist, so it is not included";
                    problems.add(Diagnostic::file_warning(&named, warning));
                }
                Ok(String::new())
            }
            Err(error) => Err(Diagnostic::new(format!(
                "cannot include {}: {error}",
                short_path(&file).display()
            ))
            .help("the path is relative to the workspace; `file_silent:` skips a missing file")),
        }
    }
}

/// For a card whose model chooses among members: the prompt that tells it how, and the members.
fn member_choice_prompt(card: &Card) -> Option<(&'static str, &[Member])> {
    match &card.kind {
        Kind::Router(router) => Some((include_str!("workflow/router.md"), &router.members)),
        Kind::Planner(planner) => Some((include_str!("workflow/planner.md"), &planner.members)),
        Kind::Agent(_)
        | Kind::Chain(_)
        | Kind::Parallel(_)
        | Kind::Refine(_)
        | Kind::Maker(_)
        | Kind::Map(_)
        | Kind::Debate(_)
        | Kind::TreeSearch(_)
        | Kind::Remote(_)
        | Kind::Custom(_) => None,
    }
}

/// A list of agents for a model to choose from.
pub fn list_members(members: &[Member]) -> String {
    members
        .iter()
        .map(|member| format!("- {}: {}", member.name, member.summary()))
        .collect::<Vec<_>>()
        .join("\n")
}

fn platform() -> String {
    format!("{} {}", std::env::consts::OS, std::env::consts::ARCH)
}

/// That of the `python3` on the PATH.
fn python_version() -> String {
    let output = std::process::Command::new("python3").arg("--version").output();
    let printed = output.map(|output| encoding::decode(&output.stdout)).unwrap_or_default();
    printed.trim().strip_prefix("Python ").unwrap_or("not installed").into()
}
