//! The shipped topology, deployed as containerlab and Docker do it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;

use nix::sys::signal::Signal;
use serde_json::Value;
use weir_lab::frames::Packet;
use weir_lab::{End, Host, Link, Star, Tap, Weir, deliver, eventually, parse, workspace};

use super::runtime::{Container, Spec};
use super::{assert_quarter, items, known, shipped, text, texts};

#[test]
fn a_container_that_comes_back_with_a_new_network_turns_forwarding_on_again() {
    let (old, new) = (Star::new(0), Star::new(0));
    Weir::start(old.host(), &old.config()).stop(Signal::SIGTERM);
    // Docker keeps a container's /run when it restarts the container.
    new.host().run("mkdir /run/weir");
    new.host().write("/run/weir/state.json", &old.host().read("/run/weir/state.json"));
    let _weir = Weir::start(new.host(), &new.config());
    assert_eq!(new.host().read("/proc/sys/net/ipv4/ip_forward"), "1");
}

/// Starts a node of the topology as containerlab does: privileged, and with only a management link.
fn deploy(management: &Host, name: &str, node: &Value, defaults: &Value) -> Container {
    assert_eq!(known(defaults, "kind image image-pull-policy")["kind"], "linux");
    let host = management.sibling(name);
    host.connect(management).use_as_gateway();
    let line = |key| known(node, "binds exec entrypoint cmd").get(key).map(text);
    let words = |key| line(key).map(|it| it.split_whitespace().collect());
    let mut spec = Spec::new(&defaults["image"], words("entrypoint"), words("cmd"));
    spec.make_privileged();
    for bind in texts(&node["binds"]) {
        let [source, target, "ro"] = Vec::from_iter(bind.split(':'))[..] else { panic!("{bind}") };
        let source = workspace().join("packaging/containerlab").join(source);
        spec.mount("bind", source.to_str().unwrap(), target, &["rbind", "ro"]);
    }
    Container::start(&host, &spec)
}

#[test]
fn the_containerlab_topology_divides_traffic_by_bandwidth() {
    let file = &shipped("containerlab/weir.clab.yml")[0];
    let topology = known(&file["topology"], "defaults nodes links");
    let (described, management) = (topology["nodes"].as_object().unwrap(), Host::new("eth0"));
    let nodes = BTreeMap::from_iter(described.iter().map(|(name, node)| {
        (name.as_str(), deploy(&management, name, node, &topology["defaults"]))
    }));
    for (name, node) in described {
        let is_router = node.get("entrypoint").is_none();
        eventually(|| nodes[&**name].run(if is_router { "weir show neighbors" } else { "true" }));
    }

    let mut cabled = BTreeSet::new();
    for (index, link) in (100..).step_by(2).zip(items(&topology["links"])) {
        let ends = texts(&known(link, "endpoints")["endpoints"]);
        assert!(ends.iter().all(|end| cabled.insert(*end)), "{ends:?}");
        let ends = [0, 1].map(|at| ends[at].split_once(':').unwrap());
        let [near, far] = ends.map(|(node, _)| &nodes[node].host);
        // The kernel delays news of the carrier if both ends have one index.
        near.run(&format!(
            "ip link add new0 index {index} mtu 9500 type veth peer new1 index {} mtu 9500 netns {}",
            index + 1,
            far.namespace()
        ));
        for (host, draft, name) in [(near, "new0", ends[0].1), (far, "new1", ends[1].1)] {
            host.run(&format!("ethtool -K {draft} tx off; ip link set {draft} name {name} up"));
        }
    }
    for (name, node) in described {
        texts(&node["exec"]).into_iter().for_each(|line| drop(nodes[&**name].run(line).unwrap()));
    }

    for (leaf, far_host) in [("leaf1", "10.2.0.2"), ("leaf2", "10.1.0.2")] {
        nodes[leaf].wait_for_shares(far_host, &[0.25, 0.75]);
        ["spine1", "spine2"].iter().for_each(|it| nodes[it].wait_for_shares(far_host, &[1.0]));
    }
    nodes["client"].run("ping -c 1 -w 30 -s 9000 10.2.0.2").unwrap();

    let end = |node, interface: &str, v4| {
        let host = nodes[node].host.clone();
        End { host, interface: interface.into(), v4: parse(v4), v6: Ipv6Addr::UNSPECIFIED }
    };
    let uplink =
        Link { near: end("client", "eth1", "10.1.0.2"), far: end("leaf1", "eth3", "10.1.0.1") };
    let server = end("server", "eth1", "10.2.0.2");
    server.host.serve();
    let counts = || {
        let from_spine1 = nodes["leaf2"].host.read("/sys/class/net/eth1/statistics/rx_packets");
        (parse::<usize>(&from_spine1), uplink.far.host.kernel_forwarded())
    };
    let (before, frames) = (counts(), Packet::over(&uplink, "10.2.0.2").flows(2000));
    deliver(&Tap::sender(&uplink.near), &frames, &[Tap::open(&server)]).assert_complete();
    let after = counts();
    assert_quarter(after.0 - before.0, frames.len());
    assert_eq!(after.1, before.1, "the kernel has forwarded");
}
