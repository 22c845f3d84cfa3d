//! The example configurations, and every fenced block of the manual.

use weir::api::report::Hook;
use weir_lab::peers::Frr;
use weir_lab::{
    Host, SERVICE_V4, Speaker, Star, System, Weir, bgp, contained, eventually, veth_hook,
    weir_binary, words, workspace,
};

fn example(name: &str) -> String {
    std::fs::read_to_string(workspace().join(format!("examples/{name}.toml"))).unwrap()
}

/// The text of each block of a kind, in the order of the pages. Panics at a kind that no test runs.
fn blocks(wanted: &str) -> Vec<String> {
    let mut found = Vec::new();
    for (path, page) in crate::docs::pages() {
        assert!(!page.contains("~~~"), "{path:?}: fence blocks with backticks");
        for (fence, text) in page.split("```").skip(1).step_by(2).flat_map(|it| it.split_once('\n'))
        {
            let kind = match (path.file_stem().unwrap().to_str().unwrap(), fence) {
                ("tutorial", "sh") => "tutorial",
                ("tutorial", "text") => "tutorial output",
                (_, "toml" | "frr" | "console" | "sh") => fence,
                (_, "text diagram" | "mermaid") | ("architecture", "text") => "diagram",
                _ => panic!("{path:?}: no test runs a block of kind {fence:?}:\n{text}"),
            };
            found.extend((kind == wanted).then(|| text.to_owned()));
        }
    }
    assert!(!found.is_empty(), "no block is of kind {wanted:?}");
    found
}

/// Whether output is as a page shows it. Spacing does not count, and `...` stands for any text.
fn is_shown(output: &str, shown: &str) -> bool {
    // On an old kernel a veth forwards in tc.
    let shown = &shown.replace("by XDP", if veth_hook() == Hook::Tc { "by tc" } else { "by XDP" });
    let (output, shown) = (format!("\0{}\0", words(output)), format!("\0{}\0", words(shown)));
    let mut parts = shown.split("...").map(|part| part.trim());
    parts.try_fold(&*output, |rest, part| Some(rest.split_once(part)?.1)).is_some()
}

/// A script in which `weir` is the agent under test.
fn with_weir(script: &str) -> String {
    format!("export PATH='{}':$PATH; {script}", weir_binary().with_file_name("").display())
}

/// Joins two hosts, each given by its index and its port's number. Both numbers go into the port's
/// MAC address, so that the transcripts can show link-local addresses.
fn wire(hosts: &[Host], ends: [(usize, u8); 2]) {
    let link = hosts[ends[0].0].connect_unnumbered(&hosts[ends[1].0]);
    for (end, (host, port)) in [link.near, link.far].iter().zip(ends) {
        end.set("down");
        end.set(&format!("name eth{port} address 02:00:00:00:{host:02}:{port:02}"));
        end.host.run(&format!("ip link set eth{port} up"));
    }
}

/// The hosts of `docs/example-network.md`, and the agents of all but the client.
fn example_network() -> ([Host; 8], [Weir; 7]) {
    let first = Host::new("client");
    let hosts = ["client", "leaf", "server", "anycast", "pe1", "pe2", "spine1", "spine2"]
        .map(|name| first.sibling(name));
    let [client, leaf, server, anycast, pe1, pe2, spine1, spine2] = &hosts;
    wire(&hosts, [(0, 0), (1, 0)]);
    for (router, uplink) in [(1, 1), (2, 0), (3, 0), (4, 0), (5, 0)] {
        wire(&hosts, [(router, uplink), (6, router as u8)]);
        wire(&hosts, [(router, uplink + 1), (7, router as u8)]);
    }
    for (pe, address) in [(pe1, "192.0.2.11"), (pe2, "192.0.2.12")] {
        pe.run(&format!(
            "ip address add {address}/32 dev lo; for n in 2 3 4 5; do ip link add eth$n up type veth peer far$n; \
             sysctl net.ipv6.conf.far$n.disable_ipv6=1; ip link set far$n up; done"
        ));
    }
    pe2.run("ip link set far5 down");
    client.run("ip address add 10.1.0.2/24 dev eth0; ip route add default via 10.1.0.1");
    leaf.run("ip address add 10.1.0.1/24 dev eth0");
    server.run("ip address add 10.1.0.10/32 dev lo");
    // The anycast server imports no routes, and answers by a default route through spine1.
    anycast.run("ip address add 192.0.2.53/32 dev lo; ip -4 route add default via inet6 fe80::ff:fe00:603 dev eth0");
    let configs = [
        (leaf, example("leaf")),
        (server, example("host")),
        (anycast, example("anycast")),
        (pe1, example("pe")),
        (pe2, example("pe").replace("192.0.2.11", "192.0.2.12").replace("65011", "65012")),
        (spine1, example("spine")),
        (spine2, example("spine").replace("10.255.0.1", "10.255.0.2").replace("100G", "300G")),
    ];
    let agents = configs.map(|(host, config)| Weir::start(host, &config));
    (hosts, agents)
}

#[test]
fn the_example_network_works_and_each_transcript_is_what_it_prints() {
    let (hosts, [leaf, server, anycast, pe, _, spine, _]) = &example_network();
    anycast.cli("announce 192.0.2.53 --weight 8");
    server.wait_for_weights("192.0.2.53", &[("eth0", 1.0), ("eth1", 4.0)]);
    leaf.wait_for_weights("192.0.2.53", &[("eth1", 1.0), ("eth2", 3.0)]);
    spine.wait_for_weights("10.1.0.10", &[("eth2", 1.0)]);
    server.host.run("ping -c1 -w30 -I 10.1.0.10 192.0.2.53");
    assert!(anycast.try_cli("announce 192.0.2.54").is_err());
    pe.wait_for_weights("10.1.0.1", &[("eth0", 1.0), ("eth1", 1.0)]);
    for subject in ["segments", "tenant-routes", "evpn-routes"] {
        pe.assert_schema(subject, &format!("show {subject}"));
    }

    let _traffic = contained("ping", &hosts[0], "ping -q -i 0.1 -c 6000 192.0.2.53");
    for transcript in blocks("console") {
        let mut lines = transcript.lines().peekable();
        while let Some(line) = lines.next() {
            let (name, command) = line.split_once("$ ").expect("a prompt");
            let host = hosts.iter().find(|host| host.name() == name).expect("an example host");
            let shown =
                Vec::from_iter(std::iter::from_fn(|| lines.next_if(|it| !it.contains("$ "))));
            let script =
                with_weir(&format!("cd '{}'; timeout 30 {command}", workspace().display()));
            eventually(|| match host.try_run(&script)? {
                output if is_shown(&output, &shown.join("\n")) => Ok(()),
                output => Err(format!("`{line}` prints:\n{output}")),
            });
        }
    }
}

#[test]
fn the_mnh_sender_spreads_a_routers_traffic() {
    let mut star = Star::new(3);
    star.forwarding =
        "[[neighbor]]\naddress = '10.0.0.1'\nremote-asn = 'internal'\nmnh = ['ipv4-unicast']"
            .into();
    for link in star.links.iter() {
        link.far.host.run("ip route add local 203.0.113.0/24 dev lo");
    }
    let router = Weir::start(star.host(), &star.config().replace("asn = 65000", "asn = 65010"));
    let _sender = Weir::start(&star.uplink.near.host, &example("mnh-sender"));
    star.wait_for_target(&router, "203.0.113.1", &[70.0, 30.0, 0.0]);
    star.send_flows("203.0.113.1", 2000).assert_weights(&[70.0, 30.0, 0.0]);
    router.assert_schema("routes", "show routes");
}

#[test]
fn the_labelled_router_pushes_a_neighbours_label() {
    let star = Star::new(1);
    let config = example("labels").replace("\"edge0\", ", "").replace("core0", "client");
    let router = Weir::start(star.host(), &config.replace("core1", "s0"));
    let mut peer = Speaker::connect_with(&star.links[0], 65001, &bgp::LABELED);
    peer.send(&bgp::labeled(SERVICE_V4, 100, star.links[0].far.v4.into(), &bgp::as_path(&[65001])));
    router.wait_for_encapsulations(SERVICE_V4, &["push 100"]);
}

#[test]
fn the_tutorial_runs_as_it_is_written() {
    let host = Host::new("laptop");
    host.write("/run/tutorial.sh", &blocks("tutorial").concat());
    let script = with_weir("bash -e /run/tutorial.sh; echo ended $?");
    let shell = contained("the tutorial", &host, &script);
    assert_eq!(shell.wait_for_log("ended"), "ended 0");
    let (log, shown) = (shell.log(), blocks("tutorial output").join("..."));
    assert!(is_shown(&log, &format!("... {shown} ...")), "{log}");
}

#[test]
fn weir_and_frr_accept_each_configuration() {
    const ROUTER: &str = "[router]\nasn = 65000\nid = '192.0.2.1'\n";
    let host = Host::new("laptop");
    for text in blocks("toml") {
        let router = if text.contains("[router]") { "" } else { ROUTER };
        host.write(Weir::CONFIG, &format!("{router}{text}"));
        let outcome = host.weir("", &format!("check --config {}", Weir::CONFIG));
        assert!(outcome.is_ok(), "{text}{outcome:?}");
    }
    blocks("frr").iter().for_each(|text| drop(Frr::start(&host.sibling("frr"), text)));
}

/// Commands that compile Weir, each with the file and the name of the test that covers it.
const RUN_ELSEWHERE: [(&str, &str, &str); 3] = [
    ("cargo install --locked --git URL weir", "installation", "fn cargo_installs_it"),
    ("cargo xtask demo", "fabric", "fn the_demo_shows_its_four_scenes"),
    ("cargo xtask test", "main", "mod examples"),
];

#[test]
fn the_shell_commands_install_weir_and_run_it_as_a_service() {
    let host = Host::new("router");
    let _link = host.connect_unnumbered(&host.sibling("peer"));
    let system = System::boot(&host);
    // `cargo xtask package` packages the agent under test, and no manual pages are indexed.
    let mut script = format!(
        "cd /run; ip address add 192.0.2.1/32 dev lo; sudo() {{ \"$@\"; }}; dpkg() {{ command dpkg --no-triggers \"$@\"; }}
        cargo() {{ '{}' \"$2\" --binary '{}' --output target/package; }}
        ln -s /run/units/weir.service.d /etc/systemd/system; mkdir /run/units/weir.service.d\n",
        weir_binary().with_file_name("xtask").display(),
        weir_binary().display()
    );
    for line in blocks("sh").concat().lines().map(|line| line.split(" # ").next().unwrap().trim()) {
        if let Some((_, file, test)) = RUN_ELSEWHERE.iter().find(|it| it.0 == line) {
            let path = workspace().join(format!("tests/tests/lab/{file}.rs"));
            assert!(std::fs::read_to_string(path).unwrap().contains(test), "{line}");
        } else if !script.lines().any(|earlier| earlier == line) {
            script += &format!("{line}\n");
        }
    }
    system.run(&(script + "systemctl stop weir; systemctl is-active weir-expire.timer"));
}
