//! The address that the browser is started with, which is exchanged once for the viewer's token.
//!
//! Every user of the machine can read a browser's arguments for as long as it runs, so the token
//! itself must not be among them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};

use super::access::{is_same_secret, new_secret};

/// Long enough for a slow browser to start. One that never starts must not leave the code usable.
const LIFETIME: Duration = Duration::from_secs(60);

/// A one-time code, and where it leads.
pub struct Launch {
    code: String,
    /// A path of the viewer, with the token.
    target: String,
    issued: Instant,
    is_used: AtomicBool,
}

impl Launch {
    pub const ROUTE: &str = "/launch/{code}";

    pub fn new(target: String) -> Self {
        Self { code: new_secret(), target, issued: Instant::now(), is_used: AtomicBool::new(false) }
    }

    pub fn path(&self) -> String {
        Self::ROUTE.replace("{code}", &self.code)
    }
}

/// Redirects the first visitor who has the code.
pub async fn redeem(State(launch): State<Arc<Launch>>, Path(code): Path<String>) -> Response {
    let out_of_date = "This address is out of date. Open the link that `fa ui` printed.";
    if !is_same_secret(&code, &launch.code) || launch.issued.elapsed() > LIFETIME {
        return (StatusCode::GONE, out_of_date).into_response();
    }
    if launch.is_used.swap(true, Ordering::Relaxed) {
        let used = "This address works once, and has been used. If that was not you, stop `fa ui`, and \
            start it with --no-open. Otherwise, open the link that it printed.";
        return (StatusCode::GONE, used).into_response();
    }
    Redirect::to(&launch.target).into_response()
}
