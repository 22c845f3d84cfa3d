//! A router among BIRD peers, and what they and its kernel have from it.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;
use weir_lab::frames::Packet;
use weir_lab::peers::{Bird, Frr};
use weir_lab::{End, Host, Link, TARGETS, Tap, Weir, deliver, eventually, until};

/// One peer, which sends only its own routes.
pub struct Peer {
    pub asn: u32,
    /// Each a prefix, with any statements in braces.
    pub routes: Vec<String>,
    /// More options for its session.
    pub options: &'static str,
    pub is_unnumbered: bool,
    pub is_over_ipv6: bool,
}

impl Peer {
    pub fn new(asn: u32, routes: &[&str]) -> Self {
        let routes = routes.iter().map(|&it| it.into()).collect();
        Self { asn, routes, options: "", is_unnumbered: false, is_over_ipv6: false }
    }

    fn protocols(&self, Link { near, far, .. }: &Link, router_asn: u32) -> String {
        let statics = |version: &str, is_ipv6| {
            let own = self
                .routes
                .iter()
                .map(|it| it.split_once(' ').unwrap_or((it, "")))
                .filter(|it| it.0.contains(':') == is_ipv6);
            let lines = String::from_iter(
                own.map(|(prefix, rest)| format!("route {prefix} blackhole {rest};\n")),
            );
            format!("protocol static {{ {version};\n{lines}}}\n")
        };
        let (local, remote, adverts) = match (self.is_unnumbered, self.is_over_ipv6) {
            (true, _) => (
                link_local(far),
                link_local(near),
                "protocol radv { interface \"router\" { max ra interval 4; min delay 1; default lifetime 0; }; }",
            ),
            (_, true) => (far.v6.to_string(), near.v6.to_string(), ""),
            _ => (far.v4.to_string(), near.v4.to_string(), ""),
        };
        let (Self { asn, options, .. }, channel) =
            (self, "import all; export where source = RTS_STATIC; next hop self;");
        let extended = if self.is_unnumbered { "extended next hop on;" } else { "" };
        let interface = if self.is_unnumbered { "interface \"router\";" } else { "" };
        format!(
            "{}{}{adverts}\nprotocol bfd {{ }}\nprotocol bgp dut {{ local {local} as {asn}; neighbor {remote} as {router_asn}; {options}
            {interface} graceful restart off; connect delay time 1; connect retry time 1; error wait time 1, 1;
            ipv4 {{ {channel} {extended} }}; ipv6 {{ {channel} }}; }}\n",
            statics("ipv4", false),
            statics("ipv6", true),
        )
    }
}

fn link_local(end: &End) -> String {
    let listing =
        end.host.run(&format!("ip -6 -brief address show dev {} scope link", end.interface));
    listing.split_whitespace().last().and_then(|it| it.split('/').next()).unwrap().into()
}

/// The router's interfaces are `client`, and then `p1`, `p2` and so on.
pub struct Site {
    uplink: Link,
    pub links: Vec<Link>,
    pub birds: Vec<Bird>,
}

/// Translates a configuration in a host. Returns the result, and the numbers of the lines that are listed.
pub fn translate(host: &Host, config: &str) -> (String, Vec<usize>) {
    host.write("/run/saved.conf", config);
    let text = host.weir("", "init --from-frr /run/saved.conf 2> /run/notes").unwrap();
    let notes = host.read("/run/notes");
    println!("{text}\n{notes}");
    let numbers =
        notes.lines().filter_map(|it| it.split_once(": line ")?.1.split(':').next()?.parse().ok());
    (text, numbers.collect())
}

impl Site {
    pub fn new(asn: u32, peers: &[Peer]) -> Self {
        let client = Host::new("client");
        let router = client.sibling("router");
        let uplink = client.connect(&router);
        router.run("sysctl net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1");
        router.run("ip address add 10.255.0.1/32 dev lo; ip address add fd55::1/128 dev lo");
        let wire = |(number, peer): (u8, &Peer)| {
            let host = client.sibling(&format!("p{number}"));
            let link = if peer.is_unnumbered {
                router.connect_unnumbered(&host)
            } else {
                router.connect(&host)
            };
            host.serve();
            let bird =
                Bird::start(&host, &format!("10.254.0.{number}"), &peer.protocols(&link, asn));
            (link, bird)
        };
        let (links, birds) = (1..).zip(peers).map(wire).unzip();
        Self { uplink, links, birds }
    }

    /// Runs FRR, and then Weir with the translation, and holds both to the `expected` routes. `between` is run in
    /// the router once FRR has gone. Returns the agent, and the lines that the translation lists.
    #[track_caller]
    pub fn migrate(&self, config: &str, expected: &str, between: &str) -> (Weir, Vec<usize>) {
        let host = &self.uplink.far.host;
        let commands = config.rsplit("Current configuration:").next().unwrap().replace('\r', "");
        let frr =
            Frr::start_with_statics(host, &format!("bgp route-map delay-timer 1\n{commands}"));
        self.wait_for("FRR", expected);
        let (text, notes) = translate(host, config);
        drop(frr);
        host.wait_for_no_listener();
        host.run(&format!("ip nexthop flush; for p in bgp 196; do ip route flush proto $p; ip -6 route flush proto $p; done; {between}"));
        until(|| self.routes(), BTreeSet::is_empty);
        let weir = Weir::start(host, &text);
        self.wait_for("Weir", expected);
        (weir, notes)
    }

    #[track_caller]
    fn wait_for(&self, who: &str, expected: &str) {
        let expected = BTreeSet::from_iter(expected.lines().map(String::from));
        eventually(|| {
            let found = self.routes();
            let lines = |sign, of: &BTreeSet<String>, but| {
                String::from_iter(of.difference(but).map(|it| format!("\n{sign} {it}")))
            };
            let differences = lines('-', &expected, &found) + &lines('+', &found, &expected);
            if differences.is_empty() {
                Ok(())
            } else {
                Err(format!("{who} differs:{differences}"))
            }
        });
    }

    fn routes(&self) -> BTreeSet<String> {
        let sent = (1..).zip(&self.birds).flat_map(|(number, bird)| {
            received(bird).into_iter().map(move |it| format!("p{number} {it}"))
        });
        let installed =
            ["-4", "-6"].into_iter().flat_map(|version| installed(&self.uplink.far.host, version));
        sent.chain(installed.map(|it| format!("kernel {it}"))).collect()
    }

    /// Counts the client's packets for the IPv4 service at each peer.
    #[track_caller]
    pub fn assert_weights(&self, weir: &Weir, weights: &[f64]) {
        let used = self.links.iter().zip(weights).filter(|it| *it.1 > 0.0);
        weir.wait_for_weights(
            TARGETS[0],
            &Vec::from_iter(used.map(|(link, &weight)| (&*link.near.interface, weight))),
        );
        let (taps, before) = (
            Vec::from_iter(self.links.iter().map(|it| Tap::open(&it.far))),
            weir.host.kernel_forwarded(),
        );
        let frames = Packet::over(&self.uplink, TARGETS[0]).flows(1200);
        deliver(&Tap::sender(&self.uplink.near), &frames, &taps).assert_weights(weights);
        assert_eq!(weir.host.kernel_forwarded(), before);
    }
}

/// A line for each path that a peer has from the router, with its attributes as BIRD prints them.
fn received(bird: &Bird) -> Vec<String> {
    let (mut all, mut prefix) = (Vec::<String>::new(), "");
    let text = bird.ask("show route all protocol dut").replace('\r', "");
    for line in text.lines() {
        if let Some((name, value)) =
            line.trim().strip_prefix("BGP.").and_then(|it| it.split_once(':'))
        {
            // A link-local next hop beside a global one says nothing more.
            let value = if name == "next_hop" {
                let first = value.split_whitespace().find(|it| *it != "::").unwrap();
                if first.starts_with("fe80") { "link-local" } else { first }
            } else {
                value.trim()
            };
            all.last_mut().unwrap().push_str(format!("; {name} {value}").trim_end());
        } else if line.contains("[dut ") {
            prefix = line.split(' ').next().filter(|it| !it.is_empty()).unwrap_or(prefix);
            all.push(prefix.into());
        }
    }
    all
}

/// A line for each prefix that a routing daemon has put into the kernel, with the percentages of its best route.
fn installed(host: &Host, version: &str) -> Vec<String> {
    let all: Vec<Value> =
        serde_json::from_str(&host.run(&format!("ip -json {version} route"))).unwrap();
    let mut best = BTreeMap::new();
    for route in all.iter().filter(|it| it["protocol"] != "kernel" && it["protocol"] != "ra").rev()
    {
        let hops = route["nexthops"].as_array().map_or(std::slice::from_ref(route), Vec::as_slice);
        let weight = |hop: &Value| hop["weight"].as_f64().unwrap_or(1.0);
        let sum: f64 = hops.iter().map(weight).sum();
        let shares = BTreeSet::from_iter(hops.iter().map(|it| {
            format!(" {} {:.0}%", it["dev"].as_str().unwrap_or("?"), 100.0 * weight(it) / sum)
        }));
        let target =
            route["type"].as_str().map_or(String::from_iter(shares), |kind| format!(" {kind}"));
        let source = route["prefsrc"]
            .as_str()
            .filter(|_| route["type"].is_null())
            .map(|it| format!(" from {it}"))
            .unwrap_or_default();
        best.insert(route["dst"].as_str().unwrap(), target + &source);
    }
    best.into_iter().map(|(prefix, target)| format!("{prefix}{target}")).collect()
}
