//! What the HTTP and MCP handlers are given to serve requests with.

use std::sync::Arc;

use super::conversations::InstanceScope;
use super::runs::RunPool;
use super::served_environment::ServedEnvironment;

#[derive(Clone)]
pub struct Service {
    pub served: Arc<ServedEnvironment>,
    pub runs: Arc<RunPool>,
    pub scope: InstanceScope,
}
