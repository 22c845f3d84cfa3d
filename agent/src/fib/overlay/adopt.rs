//! Carrying the tenants' state over from other tables, which are checked and not trusted.
//!
//! The configuration may have changed. A VRF is the same if its VNI is, and an attachment if it has
//! a port of the old one's on the same segment.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::rc::Rc;

use foldhash::HashMap;
use ipnet::IpNet;
use weir_bgp::Vtep;
use weir_common::group::GroupId;
use weir_common::overlay::{
    AttachmentId, DomainId, Instance, MacKey, Membership, NeighborEntry, PathList, PathListId,
    Placement, VrfId,
};
use weir_common::trie::Target;
use weir_routing::config::Layout;
use weir_routing::decision::weights::evpn::PeBasis;
use weir_routing::net::PrefixMap;

use super::{Content, Overlay, PathListKey, PathLists, Scope, Tunnel};
use crate::fib::trie::read_prefixes;
use crate::linux::bpf::{OverlayTables, Tables};

/// The part of the adopted tables that the PE has to take over itself.
#[derive(Default)]
pub struct AdoptedOverlay {
    /// The attachments whose circuits have their old roles.
    pub attachments: Vec<AttachmentId>,
    /// The hosts' addresses, each with whether it is a router's if that is known.
    pub hosts: Vec<(IpAddr, MacKey, Option<bool>)>,
    /// The PEs that were known.
    pub members: Vec<(Scope, Vtep)>,
    /// The tunnels that each domain flooded BUM frames into.
    pub flooding: Vec<(DomainId, Tunnel)>,
    /// The VTEPs that any path list led to.
    pub vteps: BTreeSet<Vtep>,
}

/// The keys of the entries in hash tables that are to be copied.
#[derive(Default)]
pub struct Keys {
    pub(super) macs: Vec<MacKey>,
    pub(super) neighbors: Vec<(DomainId, IpAddr)>,
}

impl Keys {
    /// Lists the keys of an earlier agent's tables.
    pub fn read(tables: &OverlayTables) -> Self {
        Self { macs: tables.mac_keys(), neighbors: tables.neighbor_keys() }
    }
}

/// A copy that is under way. The earlier tables must not change meanwhile.
pub struct Adoption {
    numbers: Renumbering,
    keys: Keys,
    /// The IP-VRFs that have yet to be read, by their old and their new numbers.
    vrfs: Vec<(VrfId, VrfId)>,
    routes: Option<(VrfId, <PrefixMap<Target> as IntoIterator>::IntoIter)>,
    /// What has been found for the PE so far.
    pub adopted: AdoptedOverlay,
}

impl Adoption {
    /// Begins to copy into new tables what still has a place there. `own` is this PE's VTEP, and `mtu`
    /// tells the MTU to another.
    pub fn new(
        (earlier, keys): (Rc<Tables>, Keys),
        overlay: &mut Overlay,
        layout: &Rc<Layout>,
        own: Vtep,
        mtu: impl Fn(Vtep) -> Option<u32>,
    ) -> Self {
        let (old, mut adopted) = (&earlier.overlay, AdoptedOverlay::default());
        let numbers = Renumbering::new(earlier.clone(), overlay.tables(), layout, own);
        adopted.vteps = old.tunnels.iter().filter_map(|entry| old.vtep(entry.vtep.get())).collect();
        for &vtep in &adopted.vteps {
            overlay.path_lists.tunnels.set_mtu(vtep, mtu(vtep));
        }

        for (&was, &id) in &numbers.attachments {
            let attachment = &old.attachments[was.index()];
            let tickets = old.cells(attachment.tickets.get());
            overlay.path_lists.set(layout.ticket_list(id), Content::Tickets(tickets));
            if old.path_list(was.path_list()).kind() == PathList::PORTS {
                numbers.copy_buckets(was.path_list(), id.path_list(), &mut overlay.path_lists);
            }
            adopted.attachments.push(id);
        }
        for (&was, &id) in &numbers.domains {
            let segments = numbers.attachments.iter().filter(|it| layout[*it.1].segment.is_some());
            for (&before, &on) in segments.filter(|it| layout.circuit(*it.1, id).is_some()) {
                overlay.set_role(on, id, old.domains[was.index()].circuit(before).role());
            }
            let cells = old.cells(old.domains[was.index()].flood.get());
            let tunnels = cells.into_iter().filter_map(|cell| numbers.tunnel(cell));
            adopted.flooding.extend(tunnels.map(|tunnel| (id, tunnel)));
        }
        adopted.members = old.members().into_iter().filter_map(|it| numbers.member(it)).collect();
        let vrfs = VrfId::all().zip(old.vrfs.iter());
        let vrfs = vrfs
            .filter_map(|(was, it)| Some((was, numbers.by_vni.get(&it.vni.get().0)?.vrf()?)))
            .collect();
        Self { numbers, keys, vrfs, routes: None, adopted }
    }

    /// Copies one more entry. Returns `false` if none was left.
    pub fn step(&mut self, overlay: &mut Overlay) -> bool {
        if let Some(was) = self.keys.macs.pop() {
            self.copy_mac(was, overlay);
        } else if let Some((vrf, route)) =
            self.routes.as_mut().and_then(|(vrf, all)| Some((*vrf, all.next()?)))
        {
            self.copy_route(vrf, route, overlay);
        } else if let Some((was, vrf)) = self.vrfs.pop() {
            self.routes =
                read_prefixes(&self.numbers.earlier, Some(was)).map(|all| (vrf, all.into_iter()));
        } else if let Some(at) = self.keys.neighbors.pop() {
            self.copy_neighbor(at);
        } else {
            return false;
        }
        true
    }

    fn copy_mac(&self, was: MacKey, overlay: &mut Overlay) -> Option<()> {
        let (numbers, entry) = (&self.numbers, self.numbers.old().mac_entry(was)?);
        let placement = Placement(entry.placement);
        let (mac, list) = numbers.mac(was).zip(placement.path_list(was.domain()))?;
        // In layout 1 only the path list told the attachment.
        let on = Some(placement.attachment())
            .filter(|&it| it != AttachmentId::NONE)
            .unwrap_or(AttachmentId(list.0));
        let on = numbers
            .attachments
            .get(&on)
            .filter(|&&on| numbers.layout.circuit(on, mac.domain()).is_some());
        let key = on
            .map(|&on| PathListKey::of_circuit(&numbers.layout, on, mac.domain()))
            .or_else(|| numbers.key(list))?;
        let is_learned = placement.is_learned() && on.is_some();
        overlay.set_mac(mac, Some(key), is_learned.then_some(entry.sequence), Content::NOWHERE);
        let id = overlay.fdb().get(&mac).map(|entry| entry.path_list);
        numbers.fill(list, id, &mut overlay.path_lists);
        overlay.stale_macs.insert(mac);
        Some(())
    }

    fn copy_neighbor(&mut self, at: (DomainId, IpAddr)) -> Option<()> {
        let entry = self.numbers.old().neighbor(at).filter(|it| it.has(NeighborEntry::HEARD))?;
        self.adopted.hosts.push((
            at.1,
            self.numbers.mac(entry.host())?,
            Some(entry.has(NeighborEntry::ROUTER)),
        ));
        Some(())
    }

    /// Whether an address was a host's own, and not only routed through it. Layout 1 has no neighbours to tell by.
    fn is_bound(&self, address: IpAddr, host: MacKey) -> bool {
        let entry = || self.numbers.old().neighbor((host.domain(), address));
        self.keys.neighbors.is_empty() || entry().is_some_and(|it| it.host() == host)
    }

    fn copy_route(
        &mut self,
        vrf: VrfId,
        (prefix, target): (IpNet, Target),
        overlay: &mut Overlay,
    ) -> Option<()> {
        let list = target.get().map(|GroupId(id)| PathListId(id)).ok()?;
        let key = self.numbers.key(list)?;
        if let PathListKey::Constant(Content::Host(mac)) = key
            && prefix.prefix_len() == prefix.max_prefix_len()
            && self.is_bound(prefix.addr(), MacKey(self.numbers.old().path_list(list).body()))
        {
            self.adopted.hosts.push((prefix.addr(), mac, None));
        }
        overlay.set_route((vrf, prefix), Some(Ok(key)), Content::NOWHERE);
        self.numbers.fill(list, overlay.route(vrf, prefix), &mut overlay.path_lists);
        overlay.stale_routes.insert((vrf, prefix));
        Some(())
    }
}

/// The numbers in the new tables for those in the old.
struct Renumbering {
    earlier: Rc<Tables>,
    layout: Rc<Layout>,
    is_ipv6: bool,
    by_vni: HashMap<u32, Instance>,
    ports: HashMap<u32, u16>,
    attachments: HashMap<AttachmentId, AttachmentId>,
    domains: HashMap<DomainId, DomainId>,
}

impl Renumbering {
    fn old(&self) -> &OverlayTables {
        &self.earlier.overlay
    }

    fn new(earlier: Rc<Tables>, new: &OverlayTables, layout: &Rc<Layout>, own: Vtep) -> Self {
        let old = &earlier.overlay;
        let by_vni: HashMap<_, _> = layout.instances().map(|it| (layout.vni(it), it)).collect();
        let vnis = DomainId::all().zip(old.domains.iter().map(|domain| domain.vni.get().0));
        let domains =
            vnis.filter_map(|(id, vni)| Some((id, by_vni.get(&vni)?.domain()?))).collect();
        let (ports, attachments) = Default::default();
        let mut numbers = Self {
            earlier: earlier.clone(),
            layout: layout.clone(),
            is_ipv6: own.is_ipv6(),
            by_vni,
            ports,
            attachments,
            domains,
        };
        for slot in 0..old.ports.len() as u32 {
            numbers.match_port(slot, new);
        }
        numbers
    }

    fn match_port(&mut self, slot: u32, new: &OverlayTables) -> Option<()> {
        let describe = |tables: &OverlayTables, slot: usize| {
            let id = tables.ports[slot].attachment.get()?;
            let attachment = tables.attachments.get(id.index())?;
            // A routed port's domain has no VNI of its own, and is known by its IP-VRF's.
            let routed = attachment.domains[0].get().and_then(|id| {
                let domain = tables.domains.get(id.index()).filter(|it| it.vni.get().0 == 0)?;
                Some((id, tables.vrfs.get(domain.vrf.get()?.index())?.vni.get()))
            });
            let (domain, vni) = routed.unzip();
            let esi = attachment.segment.each_ref().map(|word| word.get());
            Some(((id, domain), (tables.ports[slot].link.get(), vni, esi)))
        };
        let (was, identity) = describe(self.old(), slot as usize)?;
        let mut all = (0..new.ports.len()).filter_map(|at| Some((at, describe(new, at)?)));
        let (at, (is, _)) = all.find(|(_, (_, other))| *other == identity)?;
        self.ports.insert(slot, at as u16);
        self.attachments.insert(was.0, is.0);
        self.domains.extend(was.1.zip(is.1));
        Some(())
    }

    fn mac(&self, old: MacKey) -> Option<MacKey> {
        Some(MacKey::new(*self.domains.get(&old.domain())?, old.0))
    }

    /// An old tunnel, unless this PE's own address has changed its IP version.
    fn tunnel(&self, id: u32) -> Option<Tunnel> {
        Tunnel::read(self.old(), id).filter(|tunnel| tunnel.vtep.is_ipv6() == self.is_ipv6)
    }

    fn member(&self, old: Membership) -> Option<(Scope, Vtep)> {
        let scope = match old.scope() {
            Ok(vni) => Scope::Vrf(*self.by_vni.get(&vni.0)?),
            Err((on, domain)) => {
                let (on, domain) = (*self.attachments.get(&on)?, *self.domains.get(&domain)?);
                self.layout.circuit(on, domain).map(|_| Scope::Circuit(on, domain))?
            }
        };
        Some((scope, self.old().vtep(old.vtep()).filter(|vtep| vtep.is_ipv6() == self.is_ipv6)?))
    }

    /// The key in the new tables for an old path list that is not a circuit's.
    fn key(&self, was: PathListId) -> Option<PathListKey> {
        let word = self.old().path_list(was);
        Some(PathListKey::Constant(match word.kind() {
            PathList::HOST => Content::Host(self.mac(MacKey(word.body()))?),
            PathList::SUBNET => Content::Subnet(*self.domains.get(&DomainId(word.body() as u32))?),
            PathList::TUNNELS | PathList::HOSTS => return Some(PathListKey::Adopted(was)),
            _ => return None,
        }))
    }

    /// Gives an adopted path list its buckets, when it has just been made.
    fn fill(&self, was: PathListId, id: Option<PathListId>, lists: &mut PathLists) {
        if let Some(id) = id
            && lists.get(id).is_some_and(|it| {
                matches!(it.key, PathListKey::Adopted(_) | PathListKey::Circuit(..))
                    && !it.is_adopted
            })
        {
            self.copy_buckets(was, id, lists);
        }
    }

    /// Gives a path list an old one's buckets, and its members with the weights that those imply.
    fn copy_buckets(&self, was: PathListId, id: PathListId, lists: &mut PathLists) -> Option<()> {
        let cells = self.old().cells(was);
        let mut distinct = cells.clone();
        distinct.sort_unstable();
        let counts: Vec<_> =
            distinct.chunk_by(|a, b| a == b).map(|run| (run[0], run.len() as u64)).collect();
        let buckets: Vec<_> =
            cells.iter().map(|cell| counts.partition_point(|(other, _)| other < cell)).collect();
        let ports = counts.iter().map(|(slot, count)| Some((*self.ports.get(slot)?, *count)));
        let tunnels = counts.iter().map(|&(id, count)| Some((self.tunnel(id)?, count)));
        let host = |id: u32| self.mac(MacKey(self.old().tunnels.get(id as usize)?.router.get()));
        let hosts = counts.iter().map(|&(id, count)| Some((host(id)?, count)));
        let content = match self.old().path_list(was).kind() {
            PathList::PORTS => Content::Ports(ports.collect::<Option<_>>()?),
            PathList::HOSTS => Content::Hosts(hosts.collect::<Option<_>>()?),
            PathList::TUNNELS => {
                Content::Tunnels(tunnels.collect::<Option<_>>()?, PeBasis::NoWeights)
            }
            _ => return None,
        };
        lists.adopt(id, content, &buckets);
        Some(())
    }
}
