//! Flowlets, and the rules that choose a mode.

use std::time::Duration;

use weir_lab::frames::{self, Packet};
use weir_lab::{Star, TARGETS, stay_on_one_cpu};

const ROCE: u16 = 4791;

/// The path of each flow's burst, which must be one.
fn bursts(star: &Star, target: &str) -> Vec<usize> {
    const FLOWS: usize = 300;
    let packet = star.packet(target);
    let paths = star.send(&(0..6).flat_map(|_| packet.flows(FLOWS)).collect::<Vec<_>>()).paths();
    assert!(paths.chunks(FLOWS).all(|round| *round == paths[..FLOWS]), "a burst was split");
    paths[..FLOWS].to_vec()
}

#[test]
fn a_burst_keeps_one_path_and_a_flow_may_change_it_after_a_gap() {
    let (mut star, gap) = (Star::new(2), Duration::from_secs(2));
    star.forwarding = format!("mode = 'flowlet'\nflowlet-gap = '{gap:?}'");
    let _running = star.start_with(&[1.0, 1.0]);
    let before = TARGETS.map(|target| bursts(&star, target));
    std::thread::sleep(gap + gap / 100);
    for (target, before) in TARGETS.into_iter().zip(before) {
        let moved =
            before.iter().zip(bursts(&star, target)).filter(|&(&was, is)| was != is).count();
        assert!((100..200).contains(&moved), "{moved} of 300 flows moved");
    }
}

#[test]
fn the_flowlets_of_one_flow_follow_the_weights() {
    let mut star = Star::new(2);
    star.forwarding = "mode = 'flowlet'".into();
    let _running = star.start_with(&[1.0, 3.0]);
    let sender = weir_lab::Tap::sender(&star.uplink.near);
    let taps = star.taps();
    let packet = star.packet(TARGETS[0]);
    let after_a_gap = |_| {
        std::thread::sleep(Duration::from_micros(300));
        weir_lab::deliver(&sender, &packet.repeated(1), &taps).paths()[0]
    };
    let second: usize = (0..1200).map(after_a_gap).sum();
    assert!(second.abs_diff(900) < 85, "{second} of 1200 took the larger path");
}

#[test]
fn a_running_flowlet_outlasts_new_weights_and_leaves_a_dead_path_at_once() {
    let mut star = Star::new(3);
    star.forwarding = "mode = 'flowlet'\nflowlet-gap = '10s'".into();
    let (weir, mut speakers) = star.start_with(&[1.0, 1.0, 1.0]);
    let before = bursts(&star, TARGETS[0]);
    Star::offer(&mut speakers, &[50.0, 1.0, 2.0]);
    star.wait_for(&weir, &[50.0, 1.0, 2.0]);
    assert_eq!(bursts(&star, TARGETS[0]), before);

    star.links[1].far.set("down");
    star.wait_for(&weir, &[50.0, 0.0, 2.0]);
    let after = bursts(&star, TARGETS[0]);
    assert!(before.contains(&1) && !after.contains(&1));
    assert!(before.iter().zip(after).all(|(&was, is)| was == 1 || was == is));
}

#[test]
fn rules_spray_roce_and_leave_tcp_its_flows() {
    let mut star = Star::new(2);
    star.forwarding = "
        [[forwarding.rule]]
        prefix = ['10.99.7.0/24', 'fd99:0:7::/48']
        mode = 'flow'
        [[forwarding.rule]]
        protocol = 'udp'
        port = 4791
        mode = 'packet'
        [[forwarding.rule]]
        dscp = [26, 46]
        mode = 'packet'
        [[forwarding.rule]]
        source-port = '5000-5009'
        mode = 'packet'"
        .into();
    let _running = star.start_with(&[1.0, 3.0]);
    stay_on_one_cpu();
    let is_sprayed = |frame: &dyn Fn() -> Vec<u8>| match star
        .send(&(0..80).map(|_| frame()).collect::<Vec<_>>())
        .counts()[..]
    {
        [80, 0] | [0, 80] => false,
        [18..=22, _] => true,
        ref counts => panic!("{counts:?} is neither mode"),
    };
    for (target, excepted) in TARGETS.into_iter().zip(["10.99.7.1", "fd99:0:7::1"]) {
        let (packet, excepted) = (star.packet(target), star.packet(excepted));
        assert!(is_sprayed(&|| packet.to_port(ROCE).udp(18)));
        assert!(!is_sprayed(&|| packet.to_port(ROCE).tcp()));
        assert!(!is_sprayed(&|| packet.to_port(ROCE + 1).udp(18)));
        assert!(!is_sprayed(&|| excepted.to_port(ROCE).udp(18)));
        for (port, wanted) in [(4999, false), (5000, true), (5009, true), (5010, false)] {
            assert_eq!(is_sprayed(&|| packet.flow(port - 1024).tcp()), wanted, "from port {port}");
        }
        star.send(&packet.flows(2000)).assert_weights(&[1.0, 3.0]);
    }
    let packet = star.packet(TARGETS[0]);
    for (dscp, wanted) in [(26, true), (46, true), (27, false)] {
        assert_eq!(is_sprayed(&|| frames::with_class(&packet.udp(18), dscp << 2 | 1)), wanted);
    }
}

#[test]
fn the_queue_pairs_of_one_roce_flow_are_spread_only_on_request() {
    // The base transport header: opcode, flags, partition, the queue pair, a sequence number.
    let frame = |packet: Packet, pair: u32, sequence: u32| {
        let header = [0x0400_ffff, pair, sequence].map(u32::to_be_bytes).concat();
        packet.udp_with(&[header, frames::tag().into()].concat())
    };
    let mut star = Star::new(2);
    let (mut weir, _speakers) = star.start_with(&[1.0, 3.0]);
    let pairs = |star: &Star, packet| {
        star.send(&(0..2000).map(|pair| frame(packet, pair, 0)).collect::<Vec<_>>())
    };
    assert!(pairs(&star, star.packet(TARGETS[0]).to_port(ROCE)).counts().contains(&0));

    star.forwarding = "hash-roce-qp = true".into();
    weir.reload(&star.config()).unwrap();
    star.wait_for(&weir, &[1.0, 3.0]);
    for packet in TARGETS.map(|target| star.packet(target)) {
        pairs(&star, packet.to_port(ROCE)).assert_weights(&[1.0, 3.0]);
        assert!(pairs(&star, packet).counts().contains(&0));
        let one_pair: Vec<_> =
            (0..200).map(|sequence| frame(packet.to_port(ROCE), 7, sequence)).collect();
        assert!(star.send(&one_pair).counts().contains(&0));
    }
}
