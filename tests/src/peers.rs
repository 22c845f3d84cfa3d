//! Other people's BGP daemons, from Debian's packages.

use serde_json::Value;

use crate::{Host, Process, eventually};

/// Runs a script whose daemons all die with it, even those that change their user.
pub fn contained(name: &str, host: &Host, script: &str) -> Process {
    let mut command = host.command("unshare");
    command.args(["--pid", "--fork", "--kill-child", "sh", "-c", script]);
    Process::spawn(&format!("{name} on {}", host.name()), command)
}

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
        const DAEMONS: [&str; 3] = ["zebra", "bfdd", "bgpd"];
        host.run("rm -rf /run/frr; install -d -o frr -g frr /run/frr");
        // A daemon that finds no zebra waits some seconds before it looks again.
        let start = |daemon| {
            format!(
                "{daemon} -f /dev/null -P 0 --log stdout & until [ -S /run/frr/{daemon}.vty ]; do sleep 0.02; done; "
            )
        };
        let frr = Self {
            process: contained("FRR", host, &(DAEMONS.map(start).concat() + RESTARTER)),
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
        host.write(
            "/run/bird.conf",
            &format!("log stderr all;\nrouter id {id};\nprotocol device {{}}\n{protocols}"),
        );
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
    /// Starts it with a TOML configuration.
    pub fn start(host: &Host, config: &str) -> Self {
        host.write("/run/gobgpd.toml", config);
        let process = contained(
            "GoBGP",
            host,
            "gobgpd -f /run/gobgpd.toml --api-hosts 127.0.0.1:50051 --pprof-disable & wait",
        );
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
pub fn exabgp(link: &crate::Link, (own_asn, peer_asn): (u32, u32), routes: &str) -> Process {
    let (host, own, peer) = (&link.far.host, link.far.v4, link.near.v4);
    host.write(
        "/run/exabgp.conf",
        &format!(
            "neighbor {peer} {{\nrouter-id {own};\nlocal-address {own};\nlocal-as {own_asn};\npeer-as {peer_asn};\n\
             family {{\nipv4 unicast;\nipv6 unicast;\n}}\nstatic {{\n{routes}\n}}\n}}\n"
        ),
    );
    contained(
        "ExaBGP",
        host,
        "env exabgp.daemon.user=root exabgp.api.cli=false exabgp /run/exabgp.conf & wait",
    )
}

/// An attribute as ExaBGP takes it raw.
pub fn raw_attribute(flags: u8, code: u8, value: &[u8]) -> String {
    let digits: String = value
        .iter()
        .flat_map(|byte| [byte >> 4, byte & 15])
        .filter_map(|digit| char::from_digit(digit.into(), 16))
        .collect();
    format!("attribute [{code:#04x} {flags:#04x} 0x{digits}]")
}

/// What tshark prints for some frames.
pub fn tshark<'a>(
    host: &Host,
    frames: impl IntoIterator<Item = &'a Vec<u8>>,
    arguments: &str,
) -> String {
    // The pcap header: magic, version 2.4, no time zone, the longest frame, Ethernet.
    let words =
        |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let mut capture = words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 0xffff, 1]);
    for frame in frames {
        capture.extend(words(&[0, 0, frame.len() as u32, frame.len() as u32]));
        capture.extend(frame);
    }
    host.enter(|| std::fs::write("/run/frames.pcap", capture)).expect("writing a capture");
    host.run(&format!("tshark -n -r /run/frames.pcap {arguments} 2>/dev/null"))
}
