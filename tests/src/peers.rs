//! Other people's BGP daemons, from Debian's packages.

use std::net::Ipv4Addr;

use serde_json::Value;

use crate::{Host, Link, Process, SERVICES, contained, eventually};

/// Follows the start of bgpd, and replaces that process whenever a file asks for it.
const RESTARTER: &str = "while sleep 0.1; do if [ -e /run/frr/restart ]; then
    kill -9 $!; wait $!; bgpd -f /dev/null -P 0 --log stdout & rm /run/frr/restart
fi; done";

/// FRR, with zebra and bfdd.
pub struct Frr {
    /// The process that holds its daemons.
    pub process: Process,
    host: Host,
}

impl Frr {
    /// Starts the daemons and gives them a configuration.
    pub fn start(host: &Host, config: &str) -> Self {
        Self::start_daemons(host, &["zebra", "bfdd", "bgpd"], config)
    }

    /// The same with staticd.
    pub fn start_with_statics(host: &Host, config: &str) -> Self {
        Self::start_daemons(host, &["zebra", "staticd", "bfdd", "bgpd"], config)
    }

    fn start_daemons(host: &Host, daemons: &[&str], config: &str) -> Self {
        host.run("rm -rf /run/frr; install -d -o frr -g frr /run/frr");
        // A daemon that finds no zebra waits some seconds before it looks again.
        let start = |daemon| {
            format!(
                "{daemon} -f /dev/null -P 0 --log stdout & until [ -S /run/frr/{daemon}.vty ]; do sleep 0.02; done; "
            )
        };
        let frr = Self {
            process: contained(
                "FRR",
                host,
                &(daemons.iter().map(start).collect::<String>() + RESTARTER),
            ),
            host: host.clone(),
        };
        eventually(|| host.try_run("vtysh -d bgpd -c 'show version'"));
        frr.configure(config);
        frr
    }

    /// Kills bgpd alone, which leaves zebra's routes in the kernel, and starts another.
    pub fn restart_bgpd(&mut self, config: &str) {
        self.host
            .run("touch /run/frr/restart; until [ ! -e /run/frr/restart ]; do sleep 0.02; done");
        eventually(|| self.host.try_run("vtysh -d bgpd -c 'show version'"));
        self.configure(config);
    }

    /// Applies configuration lines.
    #[track_caller]
    pub fn configure(&self, lines: &str) {
        self.host.write("/run/frr.conf", lines);
        self.host.run("vtysh -f /run/frr.conf");
    }

    /// The output of a `show` command that ends in `json`.
    #[track_caller]
    pub fn show(&self, what: &str) -> Value {
        serde_json::from_str(&self.host.run(&format!("vtysh -c 'show {what} json'")))
            .unwrap_or_default()
    }
}

/// BIRD 2.
pub struct Bird {
    /// The process that holds it.
    pub process: Process,
    host: Host,
}

impl Bird {
    /// Starts it with these protocols, and a device protocol.
    pub fn start(host: &Host, id: &str, protocols: &str) -> Self {
        let file = format!("log stderr all;\nrouter id {id};\nprotocol device {{}}\n{protocols}");
        host.write("/run/bird.conf", &file);
        let process = contained("BIRD", host, "bird -f -c /run/bird.conf -s /run/bird.ctl & wait");
        eventually(|| host.try_run("birdc -s /run/bird.ctl show status"));
        Self { process, host: host.clone() }
    }

    /// The output of a command, whether or not it succeeds.
    pub fn ask(&self, command: &str) -> String {
        self.host.run(&format!("birdc -s /run/bird.ctl '{command}' || true"))
    }
}

/// GoBGP.
pub struct GoBgp {
    /// The process that holds it.
    pub process: Process,
    host: Host,
}

impl GoBgp {
    /// Starts it with these neighbours, each with its AS. It offers ADD-PATH in each family,
    /// and with no families has its defaults.
    pub fn start(
        host: &Host,
        (asn, id): (u32, &str),
        neighbors: &[(Ipv4Addr, u32)],
        families: &[&str],
    ) -> Self {
        let mut config = format!("[global.config]\nas = {asn}\nrouter-id = '{id}'\n");
        for (address, asn) in neighbors {
            config += &format!(
                "[[neighbors]]\n[neighbors.config]\nneighbor-address = '{address}'\npeer-as = {asn}\n"
            );
            for name in families {
                config += &format!(
                    "[[neighbors.afi-safis]]\n[neighbors.afi-safis.config]\nafi-safi-name = '{name}'\n\
                     [neighbors.afi-safis.add-paths.config]\nreceive = true\nsend-max = 8\n"
                );
            }
        }
        host.write("/run/gobgpd.toml", &config);
        let run = "gobgpd -f /run/gobgpd.toml --api-hosts 127.0.0.1:50051 --pprof-disable & wait";
        let process = contained("GoBGP", host, run);
        let gobgp = Self { process, host: host.clone() };
        crate::until(|| gobgp.ask("global"), |text| text.contains("Router-ID: 1"));
        gobgp
    }

    /// The output of a `gobgp` command, whether or not it succeeds.
    pub fn ask(&self, command: &str) -> String {
        self.host.run(&format!("gobgp --host 127.0.0.1 {command} 2>&1 || true"))
    }
}

/// Starts ExaBGP at the far end of a link, with the lines of its `static` section.
pub fn exabgp(link: &Link, (own_asn, peer_asn): (u32, u32), routes: &str) -> Process {
    let (host, own, peer) = (&link.far.host, link.far.v4, link.near.v4);
    host.write(
        "/run/exabgp.conf",
        &format!(
            "neighbor {peer} {{\nrouter-id {own};\nlocal-address {own};\nlocal-as {own_asn};\npeer-as {peer_asn};\n\
             family {{\nipv4 unicast;\nipv6 unicast;\n}}\nstatic {{\n{routes}\n}}\n}}\n"
        ),
    );
    let run = "env exabgp.daemon.user=root exabgp.api.cli=false exabgp /run/exabgp.conf & wait";
    contained("ExaBGP", host, run)
}

/// An attribute as ExaBGP takes it raw.
pub fn raw_attribute(flags: u8, code: u8, value: &[u8]) -> String {
    let digits = hex::encode(value);
    format!("attribute [{code:#04x} {flags:#04x} 0x{digits}]")
}

/// FRR, announcing both services to `neighbor` with a bandwidth.
pub fn frr_config(asn: u32, neighbor: &str, megabits: u32, more: &str) -> String {
    let family = |name: &str, prefix: &str| {
        format!(
            "address-family {name} unicast\nnetwork {prefix}\nneighbor {neighbor} activate\nneighbor {neighbor} route-map out out\nexit-address-family\n"
        )
    };
    format!(
        "bgp route-map delay-timer 1\nroute-map out permit 1\nset extcommunity bandwidth {megabits}\nexit\n\
         router bgp {asn}\nbgp router-id 10.255.0.{}\nno bgp network import-check\nno bgp ebgp-requires-policy\n{more}\n{}{}",
        asn % 100,
        family("ipv4", SERVICES[0]),
        family("ipv6", SERVICES[1])
    )
}

/// A session of BIRD's at the far end of a link, with more options and more for its IPv4 channel.
pub fn bird_session(link: &Link, asn: u32, options: &str, channel: &str) -> String {
    format!(
        "protocol bgp weir {{ local {} as {asn}; neighbor {} as 65000; connect delay time 1; {options}\n\
         ipv4 {{ import all; export all; {channel} }}; ipv6 {{ import all; export none; }}; }}\n",
        link.far.v4, link.near.v4
    )
}
