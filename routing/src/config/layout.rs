//! The numbers that the datapath knows the tenants' VRFs and ports by.

use std::collections::BTreeMap;
use std::ops::{Index, Range};

use weir_bgp::Esi;
use weir_common::MAX_PORTS;
use weir_common::overlay::{
    AttachmentId, DomainId, Instance, Kind, MAX_DOMAINS, PathListId, VrfId,
};

use super::{Evpn, IpVrf, MacVrf, Segment};

/// A MAC-VRF, or a routed port on its own.
#[derive(Clone, Debug, PartialEq)]
pub struct Domain {
    /// The MAC-VRF; `None` for a routed port.
    pub bridge: Option<MacVrf>,
    /// The IP-VRF that routes for the domain.
    pub vrf: Option<VrfId>,
    /// The numbers among which the domain's attachments are. After a reload some may be other domains'.
    pub attachments: Range<u32>,
}

/// An access port, or all the member ports of a segment.
#[derive(Clone, Debug, PartialEq)]
pub struct Attachment {
    /// The domain that the attachment is in.
    pub domain: DomainId,
    /// The attachment's interfaces.
    pub ports: Vec<String>,
    /// The Ethernet segment; `None` for a plain access port.
    pub segment: Option<Segment>,
}

/// How many of each the datapath's tables hold, which leaves reloads some to add.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Room {
    /// The attachments.
    pub attachments: u32,
    /// The domains.
    pub domains: u32,
    /// The IP-VRFs, each of which takes half a megabyte.
    pub vrfs: u32,
}

/// The tenants' VRFs and ports, each at the index by which the datapath knows it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Layout {
    /// The IP-VRFs.
    pub vrfs: Vec<IpVrf>,
    /// The domains.
    pub domains: Vec<Domain>,
    /// The attachments.
    pub attachments: Vec<Attachment>,
    /// The most that there can be without new tables.
    pub room: Room,
}

impl Layout {
    pub(super) fn new(evpn: &Evpn) -> Self {
        let mut layout = Self { vrfs: evpn.ip_vrfs.clone(), ..Self::default() };
        for bridge in &evpn.mac_vrfs {
            let vrf = evpn.ip_vrfs.iter().position(|vrf| Some(&vrf.name) == bridge.ip_vrf.as_ref());
            layout.add(Some(bridge), vrf, &bridge.interfaces, &evpn.segments);
        }
        for (index, vrf) in evpn.ip_vrfs.iter().enumerate() {
            vrf.interfaces.chunks(1).for_each(|port| layout.add(None, Some(index), port, &[]));
        }
        let with_spare = |count: usize, spare: usize, most: u32| {
            ((count + spare) as u32).min(most).max(count as u32)
        };
        let (attachments, domains, vrfs) =
            (layout.attachments.len(), layout.domains.len(), layout.vrfs.len());
        layout.room = Room {
            attachments: with_spare(attachments, attachments.max(128), MAX_PORTS),
            domains: with_spare(domains, domains.max(128), MAX_DOMAINS),
            vrfs: with_spare(vrfs, (vrfs / 4).max(4), MAX_DOMAINS),
        };
        layout
    }

    /// This layout with what another adds to it, so that everything keeps its number. `None` if the other
    /// changes or lacks anything, or there is no room.
    pub fn extended(&self, wanted: &Self) -> Option<Self> {
        let mut all = self.clone();
        let portless = |it: &IpVrf| IpVrf { interfaces: Vec::new(), ..it.clone() };
        let known = self.vrf_ids().map(|id| (&*self[id].name, id.index())).collect();
        let vrfs = merge(
            &mut all.vrfs,
            &known,
            wanted.vrfs.iter().map(|it| (&*it.name, it.clone())),
            |a, b| portless(a) == portless(b),
        )?;

        // What there is to leak is known only from the start.
        if all.vrfs[self.vrfs.len()..].iter().any(|it| !it.leaks.is_empty()) {
            return None;
        }

        let identity =
            |of: &Self, id| (of.bridge(id).is_some(), of.name(Instance::bridged(id)).to_string());
        let renumbered = wanted.domain_ids().map(|id| {
            let vrf = wanted[id].vrf.map(|vrf| VrfId(vrfs[vrf.index()]));
            (identity(wanted, id), Domain { vrf, attachments: 0..0, ..wanted[id].clone() })
        });
        let portless = |it: &Domain| {
            (it.bridge.clone().map(|it| MacVrf { interfaces: Vec::new(), ..it }), it.vrf)
        };
        let known = self.domain_ids().map(|id| (identity(self, id), id.index())).collect();
        let domains =
            merge(&mut all.domains, &known, renumbered, |a, b| portless(a) == portless(b))?;

        let renumbered = wanted.attachments.iter().map(|it| {
            (
                &*it.ports[0],
                Attachment { domain: DomainId(domains[it.domain.index()]), ..it.clone() },
            )
        });
        let known = self.attachment_ids().map(|id| (&*self[id].ports[0], id.index())).collect();
        merge(&mut all.attachments, &known, renumbered, Attachment::eq)?;

        for (id, attachment) in (0..).zip(&all.attachments) {
            let span = &mut all.domains[attachment.domain.index()].attachments;
            *span = if Range::is_empty(span) { id } else { span.start }..id + 1;
        }
        let Room { attachments, domains, vrfs } = self.room;
        let counts = [
            (all.attachments.len(), attachments),
            (all.domains.len(), domains),
            (all.vrfs.len(), vrfs),
        ];
        counts.into_iter().all(|(count, room)| count <= room as usize).then_some(all)
    }

    fn add(
        &mut self,
        bridge: Option<&MacVrf>,
        vrf: Option<usize>,
        ports: &[String],
        segments: &[Segment],
    ) {
        let (domain, first) = (DomainId(self.domains.len() as u32), self.attachments.len() as u32);
        for port in ports {
            let segment = segments.iter().find(|segment| segment.interfaces.contains(port));
            let ports = segment.map_or(vec![port.clone()], |segment| segment.interfaces.clone());
            if ports[0] == *port {
                self.attachments.push(Attachment { domain, ports, segment: segment.cloned() });
            }
        }
        let attachments =
            Some(first..self.attachments.len() as u32).filter(|it| !it.is_empty()).unwrap_or(0..0);
        let vrf = vrf.map(|vrf| VrfId(vrf as u32));
        self.domains.push(Domain { bridge: bridge.cloned(), vrf, attachments });
    }

    /// The number of each attachment.
    pub fn attachment_ids(&self) -> impl Iterator<Item = AttachmentId> + use<> {
        AttachmentId::all().take(self.attachments.len())
    }

    /// The number of each domain.
    pub fn domain_ids(&self) -> impl Iterator<Item = DomainId> + use<> {
        DomainId::all().take(self.domains.len())
    }

    /// The number of each IP-VRF.
    pub fn vrf_ids(&self) -> impl Iterator<Item = VrfId> + use<> {
        VrfId::all().take(self.vrfs.len())
    }

    /// The segment that an attachment is.
    pub fn esi(&self, attachment: AttachmentId) -> Option<Esi> {
        Some(self[attachment].segment.as_ref()?.esi)
    }

    /// The MAC-VRF that a domain is.
    pub fn bridge(&self, domain: DomainId) -> Option<&MacVrf> {
        self.domains.get(domain.index())?.bridge.as_ref()
    }

    /// The IP-VRF that routes for a domain.
    pub fn vrf_of(&self, domain: DomainId) -> Option<VrfId> {
        self.domains.get(domain.index())?.vrf
    }

    /// The Ethernet tag that a domain is elected for.
    pub fn tag(&self, domain: DomainId) -> u32 {
        self.bridge(domain).map_or(0, |bridge| bridge.df_tag.unwrap_or(bridge.vni.0))
    }

    /// The MAC-VRFs, and then the IP-VRFs.
    pub fn instances(&self) -> impl Iterator<Item = Instance> {
        let bridges = self.domain_ids().filter(|&domain| self.bridge(domain).is_some());
        bridges.map(Instance::bridged).chain(self.vrf_ids().map(Instance::routed))
    }

    /// An instance's VNI; zero for a routed port.
    pub fn vni(&self, instance: Instance) -> u32 {
        match instance.kind() {
            Kind::Routed(vrf) => self[vrf].vni.0,
            Kind::Bridged(domain) => self.bridge(domain).map_or(0, |bridge| bridge.vni.0),
        }
    }

    /// An instance's name; for a routed port that of its interface.
    pub fn name(&self, instance: Instance) -> &str {
        match instance.kind() {
            Kind::Routed(vrf) => &self[vrf].name,
            Kind::Bridged(domain) => match &self[domain] {
                Domain { bridge: Some(bridge), .. } => &bridge.name,
                Domain { attachments, .. } => &self[AttachmentId(attachments.start)].ports[0],
            },
        }
    }

    /// How many path lists are set aside. The attachments' own come first.
    pub fn fixed_path_lists(&self) -> u32 {
        2 * self.room.attachments + self.room.domains
    }

    /// The path list of an attachment's tickets.
    pub fn ticket_list(&self, attachment: AttachmentId) -> PathListId {
        PathListId(self.room.attachments + attachment.0)
    }

    /// The path list of the tunnels that a domain floods to.
    pub fn flood_list(&self, domain: DomainId) -> PathListId {
        PathListId(2 * self.room.attachments + domain.0)
    }
}

/// Puts each wanted thing in the place of the one that is `known` by its name, or at the end. Returns the
/// place of each, unless a known one is missing or not alike.
fn merge<N: Ord, T>(
    all: &mut Vec<T>,
    known: &BTreeMap<N, usize>,
    wanted: impl Iterator<Item = (N, T)>,
    is_alike: impl Fn(&T, &T) -> bool,
) -> Option<Vec<u32>> {
    let mut places = Vec::new();
    for (name, new) in wanted {
        let at = known.get(&name).copied().unwrap_or(all.len());
        match all.get_mut(at) {
            Some(old) if is_alike(old, &new) => *old = new,
            Some(_) => return None,
            None => all.push(new),
        }
        places.push(at as u32);
    }
    (places.len() == all.len()).then_some(places)
}

impl Index<AttachmentId> for Layout {
    type Output = Attachment;

    fn index(&self, id: AttachmentId) -> &Attachment {
        &self.attachments[id.index()]
    }
}

impl Index<DomainId> for Layout {
    type Output = Domain;

    fn index(&self, id: DomainId) -> &Domain {
        &self.domains[id.index()]
    }
}

impl Index<VrfId> for Layout {
    type Output = IpVrf;

    fn index(&self, id: VrfId) -> &IpVrf {
        &self.vrfs[id.index()]
    }
}
