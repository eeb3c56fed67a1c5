//! Google's application default credentials: a credentials file, else the machine's own account.

use std::path::PathBuf;

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{RSA_PKCS1_SHA256, RsaKeyPair};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use jiff::Timestamp;
use reqwest::header::CONTENT_TYPE;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use serde_json::{Value, json};
use url::Url;

use super::fetch::{self, LoginError, PROBE_TIMEOUT, Token};
use crate::environment::paths::{user_home, variable};

/// Stands in a URL for a project that only the credentials can name.
pub const UNKNOWN_PROJECT: &str = "-";

const SCOPE: &str = "https://www.googleapis.com/auth/cloud-platform";
const TOKEN_URL: &str = "https://oauth2.googleapis.com/token";
const TOKEN_SERVICE: &str = "Google's token service";
const METADATA_SERVER: &str = "Google's metadata server";
const SIGN_IN: &str =
    "Run `gcloud auth application-default login`, or set GOOGLE_APPLICATION_CREDENTIALS.";

/// A token, and the projects that came with it.
pub(super) struct Credentials {
    pub token: Token,
    project: Option<String>,
    /// The project that is billed for a person's own account.
    pub quota_project: Option<String>,
}

impl Credentials {
    /// Puts the credentials' project into a URL that names none.
    pub fn fill_in_project(&self, url: &mut Url) {
        if let Some(project) = &self.project {
            let unknown = format!("/projects/{UNKNOWN_PROJECT}/");
            url.set_path(&url.path().replacen(&unknown, &format!("/projects/{project}/"), 1));
        }
    }
}

/// `needs_project` says that nothing else names a project, so the credentials must.
pub(super) async fn find_credentials(needs_project: bool) -> Result<Credentials, LoginError> {
    let named = variable("GOOGLE_APPLICATION_CREDENTIALS").map(PathBuf::from);
    let from_gcloud = gcloud_folder().map(|it| it.join("application_default_credentials.json"));
    let mut credentials = match named.or(from_gcloud.filter(|file| file.is_file())) {
        Some(path) => {
            let file = fetch::parse(&fetch::read_file(&path)?, &path.display().to_string())?;
            let text = |key: &str| file[key].as_str().map(str::to_owned);
            Credentials {
                token: token_for(&file).await.map_err(|error| error.with_advice(SIGN_IN))?,
                project: text("project_id").or_else(gcloud_project).or(text("quota_project_id")),
                quota_project: text("quota_project_id"),
            }
        }
        None => from_metadata_server().await?,
    };
    credentials.quota_project =
        variable("GOOGLE_CLOUD_QUOTA_PROJECT").or(credentials.quota_project);
    if needs_project && credentials.project.is_none() {
        let why = "they name no project. Set `vertex_ai.project_id` or GOOGLE_CLOUD_PROJECT.";
        return Err(LoginError::Refused(why.into()));
    }
    Ok(credentials)
}

fn gcloud_folder() -> Option<PathBuf> {
    let named = variable("CLOUDSDK_CONFIG").map(PathBuf::from);
    named.or_else(|| Some(user_home()?.join(".config/gcloud")))
}

/// The project of `gcloud config set project`.
fn gcloud_project() -> Option<String> {
    let folder = gcloud_folder()?;
    let active = fetch::read_file(folder.join("active_config")).unwrap_or("default".into());
    let config = fetch::read_file(folder.join(format!("configurations/config_{active}"))).ok()?;
    let mut settings = config.lines().filter_map(|line| line.split_once('='));
    let (_, project) = settings.find(|(key, _)| key.trim() == "project")?;
    Some(project.trim().into())
}

fn field<'a>(file: &'a Value, key: &str) -> Result<&'a str, LoginError> {
    file[key].as_str().ok_or_else(|| LoginError::Refused(format!("their file has no `{key}`")))
}

/// Exchanges what a credentials file holds for a token.
async fn token_for(file: &Value) -> Result<Token, LoginError> {
    let is_impersonated = file["type"] == "impersonated_service_account";
    let source = if is_impersonated { &file["source_credentials"] } else { file };
    let token_url = source["token_uri"].as_str().unwrap_or(TOKEN_URL);
    let request = match field(source, "type")? {
        "authorized_user" => fetch::form(
            token_url,
            &[
                ("grant_type", "refresh_token"),
                ("client_id", field(source, "client_id")?),
                ("client_secret", field(source, "client_secret")?),
                ("refresh_token", field(source, "refresh_token")?),
            ],
        )?,
        "service_account" => fetch::form(
            token_url,
            &[
                ("grant_type", "urn:ietf:params:oauth:grant-type:jwt-bearer"),
                ("assertion", &assertion(source, token_url)?),
            ],
        )?,
        "external_account" => {
            let subject = subject_token(&source["credential_source"]).await?;
            fetch::form(
                field(source, "token_url")?,
                &[
                    ("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange"),
                    ("audience", field(source, "audience")?),
                    ("scope", SCOPE),
                    ("requested_token_type", "urn:ietf:params:oauth:token-type:access_token"),
                    ("subject_token_type", field(source, "subject_token_type")?),
                    ("subject_token", &subject),
                ],
            )?
        }
        other => return Err(LoginError::Refused(format!("fa cannot use the type `{other}`"))),
    };
    let token = Token::read(&fetch::json(request, TOKEN_SERVICE).await?, TOKEN_SERVICE)?;
    match file["service_account_impersonation_url"].as_str() {
        Some(url) => impersonate(url, &token, &file["delegates"]).await,
        None => Ok(token),
    }
}

/// A JSON Web Token that a service account's key has signed.
fn assertion(account: &Value, audience: &str) -> Result<String, LoginError> {
    let bad_key =
        || LoginError::Refused("their `private_key` is not an RSA key in PEM form".into());
    let key = match PrivateKeyDer::from_pem_slice(field(account, "private_key")?.as_bytes()) {
        Ok(PrivateKeyDer::Pkcs8(key)) => RsaKeyPair::from_pkcs8(key.secret_pkcs8_der()),
        Ok(PrivateKeyDer::Pkcs1(key)) => RsaKeyPair::from_der(key.secret_pkcs1_der()),
        _ => return Err(bad_key()),
    };
    let key = key.map_err(|_| bad_key())?;

    let now = Timestamp::now().as_second();
    let mut header = json!({"alg": "RS256", "typ": "JWT"});
    if let Some(id) = account["private_key_id"].as_str() {
        header["kid"] = id.into();
    }
    let issuer = field(account, "client_email")?;
    let claims =
        json!({"iss": issuer, "scope": SCOPE, "aud": audience, "iat": now, "exp": now + 3600});
    let signed = [header, claims].map(|it| BASE64_URL_SAFE_NO_PAD.encode(it.to_string())).join(".");
    let mut signature = vec![0; key.public_modulus_len()];
    key.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), signed.as_bytes(), &mut signature)
        .map_err(|_| bad_key())?;
    Ok(format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature)))
}

/// Workload identity federation: the token that another platform, such as a CI service, issued.
async fn subject_token(source: &Value) -> Result<String, LoginError> {
    const ISSUER: &str = "their `credential_source`";
    let text = match (source["file"].as_str(), source["url"].as_str()) {
        (Some(file), _) => fetch::read_file(file)?,
        // With an `environment_id`, the URL gives AWS keys and not a token.
        (None, Some(url)) if source["environment_id"].is_null() => {
            let is_metadata = url.starts_with("http://");
            let client = if is_metadata { fetch::direct_client() } else { fetch::client() };
            let mut request = client?.get(url);
            for (name, value) in source["headers"].as_object().into_iter().flatten() {
                request = request.header(name, value.as_str().unwrap_or_default());
            }
            fetch::text(request, ISSUER).await?
        }
        _ => return Err(LoginError::Refused(format!("{ISSUER} must be a `file` or a `url`"))),
    };
    match source["format"]["subject_token_field_name"].as_str() {
        Some(name) => Ok(field(&fetch::parse(&text, ISSUER)?, name)?.into()),
        None => Ok(text),
    }
}

async fn impersonate(url: &str, own: &Token, delegates: &Value) -> Result<Token, LoginError> {
    const SERVICE: &str = "Google's IAM credentials service";
    let mut body = json!({"scope": [SCOPE]});
    if delegates.is_array() {
        body["delegates"] = delegates.clone();
    }
    let request = fetch::client()?.post(url).bearer_auth(&own.value);
    let request = request.header(CONTENT_TYPE, "application/json").body(body.to_string());
    let answer = fetch::json(request, SERVICE).await?;
    let mut token = Token::read(&answer, SERVICE)?;
    let expires = answer["expireTime"].as_str().and_then(|time| time.parse().ok());
    token.expires = expires.or(token.expires);
    Ok(token)
}

/// The account of a Compute Engine, Cloud Run or GKE workload.
async fn from_metadata_server() -> Result<Credentials, LoginError> {
    let none = || LoginError::Refused("there are none".into()).with_advice(SIGN_IN);
    if variable("NO_GCE_CHECK").is_some_and(|word| word.eq_ignore_ascii_case("true")) {
        return Err(none());
    }
    let host = variable("GCE_METADATA_HOST").unwrap_or("169.254.169.254".into());
    let client = fetch::direct_client()?;
    let get = |route: &str| {
        let url = format!("http://{host}/computeMetadata/v1/{route}");
        client.get(url).header("metadata-flavor", "Google")
    };
    let probe = get("project/project-id").timeout(PROBE_TIMEOUT);
    let project = fetch::text(probe, METADATA_SERVER).await.map_err(|_| none())?;
    let request = get("instance/service-accounts/default/token");
    let token = Token::read(&fetch::json(request, METADATA_SERVER).await?, METADATA_SERVER)?;
    Ok(Credentials { token, project: Some(project.trim().into()), quota_project: None })
}
