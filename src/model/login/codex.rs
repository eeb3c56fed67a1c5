//! The login that the user's Codex CLI holds. It is only read: renewing it would sign that CLI out.

use std::path::PathBuf;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use jiff::Timestamp;
use serde_json::Value;

use super::fetch::{self, LoginError};
use crate::environment::paths::{user_home, variable};

pub const ACCOUNT_HEADER: &str = "chatgpt-account-id";

/// A ChatGPT account's access token, and its id.
pub(super) struct Account {
    pub token: String,
    pub id: Option<String>,
}

/// Where the Codex CLI keeps its login.
pub fn login_file() -> Option<PathBuf> {
    if let Some(file) = variable("CODEX_AUTH_JSON_PATH") {
        return Some(file.into());
    }
    let home = variable("CODEX_HOME").map(PathBuf::from);
    Some(home.or_else(|| Some(user_home()?.join(".codex")))?.join("auth.json"))
}

pub(super) fn read_login() -> Result<Account, LoginError> {
    let file = login_file().unwrap_or_default();
    let name = file.display().to_string();
    let login = fetch::read_file(&file).and_then(|text| fetch::parse(&text, &name));
    let login = login.map_err(|error| error.with_advice("Run `codex login`."))?;
    let Some(token) = login["tokens"]["access_token"].as_str() else {
        return Err(LoginError::Refused(format!(
            "{name} holds no ChatGPT login. Run `codex login`, or use `responses` with an API key."
        )));
    };
    if claims(token)["exp"].as_i64().is_some_and(|end| end <= Timestamp::now().as_second()) {
        return Err(LoginError::Refused("it has expired. Run `codex`, which renews it.".into()));
    }
    let id = login["tokens"]["account_id"].as_str().map(Into::into).or_else(|| account_id(token));
    Ok(Account { token: token.into(), id })
}

/// The account that an access token names.
pub fn account_id(token: &str) -> Option<String> {
    Some(claims(token)["https://api.openai.com/auth"]["chatgpt_account_id"].as_str()?.into())
}

/// The payload of a JSON Web Token, unverified. Null for any other token.
fn claims(token: &str) -> Value {
    let payload = token.split('.').nth(1).unwrap_or_default().trim_end_matches('=');
    let bytes = BASE64_URL_SAFE_NO_PAD.decode(payload).unwrap_or_default();
    serde_json::from_slice(&bytes).unwrap_or_default()
}
