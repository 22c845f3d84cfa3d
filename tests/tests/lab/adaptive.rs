//! Steering by load: a router's own ports, and its neighbours' links onward.

use std::net::{Ipv4Addr, UdpSocket};

use nix::sys::signal::Signal;
use weir_lab::frames::Packet;
use weir_lab::{Fabric, SERVICE_V4, Star, Stream, TARGETS, Tap, bgp, next_hop, until};

/// A rate, or the part of it that an emulated guest can keep up.
fn scaled(rate: f64) -> f64 {
    if weir_lab::guest_kernel().is_some() { rate / 8.0 } else { rate }
}

/// Two ports of 40 Mbit/s, and a prefix that only the first leads to.
fn two_ports(more: &str) -> (Star, weir_lab::Weir, Vec<weir_lab::Speaker>) {
    let mut star = Star::new(2);
    let port = format!("bandwidth = '{}M'", scaled(40.0));
    star.forwarding =
        format!("mode = 'adaptive'\n[interface.s0]\n{port}\n[interface.s1]\n{port}\n{more}");
    let (weir, mut speakers) = star.start_with(&[1.0, 1.0]);
    speakers[0].announce("10.99.1.0/24", &[]);
    star.wait_for_target(&weir, "10.99.1.1", &[1.0, 0.0]);
    (star, weir, speakers)
}

fn is_even(shares: &[f64]) -> bool {
    (shares[0] - 0.5).abs() < 0.05
}

#[test]
fn free_flows_leave_a_busy_port_within_three_seconds_and_stay_away() {
    let (star, _weir, _speakers) = two_ports("");
    let (client, taps) = (&star.uplink.near, star.taps());
    let pinned = Stream::start(client, scaled(32.0), star.packet("10.99.1.1"), |_| 0);
    let free = Stream::of_short_flows(client, scaled(32.0), star.packet(TARGETS[0]));
    for second in [2.0, 3.0, 4.0, 5.0, 6.0] {
        let shares = free.shares(&taps, free.between(second, second + 1.0));
        assert!(shares[1] >= 0.85, "from {second} s on the shares were {shares:?}");
    }
    drop(pinned);
    until(|| free.shares(&taps, free.next(1600)), |shares| is_even(shares));
}

#[test]
fn packets_avoid_a_port_that_the_kernel_keeps_busy() {
    let (star, weir, _speakers) = two_ports("[adaptive]\nunit = 'packet'");
    let (link, taps) = (&star.links[1], star.taps());
    let _own = Stream::start(
        &link.near,
        scaled(32.0),
        Packet::over(link, &link.far.v4.to_string()),
        |_| 0,
    );
    let free = Stream::start(&star.uplink.near, scaled(16.0), star.packet(TARGETS[1]), |_| 0);
    until(|| free.shares(&taps, free.next(800)), |shares| shares[0] > 0.9);
    let group = weir.explain(TARGETS[1]).group.unwrap();
    assert!(group.members.iter().any(|member| member.adaptive_share > Some(0.85)), "{group:?}");
    let load =
        || weir.counters().ports.into_iter().find(|port| port.name == "s1").unwrap().load.unwrap();
    until(load, |rate| (scaled(30e6)..scaled(38e6)).contains(rate));
}

#[test]
fn without_load_the_shares_are_the_weights() {
    let mut star = Star::new(3);
    star.forwarding = "mode = 'adaptive'".into();
    let _running = star.start_with(&[1.0, 2.0, 5.0]);
    for target in TARGETS.iter() {
        star.send_flows(target, 4000).assert_weights(&[1.0, 2.0, 5.0]);
    }
}

const SPINES: [&str; 2] = ["spine1", "spine2"];
const TELLS: &str = "send-nnhn = true\nsend-capacity = true";
const LISTENS: &str = "accept-capacity = true";

/// Two spines, from which links of 20 Mbit/s lead to each of some leaves.
fn clos(senders: &[&str], receivers: &[(&str, &str)]) -> Fabric {
    let mut fabric = Fabric::new(senders[0]);
    for sender in senders {
        fabric.set_forwarding(sender, "mode = 'adaptive'");
        for spine in SPINES.iter() {
            fabric.peer((sender, LISTENS), (spine, TELLS));
        }
    }
    for (leaf, prefix) in receivers {
        fabric.host(leaf).serve();
        fabric.add_router_keys(leaf, &format!("announce = ['{prefix}']"));
        for spine in SPINES {
            fabric.peer((spine, ""), (leaf, ""));
            let section = format!("[interface.{leaf}]\nbandwidth = '{}M'", scaled(20.0));
            fabric.add_sections(spine, &section);
        }
    }
    fabric
}

fn taps(fabric: &Fabric, leaf: &str) -> [Tap; 2] {
    SPINES.map(|spine| Tap::open(&fabric.link(spine, leaf).far))
}

/// Has the first spine's own kernel send on its link to a leaf.
fn fill(fabric: &Fabric, leaf: &str, megabits: f64) -> Stream {
    let link = fabric.link(SPINES[0], leaf);
    Stream::start(&link.near, scaled(megabits), Packet::over(link, &link.far.v4.to_string()), |_| 0)
}

#[test]
fn a_leaf_avoids_a_spine_only_for_the_leaf_whose_link_is_full_and_returns() {
    let mut fabric = clos(&["leaf1"], &[("leaf2", "10.99.2.0/24"), ("leaf3", "10.99.3.0/24")]);
    fabric.start();
    let [full, other] = ["10.99.2.1", "10.99.3.1"].map(|target| {
        fabric.weir("leaf1").wait_for_weights(target, &SPINES.map(|spine| (spine, 1.0)));
        Stream::start(&fabric.uplink.near, scaled(4.0), fabric.packet(target), |number| {
            number as usize % 60_000
        })
    });
    let to_full = || full.shares(&taps(&fabric, "leaf2"), full.next(400));

    let load = fill(&fabric, "leaf2", 20.0);
    until(to_full, |shares| shares[0] < 0.03);
    let shares = other.shares(&taps(&fabric, "leaf3"), other.next(800));
    assert!((shares[0] - 0.5).abs() < 0.1, "{shares:?}");
    drop(load);
    until(to_full, |shares| is_even(shares));

    let _load = fill(&fabric, "leaf2", 20.0);
    until(to_full, |shares| shares[0] < 0.03);
    // Its sessions and its forwarding go on, and its reports do not.
    fabric.weir(SPINES[0]).process.signal(Signal::SIGSTOP);
    until(to_full, |shares| is_even(shares));
    fabric.weir("leaf1").wait_for_sessions(2);
}

#[test]
fn leaves_that_adapt_to_one_link_at_once_settle() {
    let mut fabric = clos(&["leaf1", "leaf2", "leaf3"], &[("leaf4", SERVICE_V4)]);
    let uplinks = ["leaf2", "leaf3"].map(|leaf| fabric.wire(leaf, &format!("h{leaf}")).reversed());
    fabric.start();
    let send = |link: &weir_lab::Link| {
        fabric
            .weir(link.far.host.name())
            .wait_for_weights(TARGETS[0], &SPINES.map(|spine| (spine, 1.0)));
        Stream::start(&link.near, scaled(8.0), Packet::over(link, TARGETS[0]), |number| {
            number as usize % 60_000
        })
    };
    let streams = [&fabric.uplink, &uplinks[0], &uplinks[1]].map(send);
    let (_load, taps) = (fill(&fabric, "leaf4", 10.0), taps(&fabric, "leaf4"));

    // The links are even when 7 of the 24 Mbit/s take the first.
    let share = |stream: &Stream| stream.shares(&taps, stream.next(400))[0];
    until(|| share(&streams[0]), |share| *share < 0.33);
    let later: Vec<_> = streams.iter().cycle().take(9).map(share).collect();
    assert!(later.iter().all(|share| (0.17..0.45).contains(share)), "{later:?}");
}

#[test]
fn a_report_counts_only_from_an_established_neighbour_one_hop_away() {
    const NODE: [u8; 4] = [192, 0, 2, 77];
    let mut star = Star::new(3);
    star.forwarding = "mode = 'adaptive'".into();
    star.neighbors = vec![LISTENS.into(), String::new(), LISTENS.into()];
    let (weir, mut speakers) = star.start();
    drop(speakers.pop());
    weir.wait_for_sessions(2);
    for speaker in &mut speakers {
        let nodes = [speaker.end.v4.octets(), NODE].concat();
        speaker.announce(SERVICE_V4, &next_hop::nhc(1, speaker.end.v4, &[(2, &nodes)]));
    }
    star.wait_for_target(&weir, TARGETS[0], &[1.0, 1.0, 0.0]);

    // Nothing is left of a gigabit, for a minute.
    let report = |version: u8, sender: Ipv4Addr| {
        [
            &[b'W', version, 0xea, 0x60][..],
            &sender.octets(),
            &NODE,
            &1_000_000_000u64.to_be_bytes(),
            &[0; 8],
        ]
        .concat()
    };
    let send = |server: usize, ttl, datagram: &[u8]| {
        let link = &star.links[server];
        let socket = link.far.host.enter(|| UdpSocket::bind((link.far.v4, 0))).unwrap();
        socket.set_ttl(ttl).and_then(|()| socket.send_to(datagram, (link.near.v4, 61179))).unwrap();
    };
    let id = |server: usize| star.links[server].far.v4;
    let good = report(1, id(0));
    let refused = [
        (0, 254, good.clone()),
        (0, 255, report(2, id(0))),
        (0, 255, report(1, id(1))),
        (0, 255, good[..good.len() - 1].to_vec()),
        (1, 255, report(1, id(1))),
        (2, 255, report(1, id(2))),
    ];
    until(|| star.host().run("ss -Hlun 'sport = 61179'"), |listing| !listing.is_empty());
    refused.iter().for_each(|(server, ttl, datagram)| send(*server, *ttl, datagram));
    until(|| weir.counters().refused_reports, |count| *count == refused.len() as u64);
    assert!(
        weir.neighbors().iter().flat_map(|it| &it.session).all(|session| session.onward.is_empty())
    );

    send(0, 255, &good);
    until(|| star.send_flows(TARGETS[0], 500).counts(), |counts| counts[0] < 10);
    let onward = weir.neighbor(id(0)).session.unwrap().onward;
    assert_eq!(
        (onward[0].node, onward[0].bandwidth, onward[0].available),
        (NODE.into(), 1_000_000_000, 0)
    );

    speakers[0].announce(SERVICE_V4, &bgp::attribute(0xc0, 8, &[0, 1, 0, 1]));
    until(|| star.send_flows(TARGETS[0], 500).counts(), |counts| counts[0] > 200);
}

#[test]
fn path_bandwidth_can_follow_what_a_link_has_left() {
    let mut fabric = Fabric::new("leaf1");
    fabric.serve("leaf2");
    for spine in SPINES {
        fabric.peer(("leaf1", ""), (spine, ""));
        fabric.peer((spine, ""), ("leaf2", ""));
        let section = format!("[interface.leaf2]\nbandwidth = '{}M'", scaled(20.0));
        fabric
            .add_sections(spine, &format!("{section}\n[fare]\nsub-type = 0x21\navailable = true"));
    }
    ["leaf1", "leaf2"].iter().for_each(|leaf| fabric.add_sections(leaf, "[fare]\nsub-type = 0x21"));
    fabric.start();
    fabric.wait_for("leaf1", &SPINES.map(|spine| (spine, 1.0)));
    let packet = fabric.packet(TARGETS[0]);
    let share = || {
        fabric
            .weir("leaf1")
            .paths(SERVICE_V4)
            .iter()
            .map(|path| path.wanted_share)
            .fold(1.0, f64::min)
    };

    let load = fill(&fabric, "leaf2", 20.0);
    until(share, |share| *share < 0.34);
    let counts = fabric.send(&packet.flows(2000), &SPINES.map(|spine| (spine, "leaf2"))).counts();
    assert!(counts[0] < 800, "{counts:?}");
    drop(load);
    until(share, |share| *share > 0.44);
}
