//! fa runs agents and workflows that are written as Markdown cards.

pub mod environment;
pub mod message;

/// Property tests draw the same cases on every run, so that a failure in CI can be repeated.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { cases, rng_seed: RngSeed::Fixed(0xfa), failure_persistence: None, ..Config::default() }
}
