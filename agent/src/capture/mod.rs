//! `weir capture`: fetching frames from the agent, and writing them as pcapng.

mod filter;

use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
pub use filter::Filter;
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption, InterfaceTsResolution,
};
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use tokio::signal::unix::{SignalKind, signal};

use crate::control::report::{Captured, CapturedFrame};
use crate::control::{CaptureRequest, Request, ask};

/// The wait after the agent has had nothing.
const PAUSE: Duration = Duration::from_millis(20);

/// The directions in a packet's flags.
const INBOUND: u32 = 1;
const OUTBOUND: u32 = 2;

/// How many frames were written, and for how many the agent had no room.
pub struct Totals {
    /// The first.
    pub written: u64,
    /// The second.
    pub lost: u64,
}

/// Captures until `count` frames have been written, or a signal comes. `open` is called once the agent
/// has accepted the request.
pub fn run<W: Write>(
    run_dir: &Path,
    request: &CaptureRequest,
    count: u64,
    open: impl FnOnce() -> Result<W>,
) -> Result<Totals> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(async {
        let (mut interrupt, mut terminate) =
            (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        let fetch = || ask::<Captured>(run_dir, &Request::Capture(request.clone()));
        let mut page = fetch()?;
        let mut file = File {
            bytes: PcapNgWriter::new(Vec::new())?,
            interfaces: Vec::new(),
            snap_length: request.snap_length,
        };
        let (mut out, mut totals, mut is_last) = (open()?, Totals { written: 0, lost: 0 }, false);
        request.interface.iter().try_for_each(|name| file.interface(name).map(drop))?;
        loop {
            let pause = if page.frames.is_empty() { PAUSE } else { Duration::ZERO };
            for frame in
                page.frames.iter().take((count - totals.written).try_into().unwrap_or(usize::MAX))
            {
                file.add(frame)?;
                totals.written += 1;
            }
            totals.lost += page.lost;
            file.flush_to(&mut out)?;
            if is_last || totals.written == count {
                return Ok(totals);
            }
            is_last = tokio::select! {
                biased;
                _ = interrupt.recv() => true,
                _ = terminate.recv() => true,
                () = tokio::time::sleep(pause) => false,
            };
            page = fetch()?;
        }
    });
    // Without this the capture would end by itself, a little later.
    let _ = ask::<()>(run_dir, &Request::EndCapture(request.serial));
    outcome
}

/// Blocks are gathered here, so that a reader never sees half of one.
struct File {
    bytes: PcapNgWriter<Vec<u8>>,
    interfaces: Vec<String>,
    snap_length: u32,
}

impl File {
    /// An interface's number, which it is given when it first comes up.
    fn interface(&mut self, name: &str) -> Result<u32> {
        if let Some(number) = self.interfaces.iter().position(|known| known == name) {
            return Ok(number as u32);
        }
        let options = vec![
            InterfaceDescriptionOption::IfName(name.into()),
            InterfaceDescriptionOption::IfTsResol(InterfaceTsResolution::new(false, 9)?),
        ];
        self.bytes.write_pcapng_block(InterfaceDescriptionBlock {
            linktype: DataLink::ETHERNET,
            snaplen: self.snap_length,
            options,
        })?;
        self.interfaces.push(name.into());
        Ok(self.interfaces.len() as u32 - 1)
    }

    fn add(&mut self, frame: &CapturedFrame) -> Result<()> {
        let block = EnhancedPacketBlock {
            interface_id: self.interface(&frame.interface)?,
            timestamp: frame.time,
            original_len: frame.length,
            data: frame.bytes.as_slice().into(),
            options: vec![
                EnhancedPacketOption::Flags(if frame.is_departure { OUTBOUND } else { INBOUND }),
                EnhancedPacketOption::Common(CommonOption::Comment(frame.comment.as_str().into())),
            ],
        };
        Ok(self.bytes.write_pcapng_block(block).map(drop)?)
    }

    fn flush_to(&mut self, out: &mut impl Write) -> io::Result<()> {
        out.write_all(&std::mem::take(self.bytes.get_mut())).and_then(|()| out.flush())
    }
}
