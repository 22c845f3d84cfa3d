//! The EVPN routes that a router originates or passes on.

use super::*;

#[test]
fn the_weight_is_on_the_per_es_and_es_routes_alone() {
    let segment = "[[evpn.segment]]\nesi = '00:11:22:33:44:55:66:77:88:99'\ninterfaces = ['client']\ndf-algorithm = 'hrw'\ndf-bandwidth = true\n";
    let mut rig = Rig::new(&bridged(segment));
    let (own, config) = (Vtep(parse(OWN)), rig.weir.config.clone());
    rig.speak_as(HOST);
    for (config, wanted) in [
        (config.clone(), Some(weight(0, 10_000))),
        (config.clone() + "[interface.client]\nbandwidth = '400G'", Some(weight(0, 400_000))),
        (config.replace("df-bandwidth", "weight = 7\ndf-bandwidth"), Some(weight(1, 7))),
        (config + "send-evpn-bandwidth = false", None),
    ] {
        rig.weir.reload(&config).unwrap();
        let sorted = |mut list: Vec<Community>| {
            list.sort_unstable();
            list
        };
        for (route, others, is_weighed) in [
            (own.per_segment(), vec![target(BRIDGE), [6, 1, 0, 0, 0, 0, 0, 0]], true),
            (
                own.segment(),
                vec![[6, 2, 0x11, 0x22, 0x33, 0x44, 0x55, 0x66], [6, 6, 1, 8, 0, 0, 0, 0]],
                true,
            ),
            (own.per_evi(BRIDGE), vec![target(BRIDGE)], false),
            (own.host(ESI, HOST, BRIDGE, None), vec![target(BRIDGE)], false),
            (own.multicast(BRIDGE), vec![target(BRIDGE)], false),
        ] {
            let all = sorted(
                others
                    .into_iter()
                    .chain([evpn::VXLAN])
                    .chain(wanted.filter(|_| is_weighed))
                    .collect(),
            );
            rig.speakers[0].wait_for_evpn(&route, |found| sorted(communities(found)) == all);
        }
    }
    assert_eq!(
        rig.speakers[0].evpn[&own.multicast(BRIDGE)].attribute(22),
        Some(&[0, 6, 0, 0, 100, 192, 0, 2, 1][..])
    );
    assert_eq!(rig.weir.neighbors()[0].establishments, 1);
    rig.star.uplink.near.set("down");
    for route in [own.per_segment(), own.segment(), own.per_evi(BRIDGE)] {
        rig.speakers[0].wait_for_evpn(&route, |found| found.is_none());
    }
}

#[test]
fn a_router_without_tenants_passes_every_type_on_with_its_next_hop() {
    for (asns, keys) in
        [([65001, 65002], "next-hop = 'self'"), ([Star::ASN; 2], "route-reflector-client = true")]
    {
        let mut star = Star::new(2);
        star.asns = asns.into();
        star.capabilities = evpn::FAMILY.into();
        star.neighbors.fill(format!("{}\n{keys}\nexport = 'out'", evpn::FAMILIES));
        star.forwarding = "[[policy.out]]\naction = 'reject'\nmatch = { prefix = ['10.0.0.0/8 le 32'] }\n\
            [[policy.out]]\naction = 'reject'\nmatch = { evpn = true, prefix = ['10.7.0.0/16'] }\n[[policy.out]]"
            .into();
        let (weir, mut speakers) = star.start();
        let routes = [
            pe(0).prefix("10.7.0.0/16", ROUTER),
            pe(0).per_segment(),
            pe(0).host(ESI, HOST, BRIDGE, Some(("fd01::5", ROUTER))),
            pe(0).multicast(BRIDGE),
            pe(0).segment(),
            pe(0).prefix("10.8.0.0/16", ROUTER),
        ];
        for route in &routes {
            let message = pe(0).announcement(&speakers[0].path, route, &[target(9), weight(0, 5)]);
            speakers[0].send(&message);
        }
        for route in &routes[1..] {
            let passed = speakers[1].wait_for_evpn(route, |found| found.is_some()).unwrap();
            assert_eq!(passed.attribute(14).unwrap()[3..8], [4, 10, 99, 0, 1]);
            assert_eq!(communities(Some(&passed)), [evpn::VXLAN, target(9), weight(0, 5)]);
        }
        assert_eq!((speakers[1].evpn.len(), weir.counters().evpn_routes), (5, 6));
        assert!(weir.try_cli("show macs").unwrap_err().contains("no [evpn] section"));
        drop(speakers.remove(0));
        for route in routes.iter() {
            speakers[0].wait_for_evpn(route, |found| found.is_none());
        }
    }
}

/// The three routes of RFC 9251 section 9, for any source of 239.1.1.1.
#[test]
fn a_spine_passes_on_the_routes_of_multicast_proxies_as_they_came() {
    let mut star = Star::new(2);
    star.neighbors.fill(evpn::FAMILIES.into());
    star.capabilities = evpn::FAMILY.into();
    let (weir, mut speakers) = star.start();
    let interest = [&[0, 0, 0, 0, 0, 32, 239, 1, 1, 1, 32][..], &pe(0).0.octets()].concat();
    let routes = |flags: u8| {
        [
            pe(0).route(6, 1, &[&interest, &[flags]]),
            pe(0).route(7, 1, &[&ESI, &interest, &[flags]]),
            pe(0).route(8, 1, &[&ESI, &interest, &[0, 0, 0, 0, 10, flags]]),
        ]
    };
    // The flags are no part of a route's key, so the second routes replace the first.
    for flags in [0x02, 0x0c] {
        let update =
            pe(0).announcement(&speakers[0].path, &routes(flags).concat(), &[target(BRIDGE)]);
        speakers[0].send(&update);
        for route in routes(flags) {
            let found = speakers[1].wait_for_evpn(&route, |found| found.is_some());
            assert!(communities(found.as_ref()).contains(&target(BRIDGE)));
        }
        assert_eq!(weir.cli("show evpn-routes").matches("(*, 239.1.1.1)").count(), 3);
    }
    weir.assert_schema("evpn-routes", "show evpn-routes");
    speakers[0].send(&evpn::withdrawal(&routes(0x0c).concat()));
    for route in routes(0x0c) {
        speakers[1].wait_for_evpn(&route, |found| found.is_none());
    }
}

#[test]
fn prefix_routes_have_their_weights_as_link_bandwidths_only_where_that_is_asked_for() {
    let mut rig = Rig::new(&bridged("").replace("vni = 5000", "vni = 5000\nweight = 8"));
    // These are 3,000 and 500 Mbit/s, and the EVPN weight counts before the second.
    let [fast, slow] =
        [375e6, 62.5e6].map(|bytes| *bgp::link_bandwidth(true, bytes).last_chunk().unwrap());
    for (from, weights) in [&[fast][..], &[slow, weight(1, 1000)]].into_iter().enumerate() {
        rig.announce(
            from,
            &pe(from).prefix("10.99.9.0/24", ROUTER),
            &[&[target(ROUTER), pe(from).router_mac()], weights].concat(),
        );
    }
    let (own, config) = (Vtep(parse(OWN)).prefix("10.0.0.0/24", ROUTER), rig.weir.config.clone());
    for (is_on, weights) in [(false, [1.0, 1.0, 0.0]), (true, [3.0, 1.0, 0.0])] {
        rig.weir
            .reload(&config.replace("weight = 8", &format!("weight = 8\nlink-bandwidth = {is_on}")))
            .unwrap();
        rig.wait_for("tenant", "10.99.9.9", weights);
        rig.send(&rig.to(Pod::GATEWAY).flows(1200)).assert_weights(&weights);
        let expected = Vec::from_iter(is_on.then_some((0, 1e6)));
        rig.speakers[0]
            .wait_for_evpn(&own, |found| found.is_some_and(|it| it.link_bandwidths() == expected));
    }
}
