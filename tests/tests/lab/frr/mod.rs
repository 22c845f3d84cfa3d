//! Moving from FRR. FRR and then Weir run one configuration against the same peers.
//!
//! Each `NAME.routes` has what the peers are sent and what the kernel gets. FRR must produce it before Weir is held
//! to it, so it cannot drift from what FRR does.

mod evpn;
mod observe;

use observe::{Peer, Site};
use weir_lab::until;

/// A static route of BIRD's that has a link bandwidth of so many Mbit/s.
fn weighted(prefix: &str, megabits: u16) -> String {
    let bytes = (f32::from(megabits) * 125_000.0).to_bits();
    format!("{prefix} {{ bgp_ext_community.add((generic, 0x0004fde9, {bytes})); }}")
}

fn with(prefix: &str, statements: &str) -> String {
    format!("{prefix} {{ {statements}; }}")
}

#[test]
fn a_cumulus_leaf_with_unnumbered_spines() {
    let spine = |asn, routes: &[&str]| Peer {
        is_unnumbered: true,
        options: "bfd on;",
        ..Peer::new(asn, routes)
    };
    let looped = with("10.97.0.0/16", "bgp_path.prepend(65101)");
    let passed = with("10.96.0.0/16", "bgp_path.prepend(7); bgp_path.prepend(65101)");
    let peers = [
        spine(
            65001,
            &[&weighted("10.99.0.0/16", 1000), &weighted("fd99::/32", 1000), "0.0.0.0/0", &looped],
        ),
        spine(
            65002,
            &[&weighted("10.99.0.0/16", 3000), &weighted("fd99::/32", 3000), &looped, &passed],
        ),
        spine(65003, &["10.99.0.0/16"]),
        Peer::new(
            65200,
            &[
                "10.98.1.0/24",
                "10.98.0.0/16",
                "10.98.200.0/24",
                &with("10.98.6.0/24", "bgp_community.add((65535,666))"),
            ],
        ),
    ];
    let site = Site::new(65101, &peers);
    let (weir, notes) =
        site.migrate(include_str!("cumulus.conf"), include_str!("cumulus.routes"), "");
    assert_eq!(notes, [0; 0]);
    ["p1", "p2", "p3"].into_iter().for_each(|spine| weir.wait_for_bfd(spine));
    site.assert_weights(&weir, &[1.0, 3.0, 0.0, 0.0]);
}

#[test]
fn a_sonic_switch_with_allow_lists_as_show_running_config_prints_it() {
    let both = with("10.98.2.0/24", "bgp_community.add((1,1)); bgp_community.add((1,2))");
    let marked = with(
        "10.98.1.0/24",
        "bgp_community.add((1,1)); bgp_community.add((7,1)); bgp_community.add((7,77))",
    );
    let looped = with("10.98.3.0/24", "bgp_path.prepend(9); bgp_path.prepend(65100)");
    let peers = [
        Peer::new(
            64601,
            &["10.99.0.0/16", "10.97.0.0/16", "10.98.9.0/24", &both, &marked, &looped],
        ),
        Peer::new(64602, &["10.99.0.0/16"]),
        Peer {
            is_over_ipv6: true,
            ..Peer::new(64603, &["fd99:0:1::/48", "fd99::/64", "10.95.0.0/16"])
        },
        Peer::new(65432, &["10.96.1.1/32", "10.95.0.1/32"]),
    ];
    let site = Site::new(65100, &peers);
    let config = include_str!("sonic.conf").replace('\n', "\r\n");
    let (weir, notes) = site.migrate(&config, include_str!("sonic.routes"), "");
    assert_eq!(notes, [11]);
    site.assert_weights(&weir, &[1.0, 1.0, 0.0, 0.0]);
}

#[test]
fn a_kubernetes_node_with_a_password_and_multihop_bfd() {
    let peers = [
        Peer {
            options: "password \"s3cret#1\"; bfd on; direct;",
            ..Peer::new(64512, &["10.99.0.0/16", "10.98.0.0/16", "fd99::/32"])
        },
        Peer { options: "multihop; bfd on;", ..Peer::new(64602, &["10.97.0.0/16"]) },
        Peer::new(64603, &["10.96.0.0/16"]),
    ];
    let site = Site::new(64512, &peers);
    let (mut weir, notes) =
        site.migrate(include_str!("kubernetes.conf"), include_str!("kubernetes.routes"), "");
    assert_eq!(notes, [0; 0]);
    ["10.0.1.2", "10.0.2.2"].into_iter().for_each(|peer| weir.wait_for_bfd(peer));
    assert!(
        weir.neighbor("10.0.2.2").session.unwrap().bfd_multihop
            && weir.neighbor("10.0.3.2").shutdown
    );
    site.assert_weights(&weir, &[1.0, 0.0, 0.0]);

    // Only BFD can end the session this soon: its hold time is three minutes.
    let before = weir.neighbor("10.0.2.2").establishments;
    site.links[1].far.host.run("nft 'add table ip t; add chain ip t c { type filter hook output priority 0; }; add rule ip t c udp dport 4784 drop'");
    until(|| weir.neighbor("10.0.2.2").establishments, |&count| count > before);
    let words = "remote-asn = 64512\nshutdown = true\nshutdown-message = 'node is leaving'\n";
    weir.reload(&weir.config.replace("remote-asn = 64512\n", words)).unwrap();
    until(|| site.birds[0].ask("show protocols all dut"), |text| text.contains("node is leaving"));
}

#[test]
fn a_containerlab_router_whose_addresses_are_in_its_configuration() {
    let peers = [
        Peer::new(65001, &[&weighted("10.99.0.0/16", 100), "10.97.0.0/16", "10.95.0.0/16"]),
        Peer::new(
            65002,
            &[
                &weighted("10.99.0.0/16", 300),
                &with("10.97.0.0/16", "bgp_path.prepend(9)"),
                "10.98.1.0/24",
            ],
        ),
        Peer::new(65003, &["10.93.0.0/16"]),
        Peer::new(65000, &[&with("10.95.0.0/16", "bgp_med = 7")]),
        Peer::new(65000, &[]),
        Peer::new(65006, &["10.92.0.0/16"]),
    ];
    let site = Site::new(65000, &peers);
    let fresh = "for link in p1 p2; do ip -4 address flush dev $link; done; ip address delete 10.255.0.7/32 dev lo";
    let (weir, notes) =
        site.migrate(include_str!("containerlab.conf"), include_str!("containerlab.routes"), fresh);
    assert_eq!(notes, [60, 65, 72, 75]);
    assert!(weir.config.contains("id = \"10.255.0.7\""));
    site.assert_weights(&weir, &[1.0, 3.0, 0.0, 0.0, 0.0, 0.0]);
}

#[test]
fn an_edge_router_that_blackholes_by_next_hop_and_drains_by_route_map() {
    let unwanted = |prefix| with(prefix, "bgp_community.add((65535,666))");
    let leaving = with("10.99.0.0/16", "bgp_community.add((65535,0)); bgp_path.prepend(9)");
    let marked = with("10.95.0.0/16", "bgp_community.add((65535,0))");
    let peers = [
        Peer::new(65001, &["0.0.0.0/0", &leaving, "10.97.0.0/16", "10.95.0.0/16"]),
        Peer::new(65002, &["10.99.0.0/16", &unwanted("10.99.0.67/32")]),
        Peer::new(65000, &["10.96.0.0/16", &marked, &unwanted("10.99.0.66/32")]),
    ];
    let site = Site::new(65000, &peers);
    let (weir, notes) = site.migrate(include_str!("edge.conf"), include_str!("edge.routes"), "");
    assert_eq!(notes, [0; 0]);
    site.assert_weights(&weir, &[1.0, 0.0, 0.0]);
}
