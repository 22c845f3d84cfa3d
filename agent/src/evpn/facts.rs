//! What follows from another PE's route, and marking what a change in one may affect.

use std::collections::BTreeSet;
use std::rc::Rc;

use weir_bgp::{EvpnKey, Mac, Subject, Vtep};
use weir_common::overlay::{DomainId, Instance, Kind, Membership};
use weir_routing::rib::EvpnPath;

use super::imports::{Fact, Remote, affected};
use super::{Due, Pe, Underlay};
use crate::fib::overlay::{Content, Tunnel};
use crate::io::warn_throttled;

impl Pe {
    /// Takes the outcome of a decision on a route.
    pub fn route_changed(&mut self, key: EvpnKey, new: Vec<EvpnPath>, underlay: &Underlay<'_>) {
        let table = Rc::make_mut(&mut self.table);
        let old = if new.is_empty() { table.remove(&key) } else { table.insert(key, new.clone()) };
        let old = old.unwrap_or_default();
        if old == new {
            return;
        }
        for (paths, take) in [(new, Self::assert as fn(&mut _, _, &_)), (old, Self::retract)] {
            for path in paths {
                let Some(remote) = self.imports.remote(key, &path) else { continue };
                for fact in self.consequences(remote) {
                    take(self, fact, underlay);
                }
            }
        }
    }

    /// Whether a domain takes a route. One broadcast domain has one tag, which some vendors set to
    /// the VNI.
    pub(super) fn is_bridged_in(&self, remote: &Remote<'_>, domain: DomainId) -> bool {
        remote.mac().is_none_or(Mac::is_station)
            && [0, self.layout.vni(Instance::bridged(domain))].contains(&remote.key.tag)
    }

    /// The facts that follow from a path. Marks what else it bears on.
    fn consequences(&mut self, remote: Remote<'_>) -> Vec<Fact> {
        let (Remote { key, vtep, .. }, mut facts) = (remote, Vec::new());
        let mut instances = self.imports.importers(remote.attributes());
        match key.subject {
            Subject::Segment { esi, .. } => {
                let Some(&id) = self.imports.segments.get(&esi) else { return facts };
                self.due.insert(Due::Attachment(id));
                return vec![Fact::Member(Membership::of_segment(id, vtep.into()), Instance(0))];
            }
            // An IP-VRF needs these too, whose targets they do not carry.
            Subject::Discovery { esi } => {
                self.due.insert(Due::Segment(esi));
                facts.push(Fact::Vtep(vtep));
            }
            Subject::Prefix { .. } => instances.retain(|instance| instance.vrf().is_some()),
            _ => instances.retain(|instance| {
                instance.domain().is_none_or(|domain| self.is_bridged_in(&remote, domain))
            }),
        }
        let routers =
            instances.iter().filter_map(|instance| self.layout.vrf_of(instance.domain()?));
        for instance in
            instances.iter().copied().chain(routers.map(Instance::routed)).collect::<Vec<_>>()
        {
            let member = |vtep: Vtep| {
                [
                    Fact::Vtep(vtep),
                    Fact::Member(
                        Membership::of_vni(self.layout.vni(instance), vtep.into()),
                        instance,
                    ),
                ]
            };
            facts.extend(member(vtep));
            match (key.subject, instance.kind()) {
                (Subject::Multicast { .. }, Kind::Bridged(domain)) => {
                    let replica = remote.attributes().pmsi.as_ref().and_then(|pmsi| pmsi.replica());
                    if let Some((vtep, vni)) =
                        replica.filter(|&(vtep, _)| vtep != self.settings.vtep)
                    {
                        facts.extend(member(vtep));
                        facts.push(Fact::Flood(domain, self.bridged(domain, vtep, vni)));
                    }
                }
                (subject, Kind::Routed(vrf)) => {
                    facts.extend(subject.prefix().map(|prefix| Fact::Leads(vrf, prefix, key)));
                    facts.extend(
                        remote
                            .routed()
                            .filter(|_| instances.contains(&instance))
                            .map(|tunnel| Fact::Router(vrf, tunnel, self.domain_for(&remote, vrf))),
                    );
                }
                _ => {}
            }
            facts
                .extend(remote.mac().and(remote.esi()).map(|esi| Fact::Behind(esi, key, instance)));
            self.due.extend(affected(key.subject, instance));
        }
        facts
    }

    /// The tunnel for a domain's frames. A route that names no VNI means the domain's own.
    pub(super) fn bridged(&self, domain: DomainId, vtep: Vtep, vni: u32) -> Tunnel {
        Tunnel {
            vtep,
            vni: if vni == 0 { self.layout.vni(Instance::bridged(domain)) } else { vni },
            router: None,
        }
    }

    pub(super) fn assert(&mut self, fact: Fact, underlay: &Underlay<'_>) {
        if self.imports.add(fact) {
            self.turned(fact, true, underlay);
        }
    }

    pub(super) fn retract(&mut self, fact: Fact, underlay: &Underlay<'_>) {
        if self.imports.remove(fact) {
            self.turned(fact, false, underlay);
        }
    }

    fn turned(&mut self, fact: Fact, holds: bool, underlay: &Underlay<'_>) {
        match fact {
            Fact::Vtep(vtep) => {
                if self.overlay.ways.tunnels.set_reach(vtep, underlay.reach(vtep).filter(|_| holds))
                {
                    self.overlay.ways.repair(&[vtep].into());
                }
            }
            Fact::Member(member, instance) if holds => self.write_member(member, instance),
            Fact::Member(member, _) => {
                self.imports.unwritten.remove(&member);
                self.overlay.tables().set_member(member, None);
            }
            Fact::Flood(domain, _) => _ = self.due.insert(Due::Flood(domain)),
            Fact::Router(vrf, ..) => {
                let lists = self
                    .overlay
                    .ways
                    .of_segment(None)
                    .filter(|(_, list)| list.instance.vrf() == Some(vrf));
                for esi in lists.map(|(_, list)| list.esi).collect::<BTreeSet<_>>() {
                    self.due.insert(Due::Segment(esi));
                    // Whether a host's own tunnel is an exception may have changed.
                    self.due.extend(
                        self.imports.behind(esi).filter(|due| matches!(due, Due::Prefix(..))),
                    );
                }
            }
            Fact::Leads(..) | Fact::Behind(..) => {}
        }
    }

    pub(super) fn write_member(&mut self, member: Membership, instance: Instance) {
        if !self.overlay.tables().set_member(member, Some(instance)) {
            self.imports.unwritten.insert(member, instance);
            let vtep = Vtep::from(member.vtep());
            warn_throttled!(
                self.warnings,
                "a table is full, so packets from {vtep} are dropped; raise `tunnels` in [tables]"
            );
        }
    }

    /// Sets whom a domain floods to, and asks the other PEs to flood to it.
    pub(super) fn decide_flood(&mut self, domain: DomainId) {
        let mut tunnels: Vec<_> = self.imports.floods(domain).collect();
        tunnels.dedup_by_key(|tunnel| tunnel.vtep);
        self.overlay.ways.set(self.layout.flood_way(domain), Content::Flood(tunnels));
        self.advertise_domain(domain);
    }
}
