//! What the `neighbor` lines of a neighbour and of its peer group come to.

use std::collections::BTreeMap;
use std::net::IpAddr;

use weir_bgp::{Asn, Family};
use weir_routing::config::{
    BandwidthEncoding, GracefulRestart, Interval, Neighbor, NextHopRule, OwnAs, RemoteAsn,
};

use super::bfd::interval;
use crate::document::{Line, UNKNOWN};
use crate::policy::Kind;
use crate::router::{activate, hold_time, message, seconds};

/// A list or a route map, with the line that names it.
pub type Named<'a> = Option<(&'a str, &'a Line<'a>)>;

/// The filters of one family in one direction.
#[derive(Clone, Default)]
pub struct Filters<'a> {
    pub access_list: Named<'a>,
    pub prefix_list: Named<'a>,
    pub path_list: Named<'a>,
    pub route_map: Named<'a>,
    /// Whether there is also one that cannot be translated.
    pub is_closed: bool,
}

/// A neighbour's settings in one family.
#[derive(Clone, Default)]
pub struct InFamily<'a> {
    /// On import, and on export.
    pub filters: [Filters<'a>; 2],
    /// Those of its peer group.
    pub inherited: [Filters<'a>; 2],
    pub client: Option<&'a Line<'a>>,
    /// The next hop that is sent, and whether that holds for reflected routes too.
    pub next_hop: Option<(NextHopRule, bool)>,
    pub own_as: Option<OwnAs>,
    pub weight: u32,
    /// Whether a default is originated, and by which route map.
    pub default: Option<Named<'a>>,
    /// The most prefixes, and the pause after more.
    pub limit: Option<(u32, Option<Interval>)>,
    pub sends_all_paths: bool,
    pub refuses_paths: bool,
    /// The kinds of community that are not sent.
    pub withheld: Vec<Kind>,
    /// Whether private AS numbers are removed from every path or only from those without others.
    pub removes_private: Option<(bool, &'a Line<'a>)>,
}

/// All settings of a neighbour or of a peer group.
#[derive(Clone)]
pub struct Settings<'a> {
    /// The keys that a line sets directly.
    pub keys: Neighbor,
    pub families: BTreeMap<Family, InFamily<'a>>,
    /// The interface whose address the session comes from.
    pub source: Named<'a>,
    pub bfd_profile: Option<&'a str>,
    /// The line that keeps routes from a neighbour whose AS is in their path.
    pub loop_detection: Option<&'a Line<'a>>,
    /// Whether a filter in every family cannot be translated, on import and on export.
    pub is_closed: [bool; 2],
    /// Whether no session can be had that is as FRR's.
    pub is_impossible: bool,
}

const CLOSED: &str = "Weir has no such filter, so every route is rejected there";

impl<'a> Settings<'a> {
    pub fn new(keys: Neighbor) -> Self {
        let (families, source, bfd_profile, loop_detection, is_closed, is_impossible) =
            Default::default();
        Self { keys, families, source, bfd_profile, loop_detection, is_closed, is_impossible }
    }

    /// Takes one `neighbor` line. `asn` is the router's.
    pub fn read(&mut self, line: &'a Line<'a>, asn: Asn) {
        let is_on = line.words[0] != "no";
        let words = &line.words[if is_on { 2 } else { 3 }..];
        let is_known = self
            .read_session(words, is_on, line, asn)
            .or_else(|| self.read_family(words, is_on, line));
        if is_known.is_some() || line.family().is_none() {
            return is_known.into_iter().for_each(|()| line.take());
        }
        // What is not understood may be a filter, or may keep the neighbour from having a session.
        let (first, last) =
            (words.first().copied().unwrap_or_default(), words.last().copied().unwrap_or_default());
        let closes = match (first, last) {
            ("description" | "capability" | "unsuppress-map" | "soft-reconfiguration", _) => {
                [false; 2]
            }
            (_, "in") => [true, false],
            ("advertise-map" | "maximum-prefix-out" | "soo", _) | (_, "out") => [false, true],
            _ if first.starts_with("max")
                || first.starts_with("path-attribute") && words.contains(&"treat-as-withdraw") =>
            {
                [true, false]
            }
            _ if first == "local-role" || first.ends_with("-list") || first.ends_with("-map") => {
                [true; 2]
            }
            _ => [false; 2],
        };
        if ["local-as", "pass", "shut", "ttl-"].iter().any(|it| first.starts_with(it)) && is_on {
            self.is_impossible = true;
            line.note("Weir cannot have this session as FRR has it, so the neighbour is shut down");
        } else if closes == [false; 2] || !is_on {
            line.note(UNKNOWN);
        } else {
            line.note(CLOSED);
            let own = line
                .family()
                .filter(|_| first != "local-role" && first != "path-attribute")
                .map(|it| self.families.entry(it).or_default());
            match own {
                Some(own) => own
                    .filters
                    .iter_mut()
                    .zip(closes)
                    .for_each(|(it, closes)| it.is_closed |= closes),
                None => self.is_closed = [0, 1].map(|at| self.is_closed[at] || closes[at]),
            }
        }
    }

    fn read_session(
        &mut self,
        words: &[&'a str],
        is_on: bool,
        line: &'a Line<'a>,
        own: Asn,
    ) -> Option<()> {
        let keys = &mut self.keys;
        match *words {
            ["peer-group"] | ["peer-group", _] | ["interface"] | ["interface", "v6only"]
                if is_on => {}
            ["interface", "v6only", ref rest @ ..] | ["interface", ref rest @ ..]
                if rest.len() == 2 =>
            {
                return self.read_session(rest, is_on, line, own);
            }
            ["interface", name] if is_on && keys.address.is_some_and(weir_bgp::is_link_local) => {
                keys.interface = Some(name.into())
            }
            ["remote-as", "auto"] if is_on => {
                line.note("Weir must know whether a neighbour is internal, and takes this one for external");
                keys.remote_asn = Some(RemoteAsn::External);
            }
            ["remote-as", asn] if is_on => keys.remote_asn = Some(asn.parse().ok()?),
            ["local-as", asn] if asn.parse() == Ok(own) => {}
            ["description", ref text @ ..] => keys.description = is_on.then(|| text.join(" ")),
            ["password", password] if is_on => keys.password = Some(password.parse().ok()?),
            ["passive"] => keys.passive = is_on,
            ["port", port] if is_on => keys.port = port.parse().ok()?,
            ["shutdown"] | ["shutdown", "message", ..] => {
                (keys.shutdown, keys.shutdown_message) = (is_on, message(&words[1..]))
            }
            ["shutdown", "rtt", ..] => line.note(UNKNOWN),
            ["graceful-shutdown"] => keys.graceful_shutdown = is_on,
            ["update-source", source] if is_on => {
                keys.local_address = source.parse::<IpAddr>().ok();
                self.source = Some((source, line));
            }
            ["ebgp-multihop"] if is_on => keys.multihop = "255".parse().ok(),
            ["ebgp-multihop", hops] if is_on => keys.multihop = Some(hops.parse().ok()?),
            ["ttl-security", "hops", hops] if is_on => {
                (keys.ttl_security, keys.multihop) = (true, Some(hops.parse().ok()?))
            }
            ["timers", "connect", time] if is_on => {
                keys.connect_retry = seconds(time).filter(|it| !it.0.is_zero())?
            }
            ["timers", keepalive, hold] if is_on && seconds(keepalive).is_some() => {
                keys.hold_time = hold_time(hold)?
            }
            ["bfd"] => keys.bfd = is_on,
            ["bfd", "profile", name] if is_on => (keys.bfd, self.bfd_profile) = (true, Some(name)),
            ["bfd", count, receive, transmit] if is_on => {
                let (receive, transmit) = (interval(receive)?, interval(transmit)?);
                (keys.bfd, keys.bfd_multiplier, keys.bfd_interval) =
                    (true, count.parse().ok()?, Interval(receive.max(transmit)));
                if receive != transmit {
                    line.note(format!(
                        "Weir has one interval for both directions, which is {}",
                        keys.bfd_interval
                    ));
                }
            }
            ["enforce-first-as"] => keys.enforce_first_as = is_on,
            ["graceful-restart"] if is_on => keys.graceful_restart = GracefulRestart::On,
            ["graceful-restart-helper"] if is_on => keys.graceful_restart = GracefulRestart::Helper,
            ["graceful-restart-disable"] if is_on => keys.graceful_restart = GracefulRestart::Off,
            ["extended-link-bandwidth"] if is_on => {
                keys.bandwidth_encoding = BandwidthEncoding::Extended
            }
            ["disable-link-bw-encoding-ieee"] if is_on => {
                keys.bandwidth_encoding = BandwidthEncoding::Integer
            }
            ["disable-connected-check" | "enforce-multihop"] => keys.connected_check = !is_on,
            ["aigp"] => keys.aigp = Some(is_on),
            ["sender-as-path-loop-detection"] => self.loop_detection = is_on.then_some(line),
            // Weir does these without being asked, or has no need of them.
            [
                "capability",
                "extended-nexthop" | "dynamic" | "software-version" | "fqdn" | "link-local",
            ]
            | ["advertisement-interval", "0"]
            | ["solo"]
            | ["soft-reconfiguration", "inbound"] => {}
            _ => return None,
        }
        Some(())
    }

    fn read_family(&mut self, words: &[&'a str], is_on: bool, line: &'a Line<'a>) -> Option<()> {
        let family = line.family()?;
        let own = self.families.entry(family).or_default();
        match *words {
            ["activate"] => activate(&mut self.keys, family, is_on),
            [kind, name, direction @ ("in" | "out")] => {
                // Without a filter of its own, a member has its group's.
                let at = usize::from(direction == "out");
                let (filters, group) = (&mut own.filters[at], &own.inherited[at]);
                let (filter, inherited) = match kind {
                    "route-map" => (&mut filters.route_map, group.route_map),
                    "filter-list" => (&mut filters.path_list, group.path_list),
                    _ if family == Family::Evpn => return None,
                    "prefix-list" => (&mut filters.prefix_list, group.prefix_list),
                    "distribute-list" => (&mut filters.access_list, group.access_list),
                    _ => return None,
                };
                *filter = is_on.then_some((name, line)).or(inherited);
            }
            ["route-reflector-client"] => own.client = is_on.then_some(line),
            ["next-hop-self"] | ["next-hop-self", "force" | "all"] if family != Family::Evpn => {
                own.next_hop = is_on.then_some((NextHopRule::ThisRouter, words.len() > 1));
            }
            ["attribute-unchanged", "next-hop"] => {
                own.next_hop = is_on.then_some((NextHopRule::Unchanged, true))
            }
            ["allowas-in"] => own.own_as = is_on.then_some(OwnAs::Times(3)),
            ["allowas-in", how] => own.own_as = Some(how.parse().ok()?).filter(|_| is_on),
            ["weight", weight] => own.weight = if is_on { weight.parse().ok()? } else { 0 },
            ["default-originate"] if family != Family::Evpn => own.default = is_on.then_some(None),
            ["default-originate", "route-map", name] if family != Family::Evpn => {
                own.default = is_on.then_some(Some((name, line)))
            }
            ["maximum-prefix", ..] if words.contains(&"warning-only") => {
                line.note("Weir has no limit that only warns")
            }
            ["maximum-prefix", most, ref rest @ ..] if is_on => {
                if rest.contains(&"force") {
                    line.note("Weir counts only the prefixes that the import policy accepts");
                }
                let minutes = rest
                    .iter()
                    .skip_while(|it| **it != "restart")
                    .nth(1)
                    .and_then(|it| it.parse::<u64>().ok());
                own.limit = Some((
                    most.parse().ok().filter(|&it| it > 0)?,
                    minutes.map(|it| Interval::seconds(it.min(1440) * 60)),
                ));
            }
            ["addpath-tx-all-paths"] => own.sends_all_paths = is_on,
            ["disable-addpath-rx"] => own.refuses_paths = is_on,
            ["remove-private-AS"] | ["remove-private-AS", "all"] => {
                own.removes_private = is_on.then_some((words.len() > 1, line))
            }
            ["send-community", ref which @ ..] => {
                let kinds: &[_] = match which {
                    [] | ["standard"] => &[Kind::Standard],
                    ["extended"] => &[Kind::Extended],
                    ["large"] => &[Kind::Large],
                    ["both"] => &[Kind::Standard, Kind::Extended],
                    ["all"] => &[Kind::Standard, Kind::Extended, Kind::Large],
                    _ => return None,
                };
                own.withheld.retain(|it| !kinds.contains(it));
                own.withheld.extend(kinds.iter().filter(|_| !is_on));
            }
            _ => return None,
        }
        Some(())
    }
}
