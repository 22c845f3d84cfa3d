//! An EVPN leaf moves from FRR and Linux's bridge to Weir, while the leaf beside it stays as it is.

use std::collections::BTreeSet;

use weir_lab::peers::Frr;
use weir_lab::{Host, Tenant, Weir, until};

use super::observe::translate;

/// Makes VNI 100 of a bridge with one port.
fn bridge(host: &Host, vtep: &str, port: &str) {
    host.run(&format!(
        "ip address add {vtep}/32 dev lo; ip link add br100 type bridge
        ip link add vx100 type vxlan id 100 local {vtep} dstport 4789 nolearning
        for port in vx100 {port}; do ip link set dev $port master br100 up; done
        bridge link set dev vx100 learning off; ip link set br100 up"
    ));
}

#[test]
fn a_leaf_keeps_its_vni_and_frrs_derived_route_targets() {
    let (leaf, config) = (Host::new("leaf"), include_str!("evpn.conf"));
    let other = leaf.sibling("other");
    leaf.connect(&other).set_mtu(1550);
    let hosts = [(&leaf, "host", 10), (&other, "far", 20)].map(|(pe, name, number)| {
        Tenant::new(vec![pe.connect_unnumbered(&leaf.sibling(name))], 1, number)
    });
    bridge(&leaf, "10.255.0.1", "host");
    bridge(&other, "10.255.0.2", "far");
    // FRR has a segment only on a bond, and this kernel has none.
    let plain = config.replace(" evpn mh", "! ");
    let mirrored = plain
        .replace("65101", "65102")
        .replace("10.255.0.1", "10.255.0.2")
        .replace("10.0.0.2", "10.0.0.1");
    let (frr, peer) = (Frr::start(&leaf, &plain), Frr::start(&other, &mirrored));

    // The type, the MAC address, the next hop and the route targets of each route from the leaf.
    let routes = || {
        let all = peer.show("bgp l2vpn evpn route");
        let routes =
            all.as_object().into_iter().flatten().flat_map(|it| it.1.as_object()).flatten();
        let paths = routes
            .flat_map(|it| it.1["paths"].as_array())
            .flatten()
            .map(|it| &it[0])
            .filter(|it| it["path"] == "65101");
        BTreeSet::from_iter(paths.map(|it| {
            let targets = it["extendedCommunity"]["string"]
                .as_str()
                .unwrap()
                .split(' ')
                .filter(|it| it.starts_with("RT:"));
            format!(
                "{} {} {} {}",
                it["routeType"],
                it["mac"],
                it["nexthops"][0]["ip"],
                String::from_iter(targets)
            )
        }))
    };
    let expected = [format!("2 {:?}", hosts[0].mac_text()), "3 null".into()]
        .map(|it| format!("{it} \"10.255.0.1\" RT:65101:100"));
    let is_bridged = || {
        hosts[0].converse(&hosts[1]);
        hosts[1].converse(&hosts[0]);
        until(routes, |found| expected.iter().all(|it| found.contains(it)));
    };
    is_bridged();

    let (text, notes) = translate(&leaf, config);
    assert_eq!(notes, [0; 0]);
    drop(frr);
    leaf.wait_for_no_listener();
    let notes = leaf.read("/run/notes");
    leaf.run(&format!(
        "ip nexthop flush; {}",
        notes
            .lines()
            .find(|it| it.contains("remove the devices"))
            .unwrap()
            .rsplit(": ")
            .next()
            .unwrap()
    ));
    until(routes, BTreeSet::is_empty);
    let weir = Weir::start(&leaf, &text);
    until(|| weir.segments().remove(0).local.unwrap().role, |role| role == "df");
    is_bridged();
    weir.wait_for_way("vni100", &hosts[1].mac_text(), &[("10.255.0.2", 1.0)]);
    until(
        || peer.show("evpn es").to_string(),
        |text| text.contains("03:44:38:39:be:ef:aa:00:00:07"),
    );
}
