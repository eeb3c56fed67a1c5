//! What this layer's unit tests and fuzz targets share.

use std::sync::Arc;

use super::resolved::Backend;
use super::wire::{Call, Decoder, prepare};
use super::{ModelRequest, Models, PROVIDERS};
use crate::environment::Spanned;
use crate::environment::config::ModelSettings;

/// The settings of an empty config.
pub fn settings() -> ModelSettings {
    ModelSettings {
        default_model: Ok(None),
        embedding_model: Ok(None),
        reranking_model: Ok(None),
        references: Default::default(),
        fallback_models: Vec::new(),
        retries: 0,
        providers: PROVIDERS.iter().map(|row| (row.name, Ok(Default::default()))).collect(),
        overlays: Default::default(),
    }
}

/// The decoder for `provider`'s reply to an empty request.
pub fn decoder_for(provider: &str) -> Box<dyn Decoder> {
    let models = Models::new(Arc::new(settings()));
    let name = Spanned::nowhere(format!("{provider}.any"));
    let model = models.resolve(&name, &Default::default()).expect("a built-in provider");
    let Backend::Remote(remote) = &model.backend else { panic!("{provider} is scripted") };
    let request = ModelRequest {
        system: "",
        messages: &[],
        tools: &[],
        hosted: &[],
        schema: None,
        params: &Default::default(),
        reminder: None,
        is_sent_again: true,
        encoded: &Default::default(),
    };
    let call = Call::new(&model, remote, request);
    prepare(&call).decoder
}
