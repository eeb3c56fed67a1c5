//! An *environment* is a `.fast-agent` folder: a config, cards, skills and plugins. This layer
//! reads one into a checked, immutable [`Environment`].
//!
//! A file becomes a tree in [`yaml`], [`fields`] reads typed settings from the tree, and each
//! mistake becomes a [`Diagnostic`] that points at its line.

pub mod card;
mod cards;
pub mod config;
mod config_layers;
pub mod credentials;
mod diagnostic;
pub mod edit;
pub mod fields;
pub mod hook;
pub mod hosted;
pub mod http_url;
pub mod jinja;
pub mod knowledge;
mod load;
pub mod mcp_json;
pub mod observability;
mod options;
mod overlay;
pub mod params;
pub mod paths;
pub mod plugin;
pub mod policy;
pub mod provider;
pub mod python;
mod python_app;
mod relative_paths;
pub mod schema;
pub mod secrets_file;
pub mod server;
pub mod skill;
mod source_file;
pub mod template;
pub mod trust;
pub mod variables;
#[cfg(feature = "cli")]
mod watch;
pub mod yaml;

pub use diagnostic::{Deferred, Diagnostic, Diagnostics, Location, Position, Spanned, short_path};
pub use load::Environment;
pub use options::{Home, Options};
