//! An MCP (Model Context Protocol) server with a tool for each card.

mod call;
mod http;
mod structured;

use std::sync::Arc;

use rmcp::model::{
    CallToolRequestParams, CallToolResponse, ErrorData, Implementation, ListToolsResult,
    PaginatedRequestParams, ServerCapabilities, ServerConfig, Tool,
};
use rmcp::service::{RequestContext, ServerInitializeError};
use rmcp::{RoleServer, ServerHandler, ServiceExt};
use tokio::io::AsyncRead;
use tokio_util::sync::CancellationToken;

pub use http::routes;

use super::conversations::{ConversationCache, InstanceScope, SharedConversation};
use super::inputs::{task_from_arguments, tool_schema};
use super::runs::{RunRequest, Work};
use super::served_environment::describe;
use super::service::Service;
use crate::environment::card::Member;
use crate::message::JsonObject;
use crate::text::excerpt;
use crate::tools::names::legalize;
use call::{CallError, ParkedCall, ParkedCalls, PendingCall};
use structured::output_schema;

/// Serves one client, until it hangs up or `close` is cancelled.
pub async fn serve_stdio(
    service: Service,
    input: impl AsyncRead + Send + Unpin + 'static,
    close: CancellationToken,
) -> anyhow::Result<()> {
    let connection = Connection::to(McpService::new(service));
    match connection.serve_with_ct((input, tokio::io::stdout()), close).await {
        Ok(serving) => drop(serving.waiting().await?),
        Err(ServerInitializeError::ConnectionClosed(_) | ServerInitializeError::Cancelled) => {}
        Err(error) => anyhow::bail!("the client did not begin as an MCP client does: {error}"),
    }
    Ok(())
}

/// What all connections share.
struct McpService {
    service: Service,
    /// One for each card, so that different tools can run at once.
    conversations: ConversationCache,
    parked: ParkedCalls,
}

impl McpService {
    fn new(service: Service) -> Arc<Self> {
        Arc::new(Self {
            service,
            conversations: ConversationCache::default(),
            parked: Arc::default(),
        })
    }

    /// Each card, with its name as a tool.
    fn tools(&self) -> impl Iterator<Item = (String, Member)> {
        let cards = self.service.served.cards();
        let names: Vec<_> = cards.iter().map(|card| card.name.clone()).collect();
        legalize(&names).into_iter().zip(cards)
    }
}

/// One MCP client. Its conversations are forgotten when it goes.
struct Connection {
    server: Arc<McpService>,
    /// The prefix of the names of this connection's conversations.
    id: String,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.server.conversations.forget(&self.id);
    }
}

impl Connection {
    fn to(server: Arc<McpService>) -> Self {
        Self { server, id: uuid::Uuid::new_v4().to_string() }
    }

    fn conversation_for(&self, card: &Member) -> SharedConversation {
        let McpService { service, conversations, .. } = &*self.server;
        let fresh = || SharedConversation::fresh(&service.served);
        match service.scope {
            InstanceScope::Shared => conversations.get_or_open(&card.name, fresh),
            InstanceScope::Connection => {
                conversations.get_or_open(&format!("{} {}", self.id, card.name), fresh)
            }
            InstanceScope::Request => fresh(),
        }
    }

    fn start(
        &self,
        card: Member,
        arguments: JsonObject,
        client: &call::CallContext,
    ) -> Result<PendingCall, CallError> {
        let runs = &self.server.service.runs;
        let warning = ignored_argument(&card, &arguments);
        if let Some(warning) = &warning {
            runs.warn(warning.clone());
        }
        let variables = &self.server.service.served.settings().variables;
        let task = task_from_arguments(&card, arguments, variables)?;
        let request = RunRequest {
            agent: card.name.clone(),
            work: Work::Call(task),
            is_attended: client.elicitation_modes.forms,
        };
        let mut running = runs.start(self.conversation_for(&card), request)?;
        if let Some(warning) = &warning {
            running.add_warning(warning);
        }
        Ok(PendingCall::new(running, &card))
    }
}

/// A warning, if the card takes only `message` and the caller has sent more.
fn ignored_argument(card: &Member, arguments: &JsonObject) -> Option<String> {
    let has_schema = card.agent().is_some_and(|agent| agent.tool_input_schema.is_some());
    if has_schema || !card.inputs.is_empty() {
        return None;
    }
    let extra = excerpt(arguments.keys().find(|key| *key != "message")?, 60);
    Some(format!("`{}` takes only `message`, so a caller's `{extra}` is ignored", card.name))
}

impl ServerHandler for Connection {
    fn get_info(&self) -> ServerConfig {
        ServerConfig::new(ServerCapabilities::builder().enable_tools().build())
            .with_server_info(Implementation::new("fa", env!("CARGO_PKG_VERSION")))
    }

    async fn list_tools(
        &self,
        _: Option<PaginatedRequestParams>,
        _: RequestContext<RoleServer>,
    ) -> Result<ListToolsResult, ErrorData> {
        let variables = &self.server.service.served.settings().variables;
        let tools = self.server.tools().map(|(name, card)| {
            let mut tool = Tool::new(
                name,
                describe(&card),
                rmcp::model::object(tool_schema(&card, variables)),
            );
            tool.output_schema = output_schema(&card).map(Arc::new);
            tool
        });
        Ok(ListToolsResult::with_all_items(tools.collect()))
    }

    async fn call_tool(
        &self,
        request: CallToolRequestParams,
        context: RequestContext<RoleServer>,
    ) -> Result<CallToolResponse, ErrorData> {
        let client = call::CallContext::new(context);
        let call = match &request.request_state {
            Some(request_state) => {
                ParkedCall::take(&self.server.parked, request_state, request.input_responses)
            }
            None => {
                let tool = self.server.tools().find(|(name, _)| *name == request.name);
                let Some((_, card)) = tool else {
                    let why = format!("there is no tool named `{}`", request.name);
                    return Err(ErrorData::invalid_params(why, None));
                };
                self.start(card, request.arguments.unwrap_or_default(), &client)
            }
        };
        Ok(match call {
            Ok(call) => call.respond(&client, &self.server.parked).await,
            Err(why) => call::failed(why.to_string()),
        })
    }
}
