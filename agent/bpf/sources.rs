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
        absorb(&workspace.join(directory), &mut hash)?;
    }
    Ok(format!("{:x}\n", hash.finalize()))
}

fn absorb(directory: &Path, hash: &mut Sha256) -> io::Result<()> {
    let entries = fs::read_dir(directory)?;
    let mut paths = entries.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<PathBuf>>>()?;
    paths.sort();
    for path in paths {
        // The programs in `bin` are objects of their own.
        if path.is_dir() && !path.ends_with("bin") {
            absorb(&path, hash)?;
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            // Git may have converted the line endings.
            hash.update(fs::read_to_string(path)?.replace('\r', ""));
        }
    }
    Ok(())
}
