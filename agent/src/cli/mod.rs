//! The command line.

mod arguments;
mod capture;
mod details;
mod doctor;
mod evpn;
mod from_frr;
mod habits;
mod init;
mod logging;
mod pcapng;
mod render;
mod schema;
mod setup;
mod show;
mod status;
mod table;
mod top;

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;
use std::time::SystemTime;

use anyhow::Result;
use arguments::{Cli, Command, LogFormat};
use clap::{CommandFactory, Parser};
use show::Show;
use tracing::level_filters::LevelFilter;
use weir_bgp::Bandwidth;
use weir_routing::session::State;
use weir_routing::{Refresh, Service};

use crate::api::{Request, ask, is_running, metrics, report};
use crate::daemon::{self, unload};
use crate::io::config_file;

/// Runs the command that the process was given.
pub fn main() -> ExitCode {
    let cli = Cli::parse_from(habits::translate(std::env::args_os().collect()));
    let logs_json = matches!(cli.command, Command::Run { log_format: LogFormat::Json, .. });
    let Err(error) = execute(cli) else { return ExitCode::SUCCESS };
    // Whoever closed the pipe has read all that they wanted.
    if error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    if logs_json {
        tracing::error!("{error:#}");
    } else {
        let _ = writeln!(io::stderr(), "weir: {error:#}");
    }
    ExitCode::FAILURE
}

fn execute(Cli { run_dir, command }: Cli) -> Result<()> {
    let (run_dir, out) = (&*run_dir, &mut io::BufWriter::new(io::stdout()));
    match command {
        Command::Init { from_frr, asn, output } => {
            setup::init(from_frr.as_deref(), asn, output.as_deref(), out)?
        }
        Command::Check { file, format } => setup::check(&file.path(), format, out)?,
        Command::Doctor { config, file, format } => {
            setup::doctor(file.or(config).as_deref(), format, out)?
        }
        Command::Run { file, log_level, log_format, log_packets, allow_absent } => {
            logging::start(log_level, log_format, log_packets);
            daemon::run(&file.path(), allow_absent)?;
        }
        Command::Status { format } => Show { run_dir, format, out }.status()?,
        Command::Top { interval } => top::run(run_dir, interval.0)?,
        Command::Show { subject, format } => Show { run_dir, format, out }.subject(subject)?,
        Command::Explain { destination, vrf, ingress, flow, format } => {
            let flow = flow.to(destination)?;
            Show { run_dir, format, out }.explain(destination, vrf, ingress, flow)?;
        }
        Command::Capture(arguments) => capture::run(run_dir, arguments)?,
        Command::Metrics => {
            out.write_all(metrics::render(&ask(run_dir, &Request::Overview)?)?.as_bytes())?
        }
        Command::Reload => ask(run_dir, &Request::Reload)?,
        Command::Clear { neighbor, refresh } if neighbor == "all" => clear_all(run_dir, refresh)?,
        Command::Clear { neighbor, refresh } => ask(run_dir, &Request::Clear(neighbor, refresh))?,
        Command::Announce { prefix, bandwidth, weight, lease } => {
            let bandwidth = bandwidth.or_else(|| Bandwidth::from_bits(f64::from(weight?) * 1e6));
            let until = lease.map(|lease| SystemTime::now() + lease.0);
            ask(run_dir, &Request::Serve(prefix.0, Service::Announced { bandwidth, until }))?
        }
        Command::Withdraw { prefix } => {
            ask(run_dir, &Request::Serve(prefix.0, Service::Withdrawn))?
        }
        Command::Drain { neighbor } => ask(run_dir, &Request::Drain(neighbor))?,
        Command::Undrain { neighbor } => ask(run_dir, &Request::Undrain(neighbor))?,
        Command::Unload { config, if_stopped } => {
            unload(run_dir, config.as_deref(), if_stopped, out)?
        }
        Command::Schema => out.write_all(schema::schema()?.as_bytes())?,
        Command::Completions { shell } => {
            // The generator panics if a write fails.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "weir", &mut script);
            out.write_all(&script)?;
        }
        Command::Manual { directory } => {
            clap_mangen::generate_to(Cli::command().disable_help_subcommand(true), directory)?
        }
    }
    Ok(out.flush()?)
}

/// Linux gives no interface the name `all`, so no neighbour has it.
fn clear_all(run_dir: &Path, refresh: Option<Refresh>) -> Result<()> {
    let all: Vec<report::Neighbor> = ask(run_dir, &Request::Neighbors)?;
    let is_held = |it: &report::Neighbor| it.stale > 0 || it.state == State::Idle && !it.shutdown;
    let due = all.into_iter().filter(|it| it.session.is_some() || refresh.is_none() && is_held(it));
    let failures = Vec::from_iter(
        due.filter_map(|it| ask::<()>(run_dir, &Request::Clear(it.name, refresh)).err()),
    );
    anyhow::ensure!(failures.is_empty(), weir_bgp::text::join(failures, "; "));
    Ok(())
}

fn unload(
    run_dir: &Path,
    file: Option<&Path>,
    if_stopped: bool,
    out: &mut impl Write,
) -> Result<()> {
    logging::start(LevelFilter::WARN, LogFormat::Text, false);
    let router = file.map(config_file::read).transpose()?.map(|config| config.router);
    let run_dir = router.as_ref().map_or(run_dir, |router| &router.run_dir);
    if if_stopped && is_running(run_dir) {
        writeln!(out, "an agent is running, so nothing is unloaded")?;
    } else if !unload::unload(run_dir, router.as_ref().map(|router| router.pin_dir.as_path()))? {
        let name = run_dir.display();
        writeln!(out, "nothing is recorded in {name}, so there is nothing to unload")?;
    }
    Ok(())
}
