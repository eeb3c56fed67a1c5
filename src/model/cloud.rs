//! Bedrock, Vertex AI and the other providers that are reached by a region, a project or a login,
//! in place of a fixed base URL and an API key.

use super::login::{CredentialSource, aws, codex, google};
use super::provider::{Provider, ProviderQuirk};
use crate::environment::config::ModelSettings;
use crate::environment::paths::variable;
use crate::environment::provider::{ProviderSettings, Vertex};
use crate::environment::{Diagnostic, Spanned};

const DEFAULT_AWS_REGION: &str = "us-east-1";
const PROJECT_VARIABLES: [&str; 5] = [
    "ANTHROPIC_VERTEX_PROJECT_ID",
    "GOOGLE_CLOUD_PROJECT",
    "GOOGLE_PROJECT_ID",
    "GCLOUD_PROJECT",
    "GCP_PROJECT",
];
const LOCATION_VARIABLES: [&str; 5] = [
    "ANTHROPIC_VERTEX_LOCATION",
    "GOOGLE_CLOUD_LOCATION",
    "GOOGLE_CLOUD_REGION",
    "CLOUD_ML_REGION",
    "VERTEX_REGION",
];

/// The cloud that a provider is in, with its region or project.
pub enum Cloud {
    Bedrock {
        region: String,
        profile: Option<String>,
    },
    Vertex(VertexTarget),
    /// The provider has one address, or is given its own.
    None,
}

/// The parts of a Vertex AI URL.
pub struct VertexTarget {
    /// `None` leaves it to the credentials.
    project: Option<String>,
    location: String,
    publisher: &'static str,
    pub base_url: Option<Spanned<String>>,
}

impl Cloud {
    pub fn of(provider: &Provider, settings: &ModelSettings) -> Result<Self, Diagnostic> {
        if provider.has(ProviderQuirk::Vertex) {
            return VertexTarget::of(provider, settings).map(Self::Vertex);
        }
        if provider.name != "bedrock" {
            return Ok(Self::None);
        }
        let config = settings.providers[provider.block].as_ref().map_err(Clone::clone)?;
        let profile = config.aws.profile.clone();
        let usual = || aws::default_region(profile.as_deref()).map(Spanned::nowhere);
        let region = match config.aws.region.clone().or_else(usual) {
            Some(region) => region_name(region, "eu-west-1")?,
            None => DEFAULT_AWS_REGION.into(),
        };
        Ok(Self::Bedrock { region, profile })
    }

    /// The base URL for when the user gives none.
    pub fn base_url(&self) -> Option<String> {
        match self {
            Self::Bedrock { region, .. } => variable("AWS_ENDPOINT_URL")
                .or_else(|| Some(aws::origin("bedrock-runtime", region))),
            Self::Vertex(vertex) => Some(match vertex.location.as_str() {
                "global" => "https://aiplatform.googleapis.com".into(),
                area @ ("us" | "eu") => format!("https://aiplatform.{area}.rep.googleapis.com"),
                region => format!("https://{region}-aiplatform.googleapis.com"),
            }),
            Self::None => None,
        }
    }

    /// The login that stands in for the provider's key, if it has one.
    pub fn login(
        &self,
        provider: &Provider,
        config: &ProviderSettings,
    ) -> Option<CredentialSource> {
        match self {
            Self::Bedrock { region, profile } => {
                Some(CredentialSource::Aws { profile: profile.clone(), region: region.clone() })
            }
            Self::Vertex(vertex) => {
                Some(CredentialSource::Google { needs_project: vertex.project.is_none() })
            }
            Self::None if provider.name == "azure" && config.azure.uses_entra => {
                Some(CredentialSource::Entra)
            }
            // The file is not opened until a request needs it.
            Self::None if provider.has(ProviderQuirk::Subscription) => {
                codex::login_file().filter(|file| file.is_file()).map(|_| CredentialSource::Codex)
            }
            Self::None => None,
        }
    }
}

impl VertexTarget {
    fn of(provider: &Provider, settings: &ModelSettings) -> Result<Self, Diagnostic> {
        let section = |block: &str| match &settings.providers[block] {
            Ok(block) => block.vertex.clone(),
            Err(_) => Vertex::default(),
        };
        let config = section(provider.block);
        // Claude and Gemini usually share a project, but are served in different places.
        let project = config.project.or_else(|| first_variable(&PROJECT_VARIABLES, provider));
        let project = project.or_else(|| section("google").project);
        let from_variable = || first_variable(&LOCATION_VARIABLES, provider).map(Spanned::nowhere);
        let location = match config.location.or_else(from_variable) {
            Some(location) => region_name(location, "europe-west1")?,
            None => "global".into(),
        };
        Ok(Self { project, location, publisher: provider.block, base_url: config.base_url })
    }

    pub fn is_global(&self) -> bool {
        self.location == "global"
    }

    /// The path under which the publisher's models lie, given that of the base URL.
    pub fn path(&self, base: &str) -> String {
        let has_version = base.ends_with("/v1") || base.ends_with("/v1beta1");
        let version = if has_version { "" } else { "/v1" };
        let project = aws::encode(self.project.as_deref().unwrap_or(google::UNKNOWN_PROJECT));
        let Self { location, publisher, .. } = self;
        format!("{base}{version}/projects/{project}/locations/{location}/publishers/{publisher}")
    }
}

/// Anthropic's variables say nothing about Gemini.
fn first_variable(names: &[&str], provider: &Provider) -> Option<String> {
    let applies = |name: &&&str| provider.block == "anthropic" || !name.starts_with("ANTHROPIC_");
    names.iter().filter(applies).find_map(|name| variable(name))
}

/// A region becomes part of a host's name, so anything else in it could send credentials elsewhere.
fn region_name(given: Spanned<String>, example: &str) -> Result<String, Diagnostic> {
    let name = given.value.trim().to_lowercase();
    if !name.is_empty()
        && name.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '-')
    {
        return Ok(name);
    }
    let error = given.location.error(format!("`{}` is not the name of a region", given.value));
    Err(error.help(format!("one looks like `{example}`")))
}
