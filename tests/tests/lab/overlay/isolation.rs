//! A tenant's frames stay its own: from the host's stack, from other VNIs and from other VRFs.

use weir_lab::frames::{is_same, labeled, payload, with_class};
use weir_lab::{End, Link};

use super::*;

const OTHER: u32 = 200;
const LLDP: u16 = 0x88cc;

fn bridge_local(last: u8) -> [u8; 6] {
    [0x01, 0x80, 0xc2, 0, 0, last]
}

fn of_type(from: &End, to: [u8; 6], ether_type: u16, body: &[u8]) -> Vec<u8> {
    [&to[..], &from.mac(), &ether_type.to_be_bytes(), body, &payload(50)].concat()
}

/// Sends what a hostile tenant might on a link, and checks that the PE's stack gets only the link's
/// own protocols. `macs` are the PE's addresses.
pub fn assert_sealed(link: &Link, macs: &[[u8; 6]]) {
    let (pe, sender) = (&link.far.host, Tap::sender(&link.near));
    let stack = [0x0800, 0x86dd, 0x0806, 0x8847, 0x8100, 0x88f7].map(|it| Tap::in_stack(pe, it));
    let mut destinations = vec![[0xff; 6], [1, 0, 0x5e, 0, 0, 1], [0x33, 0x33, 0, 0, 0, 1], [0; 6]];
    destinations.extend([0, 2, 3, 0x0e, 0x0f, 0x10, 0x21].map(bridge_local));
    destinations.extend(macs.iter().chain([&Pod::GATEWAY]));
    let fence = Tap::in_stack(pe, LLDP);
    for destination in destinations {
        let mut frames = Vec::new();
        for target in [OWN, "255.255.255.255", "224.0.0.1", "ff02::1", "fd00:1::1"] {
            let packet = Packet::over(link, target);
            let packet = Packet { macs: (packet.macs.0, destination), ..packet };
            frames.extend([packet.udp(18), packet.fragments().remove(0)]);
            frames.push(labeled(&packet.udp(18), &[(0, 9)]));
            frames.extend(
                [(0x8100, 0), (0x88a8, 0), (0x8100, 7)]
                    .map(|(kind, id)| tagged(&packet.udp(18), kind, id)),
            );
            frames.push(tagged(&tagged(&packet.udp(18), 0x8100, 0), 0x8100, 0));
        }
        frames.push(with_class(&frames[0], 3));
        frames.push(of_type(&link.near, destination, 0x0806, &[0, 1, 8, 0, 6, 4, 0, 1]));
        frames.push(of_type(&link.near, destination, 0x88f7, &[]));
        frames.iter().for_each(|frame| sender.send(frame));
        // Frames keep their order, so the others have been dealt with when this one is there.
        deliver(
            &sender,
            &[of_type(&link.near, bridge_local(0x0e), LLDP, &[])],
            std::slice::from_ref(&fence),
        )
        .assert_complete();
        // The agent's ICMP errors quote these frames, and cross the loopback interface.
        let is_theirs = |seen: &Vec<u8>| {
            seen[6..12] == link.near.mac() && frames.iter().any(|it| is_same(seen, it))
        };
        let leaked = stack.iter().flat_map(Tap::drain).find(is_theirs);
        assert_eq!(leaked, None, "sent to {destination:02x?}");
    }
    let llc = of_type(&link.near, bridge_local(0), 53, &[0xf0, 0xf0, 3]);
    let others = [(2, 0x8809), (3, 0x888e)]
        .map(|(to, it)| (it, of_type(&link.near, bridge_local(to), it, &[])));
    for (protocol, frame) in others.into_iter().chain([(libc::ETH_P_802_2 as u16, llc)]) {
        deliver(&sender, &[frame], &[Tap::in_stack(pe, protocol)]).assert_complete();
    }
}

#[test]
fn the_hosts_stack_gets_only_the_links_protocols_from_a_tenant() {
    for forwarding in ["", "xdp-mode = 'generic'"] {
        for sections in [bridged(""), routed()] {
            let rig = Rig::build(&[100.0], forwarding, &sections);
            let macs = [&rig.star.uplink.far, &rig.star.links[0].near].map(End::mac);
            assert_sealed(&rig.star.uplink, &macs);
        }
    }
}

#[test]
fn nor_does_it_get_more_on_a_member_of_a_tenants_bridge() {
    let mut member = None;
    let star = Star::wired(1, |router, other, server| match server {
        Some(_) => router.connect(other),
        None => member.insert(router.connect_unnumbered(other)).bridged().numbered(),
    });
    let rig = Rig::on(star, &[100.0], "", &Pod::mac_vrf("blue", BRIDGE, &["br-client".into()]));
    let member = member.unwrap();
    assert_sealed(&member.reversed(), &[rig.star.uplink.far.mac()]);

    // Nor can the host send by the member.
    let watcher = Tap::open(&member.far);
    let own = Packet::over(&member, "ff02::1").udp(18);
    Tap::sender(&member.near).offer(&own);
    let fence = of_type(&member.near, bridge_local(0x0e), LLDP, &[]);
    deliver(&Tap::sender(&member.near), &[fence], &[Tap::open(&member.far)]).assert_complete();
    assert!(!watcher.drain().iter().any(|seen| is_same(seen, &own)));
}

#[test]
fn a_tenants_bridge_goes_on_asking_who_listens_to_multicast() {
    let mut member = None;
    let star = Star::wired(1, |router, other, server| match server {
        Some(_) => router.connect(other),
        None => member.insert(router.connect_unnumbered(other)).bridged().numbered(),
    });
    let rig = Rig::on(star, &[100.0], "", &Pod::mac_vrf("blue", BRIDGE, &["br-client".into()]));
    let watcher = Tap::open(&member.unwrap().far);
    rig.star.uplink.far.set(
        "type bridge mcast_snooping 1 mcast_querier 1 mcast_query_interval 100 \
         mcast_startup_query_interval 100",
    );
    let mut seen = Vec::new();
    // IGMP's and MLD's queries, by their EtherTypes and the places of their own types.
    for (ether_type, at, kind) in [([8, 0], 38, 0x11), ([0x86, 0xdd], 62, 130)] {
        let has_come = || {
            seen.extend(watcher.drain());
            seen.iter().any(|frame| frame[12..14] == ether_type && frame.get(at) == Some(&kind))
        };
        until(has_come, |has_come| *has_come);
    }
}

#[test]
fn a_tenants_port_that_becomes_unusable_is_closed_and_a_macvlan_is_refused() {
    let star = Star::new(1);
    let other = star.host().connect_unnumbered(&star.host().sibling("other")).bridged();
    let ports = ["client".into(), other.near.interface.clone()];
    let mut rig = Rig::on(star, &[100.0], "", &Pod::mac_vrf("blue", BRIDGE, &ports));
    let (host, stack) = (rig.star.host(), Tap::in_stack(rig.star.host(), 0x0800));
    host.run("ip link add link s0 name shared up type macvlan");
    let config = rig.weir.config.replace(&format!("{:?}", ports[1]), "'shared'");
    assert!(rig.weir.reload(&config).unwrap_err().contains("shared cannot be a port"));

    rig.star.uplink.far.set(&format!("master {}", ports[1]));
    rig.weir.process.wait_for_log("Weir drops what arrives");
    let (stray, before) =
        (Packet::over(&other.reversed(), OWN).udp(18), rig.weir.passed("unknown-tunnel"));
    Tap::sender(&other.far).send(&stray);
    until(|| rig.weir.passed("unknown-tunnel"), |count| *count > before);
    assert!(!stack.drain().iter().any(|seen| is_same(seen, &stray)));
}

#[test]
fn a_tc_program_that_gets_ahead_on_a_tenants_port_is_put_behind() {
    let rig = Rig::build(&[100.0], "xdp-mode = 'generic'", &bridged(""));
    let _intruder = rig.star.uplink.far.accept_ahead();
    rig.weir.process.wait_for_log("client: another tc program had got ahead");
    assert_sealed(&rig.star.uplink, &[rig.star.uplink.far.mac()]);
    assert_eq!(rig.weir.process.log().matches("had got ahead").count(), 1);
}

#[test]
fn a_tenants_port_with_an_uplinks_address_gets_none_of_the_underlays_traffic() {
    // The client's port is the older, and so the first holder that the kernel lists.
    let star = Star::new(1);
    let (uplink, tenant) = (&star.links[0].near, &star.uplink.far);
    star.host().run(&format!(
        "ip address flush dev client; ip address add {}/24 dev client metric 9",
        uplink.v4
    ));
    assert!(tenant.index() < uplink.index());
    let rig = Rig::on(star, &[100.0], "", &routed());
    let looped = Packet::over(&rig.star.links[0].reversed(), PES[0]).flows(10);
    deliver(&Tap::sender(&rig.star.links[0].far), &looped, &rig.star.taps()).assert_complete();
}

#[test]
fn vxlan_from_a_tenant_enters_no_other_vni() {
    let star = Star::new(1);
    let victim = star.host().connect_unnumbered(&star.host().sibling("victim"));
    let sections = bridged("") + &Pod::mac_vrf("red", OTHER, &["victim".into()]);
    let mut rig = Rig::on(star, &[100.0], "", &sections);
    rig.announce(0, &pe(0).multicast(OTHER), &[target(OTHER)]);
    until(|| rig.weir.cli("show evpn-routes"), |routes| routes.contains(PES[0]));
    rig.weir.wait_until_settled();

    let (taps, inner) = ([Tap::open(&victim.far)], || rig.to([0xff; 6]).udp(18));
    let from_the_pe = |frame: &[u8]| rig.tunneled(PES[0], OTHER, frame);
    let (watcher, underlay) = (Tap::open(&victim.far), Tap::sender(&rig.star.links[0].far));
    let (mut forged, tenant) = (Vec::new(), Tap::sender(&rig.star.uplink.near));
    for destination in [bridge_local(0x0e), rig.star.uplink.far.mac(), Pod::GATEWAY, [0xff; 6]] {
        let mut frame = from_the_pe(&inner());
        frame[..6].copy_from_slice(&destination);
        tenant.send(&frame);
        forged.push(frame);
    }
    // The same packet from the underlay does arrive, and later.
    deliver(&underlay, &[from_the_pe(&inner())], &taps).assert_complete();
    assert!(!watcher.drain().iter().any(|seen| forged.iter().any(|sent| is_same(seen, sent))));
}

#[test]
fn a_tenants_port_whose_index_resembles_an_uplinks_does_not_route_in_the_underlay() {
    let star = Star::new(1);
    let twin = star.links[0].near.index() + (1 << 16);
    star.host().run(&format!(
        "ip link add name twin index {twin} up type veth peer name host; ip link set dev host up
        ethtool -K host tx off gro on"
    ));
    let rig = Rig::on(star, &[100.0], "", &Pod::mac_vrf("blue", BRIDGE, &["twin".into()]));
    let (link, watcher) = (&rig.star.links[0], rig.star.taps().remove(0));
    let tenant = Tap::sender(&End { interface: "host".into(), ..link.near.clone() });
    let packet = rig.star.packet(PES[0]);
    let forged = Packet { macs: (HOST, link.near.mac()), ..packet }.udp(18);
    tenant.send(&forged);
    until(|| rig.weir.passed("flood"), |count| *count > 0);

    // The uplink still routes, and the tenant's frame is not among what leaves by it.
    let looped = Packet::over(&link.reversed(), PES[0]).flows(10);
    deliver(&Tap::sender(&link.far), &looped, &rig.star.taps()).assert_complete();
    assert!(!watcher.drain().iter().any(|seen| is_same(seen, &forged)));
    assert_eq!(rig.star.host().kernel_forwarded(), 0);
}

/// The VTEP, the VNI and the inner destination of each kind of packet that these frames become.
fn tunnels(rig: &Rig, frames: &[Vec<u8>]) -> BTreeSet<(String, u32, Vec<u8>)> {
    let describe = |frame: &Vec<u8>| {
        let (vtep, vni, inner) = opened(frame);
        (vtep.to_string(), vni, inner[..6].to_vec())
    };
    rig.star.send(frames).frames().iter().map(describe).collect()
}

#[test]
fn a_multihomed_host_is_routed_to_in_the_vni_of_its_own_route() {
    let (mut rig, address) = (Rig::new(&routed()), "10.99.5.5");
    let (leaked_mac, own_mac) = ([6, 3, 2, 0, 0, 0, 0, 1], [6, 3, 2, 0, 0, 0, 0, 2]);
    for from in 0..3 {
        rig.attach(from, &[]);
        rig.announce(from, &pe(from).per_evi(BRIDGE), &[target(BRIDGE)]);
        rig.announce(from, &pe(from).prefix("10.99.4.0/24", 4000), &[target(ROUTER), leaked_mac]);
    }
    // The second PE has another route of this VRF, and the third has only the other VRF's.
    rig.announce(1, &pe(1).prefix("10.99.6.0/24", ROUTER), &[target(ROUTER), pe(1).router_mac()]);
    rig.announce(0, &pe(0).prefix("10.99.6.0/24", ROUTER), &[target(ROUTER), own_mac]);
    let route = pe(0).host(ESI, HOST, BRIDGE, Some((address, ROUTER)));
    rig.announce(0, &route, &[target(BRIDGE), target(ROUTER), pe(0).router_mac()]);
    let frames = || rig.star.packet(address).flows(200);
    until(
        || rig.weir.explain_in("tenant", address).way().map(|way| way.members.len()),
        |it| *it > Some(1),
    );
    rig.weir.wait_until_settled();
    let expected = [0, 1].map(|at| (PES[at].into(), ROUTER, pe(at).mac().into()));
    assert_eq!(tunnels(&rig, &frames()), expected.into());
}

#[test]
fn a_multihomed_mac_is_bridged_to_in_the_vni_of_its_tag_or_else_of_its_route() {
    let section = Pod::mac_vrf("blue", OTHER, &["client".into()]).replace(":200", ":100");
    let mut rig = Rig::new(&section);
    let expect = |rig: &Rig, vnis: &[(usize, u32)]| {
        let mut weights = [0.0; 3];
        vnis.iter().for_each(|&(at, _)| weights[at] = 1.0);
        rig.wait_for("blue", HOST_TEXT, weights);
        let expected = vnis.iter().map(|&(at, vni)| (PES[at].into(), vni, HOST.into()));
        assert_eq!(tunnels(rig, &rig.to(HOST).flows(200)), expected.collect());
    };
    // A VLAN-aware bundle, whose third PE has only the other broadcast domain.
    let per_evi = |from, vni| Vtep::in_bundle(pe(from).per_evi(vni), vni);
    let all = [(0, BRIDGE), (0, OTHER), (1, BRIDGE), (1, OTHER), (2, BRIDGE)];
    for (from, vni) in all {
        rig.attach(from, &[]);
        rig.announce(from, &per_evi(from, vni), &[target(BRIDGE)]);
    }
    let route = |label| Vtep::in_bundle(pe(0).host(ESI, HOST, label, None), OTHER);
    rig.announce(0, &route(OTHER), &[target(BRIDGE)]);
    expect(&rig, &[(0, OTHER), (1, OTHER)]);

    // No per-EVI route for the tag, and a PE that has chosen a VNI of its own.
    rig.announce(0, &route(777), &[target(BRIDGE)]);
    for from in 0..2 {
        rig.withdraw(&per_evi(from, OTHER));
    }
    expect(&rig, &[(0, 777)]);
}

#[test]
fn the_chains_that_vxlan_bypasses_are_reported() {
    let rig = Rig::new(&bridged(""));
    let host = rig.star.host();
    host.run("nft 'add table inet t; add chain inet t c { type filter hook input priority 0; }; add rule inet t c udp dport 4789 drop'");
    let words = "the VXLAN that Weir sends and receives bypasses these chains: inet t c";
    rig.weir.process.wait_for_log(words);
    assert!(rig.weir.cli("metrics").contains("weir_bypassed{kind=\"netfilter\"} 1"));
    assert!(host.findings(Weir::CONFIG).iter().any(|it| it["found"] == words));
}
