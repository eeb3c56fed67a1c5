//! HTTP for every layer: the shared clients, their proxies and TLS, and server-sent events.

mod client;
mod error;
mod proxy;
mod sse;
mod tls;

pub use client::{api_client, direct_client, fetch, headers, read_body};
pub use error::{HttpError, explain, root_cause};
pub use proxy::{is_loopback, proxy_for};
pub use sse::{SseEvent, StreamError, sse_events};
