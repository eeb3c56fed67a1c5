//! The viewer's access checks, and the security headers (CSP among them) of every response.
//!
//! Any page in the browser can send requests to a local port, and any user of the machine can too.
//! So `Host` must be a loopback name (against DNS rebinding), `Origin` must be the viewer's own,
//! and all data needs the token. The token is no cookie, which other local ports would be sent.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::{self, HeaderName};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::serve::http_error::HttpError;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
    img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

const HEADERS: [(&str, &str); 6] = [
    ("content-security-policy", POLICY),
    ("cache-control", "no-store"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
];

/// The middleware around every route.
pub async fn refuse_other_sites(request: Request, next: Next) -> Response {
    let mut response = match foreign_header(&request) {
        Some(name) => {
            let why = format!(
                "the request's {name} is not the viewer's; open the link that `fa ui` printed"
            );
            HttpError::new(StatusCode::FORBIDDEN, "forbidden", why).into_response()
        }
        None => next.run(request).await,
    };
    for (name, value) in HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

/// Any port passes, because an SSH tunnel may change it.
fn foreign_header(request: &Request) -> Option<&'static str> {
    let host = header_text(request, header::HOST);
    let is_loopback = host
        .parse::<Authority>()
        .is_ok_and(|authority| ["127.0.0.1", "localhost", "[::1]"].contains(&authority.host()));
    if !is_loopback {
        return Some("Host");
    }
    let origin = request.headers().get(header::ORIGIN)?;
    (origin.as_bytes() != format!("http://{host}").as_bytes()).then_some("Origin")
}

/// The middleware around the routes that give or take data.
pub async fn require_token(
    State(token): State<Arc<str>>,
    request: Request,
    next: Next,
) -> Response {
    let authorization = header_text(&request, header::AUTHORIZATION);
    let given = authorization.strip_prefix("Bearer ").unwrap_or_default();
    if !is_same_secret(given, &token) {
        let why = "the token is missing or out of date; open the link that `fa ui` printed";
        return HttpError::new(StatusCode::UNAUTHORIZED, "invalid_token", why).into_response();
    }
    next.run(request).await
}

pub fn new_secret() -> String {
    uuid::Uuid::new_v4().simple().to_string()
}

/// Takes the same time wherever the two differ.
pub fn is_same_secret(given: &str, expected: &str) -> bool {
    Sha256::digest(given).ct_eq(&Sha256::digest(expected)).into()
}

fn header_text(request: &Request, name: HeaderName) -> &str {
    let value = request.headers().get(name);
    value.and_then(|value| value.to_str().ok()).unwrap_or_default()
}
