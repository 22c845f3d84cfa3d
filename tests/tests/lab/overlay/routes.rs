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
