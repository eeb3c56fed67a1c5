//! `fa cache`, and the flags that turn the response cache on and off.

use anyhow::{Context, Result};
use clap::{Args, Subcommand};

use super::common::Common;
use super::console::Console;
use crate::commands::format::cache_savings;
use crate::environment::short_path;
use crate::runtime::Runtime;
use crate::runtime::response_cache::{CacheSize, ResponseCache};
use crate::text::count;

#[derive(Args)]
pub struct Cache {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Subcommand)]
enum Action {
    /// Say where it is, and how much it holds (the default)
    #[command(aliases = ["info", "status", "stats"])]
    Show,
    /// Delete every reply in it
    #[command(alias = "clean")]
    Clear,
}

#[derive(Args)]
#[group(skip)]
pub struct CacheFlags {
    /// Answer a model call from disk, at no cost, if the same request was made before
    #[arg(long, overrides_with = "no_cache", help_heading = "Limits")]
    cache: bool,
    /// Use no response cache, whatever the config says
    #[arg(long, overrides_with = "cache", help_heading = "Limits")]
    no_cache: bool,
}

impl CacheFlags {
    /// `None` leaves it to the config.
    pub fn choice(&self) -> Option<bool> {
        (self.cache || self.no_cache).then_some(self.cache)
    }
}

impl Cache {
    pub(super) fn run(self, common: &Common, console: Console) -> Result<()> {
        let environment = common.environment()?;
        let cache =
            ResponseCache::of(&environment).context("with --no-home there is no response cache")?;
        let folder = short_path(&cache.folder).display().to_string();
        let CacheSize { replies, bytes } =
            cache.size().with_context(|| format!("cannot read {folder}"))?;
        let contents = format!("{} ({:.1} MB)", count(replies, "response"), bytes as f64 / 1e6);
        match self.action.unwrap_or(Action::Show) {
            Action::Show => {
                let state = if environment.config.cache.enabled {
                    "The cache is on; --no-cache turns it off."
                } else {
                    "The cache is off; --cache, or `cache: {enabled: true}` in the config, turns it on."
                };
                console.line(format!("{folder} holds {contents}.\n{state}"))
            }
            Action::Clear => {
                cache.clear().with_context(|| format!("cannot clear {folder}"))?;
                console.line(format!("Deleted {contents} from {folder}."))
            }
        }
    }
}

/// Says what the cache saved this process, unless `--quiet` is given.
pub fn report_savings(runtime: &Runtime, common: &Common, console: Console) {
    if !common.quiet
        && let Some(summary) = cache_savings(&runtime.cache_savings())
    {
        console.note(&summary);
    }
}
