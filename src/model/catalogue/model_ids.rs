//! Parses the ids that stand for a listed model: dated snapshots, and Vertex AI's and Bedrock's
//! ids.

/// The prefixes of Bedrock's cross-region inference profiles.
const GEOGRAPHIES: [&str; 9] = ["global", "us", "us-gov", "eu", "apac", "au", "ca", "jp", "in"];

/// A name without its snapshot: `-20251001`, `-2025-04-14`, Vertex's `@20251001`, or `-latest`.
pub fn undated(name: &str) -> &str {
    if let Some((model, _)) = name.split_once('@').filter(|(model, _)| !model.is_empty()) {
        return model;
    }
    for pattern in ["-########", "-####-##-##", "-latest"] {
        let Some((model, end)) = name.split_at_checked(name.len().saturating_sub(pattern.len()))
        else {
            continue;
        };
        let fits = |(byte, wanted): (u8, u8)| match wanted {
            b'#' => byte.is_ascii_digit(),
            _ => byte == wanted,
        };
        if !model.is_empty() && end.bytes().zip(pattern.bytes()).all(fits) {
            return model;
        }
    }
    name
}

/// The parts of a Bedrock model id, such as `us.anthropic.claude-haiku-4-5-20251001-v1:0`.
#[derive(Debug, PartialEq, Eq)]
pub struct BedrockId<'a> {
    /// It is routed to any region, which costs less.
    pub is_global: bool,
    /// Empty for an application's own profile, whose id tells nothing.
    pub vendor: &'a str,
    /// The vendor's own name for it, with no date or revision.
    pub model: &'a str,
}

impl<'a> BedrockId<'a> {
    /// Reads an id, or an ARN that ends in one.
    pub fn parse(id: &'a str) -> Self {
        let id = id.rsplit('/').next().unwrap_or(id);
        let (geography, id) = match id.split_once('.') {
            // The table of prices writes `regional` for every geography but `global`.
            Some((first, rest)) if GEOGRAPHIES.contains(&first) || first == "regional" => {
                (first, rest)
            }
            _ => ("", id),
        };
        let (vendor, model) = id.split_once('.').unwrap_or(("", id));
        Self { is_global: geography == "global", vendor, model: undated(without_revision(model)) }
    }
}

/// Takes off `-v1:0`, `-1:0` or `-v1`.
fn without_revision(model: &str) -> &str {
    let before_colon = model.split(':').next().unwrap_or(model);
    let Some((rest, last)) = before_colon.rsplit_once('-') else { return before_colon };
    let is_number = |text: &str| text.parse::<u8>().is_ok();
    let is_revision = match last.strip_prefix('v') {
        Some(number) => is_number(number),
        None => model.contains(':') && is_number(last),
    };
    if is_revision { rest } else { before_colon }
}
