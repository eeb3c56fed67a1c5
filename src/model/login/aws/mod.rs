//! The AWS credential chain: variables, a profile, a web identity, a container, then the instance.

mod profiles;
mod sigv4;

use jiff::Timestamp;
use reqwest::header::AUTHORIZATION;
use serde_json::Value;

use super::fetch::{self, LoginError, PROBE_TIMEOUT, element};
use crate::environment::paths::variable;
use profiles::{Profile, Profiles};
pub use sigv4::encode;
pub(super) use sigv4::sign;

/// A profile may take its role from another's, which could otherwise go round for ever.
const MAX_ROLE_DEPTH: usize = 8;
const STS: &str = "AWS STS";

/// What signs requests in one region.
pub(super) struct Keys {
    id: String,
    secret: String,
    pub session_token: Option<String>,
    pub expires: Option<Timestamp>,
    region: String,
}

/// The region that the variables or the profile give.
pub fn default_region(profile: Option<&str>) -> Option<String> {
    let from_profile = || {
        let name = profile.map(Into::into).or_else(|| variable("AWS_PROFILE"));
        let profiles = Profiles::read();
        profiles.get(name.as_deref().unwrap_or("default"))?.get("region").cloned()
    };
    variable("AWS_REGION").or_else(|| variable("AWS_DEFAULT_REGION")).or_else(from_profile)
}

/// The host of one of AWS's services.
pub fn origin(service: &str, region: &str) -> String {
    let domain = if region.starts_with("cn-") { "amazonaws.com.cn" } else { "amazonaws.com" };
    format!("https://{service}.{region}.{domain}")
}

/// The first keys that the chain gives. A profile that the config names beats the variables.
pub(super) async fn find_keys(profile: Option<&str>, region: &str) -> Result<Keys, LoginError> {
    let chain = Chain { profiles: Profiles::read(), region };
    if profile.is_none() {
        if let Some(keys) = chain.in_variables() {
            return Ok(keys);
        }
        if let (Some(file), Some(role)) =
            (variable("AWS_WEB_IDENTITY_TOKEN_FILE"), variable("AWS_ROLE_ARN"))
        {
            return chain.assume_with_web_identity(&role, &file).await;
        }
    }
    let named = profile.map(str::to_owned).or_else(|| variable("AWS_PROFILE"));
    let name = named.as_deref().unwrap_or("default");
    if (named.is_some() || chain.profiles.get(name).is_some())
        && let Some(keys) = chain.of_profile(name).await?
    {
        return Ok(keys);
    }
    if let Some(keys) = chain.of_container().await? {
        return Ok(keys);
    }
    let why = "there are none. Run `aws configure`, or set AWS_PROFILE, or set a Bedrock API key \
               in AWS_BEARER_TOKEN_BEDROCK.";
    chain.of_instance().await?.ok_or_else(|| LoginError::Refused(why.into()))
}

/// Each source of keys in the chain is a method.
struct Chain<'a> {
    profiles: Profiles,
    region: &'a str,
}

impl Chain<'_> {
    /// Reads keys whose id, secret, token and expiry go by these `names`.
    fn keys(&self, names: [&str; 4], get: impl Fn(&str) -> Option<String>) -> Option<Keys> {
        let [id, secret, session_token, expires] = names.map(get);
        Some(Keys {
            id: id?,
            secret: secret?,
            session_token,
            expires: expires.and_then(|time| time.parse().ok()),
            region: self.region.into(),
        })
    }

    fn in_variables(&self) -> Option<Keys> {
        let names = [
            "AWS_ACCESS_KEY_ID",
            "AWS_SECRET_ACCESS_KEY",
            "AWS_SESSION_TOKEN",
            "AWS_CREDENTIAL_EXPIRATION",
        ];
        self.keys(names, variable)
    }

    fn in_profile(&self, profile: &Profile) -> Option<Keys> {
        let names = ["aws_access_key_id", "aws_secret_access_key", "aws_session_token", ""];
        self.keys(names, |name| profile.get(name).cloned())
    }

    /// Programs and metadata services differ only in their name for the token.
    fn in_json(&self, answer: &Value, issuer: &str) -> Result<Keys, LoginError> {
        let token = if answer["Token"].is_string() { "Token" } else { "SessionToken" };
        let names = ["AccessKeyId", "SecretAccessKey", token, "Expiration"];
        let keys = self.keys(names, |name| answer[name].as_str().map(Into::into));
        keys.ok_or_else(|| LoginError::Refused(format!("{issuer} gave no keys")))
    }

    /// `None` for a profile that only holds settings, such as a region.
    async fn of_profile(&self, name: &str) -> Result<Option<Keys>, LoginError> {
        // The roles to assume, last first, down to the profile whose keys begin it.
        let mut roles = Vec::new();
        let mut name = name;
        let first = loop {
            let profile = self.profiles.get(name).ok_or_else(|| {
                let advice = "`aws configure list-profiles` shows those that there are";
                LoginError::Refused(format!("there is no profile `{name}`; {advice}"))
            })?;
            if let Some(keys) = self.in_profile(profile).filter(|_| !roles.is_empty()) {
                break Some(keys);
            }
            let Some(role) = profile.get("role_arn").filter(|_| !needs_cli(profile)) else {
                break self.without_role(name, profile).await?;
            };
            if let Some(file) = profile.get("web_identity_token_file") {
                break Some(self.assume_with_web_identity(role, file).await?);
            }
            roles.push((role, profile));
            match profile.get("source_profile") {
                Some(source) if roles.len() < MAX_ROLE_DEPTH => name = source,
                Some(_) => {
                    let why = format!("the `source_profile` of `{name}` leads back to itself");
                    return Err(LoginError::Refused(why));
                }
                None => break self.of_credential_source(profile).await?,
            }
        };
        let Some(mut keys) = first else {
            let Some((role, _)) = roles.last() else { return Ok(None) };
            return Err(LoginError::Refused(format!("there are no keys to assume {role} with")));
        };
        for (role, profile) in roles.into_iter().rev() {
            keys = self.assume(role, profile, &keys).await?;
        }
        Ok(Some(keys))
    }

    async fn without_role(
        &self,
        name: &str,
        profile: &Profile,
    ) -> Result<Option<Keys>, LoginError> {
        let line = match profile.get("credential_process") {
            _ if needs_cli(profile) => {
                let export = ["aws", "configure", "export-credentials", "--format", "process"];
                export.into_iter().chain(["--profile", name]).map(Into::into).collect()
            }
            Some(line) if !profile.contains_key("aws_access_key_id") => {
                shlex::split(line).unwrap_or_default()
            }
            _ => return Ok(self.in_profile(profile)),
        };
        let words: Vec<&str> = line.iter().map(String::as_str).collect();
        let Some((program, arguments)) = words.split_first() else {
            let why = format!("the `credential_process` of `{name}` is not a command");
            return Err(LoginError::Refused(why));
        };
        let Some(answer) = fetch::command(program, arguments).await? else {
            let why = format!("the profile `{name}` needs `{program}`, which is not installed");
            return Err(LoginError::Refused(why));
        };
        self.in_json(&answer, &format!("`{program}`")).map(Some)
    }

    async fn of_credential_source(&self, profile: &Profile) -> Result<Option<Keys>, LoginError> {
        match profile.get("credential_source").map(String::as_str) {
            Some("Environment") => Ok(self.in_variables()),
            Some("EcsContainer") => self.of_container().await,
            Some("Ec2InstanceMetadata") => self.of_instance().await,
            _ => Ok(None),
        }
    }

    async fn assume(&self, role: &str, profile: &Profile, keys: &Keys) -> Result<Keys, LoginError> {
        let mut fields = vec![("Action", "AssumeRole"), ("RoleArn", role)];
        for (key, field) in [("external_id", "ExternalId"), ("duration_seconds", "DurationSeconds")]
        {
            fields.extend(profile.get(key).map(|value| (field, value.as_str())));
        }
        self.ask_sts(fields, profile.get("role_session_name").cloned(), Some(keys)).await
    }

    async fn assume_with_web_identity(&self, role: &str, file: &str) -> Result<Keys, LoginError> {
        let token = fetch::read_file(file)?;
        let fields = vec![
            ("Action", "AssumeRoleWithWebIdentity"),
            ("RoleArn", role),
            ("WebIdentityToken", &token),
        ];
        self.ask_sts(fields, variable("AWS_ROLE_SESSION_NAME"), None).await
    }

    async fn ask_sts(
        &self,
        fields: Vec<(&str, &str)>,
        session: Option<String>,
        signer: Option<&Keys>,
    ) -> Result<Keys, LoginError> {
        let session = session.as_deref().unwrap_or("fa");
        let fields =
            [&fields[..], &[("Version", "2011-06-15"), ("RoleSessionName", session)]].concat();
        let named = variable("AWS_ENDPOINT_URL_STS").or_else(|| variable("AWS_ENDPOINT_URL"));
        let url = named.unwrap_or_else(|| origin("sts", self.region));
        let mut request = fetch::form(&url, &fields)?;
        if let Some(keys) = signer
            && let Some(Ok(unsigned)) = request.try_clone().map(|copy| copy.build())
        {
            for (name, value) in sign(&unsigned, keys, "sts", Timestamp::now()) {
                request = request.header(name, value);
            }
        }
        let answer = fetch::text(request, STS).await?;
        let names = ["AccessKeyId", "SecretAccessKey", "SessionToken", "Expiration"];
        let keys = self.keys(names, |name| element(&answer, name).map(Into::into));
        keys.ok_or_else(|| LoginError::Refused(format!("{STS} gave no keys")))
    }

    /// The role of an ECS task or an EKS pod.
    async fn of_container(&self) -> Result<Option<Keys>, LoginError> {
        const SERVICE: &str = "the container's credential service";
        let relative = variable("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI");
        let relative = relative.map(|path| format!("http://169.254.170.2{path}"));
        let Some(url) = relative.or_else(|| variable("AWS_CONTAINER_CREDENTIALS_FULL_URI")) else {
            return Ok(None);
        };
        let token = match variable("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE") {
            Some(file) => Some(fetch::read_file(file)?),
            None => variable("AWS_CONTAINER_AUTHORIZATION_TOKEN"),
        };
        let mut request = fetch::direct_client()?.get(url);
        if let Some(token) = token {
            request = request.header(AUTHORIZATION, token);
        }
        self.in_json(&fetch::json(request, SERVICE).await?, SERVICE).map(Some)
    }

    /// The role of an EC2 instance, by version 2 of its metadata service.
    async fn of_instance(&self) -> Result<Option<Keys>, LoginError> {
        const SERVICE: &str = "the instance metadata service";
        if variable("AWS_EC2_METADATA_DISABLED").is_some_and(|it| it.eq_ignore_ascii_case("true")) {
            return Ok(None);
        }
        let host = variable("AWS_EC2_METADATA_SERVICE_ENDPOINT");
        let host = host.as_deref().unwrap_or("http://169.254.169.254").trim_end_matches('/');
        let client = fetch::direct_client()?;
        let probe = client.put(format!("{host}/latest/api/token")).timeout(PROBE_TIMEOUT);
        let probe = probe.header("x-aws-ec2-metadata-token-ttl-seconds", "60").body("");
        let Ok(token) = fetch::text(probe, SERVICE).await else { return Ok(None) };
        let get = |role: &str| {
            let url = format!("{host}/latest/meta-data/iam/security-credentials/{role}");
            client.get(url).header("x-aws-ec2-metadata-token", token.trim())
        };
        let role = match fetch::text(get(""), SERVICE).await {
            Ok(role) => role,
            // The instance has no role.
            Err(LoginError::Refused(_)) => return Ok(None),
            Err(unavailable) => return Err(unavailable),
        };
        self.in_json(&fetch::json(get(role.trim()), SERVICE).await?, SERVICE).map(Some)
    }
}

/// A person signs in to these with the AWS CLI, which keeps and renews the session.
fn needs_cli(profile: &Profile) -> bool {
    let keys = ["sso_session", "sso_start_url", "login_session", "mfa_serial"];
    keys.iter().any(|key| profile.contains_key(*key))
}
