//! `cargo xtask`: builds, tests, demonstrates and benchmarks Weir, installing what that needs.

mod apt;
mod bpf;
mod fuzz;
mod package;
mod shell;
#[path = "../../agent/bpf/sources.rs"]
mod sources;

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, ExitCode};

use anyhow::{Context, Result};
use clap::Parser;
use shell::{Run, as_root, cargo};

/// Builds, tests, demonstrates and benchmarks Weir.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Rebuild the BPF object and the agent
    Build {
        /// Stop after the BPF object
        #[arg(long)]
        bpf_only: bool,
    },
    /// Build the agent and run it on a configuration
    Load {
        /// The configuration file
        #[arg(required_unless_present = "config", conflicts_with = "config")]
        file: Option<PathBuf>,
        /// The same, as `weir run` takes it
        #[arg(long, short, value_name = "FILE")]
        config: Option<PathBuf>,
    },
    /// Send traffic through a small fabric in namespaces and draw the shares
    Demo,
    /// Run every test, those on veth included
    Test {
        /// Passed to `cargo test`, such as part of a test's name
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<OsString>,
    },
    /// Build a Debian package and a tarball
    Package(package::Options),
    /// Check formatting and run clippy with warnings denied
    Lint,
    /// Fuzz the BGP and BFD decoders
    Fuzz {
        /// How long each target runs
        #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u32).range(1..))]
        seconds: u32,
    },
    /// Measure Weir beside the kernel, BIRD and FRR, and write a table and a chart
    Bench {
        /// Passed to the benchmark; see `cargo xtask bench -- --help`
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<OsString>,
    },
}

fn main() -> ExitCode {
    match run(Task::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("xtask: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(task: Task) -> Result<()> {
    match task {
        Task::Build { bpf_only } => {
            bpf::update_embedded()?;
            if bpf_only { Ok(()) } else { build_release(&["weir"]) }
        }
        Task::Load { file, config } => {
            bpf::update_embedded_if_stale()?;
            build_release(&["weir"])?;
            become_process(
                as_root(release_binary("weir")).args(["run", "--config"]).args(file.or(config)),
            )
        }
        Task::Demo => {
            apt::ensure(apt::LAB)?;
            bpf::update_embedded_if_stale()?;
            build_release(&["weir", "weir-lab"])?;
            become_process(as_root(release_binary("weir-lab")).arg("demo"))
        }
        Task::Test { arguments } => test(&arguments),
        Task::Package(options) => {
            apt::ensure(apt::PACKAGING)?;
            if options.binary.is_none() {
                bpf::update_embedded_if_stale()?;
                build_release(&["weir"])?;
            }
            let binary = options.binary.clone().unwrap_or_else(|| release_binary("weir"));
            let output =
                options.output.clone().unwrap_or_else(|| shell::target_directory().join("package"));
            package::build(&binary, &output, &options)
        }
        Task::Fuzz { seconds } => fuzz::run(seconds),
        Task::Lint => {
            cargo().args(["fmt", "--all", "--check"]).run()?;
            let clippy = ["clippy", "--locked", "--workspace", "--all-targets"];
            cargo().args(clippy).args(["--", "--deny", "warnings"]).run()
        }
        Task::Bench { arguments } => {
            apt::ensure(&[apt::LAB, apt::PEERS].concat())?;
            bpf::update_embedded_if_stale()?;
            let stages = bpf::compile()?.bench_stages;
            let output = shell::target_directory().join("bench");
            build_release(&["weir", "weir-lab"])?;
            std::fs::create_dir_all(&output)?;
            let mut lab = as_root(release_binary("weir-lab"));
            become_process(
                lab.args(["bench", "--stages"])
                    .arg(stages)
                    .arg("--output")
                    .arg(output)
                    .args(arguments),
            )
        }
    }
}

fn test(arguments: &[OsString]) -> Result<()> {
    // The lab runs these binaries, which `cargo test` alone need not build. Selecting the same
    // packages twice lets both commands share their dependencies.
    let workspace =
        ["--locked", "--workspace", "--exclude", "forwarder-ebpf", "--exclude", "weir-fuzz"];
    let build = || {
        cargo()
            .arg("build")
            .args(workspace)
            .args(["--bin", "weir", "--bin", "xtask", "--tests"])
            .run()
    };
    let install =
        || apt::ensure(&[apt::LAB, apt::PEERS, apt::TOOLS, apt::PACKAGING, apt::LLVM].concat());
    // Installing mostly waits, for the network and the disk.
    std::thread::scope(|scope| {
        let building = scope.spawn(build);
        install().and(building.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })?;
    // A test loads this, to prove that the sources still give a working program.
    bpf::compile()?;

    let mut tests = cargo();
    if std::env::var_os("RUST_TEST_THREADS").is_none() {
        // The lab's tests spend half their time waiting.
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        tests.env("RUST_TEST_THREADS", (2 * cores).min(16).to_string());
    }
    if !shell::is_root() {
        // Only the test binaries run as root, so the build's files stay the user's.
        as_root("true").run()?;
        tests.args([
            "--config",
            "target.'cfg(all())'.runner = 'sudo --preserve-env=RUST_TEST_THREADS'",
        ]);
    }
    tests.arg("test").args(workspace).args(arguments).run()
}

fn build_release(packages: &[&str]) -> Result<()> {
    let packages = packages.iter().flat_map(|package| ["--package", package]);
    cargo().args(["build", "--release", "--locked"]).args(packages).run()
}

fn release_binary(name: &str) -> PathBuf {
    shell::target_directory().join("release").join(name)
}

/// Replaces this process, so that signals and the exit status are the command's own.
fn become_process(command: &mut Command) -> Result<()> {
    Err(command.exec()).with_context(|| format!("cannot run {command:?}"))
}
