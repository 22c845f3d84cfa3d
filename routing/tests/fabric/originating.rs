//! The routes that the configuration makes: defaults for single neighbours, aggregates and static routes.

use std::net::IpAddr;

use ipnet::IpNet;
use weir_routing::statics::StaticTarget;

use crate::bgp::{self, attribute, sequence, words};
use crate::network::Condition;
use crate::star::Star;
use crate::{SERVICE_V4, parse};

const DEFAULT: &str = "0.0.0.0/0";

/// The UPDATEs that have withdrawn an IPv4 prefix from a peer.
fn withdrawals(star: &Star, at: usize) -> usize {
    let updates = star.speakers[at].messages.iter().filter(|it| it.0 == bgp::UPDATE);
    updates.filter(|(_, body)| body[..2] != [0, 0]).count()
}

#[test]
fn a_default_goes_to_its_neighbour_alone_whatever_the_export_policy() {
    let keys = ["default-originate = true\nexport = 'none'", "default-originate = 'ipv6'", ""];
    let mut star = Star::external(&keys, "");
    let has = |star: &Star| [0, 1, 2].map(|at| [DEFAULT, "::/0"].map(|it| star.has(at, it)));
    assert_eq!(has(&star), [[true, true], [false, true], [false, false]]);
    let route = star.route(0, DEFAULT);
    assert_eq!(route.attribute(2).unwrap(), sequence(2, &[65000]));
    assert_eq!(route.attribute(3).unwrap(), star.links[0].near.v4.octets());
    assert!(star.paths(DEFAULT).is_empty() && star.network.node(0).fib.delivered.is_empty());

    star.speakers[0].table.clear();
    star.send(0, &bgp::message(bgp::ROUTE_REFRESH, &[0, 1, 0, 1]));
    assert_eq!(has(&star)[0], [true, false]);
    star.reload("default-originate = 'ipv6'", "");
    assert_eq!(has(&star)[1], [false, false]);
    star.network.tell(0, weir_routing::Event::Retire);
    star.run(20);
    assert!(!star.has(0, DEFAULT));
}

#[test]
fn an_originated_default_and_the_learned_one_take_each_others_place_with_no_gap() {
    let mut star = Star::external(&["", "# key"], "");
    let path = |star: &Star| star.attribute(1, DEFAULT, 2).unwrap();
    star.announce(0, DEFAULT, &[]);
    assert_eq!(path(&star), sequence(2, &[65000, 65001]));
    star.reload("# key", "default-originate = 'ipv4'");
    assert_eq!(path(&star), sequence(2, &[65000]));
    star.withdraw(0, DEFAULT);
    star.announce(0, DEFAULT, &[]);
    assert_eq!(
        (path(&star), star.network.shares(0, DEFAULT)),
        (sequence(2, &[65000]), vec![("s0", 100.0)])
    );
    star.reload("default-originate = 'ipv4'", "");
    assert_eq!((path(&star), withdrawals(&star, 1)), (sequence(2, &[65000, 65001]), 0));
}

#[test]
fn a_conditional_default_follows_the_rib_and_gets_the_first_rules_changes() {
    let policy = "[[policy.up]]\nmatch.prefix = '10.98.0.0/16'\nset.med = 1\n\
                  [[policy.up]]\nmatch.prefix = '10.99.0.0/16'\nset.med = 2";
    let mut star =
        Star::external(&["", "default-originate = true\ndefault-originate-policy = 'up'"], policy);
    let med = |star: &Star| star.has(1, DEFAULT).then(|| star.attribute(1, DEFAULT, 4).unwrap()[3]);
    star.announce(0, DEFAULT, &[]);
    assert_eq!(med(&star), None);
    star.announce(0, SERVICE_V4, &[]);
    assert_eq!((med(&star), star.has(1, "::/0")), (Some(2), false));
    star.announce(0, "10.98.0.0/16", &[]);
    assert_eq!(med(&star), Some(1));
    let before = withdrawals(&star, 1);
    star.reload("set.med = 1", "set.med = 3");
    assert_eq!((med(&star), withdrawals(&star, 1)), (Some(3), before));
    star.hang_up(0);
    assert_eq!(med(&star), None);
}

/// What the kernel has for a prefix, by metric: the peers that it sends to with their weights.
fn statics(star: &Star, prefix: &str) -> Vec<(u32, Vec<(usize, f64)>)> {
    let peer =
        |to: Option<IpAddr>| star.links.iter().position(|it| to == Some(it.far.v4.into())).unwrap();
    let own = star.network.node(0).fib.statics.iter().filter(|it| it.0.0 == parse::<IpNet>(prefix));
    let describe = |(&(_, metric), target): (&(IpNet, u32), &StaticTarget)| match target {
        StaticTarget::Via(hops) => (metric, hops.iter().map(|it| (peer(it.1), it.2)).collect()),
        _ => (metric, Vec::new()),
    };
    own.map(describe).collect()
}

#[test]
fn an_aggregate_stands_while_it_has_a_contributor_and_discards_its_gaps() {
    let sections = "[[aggregate]]\nprefix = '10.96.0.0/12'\npolicy = 'tag'\n# key\n\
                    [[aggregate]]\nprefix = '10.64.0.0/10'\n[[policy.tag]]\nset.communities = '1:1'";
    let mut star = Star::external(&["", ""], sections);
    let has = |star: &Star| [SERVICE_V4, "10.96.0.0/12", "10.64.0.0/10"].map(|it| star.has(1, it));
    assert_eq!(has(&star), [false; 3]);
    star.announce(0, SERVICE_V4, &[]);
    assert_eq!((has(&star), statics(&star, "10.96.0.0/12").len()), ([true; 3], 1));
    let found = [1, 2, 6, 7, 8].map(|code| star.attribute(1, "10.96.0.0/12", code).unwrap());
    let aggregator = [words(&[65000]), vec![192, 0, 2, 1]].concat();
    assert_eq!(found, [vec![0], sequence(2, &[65000]), vec![], aggregator, words(&[0x1_0001])]);

    star.reload("# key", "summary-only = true");
    assert_eq!(
        (has(&star), star.network.shares(0, SERVICE_V4)),
        ([false, true, true], vec![("s0", 100.0)])
    );
    star.reload("prefix = '10.64.0.0/10'", "prefix = '10.64.0.0/10'\nsummary-only = true");
    assert_eq!(has(&star), [false, true, true], "one aggregate does not hide another");
    star.withdraw(0, SERVICE_V4);
    assert_eq!((has(&star), star.network.node(0).fib.statics.len()), ([false; 3], 0));
}

#[test]
fn an_aggregate_has_the_worst_origin_and_never_resolves_its_own_contributors() {
    let sections =
        "[[aggregate]]\nprefix = '10.96.0.0/12'\n[[policy.poor]]\nset.origin = 'incomplete'";
    let mut star = Star::external(&["", "import = 'poor'", ""], sections);
    star.network.add_route(star.links[0], "10.0.0.0/8", 0);
    star.announce_via(0, SERVICE_V4, "10.97.0.1", &[]);
    assert_eq!(star.attribute(2, "10.96.0.0/12", 1).unwrap(), [0]);
    star.announce(1, "10.98.0.0/16", &[]);
    assert_eq!(star.attribute(2, "10.96.0.0/12", 1).unwrap(), [2]);
    star.withdraw(1, "10.98.0.0/16");
    assert_eq!(
        (star.attribute(2, "10.96.0.0/12", 1).unwrap(), withdrawals(&star, 2)),
        (vec![0], 1)
    );
}

#[test]
fn a_static_route_follows_its_gateways_and_is_redistributed_while_it_has_one() {
    let leg = |to: &str, keys: &str| {
        format!("[[static]]\nprefix = '{SERVICE_V4}'\nvia = '{to}'\n{keys}\n")
    };
    let sections =
        ["redistribute = 'static'\n", &leg("10.0.1.2", "weight = 3"), &leg("10.94.0.1", "")]
            .concat();
    let mut star = Star::external(&["", "", ""], &sections);
    assert_eq!(statics(&star, SERVICE_V4), [(20, vec![(0, 3.0)])]);
    star.announce(1, "10.94.0.0/24", &[]);
    assert_eq!(statics(&star, SERVICE_V4), [(20, vec![(0, 3.0), (1, 1.0)])]);
    assert_eq!(star.attribute(2, SERVICE_V4, 1).unwrap(), [2]);
    star.network.set_condition(0, Condition::Cut);
    star.run(20);
    assert_eq!(statics(&star, SERVICE_V4), [(20, vec![(1, 1.0)])]);
    star.withdraw(1, "10.94.0.0/24");
    assert_eq!((statics(&star, SERVICE_V4), star.has(2, SERVICE_V4)), (vec![], false));
    assert_eq!(star.network.view(0).unusable_statics().count(), 1);
}

#[test]
fn static_routes_never_come_to_rest_on_themselves_or_on_each_other() {
    let sections = "resolve-via-default = true\n[[static]]\nprefix = '10.94.0.0/16'\nvia = '10.94.0.1'\n\
                    [[static]]\nprefix = '10.92.0.0/16'\nvia = '10.93.0.1'\n\
                    [[static]]\nprefix = '10.93.0.0/16'\nvia = '10.92.0.1'\n\
                    [[static]]\nprefix = '10.91.0.0/16'\nvia = '10.90.0.1'\n\
                    [[static]]\nprefix = '10.90.0.1/32'\nvia = '10.0.1.2'";
    let mut star = Star::external(&[""], sections);
    star.announce(0, "10.94.0.0/24", &[]);
    star.announce(0, DEFAULT, &[]);
    assert_eq!(statics(&star, "10.94.0.0/16").len(), 1);
    star.withdraw(0, "10.94.0.0/24");
    let left = star.network.node(0).fib.statics.keys().map(|it| it.0.to_string());
    assert_eq!(Vec::from_iter(left), ["10.90.0.1/32", "10.91.0.0/16"]);
}

#[test]
fn a_floating_static_route_is_advertised_only_for_want_of_a_learned_one() {
    let sections = format!(
        "redistribute = 'static'\n[[static]]\nprefix = '{SERVICE_V4}'\ndiscard = true\nmetric = 3000"
    );
    let mut star = Star::external(&["", ""], &sections);
    let path = |star: &Star| star.attribute(1, SERVICE_V4, 2).unwrap();
    assert_eq!(path(&star), sequence(2, &[65000]));
    star.announce(0, SERVICE_V4, &[]);
    assert_eq!(
        (path(&star), star.network.shares(0, SERVICE_V4)),
        (sequence(2, &[65000, 65001]), vec![("s0", 100.0)])
    );
    star.withdraw(0, SERVICE_V4);
    assert_eq!(path(&star), sequence(2, &[65000]));
}

#[test]
fn a_prefix_that_needs_a_route_is_announced_only_while_the_host_has_one() {
    let keys = format!(
        "announce = ['{SERVICE_V4}', '10.0.2.0/24', '10.98.0.0/16']\nannounce-needs-route = true"
    );
    let mut star = Star::external(&["", ""], &keys);
    let has = |star: &Star| [SERVICE_V4, "10.0.2.0/24", "10.98.0.0/16"].map(|it| star.has(0, it));
    star.network.add_route(star.links[0], "10.98.0.0/15", 0);
    star.run(20);
    assert_eq!(has(&star), [false, true, false]);
    star.network.add_route(star.links[0], SERVICE_V4, 5000);
    star.network.set_condition(1, Condition::Cut);
    star.run(20);
    assert_eq!(has(&star), [true, false, false]);
}

#[test]
fn a_policy_tells_routes_apart_by_interface_and_by_source() {
    let sections = "redistribute = ['connected', 'kernel']\noriginate = 'own'\n\
                    [[policy.own]]\nmatch = { source = 'connected', interface = ['lo', 's1'] }\n\
                    [[policy.own]]\nmatch = { source = 'kernel', interface = 's1' }\n\
                    [[policy.out]]\nmatch.interface = 's1'\nset.med = 7\n[[policy.out]]\nmatch.source = 'connected'";
    let mut star = Star::external(&["export = 'out'", "", ""], sections);
    star.network.add_route(star.links[1], "10.91.0.0/16", 0);
    star.network.add_route(star.links[2], "10.92.0.0/16", 0);
    star.announce(1, "10.93.0.0/16", &attribute(0x80, 4, &words(&[1])));
    star.announce(2, "10.94.0.0/16", &[]);
    let sent = star.speakers[0].table.iter().filter(|it| it.0.addr().is_ipv4());
    let sent = sent
        .map(|(prefix, route)| format!("{prefix} {}", route.attribute(4).map_or(0, |it| it[3])));
    assert_eq!(
        Vec::from_iter(sent),
        ["10.0.2.0/24 7", "10.91.0.0/16 7", "10.93.0.0/16 7", "192.0.2.1/32 0"]
    );
}

#[test]
fn a_static_route_resolves_over_a_shorter_one_and_yields_to_a_subnet() {
    let sections = "[[static]]\nprefix = '10.91.1.0/24'\nvia = '10.90.0.1'\n\
                    [[static]]\nprefix = '10.90.0.0/16'\nvia = '10.0.1.2'\n\
                    [[static]]\nprefix = '10.90.0.0/16'\nvia = '10.77.0.1'\nmetric = 9\n\
                    [[static]]\nprefix = 'fd00:1::/64'\ndiscard = 'blackhole'";
    let mut star = Star::external(&[""], sections);
    assert_eq!(statics(&star, "10.91.1.0/24"), [(20, vec![(0, 1.0)])]);
    assert_eq!(
        (statics(&star, "fd00:1::/64"), star.network.view(0).unusable_statics().count()),
        (vec![], 0)
    );
    star.network.set_condition(0, Condition::Cut);
    star.run(20);
    assert_eq!([statics(&star, "10.91.1.0/24").len(), statics(&star, "fd00:1::/64").len()], [0, 1]);
}

#[test]
fn a_static_route_and_a_learned_one_do_not_keep_each_other_alive() {
    let mut star =
        Star::external(&["", ""], "[[static]]\nprefix = '10.60.0.0/16'\nvia = '10.70.0.1'");
    star.announce(0, "10.32.0.0/11", &[]);
    star.announce_via(1, "10.70.0.0/16", "10.60.0.1", &[]);
    star.withdraw(0, "10.32.0.0/11");
    assert_eq!((statics(&star, "10.60.0.0/16"), star.has(0, "10.70.0.0/16")), (vec![], false));
}

#[test]
fn an_aggregate_that_is_not_installed_discards_nothing() {
    let sections = "[kernel]\ninstall = 'none'\n[[aggregate]]\nprefix = '10.96.0.0/12'";
    let mut star = Star::external(&["", ""], sections);
    star.announce(0, SERVICE_V4, &[]);
    assert_eq!((star.has(1, "10.96.0.0/12"), statics(&star, "10.96.0.0/12").len()), (true, 0));
    star.reload("'none'", "'all'");
    assert_eq!(statics(&star, "10.96.0.0/12").len(), 1);
}
