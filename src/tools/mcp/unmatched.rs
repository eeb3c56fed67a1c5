//! Finds the globs of a card's `prompts` and `resources` filters that match nothing.
//!
//! A run never lists prompts or resources, so this is done when someone asks for the list.

use serde_json::Value;

use super::{Listing, McpServer, ServerError};
use crate::environment::card::Card;
use crate::spelling::suggest;

/// A warning for each such glob, given all that `server` returned for `listing`.
pub async fn unmatched_filters(
    card: &Card,
    server: &McpServer,
    listing: Listing,
    listed: &[Value],
) -> Result<Vec<String>, ServerError> {
    let Some(agent) = card.agent() else { return Ok(Vec::new()) };
    let (filter, kind, key) = match listing {
        Listing::Prompts => (&agent.prompts, "prompt", "name"),
        Listing::Resources => (&agent.resources, "resource", "uri"),
        Listing::Tools | Listing::ResourceTemplates => return Ok(Vec::new()),
    };
    let names: Vec<_> = listed.iter().filter_map(|item| item[key].as_str()).collect();
    let server_name = &server.spec.name;
    let unmatched = filter.unmatched(server_name, &names);
    if unmatched.is_empty() {
        return Ok(Vec::new());
    }
    // A template stands for URIs that are not listed, and the glob may be meant for those.
    if matches!(listing, Listing::Resources)
        && !server.list(Listing::ResourceTemplates).await?.is_empty()
    {
        return Ok(Vec::new());
    }
    let warning = |pattern: &str| {
        format!(
            "`{}`: `{pattern}` under `{kind}s` matches no {kind} of the MCP server `{server_name}`; {}",
            card.name,
            suggest(pattern, names.iter().copied())
        )
    };
    Ok(unmatched.into_iter().map(warning).collect())
}
