//! The output of `weir capture`.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use weir_common::tap::CAPTURED_BYTES;

use super::arguments::Capture;
use super::pcapng::{self, Totals};
use crate::api::CaptureRequest;
use crate::linux::bpf::Filter;

const ETHERNET_HEADER: u32 = 14;

pub fn run(run_dir: &Path, arguments: Capture) -> Result<()> {
    let Capture { interface, count, output, snap_length, filter } = arguments;
    let filter = filter.join(" ");
    filter.parse::<Filter>().map_err(anyhow::Error::msg)?;
    let output = output.filter(|path| path != Path::new("-"));
    ensure!(
        output.is_some() || !io::stdout().is_terminal(),
        "pcapng is not for a terminal; give --output FILE, or pipe it into `tshark -r -`"
    );
    let interface = interface.filter(|name| name != "any");
    let place = interface.clone().unwrap_or_else(|| "every port".into());
    let most = CAPTURED_BYTES as u32;
    let snap_length =
        if snap_length == 0 { most } else { snap_length.clamp(ETHERNET_HEADER, most) };
    let open = move || {
        let out: Box<dyn Write> = match output {
            None => Box::new(io::stdout()),
            Some(path) => {
                // The frames are other people's traffic.
                let file =
                    File::options().write(true).create(true).truncate(true).mode(0o600).open(&path);
                Box::new(file.with_context(|| format!("cannot write {}", path.display()))?)
            }
        };
        writeln!(io::stderr(), "capturing on {place}")?;
        Ok(out)
    };
    let request = CaptureRequest { serial: fastrand::u32(1..), interface, filter, snap_length };
    let Totals { written, lost, gaps } =
        pcapng::run(run_dir, &request, count.unwrap_or(u64::MAX), open)?;
    if gaps > 0 {
        let warning = "a reload or a pause interrupted the capture, so it may lack further frames";
        writeln!(io::stderr(), "{warning}")?;
    }
    Ok(writeln!(io::stderr(), "{written} frames captured, and {lost} lost for want of room")?)
}
