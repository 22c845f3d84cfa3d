//! `router bgp`: who the router is, and the settings that hold for all its neighbours.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

use toml::Value;
use weir_bgp::{Asn, Family, MAX_PATHS};
use weir_routing::config::AddPath;
use weir_routing::config::{
    AdvertiseBandwidth, BandwidthEncoding, GracefulRestart, Interval, Neighbor, RemoteAsn,
};

use crate::dialect::Dialect;
use crate::document::{Block, Document, Line, Scope};
use crate::interfaces::Interfaces;
use crate::output::{Output, text};

/// The BGP instance of the default VRF.
pub struct Router<'a> {
    /// The lines of all its blocks.
    pub lines: Vec<&'a Line<'a>>,
    pub asn: Asn,
    pub id: Ipv4Addr,
    pub dialect: Dialect,
    /// A neighbour that has no line of its own.
    template: Neighbor,
    /// Whether an external neighbour without a filter gets and gives nothing (RFC 8212).
    pub requires_policy: bool,
    pub local_preference: Option<u32>,
    pub rejects_as_sets: bool,
    /// Whether the next hops of a single-hop external neighbour must be connected.
    pub checks_connected: bool,
    /// Whether route maps change reflected routes.
    pub changes_reflections: bool,
    pub reflects_to_clients: bool,
    pub is_shutting_down: bool,
    /// The other systems of its confederation.
    members: BTreeSet<Asn>,
    /// The lines that set something only for the neighbours that come after them.
    defaults: Vec<&'a Line<'a>>,
    /// Whether AS paths are written with dots, which a regular expression would see.
    pub is_dotted: bool,
}

/// The VRF that a `router bgp` is for, unless that is the default one.
pub fn vrf_of<'a>(block: &Block<'a>) -> Option<&'a str> {
    match block.head.words[..] {
        [_, _, _, "vrf" | "view", name, ..] if name != "default" => Some(name),
        _ => None,
    }
}

/// A time in seconds, of at most a day.
pub fn seconds(word: &str) -> Option<Interval> {
    word.parse().ok().filter(|&it| it <= 86400).map(Interval::seconds)
}

/// A hold time that an OPEN can have.
pub fn hold_time(word: &str) -> Option<Interval> {
    word.parse::<u16>()
        .ok()
        .filter(|it| !(1..3).contains(it))
        .map(|it| Interval::seconds(it.into()))
}

/// The words for a neighbour that is shut down, as far as they fit.
pub fn message(words: &[&str]) -> Option<String> {
    let text = words.strip_prefix(&["message"])?.join(" ");
    Some(text[..text.floor_char_boundary(255)].into())
}

/// Adds a family to a neighbour's, or takes it away.
pub fn activate(neighbor: &mut Neighbor, family: Family, is_on: bool) {
    neighbor.families.retain(|&it| it != family);
    neighbor.families.extend(is_on.then_some(family));
}

impl<'a> Router<'a> {
    pub fn new(
        document: &'a Document<'a>,
        dialect: Dialect,
        interfaces: &Interfaces<'_>,
        output: &mut Output,
    ) -> Result<Self, String> {
        let blocks =
            Vec::from_iter(document.blocks(&["router", "bgp"]).filter(|it| vrf_of(it).is_none()));
        let head = &blocks
            .first()
            .ok_or("the file has no `router bgp` for the default VRF; is it FRR's configuration?")?
            .head;
        let asn = head
            .words
            .get(2)
            .unwrap_or(&"")
            .parse()
            .map_err(|cause| format!("line {}: {cause}", head.number))?;
        let is_same =
            |it: &&Block<'_>| it.head.words.get(2).is_none_or(|word| word.parse() == Ok(asn));
        let (own, others): (Vec<_>, Vec<_>) = blocks.into_iter().partition(is_same);
        others
            .iter()
            .for_each(|it| it.note_rest("FRR refuses a second `router bgp` with another AS"));
        own.iter().for_each(|it| it.head.take());
        let globals = document.in_default_vrf().filter(|it| {
            matches!(it.command().0, ["bgp" | "router-id", ..] | ["ip", "router-id", _])
        });
        let (hold, retry) = if dialect.is_datacenter { (9, 10) } else { (180, 120) };
        let mut router = Self {
            lines: globals
                .filter(|it| !it.is_taken())
                .chain(own.iter().flat_map(|it| &it.lines))
                .collect(),
            asn,
            id: Ipv4Addr::UNSPECIFIED,
            dialect,
            template: Neighbor {
                hold_time: Interval::seconds(hold),
                connect_retry: Interval::seconds(retry),
                families: vec![Family::Ipv4Unicast],
                graceful_restart: GracefulRestart::Helper,
                graceful_notification: dialect.is_since(8, 3),
                enforce_first_as: dialect.is_since(9, 1),
                connected_check: true,
                heed_graceful_shutdown: false,
                add_path: AddPath::Receive,
                advertise_bandwidth: AdvertiseBandwidth::Regenerate,
                bandwidth_encoding: match dialect.is_since(7, 4) && !dialect.is_since(8, 1) {
                    true => BandwidthEncoding::Integer,
                    false => BandwidthEncoding::Float,
                },
                ..Neighbor::default()
            },
            requires_policy: !dialect.is_datacenter && dialect.is_since(7, 4),
            local_preference: None,
            rejects_as_sets: false,
            checks_connected: true,
            changes_reflections: false,
            reflects_to_clients: true,
            is_shutting_down: false,
            members: BTreeSet::new(),
            defaults: Vec::new(),
            is_dotted: head.words.last().is_some_and(|it| it.starts_with("dot"))
                || head.words[2].contains('.') && !head.words.contains(&"plain"),
        };
        router.template.range_limit.0 = 100;
        // FRR goes on weighting beside a bandwidth of zero, and gives that path its least weight.
        output.set(&["bandwidth", "zero"], "minimal");
        for line in router
            .lines
            .clone()
            .into_iter()
            .filter(|it| matches!(it.scope, Scope::Router | Scope::Family(_)))
        {
            router
                .read(line)
                .or_else(|| router.read_for_output(line, output))
                .inspect(|()| line.take());
        }
        router.read_multipath(output);
        router.read_bmp(output);
        if router.id.is_unspecified() {
            router.id = interfaces.router_id().ok_or(
                "the file has no `bgp router-id`, and the host has no IPv4 address to take for one",
            )?;
        }
        output.set(&["router", "asn"], asn.0);
        output.set(&["router", "id"], text(router.id));
        if router.is_shutting_down {
            output.set(&["router", "graceful-shutdown"], true);
        }
        Ok(router)
    }

    pub fn is_internal(&self, neighbor: &Neighbor) -> bool {
        [Some(RemoteAsn::Internal), Some(RemoteAsn::Exactly(self.asn))]
            .contains(&neighbor.remote_asn)
    }

    /// Whether a neighbour is outside the AS, and outside its confederation too.
    pub fn is_external(&self, neighbor: &Neighbor) -> bool {
        let is_member = matches!(neighbor.remote_asn, Some(RemoteAsn::Exactly(it)) if self.members.contains(&it));
        !self.is_internal(neighbor) && !is_member
    }

    /// Whether RFC 8212 holds for a neighbour.
    pub fn needs_policy(&self, neighbor: &Neighbor) -> bool {
        let is_exempt = self.is_internal(neighbor)
            || !self.is_external(neighbor) && self.dialect.is_since(10, 3);
        self.requires_policy && !is_exempt
    }

    /// A neighbour that is first named on a line, before it has any setting of its own.
    pub fn neighbor_at(&self, line: usize) -> Neighbor {
        let mut new = self.template.clone();
        for (words, is_on) in
            self.defaults.iter().filter(|it| it.number < line).map(|it| it.command())
        {
            match words[2].parse() {
                Ok(family) => activate(&mut new, family, is_on),
                Err(_) => new.shutdown = is_on || self.template.shutdown,
            }
        }
        new
    }

    /// Takes a setting that the neighbours inherit, or that their policies depend on.
    fn read(&mut self, line: &'a Line<'a>) -> Option<()> {
        let ((words, is_on), template) = (line.command(), &mut self.template);
        match *words {
            ["bgp" | "ip", "router-id", id] | ["router-id", id] if is_on => {
                self.id = id.parse().ok()?
            }
            ["bgp", "ebgp-requires-policy"] => self.requires_policy = is_on,
            ["bgp", "enforce-first-as"] => template.enforce_first_as = is_on,
            ["bgp", "disable-ebgp-connected-route-check"] => self.checks_connected = !is_on,
            ["bgp", "reject-as-sets"] => self.rejects_as_sets = is_on,
            ["bgp", "route-reflector", "allow-outbound-policy"] => self.changes_reflections = is_on,
            ["bgp", "client-to-client", "reflection"] => self.reflects_to_clients = is_on,
            ["bgp", "default", "local-preference", value] if is_on => {
                self.local_preference = Some(value.parse().ok()?)
            }
            // These are for the neighbours that come after them.
            ["bgp", "default", "shutdown"] => self.defaults.push(line),
            ["bgp", "default", "show-hostname" | "show-nexthop-hostname"] => {}
            ["bgp", "default", family] => {
                family.parse::<Family>().ok()?;
                self.defaults.push(line);
            }
            ["timers", "bgp", _, hold] if is_on => template.hold_time = hold_time(hold)?,
            ["bgp", "listen", "limit", most] if is_on => {
                template.range_limit.0 = most.parse::<u32>().ok()?.clamp(1, 4096)
            }
            ["bgp", "graceful-restart"] => {
                template.graceful_restart =
                    if is_on { GracefulRestart::On } else { GracefulRestart::Helper }
            }
            ["bgp", "graceful-restart-disable"] if is_on => {
                template.graceful_restart = GracefulRestart::Off
            }
            ["bgp", "graceful-restart", "restart-time", time] if is_on => {
                template.restart_time = seconds(time).filter(|it| it.0.as_secs() <= 4095)?
            }
            ["bgp", "graceful-restart", "stalepath-time", time] if is_on => {
                template.stale_time = seconds(time)?
            }
            ["bgp", "graceful-restart", "notification"] => template.graceful_notification = is_on,
            ["bgp", "graceful-shutdown"] => self.is_shutting_down = is_on,
            ["bgp", "shutdown", ref rest @ ..] => {
                (template.shutdown, template.shutdown_message) = (is_on, message(rest))
            }
            // Weir always does these.
            [
                "bgp",
                "log-neighbor-changes"
                | "deterministic-med"
                | "suppress-duplicates"
                | "hard-administrative-reset",
            ]
            | ["bgp", "bestpath", "compare-routerid"]
            | ["bgp", "graceful-restart", "preserve-fw-state"]
            | ["coalesce-time" | "write-quanta" | "read-quanta", _] => {}
            ["bgp", "fast-external-failover" | "fast-convergence"] if is_on => {}
            _ => return None,
        }
        Some(())
    }

    /// Takes a setting that has a key of its own.
    fn read_for_output(&mut self, line: &Line<'_>, output: &mut Output) -> Option<()> {
        let (path, value): (&[_], Value) = match line.words[..] {
            ["bgp", "cluster-id", id] => {
                let id = id.parse().ok().or(id.parse().ok().map(Ipv4Addr::from_bits))?;
                (&["router", "cluster-id"], text(id))
            }
            ["bgp", "confederation", "identifier", asn] => {
                let id = asn.parse::<Asn>().ok().filter(|&it| it != self.asn)?;
                let lists = self
                    .lines
                    .iter()
                    .filter(|it| it.words.starts_with(&["bgp", "confederation", "peers"]));
                let members = lists
                    .inspect(|it| it.take())
                    .flat_map(|it| &it.words[3..])
                    .filter_map(|it| it.parse::<Asn>().ok());
                self.members = members.filter(|&it| it != id && it != self.asn).collect();
                let members = self.members.iter().map(|it| it.0);
                output.set(&["confederation", "members"], Vec::from_iter(members));
                (&["confederation", "id"], id.0.into())
            }
            ["bgp", "always-compare-med"] => (&["multipath", "always-compare-med"], true.into()),
            ["bgp", "bestpath", "as-path", "confed"] => {
                (&["multipath", "compare-confederation-length"], true.into())
            }
            ["bgp", "bestpath", "peer-type", "multipath-relax"] => {
                (&["multipath", "mix-ebgp-ibgp"], true.into())
            }
            ["bgp", "bestpath", "bandwidth", "ignore"] => {
                self.template.advertise_bandwidth = AdvertiseBandwidth::Keep;
                (&["bandwidth", "ignore"], true.into())
            }
            // Here FRR takes a bandwidth of zero for none.
            ["bgp", "bestpath", "bandwidth", "skip-missing"] => {
                output.set(&["bandwidth", "zero"], "drain");
                (&["bandwidth", "missing"], "skip".into())
            }
            ["bgp", "bestpath", "bandwidth", "default-weight-for-missing"] => {
                (&["bandwidth", "missing"], "minimal".into())
            }
            ["bgp", "graceful-restart", "select-defer-time", time] => {
                (&["router", "restart-timeout"], text(seconds(time)?))
            }
            _ => return None,
        };
        output.set(path, value);
        Some(())
    }

    /// The families of plain prefixes that some neighbour may be active in.
    fn unicast_families(&self) -> impl Iterator<Item = Family> {
        let activating =
            self.lines.iter().filter(|it| matches!(it.words[..], ["neighbor", _, "activate"]));
        let all =
            activating.filter_map(|it| it.family()).chain(self.neighbor_at(usize::MAX).families);
        all.filter(|&it| it != Family::Evpn)
    }

    fn read_multipath(&self, output: &mut Output) {
        let (mut is_relaxed, mut limits) = (false, [Vec::new(), Vec::new()]);
        for &line in self.lines.iter().filter(|it| it.family().is_some()) {
            let (is_internal, most) = match line.command() {
                (&["bgp", "bestpath", "as-path", "multipath-relax", ref rest @ ..], is_on) => {
                    is_relaxed = is_on;
                    if rest == ["as-set"] {
                        line.note("the best path's AS path is advertised, with no AS_SET")
                    } else {
                        line.take()
                    }
                    continue;
                }
                (&["maximum-paths", most], true) => (false, most),
                (&["maximum-paths", "ibgp", most], true) => (true, most),
                (&["maximum-paths", "ibgp", most, "equal-cluster-length"], true) => {
                    output.set(&["multipath", "compare-cluster-length"], true);
                    (true, most)
                }
                _ => continue,
            };
            let most = most.parse::<u32>().ok().filter(|&it| it > 0);
            limits[usize::from(is_internal)].extend(most.map(|it| (it, line)));
        }
        for (key, limits) in ["max-paths-ebgp", "max-paths-ibgp"].into_iter().zip(limits) {
            let Some(most) = limits.iter().map(|it| it.0.min(MAX_PATHS as u32)).max() else {
                continue;
            };
            output.set(&["multipath", key], most);
            // FRR's own limit is 64 in most builds.
            let is_limited = |family| limits.iter().any(|it| it.1.family() == Some(family));
            let reaches_more = most < 64 && self.unicast_families().any(|it| !is_limited(it));
            for &(own, line) in &limits {
                if own == most && !reaches_more {
                    line.take()
                } else {
                    line.note(format!("Weir has one limit for all families, which is {most}"))
                }
            }
        }
        if !is_relaxed {
            output.set(&["multipath", "as-path"], "same-peer-as");
            output.set(&["multipath", "as-path-ibgp"], "strict");
        }
    }

    fn read_bmp(&self, output: &mut Output) {
        let lines = || self.lines.iter().filter(|it| it.scope == Scope::Bmp);
        let collector = lines().find_map(|line| match line.words[..] {
            ["bmp", "connect", host, "port", port, ..] => Some((
                line,
                host.parse::<IpAddr>().ok()?,
                port.parse::<u16>().ok().filter(|&it| it > 0)?,
            )),
            _ => None,
        });
        if let Some((line, address, port)) = collector {
            line.take();
            output.set(&["bmp", "address"], text(address));
            output.set(&["bmp", "port"], i64::from(port));
        }
        for line in lines().filter(|it| !it.is_taken()) {
            match line.words[..] {
                ["bmp", "targets", _] | ["bmp", "monitor", .., "post-policy"] if collector.is_some() => line.take(),
                _ => line.note("Weir connects to one collector, by its address, and sends it the routes after policy"),
            }
        }
    }
}
