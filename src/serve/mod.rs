//! fa as a server: MCP, OpenAI's Chat Completions, A2A and ACP, and the [`viewer`].
//!
//! Each protocol's module only translates. It turns a request into a `RunRequest` for the [`RunPool`],
//! and the run's `RunUpdate`s into its own messages. The cards come from a [`ServedEnvironment`].

mod a2a;
mod access;
mod acp;
mod answer_stream;
mod coalescing;
mod conversations;
mod elicitation;
mod http;
mod http_error;
mod inputs;
mod mcp;
mod metrics;
mod openai;
mod runs;
mod served_environment;
mod service;
mod sse;
mod updates;
pub mod viewer;

pub use access::AccessPolicy;
pub use acp::Agent as AcpAgent;
pub use conversations::InstanceScope;
pub use http::{Api, HttpListener};
pub use mcp::serve_stdio as mcp_over_stdio;
pub use runs::RunPool;
pub use served_environment::{Consent, ServedEnvironment};
pub use service::Service;
