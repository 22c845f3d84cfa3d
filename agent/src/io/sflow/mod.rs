//! Passing the datapath's samples on to an sFlow collector.

mod exporter;

use std::time::{Duration, Instant};

use anyhow::Result;
use etherparse::{LaxNetSlice, LaxSlicedPacket};
use exporter::{Exporter, Sample};
use ipnet::IpNet;
use weir_common::tap::Record;
use weir_routing::config::Config;

use crate::fib::Fib;
use crate::linux::bpf::{Datapath, Ring};
use crate::linux::platform::Platform;

/// The time between two readings of the ring, and the most samples of one.
const SAMPLING: Duration = Duration::from_millis(50);
const MOST_SAMPLES: usize = 512;

/// The ring and the collector, if sFlow is on.
#[derive(Default)]
pub struct Sampler {
    feed: Option<(Exporter, Ring)>,
    /// When the ring is read next.
    pub due: Option<Instant>,
}

impl Sampler {
    /// Opens the ring of a datapath that may be new, as the configuration now has it.
    pub fn open(&mut self, config: &Config, datapath: &Datapath) -> Result<()> {
        let old = std::mem::take(self).feed.map(|(exporter, _)| exporter);
        let Some(settings) = &config.sflow else { return Ok(()) };
        let old = old.filter(|old| old.settings == *settings);
        let exporter =
            old.map_or_else(|| Exporter::open(settings.clone(), config.router.id), Ok)?;
        *self = Self { feed: Some((exporter, datapath.sampled()?)), due: Some(Instant::now()) };
        Ok(())
    }

    /// Sends the samples that have been taken, if that is due.
    pub fn work(&mut self, platform: &Platform, fib: &Fib, now: Instant) {
        let Some((exporter, ring)) = self.feed.as_mut().filter(|_| self.due <= Some(now)) else {
            return;
        };
        let taken: Vec<_> = std::iter::from_fn(|| ring.take()).take(MOST_SAMPLES).collect();
        // A full reading leaves the router a little time, and then goes on.
        self.due = Some(now + if taken.len() == MOST_SAMPLES { SAMPLING / 5 } else { SAMPLING });
        let described =
            taken.into_iter().filter_map(|(it, header)| sample(&it, header, platform, fib));
        let samples: Vec<_> = described.collect();
        if !samples.is_empty() {
            exporter.send(&samples, platform.datapath.lost_samples());
            exporter.retain(|link| platform.host.links.contains_key(&link));
        }
    }

    /// The samples that have not reached the collector's socket, if sFlow is on.
    pub fn lost(&self, datapath: &Datapath) -> Option<u64> {
        self.feed.as_ref().map(|(exporter, _)| exporter.unsent + datapath.lost_samples())
    }
}

fn sample(record: &Record, header: Vec<u8>, platform: &Platform, fib: &Fib) -> Option<Sample> {
    let to = fib.groups.next_hops.of_record(record)?.to;
    let ends: [Option<std::net::IpAddr>; 2] = match LaxSlicedPacket::from_ethernet(&header)
        .ok()
        .and_then(|it| it.net)
    {
        Some(LaxNetSlice::Ipv4(ip)) => {
            [ip.header().source_addr(), ip.header().destination_addr()].map(|it| Some(it.into()))
        }
        Some(LaxNetSlice::Ipv6(ip)) => {
            [ip.header().source_addr(), ip.header().destination_addr()].map(|it| Some(it.into()))
        }
        _ => [None; 2],
    };
    let port = platform.ports.iter().nth(record.port.index());
    // A tenant's addresses mean nothing in the underlay's table.
    let is_routed = port.is_none_or(|port| port.settings.tenancy.is_none());
    let length =
        |address| Some(fib.lookup(IpNet::from(address)).0.filter(|_| is_routed)?.prefix_len());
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
