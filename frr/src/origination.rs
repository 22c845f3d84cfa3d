//! `network`, `redistribute` and `aggregate-address`.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use weir_bgp::Origin;
use weir_routing::config::IpVersion;
use weir_routing::net::is_reserved;
use weir_routing::policy::{Action, PrefixRange, Rule, SetNextHop, Source};

use crate::document::{Document, Line};
use crate::output::{Output, table, text, texts};
use crate::policy::{Policies, Use, rejecting, rule};
use crate::router::Router;
use crate::statics::{prefix, triggers};

/// What one BGP instance originates, each with its route map.
#[derive(Default)]
pub struct Originated<'a> {
    pub networks: BTreeMap<IpNet, Option<(&'a str, &'a Line<'a>)>>,
    pub redistributed: BTreeMap<(Source, IpVersion), Redistribution<'a>>,
}

#[derive(Clone, Copy)]
pub struct Redistribution<'a> {
    pub map: Option<(&'a str, &'a Line<'a>)>,
    metric: Option<u32>,
}

/// The IP version of a line's address family.
pub fn version(line: &Line<'_>) -> Option<IpVersion> {
    line.family()
        .filter(|&it| it != weir_bgp::Family::Evpn)
        .map(|it| if it.is_ipv4() { IpVersion::V4 } else { IpVersion::V6 })
}

impl<'a> Originated<'a> {
    pub fn new(lines: impl IntoIterator<Item = &'a Line<'a>>) -> Self {
        let mut all = Self::default();
        for line in lines {
            version(line).and_then(|version| all.read(line, version)).inspect(|()| line.take());
        }
        all
    }

    fn read(&mut self, line: &'a Line<'a>, version: IpVersion) -> Option<()> {
        match line.words[..] {
            ["network", ref words @ ..] => {
                let (prefix, rest) = prefix(words)
                    .filter(|it| IpVersion::of(it.0.addr()) == version && !is_reserved(it.0))?;
                let map = match *rest {
                    [] => None,
                    ["route-map", name] => Some((name, line)),
                    _ => return None,
                };
                self.networks.insert(prefix, map);
            }
            ["redistribute", kind, ref options @ ..] => {
                let Some(source) = kind
                    .parse()
                    .ok()
                    .filter(|it| [Source::Connected, Source::Static, Source::Kernel].contains(it))
                else {
                    line.note("Weir redistributes connected, static and kernel routes, and cannot tell the kernel's apart by protocol");
                    return None;
                };
                let mut redistribution = Redistribution { map: None, metric: None };
                for option in options.chunks(2) {
                    match *option {
                        ["metric", metric] => redistribution.metric = Some(metric.parse().ok()?),
                        ["route-map", name] => redistribution.map = Some((name, line)),
                        _ => return None,
                    }
                }
                if source == Source::Kernel && redistribution.metric.is_none() {
                    line.note("FRR sends each route's metric as its MED, and Weir sends 0 unless a policy sets one");
                }
                self.redistributed.insert((source, version), redistribution);
            }
            _ => return None,
        }
        Some(())
    }
}

pub fn translate<'a>(
    document: &Document<'_>,
    router: &Router<'a>,
    policies: &mut Policies<'a>,
    output: &mut Output,
) {
    let Originated { networks, redistributed } = Originated::new(router.lines.iter().copied());
    let check = router
        .lines
        .iter()
        .filter(|it| it.command().0.starts_with(&["bgp", "network", "import-check"]));
    let by_default = router.dialect.is_datacenter || router.dialect.is_since(7, 4);
    let needs_route = check.inspect(|it| it.take()).fold(by_default, |_, it| it.command().1);
    if !networks.is_empty() {
        output.set(&["router", "announce"], texts(networks.keys()));
        if needs_route {
            output.set(&["router", "announce-needs-route"], true);
        }
    }
    if !redistributed.is_empty() {
        output.set(
            &["router", "redistribute"],
            texts(BTreeSet::from_iter(redistributed.keys().map(|it| it.0))),
        );
    }

    // FRR gives its own routes a MED of zero.
    let own = |call, source: Option<Source>| {
        rule(|it| {
            (it.call, it.condition.source, it.set.med, it.set.local_preference) =
                (call, source.map(|it| vec![it]), Some(0), router.local_preference)
        })
    };
    let (mut rules, mut by_map) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
    for (&prefix, &(name, line)) in
        networks.iter().filter_map(|(prefix, map)| Some((prefix, map.as_ref()?)))
    {
        by_map
            .entry(policies.route_map(name, Use::default(), line))
            .or_default()
            .push(PrefixRange::exactly(prefix).into());
    }
    for (name, prefixes) in by_map {
        rules.push_mut(own(Some(name), Some(Source::Announced))).condition.prefix = Some(prefixes);
    }
    rules.push(own(None, Some(Source::Announced)));
    // FRR redistributes nothing that is link-local.
    if redistributed.keys().any(|it| it.1 == IpVersion::V4) {
        rules.push_mut(rejecting()).condition.prefix =
            "169.254.0.0/16 le 32".parse().ok().map(|it| vec![it]);
    }
    // FRR sends a static route's gateway as its next hop, and other routers blackhole by that.
    let mut by_gateway = BTreeMap::<_, Vec<_>>::new();
    for (prefix, gateway) in triggers(document) {
        if redistributed.contains_key(&(Source::Static, IpVersion::of(prefix.addr()))) {
            by_gateway.entry(gateway).or_default().push(PrefixRange::exactly(prefix).into());
        }
    }
    rules.extend(by_gateway.into_iter().map(|(gateway, prefixes)| {
        rule(|it| {
            (it.condition.source, it.condition.prefix) =
                (Some(vec![Source::Static]), Some(prefixes));
            (it.set.next_hop, it.action) = (Some(SetNextHop::Address(gateway)), Action::Continue);
        })
    }));
    for (&(source, version), Redistribution { map, metric }) in &redistributed {
        let mut new = own(
            map.map(|(name, line)| policies.route_map(name, Use::default(), line)),
            Some(source),
        );
        new.set.med = metric.or(new.set.med);
        let twin = Rule {
            condition: weir_routing::policy::Condition {
                family: Some(IpVersion::V4),
                ..new.condition.clone()
            },
            ..new.clone()
        };
        new.condition.family = rules.pop_if(|last| *last == twin).is_none().then_some(version);
        rules.push(new);
    }
    if !networks.is_empty() || !redistributed.is_empty() {
        output.set(&["router", "originate"], policies.add("own-routes", rules));
    }

    let mut aggregates = BTreeMap::new();
    for &line in router.lines.iter().filter(|it| it.words[0] == "aggregate-address") {
        let found =
            prefix(&line.words[1..]).filter(|it| Some(IpVersion::of(it.0.addr())) == version(line));
        let Some((prefix, options)) =
            found.filter(|it| it.0.prefix_len() < it.0.max_prefix_len() && !is_reserved(it.0))
        else {
            continue;
        };
        let (mut section, mut changes, mut options) =
            (table([("prefix", text(prefix))]), own(None, None), options.iter());
        line.take();
        while let Some(&option) = options.next() {
            match option {
                "summary-only" => _ = section.insert("summary-only".into(), true.into()),
                "route-map" => changes.call = Some(policies.route_map(options.next().unwrap_or(&""), Use::default(), line)),
                "origin" => changes.set.origin = options.next().and_then(|it| it.parse::<Origin>().ok()),
                "as-set" => line.note("the aggregate has ATOMIC_AGGREGATE in the place of an AS_SET, as RFC 9774 asks"),
                "matching-MED-only" => line.note("the aggregate stands whatever the MEDs of its contributors"),
                _ => {
                    options.next();
                    line.note(format!("Weir's aggregates have no `{option}`, so this one hides all longer prefixes"));
                    section.insert("summary-only".into(), true.into());
                }
            }
        }
        section.insert("policy".into(), policies.add("aggregate", vec![changes]).into());
        aggregates.insert(prefix, section);
    }
    aggregates.into_values().for_each(|section| output.push(&["aggregate"], section));
}
