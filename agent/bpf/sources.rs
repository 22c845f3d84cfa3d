//! The digest that ties the committed BPF object to its sources. `cargo xtask build` records it,
//! and the agent's build script checks it.

use std::path::{Path, PathBuf};
use std::{fs, io};

use sha2::{Digest, Sha256};

/// The directories that the object is compiled from, relative to the workspace.
pub const DIRECTORIES: [&str; 2] = ["common/src", "forwarder-ebpf/src"];

/// Where the digest is recorded, relative to the workspace.
pub const RECORD: &str = "agent/bpf/sources.sha256";

/// The line that [`RECORD`] should hold.
pub fn digest(workspace: &Path) -> io::Result<String> {
    let mut hash = Sha256::new();
    for directory in DIRECTORIES {
        let entries = fs::read_dir(workspace.join(directory))?;
        let mut files =
            entries.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<PathBuf>>>()?;
        files.retain(|file| file.extension().is_some_and(|extension| extension == "rs"));
        files.sort();
        for file in files {
            // Git may have converted the line endings.
            hash.update(fs::read_to_string(file)?.replace('\r', ""));
        }
    }
    Ok(format!("{:x}\n", hash.finalize()))
}
