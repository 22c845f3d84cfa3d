//! ECN across the tunnel (RFC 6040).

use weir_lab::frames::{is_same, with_class};

use super::*;

const NOT_ECT: u8 = 0;
const ECT_1: u8 = 1;
const ECT_0: u8 = 2;
const CE: u8 = 3;

/// The RFC's figure 4: for each inner mark, what leaves under each outer one.
const OUTGOING: [[Option<u8>; 4]; 4] = [
    [Some(NOT_ECT), Some(NOT_ECT), Some(NOT_ECT), None],
    [Some(ECT_1), Some(ECT_1), Some(ECT_1), Some(CE)],
    [Some(ECT_0), Some(ECT_1), Some(ECT_0), Some(CE)],
    [Some(CE); 4],
];

/// A frame of either family with the DSCP 46 and this mark.
fn marked(frame: &[u8], mark: u8) -> Vec<u8> {
    match frame[12] {
        8 => with_class(frame, 0xb8 | mark),
        _ => [&frame[..14], &[0x6b, 0x80 | mark << 4], &frame[16..]].concat(),
    }
}

#[test]
fn each_pair_of_marks_gives_what_the_rfc_says_for_unicast_and_for_broadcasts() {
    let mut rig = Rig::new(&bridged(""));
    rig.announce(0, &pe(0).multicast(BRIDGE), &[target(BRIDGE)]);
    rig.announce(0, &pe(0).host([0; 10], HOST, BRIDGE, None), &[target(BRIDGE)]);
    let client = rig.star.uplink.near.mac();
    rig.speak_as(client);
    rig.weir.wait_for_way("blue", &weir_bgp::Mac(client).to_string(), &[("client", 1.0)]);
    rig.wait_for("blue", HOST_TEXT, [1.0, 0.0, 0.0]);
    let sender = Tap::sender(&rig.star.links[0].far);
    let taps = || [Tap::open(&rig.star.uplink.near)];
    for (mac, destination) in
        [client, [0xff; 6]].into_iter().flat_map(|mac| weir_lab::TARGETS.map(|it| (mac, it)))
    {
        let packet = Packet { macs: (HOST, mac), ..rig.star.packet(destination).reversed() };
        for (inner, outer) in (0..4).flat_map(|inner| (0..4).map(move |outer| (inner, outer))) {
            let (frame, [witness]) = (packet.udp(18), taps());
            sender.send(&with_class(&rig.tunneled(PES[0], BRIDGE, &marked(&frame, inner)), outer));
            let expected =
                OUTGOING[usize::from(inner)][usize::from(outer)].map(|it| marked(&frame, it));
            deliver(&sender, &[rig.tunneled(PES[0], BRIDGE, &packet.udp(18))], &taps())
                .assert_complete();
            let mut found = None;
            until(
                || {
                    found =
                        found.take().or(witness.drain().into_iter().find(|it| is_same(it, &frame)));
                    found.is_some()
                },
                |has_come| *has_come || expected.is_none(),
            );
            assert_eq!(found, expected, "{inner} in {outer}");
        }
    }
    for (destination, mark) in
        weir_lab::TARGETS.into_iter().flat_map(|it| (0..4).map(move |mark| (it, mark)))
    {
        let frame =
            marked(&Packet { macs: (client, HOST), ..rig.star.packet(destination) }.udp(18), mark);
        let sent = rig.send(std::slice::from_ref(&frame)).frames().remove(0);
        assert_eq!((sent[15], opened(&sent).2), (0xb8 | mark, &frame[..]));
    }
}

#[test]
fn a_packet_that_waits_for_its_host_to_be_found_keeps_the_outer_mark() {
    let mut rig = Rig::new(&bridged(""));
    rig.announce(0, &pe(0).prefix("fd98::/32", ROUTER), &[target(ROUTER), pe(0).router_mac()]);
    rig.wait_for("tenant", "fd98::1", [1.0, 0.0, 0.0]);
    let client = &rig.star.uplink.near;
    client.host.serve();
    let inner = Packet {
        macs: (pe(0).mac(), [6, b'W', 192, 0, 2, 1]),
        from: parse("[fd98::1]:1024"),
        ..rig.star.packet("fd00::1")
    };
    let frame = with_class(&rig.tunneled(PES[0], ROUTER, &marked(&inner.udp(18), ECT_0)), CE);
    let arrivals = deliver(&Tap::sender(&rig.star.links[0].far), &[frame], &[Tap::open(client)]);
    assert_eq!(arrivals.frames()[0][15] >> 4 & 3, CE);
}
