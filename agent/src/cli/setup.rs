//! The commands that come before an agent runs.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use weir_bgp::Asn;
use weir_routing::config::DEFAULT_FILE;

use super::arguments::Format;
use super::show::pretty;
use super::table::Table;
use crate::cli::doctor::{self, Finding, Severity};
use crate::cli::{from_frr, init};
use crate::io::config_file;
use crate::linux::kernel::Host;

fn host() -> Result<Host> {
    Host::read().context("cannot read the kernel's network state")
}

pub fn init(
    frr: Option<&Path>,
    asn: Option<Asn>,
    file: Option<&Path>,
    out: &mut impl Write,
) -> Result<()> {
    let host = host()?;
    let text = frr.map_or_else(
        || Ok(init::configuration(&host, asn)),
        |it| from_frr::configuration(it, &host),
    )?;
    let Some(file) = file else { return Ok(out.write_all(text.as_bytes())?) };
    let write = || {
        file.parent().map_or(Ok(()), fs::create_dir_all)?;
        let mode = if text.contains("\npassword = ") { 0o600 } else { 0o666 };
        File::options()
            .write(true)
            .create_new(true)
            .mode(mode)
            .open(file)?
            .write_all(text.as_bytes())
    };
    let name = file.display();
    write().map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => {
            anyhow!("{name} exists; move it away, or name another file")
        }
        _ => anyhow!("cannot write {name}: {error}"),
    })?;
    Ok(writeln!(out, "wrote {name}; read it through, then run `weir doctor --config {name}`")?)
}

pub fn check(file: &Path, format: Format, out: &mut impl Write) -> Result<()> {
    let (config, warnings) = config_file::read_with_warnings(file)?;
    // The passwords may be for root alone, or on another machine.
    for warning in
        warnings.into_iter().chain(config_file::with_passwords(config.clone(), file).err())
    {
        writeln!(io::stderr(), "weir: warning: {warning}")?;
    }
    Ok(out.write_all(if format.json { pretty(&config)? } else { config.to_toml()? }.as_bytes())?)
}

pub fn doctor(file: Option<&Path>, format: Format, out: &mut impl Write) -> Result<()> {
    let host = host()?;
    let file = file.or(Some(Path::new(DEFAULT_FILE)).filter(|file| file.exists()));
    let config =
        file.map_or_else(|| init::configuration(&host, None).parse(), config_file::read)?;
    let findings = doctor::examine(&config, &host);
    out.write_all(if format.json { pretty(&findings)? } else { describe(&findings) }.as_bytes())?;
    out.flush()?;
    let failures = findings.iter().filter(|finding| finding.severity == Severity::Failure).count();
    ensure!(failures == 0, "{failures} of {} checks failed", findings.len());
    Ok(())
}

fn describe(findings: &[Finding]) -> String {
    let mut rows = Vec::new();
    for Finding { check, interface, severity, found, cure } in findings {
        let port = interface.as_deref().unwrap_or_default();
        rows.push([&severity.to_string(), *check, port, found].map(String::from).into());
        let cure = cure.as_ref().map(|cure| format!("cure: {cure}"));
        rows.extend(cure.map(|cure| ["", "", "", &cure].map(String::from).into()));
    }
    Table { headings: &["", "CHECK", "PORT", "FOUND"], rows }.to_string()
}
