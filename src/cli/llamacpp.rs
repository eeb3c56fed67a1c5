//! `fa model llamacpp`: lists a llama.cpp server's models, and writes an overlay for one.

use anyhow::{Context, Result, bail};
use clap::{Args, Subcommand, ValueEnum};
use serde_json::{Value, json};

use super::console::Console;
use crate::environment::paths::{self, Paths};
use crate::environment::short_path;
use crate::net;
use crate::spelling::suggest;

#[derive(Args)]
pub struct LlamaCpp {
    #[command(subcommand)]
    action: Option<Action>,
    /// The server's address
    #[arg(long, alias = "base-url", global = true, default_value = "http://localhost:8080")]
    url: String,
    /// The variable that holds its key, if it wants one
    #[arg(long, global = true, value_name = "NAME")]
    api_key_env: Option<String>,
    #[arg(long, global = true, hide = true, value_enum, requires_if("env", "api_key_env"))]
    auth: Option<Auth>,
    /// The overlay's name [default: from the model's]
    #[arg(long, global = true)]
    name: Option<String>,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Auth {
    None,
    Env,
}

#[derive(Subcommand)]
enum Action {
    /// List its models (the default)
    List,
    /// Print the overlay for one
    Preview { model: String },
    /// Save that overlay, so that --model NAME uses the model
    Import { model: String },
}

impl LlamaCpp {
    pub(super) async fn run(self, paths: &Paths, console: Console) -> Result<()> {
        let models = self.list().await?;
        let (model, saves) = match &self.action {
            None | Some(Action::List) if self.json => return console.line(json!(models)),
            None | Some(Action::List) => return console.line(models.join("\n")),
            Some(Action::Preview { model }) => (model, false),
            Some(Action::Import { model }) => (model, true),
        };
        if !models.contains(model) {
            let suggestion = suggest(model, models.iter().map(String::as_str));
            bail!("the server has no model `{model}`; {suggestion}");
        }
        let name = file_stem(self.name.as_deref().unwrap_or(model));
        let overlay = self.overlay(&name, model);
        let yaml = serde_yaml::to_string(&overlay)?;
        if saves {
            let folder = paths.in_home("model-overlays").context("--no-home keeps no overlays")?;
            let file = folder.join(format!("{name}.yaml"));
            let shown = short_path(&file).display();
            if file.exists() {
                bail!("{shown} is there already; delete it, or give another --name");
            }
            std::fs::create_dir_all(&folder)
                .and_then(|()| std::fs::write(&file, &yaml))
                .with_context(|| format!("cannot write {shown}"))?;
            console.note(&format!("Wrote {shown}. `fa --model {name}` uses it."));
        }
        console.line(if self.json { overlay.to_string() } else { yaml })
    }

    fn base_url(&self) -> String {
        format!("{}/v1", self.url.trim_end_matches('/').trim_end_matches("/v1"))
    }

    fn key_variable(&self) -> Option<&str> {
        self.api_key_env.as_deref().filter(|_| self.auth != Some(Auth::None))
    }

    async fn list(&self) -> Result<Vec<String>> {
        let mut request = net::api_client()?.get(format!("{}/models", self.base_url()));
        if let Some(variable) = self.key_variable() {
            let key =
                paths::variable(variable).with_context(|| format!("{variable} is not set"))?;
            request = request.bearer_auth(key);
        }
        let sent = request.timeout(std::time::Duration::from_secs(10)).send().await;
        let response = match sent.and_then(reqwest::Response::error_for_status) {
            Ok(response) => response,
            Err(error) => bail!(
                "cannot list the server's models: {}; start llama-server, or give --url or --api-key-env",
                net::explain(error)
            ),
        };
        let list: Value =
            serde_json::from_slice(&net::read_body(response).await?).unwrap_or_default();
        let models =
            list["data"].as_array().context("the server sent no list of models; check --url")?;
        Ok(models.iter().filter_map(|model| Some(model["id"].as_str()?.to_owned())).collect())
    }

    /// The context window is left out. fa asks the server for it, since a restart may change it.
    fn overlay(&self, name: &str, model: &str) -> Value {
        let mut connection = json!({"base_url": self.base_url(), "auth": "none"});
        if let Some(variable) = self.key_variable() {
            connection["auth"] = "env".into();
            connection["api_key_env"] = variable.into();
        }
        json!({"name": name, "provider": "generic", "model": model, "connection": connection})
    }
}

/// A name with no dots or slashes, which mean other things in a model string and in a path.
fn file_stem(name: &str) -> String {
    let last = name.rsplit('/').next().unwrap_or(name).trim_end_matches(".gguf");
    last.replace(|letter: char| !letter.is_alphanumeric() && letter != '_', "-").to_lowercase()
}
