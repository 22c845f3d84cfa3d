//! EVPN tenants, from a host that has one VLAN-aware bridge, as Cumulus Linux makes it.

use weir_frr::LinkKind;

use crate::*;

pub const LEAF: &str = include_str!("leaf.conf");

pub fn leaf() -> Host {
    let link = |name, kind, owner: &str, addresses| Link {
        can_be_port: kind == LinkKind::Other,
        kind,
        controller: Some(owner.into()).filter(|_| !owner.is_empty()),
        ..port(name, addresses)
    };
    let svi = |vlan| LinkKind::Vlan("bridge".into(), vlan);
    let vnis = vec![(10, Some(110)), (20, Some(120)), (4001, Some(401)), (4002, Some(402))];
    let links = vec![
        Link { can_be_port: false, ..port("lo", &["10.255.0.1/32"]) },
        port("swp51", &[]),
        link("bridge", LinkKind::Bridge, "", &[]),
        link("RED", LinkKind::Vrf, "", &[]),
        link("BLUE", LinkKind::Vrf, "", &[]),
        link("vxlan48", LinkKind::Vxlan { vnis, local: "10.255.0.9".parse().ok() }, "bridge", &[]),
        Link {
            untagged: Some(110),
            tagged: vec![120],
            ..link("bond1", LinkKind::Other, "bridge", &[])
        },
        Link { untagged: Some(120), ..link("swp2", LinkKind::Other, "bridge", &[]) },
        link("swp3", LinkKind::Other, "BLUE", &["10.2.30.1/24"]),
        link("vlan110", svi(110), "RED", &["10.1.10.2/24"]),
        link("vlan110-v0", LinkKind::Macvlan("vlan110".into()), "RED", &["10.1.10.1/24"]),
        link("vlan401", svi(401), "RED", &[]),
        link("vlan402", svi(402), "BLUE", &[]),
    ];
    Host { links, ..Host::default() }
}

#[test]
fn a_leaf_keeps_its_vrfs_its_gateways_and_its_segment() {
    let it = Translated::on(&leaf(), LEAF);
    assert_eq!(it.listed(), [""; 0]);
    let expected: Config = include_str!("leaf.toml").parse().unwrap();
    assert!(
        it.config.evpn == expected.evpn && it.config.ports() == expected.ports(),
        "{}",
        it.text
    );
    assert_eq!(it.config.interfaces, expected.interfaces);
    let steps = Vec::from_iter(it.notes.iter().map(|it| &it.reason));
    assert!(
        matches!(steps[..], [step] if step.ends_with("ip link delete bridge; ip link delete vxlan48")),
        "{steps:?}"
    );
}

#[test]
fn a_leak_whose_filter_cannot_be_translated_is_closed() {
    let it = Translated::on(&leaf(), &format!("{LEAF}\nmatch metric 5"));
    assert_eq!(it.listed(), ["import vrf route-map SHARED"]);
    assert!(it.text.contains("from = \"BLUE\"\nprefix = []\n"), "{}", it.text);
}

#[test]
fn a_vrf_without_a_vni_gives_the_underlay_nothing() {
    let text = format!(
        "{ROUTER}router bgp 65000 vrf BLUE\nneighbor 10.2.30.2 remote-as 7\nnetwork 10.2.0.0/16"
    );
    let it = Translated::on(&leaf(), &text);
    assert_eq!(it.listed().len(), 3);
    assert!(!it.text.contains("10.2.") && !it.text.contains("swp3"), "{}", it.text);
}
