//! The demo and the benchmark. `cargo xtask` builds this and runs it as root.

mod bench;
mod demo;

use clap::Parser;

/// Runs Weir in a lab of network namespaces.
#[derive(Parser)]
enum Command {
    /// Send traffic through a small fabric and draw the shares
    Demo,
    /// Measure Weir beside the kernel, BIRD and FRR
    Bench(bench::Options),
}

fn main() -> anyhow::Result<()> {
    match Command::parse() {
        Command::Demo => demo::run(),
        Command::Bench(options) => bench::run(&options)?,
    }
    Ok(())
}
