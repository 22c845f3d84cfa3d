//! Sending sampled packets to a collector, as sFlow version 5 (sflow.org, July 2004).

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Instant;

use bytes::BufMut;
use etherparse::{LaxSlicedPacket, TransportSlice};
use foldhash::HashMap;
use weir_bgp::{RouterId, octets};
use weir_routing::config::Sflow;
use weir_routing::net::LinkIndex;
use weir_routing::throttle::Throttle;

const VERSION: u32 = 5;
/// The kinds of sample and of record. The expanded sample has room for any interface's index.
const EXPANDED_FLOW_SAMPLE: u32 = 3;
const RAW_HEADER: u32 = 1;
const EXTENDED_ROUTER: u32 = 1002;
const ETHERNET: u32 = 1;
/// Stands for the interface of a packet that the host itself has sent.
const INTERNAL: u32 = u32::MAX;
/// The frame check sequence, which a frame's length includes.
const CHECKSUM: u32 = 4;

/// Samples in a datagram. So many stay within IPv6's least MTU.
const PER_DATAGRAM: usize = 4;

/// A sampled packet.
pub struct Sample {
    /// The port that it arrived on; none for the host's own.
    pub input: Option<LinkIndex>,
    /// The port that the packet left by.
    pub output: LinkIndex,
    /// The next hop that the packet was sent to.
    pub next_hop: IpAddr,
    /// The lengths of the prefixes that its source and its destination match.
    pub prefix_lengths: [u8; 2],
    /// The packets on the wire that it stands for, if it was a merged buffer.
    pub packets: u32,
    /// The length of the frame or the buffer.
    pub length: u32,
    /// The first bytes of the packet.
    pub header: Vec<u8>,
}

/// The socket to the collector.
pub struct Exporter {
    /// The settings that the socket was opened with.
    pub settings: Sflow,
    agent: IpAddr,
    socket: UdpSocket,
    started: Instant,
    datagrams: u32,
    /// For each interface, its samples so far and the packets that they stand for.
    sources: HashMap<LinkIndex, (u32, u32)>,
    /// The samples that could not be sent.
    pub unsent: u64,
    warnings: Throttle,
}

impl Exporter {
    /// Opens a socket, which never blocks.
    pub fn open(settings: Sflow, id: RouterId) -> io::Result<Self> {
        let (v4, v6) = (Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into());
        let any: IpAddr = if settings.address.is_ipv4() { v4 } else { v6 };
        let socket = UdpSocket::bind((any, 0))?;
        socket.set_nonblocking(true)?;
        Ok(Self {
            agent: settings.agent_address.unwrap_or(id.into()),
            settings,
            socket,
            started: Instant::now(),
            datagrams: 0,
            sources: HashMap::default(),
            unsent: 0,
            warnings: Throttle::default(),
        })
    }

    /// Sends samples. `lost` is how many the datapath has had no room for in all.
    pub fn send(&mut self, samples: &[Sample], lost: u64) {
        let collector = SocketAddr::new(self.settings.address, self.settings.port.0 as u16);
        for batch in samples.chunks(PER_DATAGRAM) {
            let mut datagram = VERSION.to_be_bytes().to_vec();
            self.datagrams = self.datagrams.wrapping_add(1);
            put_address(&mut datagram, self.agent);
            let uptime = self.started.elapsed().as_millis() as u32;
            put_words(&mut datagram, [0, self.datagrams, uptime, batch.len() as u32]);
            for sample in batch {
                let record = self.encode(sample, (lost + self.unsent) as u32);
                put_tagged(&mut datagram, EXPANDED_FLOW_SAMPLE, &record);
            }
            if let Err(error) = self.socket.send_to(&datagram, collector) {
                self.unsent += batch.len() as u64;
                warn_throttled!(
                    self.warnings,
                    "cannot send to the sFlow collector {collector}: {error}"
                );
            }
        }
    }

    /// Drops the state of interfaces that have gone.
    pub fn retain(&mut self, exists: impl Fn(LinkIndex) -> bool) {
        self.sources.retain(|&link, _| exists(link));
    }

    fn encode(&mut self, sample: &Sample, drops: u32) -> Vec<u8> {
        let packets = sample.packets.max(1);
        let source = sample.input.unwrap_or(sample.output);
        let rate = self.settings.sampling_rate.0.saturating_mul(packets);
        let (count, pool) = self.sources.entry(source).or_default();
        (*count, *pool) = (count.wrapping_add(1), pool.wrapping_add(rate));

        let (mut header, mut router, mut all) = (Vec::new(), Vec::new(), Vec::new());
        // Each packet of a merged buffer has had headers of its own.
        let headers =
            match LaxSlicedPacket::from_ethernet(&sample.header).ok().and_then(|it| it.transport) {
                Some(TransportSlice::Tcp(tcp)) => sample.header.len() - tcp.payload().len(),
                Some(TransportSlice::Udp(udp)) => sample.header.len() - udp.payload().len(),
                _ => 0,
            };
        let headers = (headers as u32).min(sample.length);
        let length = headers + (sample.length - headers) / packets;
        let bytes = &sample.header[..sample.header.len().min(length as usize)];
        put_words(&mut header, [ETHERNET, length + CHECKSUM, CHECKSUM]);
        put_opaque(&mut header, bytes);
        put_address(&mut router, sample.next_hop);
        put_words(&mut router, sample.prefix_lengths.map(u32::from));

        let input = sample.input.map_or(INTERNAL, |link| link.0);
        // Each zero says that an interface's index follows.
        let output = sample.output.0;
        put_words(&mut all, [*count, 0, source.0, rate, *pool, drops, 0, input, 0, output, 2]);
        put_tagged(&mut all, RAW_HEADER, &header);
        put_tagged(&mut all, EXTENDED_ROUTER, &router);
        all
    }
}

fn put_words(out: &mut Vec<u8>, words: impl IntoIterator<Item = u32>) {
    words.into_iter().for_each(|word| out.put_u32(word));
}

fn put_address(out: &mut Vec<u8>, address: IpAddr) {
    out.put_u32(if address.is_ipv4() { 1 } else { 2 });
    out.extend(octets(address));
}

fn put_opaque(out: &mut Vec<u8>, bytes: &[u8]) {
    out.put_u32(bytes.len() as u32);
    out.extend(bytes);
    out.resize(out.len().next_multiple_of(4), 0);
}

fn put_tagged(out: &mut Vec<u8>, kind: u32, bytes: &[u8]) {
    out.put_u32(kind);
    put_opaque(out, bytes);
}
