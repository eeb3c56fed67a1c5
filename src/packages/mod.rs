//! Installs *packages* from registries: packs of cards, plugins and skills. The three differ only
//! in their [`contents`].
//!
//! A *registry* is a `marketplace.json` that lists packages and where their files are. An install
//! is one [`transaction`], and leaves a [`record`] of what it wrote. Everything here blocks, so
//! front ends call it from a thread of its own.

mod contents;
mod error;
mod git;
mod installer;
mod kind;
mod marketplace;
mod publish;
mod record;
mod safe_join;
mod transaction;

pub use installer::Installer;
pub use kind::PackageKind;
pub use marketplace::NAME_RULE;
