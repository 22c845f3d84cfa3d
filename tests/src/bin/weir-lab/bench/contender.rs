//! The routers whose cost is compared, and how each comes by its routes.

use ipnet::IpNet;
use weir_lab::{Link, SERVICES, Speaker, Star, TARGETS, Weir, bgp, parse, until};

pub const GIGABITS: [f64; 4] = [100.0, 200.0, 400.0, 800.0];

#[derive(Clone, Copy, PartialEq, derive_more::Display)]
pub enum Contender {
    /// Kernel multipath, behind an XDP program that only passes.
    Kernel,
    /// The kernel's routes, asked from XDP.
    #[display("XDP on bpf_fib_lookup")]
    FibLookup,
    /// Hash, rewrite and redirect, with no lookup.
    Floor,
    /// Weir in this mode, with its routes learned over BGP.
    #[display("Weir, {_0} mode")]
    Weir(&'static str),
    /// Weir in flow mode, taking the frames from a trunk.
    #[display("Weir, from a trunk")]
    Tagged,
    /// Weir pushing a label.
    #[display("Weir, MPLS push")]
    Labelled,
    /// Weir with 64 next hops on each link.
    #[display("Weir, 256 paths")]
    Wide,
    /// Weir in flow mode in tc, behind an XDP program that only passes.
    #[display("Weir in tc")]
    InTc,
    /// Weir in flow mode, on a host with 64 IPsec policies for other packets and `rp_filter`.
    #[display("Weir, IPsec and rp_filter")]
    Screened,
    /// Weir in flow mode, with sFlow at its default rate.
    #[display("Weir, sFlow")]
    Sampling,
}

/// Gives the kernel weighted routes to the services and to a table's prefixes.
pub fn route_in_kernel(star: &Star, table: &[IpNet]) {
    for (family, forwarding) in [("ipv4", "ip_forward"), ("ipv6", "conf/all/forwarding")] {
        star.host().sysctl(&format!("{family}/{forwarding}"), "1");
        star.host().sysctl(&format!("{family}/fib_multipath_hash_policy"), "1");
    }
    let route = |prefix: IpNet| {
        let next_hops = star.links.iter().zip(GIGABITS).map(|(link, rate)| {
            format!(" nexthop via {} weight {}", link.far.address_like(prefix.addr()), rate / 100.0)
        });
        format!("route add {prefix}{}\n", next_hops.collect::<String>())
    };
    let prefixes: Vec<_> = SERVICES.map(parse).into_iter().chain(table.iter().copied()).collect();
    // `ip` leaks with each line of a batch.
    for some in prefixes.chunks(50_000) {
        star.host().write("/run/routes", &some.iter().copied().map(route).collect::<String>());
        star.host().run("ip -batch /run/routes");
    }
}

/// Weir with the same routes.
pub fn route_in_weir(star: &mut Star, table: &[IpNet]) -> (Weir, Vec<Speaker>) {
    star.neighbors.fill("export = 'none'".into());
    let (weir, mut speakers) = star.start();
    for (speaker, rate) in speakers.iter_mut().zip(GIGABITS).filter(|_| !table.is_empty()) {
        speaker.announce_all(table, &bgp::gigabits(rate));
    }
    Star::offer(&mut speakers, &GIGABITS);
    star.wait_for(&weir, &GIGABITS);
    (weir, speakers)
}

/// Gives the host a policy that every packet has to be checked against, and that holds none back.
pub fn add_policy(star: &Star) {
    let policies = (0..32)
        .flat_map(|n| [format!("0.0.0.0/0 dst 10.98.{n}.0/24"), format!("::/0 dst fd98:{n}::/32")]);
    let lines =
        policies.map(|selector| format!("xfrm policy add src {selector} dir out action block\n"));
    star.host().write("/run/policies", &lines.collect::<String>());
    star.host().run("ip -batch /run/policies; sysctl -qw net.ipv4.conf.all.rp_filter=2");
}

pub fn push_labels(star: &mut Star) -> (Weir, Vec<Speaker>) {
    star.neighbors.fill("families = ['ipv4-labeled', 'ipv6-labeled']".into());
    star.capabilities = bgp::LABELED.into();
    let (weir, mut speakers) = star.start();
    for (speaker, rate) in speakers.iter_mut().zip(GIGABITS) {
        let attributes = [bgp::as_path(&speaker.path), bgp::gigabits(rate)].concat();
        for prefix in SERVICES {
            let next_hop = speaker.end.address_like(parse::<IpNet>(prefix).addr());
            speaker.send(&bgp::labeled(prefix, 100, next_hop, &attributes));
        }
    }
    star.wait_for(&weir, &GIGABITS);
    (weir, speakers)
}

/// Each server holds 64 addresses, with a session from each. Their bandwidths have no simple ratio.
pub fn spread_widely(star: &mut Star) -> (Weir, Vec<Speaker>) {
    star.forwarding +=
        "\n[[neighbor]]\nrange = '10.0.0.0/16'\nremote-asn = 'external'\nexport = 'none'";
    let (weir, mut speakers) = star.start();
    for (link, rate) in star.links.iter().zip(GIGABITS) {
        for host in 100..164 {
            let far = link.far.with_host(host);
            far.add_addresses();
            let mut speaker = Speaker::connect(&Link { far, ..link.clone() }, 64_000);
            for prefix in SERVICES.iter() {
                speaker.announce(prefix, &bgp::gigabits(rate + f64::from(host)))
            }
            speakers.push(speaker);
        }
    }
    for target in TARGETS {
        let usable = || {
            let members = weir.explain(target).group.map(|group| group.members).unwrap_or_default();
            members.iter().filter(|member| member.next_hop.state == "up").count()
        };
        until(usable, |count| *count == 256);
    }
    (weir, speakers)
}
