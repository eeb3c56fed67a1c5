//! The ways in which credentials are fetched: from a token endpoint, a metadata service, a file or
//! a cloud's own command.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use reqwest::header::CONTENT_TYPE;
use reqwest::{Client, RequestBuilder, StatusCode};
use serde_json::Value;

use crate::net;
use crate::text::excerpt;

const TIMEOUT: Duration = Duration::from_secs(30);
/// A command may wait for a person to touch a security key.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(120);
/// A metadata service is on the machine's own link, so it answers at once or is not there.
pub const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

/// Why there are no credentials. No message holds a secret.
#[derive(Debug, thiserror::Error)]
pub enum LoginError {
    /// Another attempt would fail too.
    #[error("{0}")]
    Refused(String),
    /// A server could not be reached, or was at fault.
    #[error("{0}")]
    Unavailable(String),
}

impl LoginError {
    /// Adds the next step to a refusal.
    pub fn with_advice(self, advice: &str) -> Self {
        match self {
            Self::Refused(why) => Self::Refused(format!("{}. {advice}", why.trim_end_matches('.'))),
            unavailable => unavailable,
        }
    }
}

/// An OAuth access token.
pub struct Token {
    pub value: String,
    pub expires: Option<Timestamp>,
}

impl Token {
    /// Reads an OAuth token response. Microsoft's servers write its numbers as text.
    pub fn read(answer: &Value, issuer: &str) -> Result<Self, LoginError> {
        let seconds =
            |key: &str| answer[key].as_i64().or_else(|| answer[key].as_str()?.parse().ok());
        let expires = match seconds("expires_on") {
            Some(since_epoch) => Timestamp::from_second(since_epoch).ok(),
            None => {
                let lifetime = seconds("expires_in").unwrap_or(600);
                Timestamp::now().checked_add(SignedDuration::from_secs(lifetime)).ok()
            }
        };
        let value = answer["access_token"].as_str().or(answer["accessToken"].as_str());
        let value = value.ok_or_else(|| LoginError::Refused(format!("{issuer} gave no token")))?;
        Ok(Self { value: value.into(), expires })
    }
}

/// For token endpoints, which are reached as providers are.
pub fn client() -> Result<Client, LoginError> {
    net::api_client().map_err(|error| LoginError::Refused(error.into()))
}

/// For metadata services, whose credentials no proxy may see.
pub fn direct_client() -> Result<Client, LoginError> {
    net::direct_client().map_err(|error| LoginError::Refused(error.into()))
}

/// A POST of a form.
pub fn form(url: &str, fields: &[(&str, &str)]) -> Result<RequestBuilder, LoginError> {
    let body = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
    Ok(client()?.post(url).header(CONTENT_TYPE, "application/x-www-form-urlencoded").body(body))
}

/// The body of a successful response. `server` names it in errors.
pub async fn text(request: RequestBuilder, server: &str) -> Result<String, LoginError> {
    let unreachable =
        |why: String| LoginError::Unavailable(format!("cannot reach {server}: {why}"));
    let (client, request) = request.build_split();
    let mut request = request.map_err(|error| {
        LoginError::Refused(format!("cannot ask {server}: {}", net::explain(error)))
    })?;
    request.timeout_mut().get_or_insert(TIMEOUT);
    let response =
        client.execute(request).await.map_err(|error| unreachable(net::explain(error)))?;
    let status = response.status();
    let body = net::read_body(response).await.map_err(|error| unreachable(error.into()))?;
    let body = String::from_utf8_lossy(&body);
    if status.is_success() {
        return Ok(body.into_owned());
    }
    let message = format!("{server} answered HTTP {}: {}", status.as_u16(), reason(&body));
    if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS {
        return Err(LoginError::Unavailable(message));
    }
    Err(LoginError::Refused(message))
}

/// The same, read as JSON.
pub async fn json(request: RequestBuilder, server: &str) -> Result<Value, LoginError> {
    parse(&text(request, server).await?, server)
}

/// The parser's own message is left out, since it may quote a secret.
pub fn parse(text: &str, source: &str) -> Result<Value, LoginError> {
    serde_json::from_str(text)
        .map_err(|_| LoginError::Refused(format!("{source} does not give valid JSON")))
}

/// What an error's body says, in each cloud's format.
fn reason(body: &str) -> String {
    let json: Value = serde_json::from_str(body).unwrap_or_default();
    let places = ["/error_description", "/error/message", "/Error/Message", "/message", "/error"];
    let said = places.into_iter().find_map(|place| json.pointer(place)?.as_str());
    excerpt(said.or(element(body, "Message")).unwrap_or(body), 300)
}

/// The text of an XML element that has no attributes or children.
pub fn element<'a>(xml: &'a str, name: &str) -> Option<&'a str> {
    let (_, rest) = xml.split_once(&format!("<{name}>"))?;
    Some(rest.split_once('<')?.0.trim())
}

pub fn read_file(path: impl AsRef<Path>) -> Result<String, LoginError> {
    let path = path.as_ref();
    match std::fs::read_to_string(path) {
        Ok(text) => Ok(text.trim().into()),
        Err(error) => Err(LoginError::Refused(format!("cannot read {}: {error}", path.display()))),
    }
}

/// What a program prints, read as JSON. `None` if there is no such program.
pub async fn command(program: &str, arguments: &[&str]) -> Result<Option<Value>, LoginError> {
    let mut command = tokio::process::Command::new(program);
    command.args(arguments).stdin(Stdio::null()).kill_on_drop(true);
    let failed = |why: String| LoginError::Refused(format!("`{program}` {why}"));
    let output = match tokio::time::timeout(COMMAND_TIMEOUT, command.output()).await {
        Ok(Ok(output)) => output,
        Ok(Err(error)) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
        Ok(Err(error)) => return Err(failed(format!("cannot be started: {error}"))),
        Err(_) => return Err(failed(format!("took over {} s", COMMAND_TIMEOUT.as_secs()))),
    };
    if !output.status.success() {
        let said = excerpt(&String::from_utf8_lossy(&output.stderr), 300);
        return Err(failed(format!("failed: {said}")));
    }
    parse(&String::from_utf8_lossy(&output.stdout), &format!("`{program}`")).map(Some)
}
