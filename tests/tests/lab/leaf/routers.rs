//! BGP with a tenant's routers and servers.

use nix::sys::signal::Signal;
use weir_lab::peers::{Bird, Frr, frr_config};
use weir_lab::{Arrivals, TARGETS, under_flows};

use super::*;

/// BIRD, announcing both services and some more prefixes, with a link bandwidth of 1 Gbit/s.
fn bird(server: &Tenant, peer: &str, more: &str) -> Bird {
    let [v4, v6] = &server.addresses;
    let export =
        "export filter { bgp_ext_community.add((generic, 0x0004fe4c, 0x4cee6b28)); accept; };";
    Bird::start(server.host(), v4, &format!(
        "protocol static {{ ipv4; route 10.99.0.0/16 blackhole; {more} }}
        protocol static {{ ipv6; route fd99::/32 blackhole; }}
        protocol bgp weir {{ local {v4} as 65100; neighbor {peer} external; connect delay time 1; connect retry time 1; error wait time 1, 1;
        ipv4 {{ import all; {export} }}; ipv6 {{ import all; next hop address {v6}; {export} }}; }}"))
}

#[test]
fn the_bandwidths_that_servers_announce_weigh_their_pes_and_themselves() {
    let mut pod = Pod::new(3, "");
    let client = pod.tenant("client", &[0], 1, 10);
    // The first is on a routed port, and the others are in a MAC-VRF.
    let servers = [("s0", 1, 2, 10), ("s1", 1, 3, 11), ("s2", 2, 3, 12)]
        .map(|(name, pe, subnet, number)| pod.tenant(name, &[pe], subnet, number));
    pod.add(
        0,
        &format!(
            "[interface.client]\naddresses = {}\n{}",
            Pod::gateways(1),
            Pod::ip_vrf("red", 1000, &client.ports(0))
        ),
    );
    pod.add(1, &format!("[interface.s0]\naddresses = {}", Pod::gateways(2)));
    for pe in [1, 2] {
        pod.add(pe, &Pod::ip_vrf("red", 1000, &servers[0].ports(pe)));
        for server in servers.iter().filter(|it| !it.ports(pe).is_empty()) {
            server
                .host()
                .run("ip route add local 10.99.0.0/16 dev lo; ip route add local fd99::/32 dev lo");
            pod.add(pe, &format!("[[evpn.ip-vrf.neighbor]]\naddress = '{}'\nremote-asn = 65100\nfamilies = ['ipv4-unicast', 'ipv6-unicast']", server.addresses[0]));
        }
        pod.add(
            pe,
            &format!(
                "{}ip-vrf = 'red'\ngateway = {}\naddresses = ['10.3.0.{own}', 'fd01:3::{own}']",
                Pod::mac_vrf("lan", 100, &servers[pe].ports(pe)),
                Pod::gateways(3),
                own = 1 + pe
            ),
        );
    }
    pod.start();
    let session = "bgp router-id 10.2.0.10\nneighbor 10.2.0.1 remote-as external\nneighbor 10.2.0.1 timers connect 1";
    let frr = Frr::start(servers[0].host(), &frr_config(65100, "10.2.0.1", 3000, session));
    let birds = [bird(&servers[1], "10.3.0.2", ""), bird(&servers[2], "10.3.0.3", "")];

    let packets = TARGETS.map(|target| client.packet(client.links[0].near.mac(), target));
    let ends = servers.each_ref().map(|it| &it.links[0].far);
    let check = |pod: &Pod, weights: [f64; 3]| {
        let pes = [(Pod::vtep(1), weights[0] + weights[1]), (Pod::vtep(2), weights[2])];
        for (target, packet) in TARGETS.into_iter().zip(packets) {
            pod.pe(0).wait_for_way("red", target, &pes);
            pod.settle();
            deliver(&Tap::sender(&client.links[0].far), &packet.flows(3000), &ends.map(Tap::open))
                .assert_weights(&weights);
        }
    };
    check(&pod, [3.0, 1.0, 1.0]);
    // The servers learn the tenant's other subnets, and nothing of the underlay's.
    until(
        || frr.show("bgp ipv4 unicast").to_string(),
        |text| text.contains("10.1.0.0/24") && !text.contains("10.255."),
    );
    until(
        || birds[1].ask("show route"),
        |text| text.contains("10.1.0.0/24") && text.contains("fd01:1::/64"),
    );
    TARGETS.into_iter().for_each(|target| client.reach(target));
    assert!(pod.pe(1).neighbor("10.2.0.10@red").session.is_some());
    assert!(pod.pe(1).cli("show received 10.2.0.10@red").contains("10.99.0.0/16"));
    assert!(pod.pe(1).explain(TARGETS[0]).group.is_none(), "a tenant's route is in the underlay");

    under_flows(&client.links[0].far, &packets, &ends, Arrivals::assert_unmoved, || {
        let config = pod.pe(2).config.clone();
        pod.pe_mut(2).reload(&(config.clone() + &Pod::mac_vrf("more", 200, &[]))).unwrap();
        pod.pe_mut(2).stop(Signal::SIGKILL);
        pod.pe_mut(2).restart(&config);
        pod.pe(2).wait_until_caught_up();
        pod.pe(2).wait_for_sessions(2);
    });
    birds[0].ask("disable weir");
    check(&pod, [3.0, 0.0, 1.0]);
    birds[0].ask("enable weir");
    servers[0].links[0].far.set("down");
    check(&pod, [0.0, 1.0, 1.0]);
}

#[test]
fn a_router_that_sends_too_many_prefixes_costs_no_other_tenant_its_own() {
    let mut pod = Pod::new(1, "");
    let routers = [("red", 1000), ("green", 2000)].map(|(name, vni)| {
        let router = pod.tenant(name, &[0], 1, 10);
        pod.add(0, &format!(
            "[interface.{name}]\naddresses = {}\n{}max-prefixes = 20\n[[evpn.ip-vrf.neighbor]]\naddress = '10.1.0.10'\nremote-asn = 65100",
            Pod::gateways(1), Pod::ip_vrf(name, vni, &router.ports(0))));
        router
    });
    pod.start();
    let many = String::from_iter((0..100).map(|it| format!("route 10.98.{it}.0/24 blackhole; ")));
    let _birds = [bird(&routers[0], "10.1.0.1", &many), bird(&routers[1], "10.1.0.1", "")];
    pod.pe(0).process.wait_for_log("max-prefixes");
    pod.pe(0).wait_for_way("green", TARGETS[0], &[(&routers[1].mac_text(), 1.0)]);
    assert!(pod.pe(0).cli("show tenant-routes").matches("10.98.").count() <= 20);
}

#[test]
fn a_multihomed_server_draws_traffic_only_to_the_pes_that_have_a_link_to_it() {
    let mut pod = Pod::new(3, "df-wait = '0s'");
    let (client, server) =
        (pod.tenant("client", &[0], 2, 10), pod.tenant("server", &[1, 2], 1, 10));
    pod.add(
        0,
        &format!(
            "[interface.client]\naddresses = {}\n{}",
            Pod::gateways(2),
            Pod::ip_vrf("red", 1000, &client.ports(0))
        ),
    );
    for pe in [1, 2] {
        // The second neighbour never comes.
        let neighbors = [10, 99]
            .map(|it| {
                format!("[[evpn.ip-vrf.neighbor]]\naddress = '10.1.0.{it}'\nremote-asn = 65100\n")
            })
            .concat();
        pod.add(pe, &format!(
            "{}{neighbors}{}ip-vrf = 'red'\ngateway = {}\naddresses = ['10.1.0.{own}', 'fd01:1::{own}']\n\
             [[evpn.segment]]\nesi = '00:11:22:33:44:55:66:77:88:99'\ninterfaces = ['server']",
            Pod::ip_vrf("red", 1000, &[]), Pod::mac_vrf("lan", 100, &server.ports(pe)), Pod::gateways(1), own = 1 + pe));
    }
    server.host().run("ip route add local 10.99.0.0/16 dev lo");
    pod.start();
    // The server sends everything through the first PE, also what is for the second.
    let session = |pe: usize| {
        format!(
        "protocol bgp pe{pe} {{ local 10.1.0.10 as 65100; neighbor 10.1.0.{} external; connect delay time 1; connect retry time 1; error wait time 1, 1;
        ipv4 {{ import all; export where source = RTS_STATIC; }}; }}", 1 + pe)
    };
    let bird = Bird::start(
        server.host(),
        "10.1.0.10",
        &format!(
            "protocol static {{ ipv4; route 10.99.0.0/16 blackhole; }}{}{}",
            session(1),
            session(2)
        ),
    );
    let both = [(Pod::vtep(1), 1.0), (Pod::vtep(2), 1.0)];
    pod.pe(0).wait_for_way("red", TARGETS[0], &both);
    let frames = || client.packet(client.links[0].near.mac(), TARGETS[0]).flows(600);
    client.send(&frames(), &server).assert_weights(&[1.0, 1.0]);

    // The check that a neighbour is still there is unicast.
    for address in ["10.1.0.3", "fd01:1::3"] {
        server.host().run(&format!(
            "ip neighbour replace {address} dev lag lladdr 06:57:0a:ff:00:0c nud probe"
        ));
        let state = until(
            || server.host().run(&format!("ip neighbour show {address}")),
            |it| !it.contains("PROBE"),
        );
        assert!(state.contains("REACHABLE"), "{state}");
    }

    pod.pe(2).cli("drain");
    until(
        || bird.ask("show route 10.2.0.0/24 all protocol pe2"),
        |text| text.contains("(65535,0)"),
    );
    pod.pe(2).cli("undrain");

    // A restart does not wait its whole patience of 20 seconds for a neighbour that had no routes.
    let config = pod.pe(2).config.clone();
    pod.pe_mut(2).restart(&config);
    let is_over =
        || Some(()).filter(|()| !pod.pe(2).counters().restarting).ok_or("still restarting".into());
    weir_lab::within(std::time::Duration::from_secs(18), is_over);
    pod.pe(0).wait_for_way("red", TARGETS[0], &both);

    server.links[1].far.set("down");
    pod.pe(0).wait_for_way("red", TARGETS[0], &both[..1]);
    client.send(&frames(), &server).assert_weights(&[1.0, 0.0]);
    server.links[0].far.set("down");
    pod.pe(0).wait_for_way("red", TARGETS[0], &[]);
}

#[test]
fn an_address_that_servers_announce_stays_theirs_when_one_answers_arp_for_it() {
    const SERVICE: &str = "10.1.0.100";
    let mut pod = Pod::new(2, "");
    let [first, second, neighbor] = [("s0", 10), ("s1", 11), ("neighbor", 20)]
        .map(|(name, number)| pod.tenant(name, &[0], 1, number));
    let (client, servers) = (pod.tenant("client", &[1], 2, 20), [&first, &second]);
    pod.add(1, &format!("[interface.client]\naddresses = {}", Pod::gateways(2)));
    (0..2).for_each(|pe| pod.add(pe, &Pod::ip_vrf("red", 1000, &client.ports(pe))));
    for server in servers {
        server.host().run(&format!("ip address add {SERVICE}/32 dev lo"));
        let address = &server.addresses[0];
        pod.add(0, &format!("[[evpn.ip-vrf.neighbor]]\naddress = '{address}'\nremote-asn = 65100"));
    }
    let ports = [&first, &second, &neighbor].map(|it| it.ports(0)).concat();
    let keys = "ip-vrf = 'red'\ngateway = ['10.1.0.1/24']\naddresses = ['10.1.0.2']";
    pod.add(0, &(Pod::mac_vrf("lan", 100, &ports) + keys));
    pod.start();
    let route = format!("route {SERVICE}/32 blackhole;");
    let birds = servers.map(|it| bird(it, "10.1.0.2", &route));
    let check = |weights: [f64; 2]| {
        let macs = servers.map(Tenant::mac_text);
        let shares = macs.iter().map(String::as_str).zip(weights).filter(|it| it.1 > 0.0);
        pod.pe(0).wait_for_way("red", SERVICE, &Vec::from_iter(shares));
        pod.pe(1).wait_for_way("red", SERVICE, &[(Pod::vtep(0), 1.0)]);
        pod.settle();
        let frames = client.packet(client.links[0].near.mac(), SERVICE).flows(1000);
        let taps = servers.map(|it| Tap::open(&it.links[0].far));
        deliver(&Tap::sender(&client.links[0].far), &frames, &taps).assert_weights(&weights);
    };
    check([1.0, 1.0]);
    second.host().sysctl("ipv4/conf/all/arp_ignore", "1");
    neighbor.reach(SERVICE);
    until(|| pod.pe(0).cli("show macs"), |text| text.contains(SERVICE));
    check([1.0, 1.0]);
    first.host().run(&format!("ip address del {SERVICE}/32 dev lo"));
    birds[0].ask("disable weir");
    check([0.0, 1.0]);
    birds[1].ask("disable weir");
    until(|| pod.pe(0).cli("show macs"), |text| !text.contains(SERVICE));
}
