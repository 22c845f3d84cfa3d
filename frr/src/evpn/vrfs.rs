//! The tenants' routing tables: `vrf` with its `vni`, and the `router bgp` of that VRF.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use toml::{Table, Value};
use weir_bgp::{Asn, Family, is_link_local};
use weir_routing::config::IpVersion;
use weir_routing::policy::{Findings, Line as Item, PrefixRange, Provenance, Source};
use weir_routing::work::Work;

use crate::document::{Document, Line, Scope};
use crate::origination::{Originated, version};
use crate::output::{table, text, texts};
use crate::policy::{Policies, Use};
use crate::router::vrf_of;
use crate::statics;

/// A VRF that has an L3 VNI.
pub struct Vrf<'a> {
    pub vni: u32,
    pub asn: Option<Asn>,
    /// The lines of its `router bgp`.
    pub lines: Vec<&'a Line<'a>>,
    /// Its own prefixes, each with its source and its interface.
    pub own: BTreeMap<IpNet, (Source, Vec<String>)>,
    routes: Vec<Table>,
}

/// The VRFs that can be translated, by name.
pub fn find<'a>(document: &'a Document<'a>) -> BTreeMap<&'a str, Vrf<'a>> {
    let (mut all, mut vnis) = (BTreeMap::new(), BTreeSet::new());
    for block in document.blocks(&["vrf"]) {
        let is_word = |name: &str| {
            name != "default" && name.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c))
        };
        let Some(&name) = block.head.words.get(1).filter(|it| is_word(it)) else { continue };
        for line in &block.lines {
            if let ["vni", vni, ref rest @ ..] = line.words[..]
                && let Ok(vni) = vni.parse::<weir_bgp::Vni>()
                && !all.contains_key(name)
                && vnis.insert(vni.0)
            {
                if rest.is_empty() {
                    line.take()
                } else {
                    line.note("the hosts' routes have the L3 VNI too")
                }
                all.insert(
                    name,
                    Vrf {
                        vni: vni.0,
                        asn: None,
                        lines: Vec::new(),
                        own: BTreeMap::new(),
                        routes: Vec::new(),
                    },
                );
            }
        }
    }
    for block in document.blocks(&["router", "bgp"]) {
        let Some(vrf) = vrf_of(block).and_then(|name| all.get_mut(name)) else { continue };
        block.head.take();
        vrf.asn = block.head.words[2].parse().ok();
        vrf.lines.extend(&block.lines);
    }
    for block in &document.blocks {
        let name = block.head.words.strip_prefix(&["vrf"]).and_then(|it| it.first().copied());
        name.filter(|it| all.contains_key(it)).inspect(|_| block.head.take());
        for line in block.lines.iter().filter(|_| name.is_some()).chain([&block.head]) {
            let Some(Ok((route, _, named))) = statics::parse(line) else { continue };
            let Some(vrf) = named.or(name).and_then(|it| all.get_mut(it)) else { continue };
            let is_new = |via: &std::net::IpAddr| {
                !vrf.own.contains_key(&route.prefix.0) && !vrf.own.contains_key(&(*via).into())
            };
            match route.via.filter(|it| !is_link_local(*it) && route.prefix.0 != (*it).into() && is_new(it)) {
                Some(via) => {
                    line.take();
                    vrf.own.insert(route.prefix.0, (Source::Static, Vec::from_iter(route.interface)));
                    vrf.routes.push(table([("prefix", text(route.prefix)), ("via", text(via))]));
                }
                None => line.note("a tenant's static route has one next hop, which is a host on one of its subnets"),
            }
        }
    }
    all
}

/// A route map, with the line that names it.
type Named<'a> = Option<(&'a str, &'a Line<'a>)>;

impl<'a> Vrf<'a> {
    /// The lines about the VRF's targets and its distinguisher.
    pub fn evpn_lines(&self) -> impl Iterator<Item = &'a Line<'a>> {
        self.lines.iter().copied().filter(|it| it.scope == Scope::Family(Family::Evpn))
    }

    /// The keys that only an IP-VRF has. `all` are the VRFs that it may take routes from.
    pub fn keys(
        &self,
        name: &str,
        all: &BTreeMap<&'a str, Self>,
        policies: &mut Policies<'a>,
    ) -> Table {
        let mut keys = Table::new();
        keys.extend(
            (!self.routes.is_empty()).then(|| ("route".into(), self.routes.clone().into())),
        );
        let (mut advertised, mut sources, mut filters) =
            (BTreeMap::new(), BTreeMap::<_, Vec<_>>::new(), BTreeMap::new());
        for &line in &self.lines {
            match (&line.words[..], version(line)) {
                (&["advertise", ip, "unicast", ref rest @ ..], None)
                    if let Ok(version) = ip.parse::<IpVersion>() =>
                {
                    match *rest {
                        [] => _ = advertised.insert(version, None),
                        ["route-map", map] => _ = advertised.insert(version, Some((map, line))),
                        _ => continue,
                    }
                }
                (&["import", "vrf", "route-map", map], Some(version)) => {
                    _ = filters.insert(version, (map, line))
                }
                (&["import", "vrf", other], Some(version))
                    if other != name && all.contains_key(other) =>
                {
                    sources.entry(other).or_default().push(version);
                }
                (["import", "vrf", _], _) => {
                    line.note("Weir leaks routes only between tenants' VRFs that have an L3 VNI")
                }
                (["neighbor", ..] | ["no", "neighbor", ..] | ["bgp", "listen", ..], _) => {
                    line.note("a tenant's neighbours are not translated; write them as `[[evpn.ip-vrf.neighbor]]`")
                }
                (
                    ["bgp", "router-id", _]
                    | ["bgp", "log-neighbor-changes"]
                    | ["no", "bgp", "ebgp-requires-policy" | "default" | "network", ..],
                    _,
                ) => {}
                _ => continue,
            }
            line.take();
        }

        let (mut leaks, mut known) = (Vec::new(), self.in_bgp(policies));
        for (other, versions) in sources {
            let lines =
                versions.iter().flat_map(|&it| leaked(it, filters.get(&it).copied(), policies));
            let (lines, offered) = (Vec::from_iter(lines), all[other].in_bgp(policies));
            // FRR leaks only what the other VRF has put into BGP.
            let hidden = all[other]
                .own
                .keys()
                .filter(|it| !offered.contains_key(it))
                .map(|&it| Item { is_denied: true, item: PrefixRange::exactly(it) });
            let lines = Vec::from_iter(hidden.chain(lines));
            known.extend(
                offered.into_iter().filter(|it| {
                    weir_routing::policy::permits(&lines, |range| range.contains(it.0))
                }),
            );
            leaks.push(table([("from", other.into()), ("prefix", texts(lines))]));
        }
        keys.extend((!leaks.is_empty()).then(|| ("leak".into(), leaks.into())));

        let is_advertised = |(prefix, from): &(IpNet, _), policies: &mut Policies<'a>| {
            advertised
                .get(&IpVersion::of(prefix.addr()))
                .is_some_and(|&map| accepts(map, *prefix, from, policies))
        };
        let (count, listed) = (
            BTreeSet::from_iter(known.keys().chain(self.own.keys())).len(),
            Vec::from_iter(
                known.into_iter().filter(|it| is_advertised(it, policies)).map(|it| it.0),
            ),
        );
        // Where nothing is held back, a subnet that is added later should not be either.
        let originated = Originated::new(self.lines.iter().copied());
        let is_open = |version| {
            advertised.get(version).is_some_and(Option::is_none)
                && originated
                    .redistributed
                    .get(&(Source::Connected, *version))
                    .is_some_and(|it| it.map.is_none())
        };
        let open = IpVersion::ALL
            .iter()
            .filter(|it| listed.len() == count && is_open(it))
            .map(|it| PrefixRange::within(it.default_prefix()));
        let open = Vec::from_iter(open);
        let others = listed
            .into_iter()
            .filter(|it| !open.iter().any(|range| range.contains(*it)))
            .map(PrefixRange::exactly);
        let lines = Vec::from_iter(others.chain(open.iter().cloned()));
        keys.extend((open.len() < 2).then(|| ("advertise".into(), texts(lines) as Value)));
        keys
    }

    /// The VRF's own prefixes that `network` and `redistribute` put into BGP.
    fn in_bgp(&self, policies: &mut Policies<'a>) -> BTreeMap<IpNet, (Source, Vec<String>)> {
        let Originated { networks, redistributed } = Originated::new(self.lines.iter().copied());
        let mut is_originated = |prefix: IpNet, from: &(Source, _)| {
            let maps = [
                networks.get(&prefix).copied(),
                redistributed.get(&(from.0, IpVersion::of(prefix.addr()))).map(|it| it.map),
            ];
            maps.into_iter().flatten().any(|map| accepts(map, prefix, from, policies))
        };
        let announced = self.lines.iter().filter(|it| it.words[0] == "network");
        for line in announced.filter(|it| {
            statics::prefix(&it.words[1..]).is_some_and(|it| !self.own.contains_key(&it.0))
        }) {
            line.note("a tenant's VRF advertises only its subnets and its static routes, and this is none on this host");
        }
        self.own.clone().into_iter().filter(|(prefix, from)| is_originated(*prefix, from)).collect()
    }
}

/// Whether a route map, if there is one, accepts one of a VRF's own prefixes.
fn accepts<'a>(
    map: Named<'a>,
    prefix: IpNet,
    (source, interfaces): &(Source, Vec<String>),
    policies: &mut Policies<'a>,
) -> bool {
    let Some((name, line)) = map else { return true };
    let name = policies.route_map(name, Use::default(), line);
    if policies.has_rule(&name, |it| it.set != Default::default()) {
        line.note("the route map chooses the tenant's prefixes, but what it sets is not sent; `weight` weighs them");
    }
    let route = (&Default::default(), Provenance { source: *source, interfaces, next_hop: None });
    policies
        .runnable(&name)
        .evaluate(prefix.into(), route, &mut Findings::default(), &Work::default())
        .is_some()
}

/// The prefixes of one IP version that `import vrf` takes in.
fn leaked<'a>(
    version: IpVersion,
    map: Named<'a>,
    policies: &mut Policies<'a>,
) -> Vec<Item<PrefixRange>> {
    let Some((name, line)) = map else {
        return vec![PrefixRange::within(version.default_prefix()).into()];
    };
    let name = policies.route_map(name, Use::default(), line);
    let lines = policies.as_prefix_list(&name).unwrap_or_else(|| {
        line.note("Weir filters leaked routes by their prefixes alone, so none is leaked");
        Vec::new()
    });
    lines.into_iter().filter(|it| IpVersion::of(it.item.within.addr()) == version).collect()
}
