//! fa as a server. Each protocol here only translates: into a run, and back from its events.

mod a2a;
mod acp;
mod draft;
mod elicit;
mod folder;
mod guard;
mod http;
mod mcp;
mod metrics;
mod openai;
mod runs;
mod threads;

pub use acp::Agent as AcpAgent;
pub use folder::{Consent, Folder};
pub use guard::Guard;
pub use http::{Api, Listening, Service};
pub use mcp::serve_stdio as mcp_over_stdio;
pub use runs::Runs;
pub use threads::Scope;
