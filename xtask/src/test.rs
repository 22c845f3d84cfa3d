//! Building the tests and running them, on this machine or in guests.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs, thread};

use anyhow::{Context, Result, ensure};

use crate::shell::{
    PACKAGES, Run, as_root, build, cargo, is_root, quoted, target_directory, workspace,
};
use crate::{apt, bpf, guest, released};

/// The lab's tests that `--chosen` runs.
const CHOSEN: &str = "tests/guest-set.txt";

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    #[command(flatten)]
    guests: guest::Options,
    /// Run what CI runs in a guest: the guest's own tests, and those in tests/guest-set.txt
    #[arg(long, requires = "kernels", conflicts_with = "arguments")]
    chosen: bool,
    /// Passed to `cargo test`, or in a guest to each test binary, such as part of a test's name
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<String>,
}

pub fn run(options: &Options) -> Result<()> {
    if options.guests.are_wanted() { in_guests(options) } else { here(options) }
}

/// Builds these targets and gets all else that the tests need. Returns cargo's messages in JSON.
fn prepare(options: &guest::Options, targets: &[&str]) -> Result<String> {
    let compile = || {
        // The lab runs these binaries, which `cargo test` alone need not build.
        build()
            .words("--bin weir --bin xtask --message-format=json-render-diagnostics")
            .args(targets)
            .stderr(Stdio::inherit())
            .stdout_text()
    };
    let install = || {
        let packages = [apt::LAB, apt::PEERS, apt::TOOLS, apt::PACKAGING, apt::IMAGE, apt::LLVM];
        apt::ensure(&packages.concat())?;
        // A test loads this, to prove that the sources still give a working program.
        bpf::compile()?;
        options.fetch()
    };
    // Installing mostly waits, for the network and the disk, and BPF has its own build directory.
    let messages = thread::scope(|scope| {
        let building = scope.spawn(compile);
        install().and(building.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })?;
    released::ensure()?;
    Ok(messages)
}

fn here(options: &Options) -> Result<()> {
    prepare(&options.guests, &["--tests"])?;
    let mut tests = cargo();
    if env::var_os("RUST_TEST_THREADS").is_none() {
        // The lab's tests spend half their time waiting.
        let cores = thread::available_parallelism().map_or(1, usize::from);
        tests.env("RUST_TEST_THREADS", (2 * cores).min(16).to_string());
    }
    if !is_root() {
        // Only the test binaries run as root, so the build's files stay the user's.
        as_root("true").run()?;
        tests.args([
            "--config",
            "target.'cfg(all())'.runner = 'sudo --preserve-env=RUST_TEST_THREADS,WEIR_BINARY'",
        ]);
    }
    tests.arg("test").args(PACKAGES).args(&options.arguments).run()
}

fn in_guests(options: &Options) -> Result<()> {
    let messages = prepare(&options.guests, &["--test", "guest", "--test", "lab"])?;
    let (guest, lab) = (test_binary(&messages, "guest")?, test_binary(&messages, "lab")?);
    let given: Vec<_> = options.arguments.iter().filter(|word| *word != "--").cloned().collect();
    options.guests.run_each(|kernel| {
        let runs = if options.chosen {
            let (skipped, picked) = chosen([&guest, &lab], kernel)?;
            [Some((&guest, skipped)), picked.map(|it| (&lab, it))]
        } else {
            [&guest, &lab].map(|binary| Some((binary, given.clone())))
        };
        let mut commands = Vec::new();
        for (binary, arguments) in runs.into_iter().flatten() {
            if !list(binary, &arguments)?.is_empty() {
                // Cargo runs a test in its package's directory.
                let directory = quoted([workspace().join("tests")]);
                let (binary, arguments) = (quoted([binary]), quoted(arguments));
                commands.push(format!("cd {directory} && {binary} {arguments}"));
            }
        }
        ensure!(!commands.is_empty(), "no test matches `{}`", options.arguments.join(" "));
        Ok(commands)
    })
}

/// For a kernel, the arguments that leave out some of the guest's own tests, and those that pick the lab's if any
/// is chosen.
fn chosen([own, lab]: [&Path; 2], kernel: &str) -> Result<(Vec<String>, Option<Vec<String>>)> {
    let text = fs::read_to_string(workspace().join(CHOSEN)).context(CHOSEN)?;
    let lines =
        text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
    let (own, lab) = (list(own, &[])?, list(lab, &[])?);
    let (mut skipped, mut picked) = (Vec::new(), vec!["--exact".to_owned()]);
    for line in lines {
        let (name, only) = line.split_once(' ').unwrap_or((line, kernel));
        ensure!(guest::KERNELS.contains(&only), "{CHOSEN}: there is no guest with Linux `{only}`");
        if own.iter().any(|it| it == name) {
            skipped.extend((only != kernel).then(|| format!("--skip={name}")));
        } else {
            ensure!(lab.iter().any(|it| it == name), "{CHOSEN}: there is no test `{name}`");
            picked.extend((only == kernel).then(|| name.into()));
        }
    }
    Ok((skipped, (picked.len() > 1).then_some(picked)))
}

/// The tests that a binary would run with these arguments.
fn list(binary: &Path, arguments: &[String]) -> Result<Vec<String>> {
    let mut command = Command::new(binary);
    let listing = command.arg("--list").args(arguments).stderr(Stdio::inherit()).stdout_text()?;
    Ok(listing.lines().filter_map(|line| line.strip_suffix(": test")).map(String::from).collect())
}

/// Finds a test binary, whose name ends in a hash, among cargo's messages.
fn test_binary(messages: &str, name: &str) -> Result<PathBuf> {
    let paths = messages.split(r#""executable":""#).skip(1);
    let file = paths
        .filter_map(|rest| rest.split_once(r#"",""#)?.0.rsplit('/').next())
        .find(|file| file.starts_with(&format!("{name}-")))
        .with_context(|| format!("cargo built no test binary `{name}`"))?;
    Ok(target_directory().join("debug/deps").join(file))
}
