//! Parses model strings: `provider.model?key=value`, aliases, references and overlays.

use super::catalogue::{self, ModelInfo};
use super::provider::{PROVIDERS, Provider, UNSUPPORTED};
use super::scripted::Script;
use crate::environment::Diagnostic;
use crate::environment::config::ModelSettings;
use crate::environment::fields::{Fields, Problems, choices};
use crate::environment::params::{CompactAt, Effort, INTERNAL_PARAMS, Params, Reasoning};
use crate::environment::provider::Overlay;
use crate::environment::yaml::Node;
use crate::spelling::{nearest, suggest};

/// A parsed model string.
#[derive(Debug)]
pub struct ModelName<'a> {
    pub target: Target<'a>,
    pub params: Params,
    pub window: WindowSettings,
}

/// The settings that concern the history's size and not one request, and so only a model string has.
#[derive(Clone, Copy, Debug, Default)]
pub struct WindowSettings {
    /// The model's larger context window is wanted, where it has two.
    pub is_long: bool,
    pub compact_at: Option<CompactAt>,
}

/// The one value that `context` takes.
#[derive(Clone, Copy)]
struct OneMillion;
choices!(OneMillion { "1m" => Self, "1M" => Self });

/// The model that a string names.
#[derive(Debug)]
pub enum Target<'a> {
    Scripted(Script),
    /// No `model` means the provider's default.
    Remote {
        provider: &'static Provider,
        model: Option<String>,
        overlay: Option<&'a Overlay>,
    },
}

/// Follows `$space.name` references. `None` when one of them is not defined.
pub fn dereference(written: &str, settings: &ModelSettings) -> Result<Option<String>, Diagnostic> {
    let mut current = written.trim().to_owned();
    for _ in 0..=settings.references.len() {
        let Some(reference) = current.strip_prefix('$') else { return Ok(Some(current)) };
        let (reference, query) = split_query(reference);
        let Some(next) = settings.references.get(reference) else { return Ok(None) };
        let (model, inner_query) = split_query(next.as_ref().map_err(Clone::clone)?.value.trim());
        current = format!("{model}?{inner_query}&{query}").trim_end_matches(['?', '&']).into();
    }
    Err(Diagnostic::new(format!("the model reference `{written}` leads back to itself"))
        .help("end the chain at a model"))
}

fn split_query(text: &str) -> (&str, &str) {
    text.split_once('?').unwrap_or((text, ""))
}

/// Parses a string whose references have been followed; see [`dereference`].
pub fn parse<'a>(written: &str, settings: &'a ModelSettings) -> Result<ModelName<'a>, Diagnostic> {
    let (name, query) = split_query(written.trim());
    let (name, effort) = split_effort(name);
    let (params, window) = parse_query(query)?;
    let params = params.or(&Params { reasoning: effort, ..Params::default() });
    if let Some(overlay) = settings.overlays.get(name) {
        let overlay = overlay.as_ref().map_err(Clone::clone)?;
        let provider = known_provider(&overlay.provider.value)
            .map_err(|error| error.or_at(&overlay.provider.location))?;
        let target =
            Target::Remote { provider, model: Some(overlay.model.clone()), overlay: Some(overlay) };
        return Ok(ModelName { target, params: params.or(&overlay.defaults), window });
    }
    if let Some(script) = Script::named(name) {
        return Ok(ModelName { target: Target::Scripted(script), params, window });
    }
    let expanded = expand_alias(name);
    let (name, alias_query) = split_query(expanded.as_deref().unwrap_or(name));
    let (provider, model) = split_provider(name, settings)?;
    let (alias_params, _) = parse_query(alias_query)?;
    Ok(ModelName {
        target: Target::Remote { provider, model, overlay: None },
        params: params.or(&alias_params),
        window,
    })
}

/// Splits off the older spelling of a reasoning effort, as in `o3-mini.high`.
fn split_effort(name: &str) -> (&str, Option<Reasoning>) {
    if let Some((model, suffix)) = name.rsplit_once('.')
        && let Some(effort) = Effort::named(suffix)
        && Provider::named(model).is_none()
    {
        return (model, Some(Reasoning::Effort(effort)));
    }
    (name, None)
}

/// `kimi:groq` is the alias `kimi`, served by another Hugging Face provider.
fn expand_alias(name: &str) -> Option<String> {
    if let Some(model) = catalogue::alias(name) {
        return Some(model.into());
    }
    let (alias, host) = name.rsplit_once(':')?;
    let expanded = catalogue::alias(alias).filter(|model| model.starts_with("hf."))?;
    let (model, query) = split_query(expanded);
    let without_host = model.split(':').next()?;
    Some(format!("{without_host}:{host}?{query}"))
}

fn known_provider(name: &str) -> Result<&'static Provider, Diagnostic> {
    Provider::named(name).ok_or_else(|| {
        let message = if UNSUPPORTED.contains(&name) {
            format!("fa does not support the provider `{name}`")
        } else {
            format!("there is no provider named `{name}`")
        };
        Diagnostic::new(message).help(suggest(name, PROVIDERS.iter().map(|provider| provider.name)))
    })
}

/// The provider, and the model's name if one is given.
fn split_provider(
    name: &str,
    settings: &ModelSettings,
) -> Result<(&'static Provider, Option<String>), Diagnostic> {
    let (prefix, rest) = split_prefix(name);
    if Provider::named(prefix).is_some() || UNSUPPORTED.contains(&prefix) {
        let model = if rest.is_empty() { None } else { Some(rest.to_owned()) };
        return Ok((known_provider(prefix)?, model));
    }
    if let Some(provider) = infer_provider(name) {
        return Ok((provider, Some(name.into())));
    }
    let help = match nearest_model(name, settings) {
        Some(near) => format!("did you mean `{near}`?"),
        None => format!(
            "put its provider first, as in `generic.{name}` for Ollama; `fa model list` shows the aliases"
        ),
    };
    Err(Diagnostic::new(format!("unknown model `{name}`")).help(help))
}

fn split_prefix(name: &str) -> (&str, &str) {
    name.split_once(['.', ':', '/']).unwrap_or((name, ""))
}

/// The provider of a model that is named without one.
fn infer_provider(name: &str) -> Option<&'static Provider> {
    // A model newer than the catalogue still shows its maker by its name.
    const FAMILIES: [(&str, &str); 6] = [
        ("claude-", "anthropic"),
        ("gpt-", "responses"),
        ("gemini-", "google"),
        ("grok-", "xai"),
        ("muse-", "metaai"),
        ("text-embedding-3-", "openai"),
    ];
    let without_host = name.split(':').next().unwrap_or(name);
    if let Some(info) = ModelInfo::of(without_host) {
        return Provider::named(info.provider);
    }
    let (_, provider) = FAMILIES.iter().find(|(start, _)| name.starts_with(start))?;
    Provider::named(provider)
}

/// What a misspelt model, or a model with a misspelt provider, probably meant.
fn nearest_model(name: &str, settings: &ModelSettings) -> Option<String> {
    let mut known: Vec<&str> = settings.overlays.keys().map(String::as_str).collect();
    for listed in catalogue::aliases().map(|(alias, _)| alias).chain(catalogue::model_names()) {
        known.push(listed);
    }
    known.extend(["passthrough", "playback"]);
    if let Some(near) = nearest(name, known.iter().copied()) {
        return Some(near.into());
    }
    let (prefix, rest) = split_prefix(name);
    if rest.is_empty() {
        return None;
    }
    let provider = nearest(prefix, PROVIDERS.iter().map(|provider| provider.name))?;
    Some(format!("{provider}.{rest}"))
}

fn parse_query(query: &str) -> Result<(Params, WindowSettings), Diagnostic> {
    let pairs = url::form_urlencoded::parse(query.as_bytes());
    let node = Node::map(pairs.map(|(key, value)| (key, Node::text(value, &Default::default()))));
    let problems = Problems::default();
    let settings = Fields::read(&node, &problems, |fields| {
        fields.ignore(&INTERNAL_PARAMS);
        let has_context = fields.get::<OneMillion>("context").is_some();
        let window = WindowSettings {
            is_long: fields.get("long_context").unwrap_or(has_context),
            compact_at: fields.get("compact_at"),
        };
        let instant = fields
            .get("instant")
            .map(|instant: bool| if instant { Reasoning::Off } else { Reasoning::On });
        (Params::read(fields).or(&Params { reasoning: instant, ..Params::default() }), window)
    });
    let (errors, unknown_keys) = problems.split();
    let Some(first) = errors.into_iter().chain(unknown_keys).next() else { return Ok(settings) };
    // In a card an unknown key is only a warning, and its message says so.
    let problem = first.message.trim_end_matches(" is ignored");
    let help =
        first.help.unwrap_or_else(|| "settings look like `?reasoning=high&temperature=0.2`".into());
    Err(Diagnostic::new(format!("in `?{query}`: {problem}")).help(help))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::model::test_support::settings;

    fn id(written: &str) -> String {
        match parse(written, &settings()).unwrap().target {
            Target::Remote { provider, model, .. } => {
                format!("{}|{}", provider.name, model.unwrap_or_default())
            }
            Target::Scripted(script) => script.name().into(),
        }
    }

    #[test]
    fn every_spelling_finds_its_provider() {
        for (written, expected) in [
            ("sonnet", "anthropic|claude-sonnet-5-5"),
            ("openai:gpt-4.1", "openai|gpt-4.1"),
            ("openrouter/google/gemini-3.5-flash:free", "openrouter|google/gemini-3.5-flash:free"),
            ("generic.llama3.2:latest", "generic|llama3.2:latest"),
            ("o3-mini.high", "responses|o3-mini"),
            ("kimi:groq", "hf|moonshotai/Kimi-K2.7-Code:groq"),
            ("claude-future-9", "anthropic|claude-future-9"),
            ("azure", "azure|"),
            ("playback", "playback"),
        ] {
            assert_eq!(id(written), expected);
        }
    }

    #[test]
    fn every_alias_resolves() {
        for (alias, _) in catalogue::aliases() {
            assert!(parse(alias, &settings()).is_ok(), "{alias}");
        }
    }

    #[test]
    fn written_settings_beat_an_alias_and_a_suffix() {
        let params = parse("kimi?temperature=0.2", &settings()).unwrap().params;
        assert_eq!((params.temperature, params.top_p), (Some(0.2), Some(0.95)));
        assert_eq!(
            parse("o3.high?reasoning=off", &settings()).unwrap().params.reasoning,
            Some(Reasoning::Off)
        );
    }

    #[test]
    fn mistakes_come_with_advice() {
        for (written, advice) in
            [("sonet", "sonnet"), ("sonnet?temprature=1", "temperature"), ("opnai.x", "openai.x")]
        {
            assert!(parse(written, &settings()).unwrap_err().help.unwrap().contains(advice));
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]
        #[test]
        fn any_string_parses_or_explains_itself(written in "(hf|kimi|high|[a-cé.:/?=&%$0-9]){0,12}") {
            prop_assert!(parse(&written, &settings()).err().is_none_or(|error| error.help.is_some()));
        }
    }
}
