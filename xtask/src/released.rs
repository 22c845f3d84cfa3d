//! Building the last release from git's history, for the tests of upgrades.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result};

use crate::shell::{self, Run, command, target_directory};

const COMMIT: &str = include_str!("../../tests/released.txt").trim_ascii();

/// Builds `target/released/COMMIT/weir`, unless it is there.
pub fn ensure() -> Result<()> {
    let directory = target_directory().join("released").join(COMMIT);
    let (binary, source) = (directory.join("weir"), directory.join("source"));
    fs::create_dir_all(&directory)?;
    let lock = fs::File::create(directory.join("lock"))?;
    lock.lock()?;
    if binary.exists() {
        return Ok(());
    }
    eprintln!("xtask: building the release of commit {COMMIT}");
    let _ = fs::remove_dir_all(&source);
    fs::create_dir(&source)?;
    let archive = source.join("source.tar");
    let archived = command("git archive").args([COMMIT, "--output"]).arg(&archive).run();
    archived.context("the tests need the whole history; try `git fetch --unshallow`")?;
    Command::new("tar").arg("-xf").arg(&archive).current_dir(&source).run()?;

    // One build directory shares the compiled dependencies. Cargo keeps what a workspace wrapper
    // compiled apart, so the old crates do not take the places of the present ones.
    shell::build()
        .args(["--bin", "weir", "--target-dir", "target"])
        .args(["--config", "profile.dev.package.weir.opt-level = 0"])
        .args(["--config", "profile.dev.package.weir.debug = false"])
        .env("CARGO_BUILD_BUILD_DIR", target_directory())
        .env("RUSTC_WORKSPACE_WRAPPER", "env")
        .env("CARGO_INCREMENTAL", "0")
        .current_dir(&source)
        .run()?;
    fs::rename(source.join("target/debug/weir"), binary)?;
    Ok(fs::remove_dir_all(source)?)
}
