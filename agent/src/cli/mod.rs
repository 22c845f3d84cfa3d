//! The command line.

mod details;
mod evpn;
mod render;
mod table;

use std::io::{self, IsTerminal, Write};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Parser, ValueEnum};
use ipnet::IpNet;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::config::{Config, DEFAULT_RUN_DIR};
use crate::control::report::evpn::{self as tenants, Destination};
use crate::control::{EvpnRequest, Request, ask, is_running, report};
use crate::{daemon, unload};

/// A BGP router that forwards in XDP, in proportion to what each path can carry.
#[derive(Parser)]
#[command(name = "weir", version)]
struct Cli {
    /// The run directory of the agent to talk to
    #[arg(long, global = true, value_name = "DIR", default_value = DEFAULT_RUN_DIR)]
    run_dir: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Run the router in the foreground, logging to standard error
    Run {
        #[command(flatten)]
        file: File,
        /// The least severe messages to log: error, warn, info or debug
        #[arg(long, value_name = "LEVEL", default_value = "info")]
        log_level: LevelFilter,
        /// Log what XDP does with every packet (slow)
        #[arg(long)]
        log_packets: bool,
    },
    /// Validate a configuration and print it with every default filled in
    Check(File),
    /// Show the state of a running agent
    Show {
        subject: Subject,
        #[command(flatten)]
        format: Format,
    },
    /// Say why traffic to a destination goes where it goes
    Explain {
        /// An address, a prefix, a MAC address or a segment's identifier
        #[arg(value_parser = destination)]
        destination: Destination,
        /// The tenant's VRF to look in
        #[arg(long, value_name = "NAME")]
        vrf: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Apply the configuration file as it is now
    Reload,
    /// Move traffic off a neighbour, or off the whole router (RFC 8326)
    Drain {
        /// Its name in `weir show neighbors`
        neighbor: Option<String>,
    },
    /// End the drain of a neighbour, or every drain
    Undrain {
        /// Its name in `weir show neighbors`
        neighbor: Option<String>,
    },
    /// Stop the agent, detach the programs, and remove the pins and routes
    Unload {
        /// Take the run and pin directories from this configuration
        #[arg(long, short, value_name = "FILE")]
        config: Option<PathBuf>,
        /// Do nothing if an agent is running
        #[arg(long)]
        if_stopped: bool,
    },
}

#[derive(Args)]
struct File {
    /// The configuration file
    #[arg(long, short, value_name = "FILE")]
    config: PathBuf,
}

#[derive(Args, Clone, Copy)]
struct Format {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Subject {
    /// BGP sessions
    #[value(alias = "neighbours")]
    Neighbors,
    /// BGP prefixes and their paths
    Routes,
    /// Sets of weighted next hops
    Groups,
    /// Ports, traffic, reasons for passing to the kernel, and table usage
    Counters,
    /// Ethernet segments, with their weights and DF roles
    Segments,
    /// The tenants' MAC addresses
    Macs,
    /// The tenants' prefixes
    TenantRoutes,
    /// BGP's EVPN routes
    EvpnRoutes,
}

fn destination(text: &str) -> Result<Destination, &'static str> {
    let prefix = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    let others =
        || text.parse().map(Destination::Mac).or_else(|_| text.parse().map(Destination::Segment));
    let destination =
        prefix.map(|prefix| Destination::Prefix(prefix.trunc())).or_else(|_| others());
    destination
        .map_err(|_| "write an address or a prefix, such as 10.1.0.1, or a MAC address or an ESI")
}

/// Runs the command that the process was given.
pub fn main() -> ExitCode {
    let Err(error) = execute(Cli::parse()) else { return ExitCode::SUCCESS };
    // Whoever closed the pipe has read all that they wanted.
    if error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    let _ = writeln!(io::stderr(), "weir: {error:#}");
    ExitCode::FAILURE
}

fn execute(Cli { run_dir, command }: Cli) -> Result<()> {
    let mut out = io::BufWriter::new(io::stdout());
    match command {
        Command::Run { file, log_level, log_packets } => {
            start_logging(log_level, log_packets);
            daemon::run(&file.config)?;
        }
        Command::Check(file) => out.write_all(Config::load(&file.config)?.to_toml()?.as_bytes())?,
        Command::Show { subject, format } => {
            let mut show = Show { run_dir: &run_dir, format, out: &mut out };
            match subject {
                Subject::Neighbors => {
                    show.one::<Vec<_>>(&Request::Neighbors, |all| render::neighbors(all))?
                }
                Subject::Counters => show.one(&Request::Counters, render::counters)?,
                Subject::Routes => show.paged(
                    |last: Option<&report::Route>| Request::Routes(last.map(|r| r.prefix)),
                    render::routes,
                )?,
                Subject::Groups => show.paged(
                    |last: Option<&report::Group>| Request::Groups(last.map(|g| g.id)),
                    render::groups,
                )?,
                Subject::Segments => show.paged(
                    |last: Option<&tenants::Segment>| {
                        Request::Evpn(EvpnRequest::Segments(last.map(|s| s.esi)))
                    },
                    evpn::segments,
                )?,
                Subject::Macs => show.paged(
                    |last: Option<&tenants::Station>| {
                        Request::Evpn(EvpnRequest::Macs(last.map(|s| s.key)))
                    },
                    evpn::macs,
                )?,
                Subject::TenantRoutes => show.paged(
                    |last: Option<&tenants::TenantRoute>| {
                        Request::Evpn(EvpnRequest::TenantRoutes(
                            last.map(|r| (r.vrf.clone(), r.prefix)),
                        ))
                    },
                    evpn::tenant_routes,
                )?,
                Subject::EvpnRoutes => show.paged(
                    |last: Option<&tenants::Route>| {
                        Request::Evpn(EvpnRequest::Routes(last.map(|r| r.key)))
                    },
                    evpn::routes,
                )?,
            }
        }
        Command::Explain { destination, vrf, format } => {
            let mut show = Show { run_dir: &run_dir, format, out: &mut out };
            match (destination, vrf) {
                (Destination::Prefix(prefix), None) => {
                    show.one(&Request::Explain(prefix), render::explanation)?
                }
                (_, vrf) => show.one(
                    &Request::Evpn(EvpnRequest::Explain(vrf, destination)),
                    evpn::explanation,
                )?,
            }
        }
        Command::Reload => ask(&run_dir, &Request::Reload)?,
        Command::Drain { neighbor } => ask(&run_dir, &Request::Drain(neighbor))?,
        Command::Undrain { neighbor } => ask(&run_dir, &Request::Undrain(neighbor))?,
        Command::Unload { config, if_stopped } => {
            start_logging(LevelFilter::WARN, false);
            let router =
                config.as_deref().map(Config::load).transpose()?.map(|config| config.router);
            let run_dir = router.as_ref().map_or(&run_dir, |router| &router.run_dir);
            if if_stopped && is_running(run_dir) {
                writeln!(out, "an agent is running, so nothing is unloaded")?;
            } else if !unload::unload(
                run_dir,
                router.as_ref().map(|router| router.pin_dir.as_path()),
            )? {
                writeln!(
                    out,
                    "nothing is recorded in {}, so there is nothing to unload",
                    run_dir.display()
                )?;
            }
        }
    }
    Ok(out.flush()?)
}

fn start_logging(level: LevelFilter, packets: bool) {
    let forwarder = if packets { LevelFilter::DEBUG } else { LevelFilter::OFF };
    let targets = Targets::new().with_target("weir", level).with_target("forwarder", forwarder);
    let format = tracing_subscriber::fmt::layer().with_target(false).log_internal_errors(false);
    let format = format.with_ansi(io::stderr().is_terminal()).with_writer(io::stderr);
    tracing_subscriber::registry().with(format).with(targets).init();
}

/// Asks an agent and prints its answer.
struct Show<'a, W> {
    run_dir: &'a Path,
    format: Format,
    out: &'a mut W,
}

impl<W: Write> Show<'_, W> {
    fn one<T: Serialize + DeserializeOwned>(
        &mut self,
        request: &Request,
        render: impl Fn(&T) -> String,
    ) -> Result<()> {
        let answer = ask(self.run_dir, request)?;
        let text = if self.format.json {
            serde_json::to_string_pretty(&answer)? + "\n"
        } else {
            render(&answer)
        };
        Ok(self.out.write_all(text.as_bytes())?)
    }

    /// Prints a list as its pages come. JSON is one array, with an item on each line.
    fn paged<T: Serialize + DeserializeOwned>(
        &mut self,
        after: impl Fn(Option<&T>) -> Request,
        render: impl Fn(&[T]) -> table::Table,
    ) -> Result<()> {
        let mut page: Vec<T> = ask(self.run_dir, &after(None))?;
        let (mut separator, mut widths) = ("[\n", Vec::new());
        loop {
            if self.format.json {
                for item in &page {
                    write!(self.out, "{separator}{}", serde_json::to_string(item)?)?;
                    separator = ",\n";
                }
            } else {
                self.out.write_all(render(&page).continuing(&mut widths).as_bytes())?;
            }
            let Some(last) = page.last() else { break };
            page = ask(self.run_dir, &after(Some(last)))?;
        }
        if self.format.json {
            writeln!(self.out, "{}", if separator == ",\n" { "\n]" } else { "[]" })?;
        }
        Ok(())
    }
}
