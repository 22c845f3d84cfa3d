//! Listing routes, as they are received and as they are advertised.

use std::cmp::Reverse;

use ipnet::IpNet;

use super::Router;
use super::reports::PAGE;
use crate::control::{Page, Query, report};
use crate::fib::Source;
use crate::rib::{Destination, DestinationId, Path};
use crate::weights::{Part, with_weighing};
use crate::wire::Relation;

/// The paths that one page looks at, however few of them it shows.
const SEARCHED: usize = 8 * PAGE;

impl Router {
    /// The prefixes of one page, and where the next begins. `shown` counts a prefix's lines.
    fn search(
        &self,
        after: Option<IpNet>,
        shown: impl Fn(&Destination) -> usize,
    ) -> Page<(DestinationId, &Destination)> {
        let (mut items, mut filled, mut searched) = (Vec::new(), 0, 0);
        let last = self.rib.after(after).find(|&(id, destination)| {
            let lines = shown(destination);
            items.extend((lines > 0).then_some((id, destination)));
            filled += lines;
            searched += destination.paths.len().max(1);
            filled >= PAGE || searched >= SEARCHED
        });
        Page { items, next: last.map(|(_, destination)| destination.prefix) }
    }

    pub(super) fn list_routes(&self, query: &Query) -> Result<Page<report::Route>, String> {
        let sender = query.neighbor.as_deref();
        sender
            .filter(|&name| name != self.origination.peer.name)
            .map_or(Ok(()), |name| self.check_neighbor(name))?;
        let range = sender.and_then(|name| name.parse::<IpNet>().ok());
        let is_shown = |prefix: IpNet, Path { route, verdict, .. }: &Path| {
            let is_in_range = range.is_some_and(|range| range.contains(&route.peer.ends.remote));
            (is_in_range || sender.is_none_or(|name| route.peer.name == name))
                && (!query.in_use || verdict.is_member())
                && query.condition.holds(prefix.into(), &route.attributes)
        };
        let Page { items, next } = self.search(query.after, |to| {
            to.current().filter(|path| is_shown(to.prefix, path)).count()
        });
        let routes =
            items.into_iter().map(|(_, to)| self.route(to, |path| is_shown(to.prefix, path)));
        Ok(Page { items: routes.collect(), next })
    }

    pub(super) fn list_advertised(
        &self,
        query: &Query,
    ) -> Result<Page<report::Advertised>, String> {
        let name = query.neighbor.as_deref().unwrap_or_default();
        let [to] = self.sessions_named(name)?[..] else {
            return Err(format!("{name} has several sessions; name one"));
        };
        let Page { items, next } = self.search(query.after, |_| 1);
        let ids: Vec<_> = items.into_iter().map(|(id, _)| id).collect();
        let mut items = Vec::new();
        for (paths, next_hop, attributes) in
            self.export.sent(to.peer.id, &ids, &self.rib, &self.fib.labels, &self.config)
        {
            let shown = paths
                .into_iter()
                .filter(|path| query.condition.holds(path.prefix.into(), &attributes));
            items.extend(shown.map(|path| report::Advertised {
                prefix: path.prefix,
                path_id: path.path_id,
                next_hop: next_hop.address,
                bandwidth: attributes.link_bandwidth().map(|rate| rate.bits()),
                as_path: attributes.as_path.to_string(),
                origin: attributes.origin,
                local_preference:
                    (to.peer.relation != Relation::External).then(|| attributes.preference()),
                med: attributes.med,
                communities: attributes.all_communities().collect(),
                label: path.label,
            }));
        }
        items.sort_by_key(|path| (path.prefix, path.path_id));
        Ok(Page { items, next })
    }

    /// The kernel's route that wins over BGP's to a prefix, in words.
    pub(super) fn overruling(&self, prefix: IpNet) -> Option<String> {
        let host = &self.platform.host;
        Some(self.fib.overruling(prefix, host)?.describe(prefix, host))
    }

    /// A prefix with those of its paths that pass a test.
    pub(super) fn route(
        &self,
        destination: &Destination,
        is_shown: impl Fn(&Path) -> bool,
    ) -> report::Route {
        let prefix = destination.prefix;
        let is_followed =
            matches!(self.fib.source(prefix, &self.platform.host), Some(Source::Bgp(_)));
        let group = self.fib.group_of(prefix).filter(|_| is_followed);
        let shares = group.and_then(|id| self.programmed_shares(id));
        let mut paths: Vec<_> = destination.current().collect();
        paths
            .sort_by_key(|path| (Reverse(path.verdict), path.route.peer.ends.remote, path.path_id));
        let members = paths.iter().filter(|path| path.verdict.is_member()).map(|path| &*path.route);

        with_weighing(members, &self.config, |members, weighing| {
            let wanted = weighing.spread(members);
            // A hop's buckets are divided among the paths that lead to it.
            let programmed = |at: usize| {
                let (shares, wanted) = (shares.as_ref()?, wanted.as_ref()?.members());
                let through = members.get(at).and_then(|member| member.reach).into_iter();
                let parts = through.flat_map(|reach| reach.spread.divide(weighing.parts[at].share));
                let programmed = parts.filter_map(|(hop, part)| {
                    let (_, whole) = wanted.iter().find(|(member, _)| *member == hop)?;
                    Some(shares.get(&hop)? * part / whole.fraction())
                });
                Some(programmed.fold(0.0, |sum, share| sum + share))
            };
            let paths =
                paths.iter().enumerate().filter(|(_, path)| is_shown(path)).map(|(at, path)| {
                    let alone = || {
                        with_weighing([&*path.route].into_iter(), &self.config, |_, w| w.parts[0])
                    };
                    let part = weighing
                        .parts
                        .get(at)
                        .copied()
                        .unwrap_or_else(|| Part { share: 0.0, ..alone() });
                    describe(path, part, programmed(at))
                });
            report::Route {
                prefix,
                group: group.map(|id| id.0),
                overruled_by: self.overruling(prefix),
                local_label: self.fib.labels.get(prefix),
                basis: weighing.basis,
                total_bandwidth: weighing
                    .total
                    .filter(|_| !members.is_empty())
                    .map(|total| total.bits()),
                paths: paths.collect(),
            }
        })
    }
}

fn describe(path: &Path, part: Part, programmed_share: Option<f64>) -> report::Path {
    let (route, attributes) = (&path.route, &path.route.attributes);
    let instructions = route.instructions.as_deref();
    let standings =
        instructions.into_iter().flat_map(|own| own.standings(|to| to.resolution().clone()));
    report::Path {
        neighbor: route.peer.name.clone(),
        path_id: path.path_id,
        next_hop: route.next_hop.as_ref().map(|next_hop| next_hop.key.addresses.address),
        resolved_via: route.resolution().map(|to| to.via.clone()).unwrap_or_default(),
        verdict: path.verdict.name().into(),
        reason: path.verdict.meaning().into(),
        bandwidth: part.bandwidth.map(|(rate, _)| rate.bits()),
        bandwidth_source: part.bandwidth.map(|(_, source)| source),
        invalid_bandwidth: attributes.has_invalid_link_bandwidth(),
        wanted_share: part.share,
        programmed_share,
        as_path: attributes.as_path.to_string(),
        origin: attributes.origin,
        local_preference: route.preference(),
        med: attributes.med,
        aigp: attributes.aigp_metric(),
        originator: attributes.originator,
        cluster_list: attributes.clusters.to_vec(),
        communities: attributes.all_communities().collect(),
        label: route.label,
        legs: standings
            .map(|leg| report::Leg {
                state: leg.state,
                share: leg.share,
                instruction: leg.bound.leg.clone(),
            })
            .collect(),
        mnh_problem: instructions.and_then(|own| own.problem).map(String::from),
        nhc: attributes.nhc.as_deref().cloned(),
        path_record: attributes.path_record.to_vec(),
    }
}
