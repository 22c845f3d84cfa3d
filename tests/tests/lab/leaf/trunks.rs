//! Ports that carry many tenants.

use super::*;

/// The MAC and IP addresses of a station behind each PE, which every tenant has.
const STATIONS: [([u8; 6], &str); 2] =
    [([2, 0, 0, 0, 0, 0xa], "10.1.0.10"), ([2, 0, 0, 0, 0, 0xb], "10.1.0.11")];

fn packet(from: usize, mac: [u8; 6]) -> Packet {
    let address = |side: usize| parse(&format!("{}:9000", STATIONS[side].1));
    Packet {
        macs: (STATIONS[from].0, mac),
        from: address(from),
        to: address(1 - from),
        ttl: 64,
        label: 0,
    }
}

/// Each tenant's VLAN on each PE's trunk.
const VLANS: [(&str, [Option<u16>; 2]); 4] = [
    ("red", [Some(10), Some(20)]),
    ("green", [Some(20), Some(4094)]),
    ("blue", [None, Some(1)]),
    ("grey", [Some(1), None]),
];

fn trunks(forwarding: &str, port: &str) -> (Pod, [End; 2]) {
    let mut pod = Pod::new(2, "");
    let ends = [0, 1].map(|pe| silent_link(&mut pod, pe, &format!("trunk{pe}")).far);
    for pe in 0..2 {
        pod.fabric.set_forwarding(&format!("pe{pe}"), forwarding);
        pod.add(pe, &format!("[interface.trunk{pe}]\n{port}\n[interface.spine]\n{port}"));
        for (vni, (name, vlans)) in (100..).zip(VLANS) {
            let ports = vlans[pe]
                .map_or("vlan = 99\nuntagged".into(), |vlan| format!("vlan = {vlan}\ninterfaces"));
            pod.add(pe, &format!(
                "[[evpn.ip-vrf]]\nname = '{name}'\nvni = 5{vni}\n[[evpn.mac-vrf]]\nname = '{name}-lan'\nvni = {vni}\n\
                 {ports} = ['trunk{pe}']\nip-vrf = '{name}'\ngateway = ['10.1.0.1/24']"));
        }
    }
    pod.start();
    (pod, ends)
}

#[test]
fn each_tenant_of_a_trunk_is_bridged_and_routed_in_its_own_vlan() {
    for (forwarding, port) in [("", ""), ("", "redirect = 'never'"), ("xdp-mode = 'generic'", "")] {
        let (pod, ends) = trunks(forwarding, port);
        let (senders, taps) =
            (ends.each_ref().map(Tap::sender), ends.each_ref().map(Tap::with_tags));
        for (name, vlans) in VLANS {
            for side in 0..2 {
                senders[side].send(&in_vlan(&arp_request(STATIONS[side], "10.1.0.1"), vlans[side]));
                let head =
                    in_vlan(&[&STATIONS[side].0[..], &Pod::GATEWAY, &[8, 6]].concat(), vlans[side]);
                wait_for_frame(&taps[side], |frame| frame.starts_with(&head));
                pod.pe(1 - side).wait_for_way(name, STATIONS[side].1, &[(Pod::vtep(side), 1.0)]);
            }
            for (from, to) in [(0, 1), (1, 0)] {
                let flooded = pod.pe(from).passed("flood");
                for mac in [STATIONS[to].0, ALL, Pod::GATEWAY] {
                    let frames = [
                        packet(from, mac).flows(if mac == ALL { 5 } else { 100 }),
                        vec![packet(from, mac).sized(1500)],
                    ]
                    .concat();
                    let sent = Vec::from_iter(frames.iter().map(|it| in_vlan(it, vlans[from])));
                    for (arrived, frame) in
                        deliver(&senders[from], &sent, &taps).frames().iter().zip(&frames)
                    {
                        let routed = in_vlan(
                            &[&STATIONS[to].0[..], &Pod::GATEWAY, &[8, 0]].concat(),
                            vlans[to],
                        );
                        match mac {
                            Pod::GATEWAY => assert!(
                                arrived.starts_with(&routed) && arrived[routed.len() + 8] == 62
                            ),
                            _ => assert_eq!(*arrived, in_vlan(frame, vlans[to])),
                        }
                    }
                }
                assert!(pod.pe(from).passed("flood") < flooded + 50);
            }
            // The gateway's own packets carry the tag too.
            senders[0]
                .send(&in_vlan(&Packet { ttl: 1, ..packet(0, Pod::GATEWAY) }.udp(18), vlans[0]));
            let head = in_vlan(&[&STATIONS[0].0[..], &Pod::GATEWAY, &[8, 0]].concat(), vlans[0]);
            wait_for_frame(&taps[0], |frame| {
                frame.starts_with(&head) && frame[head.len() + 20] == 11
            });
        }
    }
}

#[test]
fn an_unknown_tag_is_dropped_and_counted_and_a_second_tag_opens_no_other_vlan() {
    let (pod, ends) = trunks("", "");
    let frame = || packet(0, ALL).udp(18);
    let unknown = [
        in_vlan(&frame(), Some(11)),
        in_vlan(&frame(), Some(99)),
        in_vlan(&frame(), Some(4095)),
        tagged(&frame(), 0x88a8, 10),
    ];
    // This tenant leaves the other PE untagged, where the inner tag would be taken for another's.
    let stacked = [0x8100, 0x88a8].map(|kind| in_vlan(&tagged(&frame(), kind, 20), Some(1)));
    let (sender, seen, stack) =
        (Tap::sender(&ends[0]), Tap::with_tags(&ends[1]), Tap::in_stack(&pod.pe(0).host, 0x0800));
    unknown.iter().chain(&stacked).for_each(|frame| sender.send(frame));
    until(|| pod.pe(0).passed("unknown-vlan"), |&count| count >= unknown.len() as u64);

    // A tag with only a priority is no VLAN's, and a priority does not hide a VLAN.
    for (control, vlan) in [(0xa000, Some(1)), (0xa00a, Some(20))] {
        let frame = frame();
        let arrived =
            deliver(&sender, &[tagged(&frame, 0x8100, control)], &[Tap::with_tags(&ends[1])])
                .frames();
        assert_eq!(arrived, [in_vlan(&frame, vlan)]);
    }
    let all = [seen.drain(), stack.drain()].concat();
    assert!(!all.iter().any(|copy| unknown.iter().chain(&stacked).any(|it| is_same(it, copy))));
}

#[test]
fn a_vlan_that_joins_a_thousand_on_48_ports_disturbs_none() {
    let mut pod = Pod::new(2, "");
    let links = Vec::from_iter((0..49).map(|at| silent_link(&mut pod, at / 48, &format!("h{at}"))));
    let ports = |pe: usize| {
        Vec::from_iter(links.chunks(48).nth(pe).unwrap().iter().map(|it| &it.near.interface))
    };
    let vlan = |pe: usize, id: u16| {
        format!(
            "[[evpn.mac-vrf]]\nname = 'vlan{id}'\nvni = 1{id:04}\nvlan = {id}\ninterfaces = {:?}\n",
            ports(pe)
        )
    };
    for pe in 0..2 {
        pod.add(pe, &String::from_iter((2..=1001).map(|id| vlan(pe, id))));
    }
    pod.start();
    let taps = Vec::from_iter(links.iter().map(|link| Tap::with_tags(&link.far)));
    let assert_floods = |ids: &[u16]| {
        for &id in ids {
            let frame = in_vlan(&packet(1, ALL).udp(18), Some(id));
            Tap::sender(&links[48].far).send(&frame);
            taps[..48].iter().for_each(|tap| _ = wait_for_frame(tap, |it| it == frame));
        }
    };
    assert_floods(&[2, 500, 1001]);
    pod.pe(0).wait_for_way("vlan500", "02:00:00:00:00:0b", &[(Pod::vtep(1), 1.0)]);
    let every = Vec::from_iter((2..=1001).map(|id| in_vlan(&packet(0, ALL).udp(18), Some(id))));
    assert_eq!(deliver(&Tap::sender(&links[47].far), &every, &taps[48..]).frames(), every);
    drop(taps);

    let (sender, far) = (Tap::sender(&links[47].far), [Tap::with_tags(&links[48].far)]);
    let (done, mut rounds) = (std::sync::atomic::AtomicBool::new(false), 0);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while rounds < 1000 && !done.load(std::sync::atomic::Ordering::Relaxed) {
                let frames = Vec::from_iter(
                    (2..=1001).map(|id| in_vlan(&packet(0, STATIONS[1].0).udp(18), Some(id))),
                );
                assert_eq!(deliver(&sender, &frames, &far).frames(), frames);
                rounds += 1;
            }
        });
        // The new VLAN comes first, which changes the number of every other.
        for pe in 0..2 {
            let config = pod.pe(pe).config.replacen(
                "[[evpn.mac-vrf]]",
                &(vlan(pe, 1) + "[[evpn.mac-vrf]]"),
                1,
            );
            pod.pe_mut(pe).reload(&config).unwrap();
        }
        pod.settle();
        done.store(true, std::sync::atomic::Ordering::Relaxed);
    });
    let frame = in_vlan(&packet(0, ALL).udp(18), Some(1));
    assert_eq!(deliver(&sender, std::slice::from_ref(&frame), &far).frames(), [frame]);
    assert!(!pod.fabric.weir("spine").process.log().contains("closed"));
}

#[test]
fn a_frame_that_is_shorter_than_any_ip_packet_is_bridged() {
    let (_pod, [a, b, _]) = two_leaves(Pod::new(2, ""), [""; 2]);
    a.converse(&b);
    let (sender, tap) = (Tap::sender(&a.links[0].far), Tap::open(&b.links[0].far));
    for (to, length) in [ALL, b.mac()].into_iter().flat_map(|to| [4, 6, 11].map(|it| (to, it))) {
        // PPPoE's discovery, which a virtual machine sends without padding.
        let frame = [&to[..], &a.mac(), &[0x88, 0x63], &vec![length; length.into()]].concat();
        sender.send(&frame);
        let padded = wait_for_frame(&tap, |it| it.starts_with(&frame));
        assert!(padded[frame.len()..].iter().all(|&byte| byte == 0), "{padded:x?}");
    }
}
