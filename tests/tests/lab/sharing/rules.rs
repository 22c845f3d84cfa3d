//! Forwarding rules that have an action.

use weir_lab::frames::tagged;
use weir_lab::{Star, TARGETS};

use super::{fates, from, wait_for_fate};

/// An IPv4 frame with one word of options, or an IPv6 frame with a destination options header.
fn with_options(frame: &[u8]) -> Vec<u8> {
    if frame[12] == 8 {
        let (mut header, rest) = etherparse::Ipv4Header::from_slice(&frame[14..]).unwrap();
        header.options = [1; 4].into();
        header.total_len += 4;
        header.header_checksum = header.calc_header_checksum();
        return [&frame[..14], &header.to_bytes(), rest].concat();
    }
    let mut longer = [&frame[..54], &[frame[20], 0, 1, 4, 0, 0, 0, 0], &frame[54..]].concat();
    (longer[19], longer[20]) = (frame[19] + 8, 60);
    longer
}

#[test]
fn a_rule_drops_its_packets_whatever_their_form_but_none_for_the_host() {
    for mode in ["auto", "generic"] {
        let mut star = Star::new(1);
        star.forwarding = format!(
            "xdp-mode = '{mode}'
            [[forwarding.rule]]\nprefix = ['10.99.5.7']\nmode = 'flow'
            [[forwarding.rule]]\nprefix = ['10.99.5.0/24', 'fd99:0:5::/48', '10.0.0.0/23', '0.0.0.0/8']\naction = 'drop'
            [[forwarding.rule]]\nprotocol = 'udp'\nport = 9001\naction = 'drop'"
        );
        let (weir, _speakers) = star.start_with(&[1.0]);
        for (open, closed) in TARGETS.into_iter().zip(["10.99.5.1", "fd99:0:5::1"]) {
            let (open, closed) = (star.packet(open), star.packet(closed));
            wait_for_fate(&star, &weir, closed, None, Some("rule-drop"));
            let forms = |packet: weir_lab::frames::Packet| {
                [packet.udp(18), with_options(&packet.udp(18)), packet.fragments().remove(0)]
            };
            assert_eq!(fates(&star, &forms(open)), [Some(0); 3]);
            assert_eq!(
                fates(&star, &[forms(closed), forms(open.to_port(9001))].concat()),
                [None; 6]
            );
        }
        wait_for_fate(&star, &weir, star.packet("0.1.2.3"), None, Some("rule-drop"));
        // The kernel would route what has only a priority in its tags.
        let prioritised = |frame: &[u8]| tagged(frame, 0x8100, 3 << 13);
        let (closed, before) =
            (prioritised(&star.packet("10.99.5.1").udp(18)), weir.passed("rule-drop"));
        let frames = [prioritised(&closed), closed, prioritised(&star.packet(TARGETS[0]).udp(18))];
        let forwarded = star.host().kernel_forwarded();
        fates(&star, &frames);
        assert_eq!(
            (weir.passed("rule-drop") - before, star.host().kernel_forwarded() - forwarded),
            (2, 1)
        );
        wait_for_fate(&star, &weir, star.packet("10.99.5.7"), Some(0), None);
        star.uplink.near.host.run("ping -c1 -w30 10.0.0.2");
        assert!(weir.cli("explain 10.99.5.1").contains("is dropped by a forwarding rule"));
        assert!(
            weir.cli(&star.packet(TARGETS[0]).to_port(9001).explain("udp"))
                .contains("is dropped by")
        );
        assert!(!weir.cli("explain 10.99.5.7").contains("rule-drop"));
    }
}

#[test]
fn chosen_prefixes_pass_a_stateful_firewall_in_both_directions_and_the_rest_stay_fast() {
    let mut star = Star::new(1);
    star.forwarding = "[[forwarding.rule]]\nprefix = ['10.99.5.0/24']\naction = 'kernel'
        [[forwarding.rule]]\nsource-prefix = ['10.99.5.0/24']\naction = 'kernel'"
        .into();
    let (weir, _speakers) = star.start_with(&[1.0]);
    star.host().run(
        "nft 'add table ip t; add chain ip t f { type filter hook forward priority 0; policy drop; }
            add rule ip t f ct state established accept; add rule ip t f icmp type echo-request accept
            add chain ip t n { type nat hook postrouting priority 100; }; add rule ip t n ip daddr 10.99.5.0/24 snat to 10.0.1.1'",
    );
    star.uplink.near.host.run("ping -c1 -w30 10.99.5.1");
    wait_for_fate(&star, &weir, star.packet("10.99.5.1"), None, Some("rule-kernel"));
    wait_for_fate(
        &star,
        &weir,
        from(star.packet(TARGETS[0]), "10.99.5.9"),
        None,
        Some("rule-kernel"),
    );
    wait_for_fate(&star, &weir, star.packet(TARGETS[0]), Some(0), None);
}

#[test]
fn a_rule_or_a_source_that_makes_no_sense_is_refused() {
    let host = weir_lab::Host::new("laptop");
    for (section, words) in [
        ("[[forwarding.rule]]\nport = 1", "needs `mode` or `action`"),
        ("[[forwarding.rule]]\nmode = 'flow'\naction = 'drop'", "and not both"),
        ("[[forwarding.rule]]\naction = 'accept'", "not one of"),
        (
            "[[forwarding.rule]]\nmode = 'flow'\nsource-prefix = ['10.0.0.0/8']",
            "only a rule with an `action`",
        ),
        (
            "[[forwarding.rule]]\naction = 'drop'\nprefix = ['fd00::/8']\nsource-prefix = ['10.0.0.0/8']",
            "matches nothing",
        ),
        ("[kernel]\nsource = ['10.0.0.1', '10.0.0.2']", "one source for each family"),
        ("[kernel]\nsource = ['fe80::1']", "cannot be the source"),
        ("[sflow]\naddress = '10.0.0.1'\nsampling-rate = 10", "64"),
    ] {
        host.write("/run/c.toml", &format!("[router]\nasn = 1\nid = '192.0.2.1'\n{section}"));
        let error = host.weir("", "check -c /run/c.toml").unwrap_err();
        assert!(error.contains(words), "{error}");
    }
}
