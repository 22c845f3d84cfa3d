//! What XDP puts around packets, as tshark and the kernel read it.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv6Addr};

use weir_lab::frames::{Packet, labels};
use weir_lab::next_hop::*;
use weir_lab::{SERVICES, Speaker, Star, TARGETS, Tap, Weir, parse, tshark, until};

/// Gives both services the same legs, and waits until they are ready with these encapsulations.
fn program(star: &Star, weir: &Weir, speaker: &mut Speaker, legs: &[Vec<u8>], expected: &[&str]) {
    for (prefix, target) in SERVICES.into_iter().zip(TARGETS) {
        speaker.announce(prefix, &mnh(star.links[0].far.address_like(parse(target)), legs, &[]));
        weir.wait_for_encapsulations(target, expected);
    }
    weir.wait_until_settled();
}

fn fields(star: &Star, frames: &[Vec<u8>], names: &str) -> Vec<String> {
    let names: String = names.split(' ').flat_map(|name| [" -e ", name]).collect();
    let text = tshark(
        star.host(),
        frames,
        &format!("-o ip.check_checksum:TRUE -T fields -E separator=/s{names}"),
    );
    text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

fn one_of_each(star: &Star) -> Vec<Vec<u8>> {
    star.send(&TARGETS.map(|target| Packet { ttl: 50, ..star.packet(target) }.udp(40))).frames()
}

#[test]
fn labels_an_entropy_label_and_dscp() {
    ["mode = 'flow'", "mode = 'packet'\nxdp-mode = 'generic'"].into_iter().for_each(push_labels);
}

fn push_labels(forwarding: &str) {
    let mut star = Star::internal(1);
    star.forwarding = format!("{forwarding}\n[mpls]\nsrgb = [16000, 16099]");
    let (weir, mut speakers) = star.start();
    let arguments = [to(star.links[0].far.v6), sr_index(42), stack(&[100, 200], true), dscp(46)];
    program(
        &star,
        &weir,
        &mut speakers[0],
        &[leg(0, PUSH, &arguments)],
        &["push 16042/100/200/7/entropy, dscp 46"],
    );

    let frames = one_of_each(&star);
    let names = "mpls.label mpls.bottom mpls.ttl mpls.exp ip.dsfield.dscp ip.checksum.status ip.ttl ipv6.tclass.dscp ipv6.hlim";
    for ((line, frame), inner) in
        fields(&star, &frames, names).iter().zip(&frames).zip(["46 1 49", "46 49"])
    {
        let entropy = labels(frame)[4];
        assert_eq!(
            *line,
            format!("16042,100,200,7,{entropy} 0,0,0,0,1 49,49,49,49,0 5,5,5,5,0 {inner}")
        );
    }
    for target in TARGETS {
        let entropies = |frames: Vec<Vec<u8>>| {
            star.send(&frames).frames().iter().map(|frame| labels(frame)[4]).collect::<HashSet<_>>()
        };
        assert_eq!(entropies(star.packet(target).repeated(50)).len(), 1);
        let many = entropies(star.packet(target).flows(500));
        assert!(many.len() > 490 && many.iter().all(|&label| label >= 16), "{many:?}");
    }
    assert_eq!(star.host().kernel_forwarded(), 0);
}

#[test]
fn srv6_has_the_sid_and_keeps_the_class_and_the_flow() {
    let star = Star::internal(1);
    let (weir, mut speakers) = star.start();
    let (link, segment) = (&star.links[0], parse::<Ipv6Addr>("2001:db8:5::d4"));
    let legs = [leg(0, FORWARD, &[to(link.far.v6), sid(segment), dscp(10)])];
    program(&star, &weir, &mut speakers[0], &legs, &["srv6 2001:db8:5::d4, dscp 10"]);

    let (frames, source, client) = (one_of_each(&star), link.near.v6, star.uplink.near.v6);
    assert_eq!(
        fields(
            &star,
            &frames,
            "ipv6.src ipv6.dst ipv6.nxt ipv6.plen ipv6.hlim ipv6.tclass.dscp ip.dsfield.dscp ip.checksum.status udp.length"
        ),
        [
            format!("{source} {segment} 4 68 64 10 10 1 48"),
            format!("{source},{client} {segment},{} 41,17 88,48 64,49 10,10 48", TARGETS[1]),
        ]
    );
    let arrived = star.send(&star.packet(TARGETS[0]).flows(200)).frames();
    assert!(arrived.iter().map(|frame| &frame[15..18]).collect::<HashSet<_>>().len() > 190);
}

#[test]
fn added_headers_count_against_the_mtu_and_the_sender_is_told() {
    let star = Star::internal(1);
    let (weir, mut speakers) = star.start();
    let endpoint = to(star.links[0].far.v6);
    for (argument, way, room) in [
        (stack(&[100, 200], false), "push 100/200", 1492),
        (sid(parse("2001:db8:5::1")), "srv6 2001:db8:5::1", 1460),
    ] {
        program(
            &star,
            &weir,
            &mut speakers[0],
            &[leg(0, FORWARD, &[endpoint.clone(), argument])],
            &[way],
        );
        for target in TARGETS {
            assert_eq!(star.send(&[star.packet(target).sized(room)]).frames()[0].len(), 1514);
            let headers = if parse::<IpAddr>(target).is_ipv4() { 28 } else { 48 };
            let client = &star.uplink.near.host;
            client.run("ip route flush cache; ip -6 route flush cache");
            let answer = client
                .run(&format!("ping -c1 -W5 -M do -s {} {target} || true", room + 1 - headers));
            assert!(answer.replace(' ', "").contains(&format!("mtu={room}")), "{answer}");
        }
    }
}

#[test]
fn replicate_sends_one_copy_on_each_leg_and_outlasts_the_agent() {
    let star = Star::internal(3);
    let (mut weir, mut speakers) = star.start();
    let copy =
        |number: usize, more: Vec<u8>| leg(0, REPLICATE, &[to(star.links[number].far.v6), more]);
    let legs = [copy(0, Vec::new()), copy(1, stack(&[100], false)), copy(1, stack(&[200], false))];
    program(&star, &weir, &mut speakers[0], &legs, &["copy", "copy, push 100", "copy, push 200"]);

    weir.wait_for_encapsulations(&star.links[1].far.v6.to_string(), &[""]);

    let check = || {
        for target in TARGETS {
            let (taps, sender) = (star.taps(), Tap::sender(&star.uplink.near));
            let (mut seen, mut expected) = (Vec::new(), Vec::new());
            for frame in star.packet(target).flows(20) {
                let tag = frame[frame.len() - 8..].to_vec();
                let plain = star.packet(&star.links[1].far.v6.to_string()).udp(20);
                expected.push((plain[plain.len() - 8..].to_vec(), 1, vec![]));
                sender.send(&plain);
                sender.send(&frame);
                expected.extend(
                    [(0, vec![]), (1, vec![100]), (1, vec![200])]
                        .map(|(tap, labels)| (tag.clone(), tap, labels)),
                );
            }
            let collect = || {
                for (at, tap) in taps.iter().enumerate() {
                    let mac = star.links[at].far.mac();
                    let copies = tap
                        .drain()
                        .into_iter()
                        .map(|frame| (frame[frame.len() - 8..].to_vec(), frame));
                    let ours = copies.filter(|(tag, frame)| {
                        frame[..6] == mac && expected.iter().any(|(sent, ..)| sent == tag)
                    });
                    seen.extend(ours.map(|(tag, frame)| (tag, at, labels(&frame))));
                }
                seen.len()
            };
            until(collect, |&count| count >= 80);
            seen.sort();
            expected.sort();
            assert_eq!(seen, expected);
        }
    };
    check();
    // Frames now wait for each other, so that copies and ordinary frames share a batch.
    star.host().run("cd /sys/class/net/client; echo 20000000 > gro_flush_timeout; echo 2 > napi_defer_hard_irqs");
    check();
    let counted: Vec<_> = weir
        .explain(TARGETS[0])
        .group
        .unwrap()
        .members
        .iter()
        .map(|to| to.next_hop.packets)
        .collect();
    assert_eq!(counted, [80; 3]);
    weir.stop(nix::sys::signal::Signal::SIGKILL);
    check();
    weir.restart(&star.config());
    check();
}
