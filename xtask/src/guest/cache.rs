//! QEMU and Debian's kernels, unpacked under `target/guest`.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};
use sha2::{Digest, Sha256};

use crate::shell::{Run, target_directory};

const FETCH: &str = include_str!("fetch.sh");
const INIT: &str = include_str!("init.sh");

/// Holds `tools`, and a folder for each series of Linux. A change to the scripts starts another.
pub fn directory() -> PathBuf {
    let digest = format!("{:x}", Sha256::digest([FETCH, INIT].concat()));
    target_directory().join("guest").join(&digest[..8])
}

/// Fetches what these kernels need and the cache lacks.
pub fn fill(kernels: &[String]) -> Result<()> {
    ensure!(std::env::consts::ARCH == "x86_64", "guests run this machine's programs, as x86-64");
    let directory = directory();
    let wanted = ["tools"].into_iter().chain(kernels.iter().map(String::as_str));
    let missing: Vec<_> = wanted.filter(|folder| !directory.join(folder).exists()).collect();
    if missing.is_empty() {
        return Ok(());
    }
    eprintln!("xtask: fetching for guests: {} (nothing is installed)", missing.join(", "));
    fs::create_dir_all(&directory)?;
    Command::new("sh").args(["-c", FETCH, "fetch", INIT]).args(missing).current_dir(directory).run()
}
