//! Makes calls that share a long prefix write the provider's prompt cache once.
//!
//! A provider can read a prefix from its cache only once a reply to it has begun. Calls that leave
//! together therefore all miss, and all pay to write. Here the first goes ahead, and the others wait
//! until its reply begins or it fails.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use crate::Locked;
use crate::session::Digest;

/// The shortest time for which providers keep a prefix after its last use.
const CACHE_LIFETIME: Duration = Duration::from_secs(300);
/// Above this many prefixes, those that no longer matter are dropped.
const TIDY_ABOVE: usize = 1024;

/// What this process knows of the providers' prompt caches.
#[derive(Default)]
pub struct PrefixGate {
    prefixes: Mutex<HashMap<Digest, PrefixState>>,
}

enum PrefixState {
    /// The token is cancelled when the writer's reply begins, or when it fails.
    Writing(CancellationToken),
    Cached {
        last_used: Instant,
    },
}

/// A call's permission to go. Dropping it releases the calls that wait for this one.
pub struct Permit<'a> {
    gate: &'a PrefixGate,
    prefixes: Vec<Digest>,
    written: CancellationToken,
}

impl PrefixState {
    fn is_current(&self) -> bool {
        match self {
            Self::Writing(written) => !written.is_cancelled(),
            Self::Cached { last_used } => last_used.elapsed() < CACHE_LIFETIME,
        }
    }
}

impl PrefixGate {
    /// Waits, once and for at most `max_wait`, if another call is writing one of `prefixes`.
    pub async fn enter(&self, prefixes: Vec<Digest>, max_wait: Duration) -> Permit<'_> {
        let written = CancellationToken::new();
        if let Some(writer) = self.writer_or_claim(&prefixes, &written) {
            tokio::time::timeout(max_wait, writer.cancelled()).await.ok();
        }
        Permit { gate: self, prefixes, written }
    }

    /// The token of a call that is writing one of `prefixes`. If there is none, `written` becomes
    /// the token of each that is not cached.
    fn writer_or_claim(
        &self,
        prefixes: &[Digest],
        written: &CancellationToken,
    ) -> Option<CancellationToken> {
        let mut known = self.prefixes.locked();
        if known.len() > TIDY_ABOVE {
            known.retain(|_, state| state.is_current());
        }
        let mut cold = Vec::new();
        for prefix in prefixes {
            match known.get(prefix).filter(|state| state.is_current()) {
                Some(PrefixState::Writing(writer)) => return Some(writer.clone()),
                Some(PrefixState::Cached { .. }) => {}
                None => cold.push(*prefix),
            }
        }
        for prefix in cold {
            known.insert(prefix, PrefixState::Writing(written.clone()));
        }
        None
    }
}

impl Permit<'_> {
    /// The reply has begun, so the provider has cached the prefixes.
    pub fn mark_cached(self) {
        let mut known = self.gate.prefixes.locked();
        for prefix in &self.prefixes {
            known.insert(*prefix, PrefixState::Cached { last_used: Instant::now() });
        }
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.written.cancel();
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn calls_wait_only_while_their_prefix_is_being_written() {
        let gate = PrefixGate::default();
        let enter = |prefix: &str| Box::pin(gate.enter(vec![Digest::of(prefix)], CACHE_LIFETIME));

        let failing = enter("a").now_or_never().unwrap();
        let mut waiting = [enter("a"), enter("a")];
        assert!(waiting.iter_mut().all(|call| call.now_or_never().is_none()));
        assert!(enter("b").now_or_never().is_some());
        drop(failing);
        let [first, _second] = waiting.map(|call| call.now_or_never().unwrap());

        first.mark_cached();
        let later = [enter("a").now_or_never(), enter("a").now_or_never()];
        assert!(later.iter().all(Option::is_some));
    }
}
