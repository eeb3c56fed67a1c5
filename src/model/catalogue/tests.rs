use super::*;
use crate::environment::Spanned;
use crate::environment::params::Params;
use crate::model::{Models, Overrides, PROVIDERS, Provider};

fn info(provider: &str, name: &str) -> ModelInfo {
    ModelInfo::at(Provider::named(provider).unwrap(), name)
}

#[test]
fn every_row_is_whole_and_names_a_provider() {
    for name in model_names() {
        let info =
            ModelInfo::of(name).unwrap_or_else(|| panic!("{name} has the wrong number of cells"));
        assert!(
            Provider::named(info.provider).is_some() && info.context_window.is_some(),
            "{name}"
        );
    }
}

#[test]
fn an_effort_that_the_model_lacks_becomes_its_neighbour() {
    let info = ModelInfo::of("claude-sonnet-4-6").unwrap();
    assert_eq!(info.nearest_effort(Effort::Minimal), Effort::Low);
    assert_eq!(info.nearest_effort(Effort::Xhigh), Effort::Max);
}

#[test]
fn every_alias_and_default_leads_to_a_live_priced_model_that_takes_its_settings() {
    // A subscription and a local model have no price by the token. genai-prices lacks Aliyun, and
    // some of the hosts behind Hugging Face.
    const MAY_BE_UNPRICED: [&str; 5] =
        ["codexresponses.", "generic.", "aliyun.", "hf.", "xai.grok-4.7-build-fast"];
    let models = Models::new(crate::model::test_support::settings().into());
    let defaults = PROVIDERS.iter().filter(|provider| provider.default_model.is_some());
    let names = aliases().map(|(alias, _)| alias).chain(defaults.map(|provider| provider.name));
    for name in names {
        let model = models.resolve(&Spanned::nowhere(name.into()), &Overrides::default()).unwrap();
        assert!(!model.info.is_retired, "{name} leads to {}, which is shut down", model.id);
        let may_be_unpriced = MAY_BE_UNPRICED.iter().any(|start| model.id.starts_with(start));
        assert!(model.info.price.is_some() || may_be_unpriced, "{name} has no price");
        assert_eq!(model.ignored(&Params::default()), [""; 0], "{name}");
    }
    assert!(info("google", "gemini-3-pro-preview").is_retired);
}

#[test]
fn a_snapshot_or_a_clouds_name_is_its_model() {
    for (provider, name, input_price) in [
        ("anthropic", "claude-haiku-4-5-20251001", 1.0),
        ("anthropic", "claude-sonnet-4-20250514", 3.0),
        ("anthropic", "claude-3-5-haiku-latest", 0.8),
        ("openai", "gpt-4.1-mini-2025-04-14", 0.4),
        ("openai", "gpt-4o-2024-05-13", 5.0),
        ("azure", "gpt-4.1", 2.0),
        ("google", "models/gemini-2.5-flash", 0.3),
        ("anthropic-vertex", "claude-haiku-4-5@20251001", 1.0),
        ("bedrock", "global.anthropic.claude-haiku-4-5-20251001-v1:0", 1.0),
        ("bedrock", "eu.anthropic.claude-opus-4-6-v1", 5.5),
        (
            "bedrock",
            "arn:aws:bedrock:us-east-1:1:inference-profile/us.anthropic.claude-opus-5",
            5.5,
        ),
    ] {
        let info = info(provider, name);
        assert_eq!(info.price.map(|price| price.input), Some(input_price), "{name}");
        assert!(info.max_output.is_some() && info.inherited_from.is_none(), "{name}");
    }
    assert!(info("generic", "gpt-4.1").price.is_none());
}

#[test]
fn an_unlisted_model_takes_after_the_newest_of_its_family_that_is_not_newer() {
    for (name, expected) in [
        ("claude-fable-9", Some("claude-fable-5-1")),
        ("claude-sonnet-4-7-20270101", Some("claude-sonnet-4-6")),
        ("claude-legend-6", Some("claude-opus-5-5")),
        ("gpt-9-sol", Some("gpt-6.1-sol")),
        ("gemini-9-flash-preview", Some("gemini-3.8-flash")),
        ("kimi-k9", Some("kimi-k3")),
        ("claude-3-7-sonnet", None),
        ("gemini-9-flash-image", None),
        ("gpt-4-turbo", None),
        ("gpt-oss-20b", None),
        ("llama3.2", None),
    ] {
        let info = info("anthropic", name);
        assert_eq!(info.inherited_from, expected, "{name}");
        assert!(expected.is_none() || info.price.is_none(), "a price is never guessed: {name}");
    }
}
