//! `cargo xtask`: builds, tests, demonstrates and benchmarks Weir, installing what that needs.

mod apt;
mod bpf;
mod fuzz;
mod guest;
mod image;
mod package;
mod released;
mod shell;
#[path = "../../agent/bpf/sources.rs"]
mod sources;
mod test;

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
    Demo(guest::Options),
    /// Run every test, those on veth included
    Test(test::Options),
    /// Run a command as root in a guest that has emulated NICs
    #[command(mut_arg("kernels", |kernels| kernels.required(true)))]
    Guest {
        #[command(flatten)]
        guests: guest::Options,
        /// The program and its arguments
        #[arg(required = true, trailing_var_arg = true)]
        command: Vec<String>,
    },
    /// Build a Debian package and a tarball
    Package(package::Options),
    /// Build an OCI image, without a container daemon
    Image(image::Options),
    /// Check formatting and run clippy with warnings denied
    Lint,
    /// Fuzz the decoders, the session machine and the policy engine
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
        Task::Demo(guests) if guests.are_wanted() => {
            apt::ensure(apt::LAB)?;
            bpf::update_embedded_if_stale()?;
            // A guest is slow either way, and the tests have already compiled this profile.
            shell::build().args(["--bin", "weir", "--bin", "weir-lab"]).run()?;
            guests.run(&["weir-lab demo".into()])
        }
        Task::Demo(_) => {
            apt::ensure(apt::LAB)?;
            bpf::update_embedded_if_stale()?;
            build_release(&["weir", "weir-lab"])?;
            become_process(as_root(release_binary("weir-lab")).arg("demo"))
        }
        Task::Test(options) => test::run(&options),
        Task::Guest { guests, command } => {
            apt::ensure(apt::LAB)?;
            guests.run(&[shell::quoted(&command)])
        }
        Task::Package(options) => {
            apt::ensure(apt::PACKAGING)?;
            let binary = options.binary.clone().map_or_else(build_agent, Ok)?;
            let output =
                options.output.clone().unwrap_or_else(|| shell::target_directory().join("package"));
            package::build(&binary, &output, &options)
        }
        Task::Image(options) => {
            apt::ensure(&[apt::PACKAGING, apt::IMAGE].concat())?;
            let binary = options.binary.clone().map_or_else(build_agent, Ok)?;
            let output =
                options.output.clone().unwrap_or_else(|| shell::target_directory().join("image"));
            image::build(&binary, &output, &options)
        }
        Task::Fuzz { seconds } => fuzz::run(seconds),
        Task::Lint => {
            cargo().args(["fmt", "--all", "--check"]).run()?;
            // A test binary that does not run by default is not among "all" targets.
            ["--all-targets", "--test=guest"].into_iter().try_for_each(|targets| {
                let clippy = ["clippy", "--locked", "--workspace", targets];
                cargo().args(clippy).args(["--", "--deny", "warnings"]).run()
            })
        }
        Task::Bench { arguments } => {
            apt::ensure(&[apt::LAB, apt::PEERS].concat())?;
            bpf::update_embedded_if_stale()?;
            let stages = bpf::compile()?.bench_stages;
            let output = shell::target_directory().join("bench");
            build_release(&["weir", "weir-lab"])?;
            std::fs::create_dir_all(&output)?;
            let mut lab = as_root(release_binary("weir-lab"));
            lab.args(["bench", "--stages"]).arg(stages).arg("--output").arg(output);
            become_process(lab.args(arguments))
        }
    }
}

/// Builds the agent that is shipped, and returns its path.
fn build_agent() -> Result<PathBuf> {
    bpf::update_embedded_if_stale()?;
    build_release(&["weir"])?;
    Ok(release_binary("weir"))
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
