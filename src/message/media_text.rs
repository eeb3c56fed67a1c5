//! The text of a document that is held as [`Media`], for a model that cannot read the file itself.
//!
//! The history keeps the file, since a fallback or a later model may read it. Every request of a
//! conversation then needs the same text, so the latest conversions are cached.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use sha2::{Digest, Sha256};

use super::{Media, MediaKind};
use crate::Locked;
use crate::document::{self, DocumentError, Format};
use crate::encoding::INPUT_LIMIT;

const MAX_CACHED: usize = 256;

pub struct MediaText {
    pub text: String,
    /// What was left out of it.
    pub warnings: Vec<String>,
}

/// A failure is cached too.
pub type Conversion = Arc<Result<MediaText, DocumentError>>;

/// By the digest of the media's data, oldest first.
static CACHE: Mutex<VecDeque<([u8; 32], Conversion)>> = Mutex::new(VecDeque::new());

/// `None` for media that is no document, such as a picture.
pub fn of(media: &Media) -> Option<Conversion> {
    if !matches!(media.kind(), MediaKind::Pdf | MediaKind::Other) {
        return None;
    }
    let digest: [u8; 32] = Sha256::digest(&media.data).into();
    if let Some((_, conversion)) = CACHE.locked().iter().find(|(known, _)| *known == digest) {
        return Some(conversion.clone());
    }
    let bytes = BASE64_STANDARD.decode(&media.data).ok()?;
    let converted = document::read(Format::of(&bytes)?, &bytes)
        .map(|document| MediaText { text: document.markdown(), warnings: document.warnings() });
    let conversion = Arc::new(converted);
    add_to_cache(digest, conversion.clone());
    Some(conversion)
}

fn add_to_cache(digest: [u8; 32], conversion: Conversion) {
    let length = |(_, conversion): &(_, Conversion)| match &**conversion {
        Ok(converted) => converted.text.len(),
        Err(_) => 0,
    };
    let mut cache = CACHE.locked();
    while cache.len() >= MAX_CACHED || cache.iter().map(length).sum::<usize>() > INPUT_LIMIT {
        cache.pop_front();
    }
    cache.push_back((digest, conversion));
}
