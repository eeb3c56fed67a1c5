//! Lays a release build out so that it starts in little memory.
//!
//! Linux maps a program's file in blocks of 64 KiB, and the functions that a short run needs would
//! be spread over most of them. `hot.ld` has the linker put those together. It names them by path, so
//! one that is renamed or new only costs a block until the list is written again.

#![expect(clippy::print_stdout, reason = "it is how a build script talks to cargo")]

use std::env;
use std::path::Path;
use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=build");
    if variable("PROFILE") != "release" || variable("CARGO_CFG_TARGET_OS") != "linux" {
        return;
    }
    let hot_first = format!("-Wl,-T,{}/build/hot.ld", variable("CARGO_MANIFEST_DIR"));
    // The table of relocations is read whole at each start, and packed it is 2 MB smaller.
    for argument in [&hot_first, "-Wl,-z,pack-relative-relocs"] {
        if works_here(argument) {
            println!("cargo::rustc-link-arg-bins={argument}");
        }
    }
}

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_default()
}

/// Not every linker and C library takes these, so an empty program tries each first.
fn works_here(argument: &str) -> bool {
    let program = Path::new(&variable("OUT_DIR")).join("probe");
    let source = program.with_extension("rs");
    let mut rustc = Command::new(variable("RUSTC"));
    rustc.arg(&source).arg("-o").arg(&program).args(["--target", &variable("TARGET")]);
    rustc.args(variable("CARGO_ENCODED_RUSTFLAGS").split('\x1f').filter(|flag| !flag.is_empty()));
    rustc.args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")));
    rustc.arg(format!("-Clink-arg={argument}"));
    let succeeds = |command: &mut Command| command.output().is_ok_and(|it| it.status.success());
    std::fs::write(&source, "fn main() {}").is_ok()
        && succeeds(&mut rustc)
        && succeeds(&mut Command::new(&program))
}
