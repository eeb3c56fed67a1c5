//! Finds the credentials in settings, so that they can be masked wherever they turn up.
//!
//! Masking a harmless value would garble output, so a value counts only if its name says that it is
//! a credential. `KEY` alone does not say so: databases and caches have keys too.

use url::Url;

use super::yaml::{Node, Value};

/// A name that ends in one of these words names a credential.
const CREDENTIAL_WORDS: [&str; 17] = [
    "apikey",
    "auth",
    "authorization",
    "bearer",
    "cookie",
    "credential",
    "credentials",
    "jwt",
    "pass",
    "passphrase",
    "passwd",
    "password",
    "pat",
    "secret",
    "sig",
    "signature",
    "token",
];
/// These make the word `key` mean a credential, whatever its value looks like.
const CREDENTIAL_KEYS: [&str; 11] = [
    "access",
    "api",
    "app",
    "auth",
    "encryption",
    "license",
    "master",
    "private",
    "secret",
    "signing",
    "subscription",
];
/// These make the words `key` and `token` mean something else.
const OTHER_KEYS: [&str; 20] = [
    "cache",
    "column",
    "eos",
    "foreign",
    "id",
    "idempotency",
    "index",
    "issue",
    "object",
    "page",
    "partition",
    "project",
    "public",
    "range",
    "routing",
    "row",
    "shard",
    "sort",
    "space",
    "stop",
];

/// Whether a setting, variable, header or flag of this name may hold a credential.
fn names_a_credential(name: &str) -> bool {
    classify(name) != NameKind::Other
}

#[derive(PartialEq)]
enum NameKind {
    Credential,
    /// A key of no stated kind, which its value must show to be a credential.
    Key,
    Other,
}

fn classify(name: &str) -> NameKind {
    let words = words_of(name);
    // As in `API_KEY_2` and `SECRET_KEY_BASE`.
    let is_suffix = |word: &&str| word.parse::<u32>().is_ok() || ["base", "value"].contains(word);
    let mut from_end = words.iter().map(String::as_str).rev().skip_while(is_suffix);
    let last = from_end.next().unwrap_or_default();
    let qualifier = from_end.next().unwrap_or_default();
    let ends_like = |endings: &[&str]| endings.iter().any(|ending| last.ends_with(ending));
    match last {
        "key" | "token" if OTHER_KEYS.contains(&qualifier) => NameKind::Other,
        "key" if CREDENTIAL_KEYS.contains(&qualifier) => NameKind::Credential,
        _ if CREDENTIAL_WORDS.contains(&last) => NameKind::Credential,
        // As in `PGPASSWORD`.
        _ if ends_like(&["password", "secret", "token"]) => NameKind::Credential,
        _ if ends_like(&["key"]) => NameKind::Key,
        _ => NameKind::Other,
    }
}

/// The words of `API_KEY`, `x-api-key` or `apiKey`, in lower case.
fn words_of(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut previous = ' ';
    for letter in name.chars() {
        if letter.is_uppercase() && previous.is_lowercase() {
            spaced.push(' ');
        }
        spaced.push(if letter.is_alphanumeric() { letter } else { ' ' });
        previous = letter;
    }
    spaced.split_whitespace().map(str::to_lowercase).collect()
}

/// The credentials in one named value: the value itself, or parts of the URL or command in it.
pub fn in_setting(name: &str, value: &str) -> Vec<String> {
    let value = value.trim();
    let is_credential = match classify(name) {
        NameKind::Credential => !is_path(value),
        NameKind::Key => !is_path(value) && !is_plain_name(value),
        NameKind::Other => false,
    };
    if !is_credential {
        return in_arguments(value.split_whitespace());
    }
    let mut found = vec![without_scheme(value).to_owned()];
    if name.eq_ignore_ascii_case("cookie") {
        for (name, value) in value.split(';').filter_map(|pair| pair.split_once('=')) {
            found.extend(in_setting(name, value));
        }
    }
    found
}

/// The credentials in a command's arguments: `--token X`, `API_KEY=X`, a header, or a URL.
pub fn in_arguments<'a>(arguments: impl IntoIterator<Item = &'a str>) -> Vec<String> {
    let mut found = Vec::new();
    let mut previous = "";
    for argument in arguments {
        let argument = argument.trim_matches(['"', '\'']);
        let follows_name = (previous.starts_with('-') && !previous.contains('='))
            || previous.eq_ignore_ascii_case("bearer");
        if follows_name && names_a_credential(previous) && !argument.starts_with('-') {
            found.extend(in_setting(previous, argument));
        } else if let Some(url) = Url::parse(argument).ok().filter(Url::has_host) {
            found.extend(in_url(&url));
        } else if let Some((name, value)) = argument.split_once(['=', ':']) {
            found.extend(in_named_argument(name, value));
        }
        previous = argument;
    }
    found
}

fn in_named_argument(name: &str, value: &str) -> Vec<String> {
    if names_a_credential(name) && !value.contains(['=', ':']) {
        return in_setting(name, value);
    }
    match Url::parse(value) {
        Ok(url) if url.has_host() => in_url(&url),
        _ if classify(name) == NameKind::Credential => vec![without_scheme(value.trim()).into()],
        _ => Vec::new(),
    }
}

/// A URL's password, and its query's credentials.
pub fn in_url(url: &Url) -> Vec<String> {
    let mut found = Vec::from_iter(url.password().map(String::from));
    for (name, value) in url.query_pairs().filter(|(name, _)| names_a_credential(name)) {
        found.extend(in_named_argument(&name, &value));
    }
    found
}

/// The credentials anywhere in a config file or a card's fields.
pub fn in_node(node: &Node) -> Vec<String> {
    let mut found = in_named_node("", node);
    // The name of a variable is no secret, in a file that is not expanded yet.
    found.retain(|value| !value.contains("${"));
    found
}

fn in_named_node(name: &str, node: &Node) -> Vec<String> {
    /// Prose, schemas and rules, whose names and words are the user's own.
    const NOT_SETTINGS: [&str; 13] = [
        "checks",
        "description",
        "inputs",
        "instruction",
        "messages",
        "output_schema",
        "permissions",
        "prompt",
        "refinement_instruction",
        "require",
        "response_format",
        "stop_if",
        "tool_input_schema",
    ];
    match &node.value {
        _ if NOT_SETTINGS.contains(&name) => Vec::new(),
        Value::Text(text) => in_setting(name, text),
        Value::Number(number) if classify(name) == NameKind::Credential => vec![number.to_string()],
        Value::Map(entries) => {
            entries.iter().flat_map(|(name, entry)| in_named_node(name, &entry.node)).collect()
        }
        Value::List(items) => {
            let texts = items.iter().filter_map(|item| match &item.value {
                Value::Text(text) => Some(text.as_str()),
                _ => None,
            });
            let mut found = in_arguments(texts);
            found.extend(items.iter().flat_map(in_node));
            found
        }
        Value::Null | Value::Bool(_) | Value::Number(_) | Value::UnsetVariable(_) => Vec::new(),
    }
}

/// The token of an `Authorization` value, which is what a server or a file repeats.
fn without_scheme(value: &str) -> &str {
    match value.split_once(' ') {
        Some((scheme, token))
            if ["bearer", "basic", "token"].contains(&&*scheme.to_lowercase()) =>
        {
            token.trim()
        }
        _ => value,
    }
}

/// The path of a file that holds a credential is not one.
fn is_path(value: &str) -> bool {
    let has_prefix = ["./", "../", "~/"].iter().any(|prefix| value.starts_with(prefix));
    let has_extension = [".json", ".pem", ".key"].iter().any(|ending| value.ends_with(ending));
    has_prefix || has_extension || (value.starts_with('/') && std::path::Path::new(value).exists())
}

/// Whether it reads as a name, such as `customer_id` or `createdAt`, and not as a random string.
fn is_plain_name(value: &str) -> bool {
    const LONGEST_WORD: usize = 14;
    let words = words_of(value);
    let is_word =
        |word: &String| word.len() <= LONGEST_WORD && word.chars().all(char::is_alphabetic);
    words.len() <= 4 && words.iter().all(is_word) && !value.starts_with("sk-")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_credential_is_found_by_its_name_or_its_place() {
        let cases = [
            ("client_secret", "s3cr3t-value"),
            ("PGPASSWORD", "s3cr3t-value"),
            ("apiKey", "s3cr3t-value"),
            ("STRIPE_KEY", "s3cr3t-value"),
            ("SECRET_KEY_BASE", "s3cr3t-value"),
            ("GITHUB_PAT", "s3cr3t-value"),
            ("Authorization", "Basic s3cr3t-value"),
            ("Cookie", "theme=dark; auth=s3cr3t-value"),
            ("DATABASE_URL", "postgres://app:s3cr3t-value@db/shop"),
            ("url", "https://host/mcp?api_key=s3cr3t-value&page=2"),
            ("target", "server --api-key s3cr3t-value"),
            ("target", "server --token=s3cr3t-value"),
            ("target", "server --db=mysql://app:s3cr3t-value@db"),
            ("target", "proxy --header 'Authorization: Bearer s3cr3t-value'"),
        ];
        for (name, value) in cases {
            assert!(in_setting(name, value).contains(&"s3cr3t-value".into()), "{name}: {value}");
        }
    }

    #[test]
    fn what_is_plainly_not_a_credential_is_left_alone() {
        let cases = [
            ("PARTITION_KEY", "customer_id"),
            ("PRIMARY_KEY", "createdAt"),
            ("PROJECT_KEY", "SHOP-2024"),
            ("SSH_KEY", "~/.ssh/id_ed25519"),
            ("GOOGLE_APPLICATION_CREDENTIALS", "/etc/service-account.json"),
            ("MAX_TOKENS", "100000"),
            ("TOKEN_URL", "https://host/oauth/token"),
            ("target", "server --key customer_id --port 8080"),
        ];
        for (name, value) in cases {
            assert_eq!(in_setting(name, value), Vec::<String>::new(), "{name}: {value}");
        }
    }
}
