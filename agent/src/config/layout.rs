//! The numbers that the datapath knows the tenants' VRFs and ports by.

use std::ops::Range;

use weir_common::overlay::Instance;

use super::{Config, Evpn, IpVrf, MacVrf, Segment};
use crate::tenant::Esi;

/// A MAC-VRF, or a routed port on its own.
#[derive(Clone, Debug, PartialEq)]
pub struct Domain {
    /// The MAC-VRF, if it is one.
    pub bridge: Option<MacVrf>,
    /// The IP-VRF that routes for it.
    pub vrf: Option<u32>,
    /// Its attachments.
    pub attachments: Range<u32>,
}

/// An access port, or all the member ports of a segment.
#[derive(Clone, Debug, PartialEq)]
pub struct Attachment {
    /// Its domain.
    pub domain: u32,
    /// Its interfaces.
    pub ports: Vec<String>,
    /// The segment, if it is one.
    pub segment: Option<Segment>,
}

/// Each list is indexed by those numbers. All are empty without `[evpn]`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Layout {
    /// The IP-VRFs.
    pub vrfs: Vec<IpVrf>,
    /// The domains.
    pub domains: Vec<Domain>,
    /// The attachments.
    pub attachments: Vec<Attachment>,
}

impl Config {
    /// Numbers the tenants.
    pub fn layout(&self) -> Layout {
        self.evpn.as_ref().map(Layout::new).unwrap_or_default()
    }
}

impl Layout {
    fn new(evpn: &Evpn) -> Self {
        let mut layout = Self { vrfs: evpn.ip_vrfs.clone(), ..Self::default() };
        for bridge in &evpn.mac_vrfs {
            let vrf = evpn.ip_vrfs.iter().position(|vrf| Some(&vrf.name) == bridge.ip_vrf.as_ref());
            layout.add(Some(bridge), vrf, &bridge.interfaces, &evpn.segments);
        }
        for (index, vrf) in evpn.ip_vrfs.iter().enumerate() {
            vrf.interfaces.chunks(1).for_each(|port| layout.add(None, Some(index), port, &[]));
        }
        layout
    }

    fn add(
        &mut self,
        bridge: Option<&MacVrf>,
        vrf: Option<usize>,
        ports: &[String],
        segments: &[Segment],
    ) {
        let (domain, first) = (self.domains.len() as u32, self.attachments.len() as u32);
        for port in ports {
            let segment = segments.iter().find(|segment| segment.interfaces.contains(port));
            let ports = segment.map_or(vec![port.clone()], |segment| segment.interfaces.clone());
            if ports[0] == *port {
                self.attachments.push(Attachment { domain, ports, segment: segment.cloned() });
            }
        }
        let attachments = first..self.attachments.len() as u32;
        self.domains.push(Domain {
            bridge: bridge.cloned(),
            vrf: vrf.map(|vrf| vrf as u32),
            attachments,
        });
    }

    /// The attachment that an interface is in.
    pub fn attachment_on(&self, port: &str) -> Option<u32> {
        (0..)
            .zip(&self.attachments)
            .find(|(_, it)| it.ports.iter().any(|own| own == port))
            .map(|(id, _)| id)
    }

    /// The segment that an attachment is.
    pub fn esi(&self, attachment: u32) -> Option<Esi> {
        Some(self.attachments[attachment as usize].segment.as_ref()?.esi)
    }

    /// The MAC-VRF that a domain is.
    pub fn bridge(&self, domain: u32) -> Option<&MacVrf> {
        self.domains.get(domain as usize)?.bridge.as_ref()
    }

    /// The MAC-VRFs, and then the IP-VRFs.
    pub fn instances(&self) -> impl Iterator<Item = Instance> {
        let bridges =
            (0..self.domains.len() as u32).filter(|&domain| self.bridge(domain).is_some());
        bridges.map(Instance).chain((0..self.vrfs.len() as u32).map(Instance::routed))
    }

    /// An instance's VNI; zero for a routed port.
    pub fn vni(&self, instance: Instance) -> u32 {
        match instance.vrf() {
            Some(vrf) => self.vrfs[vrf as usize].vni.0,
            None => self.bridge(instance.0).map_or(0, |bridge| bridge.vni.0),
        }
    }

    /// An instance's name; for a routed port that of its interface.
    pub fn name(&self, instance: Instance) -> &str {
        match (instance.vrf(), self.bridge(instance.0)) {
            (Some(vrf), _) => &self.vrfs[vrf as usize].name,
            (_, Some(bridge)) => &bridge.name,
            _ => {
                &self.attachments[self.domains[instance.0 as usize].attachments.start as usize]
                    .ports[0]
            }
        }
    }

    /// The ways that always exist. Those to the attachments come first.
    pub fn fixed_ways(&self) -> u32 {
        (2 * self.attachments.len() + self.domains.len()) as u32
    }

    /// The way that lists an attachment's tickets.
    pub fn ticket_way(&self, attachment: u32) -> u32 {
        self.attachments.len() as u32 + attachment
    }

    /// The way that lists the tunnels that a domain floods to.
    pub fn flood_way(&self, domain: u32) -> u32 {
        2 * self.attachments.len() as u32 + domain
    }
}
