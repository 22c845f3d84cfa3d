//! A leaf of FRR with Linux's bridge, VXLAN and VRF devices, beside two of Weir. No route target is configured.

use weir_lab::evpn::FAMILIES;
use weir_lab::frames::is_same;
use weir_lab::peers::Frr;
use weir_lab::{End, Link, Pod, Tap, Tenant, deliver, until};

const THEIRS: &str = "10.255.0.99";
const SYSTEM: &str = "44:38:39:ff:00:01";

fn devices(bond: &str) -> String {
    format!(
        "sysctl net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 net.ipv4.fib_multipath_hash_policy=1
        ip address add {THEIRS}/32 dev lo; ip link add name red up type vrf table 10
        for vni in 100 5000; do
            ip link add name br$vni master red type bridge mcast_snooping 0
            ip link add name vx$vni mtu 1500 up master br$vni type vxlan id $vni local {THEIRS} dstport 4789 nolearning
            bridge link set dev vx$vni learning off neigh_suppress on
        done
        ip link set dev br100 address 02:57:45:49:52:01 up; ip link set dev br5000 address 02:00:00:00:00:99 up
        for port in near {bond}; do ip link set dev $port master br100; done; ip link set dev far master red
        ip address add 10.1.0.1/24 dev br100; ip address add fd01:1::1/64 dev br100 nodad
        ip address add 10.3.0.1/24 dev far; ip address add fd01:3::1/64 dev far nodad"
    )
}

fn config(spine: &End, bond: &str) -> String {
    format!(
        "evpn mh startup-delay 0
        interface {bond}
        evpn mh es-id 1
        evpn mh es-sys-mac {SYSTEM}
        evpn mh es-df-pref 50000
        exit
        vrf red
        vni 5000
        exit-vrf
        route-map weigh permit 1
        set extcommunity bandwidth 3000
        exit
        router bgp 65099
        bgp router-id {THEIRS}
        no bgp ebgp-requires-policy
        bgp bestpath as-path multipath-relax
        neighbor {0} remote-as 65000
        neighbor {0} timers connect 1
        address-family ipv4 unicast
        network {THEIRS}/32
        exit-address-family
        address-family l2vpn evpn
        neighbor {0} activate
        advertise-all-vni
        exit-address-family
        exit
        router bgp 65099 vrf red
        no bgp network import-check
        bgp bestpath as-path multipath-relax
        address-family ipv4 unicast
        redistribute connected
        network 10.98.0.0/16 route-map weigh
        exit-address-family
        address-family ipv6 unicast
        redistribute connected
        exit-address-family
        address-family l2vpn evpn
        advertise ipv4 unicast
        advertise ipv6 unicast
        ",
        spine.v4
    )
}

#[test]
fn tenants_are_bridged_routed_weighted_moved_and_multihomed_in_both_directions() {
    let mut pod = Pod::new(2, "df-wait = '0s'");
    let link = pod.fabric.wire("spine", "frr");
    link.set_mtu(1550);
    pod.fabric.add_neighbor(&link, 65099, FAMILIES);
    let leaf = link.far.host.clone();
    // Each kind of leaf has a host in the MAC-VRF, and each leaf one on a routed port.
    let (ours, routed) = (
        pod.tenant("ours", &[0], 1, 10),
        [0, 1].map(|pe| pod.tenant(&format!("r{pe}"), &[pe], 4 + pe as u8, 10)),
    );
    let [near, far] = [("near", 1), ("far", 3)].map(|(name, subnet)| {
        Tenant::new(vec![leaf.connect_unnumbered(&pod.fabric.host(name))], subnet, 20)
    });
    let members = [pod.fabric.host("pe1"), leaf.clone()]
        .map(|pe| pe.connect_unnumbered(&pod.fabric.host("server")));
    let bonds = [
        End::lacp([&members[0].near], ""),
        End::lacp([&members[1].near], &format!("ad_actor_system {SYSTEM}")),
    ];
    let server = Tenant::new(
        vec![Link { near: bonds[0].clone(), far: End::lacp(members.iter().map(|it| &it.far), "") }],
        1,
        30,
    );
    for (pe, (port, weight)) in
        [("ours", 1000), (&*bonds[0].interface, 4000)].into_iter().enumerate()
    {
        let route =
            |prefix| format!("{{ prefix = '{prefix}', via = '{}' }}", routed[pe].addresses[0]);
        let routes =
            [vec![route("10.97.0.0/16")], vec![route("10.97.0.0/16"), route("10.98.0.0/16")]][pe]
                .join(", ");
        routed[pe].host().run("ip route add local 10.96.0.0/14 dev lo");
        pod.add(pe, &format!(
            "[interface.r{pe}]\naddresses = {}\n\
             [[evpn.ip-vrf]]\nname = 'red'\nvni = 5000\ninterfaces = ['r{pe}']\nlink-bandwidth = true\nweight = {weight}\nroute = [{routes}]\n\
             [[evpn.mac-vrf]]\nname = 'lan'\nvni = 100\ninterfaces = ['{port}']\nip-vrf = 'red'\ngateway = {}",
            Pod::gateways(4 + pe as u8), Pod::gateways(1)));
    }
    pod.add(1, &format!("[[evpn.segment]]\nsystem-mac = '{SYSTEM}'\ninterfaces = ['{}']\ndf-algorithm = 'preference'", bonds[0].interface));
    leaf.run(&devices(&bonds[1].interface));
    leaf.run("ip route add 10.98.0.0/16 via 10.3.0.20 vrf red");
    far.host().run("ip route add local 10.98.0.0/16 dev lo");
    let frr = Frr::start(&leaf, &config(&link.near, &bonds[1].interface));
    pod.start();

    // Bridging.
    ours.converse(&near);
    pod.pe(0).wait_for_way("lan", &near.mac_text(), &[(THEIRS, 1.0)]);
    until(
        || leaf.run("bridge fdb show dev vx100"),
        |it| it.contains(&format!("{} dst {}", ours.mac_text(), Pod::vtep(0))),
    );
    near.send(&near.packet([0xff; 6], "10.1.0.255").flows(10), &ours).assert_complete();

    // Symmetric routing, by prefix routes and by hosts' routes.
    ours.converse(&far);
    near.converse(&routed[0]);
    pod.pe(0).wait_for_way("red", &near.addresses[0], &[(THEIRS, 1.0)]);
    until(
        || leaf.run("ip route show vrf red"),
        |it| it.lines().any(|it| it.starts_with("10.1.0.10 ") && it.contains("br5000")),
    );

    // Weights.
    pod.pe(0).wait_for_way("red", "10.98.0.1", &[(THEIRS, 3.0), (Pod::vtep(1), 4.0)]);
    let taps = |hosts: [&Tenant; 2]| hosts.map(|it| Tap::open(&it.links[0].far));
    let frames = ours.packet(Pod::GATEWAY, "10.98.0.1").flows(1500);
    deliver(&Tap::sender(&ours.links[0].far), &frames, &taps([&far, &routed[1]]))
        .assert_weights(&[3.0, 4.0]);
    until(
        || leaf.run("ip route show vrf red 10.97.0.0/16"),
        |it| it.contains("weight 20") && it.contains("weight 80"),
    );
    let frames = far.packet(far.links[0].near.mac(), "10.97.0.1").flows(600);
    deliver(&Tap::sender(&far.links[0].far), &frames, &taps(routed.each_ref()))
        .assert_weights(&[1.0, 4.0]);

    // A segment on both kinds of leaf. FRR gives it no weight, so the shares are equal.
    for link in &members {
        [&link.far, &link.near].into_iter().for_each(End::wait_until_aggregated);
    }
    [&ours, &near, &far].into_iter().for_each(|other| server.converse(other));
    pod.pe(0).wait_for_way("lan", &server.mac_text(), &[(THEIRS, 1.0), (Pod::vtep(1), 1.0)]);
    let (sender, links) =
        (Tap::sender(&ours.links[0].far), || members.each_ref().map(|it| Tap::open(&it.far)));
    deliver(&sender, &ours.packet(server.mac(), "10.1.0.30").flows(300), &links())
        .assert_weights(&[1.0, 1.0]);
    until(
        || pod.pe(1).segments().remove(0).local.unwrap(),
        |it| it.role == "non-df" && !it.disputed,
    );
    until(
        || frr.show("evpn es detail").to_string(),
        |it| it.contains(Pod::vtep(1)) && !it.contains("nonDF"),
    );
    let (seen, broadcasts) = (links(), ours.packet([0xff; 6], "10.1.0.255").flows(20));
    deliver(&sender, &broadcasts, &links()).assert_weights(&[0.0, 1.0]);
    // Linux's bridge has no split horizon, so only Weir's half of that can be checked.
    frr.configure(&format!("interface {}\nevpn mh es-df-pref 1", bonds[1].interface));
    until(|| pod.pe(1).segments().remove(0).local.unwrap().role, |it| it == "df");
    until(|| frr.show("evpn es detail").to_string(), |it| it.contains("nonDF"));
    let own = server.packet([0xff; 6], "10.1.0.255").flows(20);
    deliver(&Tap::sender(&members[1].far), &own, &ours.taps()).assert_complete();
    ours.reach("10.1.0.30");
    assert!(
        !seen[0]
            .drain()
            .iter()
            .any(|copy| own.iter().chain(&broadcasts).any(|it| is_same(it, copy)))
    );

    // A host moves from Weir to FRR, and back, twice.
    let make = |host: &Tenant| {
        host.host().run(&format!(
        "ip link add link {} name guest address 02:00:00:00:01:4d up type macvlan; ip address add 10.1.0.77/32 dev guest
        ip route add 10.1.0.1 dev guest src 10.1.0.77", host.links[0].far.interface))
    };
    for (to, vtep) in [(&ours, Pod::vtep(0)), (&near, THEIRS)].repeat(2) {
        make(to);
        to.reach("-I guest 10.1.0.1");
        pod.pe(1).wait_for_way("lan", "02:00:00:00:01:4d", &[(vtep, 1.0)]);
        pod.pe(1).wait_for_way("red", "10.1.0.77", &[(vtep, 1.0)]);
        [&far, &routed[0], &routed[1]].into_iter().for_each(|from| from.reach("10.1.0.77"));
        to.host().run("ip link delete guest");
    }
}
