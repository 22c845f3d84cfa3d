//! Compiling the BPF objects.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};

use crate::shell::{Run, cargo, target_directory, workspace};
use crate::{apt, sources};

const TARGET: &str = "bpfel-unknown-none";
const LINKER_VERSION: &str = "0.13.0";
const LLVM_PREFIX: &str = "/usr/lib/llvm-22";
const EMBEDDED: &str = "agent/bpf/forwarder.o";

/// Freshly compiled objects, stripped of everything but BTF.
pub struct Objects {
    pub forwarder: PathBuf,
    pub bench_stages: PathBuf,
}

/// Replaces the object that the agent embeds.
pub fn update_embedded() -> Result<()> {
    let object = fs::read(compile()?.forwarder)?;
    write_if_changed(&workspace().join(EMBEDDED), &object)?;
    write_if_changed(&workspace().join(sources::RECORD), sources::digest(workspace())?.as_bytes())
}

/// As [`update_embedded`], but needs no BPF toolchain while the sources are unchanged.
pub fn update_embedded_if_stale() -> Result<()> {
    let recorded = fs::read_to_string(workspace().join(sources::RECORD)).unwrap_or_default();
    if recorded == sources::digest(workspace())? { Ok(()) } else { update_embedded() }
}

pub fn compile() -> Result<Objects> {
    apt::ensure(apt::LLVM)?;
    ensure_linker()?;
    let (rustc, sysroot) = compiler()?;
    let mut flags = vec!["-Ctarget-cpu=v3".to_owned(), "-Clink-arg=--btf".to_owned()];
    // BTF names source files, and the committed object should not say where it was built.
    for (from, to) in [(cargo_home().as_path(), "cargo"), (&sysroot, "rust"), (workspace(), "weir")]
    {
        flags.push(format!("--remap-path-prefix={}={to}", from.display()));
    }
    for registry in fs::read_dir(cargo_home().join("registry/src")).into_iter().flatten() {
        flags.push(format!("--remap-path-prefix={}=crates", registry?.path().display()));
    }
    // A directory of its own, since another compiler would invalidate the host's build scripts.
    let directory = target_directory().join("ebpf");
    cargo()
        .words("build --locked --package forwarder-ebpf --profile bpf -Zbuild-std=core")
        .args(["--target", TARGET, "--target-dir"])
        .arg(&directory)
        .env("RUSTC", rustc)
        .env("RUSTC_BOOTSTRAP", "1")
        .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"))
        .env("PATH", path_with(&cargo_home().join("bin"))?)
        .run()?;
    let strip = |name: &str| -> Result<PathBuf> {
        let stripped = directory.join(name).with_extension("o");
        Command::new(Path::new(LLVM_PREFIX).join("bin/llvm-objcopy"))
            .arg("--strip-debug")
            .args([&directory.join(TARGET).join("bpf").join(name), &stripped])
            .run()?;
        Ok(stripped)
    };
    Ok(Objects { forwarder: strip("forwarder")?, bench_stages: strip("bench-stages")? })
}

/// The active compiler if it has the source of `core`, else Debian's; and its system root.
fn compiler() -> Result<(PathBuf, PathBuf)> {
    let sysroot = |rustc: &str| Command::new(rustc).args(["--print", "sysroot"]).stdout_text();
    let active = PathBuf::from(sysroot("rustc")?);
    if active.join("lib/rustlib/src/rust/library/core").exists() {
        return Ok(("rustc".into(), active));
    }
    apt::ensure(apt::RUST_WITH_SOURCE)?;
    Ok(("/usr/bin/rustc".into(), sysroot("/usr/bin/rustc")?.into()))
}

fn ensure_linker() -> Result<()> {
    let path = path_with(&cargo_home().join("bin"))?;
    if Command::new("bpf-linker").arg("--version").env("PATH", path).stdout_text().is_ok() {
        return Ok(());
    }
    eprintln!("xtask: installing bpf-linker {LINKER_VERSION} with `cargo install`");
    cargo()
        .args(["install", "bpf-linker", "--version", LINKER_VERSION, "--locked", "--force"])
        // The work is done in LLVM's shared library, so the linker's own code needs no optimising.
        .args(["--debug", "--no-default-features", "--features", "llvm-22"])
        .env("LLVM_PREFIX", LLVM_PREFIX)
        .env("PATH", path_with(&Path::new(LLVM_PREFIX).join("bin"))?)
        .run()
}

fn cargo_home() -> PathBuf {
    let default = || env::home_dir().unwrap_or_default().join(".cargo");
    env::var_os("CARGO_HOME").map_or_else(default, PathBuf::from)
}

fn path_with(directory: &Path) -> Result<std::ffi::OsString> {
    let inherited = env::var_os("PATH").unwrap_or_default();
    Ok(env::join_paths([directory.to_owned()].into_iter().chain(env::split_paths(&inherited)))?)
}

/// Leaves an equal file alone, so that cargo does not rebuild the agent.
fn write_if_changed(path: &Path, contents: &[u8]) -> Result<()> {
    if fs::read(path).is_ok_and(|present| present == contents) {
        return Ok(());
    }
    fs::write(path, contents).with_context(|| format!("cannot write {}", path.display()))
}
