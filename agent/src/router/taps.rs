//! Passing on the frames that the datapath copies: to `weir capture`, and to the sFlow collector.

use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use etherparse::{LaxNetSlice, LaxSlicedPacket};
use ipnet::IpNet;
use nix::time::ClockId;
use weir_common::next_hop::NextHopId;
use weir_common::reason::{Pass, Reason};
use weir_common::tap::{CAPTURED_BYTES, Fate, NONE, Record};

use super::Router;
use crate::control::{CaptureRequest, report};
use crate::dataplane::{Aim, Ring, Tap};
use crate::net::{Hop, LinkIndex};
use crate::sflow::{Exporter, Sample};

/// For how long a capture goes on after its client was last heard.
const LEASE: Duration = Duration::from_secs(3);
/// The frames that one answer looks at, and about how many bytes of them it holds.
const PAGE_FRAMES: usize = 1024;
const PAGE_BYTES: usize = 128 << 10;

/// The time between two readings of sFlow's ring, and the most samples of one.
const SAMPLING: Duration = Duration::from_millis(50);
const MOST_SAMPLES: usize = 512;

struct Capturing {
    tap: Tap,
    serial: u32,
    until: Instant,
    /// The datapath's count of lost frames at the last answer.
    lost: u64,
}

#[derive(Default)]
pub struct Taps {
    capturing: Option<Capturing>,
    sflow: Option<(Exporter, Ring)>,
    /// When sFlow's ring is read next.
    pub due: Option<Instant>,
}

impl Router {
    /// Opens the taps of a datapath that may be new, as the configuration now has them.
    pub(super) fn open_taps(&mut self, is_new: bool) -> Result<()> {
        let Taps { capturing, sflow, due } = &mut self.taps;
        // A client's next request starts its capture again.
        capturing.take_if(|_| is_new);
        *due = None;
        let old = sflow.take().map(|(exporter, _)| exporter);
        let Some(settings) = &self.config.sflow else { return Ok(()) };
        let old = old.filter(|old| old.settings == *settings);
        let exporter =
            old.map_or_else(|| Exporter::open(settings.clone(), self.config.router.id), Ok)?;
        (*sflow, *due) =
            (Some((exporter, self.platform.datapath.sampled()?)), Some(Instant::now()));
        Ok(())
    }

    pub(super) fn capture(&mut self, request: &CaptureRequest) -> Result<report::Captured, String> {
        let (platform, now, serial) = (&self.platform, Instant::now(), request.serial.max(1));
        let find = |name: &String| {
            let number = platform.ports.number_of(name, &platform.host);
            let number = number.ok_or_else(|| format!("{name} is not a port, so Weir handles none of its frames; name a port, or use tcpdump"))?;
            Ok::<_, String>((
                number as u32,
                platform.ports.iter().nth(number).and_then(|port| port.link),
            ))
        };
        let (port, filter) =
            (request.interface.as_ref().map(find).transpose()?, &request.filter.parse()?);
        let mut capturing =
            match self.taps.capturing.take_if(|it| it.serial == serial || it.until < now) {
                Some(own) if own.serial == serial => own,
                None if self.taps.capturing.is_some() => {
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
        capturing.tap.open(
            &Aim {
                serial,
                port,
                filter,
                snap_length: request.snap_length.min(CAPTURED_BYTES as u32),
            },
            LEASE,
        );
        capturing.until = now + LEASE;

        let uptime = ClockId::CLOCK_MONOTONIC.now().map(Duration::from).unwrap_or_default();
        let boot = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(uptime);
        let (mut frames, mut size) = (Vec::new(), 0);
        for (record, bytes) in std::iter::from_fn(|| capturing.tap.ring.take()).take(PAGE_FRAMES) {
            size += bytes.len();
            frames.extend((record.serial == serial).then(|| self.describe(&record, bytes, boot)));
            if size > PAGE_BYTES {
                break;
            }
        }
        let total = platform.datapath.lost_captures();
        let lost = total - std::mem::replace(&mut capturing.lost, total);
        self.taps.capturing = Some(capturing);
        Ok(report::Captured { frames, lost, is_start })
    }

    pub(super) fn end_capture(&mut self, serial: u32) {
        if let Some(mut capturing) = self.taps.capturing.take_if(|it| it.serial == serial) {
            capturing.tap.close();
        }
    }

    fn hop_of(&self, record: &Record) -> Option<Hop> {
        self.fib.hop_at(NextHopId(record.next_hop.try_into().ok()?))
    }

    fn describe(&self, record: &Record, bytes: Vec<u8>, boot: Duration) -> report::CapturedFrame {
        let (ports, host) = (&self.platform.ports, &self.platform.host);
        let ingress = ports
            .iter()
            .nth(record.port as usize)
            .map_or("a tunnel".into(), |port| port.settings.name.clone());
        let (egress, hook) = (
            ports.name_of(LinkIndex(record.link), host),
            if record.is_xdp != 0 { "XDP" } else { "tc" },
        );
        let reason = Pass(record.reason).reason();
        let because =
            reason.map(|it| format!(" ({}): {}", it.name(), it.meaning())).unwrap_or_default();
        let path = match self.hop_of(record) {
            Some(Hop { to, encapsulation }) if encapsulation.is_plain() => {
                format!("{} on {egress}, group {}", to.address, record.group)
            }
            Some(Hop { to, encapsulation }) => {
                format!("{} on {egress} ({encapsulation}), group {}", to.address, record.group)
            }
            None => egress.clone(),
        };
        let verdict = match reason {
            _ if record.fate == Fate::Punted as u16 => format!("passed to the kernel{because}"),
            Some(Reason::Flood | Reason::Discovery | Reason::Gateway) => {
                format!("handled by {hook}{because}")
            }
            // tc drops a packet whose copies it has sent.
            _ if record.link != 0 && (record.fate == Fate::Sent as u16 || reason.is_none()) => {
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

    /// Sends the samples that have been taken, if that is due.
    pub(super) fn export_samples(&mut self, now: Instant) {
        let Some((_, ring)) =
            self.taps.sflow.as_mut().filter(|_| self.taps.due.is_some_and(|due| due <= now))
        else {
            return;
        };
        let taken: Vec<_> = std::iter::from_fn(|| ring.take()).take(MOST_SAMPLES).collect();
        // A full reading leaves the router a little time, and then goes on.
        self.taps.due =
            Some(now + if taken.len() == MOST_SAMPLES { SAMPLING / 5 } else { SAMPLING });
        let samples: Vec<_> =
            taken.into_iter().filter_map(|(record, header)| self.sample(&record, header)).collect();
        if let Some((exporter, _)) = self.taps.sflow.as_mut().filter(|_| !samples.is_empty()) {
            exporter.send(&samples, self.platform.datapath.lost_samples());
            exporter.retain(|link| self.platform.host.links.contains_key(&link));
        }
    }

    fn sample(&self, record: &Record, header: Vec<u8>) -> Option<Sample> {
        let to = self.hop_of(record)?.to;
        let ends: [Option<std::net::IpAddr>; 2] =
            match LaxSlicedPacket::from_ethernet(&header).ok().and_then(|it| it.net) {
                Some(LaxNetSlice::Ipv4(ip)) => {
                    [ip.header().source_addr(), ip.header().destination_addr()]
                        .map(|it| Some(it.into()))
                }
                Some(LaxNetSlice::Ipv6(ip)) => {
                    [ip.header().source_addr(), ip.header().destination_addr()]
                        .map(|it| Some(it.into()))
                }
                _ => [None; 2],
            };
        let port =
            self.platform.ports.iter().nth(record.port as usize).filter(|_| record.port != NONE);
        // A tenant's addresses mean nothing in the underlay's table.
        let is_routed = port.is_none_or(|port| port.settings.tenancy.is_none());
        let length = |address| {
            Some(self.fib.lookup(IpNet::from(address)).0.filter(|_| is_routed)?.prefix_len())
        };
        Some(Sample {
            input: port.and_then(|port| port.named()),
            output: to.link,
            next_hop: to.address,
            prefix_lengths: ends.map(|end| end.and_then(length).unwrap_or(0)),
            packets: record.packets.into(),
            length: record.length,
            header,
        })
    }

    /// The samples that have not reached the collector's socket, if sFlow is on.
    pub(super) fn lost_samples(&self) -> Option<u64> {
        self.taps
            .sflow
            .as_ref()
            .map(|(exporter, _)| exporter.unsent + self.platform.datapath.lost_samples())
    }
}
