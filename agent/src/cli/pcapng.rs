//! `weir capture`: fetching frames from the agent, and writing them as pcapng.

use std::io::Write;
use std::path::Path;
use std::sync::mpsc;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Result, bail};
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption, InterfaceTsResolution,
};
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use tokio::signal::unix::{SignalKind, signal};

use crate::api::report::{Captured, CapturedFrame};
use crate::api::{CaptureRequest, Request, ask};

/// The wait after the agent has had nothing.
const PAUSE: Duration = Duration::from_millis(20);

/// The wait for a pipe to be opened, when there is no frame to write.
const PATIENCE: Duration = Duration::from_secs(2);

/// The directions in a packet's flags.
const INBOUND: u32 = 1;
const OUTBOUND: u32 = 2;

/// The pages that may wait for a slow reader. Each has up to about 128 KiB of frames.
const BACKLOG: usize = 128;

/// What a capture has done.
#[derive(Default)]
pub struct Totals {
    /// The frames that were written.
    pub written: u64,
    /// The frames that were lost for want of room.
    pub lost: u64,
    /// How often the capture had to be started again, and so may have missed frames uncounted.
    pub gaps: u64,
}

/// Captures until `count` frames have been written, or a signal comes. `open` is called once the agent
/// has accepted the request.
pub fn run<W: Write>(
    run_dir: &Path,
    request: &CaptureRequest,
    count: u64,
    open: impl FnOnce() -> Result<W> + Send + 'static,
) -> Result<Totals> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(async {
        let (mut interrupt, mut terminate) =
            (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        let mut signalled = async || {
            tokio::select! { _ = interrupt.recv() => {} _ = terminate.recv() => {} }
        };
        let fetch = || ask::<Captured>(run_dir, &Request::Capture(request.clone()));
        let first = fetch()?;
        // The agent ends a capture that it does not hear of, so a reader must not hold up the fetching.
        let (pages, taken) = mpsc::sync_channel(BACKLOG);
        let theirs = request.clone();
        let writer = tokio::task::spawn_blocking(move || write(&theirs, taken, open()?));
        let pass_on = async {
            let (mut page, mut totals, mut end) = (first, Totals::default(), None);
            while !writer.is_finished() {
                let pause = if page.frames.is_empty() { PAUSE } else { Duration::ZERO };
                let is_last =
                    end.is_some_and(|end| page.frames.last().is_none_or(|it| it.time > end));
                page.frames.truncate((count - totals.written).try_into().unwrap_or(usize::MAX));
                let frames = page.frames.len() as u64;
                match frames == 0 || pages.try_send(page.frames).is_ok() {
                    true => totals.written += frames,
                    false => totals.lost += frames,
                }
                totals.lost += page.lost;
                if is_last || totals.written == count {
                    break;
                } else if end.is_none() {
                    end = tokio::select! {
                        biased;
                        () = signalled() => Some(UNIX_EPOCH.elapsed()?),
                        () = tokio::time::sleep(pause) => None,
                    };
                }
                page = fetch()?;
                totals.gaps += u64::from(page.is_start);
            }
            anyhow::Ok(totals)
        };
        let totals = pass_on.await;
        let has_nothing = totals.as_ref().is_ok_and(|it| it.written == 0);
        drop(pages);
        tokio::select! {
            outcome = writer => outcome?.and(totals),
            () = tokio::time::sleep(PATIENCE), if has_nothing => bail!("nothing has read the output"),
            () = signalled() => bail!("stopped before a reader had taken all frames"),
        }
    });
    runtime.shutdown_background();
    // Without this the capture would end by itself, a little later.
    let _ = ask::<()>(run_dir, &Request::EndCapture(request.serial));
    outcome
}

fn write(
    request: &CaptureRequest,
    pages: mpsc::Receiver<Vec<CapturedFrame>>,
    mut out: impl Write,
) -> Result<()> {
    let bytes = PcapNgWriter::new(Vec::new())?;
    let mut file = File { bytes, interfaces: Vec::new(), snap_length: request.snap_length };
    request.interface.iter().try_for_each(|name| file.interface(name).map(drop))?;
    [Vec::new()].into_iter().chain(pages).try_for_each(|frames| {
        frames.iter().try_for_each(|frame| file.add(frame))?;
        out.write_all(&std::mem::take(file.bytes.get_mut()))?;
        Ok(out.flush()?)
    })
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
        let (linktype, snaplen) = (DataLink::ETHERNET, self.snap_length);
        self.bytes.write_pcapng_block(InterfaceDescriptionBlock { linktype, snaplen, options })?;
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
}
