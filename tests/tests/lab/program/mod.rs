//! The program alone, through test-run, which sends nothing.

mod trie;

use std::net::IpAddr;
use std::rc::Rc;

use etherparse::Ipv4Header;
use ipnet::IpNet;
use weir::fib::Trie;
use weir::linux::bpf::{Datapath, DatapathConfig, Grace, OBJECT};
use weir_common::Settings;
use weir_common::group::{GroupId, Span};
use weir_common::id::{LinkIndex, PortId};
use weir_common::next_hop::{Egress, Neighbor, Redirect};
use weir_common::reason::Reason;
use weir_common::steering::MAX_RULES;
use weir_common::trie::Target;
use weir_lab::frames::{Packet, tagged};
use weir_lab::{Host, parse, weir_binary};

const PASS: u32 = 2;
const REDIRECT: u32 = 4;
const TC_NEXT: u32 = u32::MAX;
const TC_REDIRECT: u32 = 7;
const GROUPS: u8 = 32;
/// A test run's frames arrive on the loopback interface, and this is its address.
const INGRESS: [u8; 6] = [0; 6];
const EGRESS: [u8; 6] = [2, 1, 2, 3, 4, 0xbb];

fn config(sections: &str) -> DatapathConfig {
    DatapathConfig::new(&parse(&format!("[router]\nasn = 65000\nid = '192.0.2.1'\n{sections}")))
}

/// A program whose group N has one next hop, with N as the last byte of its MAC address.
struct Rig {
    datapath: Datapath,
    trie: Trie,
}

impl Rig {
    fn new(object: &'static [u8], nodes: u32) -> Self {
        let mut config = config("[tables]\nbuckets = 64");
        config.tables.trie_nodes.0 = nodes;
        let (mut datapath, tables) = Datapath::load(object, Settings::default(), &config).unwrap();
        datapath.receive_on_loopback(&tables, INGRESS).unwrap();
        for group in 0..GROUPS {
            let (at, port) =
                (usize::from(group), Redirect { multi_buffer: true, is_stacked: false });
            tables.groups[at].set(Span { start: group.into(), len: 1 }.to_word());
            tables.buckets[at].set(group.into());
            tables.next_hops[at].egress.set(Egress::new(EGRESS, 1500).0);
            tables.next_hops[at]
                .neighbor
                .set(Neighbor::new(Some([2, 9, 8, 7, 6, group]), Some(PortId(0)), Some(port)).0);
        }
        Self { datapath, trie: Trie::new(tables.into(), Rc::new(Grace::start().unwrap())) }
    }

    /// With a default route of each family to group 1.
    fn routed(object: &'static [u8]) -> Self {
        let mut rig = Self::new(object, 64);
        rig.set(parse("0.0.0.0/0"), Some(1));
        rig.set(parse("::/0"), Some(1));
        rig
    }

    fn set(&mut self, prefix: IpNet, group: Option<u8>) -> bool {
        self.trie.set(prefix, group.map(|group| Target::group(GroupId(group.into()))))
    }

    /// The forwarded frame, or the reason that was counted. A passed frame must be unchanged, and tc
    /// must do with any frame what XDP does.
    fn run(&mut self, frame: &[u8]) -> Result<Vec<u8>, Reason> {
        let counts = |rig: &Self| {
            Reason::ALL.iter().map(|&why| rig.datapath.punted(why)).collect::<Vec<_>>()
        };
        let (verdict, out) = self.datapath.test_run(frame).unwrap();
        if verdict == REDIRECT {
            assert_eq!(self.datapath.test_run_in_tc(frame).unwrap(), (TC_REDIRECT, out.clone()));
            return Ok(out);
        }
        assert_eq!((verdict, &out[..]), (PASS, frame));
        let before = counts(self);
        assert_eq!(self.datapath.test_run_in_tc(frame).unwrap(), (TC_NEXT, frame.into()));
        Err(Reason::ALL
            [counts(self).iter().zip(before).position(|(now, before)| *now == before + 1).unwrap()])
    }

    fn lookup(&mut self, address: IpAddr) -> Result<u8, Reason> {
        self.run(&packet(address).udp(8)).map(|frame| frame[5])
    }
}

fn packet(to: IpAddr) -> Packet {
    let from: IpAddr = parse(if to.is_ipv4() { "10.0.0.1" } else { "fd00::1" });
    Packet {
        macs: ([2; 6], INGRESS),
        from: (from, 1024).into(),
        to: (to, 9000).into(),
        ttl: 64,
        label: 0,
    }
}

fn both_families() -> [Packet; 2] {
    weir_lab::TARGETS.map(|target| packet(parse(target)))
}

/// Changes an IPv4 header, and mends its checksum.
fn edited(frame: &[u8], edit: impl Fn(&mut Ipv4Header)) -> Vec<u8> {
    let (mut header, rest) = Ipv4Header::from_slice(&frame[14..]).unwrap();
    edit(&mut header);
    header.header_checksum = header.calc_header_checksum();
    [&frame[..14], &header.to_bytes(), rest].concat()
}

fn assert_forwards(object: &'static [u8]) {
    Host::new("rig").enter(|| {
        let mut rig = Rig::routed(object);
        for packet in both_families() {
            let expected = Packet { macs: (EGRESS, [2, 9, 8, 7, 6, 1]), ttl: 63, ..packet };
            assert_eq!(rig.run(&packet.udp_with(b"payload")), Ok(expected.udp_with(b"payload")));
        }
    });
}

#[test]
fn a_forwarded_frame_differs_only_in_addresses_ttl_and_checksum() {
    assert_forwards(OBJECT);
}

#[test]
fn the_sources_still_compile_to_a_program_that_forwards() {
    let path = weir_binary().ancestors().nth(2).unwrap().join("ebpf/forwarder.o");
    assert_forwards(std::fs::read(path).expect("`cargo xtask test` compiles the object").leak());
}

#[test]
fn every_header_checksum_is_updated_correctly() {
    Host::new("rig").enter(|| {
        let (mut rig, frame) = (Rig::routed(OBJECT), both_families()[0].udp(8));
        for identification in 0..=u16::MAX {
            let sent = edited(&frame, |header| header.identification = identification);
            let expected = edited(&sent, |header| header.time_to_live -= 1);
            assert_eq!(rig.run(&sent).unwrap()[14..], expected[14..]);
        }
    });
}

#[test]
fn what_xdp_cannot_forward_is_passed_unchanged_under_its_reason() {
    Host::new("rig").enter(|| {
        let mut rig = Rig::routed(OBJECT);
        let [v4, v6] = both_families();
        let with_byte = |packet: Packet, at: usize, byte: u8| {
            let mut frame = packet.udp(8);
            frame[at] = byte;
            frame
        };
        let from = |packet, source: &str| {
            Packet { from: (parse::<IpAddr>(source), 1).into(), ..packet }.udp(8)
        };
        let mut rows = vec![
            (with_byte(v4, 13, 0x06), Reason::NotIp),
            (with_byte(v4, 14, 0x44), Reason::Malformed),
            (with_byte(v4, 22, 65), Reason::Malformed),
            (edited(&v4.udp(8), |header| header.total_len = 19), Reason::Malformed),
            (with_byte(v6, 14, 0x40), Reason::Malformed),
            (edited(&v4.udp(8), |header| header.options = [1; 4].into()), Reason::Options),
            (with_byte(v6, 20, 0), Reason::Options),
        ];
        rows.extend(
            ["0.0.0.0", "127.0.0.1", "224.0.0.1", "255.255.255.255"]
                .map(|it| (from(v4, it), Reason::Martian)),
        );
        rows.extend(["::", "::1", "fe80::1", "ff02::1"].map(|it| (from(v6, it), Reason::Martian)));
        for packet in [v4, v6] {
            rows.extend([
                (with_byte(packet, 5, 0xab), Reason::OtherMac),
                (with_byte(packet, 0, 0x01), Reason::Multicast),
                (tagged(&packet.udp(8), 0x8100, 7), Reason::Vlan),
                (tagged(&packet.udp(8), 0x88a8, 7), Reason::Vlan),
                (Packet { ttl: 1, ..packet }.udp(8), Reason::TtlExpired),
                (Packet { ttl: 0, ..packet }.udp(8), Reason::TtlExpired),
                (packet.sized(1501), Reason::Mtu),
            ]);
            assert!(
                rig.run(&packet.sized(1500)).is_ok()
                    && rig.run(&Packet { ttl: 2, ..packet }.udp(8)).is_ok()
            );
        }
        for (frame, reason) in rows {
            assert_eq!(rig.run(&frame), Err(reason), "{frame:02x?}");
        }
    });
}

#[test]
fn a_frame_cut_short_at_any_byte_is_neither_aborted_nor_forwarded() {
    Host::new("rig").enter(|| {
        let mut rig = Rig::routed(OBJECT);
        for packet in both_families() {
            for frame in
                [packet.udp(8), packet.too_big(packet.reversed()), packet.fragments().remove(0)]
            {
                assert!(rig.run(&frame).is_ok());
                // The kernel runs no program on less than an Ethernet header.
                for length in 14..frame.len() {
                    let short = &frame[..length];
                    assert_eq!(rig.datapath.test_run(short).unwrap(), (PASS, short.into()));
                    // Nor does it test a tc program on less than an IP header.
                    if length >= 14 + if packet.to.is_ipv4() { 20 } else { 40 } {
                        assert_eq!(rig.run(short), Err(Reason::Malformed), "{length} bytes");
                    }
                }
            }
        }
    });
}

#[test]
fn logging_that_is_off_leaves_no_instruction_and_the_program_stays_small() {
    let size = |log_packets| {
        let settings = Settings { log_packets, ..Settings::default() };
        Datapath::load(OBJECT, settings, &config("")).unwrap().0.instructions().unwrap()
    };
    let (off, on) = (size(0), size(1));
    // XDP's one record takes about 350 instructions.
    // About 1,150 of the others are the screen's and the capture's, which run only behind their gates.
    assert!(off + 300 < on && off < 2200 + 1150, "{off} instructions, and {on} with logging");
}

#[test]
fn the_verifier_accepts_every_program_with_every_feature_at_once() {
    let rule = "[[forwarding.rule]]\nport = 1\nmode = 'packet'\n".repeat(MAX_RULES - 1)
        + "[[forwarding.rule]]\naction = 'drop'\n[sflow]\naddress = '127.0.0.1'\n";
    for (mode, vtep) in [("adaptive", "192.0.2.1"), ("packet", "fd00::1")] {
        let config = config(&format!(
            "[forwarding]\ninterfaces = ['a']\nmode = '{mode}'\nhash-roce-qp = true\nhost-traffic = true
            {rule}[interface.a]\nmpls = true\n[evpn]\nvtep = '{vtep}'"
        ));
        let settings =
            weir::linux::bpf::settings(&config, None, true, &Default::default()).unwrap();
        let settings =
            Settings { segmenter_link: LinkIndex(1), vxlan_link: LinkIndex(2), ..settings };
        let (mut datapath, _) = Datapath::load(OBJECT, settings, &config).unwrap();
        [false, true].into_iter().for_each(|it| datapath.verify(true, it).unwrap());
    }
}
