//! Carrying the tenants' state over from other tables, which are checked and not trusted.
//!
//! The configuration may have changed. A VRF is the same if its VNI is, and an attachment if it has
//! a port of the old one's, in the same domain and on the same segment.

use std::net::IpAddr;

use foldhash::HashMap;
use weir_bgp::Vtep;
use weir_common::group::GroupId;
use weir_common::overlay::{
    AttachmentId, DomainId, Instance, MacKey, Membership, PathList, PathListId, Placement, VrfId,
};
use weir_routing::config::Layout;
use weir_routing::decision::weights::evpn::PeBasis;

use super::{Content, Overlay, PathListKey, Tunnel};
use crate::fib::trie::read_prefixes;
use crate::linux::bpf::{OverlayTables, Tables};

/// What the PE has to take over itself.
#[derive(Default)]
pub struct AdoptedOverlay {
    /// The attachments that have their old role.
    pub attachments: Vec<AttachmentId>,
    /// The hosts that were routed to.
    pub hosts: Vec<(IpAddr, MacKey)>,
    /// The PEs that were known.
    pub members: Vec<(Membership, Instance)>,
    /// The tunnels that each domain flooded to.
    pub floods: Vec<(DomainId, Tunnel)>,
    /// The VTEPs that any way led to.
    pub vteps: Vec<Vtep>,
}

/// The new numbers for the old.
struct Numbers<'a> {
    old: &'a OverlayTables,
    ports: HashMap<u32, u16>,
    attachments: HashMap<AttachmentId, AttachmentId>,
    domains: HashMap<DomainId, DomainId>,
}

impl<'a> Numbers<'a> {
    fn new(old: &'a OverlayTables, new: &OverlayTables, by_vni: &HashMap<u32, Instance>) -> Self {
        let bridge = |vni| by_vni.get(&vni)?.domain();
        let domains = DomainId::all()
            .zip(old.domains.iter())
            .filter_map(|(id, domain)| Some((id, bridge(domain.vni.get())?)));
        let mut numbers = Self {
            old,
            ports: HashMap::default(),
            attachments: HashMap::default(),
            domains: domains.collect(),
        };
        for slot in 0..old.ports.len() as u32 {
            numbers.match_port(slot, new);
        }
        numbers
    }

    fn match_port(&mut self, slot: u32, new: &OverlayTables) -> Option<()> {
        let describe = |tables: &OverlayTables, slot: usize| {
            let id = tables.ports[slot].attachment.get().checked_sub(1)?;
            let attachment = tables.attachments.get(id as usize)?;
            let domain = tables.domains.get(attachment.domain.get() as usize)?;
            let router =
                domain.vrf.get().checked_sub(1).and_then(|vrf| tables.vrfs.get(vrf as usize));
            let vni =
                if domain.vni.get() == 0 { router?.vni.get() } else { domain.vni.get().into() };
            let [_, esi @ ..] = attachment.subject.each_ref().map(|word| word.get());
            let numbers = (AttachmentId(id), DomainId(attachment.domain.get()));
            Some((numbers, (tables.ports[slot].link.get(), vni, esi)))
        };
        let (was, identity) = describe(self.old, slot as usize)?;
        let mut all = (0..new.ports.len()).filter_map(|at| Some((at, describe(new, at)?)));
        let (at, (is, _)) = all.find(|(_, (_, other))| *other == identity)?;
        self.ports.insert(slot, at as u16);
        self.attachments.insert(was.0, is.0);
        self.domains.insert(was.1, is.1);
        Some(())
    }

    fn station(&self, old: MacKey) -> Option<MacKey> {
        Some(MacKey::new(*self.domains.get(&old.domain())?, old.0))
    }

    /// A list's members, weighed by their buckets, and the member in each bucket.
    fn list(&self, id: PathListId) -> Option<(Content, Vec<usize>)> {
        let cells = self.old.cells(id);
        let mut distinct = cells.clone();
        distinct.sort_unstable();
        let counts: Vec<_> =
            distinct.chunk_by(|a, b| a == b).map(|run| (run[0], run.len() as u64)).collect();
        let buckets =
            cells.iter().map(|cell| counts.partition_point(|(other, _)| other < cell)).collect();
        let content = match self.old.way(id).kind() {
            PathList::PORTS => Content::Ports(
                counts
                    .iter()
                    .map(|(slot, count)| Some((*self.ports.get(slot)?, *count)))
                    .collect::<Option<_>>()?,
            ),
            PathList::TUNNELS => {
                let members =
                    counts.iter().map(|&(id, count)| Some((Tunnel::read(self.old, id)?, count)));
                Content::Tunnels(members.collect::<Option<_>>()?, PeBasis::NoWeights)
            }
            _ => return None,
        };
        Some((content, buckets))
    }
}

impl Overlay {
    /// Copies what still has a place. `reach` tells the MTU to a VTEP.
    pub fn adopt(
        &mut self,
        earlier: &Tables,
        layout: &Layout,
        reach: impl Fn(Vtep) -> Option<u32>,
    ) -> AdoptedOverlay {
        let (old, tables) = (&earlier.overlay, self.tables.clone());
        let by_vni: HashMap<_, _> =
            layout.instances().map(|instance| (layout.vni(instance), instance)).collect();
        let numbers = Numbers::new(old, &tables.overlay, &by_vni);
        let mut vteps: Vec<_> = old
            .tunnels
            .iter()
            .map(|entry| entry.vtep.get().into())
            .filter(|vtep: &Vtep| !vtep.is_unspecified())
            .collect();
        vteps.sort_unstable();
        vteps.dedup();
        let mut adopted = AdoptedOverlay { vteps, ..AdoptedOverlay::default() };
        for &vtep in &adopted.vteps {
            self.ways.tunnels.set_reach(vtep, reach(vtep));
        }

        for (&was, &id) in &numbers.attachments {
            let attachment = &old.attachments[was.index()];
            tables.overlay.attachments[id.index()].role.set(attachment.role.get());
            self.ways.set(
                layout.ticket_way(id),
                Content::Tickets(old.cells(PathListId(attachment.tickets.get() as u32))),
            );
            if let Some((content, buckets)) = numbers.list(was.way()) {
                self.ways.inherit(id.way(), content, &buckets);
            }
            adopted.attachments.push(id);
        }
        for (&was, &id) in &numbers.domains {
            let cells = old.cells(PathListId(old.domains[was.index()].flood.get() as u32));
            adopted
                .floods
                .extend(cells.into_iter().filter_map(|cell| Some((id, Tunnel::read(old, cell)?))));
        }
        let renumber = |member: Membership| match member.scope() {
            Ok(vni) => Some((member, *by_vni.get(&vni)?)),
            Err(was) => Some((
                Membership::of_segment(*numbers.attachments.get(&was)?, member.vtep()),
                Instance(0),
            )),
        };
        adopted.members = old.members().into_iter().filter_map(renumber).collect();

        for (was, entry) in old.stations() {
            let placement = Placement(entry.placement);
            let Some((station, way)) = numbers.station(was).zip(placement.way(was.domain())) else {
                continue;
            };
            let Some(key) = self.key_for(&numbers, way) else { continue };
            let learned = (placement.is_learned() && matches!(key, PathListKey::Fixed(_)))
                .then_some(entry.sequence);
            self.set_station(station, Some(key), learned, Content::NOWHERE);
            self.fill(&numbers, way, self.stations.get(&station).map(|place| place.way));
            self.stale_stations.insert(station);
        }
        for (was, entry) in VrfId::all().zip(old.vrfs.iter()) {
            let Some(vrf) =
                by_vni.get(&(entry.vni.get() as u32)).and_then(|instance| instance.vrf())
            else {
                continue;
            };
            for (prefix, target) in read_prefixes(earlier, Some(was)).iter().flatten() {
                let Ok(way) = target.get().map(|GroupId(id)| PathListId(id)) else { continue };
                let Some(key) = self.key_for(&numbers, way) else { continue };
                if let PathListKey::Constant(Content::Host(station)) = key
                    && prefix.prefix_len() == prefix.max_prefix_len()
                {
                    adopted.hosts.push((prefix.addr(), station));
                }
                self.set_route((vrf, prefix), Some(Ok(key)), Content::NOWHERE);
                self.fill(&numbers, way, self.route(vrf, prefix));
                self.stale_routes.insert((vrf, prefix));
            }
        }
        adopted
    }

    fn key_for(&self, numbers: &Numbers<'_>, id: PathListId) -> Option<PathListKey> {
        let way = numbers.old.way(id);
        Some(match (numbers.attachments.get(&AttachmentId(id.0)), way.kind()) {
            (Some(&attachment), _) => PathListKey::Fixed(attachment.way()),
            (_, PathList::HOST) => {
                PathListKey::Constant(Content::Host(numbers.station(MacKey(way.body()))?))
            }
            (_, PathList::SUBNET) => PathListKey::Constant(Content::Subnet(
                *numbers.domains.get(&DomainId(way.body() as u32))?,
            )),
            (_, PathList::TUNNELS) => PathListKey::Inherited(id),
            _ => return None,
        })
    }

    /// Gives an inherited way its buckets, when it has just been made.
    fn fill(&mut self, numbers: &Numbers<'_>, was: PathListId, id: Option<PathListId>) {
        let is_empty = |&id: &PathListId| {
            self.ways
                .get(id)
                .is_some_and(|way| way.key == PathListKey::Inherited(was) && !way.is_inherited)
        };
        if let Some(id) = id.filter(is_empty)
            && let Some((content, buckets)) = numbers.list(was)
        {
            self.ways.inherit(id, content, &buckets);
        }
    }
}
