//! Running other programs.

use std::env;
use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

/// Runs a command to its end and turns failure into an error that names it.
pub trait Run {
    /// Adds the arguments that spaces separate in `line`.
    fn words(&mut self, line: &str) -> &mut Self;
    fn run(&mut self) -> Result<()>;
    fn stdout_text(&mut self) -> Result<String>;
}

impl Run for Command {
    fn words(&mut self, line: &str) -> &mut Self {
        self.args(line.split_whitespace())
    }

    fn run(&mut self) -> Result<()> {
        let status = self.status().with_context(|| format!("cannot run `{}`", typed(self)))?;
        ensure!(status.success(), "`{}` failed ({status})", typed(self));
        Ok(())
    }

    fn stdout_text(&mut self) -> Result<String> {
        let output = self.output().with_context(|| format!("cannot run `{}`", typed(self)))?;
        ensure!(output.status.success(), "`{}` failed ({})", typed(self), output.status);
        Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
    }
}

/// A program with its first arguments, to be run in the workspace.
pub fn command(line: &str) -> Command {
    let (program, arguments) = line.split_once(' ').unwrap_or((line, ""));
    let mut command = Command::new(program);
    command.words(arguments).current_dir(workspace());
    command
}

/// A command as one would type it, without its environment.
fn typed(command: &Command) -> String {
    let words = [command.get_program()].into_iter().chain(command.get_args());
    let one_line = words.map(OsStr::to_string_lossy).filter(|word| !word.contains('\n'));
    one_line.collect::<Vec<_>>().join(" ")
}

/// Words as a shell must be given them.
pub fn quoted(words: impl IntoIterator<Item: AsRef<OsStr>>) -> String {
    let quote = |word: &OsStr| format!("'{}'", word.to_string_lossy().replace('\'', r"'\''"));
    words.into_iter().map(|word| quote(word.as_ref())).collect::<Vec<_>>().join(" ")
}

pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask is inside the workspace")
}

pub fn target_directory() -> PathBuf {
    // This program is TARGET/debug/xtask, wherever cargo has been told to put TARGET.
    let program = env::current_exe().ok();
    let target = program.as_deref().and_then(|program| program.ancestors().nth(2));
    target.map_or_else(|| workspace().join("target"), Path::to_owned)
}

pub fn cargo() -> Command {
    let mut command = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    command.current_dir(workspace());
    // `cargo run` describes xtask's package in these. Build scripts that watch them would run
    // again whenever cargo is used directly.
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            command.env_remove(name);
        }
    }
    command
}

pub fn is_root() -> bool {
    std::fs::metadata("/proc/self").is_ok_and(|process| process.uid() == 0)
}

pub fn as_root(program: impl AsRef<OsStr>) -> Command {
    if is_root() {
        return Command::new(program);
    }
    let mut command = Command::new("sudo");
    command.arg(program);
    command
}

/// Selecting the same packages every time lets all commands share their dependencies.
pub const PACKAGES: [&str; 6] =
    ["--locked", "--workspace", "--exclude", "forwarder-ebpf", "--exclude", "weir-fuzz"];

/// `cargo build`, with the features that dependencies have in the tests.
pub fn build() -> Command {
    let mut build = cargo();
    // There are no examples, but asking for them brings in the dev-dependencies' features.
    build.arg("build").args(PACKAGES).arg("--examples");
    build
}
