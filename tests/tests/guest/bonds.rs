//! A bond's members as they fail and return, and a bond that is a tenant's.

use nix::sys::signal::Signal;
use weir::api::report::Hook::{Tc, Xdp};
use weir_lab::Nic::Virtio;
use weir_lab::frames::is_same;
use weir_lab::{Link, Pod, Star, TARGETS, Tap, Tenant, Weir, deliver, under_traffic, until};

#[test]
fn a_member_that_fails_is_left_before_the_bond_notices_and_one_that_returns_loses_nothing() {
    for is_lacp in [true, false] {
        let mut members = Vec::new();
        let star = Star::wired(1, |router, other, server| {
            if server.is_none() {
                return router.connect_by(other, Virtio);
            }
            members = [Virtio; 3].map(|nic| router.connect_unnumbered_by(other, nic)).into();
            if is_lacp { Link::lacp(&members) } else { Link::active_backup(&members) }.numbered()
        });
        let (mut weir, _speakers) = star.start_with(&[1.0]);
        let bond = &star.links[0].near;
        weir.wait_for_hooks(&bond.interface, Xdp, Xdp);
        let used = || weir.port(&bond.interface).devices;
        let send = || {
            let taps: Vec<_> = members.iter().map(|link| Tap::open(&link.far)).collect();
            deliver(&Tap::sender(&star.uplink.near), &star.packet(TARGETS[0]).flows(600), &taps)
        };
        let (all, rest) = if is_lacp { (3, 2) } else { (1, 1) };
        until(used, |used| used.len() == all);
        let before = send();
        before.assert_weights(if is_lacp { &[1.0; 3] } else { &[1.0, 0.0, 0.0] });

        // The bond goes on using a member for this long after it has lost carrier.
        bond.set("type bond downdelay 3600000");
        members[0].unplug();
        until(used, |used| used.len() == rest && !used.contains(&members[0].near.interface));
        let mut moves = before.paths().into_iter().zip(send().paths());
        assert!(moves.all(|(was, is)| is != 0 && (was == 0 || was == is)));

        members[0].plug();
        bond.set("type bond downdelay 0");
        until(used, |used| used.contains(&members[0].near.interface));
        members[0].unplug();
        until(|| members[0].near.bond_state(), |state| state == "backup");
        until(used, |used| !used.contains(&members[0].near.interface));
        under_traffic(
            &star.uplink,
            &[&star.links[0].far],
            |_, _| (),
            || {
                members[0].plug();
                let status = format!(
                    "/sys/class/net/{}/bonding_slave/mii_status",
                    members[0].near.interface
                );
                until(|| star.host().read(&status), |status| status == "up");
                until(used, |used| used.len() == all);
            },
        );

        // With no agent, the bond itself goes on failing over.
        let lost = members.iter().find(|it| it.near.interface == used()[0]).unwrap();
        weir.stop(Signal::SIGKILL);
        lost.unplug();
        let (tap, sender) = (Tap::open(&star.links[0].far), Tap::sender(&star.uplink.near));
        let mut missing = star.packet(TARGETS[0]).flows(40);
        let offer = || {
            let seen = tap.drain();
            missing.retain(|sent| !seen.iter().any(|it| is_same(it, sent)));
            missing.iter().for_each(|frame| sender.send(frame));
            missing.len()
        };
        until(offer, |missing| *missing == 0);
        assert_eq!(star.host().kernel_forwarded(), 0);
    }
}

#[test]
fn a_tenant_on_a_bond_or_a_vlan_is_served_and_a_backup_member_leaks_nothing() {
    let mut pod = Pod::new(1, "");
    let [pe, first, second] = ["pe0", "a", "b"].map(|name| pod.fabric.host(name));
    let members = [Virtio; 2].map(|nic| pe.connect_unnumbered_by(&first, nic));
    let a = Tenant::new(vec![Link::active_backup(&members)], 1, 10);
    let b = Tenant::new(vec![pe.connect_unnumbered_by(&second, Virtio).vlan(10)], 1, 11);
    let c = pod.tenant("c", &[0], 1, 12);
    pod.add(0, &Pod::mac_vrf("lan", 100, &[a.ports(0), b.ports(0), c.ports(0)].concat()));
    pod.start();
    a.converse(&b);
    c.converse(&a);
    assert_eq!(pod.pe(0).port(&a.ports(0)[0]).ingress.hook, Xdp);

    let (stack, fence) = (Tap::in_stack(&pe, 0x0800), [Tap::in_stack(&pe, 0x88cc)]);
    for member in &members {
        // A NIC lets in only the multicast that it is asked for.
        member.near.set("allmulticast on");
        let packet = a.packet([1, 0x80, 0xc2, 0, 0, 0x0e], Pod::vtep(0));
        let stray = packet.udp(18);
        let mut lldp = packet.udp(18);
        lldp[12..14].copy_from_slice(&[0x88, 0xcc]);
        let sender = Tap::sender(&member.far);
        sender.send(&stray);
        deliver(&sender, &[lldp], &fence).assert_complete();
        assert!(!stack.drain().iter().any(|seen| is_same(seen, &stray)));
    }

    // An ARP monitor's probes would not reach the tenant, so it would fail every member.
    pe.run("ip link add name probing type bond mode active-backup arp_interval 500");
    let config = pod.pe(0).config.replace("\"c\"]", "'c', 'probing']");
    assert!(pod.pe_mut(0).reload(&config).unwrap_err().contains("probing type bond miimon"));

    // A port cannot run over a tenant's, whose frames are all the tenant's.
    pe.run("ip link add link c name c.5 type vlan id 5");
    let config = pod.pe(0).config.replace("[\"spine\"", "[\"c.5\", \"spine\"");
    assert!(pod.pe_mut(0).reload(&config).unwrap_err().contains("c.5 cannot be a port"));
}

#[test]
fn a_balance_xor_bond_that_watches_by_arp_keeps_its_frames_from_xdp() {
    let star = Star::wired(1, |router, other, server| match server {
        Some(_) => router.connect(other),
        None => router.connect_by(other, Virtio),
    });
    star.host().run(
        "ip link add name xor type bond mode balance-xor miimon 100
        ip link set dev client down; ip link set dev client master xor; ip link set dev xor up",
    );
    let weir = Weir::start(star.host(), &star.config().replace("\"client\"", "'xor'"));
    weir.wait_for_hooks("xor", Xdp, Xdp);
    star.host()
        .run("ip link set dev xor type bond miimon 0 arp_interval 1000 arp_ip_target 10.0.0.2");
    weir.wait_for_hooks("xor", Tc, Tc);
}
