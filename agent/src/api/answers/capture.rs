//! Passing on the frames that the datapath copies for `weir capture`.

use std::time::{Duration, Instant, SystemTime};

use nix::time::ClockId;
use weir_common::reason::Reason;
use weir_common::tap::{CAPTURED_BYTES, Fate, Record};
use weir_routing::net::{LinkIndex, ResolvedNextHop};

use crate::api::{Answer, CaptureRequest, report};
use crate::fib::Fib;
use crate::linux::bpf::{Aim, Tap};
use crate::linux::platform::Platform;

/// For how long a capture goes on after its client was last heard.
const LEASE: Duration = Duration::from_secs(3);
/// The frames that one answer looks at, and about how many bytes of them it holds.
const PAGE_FRAMES: usize = 1024;
const PAGE_BYTES: usize = 128 << 10;

struct Capturing {
    tap: Tap,
    serial: u32,
    until: Instant,
    /// The datapath's count of lost frames at the last answer.
    lost: u64,
}

/// The capture that is running, if one is.
#[derive(Default)]
pub struct Capture(Option<Capturing>);

impl Capture {
    /// Starts or goes on with a capture, and gives the frames so far.
    pub fn take(
        &mut self,
        request: &CaptureRequest,
        platform: &Platform,
        fib: &Fib,
    ) -> Answer<report::Captured> {
        let (now, serial) = (Instant::now(), request.serial.max(1));
        let find = |name: &String| {
            let number = platform.ports.number_of(name, &platform.host);
            let number = number.ok_or_else(|| format!("{name} is not a port, so Weir handles none of its frames; name a port, or use tcpdump"))?;
            let link = platform.ports.iter().nth(number).and_then(|port| port.link);
            Ok::<_, String>((number as u32, link))
        };
        let (port, filter) =
            (request.interface.as_ref().map(find).transpose()?, &request.filter.parse()?);
        let mut capturing = match self.0.take_if(|it| it.serial == serial || it.until < now) {
            Some(own) if own.serial == serial => own,
            None if self.0.is_some() => {
                return Err("another capture is running; end it first".into());
            }
            _ => {
                let mut tap = platform.datapath.tap().map_err(|error| format!("{error:#}"))?;
                tap.close();
                while tap.ring.take().is_some() {}
                Capturing { tap, serial, until: now, lost: platform.datapath.lost_captures() }
            }
        };
        let is_start = capturing.until <= now;
        let snap_length = request.snap_length.min(CAPTURED_BYTES as u32);
        capturing.tap.open(&Aim { serial, port, filter, snap_length }, LEASE);
        capturing.until = now + LEASE;

        let uptime = ClockId::CLOCK_MONOTONIC.now().map(Duration::from).unwrap_or_default();
        let boot = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(uptime);
        let (mut frames, mut size) = (Vec::new(), 0);
        for (record, bytes) in std::iter::from_fn(|| capturing.tap.ring.take()).take(PAGE_FRAMES) {
            size += bytes.len();
            frames.extend(
                (record.serial == serial).then(|| describe(&record, bytes, boot, platform, fib)),
            );
            if size > PAGE_BYTES {
                break;
            }
        }
        let total = platform.datapath.lost_captures();
        let lost = total - std::mem::replace(&mut capturing.lost, total);
        self.0 = Some(capturing);
        Ok(report::Captured { frames, lost, is_start })
    }

    /// Ends a client's capture.
    pub fn end(&mut self, serial: u32) {
        if let Some(mut capturing) = self.0.take_if(|it| it.serial == serial) {
            capturing.tap.close();
        }
    }
}

fn describe(
    record: &Record,
    bytes: Vec<u8>,
    boot: Duration,
    platform: &Platform,
    fib: &Fib,
) -> report::CapturedFrame {
    let (ports, host) = (&platform.ports, &platform.host);
    let port = ports.iter().nth(record.port.index());
    let ingress = port.map_or("a tunnel".into(), |port| port.settings.name.clone());
    let egress = ports.name_of(record.link, host);
    let hook = if record.is_xdp != 0 { "XDP" } else { "tc" };
    let reason = record.reason.reason();
    let because =
        reason.map(|it| format!(" ({}): {}", it.name(), it.meaning())).unwrap_or_default();
    let path = match fib.groups.next_hops.of_record(record) {
        Some(ResolvedNextHop { to, encapsulation }) if encapsulation.is_plain() => {
            format!("{} on {egress}, group {}", to.address, record.group.0)
        }
        Some(ResolvedNextHop { to, encapsulation }) => {
            format!("{} on {egress} ({encapsulation}), group {}", to.address, record.group.0)
        }
        None => egress.clone(),
    };
    let is_handled = matches!(reason, Some(Reason::Flood | Reason::Discovery | Reason::Gateway));
    let is_sent = record.fate == Fate::Sent as u16 || reason.is_none();
    let verdict = match reason {
        _ if record.fate == Fate::Punted as u16 => format!("passed to the kernel{because}"),
        _ if is_handled => format!("handled by {hook}{because}"),
        // tc drops a packet whose copies it has sent.
        _ if record.link != LinkIndex::NONE && is_sent => {
            format!("forwarded by {hook} to {path}")
        }
        _ => format!("dropped by {hook}{because}"),
    };
    let is_departure = record.is_departure != 0;
    report::CapturedFrame {
        time: boot + Duration::from_nanos(record.time),
        comment: format!("from {ingress}, {verdict}"),
        interface: if is_departure { egress } else { ingress },
        is_departure,
        length: record.length,
        bytes,
    }
}
