//! What a first run needs: a provider's key, and cards to start from.

use std::fs::Permissions;
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};

use crate::environment::paths::{self, CONFIG_NAMES, Paths};
use crate::environment::{Spanned, edit, short_path};
use crate::model::{self, Model, Models, Overrides, Provider};
use crate::os;

const KEY_CHECK_TIMEOUT: Duration = Duration::from_secs(10);

/// The providers that need nothing but a key: each one's label, and its name in model strings.
const KEY_PROVIDERS: [(&str, &str); 11] = [
    ("Anthropic", "anthropic"),
    ("OpenAI", "responses"),
    ("Google", "google"),
    ("OpenRouter", "openrouter"),
    ("xAI", "xai"),
    ("DeepSeek", "deepseek"),
    ("Groq", "groq"),
    ("Hugging Face", "hf"),
    ("Moonshot", "moonshot"),
    ("Z.ai", "zai"),
    ("Alibaba Cloud", "aliyun"),
];

macro_rules! cards {
    ($($name:literal),+) => {
        [$((concat!("agent-cards/", $name, ".md"), include_str!(concat!("../../agent-cards/", $name, ".md")))),+]
    };
}

const CARDS: [(&str, &str); 8] =
    cards!["dev", "planner", "reviewer", "security", "build", "audit", "triage", "solid_plan"];

/// A provider whose key a person can paste.
#[derive(Clone, Copy)]
pub struct KeyProvider {
    pub label: &'static str,
    pub provider: &'static Provider,
}

/// The result of trying a key on its provider.
pub enum KeyCheck {
    /// With the models that it lists.
    NotRefused(Vec<String>),
    Refused,
    /// With the reason.
    Unchecked(String),
}

impl KeyProvider {
    pub fn all() -> Vec<Self> {
        let with_provider = |(label, name)| Some(Self { label, provider: Provider::named(name)? });
        KEY_PROVIDERS.into_iter().filter_map(with_provider).collect()
    }

    /// By its label or its name, or that of a provider that shares its key.
    pub fn named(name: &str) -> Option<Self> {
        Self::all().into_iter().find(|it| {
            let names = [it.label, it.provider.name, it.provider.sibling.unwrap_or(it.label)];
            names.iter().any(|known| known.eq_ignore_ascii_case(name))
        })
    }

    /// The provider of `model`, if the model cannot be used for want of its key.
    pub fn lacking_key_for(models: &Models, model: &Model) -> Option<Self> {
        let found = Self::named(model.provider())?;
        (model.ready().is_err() && models.key_source(found.provider).is_none()).then_some(found)
    }

    /// The usual variable for its key.
    pub fn variable(self) -> &'static str {
        self.provider.key_variables.first().copied().unwrap_or_default()
    }

    /// Asks for its list of models with `key`, which costs nothing.
    pub async fn check(self, models: &Models, key: &str) -> KeyCheck {
        let any_model = Spanned::nowhere(format!("{}.any", self.provider.name));
        let overrides = Overrides { api_key: Some(key.into()), ..Overrides::default() };
        let model = match models.resolve(&any_model, &overrides) {
            Ok(model) => model,
            Err(error) => return KeyCheck::Unchecked(error.message),
        };
        match tokio::time::timeout(KEY_CHECK_TIMEOUT, model.list_provider_models()).await {
            Ok(Ok(names)) => KeyCheck::NotRefused(names),
            Ok(Err(error)) if error.kind == model::ErrorKind::Unauthorized => KeyCheck::Refused,
            Ok(Err(error)) => KeyCheck::Unchecked(error.message.replace(key, "…")),
            Err(_) => KeyCheck::Unchecked("it did not answer in time".into()),
        }
    }

    /// Saves the key for all projects, in a file that only its owner can read, and returns that.
    pub fn save(self, key: &str) -> Result<PathBuf> {
        let file = paths::user_secrets().context("there is no home folder to keep the key in")?;
        let failed = |why: String| {
            let variable = self.variable();
            anyhow!("the key is not saved: {why}; set {variable} instead")
        };
        make_private(&file).map_err(|error| {
            failed(format!("cannot write {}: {error}", short_path(&file).display()))
        })?;
        // Saved as `${VARIABLE:key}`, so that the variable still wins if it is set later.
        let setting = format!("${{{}:{key}}}", self.variable());
        // Only the message is kept, since the rest of a diagnostic quotes the key.
        edit::set(&file, &[self.provider.name, "api_key"], setting.into())
            .map_err(|error| failed(error.message))?;
        Ok(file)
    }
}

/// Whether `text` could be an API key, and not a line of something else that was pasted.
pub fn is_key(text: &str) -> bool {
    let is_allowed = |letter: char| letter.is_ascii_alphanumeric() || "-_.:+/=~".contains(letter);
    !text.is_empty() && text.chars().all(is_allowed)
}

/// Creates the file if need be, before there is a key in it.
fn make_private(file: &Path) -> io::Result<()> {
    if let Some(folder) = file.parent() {
        os::files::create_private_folder(folder)?;
    }
    let file = os::files::private().append(true).create(true).open(file)?;
    file.set_permissions(Permissions::from_mode(0o600))
}

/// One file of the starter environment.
pub struct StarterFile {
    pub path: PathBuf,
    /// False if it was there already, and was kept.
    pub is_created: bool,
}

/// Writes a starter config and cards into `home`, and overwrites nothing.
pub fn write_starter(paths: &Paths, home: &Path) -> Result<Vec<StarterFile>> {
    let mut files = Vec::new();
    // A new config would hide the one that the folder already has elsewhere.
    if paths.config.is_none() {
        files.push((CONFIG_NAMES[0], include_str!("starter_config.yaml")));
    }
    files.push((".gitignore", "*.secrets.yaml\n"));
    files.extend(CARDS);
    let mut outcomes = Vec::new();
    for (name, text) in files {
        let path = home.join(name);
        let is_created =
            create(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
        outcomes.push(StarterFile { path, is_created });
    }
    Ok(outcomes)
}

/// False if the file is there already, or the same card is under another extension.
fn create(path: &Path, text: &str) -> io::Result<bool> {
    if let Some(folder) = path.parent() {
        std::fs::create_dir_all(folder)?;
    }
    let is_card = path.extension().is_some_and(|extension| extension == "md");
    if is_card
        && ["yaml", "yml", "markdown"].iter().any(|other| path.with_extension(other).exists())
    {
        return Ok(false);
    }
    match std::fs::File::create_new(path) {
        Ok(mut file) => {
            file.write_all(text.as_bytes())?;
            Ok(true)
        }
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
        Err(error) => Err(error),
    }
}
