//! The MCP client. One connection to each server is shared by all agents, and made when first
//! needed.
//!
//! A [`ServerPool`] holds an [`McpServer`] for each definition. That outlives the connections
//! beneath it, which are made again after a crash or a login.

mod background_start;
mod callbacks;
mod cancel;
mod connection;
mod context;
mod error;
mod http;
mod legacy_sse;
mod oauth;
mod pool;
mod repair;
pub mod search;
mod server;
mod system_keyring;
pub mod tokens;
mod tool;
mod tool_info;
mod tools_cache;
mod unmatched;

pub use background_start::StartingServers;
pub use cancel::CancelOnDrop;
pub use context::LoginNotice;
pub use error::ServerError;
pub use pool::ServerPool;
pub use server::{Listing, McpServer, ServerStatus};
pub use tool::McpTool;
pub use tool_info::ToolInfo;
pub use tools_cache::ServerManifest;
pub use unmatched::unmatched_filters;
