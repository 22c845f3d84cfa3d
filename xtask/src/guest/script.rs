//! The script that a guest runs once it has a root.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::Result;

use super::{cables, cache};
use crate::shell::{quoted, target_directory};

/// Starts the last line of a guest's output, and is followed by the exit status.
pub const LAST: &str = "\u{4}status ";

const PATH: &str = "/usr/sbin:/usr/bin:/sbin:/bin:/.guest/bin";

/// The variables that a guest takes from xtask's environment.
const INHERITED: [&str; 4] =
    ["RUST_BACKTRACE", "RUST_TEST_NOCAPTURE", "RUST_TEST_THREADS", "WEIR_BINARY"];

/// The programs that the lab starts again and again.
const HOT: [&str; 9] = ["sh", "ip", "bridge", "tc", "nstat", "ethtool", "cat", "grep", "ls"];

pub fn write(kernel: &str, commands: &[String]) -> Result<String> {
    let path = format!("{}:{PATH}", target_directory().join("debug").display());
    let own = [
        ("PATH", path),
        ("HOME", "/root".into()),
        ("RUST_TEST_THREADS", "2".into()),
        ("WEIR_GUEST", kernel.into()),
        ("WEIR_CABLES", cables::description()),
    ];
    let inherited = INHERITED.into_iter().filter_map(|name| Some((name, env::var(name).ok()?)));
    let exports: String = (own.into_iter().chain(inherited))
        .map(|(name, value)| format!("export {name}={}\n", quoted([value])))
        .collect();

    // The machine's shell runs the job, since busybox's prefers its own `ip` to the real one.
    let steps: String = commands.iter().map(|step| format!("({step}) || status=$?\n")).collect();
    let directory = quoted([env::current_dir()?]);
    let job = quoted([format!("cd {directory} || exit\nstatus=0\n{steps}exit $status")]);
    Ok(format!(
        "{exports}modules={}\nlast={}\njob() {{ /bin/sh -c {job}; }}\n\
         keep_in_memory() {{ chown -h 0 {}; }}\n{}",
        quoted([cache::directory().join(kernel).join("lib/modules")]),
        quoted([LAST]),
        quoted(hot_files()?),
        include_str!("start.sh"),
    ))
}

/// The files and symbolic links that starting a [`HOT`] program goes through. Each costs several
/// requests to QEMU whenever it is opened, until a change of owner copies it into the overlay.
fn hot_files() -> Result<BTreeSet<PathBuf>> {
    let find = |name| env::split_paths(PATH).map(|path| path.join(name)).find(|path| path.exists());
    let mut paths: Vec<_> = HOT.into_iter().filter_map(find).collect();
    let libraries = Command::new("ldd").args(&paths).output()?.stdout;
    let libraries = String::from_utf8_lossy(&libraries);
    paths.extend(libraries.split_whitespace().filter(|word| word.starts_with('/')).map(Into::into));
    paths.extend(["/etc/ld.so.cache", "/lib/x86_64-linux-gnu/libgcc_s.so.1"].map(Into::into));
    paths.extend(
        fs::read_dir("/etc/iproute2").into_iter().flatten().flatten().map(|file| file.path()),
    );

    let mut files = BTreeSet::new();
    for path in paths {
        files.extend(path.ancestors().filter(|part| part.is_symlink()).map(Path::to_owned));
        files.extend(path.canonicalize());
    }
    Ok(files)
}
