//! Refuses to embed a BPF object that is older than its sources.

#[path = "bpf/sources.rs"]
mod sources;

use std::path::Path;
use std::{fs, io};

fn main() -> io::Result<()> {
    let workspace = Path::new("..");
    for path in sources::DIRECTORIES.into_iter().chain([sources::RECORD]) {
        println!("cargo::rerun-if-changed={}", workspace.join(path).display());
    }
    let recorded = fs::read_to_string(workspace.join(sources::RECORD))?;
    if recorded.trim() != sources::digest(workspace)?.trim() {
        println!("cargo::error=the BPF object is older than its sources: run `cargo xtask build`");
    }
    Ok(())
}
