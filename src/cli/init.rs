//! `fa init`: writes a starter config and cards, and overwrites nothing.

use anyhow::{Context, Result};

use super::common::Common;
use super::console::Console;
use crate::commands::setup::{StarterFile, write_starter};
use crate::environment::paths::Paths;
use crate::environment::{secrets_file, short_path};

pub fn run(common: &Common, console: Console) -> Result<()> {
    let paths = Paths::find(&common.options())?;
    let home = paths
        .home
        .as_ref()
        .context("`fa init` writes an environment, so it cannot be used with --no-home")?;
    for StarterFile { path, is_created } in write_starter(&paths, home)? {
        let verb = if is_created { "wrote" } else { "kept " };
        console.line(format!("{verb} {}", short_path(&path).display()))?;
    }
    console.warn_all(secrets_file::keep_out_of_git(&paths));
    console.line("\nNext: `fa go` opens the prompt, and `fa graph build` draws a workflow.")
}
