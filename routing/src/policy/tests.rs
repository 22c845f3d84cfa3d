use ipnet::IpNet;
use proptest::prelude::*;
use proptest::sample::select;
use weir_bgp::{Asn, ExtendedCommunity, Transitivity};

use super::*;
use crate::testing::{as_path, bytes, config, seeded};
use crate::work::Work;

/// Runs a route with the path 65001 65002, the community 1:1 and a non-transitive 400G through a
/// policy whose rules are separated by `;`.
fn run(rules: &str, prefix: &str) -> Option<Attributes> {
    let text: String = rules.split(';').map(|rule| format!("[[policy.test]]\n{rule}\n")).collect();
    let policy = config(&text).policy("test");
    let mut attributes = Attributes { as_path: as_path("65001 65002"), ..Attributes::default() };
    attributes.add_community("1:1".parse().unwrap());
    attributes.extended.push(ExtendedCommunity(bytes("4004 0001 513a43b7").try_into().unwrap()));
    let (topic, findings) = (Topic::Prefix(prefix.parse().unwrap()), &mut Findings::default());
    let accepted =
        policy.evaluate(topic, (&attributes, Provenance::default()), findings, &Work::default())?;
    let transitivity = Transitivity::Transitive;
    let form = LinkBandwidthForm { asn: Asn(65000), transitivity, extended_type: None };
    policy.apply(&accepted, &mut attributes, form, None);
    Some(attributes)
}

fn set(changes: &str) -> Attributes {
    run(&format!("set = {{ {changes} }}"), "10.1.0.0/16").unwrap()
}

fn communities(attributes: &Attributes) -> String {
    weir_bgp::text::join(attributes.all_communities(), " ")
}

#[test]
fn each_condition_accepts_and_refuses() {
    for (holds, fails) in [
        ("prefix = ['10.1.0.0/16']", "prefix = ['10.0.0.0/8']"),
        (
            "prefix = ['::/0 le 128', '10.0.0.0/8 le 16']",
            "prefix = ['10.0.0.0/8 le 15', '::/0 le 128']",
        ),
        ("prefix = ['10.0.0.0/8 ge 16']", "prefix = ['10.0.0.0/8 ge 17 le 24']"),
        ("as-path = '^65001_'", "as-path = '^65002_'"),
        ("as-path = '_65002$'", "as-path = '_5002$'"),
        ("as-path = '_65001_65002_'", "as-path = '^$'"),
        ("community = ['2:2', '1:1']", "community = ['1:1:1', 'no-export']"),
        (
            "prefix = ['deny 10.0.0.0/8', '10.0.0.0/8 le 32']",
            "prefix = ['deny 10.0.0.0/8 le 16', '10.1.0.0/16']",
        ),
        ("as-path = ['_65002_', 'deny .*']", "as-path = ['deny _65002_', '.*']"),
        ("community = ['deny 1:1 2:2', '/^1:/']", "community = ['1:1 2:2', 'deny 1:1', '/.*/']"),
        ("large-community = '/^$/'", "large-community = '/1/'"),
        ("family = 'ipv4'", "family = 'ipv6'"),
        ("origin = 'igp', med = 0, local-preference = 100", "med = 1"),
        ("evpn = false", "evpn-type = 5"),
        ("has-bandwidth = true", "has-bandwidth = false"),
        ("min-bandwidth = '400G'", "min-bandwidth = '401G'"),
        ("max-bandwidth = '400G'", "max-bandwidth = '399G'"),
        ("has-bandwidth = true, as-path = '1'", "has-bandwidth = true, as-path = '9'"),
    ] {
        assert!(run(&format!("match = {{ {holds} }}"), "10.1.0.0/16").is_some(), "{holds}");
        assert!(run(&format!("match = {{ {fails} }}"), "10.1.0.0/16").is_none(), "{fails}");
    }
}

#[test]
fn a_rule_can_call_continue_and_jump_and_later_rules_then_see_its_changes() {
    let outcome = |rules: &str| {
        run(rules, "10.1.0.0/16").map(|it| communities(&it).replace(" 0x40040001513a43b7", ""))
    };
    let (mark, marked) =
        ("set.add-communities = '2:2'", "match.community = '2:2'\nset.add-communities = '3:3'");
    assert_eq!(outcome(&format!("{mark}\naction = 'next'; {marked}")), None);
    assert_eq!(outcome(&format!("{mark}\naction = 'continue'; {marked}")).unwrap(), "1:1 2:2 3:3");
    assert_eq!(outcome("action = 'continue'"), None);
    assert_eq!(
        outcome(&format!("action = 'continue'\ngoto = 'z'; action = 'reject'; name = 'z'\n{mark}"))
            .unwrap(),
        "1:1 2:2"
    );
    let inner = format!("[[policy.inner]]\n{marked}");
    assert_eq!(
        outcome(&format!("{mark}\ncall = 'inner'; action = 'reject'\n{inner}")).unwrap(),
        "1:1 2:2 3:3"
    );
    assert_eq!(
        outcome(&format!("call = 'inner'; action = 'accept'\n{inner}")),
        None,
        "the call rejects"
    );
    let last = "match.community = '3:3'\nset.remove-communities = ['deny 3:3', '/.*/']";
    assert_eq!(
        outcome(&format!("{mark}\ncall = 'inner'\naction = 'continue'; {last}\n{inner}")).unwrap(),
        "3:3"
    );
}

#[test]
fn numbers_and_paths_are_changed_from_what_they_were() {
    let changed = set(
        "add-med = -5, add-local-preference = 20, remove-asns = '65001', repeat-first-as = 2, prepend = 7",
    );
    let found = (changed.med, changed.local_preference, changed.as_path.to_string());
    assert_eq!(found, (Some(0), Some(120), "7 65002 65002 65002".into()));
    assert_eq!(set("remove-asns = '64512-65534'").as_path.0.len(), 0);
}

#[test]
fn the_first_rule_that_decides_ends_the_policy() {
    let rules = "set.med = 1\naction = 'next'; match.prefix = ['10.1.0.0/16']\naction = 'reject'; set.local-preference = 2; set.med = 3";
    assert_eq!(run(rules, "10.1.0.0/16"), None);
    let accepted = run(rules, "10.2.0.0/16").unwrap();
    assert_eq!((accepted.med, accepted.local_preference), (Some(1), Some(2)));
    assert_eq!(run("action = 'next'", "10.2.0.0/16"), None);
}

#[test]
fn prepends_keep_their_order() {
    assert_eq!(set("prepend = [7, 8]").as_path.to_string(), "7 8 65001 65002");
}

#[test]
fn communities_of_each_size_are_added_removed_and_replaced() {
    let added = set(
        "add-communities = ['1:1', 'no-export', '1:2:3', 'target:70000:5'], bandwidth = 'none'",
    );
    assert_eq!(communities(&added), "1:1 no-export target:70000:5 1:2:3");
    assert_eq!(communities(&set("remove-communities = ['1:1', '0x40040001513a43b7']")), "");
    assert_eq!(communities(&set("communities = ['2:2']")), "2:2 0x40040001513a43b7");
}

#[test]
fn a_new_bandwidth_leaves_none_of_the_other_transitivity() {
    assert_eq!(communities(&set("bandwidth = '10G'")), "1:1 0x0004fde84e9502f9");
}

#[test]
fn transitivity_and_the_as_field_can_be_set_without_the_value() {
    let transitive = set("bandwidth-transitive = true, bandwidth-asn = 70000");
    assert_eq!(communities(&transitive), "1:1 0x00045ba0513a43b7");
    let non_transitive = set("bandwidth = '10G', bandwidth-transitive = false");
    assert_eq!(communities(&non_transitive), "1:1 0x4004fde84e9502f9");
}

/// A rule from a few prefixes, paths and communities, so that many rules match one route.
fn rule() -> impl Strategy<Value = String> {
    let lines = [
        "0.0.0.0/0 le 32",
        "10.0.0.0/8 ge 16 le 20",
        "10.1.0.0/16",
        "10.1.0.0/16 le 24",
        "deny 10.0.0.0/8 le 16",
    ];
    let lists = prop::option::of(prop::collection::vec(select(lines.to_vec()), 0..3));
    let others = [
        "",
        "",
        "as-path = '_2$'",
        "community = ['1:1']",
        "evpn = true",
        "evpn = false",
        "family = 'ipv6'",
        "evpn-type = 5",
    ];
    let action = select(vec!["accept", "reject", "next", "next"]);
    (lists, select(others.to_vec()), action).prop_map(|(list, other, action)| {
        let list = list.map(|it| format!("prefix = {it:?}")).unwrap_or_default();
        format!("[[policy.test]]\naction = '{action}'\n[policy.test.match]\n{list}\n{other}\n")
    })
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn the_trie_and_the_findings_agree_with_trying_each_rule_in_turn(
        rules in prop::collection::vec(rule(), 0..8),
        path in select(vec!["1 2", "2 1"]),
    ) {
        let policy = config(&rules.concat()).policy("test");
        let attributes = Attributes { as_path: as_path(path), ..Attributes::default() };
        let prefixes = ["10.1.0.0/16", "10.1.2.0/24", "10.2.0.0/20", "11.0.0.0/8", "fd00::/8"];
        let prefixes = prefixes.map(|it| it.parse::<IpNet>().unwrap());
        let topics = prefixes.into_iter().flat_map(|it| [Topic::Prefix(it), Topic::Evpn(5, Some(it))]);
        let mut findings = Findings::default();
        for topic in topics.chain([Topic::Evpn(3, None)]) {
            let all = policy.rules().iter().enumerate();
            let holding: Vec<_> = all.filter(|it| it.1.condition.holds(topic, &attributes, Provenance::default())).collect();
            let last = holding.iter().position(|it| it.1.action != Action::Next);
            let last = last.filter(|&at| holding[at].1.action == Action::Accept);
            let expected = last.map(|at| Vec::from_iter(holding[..=at].iter().map(|it| it.0)));
            let found = policy.evaluate(topic, (&attributes, Provenance::default()), &mut findings, &Work::default());
            prop_assert_eq!(found.map(|it| it.places().map(|it| it as usize).collect()), expected, "{:?}", topic);
        }
    }
}

#[test]
fn a_long_list_and_a_long_path_cost_a_prefix_next_to_nothing() {
    let lines: Vec<_> = (0..10_000).map(|n| format!("10.{}.{}.0/24", n / 256, n % 256)).collect();
    let text = format!("[[policy.test]]\nmatch = {{ prefix = {lines:?}, as-path = '_7$' }}");
    let policy = config(&text).policy("test");
    let attributes = Attributes { as_path: as_path(&"7 ".repeat(2000)), ..Attributes::default() };
    let (mut findings, work) = (Findings::default(), Work::default());
    for line in &lines[..2000] {
        let topic = Topic::Prefix(line.parse().unwrap());
        assert!(
            policy
                .evaluate(topic, (&attributes, Provenance::default()), &mut findings, &work)
                .is_some()
        );
    }
    assert!(work.spent() < 2500, "{}", work.spent());
}
