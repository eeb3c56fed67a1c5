//! The two kinds of name in a journal: a step's position, and a digest of content.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use sha2::{Digest as _, Sha256};

/// A step's run and its path in that run's tree, such as `1.3.2`.
///
/// Positions are handed out in program order, not as work arrives, so a step has the same key on
/// every execution unless the cards change, and sorting keys gives card order.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StepKey(Arc<[u32]>);

impl StepKey {
    pub(crate) fn root(run: u32) -> Self {
        Self([run].into())
    }

    pub(crate) fn child(&self, position: u32) -> Self {
        Self(self.0.iter().copied().chain([position]).collect())
    }

    /// The step that this one is part of. `None` for the root.
    pub fn parent(&self) -> Option<Self> {
        (self.depth() > 0).then(|| Self(self.0[..self.depth()].into()))
    }

    /// The steps above this one, nearest first.
    pub(crate) fn ancestors(&self) -> impl Iterator<Item = Self> + use<> {
        std::iter::successors(self.parent(), Self::parent)
    }

    pub(crate) fn self_and_ancestors(&self) -> impl Iterator<Item = Self> + use<> {
        std::iter::successors(Some(self.clone()), Self::parent)
    }

    /// The run's number.
    pub(crate) fn run(&self) -> u32 {
        self.0[0]
    }

    /// The same position in another run.
    pub(crate) fn in_run(&self, run: u32) -> Self {
        Self([run].iter().chain(&self.0[1..]).copied().collect())
    }

    /// Its position among its parent's children.
    pub(crate) fn last_position(&self) -> u32 {
        self.0[self.depth()]
    }

    /// 0 for the root.
    pub fn depth(&self) -> usize {
        self.0.len() - 1
    }

    /// Whether this is `ancestor` or lies beneath it.
    pub fn is_within(&self, ancestor: &Self) -> bool {
        self.0.starts_with(&ancestor.0)
    }
}

impl fmt::Display for StepKey {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", self.0[0])?;
        for position in &self.0[1..] {
            write!(f, ".{position}")?;
        }
        Ok(())
    }
}

impl FromStr for StepKey {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.split('.').map(str::parse).collect::<Result<_, _>>().map(Self)
    }
}

/// The first 128 bits of a SHA-256.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Digest(u128);

impl Digest {
    pub fn of(content: impl AsRef<[u8]>) -> Self {
        Self::default().then(content)
    }

    /// The digest of what this one stands for, followed by `more`.
    pub fn then(self, more: impl AsRef<[u8]>) -> Self {
        let hash = Sha256::new().chain_update(self.bytes()).chain_update(more).finalize();
        Self(hash.iter().take(16).fold(0, |sum, byte| sum << 8 | u128::from(*byte)))
    }

    /// The same, for each of `digests` in turn.
    pub fn then_all(self, digests: impl IntoIterator<Item = Self>) -> Self {
        digests.into_iter().fold(self, |digest, next| digest.then(next.bytes()))
    }

    pub fn bytes(self) -> [u8; 16] {
        self.0.to_be_bytes()
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl FromStr for Digest {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        u128::from_str_radix(text, 16).map(Self)
    }
}

macro_rules! stored_as_text {
    ($($kind:ty),+) => {$(
        impl Serialize for $kind {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $kind {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
            }
        }
    )+};
}
stored_as_text!(StepKey, Digest);
