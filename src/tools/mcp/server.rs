//! One MCP server: started when first needed, and again after it dies.

use std::collections::HashSet;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::{Value, json};

use super::ToolInfo;
use super::connection::Connection;
use super::context::ClientContext;
use super::error::{ConnectionError, ServerError};
use super::oauth::Login;
use super::tools_cache::{CacheFile, ServerManifest};
use crate::Locked;
use crate::environment::server::ServerSpec;
use crate::message::JsonObject;
use crate::tools::ToolHost;

/// A server may ask for more scope at each step, or may simply never be satisfied.
const MAX_LOGINS: usize = 2;
const LISTING_TIMEOUT: Duration = Duration::from_secs(60);

/// A handle on a server. Any request through it starts the server if need be.
pub struct McpServer {
    pub spec: Arc<ServerSpec>,
    context: Arc<ClientContext>,
    state: tokio::sync::Mutex<ServerState>,
    status: Mutex<ServerStatus>,
}

#[derive(Default)]
struct ServerState {
    connection: Option<Arc<Connection>>,
    login: Login,
}

/// A server's state, as the person is shown it.
#[derive(Clone, Debug, PartialEq)]
pub enum ServerStatus {
    Stopped,
    Starting,
    Ready,
    Failed(String),
}

/// Resets [`ServerStatus::Starting`] to `Stopped` if the caller stops waiting for the server.
struct StartingGuard<'a>(&'a Mutex<ServerStatus>);

impl<'a> StartingGuard<'a> {
    fn show(status: &'a Mutex<ServerStatus>) -> Self {
        *status.locked() = ServerStatus::Starting;
        Self(status)
    }
}

impl Drop for StartingGuard<'_> {
    fn drop(&mut self) {
        let mut status = self.0.locked();
        if *status == ServerStatus::Starting {
            *status = ServerStatus::Stopped;
        }
    }
}

/// What a server can be asked to list.
#[derive(Clone, Copy)]
pub enum Listing {
    Tools,
    Prompts,
    Resources,
    ResourceTemplates,
}

impl Listing {
    /// The capability that offers it, the method, and the field of the result.
    fn names(self) -> [&'static str; 3] {
        match self {
            Self::Tools => ["tools", "tools/list", "tools"],
            Self::Prompts => ["prompts", "prompts/list", "prompts"],
            Self::Resources => ["resources", "resources/list", "resources"],
            Self::ResourceTemplates => {
                ["resources", "resources/templates/list", "resourceTemplates"]
            }
        }
    }
}

impl McpServer {
    pub(super) fn new(spec: Arc<ServerSpec>, context: Arc<ClientContext>) -> Self {
        Self { spec, context, state: Default::default(), status: Mutex::new(ServerStatus::Stopped) }
    }

    pub fn status(&self) -> ServerStatus {
        self.status.locked().clone()
    }

    fn error(&self, problem: impl ToString) -> ServerError {
        ServerError { server: self.spec.name.clone(), problem: problem.to_string() }
    }

    async fn connection(&self) -> Result<Arc<Connection>, ServerError> {
        let mut state = self.state.lock().await;
        if let Some(connection) =
            state.connection.clone().filter(|connection| connection.is_alive())
        {
            return Ok(connection);
        }
        state.connection = None;
        let _starting = StartingGuard::show(&self.status);
        match self.open(&mut state.login).await {
            Ok(connection) => {
                *self.status.locked() = ServerStatus::Ready;
                Ok(state.connection.insert(Arc::new(connection)).clone())
            }
            Err(error) => {
                *self.status.locked() = ServerStatus::Failed(error.problem.clone());
                Err(error)
            }
        }
    }

    /// Connects, logging in if the server asks for that.
    async fn open(&self, login: &mut Login) -> Result<Connection, ServerError> {
        login.restore(&self.spec).await;
        let mut opened = Connection::open(&self.spec, &self.context, login).await;
        for _ in 0..MAX_LOGINS {
            let Err(ConnectionError::Challenge(challenge)) = &opened else { break };
            let authorized = login.authorize(&self.spec, &self.context, challenge).await;
            authorized.map_err(|problem| self.error(problem))?;
            opened = Connection::open(&self.spec, &self.context, login).await;
        }
        opened.map_err(|problem| self.error(problem))
    }

    /// Sends one request, logging in if the server asks for that.
    async fn request(
        &self,
        method: &str,
        params: &Value,
        host: Option<&dyn ToolHost>,
    ) -> Result<Value, ServerError> {
        // Only a request that is part of a step may take as long as it likes.
        let timeout = match (self.spec.settings.read_timeout, host) {
            (None, None) => Some(LISTING_TIMEOUT),
            (configured, _) => configured,
        };
        let mut logins = 0;
        loop {
            let connection = self.connection().await?;
            match connection.request(method, params.clone(), timeout, host).await {
                Err(ConnectionError::Challenge(challenge)) if logins < MAX_LOGINS => {
                    let mut state = self.state.lock().await;
                    // Concurrent calls get the same challenge, and one login serves them all.
                    let current = state.connection.as_ref();
                    if current.is_some_and(|current| Arc::ptr_eq(current, &connection)) {
                        let login = state.login.authorize(&self.spec, &self.context, &challenge);
                        login.await.map_err(|problem| self.error(problem))?;
                        state.connection = None;
                    }
                    logins += 1;
                }
                answer => return answer.map_err(|problem| self.error(problem)),
            }
        }
    }

    /// Reads all pages, stopping if a cursor comes round again.
    pub async fn list(&self, listing: Listing) -> Result<Vec<Value>, ServerError> {
        const MAX_PAGES: usize = 1000;
        let [capability, method, field] = listing.names();
        let offered = self.connection().await?.offers(capability);
        let mut items = Vec::new();
        let mut cursors = HashSet::new();
        let mut params = json!({});
        // Some servers have tools and do not say so, which is worth one try.
        if !offered && !matches!(listing, Listing::Tools) {
            return Ok(items);
        }
        let is_optional = !offered || matches!(listing, Listing::ResourceTemplates);
        loop {
            let mut page = match self.request(method, &params, None).await {
                Err(_) if is_optional && cursors.is_empty() => break,
                page => page?,
            };
            items.append(page[field].as_array_mut().unwrap_or(&mut Vec::new()));
            match page["nextCursor"].as_str() {
                Some(_) if cursors.len() >= MAX_PAGES => {
                    return Err(self.error(format!("has more than {MAX_PAGES} pages of {field}")));
                }
                Some(cursor) if cursors.insert(cursor.to_owned()) => {
                    params = json!({"cursor": cursor})
                }
                _ => break,
            }
        }
        let mut seen = HashSet::new();
        items.retain(|item| {
            seen.insert(format!("{} {} {}", item["name"], item["uri"], item["uriTemplate"]))
        });
        Ok(items)
    }

    /// The current tools. The same `Arc` comes back until the server says that they changed.
    pub async fn tools(&self) -> Result<Arc<[ToolInfo]>, ServerError> {
        let connection = self.connection().await?;
        let mut known = connection.tools.lock().await;
        let is_first_listing = known.is_none();
        if connection.callbacks.tools_changed.swap(false, Ordering::Relaxed) {
            *known = None;
        }
        if let Some(tools) = &*known {
            return Ok(tools.clone());
        }
        let listed = self.list(Listing::Tools).await.inspect_err(|error| {
            *self.status.locked() = ServerStatus::Failed(error.problem.clone())
        })?;
        let tools = known.insert(listed.iter().map(ToolInfo::from).collect()).clone();
        // A later list may depend on the calls so far, and is not what the next start will give.
        if is_first_listing && let Some(file) = self.cache_file() {
            let offer = ServerManifest {
                tools: tools.clone(),
                instructions: self.instructions(&connection),
            };
            file.write(&offer, &self.spec).await;
        }
        Ok(tools)
    }

    /// Its current tools, and what it tells models about itself.
    pub async fn offer(&self) -> Result<ServerManifest, ServerError> {
        let tools = self.tools().await?;
        let connection = self.connection().await?;
        Ok(ServerManifest { tools, instructions: self.instructions(&connection) })
    }

    fn instructions(&self, connection: &Connection) -> Option<String> {
        if self.spec.settings.include_instructions { connection.instructions() } else { None }
    }

    fn cache_file(&self) -> Option<CacheFile> {
        CacheFile::of(&self.spec, &self.context)
    }

    pub(super) async fn cached_offer(&self) -> Option<ServerManifest> {
        self.cache_file()?.read().await
    }

    pub(super) async fn clear_cached_offer(&self) {
        if let Some(file) = self.cache_file() {
            file.remove().await;
        }
    }

    pub async fn call_tool(
        &self,
        name: &str,
        arguments: &JsonObject,
        meta: &JsonObject,
        host: &dyn ToolHost,
    ) -> Result<Value, ServerError> {
        let mut params = json!({"name": name, "arguments": arguments});
        if !meta.is_empty() {
            params["_meta"] = meta.clone().into();
        }
        self.request("tools/call", &params, Some(host)).await
    }

    pub async fn get_prompt(
        &self,
        name: &str,
        arguments: &JsonObject,
        host: Option<&dyn ToolHost>,
    ) -> Result<Value, ServerError> {
        self.request("prompts/get", &json!({"name": name, "arguments": arguments}), host).await
    }

    pub async fn read_resource(
        &self,
        uri: &str,
        host: Option<&dyn ToolHost>,
    ) -> Result<Value, ServerError> {
        self.request("resources/read", &json!({"uri": uri}), host).await
    }

    pub async fn stop(&self) {
        // One that is still starting holds the lock, and ends when its task is dropped.
        let connection = self.state.try_lock().ok().and_then(|mut state| state.connection.take());
        if let Some(connection) = connection {
            *self.status.locked() = ServerStatus::Stopped;
            connection.close().await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::environment::server::Endpoint;
    use crate::tools::mcp::ServerPool;

    #[tokio::test]
    async fn a_start_that_is_abandoned_leaves_the_server_stopped() {
        let silent = ServerSpec::new(None, Endpoint::from_target("sleep 30").unwrap());
        let server = ServerPool::new(".".into(), None, false).server(&Arc::new(silent));
        let mut starting = Box::pin(server.tools());
        assert!(futures::poll!(&mut starting).is_pending());
        assert_eq!(server.status(), ServerStatus::Starting);
        drop(starting);
        assert_eq!(server.status(), ServerStatus::Stopped);
    }
}
