//! AWS Signature Version 4.

use std::collections::BTreeMap;

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::hmac;
use jiff::Timestamp;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::Request;
use url::Position;

use super::Keys;

const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

/// Escapes one segment of a path, or one name or value of a query.
pub fn encode(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

/// The headers that sign `request` for `service`.
pub(in crate::model::login) fn sign(
    request: &Request,
    keys: &Keys,
    service: &str,
    now: Timestamp,
) -> Vec<(&'static str, String)> {
    let time = now.strftime("%Y%m%dT%H%M%SZ").to_string();
    let date = now.strftime("%Y%m%d").to_string();
    let mut added = vec![("x-amz-date", time.clone())];
    added.extend(keys.session_token.clone().map(|token| ("x-amz-security-token", token)));

    let (canonical, signed_names) = canonical_request(request, &added);
    let scope = [date.as_str(), &keys.region, service, "aws4_request"];
    let mut key = format!("AWS4{}", keys.secret).into_bytes();
    for part in scope {
        key = hmac_sha256(&key, part);
    }
    let scope = scope.join("/");
    let string_to_sign = format!("{ALGORITHM}\n{time}\n{scope}\n{}", sha256(canonical.as_bytes()));
    let signature = hex(&hmac_sha256(&key, &string_to_sign));
    let authorization = format!(
        "{ALGORITHM} Credential={}/{scope}, SignedHeaders={signed_names}, Signature={signature}",
        keys.id
    );
    added.push(("authorization", authorization));
    added
}

/// The request in the form that is signed, and the names of the headers in it.
fn canonical_request(request: &Request, added: &[(&str, String)]) -> (String, String) {
    let url = request.url();
    // The path is escaped a second time, as for every service but S3.
    let path: Vec<_> = url.path().split('/').map(encode).collect();
    let mut query: Vec<_> =
        url.query_pairs().map(|(name, value)| (encode(&name), encode(&value))).collect();
    query.sort();
    let query: Vec<_> = query.iter().map(|(name, value)| format!("{name}={value}")).collect();

    // A proxy may change other headers, so only those that AWS requires are signed.
    let mut headers = BTreeMap::new();
    headers.insert("host", url[Position::BeforeHost..Position::AfterPort].to_owned());
    for (name, value) in request.headers() {
        if name == "host" || name == "content-type" || name.as_str().starts_with("x-amz-") {
            let value = String::from_utf8_lossy(value.as_bytes());
            headers.insert(name.as_str(), value.split_whitespace().collect::<Vec<_>>().join(" "));
        }
    }
    headers.extend(added.iter().cloned());
    let names = headers.keys().copied().collect::<Vec<_>>().join(";");
    let lines: String = headers.iter().map(|(name, value)| format!("{name}:{value}\n")).collect();

    let body = request.body().and_then(|body| body.as_bytes()).unwrap_or_default();
    let method = request.method().as_str();
    let parts = [method, &path.join("/"), &query.join("&"), &lines, &names, &sha256(body)];
    (parts.join("\n"), names)
}

fn hmac_sha256(key: &[u8], text: &str) -> Vec<u8> {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), text.as_bytes()).as_ref().into()
}

fn sha256(bytes: &[u8]) -> String {
    hex(digest(&SHA256, bytes).as_ref())
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The expected signatures are botocore's, for the same requests.
#[test]
fn signatures_match_the_official_sdk() {
    for (url, session_token, expected) in [
        (
            "https://bedrock-runtime.eu-west-1.amazonaws.com/model/eu.amazon.nova-lite-v1%3A0/converse-stream",
            None,
            "93af39ab5bf7162efbcff6b03b4f1cc866927cbebe80771d1d052be3185c2a7d",
        ),
        (
            "http://localhost:8080/via/model/arn%3Aaws%3Abedrock%3A%3A1%3Aprofile%2Fp/converse-stream?b=2&a=x%20y",
            Some("session/token+=="),
            "ced9cbe327b342842f07c6073838350fc41f4685ca03005271690a8fa11f44d3",
        ),
    ] {
        let keys = Keys {
            id: "AKIDEXAMPLE".into(),
            secret: "example/secret".into(),
            session_token: session_token.map(Into::into),
            expires: None,
            region: "eu-west-1".into(),
        };
        let mut request = Request::new(reqwest::Method::POST, url.parse().unwrap());
        request.headers_mut().insert("content-type", "application/json".parse().unwrap());
        *request.body_mut() = Some(r#"{"é":1}"#.into());
        let headers = sign(&request, &keys, "bedrock", "2026-01-02T03:04:05Z".parse().unwrap());
        let (_, authorization) = headers.last().unwrap();
        assert_eq!(authorization.split_once("Signature=").unwrap().1, expected);
    }
}
