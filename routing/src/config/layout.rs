//! The numbers that the datapath knows the tenants' VRFs and ports by.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::{Index, Range};

use weir_bgp::{Distinguisher, Esi, RouterId};
use weir_common::MAX_PORTS;
use weir_common::id::VlanId;
use weir_common::overlay::{
    AttachmentId, DomainId, Instance, Kind, MAX_DOMAINS, PathListId, VrfId,
};

use super::{Evpn, IpVrf, MacVrf, Segment};

/// A MAC-VRF, or a routed port on its own.
#[derive(Clone, Debug, PartialEq)]
pub struct Domain {
    /// The MAC-VRF, without its ports; `None` for a routed port.
    pub bridge: Option<MacVrf>,
    /// The IP-VRF that routes for the domain.
    pub vrf: Option<VrfId>,
    /// The numbers among which the domain's attachments are. Not all of those need have it.
    pub attachments: Range<u32>,
}

/// An access port, or all the member ports of a segment.
#[derive(Clone, Debug, PartialEq)]
pub struct Attachment {
    /// The domains that the attachment carries, each with its VLAN.
    pub circuits: BTreeMap<DomainId, VlanId>,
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
    /// The IP-VRFs, without their ports and neighbours.
    pub vrfs: Vec<IpVrf>,
    /// The domains.
    pub domains: Vec<Domain>,
    /// The attachments.
    pub attachments: Vec<Attachment>,
    /// The most that there can be without new tables.
    pub room: Room,
}

impl Layout {
    pub(super) fn new(evpn: &Evpn, router: RouterId) -> Self {
        let portless =
            |it: &IpVrf| IpVrf { interfaces: Vec::new(), neighbors: Vec::new(), ..it.clone() };
        let mut layout =
            Self { vrfs: evpn.ip_vrfs.iter().map(portless).collect(), ..Self::default() };
        let named: HashMap<_, _> =
            layout.vrf_ids().map(|id| (&evpn.ip_vrfs[id.index()].name, id)).collect();
        let members =
            evpn.segments.iter().flat_map(|it| it.interfaces.iter().map(move |port| (port, it)));
        let mut numbering = Numbering { segments: members.collect(), attachments: HashMap::new() };
        for bridge in &evpn.mac_vrfs {
            let vrf = bridge.ip_vrf.as_ref().and_then(|name| named.get(name)).copied();
            let portless =
                MacVrf { interfaces: Vec::new(), untagged: Vec::new(), ..bridge.clone() };
            numbering.add(&mut layout, Some(portless), vrf, bridge.ports());
        }
        for (id, vrf) in VrfId::all().zip(&evpn.ip_vrfs) {
            for port in &vrf.interfaces {
                numbering.add(&mut layout, None, Some(id), [(port, VlanId::NONE)].into_iter());
            }
        }
        layout.find_spans();
        layout.settle_distinguishers(router);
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
        let known = self.vrf_ids().map(|id| (&*self[id].name, id.index())).collect();
        let vrfs = merge(
            &mut all.vrfs,
            &known,
            wanted.vrfs.iter().map(|it| (&*it.name, it.clone())),
            IpVrf::eq,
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
        let known = self.domain_ids().map(|id| (identity(self, id), id.index())).collect();
        let domains = merge(&mut all.domains, &known, renumbered, |a, b| {
            (&a.bridge, a.vrf) == (&b.bridge, b.vrf)
        })?;

        let renumbered = wanted.attachments.iter().map(|it| {
            let circuits =
                it.circuits.iter().map(|(id, &vlan)| (DomainId(domains[id.index()]), vlan));
            (
                &*it.ports[0],
                Attachment {
                    circuits: circuits.collect(),
                    ports: it.ports.clone(),
                    segment: it.segment.clone(),
                },
            )
        });
        let only_gains = |old: &Attachment, new: &Attachment| {
            (&old.ports, &old.segment) == (&new.ports, &new.segment)
                && old.circuits.iter().all(|(id, vlan)| new.circuits.get(id) == Some(vlan))
        };
        let known = self.attachment_ids().map(|id| (&*self[id].ports[0], id.index())).collect();
        merge(&mut all.attachments, &known, renumbered, only_gains)?;

        all.find_spans();
        let Room { attachments, domains, vrfs } = self.room;
        let counts = [
            (all.attachments.len(), attachments),
            (all.domains.len(), domains),
            (all.vrfs.len(), vrfs),
        ];
        counts.into_iter().all(|(count, room)| count <= room as usize).then_some(all)
    }

    fn find_spans(&mut self) {
        for (id, attachment) in (0..).zip(&self.attachments) {
            for domain in attachment.circuits.keys() {
                let span = &mut self.domains[domain.index()].attachments;
                *span = if Range::is_empty(span) { id } else { span.start }..id + 1;
            }
        }
    }

    /// Gives a free distinguisher to each VRF whose VNI would give it one that another has, or that the segments'
    /// routes have. The VRF that comes first in the file keeps its own.
    fn settle_distinguishers(&mut self, router: RouterId) {
        let bridges =
            self.domains.iter_mut().flat_map(|it| &mut it.bridge).map(|it| (it.vni, &mut it.rd));
        let all: Vec<_> =
            self.vrfs.iter_mut().map(|it| (it.vni, &mut it.rd)).chain(bridges).collect();
        let mut taken: HashSet<_> =
            all.iter().filter_map(|it| *it.1).chain([Distinguisher::new(router, 0)]).collect();
        let clashing = all.into_iter().filter(|(vni, rd)| {
            rd.is_none() && !taken.insert(Distinguisher::new(router, vni.0 as u16))
        });
        let mut others = (1..=u16::MAX).rev().map(|it| Distinguisher::new(router, it));
        for (_, rd) in clashing.collect::<Vec<_>>() {
            *rd = others.find(|it| !taken.contains(it));
        }
    }

    /// The VLAN of a domain on an attachment, if it is there.
    pub fn circuit(&self, attachment: AttachmentId, domain: DomainId) -> Option<VlanId> {
        self.attachments.get(attachment.index())?.circuits.get(&domain).copied()
    }

    /// The tenant that a VRF belongs to: the IP-VRF that it is or is routed by, or else itself.
    pub fn tenant(&self, instance: Instance) -> Instance {
        instance.domain().and_then(|domain| self.vrf_of(domain)).map_or(instance, Instance::routed)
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
        Some(self[attachment].segment.as_ref()?.esi())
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

/// Gives each port its attachment, when a domain first names it.
struct Numbering<'a> {
    segments: HashMap<&'a String, &'a Segment>,
    /// By the first of each attachment's ports.
    attachments: HashMap<&'a String, usize>,
}

impl<'a> Numbering<'a> {
    fn add(
        &mut self,
        layout: &mut Layout,
        bridge: Option<MacVrf>,
        vrf: Option<VrfId>,
        ports: impl Iterator<Item = (&'a String, VlanId)>,
    ) {
        let domain = DomainId(layout.domains.len() as u32);
        for (port, vlan) in ports {
            let segment = self.segments.get(port).copied();
            let ports = segment.map_or(std::slice::from_ref(port), |segment| &segment.interfaces);
            let at = *self.attachments.entry(&ports[0]).or_insert_with(|| {
                let (circuits, segment) = (BTreeMap::new(), segment.cloned());
                layout.attachments.push(Attachment { circuits, ports: ports.into(), segment });
                layout.attachments.len() - 1
            });
            layout.attachments[at].circuits.insert(domain, vlan);
        }
        layout.domains.push(Domain { bridge, vrf, attachments: 0..0 });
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
