//! Routed packets find their host, whichever route names it.

use super::*;

/// A server on a segment of the first two PEs, and a client on a routed port of a third, which lacks the server's
/// MAC-VRF. The route targets are derived, and `keys` go into the MAC-VRF.
fn border_leaf(keys: &str) -> (Pod, [Tenant; 2]) {
    let mut pod = Pod::new(3, "df-wait = '0s'");
    let (server, client) =
        (pod.tenant("server", &[0, 1], 1, 10), pod.tenant("client", &[2], 2, 20));
    pod.add(2, &format!("[interface.client]\naddresses = {}", Pod::gateways(2)));
    for pe in 0..3 {
        let (ports, gateways) = (server.ports(pe), Pod::gateways(1));
        let mut text = Pod::ip_vrf("red", 1000, &client.ports(pe));
        if pe < 2 {
            text += &Pod::mac_vrf("lan", 100, &ports);
            text += &format!(
                "ip-vrf = 'red'\ngateway = {gateways}\n{keys}
                [[evpn.segment]]\nesi = '00:11:22:33:44:55:66:77:88:99'\ninterfaces = {ports:?}"
            );
        }
        pod.add(pe, &text.replace("route-target", "# "));
    }
    pod.start();
    server.addresses.iter().for_each(|address| client.reach(address));
    (pod, [server, client])
}

/// Flows from a host on a routed port.
fn routed_flows(from: &Tenant, to: &str, count: usize) -> Vec<Vec<u8>> {
    from.packet(from.links[0].near.mac(), to).flows(count)
}

#[test]
fn a_pe_without_the_mac_vrf_aliases_by_targets_that_are_derived_from_different_as_numbers() {
    let (pod, [server, client]) = border_leaf("");
    let check = |weights: [f64; 2]| {
        let pes = (0..2).map(Pod::vtep).zip(weights).filter(|it| it.1 > 0.0);
        for address in &server.addresses {
            pod.pe(2).wait_for_way("red", address, &Vec::from_iter(pes.clone()));
            pod.settle();
            client.send(&routed_flows(&client, address, 1000), &server).assert_weights(&weights);
        }
    };
    check([1.0, 1.0]);
    server.links[0].far.set("down");
    check([0.0, 1.0]);
}

#[test]
fn a_host_route_whose_segment_is_withdrawn_gives_way_to_the_subnet() {
    let (pod, [server, client]) = border_leaf("aliasing = false");
    // The server goes on sending to the dead link, so that no other PE learns of it.
    server.links[0].far.set("down");
    for address in &server.addresses {
        pod.pe(2).wait_for_way("red", address, &[0, 1].map(|pe| (Pod::vtep(pe), 1.0)));
    }
    server.send_on(1);
    for address in &server.addresses {
        client.reach(address);
        pod.pe(2).wait_for_way("red", address, &[(Pod::vtep(1), 1.0)]);
        let arrivals = client.send(&routed_flows(&client, address, 100), &server);
        assert_eq!(arrivals.counts(), [0, 100]);
    }
}

#[test]
fn routed_packets_follow_an_address_to_a_host_that_says_nothing() {
    let (pod, [old, new, client]) = two_leaves(Pod::new(2, "mac-age = '60s'"), [""; 2]);
    let moving = ["10.1.0.100", "fd01:1::100"];
    let change = |verb: &str, host: &Tenant| {
        let device = &host.links[0].far.interface;
        host.host().run(&format!(
            "ip address {verb} 10.1.0.100/24 dev {device}; ip address {verb} fd01:1::100/64 dev {device}"
        ))
    };
    change("add", &old);
    for address in moving {
        client.reach(address);
        pod.pe(1).wait_for_way("red", address, &[(Pod::vtep(0), 1.0)]);
    }
    change("del", &old);
    change("add", &new);
    for address in moving {
        pod.pe(1).wait_for_way("red", address, &[("b", 1.0)]);
        client.send(&routed_flows(&client, address, 20), &new).assert_complete();
    }
}

#[test]
fn a_static_route_follows_its_next_hop_to_another_pe_and_makes_no_binding() {
    let (mut pod, [a, b, client]) = two_leaves(Pod::new(2, ""), [""; 2]);
    let plain = pod.pe(1).config.clone();
    for next_hop in [&b, &a, &b] {
        let via = &next_hop.addresses[0];
        let routes = ["10.9.0.0/24", "10.1.0.100/32"]
            .map(|prefix| format!("{{ prefix = '{prefix}', via = '{via}' }}"));
        let routes = format!("name = 'red'\nroute = [{}]", routes.join(", "));
        pod.pe_mut(1).reload(&plain.replace("name = 'red'", &routes)).unwrap();
        for address in ["10.9.0.1", "10.1.0.100"] {
            let exit = if next_hop.mac() == a.mac() { Pod::vtep(0) } else { "b" };
            pod.pe(1).wait_for_way("red", address, &[(exit, 1.0)]);
            client.send(&routed_flows(&client, address, 20), next_hop).assert_complete();
        }
        assert!(!pod.pe(1).cli("show macs").contains("10.1.0.100"));
    }
}
