//! EVPN routes pass through the same RIB and the same export as prefixes.

use weir_bgp::{Attributes, EvpnFields, EvpnKey, EvpnRoute, Subject};
use weir_routing::Event;
use weir_routing::rib::Verdict::{self, *};

use crate::network::{Condition, Network, loopback};
use crate::parse;

pub const FAMILIES: &str = "families = ['ipv4-unicast', 'ipv6-unicast', 'l2vpn-evpn']";

/// A PE originates a tenant's prefix, or stops doing so. Every PE has the same distinguisher.
pub fn originate(network: &mut Network, host: usize, prefix: &str, is_on: bool) {
    let key =
        EvpnKey { subject: Subject::Prefix { prefix: parse(prefix) }, tag: 0, rd: parse("1:1") };
    let route =
        EvpnRoute::new(key, EvpnFields { vni: 5000 + host as u32, ..EvpnFields::default() });
    network.tell(host, Event::Originate(route, is_on.then(|| Attributes::default().into())));
}

/// The PEs `a` and `b` originate one route, which the spine passes on to `leaf`. The spine has `keys`
/// for every neighbour, and so has each of those for the spine. `routed` are the PEs that announce
/// their VTEPs.
fn fabric(keys: &str, routed: &[usize]) -> (Network, Vec<String>) {
    let mut network = Network::new(["a", "b", "leaf", "spine"], 1);
    (0..3).for_each(|host| _ = network.connect(host, 3));
    let config = |host| {
        let (vtep, neighbors) =
            (loopback(host), network.neighbors(host, |_| format!("{FAMILIES}\n{keys}")));
        let own = Vec::from_iter(routed.contains(&host).then(|| format!("{vtep}/32")));
        let identity = Network::identity(host);
        format!("{identity}announce = {own:?}\n[evpn]\nvtep = '{vtep}'\n{neighbors}")
    };
    let configs: Vec<_> = (0..4).map(config).collect();
    (0..4).for_each(|host| network.start(host, &configs[host]));
    (0..2).for_each(|host| originate(&mut network, host, "10.1.0.0/24", true));
    network.run(1000);
    (network, configs)
}

/// The VNI and the verdict of each of a router's paths, the best first.
fn paths(network: &Network, host: usize) -> Vec<(u32, Verdict)> {
    let all = network.view(host).rib().evpn.after(None).flat_map(|(_, route)| route.ranked());
    all.map(|path| (path.fields.vni, path.verdict)).collect()
}

#[test]
fn add_path_sends_each_pes_path_and_withdraws_it_alone() {
    assert_eq!(paths(&fabric("", &[0, 1]).0, 2), [(5000, Best)]);
    let (mut network, _) = fabric("add-path = 'both'", &[0, 1]);
    assert_eq!(paths(&network, 2), [(5000, Best), (5001, Multipath)]);
    let vteps = network.node(2).fib.evpn.values().flatten().map(|path| path.next_hop().unwrap());
    assert_eq!(vteps.collect::<Vec<_>>(), [0, 1].map(loopback));
    originate(&mut network, 0, "10.1.0.0/24", false);
    network.run(1000);
    assert_eq!(paths(&network, 2), [(5001, Best)]);
}

#[test]
fn a_path_whose_vtep_is_unreachable_loses_unless_every_one_is() {
    let (mut network, configs) = fabric("", &[1]);
    assert_eq!(paths(&network, 3), [(5001, Best), (5000, Unresolved)]);
    assert_eq!(paths(&network, 2), [(5001, Best)]);
    network.reload(1, &configs[1].replace("announce", "#"));
    network.run(1000);
    assert_eq!(paths(&network, 3), [(5000, Best), (5001, Multipath)]);
    assert_eq!(paths(&network, 2), [(5000, Best)]);

    // A PE does not send by a default route unless it is told to, so that must not make a path win.
    network.reload(0, &configs[0].replace("announce = []", "announce = ['0.0.0.0/0']"));
    network.reload(1, &configs[1]);
    network.run(1000);
    assert_eq!(paths(&network, 3), [(5001, Best), (5000, Unresolved)]);
    network.reload(3, &configs[3].replace("announce", "resolve-via-default = true\n#"));
    network.run(1000);
    assert_eq!(paths(&network, 3), [(5000, Best), (5001, Multipath)]);
}

/// The number of messages that all routers send in the second after an action.
fn messages(network: &mut Network, action: impl FnOnce(&mut Network)) -> usize {
    network.trace.clear();
    action(network);
    network.run(1000);
    let windows = network.trace.iter().flat_map(|(_, _, bytes)| bytes.windows(17));
    windows.filter(|it| it[..16] == [0xff; 16] && it[16] != 0xff).count()
}

#[test]
fn routes_share_updates_under_add_path_and_a_lost_member_is_no_news() {
    let prefixes = Vec::from_iter((0..100).map(|number| format!("10.2.{number}.0/24")));
    let announce = |it: &mut Network| prefixes.iter().for_each(|to| originate(it, 0, to, true));
    assert_eq!(messages(&mut fabric("add-path = 'both'", &[0, 1]).0, announce), 3);

    let sums = "default-bandwidth = '8G'\nadvertise-bandwidth = 'cumulative'";
    let keys = format!("{sums}\ndivide-bandwidth = 'equal'\nsend-nnhn = true");
    let withdraw = |network: &mut Network| originate(network, 1, "10.1.0.0/24", false);
    assert_eq!(messages(&mut fabric(&keys, &[0, 1]).0, withdraw), 1);
}

#[test]
fn a_restarting_spine_costs_the_leaf_no_route_and_a_lost_link_does() {
    let (mut network, configs) = fabric("", &[0, 1]);
    network.start(3, &configs[3]);
    for _ in 0..2000 {
        network.run(1);
        assert_eq!(paths(&network, 2), [(5000, Best)]);
    }
    assert!(!network.view(3).is_restarting());
    network.set_condition(0, Condition::Cut);
    network.run(100);
    assert_eq!(paths(&network, 2), [(5001, Best)]);
}

#[test]
fn a_neighbours_settings_hold_but_none_replaces_the_vtep() {
    let sent = |keys: &str| {
        let (network, _) = fabric(keys, &[0, 1]);
        let best = network.node(2).fib.evpn.values().flatten().next().cloned();
        best.map(|it| (it.next_hop().unwrap(), it.route.attributes.link_bandwidth()))
    };
    let vtep = loopback(0).into();
    assert_eq!(sent("next-hop = 'self'\nbandwidth = 'link'"), Some((vtep, None)));
    assert_eq!(sent("advertise-bandwidth = '8G'"), Some((vtep, Some(parse("8G")))));
    assert_eq!(sent("bandwidth = '16G'"), Some((vtep, Some(parse("16G")))));
    assert_eq!((sent("export = 'none'"), sent("import = 'none'")), (None, None));
}
