//! EVPN with other people's daemons.

use weir_lab::evpn::{self, opened};
use weir_lab::peers::{Frr, GoBgp};
use weir_lab::{Pod, Speaker, Star, Tap, Tenant, Weir, deliver, until};

const THEIRS: &str = "10.255.0.99";

/// One PE with a host, and a link from the spine to a router that is not Weir.
fn pod(keys: &str) -> (Pod, Tenant, weir_lab::Link) {
    let mut pod = Pod::new(1, "");
    let host = pod.tenant("host", &[0], 1, 10);
    pod.add(0, &Pod::ip_vrf("tenant", 5000, &[]));
    pod.add(
        0,
        &format!(
            "{}ip-vrf = 'tenant'\ngateway = {}",
            Pod::mac_vrf("blue", 100, &host.ports(0)),
            Pod::gateways(1)
        ),
    );
    pod.add(0, "[[evpn.segment]]\nesi = '00:11:22:33:44:55:66:77:88:99'\ninterfaces = ['host']");
    let link = pod.fabric.wire("spine", "other");
    link.set_mtu(1550);
    link.far.host.run(&format!("ip address add {THEIRS}/32 dev lo"));
    pod.fabric.add_neighbor(&link, 65099, &format!("{}\n{keys}", weir_lab::evpn::FAMILIES));
    pod.start();
    until(|| pod.pe(0).segments().remove(0).local.unwrap().role, |role| role == "df");
    (pod, host, link)
}

#[test]
fn an_frr_vtep_bridges_with_weir_over_the_kernels_vxlan_device() {
    let (mut pod, ours, link) = pod("");
    let (router, far) = (&link.far.host, pod.fabric.host("far"));
    let theirs = Tenant::new(vec![router.connect_unnumbered(&far)], 1, 20);
    router.run(&format!(
        "ip link add br100 type bridge; ip link add vx100 type vxlan id 100 local {THEIRS} dstport 4789 nolearning
        for port in vx100 far; do ip link set dev $port master br100 up; done
        bridge link set dev vx100 learning off; ip link set br100 up"
    ));
    let frr = Frr::start(
        router,
        &format!(
            "router bgp 65099
            bgp router-id {THEIRS}
            no bgp ebgp-requires-policy
            neighbor {0} remote-as 65000
            neighbor {0} timers connect 1
            address-family ipv4 unicast
            network {THEIRS}/32
            exit-address-family
            address-family l2vpn evpn
            neighbor {0} activate
            advertise-all-vni
            vni 100
            route-target both 65000:100
            ",
            link.near.v4
        ),
    );
    ours.converse(&theirs);
    theirs.converse(&ours);
    pod.pe(0).wait_for_way("blue", &theirs.mac_text(), &[(THEIRS, 1.0)]);
    // FRR has the host by its segment, and the segment by Weir's auto-discovery routes.
    until(
        || frr.show(&format!("evpn mac vni 100 mac {}", ours.mac_text())).to_string(),
        |text| text.contains("00:11:22:33:44:55:66:77:88:99"),
    );
    until(|| frr.show("evpn es").to_string(), |text| text.contains(Pod::vtep(0)));
    until(
        || frr.show("bgp l2vpn evpn route type prefix").to_string(),
        |text| text.contains("10.1.0.0") && text.contains("fd01:1::"),
    );

    let flooded = pod.pe(0).passed("flood");
    ours.send(&ours.packet(theirs.mac(), &theirs.addresses[0]).flows(500), &theirs)
        .assert_complete();
    theirs.send(&theirs.packet(ours.mac(), &ours.addresses[1]).flows(500), &ours).assert_complete();
    assert!(pod.pe(0).passed("flood") < flooded + 50);
    theirs.links[0].far.set("down");
    pod.pe(0).wait_for_way("blue", &theirs.mac_text(), &[]);
}

#[test]
fn gobgp_and_weir_read_each_others_routes_of_every_type() {
    let (pod, host, link) = pod("send-evpn-bandwidth = false");
    let gobgp = GoBgp::start(
        &link.far.host,
        (65099, THEIRS),
        &[(link.near.v4, 65000)],
        &["ipv4-unicast", "l2vpn-evpn"],
    );
    host.reach("10.1.0.1");
    let wanted = [
        "[type:A-D][rd:192.0.2.1:0][esi:ESI_ARBITRARY | 11:22:33:44:55:66:77:88:99][etag:4294967295]",
        "[type:A-D][rd:192.0.2.1:100][esi:ESI_ARBITRARY | 11:22:33:44:55:66:77:88:99][etag:0]",
        "[type:macadv][rd:192.0.2.1:100][etag:0][mac:02:00:00:00:01:0a][ip:10.1.0.10]",
        "[100,5000]",
        "[type:multicast][rd:192.0.2.1:100][etag:0][ip:10.255.0.10]",
        "type: ingress-repl, label: 100, tunnel-id: 10.255.0.10",
        "[type:esi][rd:192.0.2.1:0][esi:ESI_ARBITRARY | 11:22:33:44:55:66:77:88:99][ip:10.255.0.10]",
        "[type:Prefix][rd:192.0.2.1:5000][etag:0][prefix:fd01:1::/64]",
        "router's mac: 06:57:0a:ff:00:0a",
    ];
    until(|| gobgp.ask("global rib -a evpn"), |text| wanted.iter().all(|part| text.contains(part)));

    let esi = "esi ARBITRARY 11:22:33:44:55:66:77:88:01";
    gobgp.ask(&format!("global rib add {THEIRS}/32"));
    for route in [
        format!("a-d {esi} etag 4294967295 label 0 rd 9:0 rt 65000:100 esi-label 0"),
        format!("a-d {esi} etag 0 label 100 rd 9:1 rt 65000:100"),
        format!("macadv 02:00:00:00:00:aa 10.1.0.77 {esi} etag 0 label 100,5000 rd 9:1 rt 65000:100 65000:5000 router-mac 02:00:00:00:00:99"),
        format!("multicast {THEIRS} etag 0 rd 9:1 rt 65000:100 pmsi ingress-repl 100 {THEIRS}"),
        format!("esi {THEIRS} {esi} rd 9:0"),
        "prefix 10.9.0.0/16 gw 0.0.0.0 etag 0 label 5000 rd 9:2 rt 65000:5000 router-mac 02:00:00:00:00:99".into(),
    ] {
        assert_eq!(gobgp.ask(&format!("global rib -a evpn add {route} encap vxlan nexthop {THEIRS}")), "");
    }
    until(
        || pod.pe(0).cli("show evpn-routes"),
        |text| text.lines().filter(|line| line.contains("65099")).count() == 6,
    );
    link.far.host.run("ip route add local 10.9.0.0/16 dev lo; ip address add 10.1.0.77/32 dev lo");
    pod.fabric.weir("spine").wait_for_weights(THEIRS, &[("other", 1.0)]);
    for destination in ["10.1.0.77", "10.9.0.1"] {
        pod.pe(0).wait_for_way("tenant", destination, &[(THEIRS, 1.0)]);
    }
    let cases = [
        ([2, 0, 0, 0, 0, 0xaa], "10.1.0.77", 100),
        ([0xff; 6], "10.1.0.255", 100),
        (Pod::GATEWAY, "10.1.0.77", 5000),
        (Pod::GATEWAY, "10.9.0.1", 5000),
    ];
    for (mac, destination, vni) in cases {
        let arrivals = deliver(
            &Tap::sender(&host.links[0].far),
            &[host.packet(mac, destination).udp(18)],
            &[Tap::open(&link.far)],
        );
        let (_, found, inner) = opened(&arrivals.all[0].as_ref().unwrap().frame);
        assert_eq!(
            (found, &inner[..6]),
            (vni, &if vni == 100 { mac } else { [2, 0, 0, 0, 0, 0x99] }[..])
        );
    }
}

#[test]
fn gobgp_and_weir_exchange_several_paths_of_one_route() {
    let mut star = Star::new(3);
    star.neighbors.fill(format!("{}\nadd-path = 'both'", evpn::FAMILIES));
    let (weir, link) = (Weir::start(star.host(), &star.config()), &star.links[2]);
    let gobgp =
        GoBgp::start(&link.far.host, (65003, "1.1.1.9"), &[(link.near.v4, 65000)], &["l2vpn-evpn"]);
    let vteps = [0, 1].map(|at| evpn::Vtep(star.links[at].far.v4));
    let mut speakers = Vec::from_iter([0, 1].map(|at| {
        let mut speaker = Speaker::connect_with(&star.links[at], star.asns[at], &evpn::FAMILY);
        speaker.send(&vteps[at].announcement(
            &speaker.path,
            &vteps[0].prefix("10.8.0.0/16", 7),
            &[],
        ));
        speaker
    }));
    let has = |text: &String| vteps.map(|vtep| text.contains(&format!(" {} ", vtep.0)));
    until(|| gobgp.ask("global rib -a evpn"), |text| has(text) == [true, true]);
    speakers.remove(0);
    until(|| gobgp.ask("global rib -a evpn"), |text| has(text) == [false, true]);

    // GoBGP's own routes come with path identifiers too.
    for id in [1, 2] {
        let route = format!("prefix 10.9.0.0/16 gw 0.0.0.0 etag 0 label {id} rd 9:{id}");
        assert_eq!(gobgp.ask(&format!("global rib -a evpn add {route} nexthop 10.7.0.{id}")), "");
    }
    until(|| weir.cli("show evpn-routes"), |text| text.matches("10.7.0.").count() == 2);
}
