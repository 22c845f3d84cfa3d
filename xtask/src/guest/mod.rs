//! Running commands on Debian's kernels, under QEMU's software emulation.
//!
//! A guest sees the machine's files and cannot change them, so what was built here runs there as
//! it is. QEMU has a network namespace of its own, and the guest's NICs lead only to each other.

mod cables;
mod cache;
mod qemu;
mod script;

use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};

/// The series of Linux that a guest can run.
pub const KERNELS: [&str; 2] = ["6.1", "6.12"];

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// Run in a guest with this series of Linux. Several run at the same time
    #[arg(long = "kernel", value_name = "SERIES", value_parser = KERNELS)]
    kernels: Vec<String>,
    /// A guest's processors. One is the fastest to emulate
    #[arg(long, default_value_t = 1, requires = "kernels", value_parser = clap::value_parser!(u8).range(1..))]
    cpus: u8,
    /// End a guest that has printed nothing for this long
    #[arg(long, value_name = "SECONDS", default_value_t = 600, requires = "kernels")]
    timeout: u32,
}

impl Options {
    pub fn are_wanted(&self) -> bool {
        !self.kernels.is_empty()
    }

    /// Gets QEMU and the kernels, unless they are in the cache.
    pub fn fetch(&self) -> Result<()> {
        if self.are_wanted() { cache::fill(&self.kernels) } else { Ok(()) }
    }

    /// Runs these shell commands in turn in each guest, and fails if any of them does.
    pub fn run(&self, commands: &[String]) -> Result<()> {
        self.run_each(|_| Ok(commands.into()))
    }

    /// The same with commands that depend on the kernel.
    pub fn run_each(&self, commands: impl Fn(&str) -> Result<Vec<String>> + Sync) -> Result<()> {
        self.fetch()?;
        let run = |kernel: &str| {
            let guest = qemu::Guest {
                kernel,
                cpus: self.cpus,
                script: script::write(kernel, &commands(kernel)?)?,
                prefix: if self.kernels.len() > 1 { format!("{kernel:4} | ") } else { "".into() },
                timeout: Duration::from_secs(self.timeout.into()),
            };
            guest.run()
        };
        let failures: Vec<_> = thread::scope(|scope| {
            let guests: Vec<_> =
                self.kernels.iter().map(|kernel| (kernel, scope.spawn(|| run(kernel)))).collect();
            let failures = guests.into_iter().filter_map(|(kernel, guest)| {
                let result = guest.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
                result.err().map(|error| format!("Linux {kernel}: {error:#}"))
            });
            failures.collect()
        });
        ensure!(failures.is_empty(), "{}", failures.join("; "));
        Ok(())
    }
}
