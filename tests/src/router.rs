//! A Weir agent in a host.

use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use ipnet::IpNet;
use nix::sys::signal::Signal;
use serde::de::DeserializeOwned;
use weir::api::report::evpn::Destination;
use weir::api::{EvpnRequest, Page, Request, ask, is_running, report};
use weir_bgp::Esi;
use weir_routing::config::DEFAULT_RUN_DIR;

use crate::{Host, Process, normalised, parse, patience, until, weir_binary, within};

/// A running agent, with the default directories of its host.
pub struct Weir {
    /// Its process.
    pub process: Process,
    /// Its host.
    pub host: Host,
    /// Its configuration.
    pub config: String,
}

impl Weir {
    /// Where its configuration is, in its host.
    pub const CONFIG: &str = "/run/weir.toml";

    /// Starts an agent, and waits until it answers.
    pub fn start(host: &Host, config: &str) -> Self {
        Self::start_with(host, config, &weir_binary(), &[])
    }

    /// The same, from any binary and with more arguments to `weir run`.
    pub fn start_with(host: &Host, config: &str, binary: &Path, arguments: &[&str]) -> Self {
        Self::launch(host, config, (binary, arguments), patience())
    }

    /// Starts an agent that may take long to answer.
    pub fn start_within(host: &Host, config: &str, time: Duration) -> Self {
        Self::launch(host, config, (&weir_binary(), &[]), time)
    }

    fn launch(
        host: &Host,
        config: &str,
        (binary, arguments): (&Path, &[&str]),
        time: Duration,
    ) -> Self {
        host.write(Self::CONFIG, config);
        let mut command = host.command(binary);
        command.args(["run", "--config", Self::CONFIG]).args(arguments);
        let mut process = Process::spawn(&format!("weir on {}", host.name()), command);
        within(time, || {
            assert!(process.status().is_none(), "the agent has exited");
            host.enter(|| is_running(Path::new(DEFAULT_RUN_DIR)))
                .then_some(())
                .ok_or("no control socket".into())
        });
        Self { process, host: host.clone(), config: config.into() }
    }

    /// Ends the agent with a signal, and waits for that.
    pub fn stop(&mut self, signal: Signal) {
        self.process.signal(signal);
        self.process.wait();
    }

    /// Stops the agent and starts another with this configuration.
    pub fn restart(&mut self, config: &str) {
        if self.process.status().is_none() {
            self.stop(Signal::SIGTERM);
        }
        *self = Self::start(&self.host, config);
    }

    /// Replaces the configuration file, and runs `weir reload`.
    pub fn reload(&mut self, config: &str) -> Result<String, String> {
        self.host.write(Self::CONFIG, config);
        self.try_cli("reload").inspect(|_| self.config = config.into())
    }

    /// Waits until a restart is over.
    #[track_caller]
    pub fn wait_until_caught_up(&self) {
        until(|| self.counters(), |counters| !counters.restarting);
        self.wait_until_settled();
    }

    /// Runs the `weir` command in the agent's host.
    pub fn try_cli(&self, arguments: &str) -> Result<String, String> {
        self.host.weir("", arguments)
    }

    /// Runs the `weir` command in the agent's host, and returns what it prints.
    #[track_caller]
    pub fn cli(&self, arguments: &str) -> String {
        self.try_cli(arguments).unwrap_or_else(|error| panic!("{error}"))
    }

    /// What a command prints with `--json`.
    #[track_caller]
    pub fn json(&self, arguments: &str) -> serde_json::Value {
        parse(&self.cli(&format!("{arguments} --json")))
    }

    /// Checks what a command prints with `--json` against its part of the published schema.
    #[track_caller]
    pub fn assert_schema(&self, part: &str, arguments: &str) {
        let output = self.json(arguments);
        assert_ne!(output, serde_json::json!([]), "{arguments}");
        self.host.write("/run/output.json", &serde_json::json!({ part: output }).to_string());
        let schema = crate::workspace().join("docs/schema.json");
        assert!(self.host.read(&schema.to_string_lossy()).contains(&format!("\"{part}\": {{")));
        let schema = schema.display();
        self.host.run(&format!("/usr/bin/python3 -m jsonschema -i /run/output.json '{schema}'"));
    }

    fn ask<T: DeserializeOwned + Send>(&self, request: Request) -> T {
        self.host
            .enter(|| ask(Path::new(DEFAULT_RUN_DIR), &request))
            .expect("an answer from the agent")
    }

    /// `weir show neighbors`.
    pub fn neighbors(&self) -> Vec<report::Neighbor> {
        self.ask(Request::Neighbors)
    }

    /// One of them.
    #[track_caller]
    pub fn neighbor(&self, name: impl ToString) -> report::Neighbor {
        let name = name.to_string();
        self.neighbors().into_iter().find(|neighbor| neighbor.name == name).expect("the neighbour")
    }

    /// `weir show counters`.
    pub fn counters(&self) -> report::Counters {
        self.ask(Request::Counters)
    }

    /// One of the ports in that.
    #[track_caller]
    pub fn port(&self, name: &str) -> report::Port {
        self.counters().ports.into_iter().find(|port| port.name == name).expect("the port")
    }

    /// Waits until the agent has seen a port come up. It resets a session over a link that it last saw down, and a
    /// `Speaker` does not redial.
    #[track_caller]
    pub fn wait_for_carrier(&self, name: &str) {
        until(|| self.port(name).up, |is_up| *is_up);
    }

    /// Waits until these hooks forward what arrives on a port and what XDP sends to it. Then checks
    /// that `weir doctor` and `weir explain` say the same.
    #[track_caller]
    pub fn wait_for_hooks(&self, name: &str, ingress: report::Hook, egress: report::Hook) {
        let port =
            until(|| self.port(name), |it| (it.ingress.hook, it.egress.hook) == (ingress, egress));
        let findings = self.host.findings(Self::CONFIG);
        let about = |check: &str| {
            let mut own = findings.iter().filter(|it| it["interface"] == name);
            own.find(|it| it["check"] == check)
                .and_then(|it| it["found"].as_str())
                .unwrap_or_default()
        };
        for (check, verdict) in [("xdp", &port.ingress), ("redirect", &port.egress)] {
            let (check, start) = match verdict.hook {
                report::Hook::Xdp => (check, "XDP "),
                report::Hook::Tc => (check, "tc "),
                report::Hook::Kernel => ("interface", ""),
            };
            let found = about(check);
            let reason = verdict.reason.as_deref().unwrap_or_default();
            assert!(found.starts_with(start) && found.contains(reason), "{found}; {verdict:?}");
        }
        let explained = self.explain("192.0.2.255").ingress;
        assert!(explained.iter().any(|it| it.interface == name && it.verdict == port.ingress));
    }

    /// The packets passed to the kernel for a reason.
    pub fn passed(&self, reason: &str) -> u64 {
        self.counters().passed[reason]
    }

    /// `weir explain`.
    pub fn explain(&self, destination: &str) -> report::Explanation {
        let prefix =
            destination.parse::<IpNet>().unwrap_or_else(|_| parse::<IpAddr>(destination).into());
        self.ask(Request::Explain(prefix))
    }

    /// `weir explain` for a tenant's address or MAC address.
    pub fn explain_in(&self, vrf: &str, destination: &str) -> report::evpn::Explanation {
        let prefix =
            || destination.parse::<IpAddr>().map(|address| Destination::Prefix(address.into()));
        let destination = prefix().unwrap_or_else(|_| Destination::Mac(parse(destination)));
        self.ask(Request::Evpn(EvpnRequest::Explain(Some(vrf.into()), destination)))
    }

    /// The first page of `weir show segments`.
    pub fn segments(&self) -> Vec<report::evpn::Segment> {
        self.ask::<Page<_, Esi>>(Request::Evpn(EvpnRequest::Segments(None))).items
    }

    /// Waits until a tenant's destination is sent to these VTEPs, ports or hosts with these weights, and
    /// XDP has a path to each.
    #[track_caller]
    pub fn wait_for_way(&self, vrf: &str, destination: &str, weights: &[(&str, f64)]) {
        let is_ready = |explanation: &report::evpn::Explanation| {
            let members = || explanation.way().into_iter().flat_map(|list| &list.members);
            let share = |name: &str| {
                let is_it = |member: &&report::evpn::Member| {
                    member.interface.as_deref() == Some(name)
                        || member.vtep.is_some_and(|vtep| vtep.to_string() == name)
                        || member.mac.is_some_and(|mac| mac.to_string() == name)
                };
                members().filter(is_it).map(|member| member.programmed_share).sum()
            };
            let groups = explanation.underlay.iter().flat_map(|(_, group)| group);
            weights.is_empty() == members().all(|member| member.programmed_share == 0.0)
                && follows(weights, share)
                && groups.flat_map(|it| &it.members).all(|it| it.next_hop.state != "unresolved")
        };
        until(|| self.explain_in(vrf, destination), is_ready);
        self.wait_until_settled();
    }

    /// The paths to exactly this prefix.
    pub fn paths(&self, prefix: &str) -> Vec<report::Path> {
        let route =
            self.explain(prefix).routes.into_iter().find(|route| route.prefix == parse(prefix));
        route.map(|route| route.paths).unwrap_or_default()
    }

    /// Waits until a prefix has this many paths, all decided, and returns them.
    #[track_caller]
    pub fn wait_for_paths(&self, prefix: &str, count: usize) -> Vec<report::Path> {
        let is_decided = |path: &report::Path| path.verdict != "pending";
        until(|| self.paths(prefix), |paths| paths.len() == count && paths.iter().all(is_decided))
    }

    /// Waits until a prefix has one path, with this verdict.
    #[track_caller]
    pub fn wait_for_verdict(&self, prefix: &str, verdict: &str) {
        until(|| self.paths(prefix), |paths| matches!(&paths[..], [it] if it.verdict == verdict));
    }

    /// Waits until this many sessions are established.
    #[track_caller]
    pub fn wait_for_sessions(&self, count: usize) {
        until(|| self.neighbors(), |all| all.iter().flat_map(|it| &it.session).count() == count);
    }

    /// Waits until BFD with a neighbour is up.
    #[track_caller]
    pub fn wait_for_bfd(&self, neighbor: impl ToString + Copy) {
        let state = || self.neighbor(neighbor).session.and_then(|session| session.bfd);
        until(state, |state| *state == Some(weir_routing::bfd::State::Up));
    }

    /// Waits until the members that are ready for a destination have these encapsulations.
    #[track_caller]
    pub fn wait_for_encapsulations(&self, destination: &str, expected: &[&str]) {
        let found = || {
            let group = self.explain(destination).group;
            let members = group.into_iter().flat_map(|group| group.members);
            let ready = members.map(|member| member.next_hop).filter(|to| to.state == "up");
            ready.map(|to| to.encapsulation.unwrap_or_default()).collect::<Vec<_>>()
        };
        until(found, |found| found == expected);
    }

    /// Waits until everything received has reached the tables and the kernel.
    #[track_caller]
    pub fn wait_until_settled(&self) {
        until(|| self.counters(), |counters| !counters.converging && counters.mirror_backlog == 0);
    }

    /// Waits until XDP forwards to a destination with these weights, by interface.
    #[track_caller]
    pub fn wait_for_weights(&self, destination: &str, weights: &[(&str, f64)]) {
        let is_ready = |explanation: &report::Explanation| {
            let members = explanation.group.iter().flat_map(|group| &group.members);
            let used: Vec<_> = members.filter(|it| it.programmed_share != Some(0.0)).collect();
            let share = |name: &str| {
                let on_it = used.iter().filter(|member| member.next_hop.interface == name);
                on_it.filter_map(|member| member.programmed_share).sum()
            };
            used.iter().all(|member| member.next_hop.state == "up") && follows(weights, share)
        };
        until(|| self.explain(destination), is_ready);
    }
}

/// Whether the share of each name follows its weight.
fn follows(weights: &[(&str, f64)], share: impl Fn(&str) -> f64) -> bool {
    let wanted = normalised(&Vec::from_iter(weights.iter().map(|(_, weight)| *weight)));
    weights.iter().zip(wanted).all(|((name, _), wanted)| (share(name) - wanted).abs() < 0.001)
}
