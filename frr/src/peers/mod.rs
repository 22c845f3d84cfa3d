//! Neighbours, peer groups and the ranges of dynamic neighbours.

mod bfd;
mod filters;
mod settings;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use bfd::Bfd;
use filters::{Chains, version};
use ipnet::IpNet;
use settings::{InFamily, Settings};
use toml::Table;
use weir_bgp::{Bounded, Family, is_host_address, is_link_local};
use weir_routing::config::{
    AddPath, AddPathSend, BandwidthEncoding, Interval, Neighbor, NextHopRule, OwnAs, Prefix,
};
use weir_routing::policy::Action;

use crate::document::{Document, Line};
use crate::interfaces::{Interfaces, is_name};
use crate::output::{Output, differences, keys};
use crate::policy::{Policies, Use, by_family, calling};
use crate::router::Router;

/// A neighbour, a range or a peer group, before its keys are settled.
struct Peer<'a> {
    name: String,
    group: Option<&'a str>,
    settings: Settings<'a>,
    /// The lines that are about it alone.
    lines: Vec<&'a Line<'a>>,
}

/// Turns settings into keys.
struct Translator<'t, 'a> {
    router: &'t Router<'a>,
    interfaces: &'t Interfaces<'a>,
    policies: &'t mut Policies<'a>,
    bfd: Bfd<'a>,
    /// The families in which there are route-reflector clients.
    reflected: Vec<Family>,
}

/// Writes the groups and the neighbours, and returns the neighbours.
pub fn translate<'a>(
    document: &'a Document<'a>,
    router: &Router<'a>,
    interfaces: &Interfaces<'a>,
    policies: &mut Policies<'a>,
    output: &mut Output,
) -> Vec<Neighbor> {
    let (groups, mut members) = read(router);
    // A neighbour that was left out would come back as one of a range's.
    let ranges = Vec::from_iter(members.iter().filter_map(|it| it.settings.keys.range));
    for keys in members.iter_mut().map(|it| &mut it.settings.keys) {
        let is_in_range =
            keys.address.is_some_and(|own| ranges.iter().any(|it| it.0.contains(&own)));
        if is_in_range && keys.families.is_empty() {
            (keys.shutdown, keys.families) = (true, vec![Family::Ipv4Unicast]);
        }
    }
    members.retain(|peer| {
        flaw(&peer.settings.keys)
            .inspect(|why| peer.lines.iter().for_each(|it| it.note(*why)))
            .is_none()
    });
    if router.is_dotted {
        policies.lists.give_up_paths();
    }
    policies.unnumbered =
        members.iter().filter_map(|it| it.settings.keys.interface.clone()).collect();
    let internal =
        || members.iter().map(|it| &it.settings).filter(|it| router.is_internal(&it.keys));
    let has_clients = |family: &Family| {
        internal().any(|it| {
            it.keys.families.contains(family)
                && it.families.get(family).is_some_and(|it| it.client.is_some())
        })
    };
    let reflected = Family::ALL.into_iter().filter(has_clients).collect();
    // Only then does a lower preference for external routes change anything.
    let drains_external = router.is_shutting_down && internal().next().is_some();
    let mut translator =
        Translator { router, interfaces, policies, bfd: Bfd::new(document), reflected };

    let (plain, mut written, mut neighbors) =
        (keys(&Neighbor::default()), BTreeMap::new(), Vec::new());
    for peer in &members {
        let group = peer.group.and_then(|name| groups.get(name));
        let inherited = group.map(|it| {
            &*written.entry(&it.name).or_insert_with(|| (table(&translator.keys(it)), false))
        });
        let inherited = inherited.map(|it| it.0.clone());
        let mut own = translator.keys(peer);
        own.graceful_shutdown |= drains_external && !router.is_internal(&own);
        if own.bandwidth_encoding == BandwidthEncoding::Extended {
            output.set(&["bandwidth", "extended-type"], 2);
        }
        // A member cannot take back a key of its group that has no default.
        let (all, group) = (table(&own), group.zip(inherited));
        match group.filter(|(_, inherited)| inherited.keys().all(|key| all.contains_key(key))) {
            Some((group, inherited)) => {
                let mut section = differences(all, &inherited);
                section.insert("group".into(), group.name.clone().into());
                written.entry(&group.name).and_modify(|it| it.1 = true);
                output.push(&["neighbor"], section);
            }
            None => output.push(&["neighbor"], differences(all, &plain)),
        }
        neighbors.push(own);
    }
    for (name, (keys, _)) in written.iter().filter(|it| it.1.1) {
        output.set(&["group", name], differences(keys.clone(), &plain));
    }
    for group in groups.values().filter(|it| !written.contains_key(&it.name)) {
        group.lines.iter().for_each(|it| it.note("the peer group has no member"));
    }
    if router.requires_policy
        && neighbors.iter().any(|it| it.import == "none" || it.export == "none")
    {
        output.comment(
            "neighbor",
            "As in FRR, an external neighbour without a filter has the policy \"none\" (RFC 8212).",
        );
    }
    translator.bfd.finish();
    neighbors
}

/// A section's keys, with the password in clear.
fn table(neighbor: &Neighbor) -> Table {
    let mut all = keys(neighbor);
    let password =
        neighbor.password.as_ref().map(|it| String::from_utf8_lossy(it.expose()).into_owned());
    all.extend(password.map(|it| ("password".into(), it.into())));
    all
}

/// Why a neighbour cannot be written, if so.
fn flaw(keys: &Neighbor) -> Option<&'static str> {
    let first = keys.address.or(keys.range.map(|it| it.0.addr()));
    if keys.remote_asn.is_none() {
        Some("the neighbour has no `remote-as`, so it is left out")
    } else if keys.families.is_empty() {
        Some("the neighbour is active in no family that Weir has, so it is left out")
    } else if keys.address.is_some_and(|it| !is_host_address(it) || it != it.to_canonical()) {
        Some("this is not a host's address")
    } else if first.is_some_and(is_link_local) && keys.interface.is_none() {
        Some("a link-local neighbour needs its interface, so it is left out")
    } else {
        keys.interface
            .as_deref()
            .filter(|it| !is_name(it))
            .map(|_| "this is not an interface's name")
    }
}

/// The peer groups by name, and the neighbours and ranges in the file's order.
fn read<'a>(router: &Router<'a>) -> (BTreeMap<&'a str, Peer<'a>>, Vec<Peer<'a>>) {
    let (mut order, mut lines) = (Vec::new(), BTreeMap::<String, Vec<_>>::new());
    for &line in &router.lines {
        let is_on = line.words[0] != "no";
        let ["neighbor", name, ..] = line.words[usize::from(!is_on)..] else { continue };
        let name = name.parse::<IpAddr>().map_or(name.into(), |it| it.to_string());
        match line.command() {
            ([_, _] | [_, _, "remote-as", ..], false) => {
                lines
                    .get_mut(&name)
                    .map(std::mem::take)
                    .into_iter()
                    .flatten()
                    .chain([line])
                    .for_each(Line::take);
            }
            _ => {
                order.extend((!lines.contains_key(&name)).then(|| name.clone()));
                lines.entry(name).or_default().push(line);
            }
        }
    }
    let peer = |name: &str, keys: Neighbor, group: Option<&'a str>, own: Vec<&'a Line<'a>>| {
        let inherited = group.and_then(|it| lines.get(it)).into_iter().flatten();
        let at = |first: Option<&&Line<'_>>| router.neighbor_at(first.map_or(0, |it| it.number));
        let families = at(inherited.clone().next().or(own.first())).families;
        let Neighbor { address, interface, range, .. } = keys;
        let mut settings =
            Settings::new(Neighbor { address, interface, range, families, ..at(own.first()) });
        inherited.clone().for_each(|line| settings.read(line, router.asn));
        settings.families.values_mut().for_each(|it| it.inherited = it.filters.clone());
        own.iter().filter(|it| it.words[0] != "bgp").for_each(|it| settings.read(it, router.asn));
        // A group's activation overrules a member's earlier one, as none of its other settings does.
        let mut activations =
            Vec::from_iter(inherited.chain(&own).filter(|it| it.words.ends_with(&["activate"])));
        activations.sort_by_key(|it| it.number);
        activations.into_iter().for_each(|it| settings.read(it, router.asn));
        Peer { name: name.into(), group, settings, lines: own }
    };
    let declared = router.lines.iter().filter_map(|it| {
        if let ["neighbor", name, "peer-group"] = it.words[..] { Some(name) } else { None }
    });
    let groups: BTreeMap<_, _> = declared
        .map(|name| {
            (
                name,
                peer(name, Neighbor::default(), None, lines.get(name).cloned().unwrap_or_default()),
            )
        })
        .collect();

    let mut members = Vec::new();
    for name in order.iter().filter(|it| !groups.contains_key(it.as_str())) {
        let (own, address) = (lines[name].clone(), name.parse().ok());
        let group = own.iter().rev().find_map(|it| {
            if let [.., "peer-group", group] = it.words[..] { Some(group) } else { None }
        });
        let is_unnumbered =
            address.is_none() && own.iter().any(|it| it.words.get(2) == Some(&"interface"));
        if address.is_none() && !is_unnumbered || group.is_some_and(|it| !groups.contains_key(it)) {
            own.iter().for_each(|it| it.note("the file declares no such neighbour or peer group, so the neighbour is left out"));
            continue;
        }
        let keys = Neighbor {
            address,
            interface: is_unnumbered.then(|| name.clone()),
            ..Neighbor::default()
        };
        members.push(peer(name, keys, group, own));
    }
    let mut ranges = BTreeSet::new();
    for &line in &router.lines {
        if let ["bgp", "listen", "range", range, "peer-group", group] = line.words[..]
            && let Ok(range) = range.parse::<IpNet>()
            && groups.contains_key(group)
            && ranges.insert(range.trunc())
        {
            line.take();
            let keys = Neighbor { range: Some(Prefix(range.trunc())), ..Neighbor::default() };
            members.push(peer(group, keys, Some(group), vec![line]));
        }
    }
    (groups, members)
}

impl<'a> Translator<'_, 'a> {
    fn keys(&mut self, Peer { name, settings, .. }: &Peer<'a>) -> Neighbor {
        let mut keys = settings.keys.clone();
        keys.families.sort_unstable();
        let families = Vec::from_iter(
            keys.families
                .iter()
                .map(|&it| (it, settings.families.get(&it).cloned().unwrap_or_default())),
        );
        self.session(&mut keys, settings);
        self.routes(&mut keys, &families);
        let mut chains = Chains {
            router: self.router,
            policies: self.policies,
            settings,
            keys: &keys,
            reflected: &self.reflected,
        };
        let [import, export] = [false, true].map(|is_export| chains.rules(is_export));
        keys.import = self.policies.add(&format!("from-{name}"), import);
        keys.export = self.policies.add(&format!("to-{name}"), export);

        let mut chains = Vec::new();
        for (version, map) in
            families.iter().filter_map(|(family, own)| version(*family).zip(own.default))
        {
            let how = Use { meets_learned: true, ..Use::default() };
            let call = map.map(|(name, line)| calling(self.policies.route_map(name, how, line)));
            keys.default_originate.0[version as usize] = true;
            // FRR gives the route a MED of zero, unless the route map sets another.
            let mut first = call.unwrap_or_default();
            (first.action, first.set.med) = (Action::Accept, Some(0));
            first.set.local_preference =
                self.router.local_preference.filter(|_| self.router.is_internal(&keys));
            chains.push((Some(version), vec![first]));
        }
        if !chains.is_empty() {
            keys.default_originate_policy =
                self.policies.add(&format!("default-to-{name}"), by_family(chains));
        }
        keys
    }

    fn session(&self, keys: &mut Neighbor, settings: &Settings<'_>) {
        let (is_internal, remote) =
            (self.router.is_internal(keys), keys.address.or(keys.range.map(|it| it.0.addr())));
        keys.shutdown |= settings.is_impossible;
        keys.enforce_first_as &= !is_internal;
        // `ttl-security` makes FRR's TTL 255, which it takes for multihop.
        let is_single_hop = keys.multihop.is_none_or(|it| it.0 == 1) && !keys.ttl_security;
        keys.connected_check &=
            self.router.checks_connected && is_single_hop && self.router.is_external(keys);
        keys.range_limit =
            if keys.range.is_some() { keys.range_limit } else { Neighbor::default().range_limit };
        // `ebgp-multihop` means nothing for an internal neighbour.
        keys.multihop.take_if(|_| is_internal && !keys.ttl_security);
        if keys.bfd {
            self.bfd.apply(settings.bfd_profile, keys);
            keys.bfd_multihop =
                (keys.ttl_security && !is_internal && remote.is_some_and(|it| !is_link_local(it)))
                    .then_some(true);
        }
        let Some((source, line)) = settings.source else { return };
        let suits = |own: &IpAddr| {
            !is_link_local(*own)
                && remote.is_some_and(|it| it.is_ipv4() == own.is_ipv4() && !is_link_local(it))
        };
        let on_interface = || self.interfaces.addresses(source).iter().map(IpNet::addr).find(suits);
        keys.local_address = keys.local_address.filter(suits).or_else(on_interface);
        if keys.local_address.is_none() && remote.is_some() {
            line.note(format!("{source} gives no address of the neighbour's family on this host; set `local-address`"));
        }
    }

    /// Settles the keys that FRR has for each family, and Weir for all. Policy makes up for differences.
    fn routes(&self, keys: &mut Neighbor, families: &[(Family, InFamily<'_>)]) {
        let (all, is_internal) =
            (|| families.iter().map(|it| &it.1), self.router.is_internal(keys));
        let mut reflected = families
            .iter()
            .filter(|it| self.reflected.contains(&it.0))
            .map(|it| it.1.client)
            .peekable();
        keys.route_reflector_client = is_internal
            && self.router.reflects_to_clients
            && reflected.peek().is_some()
            && reflected.all(|it| it.is_some());
        for line in all()
            .filter_map(|it| it.client)
            .filter(|_| !keys.route_reflector_client && keys.remote_asn.is_some())
        {
            line.note("Weir's clients are internal, are clients in every family that has any, and hear of each other; this neighbour is none");
        }

        let allowed = Vec::from_iter(all().map(|it| it.own_as.unwrap_or(OwnAs::Times(0))));
        let most =
            allowed.iter().map(|it| if let OwnAs::Times(times) = *it { times } else { 10 }).max();
        keys.allow_own_as = if allowed.iter().all(|it| *it == OwnAs::Origin) && most.is_some() {
            OwnAs::Origin
        } else {
            OwnAs::Times(most.unwrap_or(0))
        };
        keys.weight = all().map(|it| it.weight).min().unwrap_or(0);

        // Without `force`, FRR leaves the next hop of a reflected route.
        let underlay = families.iter().filter(|it| it.0 != Family::Evpn);
        let holds = |(family, own): &(Family, InFamily<'_>)| {
            own.next_hop
                .filter(|it| it.1 || !is_internal || !self.reflected.contains(family))
                .map(|it| it.0)
        };
        let rules = BTreeSet::from_iter(underlay.map(holds));
        keys.next_hop = rules
            .first()
            .copied()
            .flatten()
            .filter(|_| rules.len() == 1)
            .unwrap_or(NextHopRule::Auto);

        let (receives, sends) =
            (all().all(|it| !it.refuses_paths), all().any(|it| it.sends_all_paths));
        keys.add_path = [[AddPath::None, AddPath::Send], [AddPath::Receive, AddPath::Both]]
            [usize::from(receives)][usize::from(sends)];
        keys.add_path_send = if sends { AddPathSend::All } else { keys.add_path_send };

        let limits =
            families.iter().filter_map(|(family, own)| Some((version(*family), own.limit?)));
        for (version, (most, _)) in limits.clone() {
            let Neighbor {
                max_ipv4_prefixes: v4,
                max_ipv6_prefixes: v6,
                max_evpn_prefixes: evpn,
                ..
            } = keys;
            *[v4, v6, evpn][version.map_or(2, |it| it as usize)] = Some(Bounded(most));
        }
        // Without `restart`, FRR waits for the operator. A day is the longest that Weir does.
        let pauses = limits.map(|(_, (_, pause))| pause.unwrap_or(Interval::seconds(86400)).0);
        keys.max_prefixes_restart = pauses.max().map_or(keys.max_prefixes_restart, Interval);
    }
}
