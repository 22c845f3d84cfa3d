//! The devices below a port, and which of them its frames use.

use weir_common::port::{STACK_CELLS, Tag};
use weir_routing::net::LinkIndex;

use super::Obstacle;
use crate::linux::kernel::{BondPolicy, Host, Link, LinkKind, Membership};

/// More interfaces than are ever stacked below one port, unless it is a large bridge.
const MOST_BELOW: usize = 4096;

/// A port as XDP can know it: a device, or a bond of devices, with or without one VLAN on top.
#[derive(Clone, Debug, PartialEq)]
pub struct Stack {
    /// The devices, in the order of their indexes.
    pub devices: Vec<LinkIndex>,
    /// The tag of the port's frames on them.
    pub tag: Tag,
    /// How their bond uses them, if they are in one.
    pub bond: Option<BondPolicy>,
    /// Whether the VLAN sets the priority in its tags.
    pub maps_priority: bool,
}

impl Stack {
    pub(super) fn of(port: LinkIndex, is_tenants: bool, host: &Host) -> Result<Self, Obstacle> {
        let link = |index| host.links.get(&index).ok_or(Obstacle::Pending);
        let (base, tag, maps_priority) = match link(port)?.kind {
            LinkKind::Vlan { .. } if is_tenants => return Err(Obstacle::TenantVlan),
            LinkKind::Vlan { lower: Some(lower), tag, maps_priority, .. } => {
                (lower, tag, maps_priority)
            }
            _ => (port, Tag::NONE, false),
        };
        let below = link(base)?;
        let (devices, bond) = match below.kind {
            _ if let Some(owner) = below.controller.filter(|_| base != port) => {
                let (device, owner) = (below.name.clone(), host.link_name(owner));
                return Err(Obstacle::Owned { device, owner });
            }
            LinkKind::Bond(BondPolicy::Other) => {
                return Err(Obstacle::BondMode(below.name.clone()));
            }
            LinkKind::Bond(how) => (host.members(base).map(|(at, _)| at).collect(), Some(how)),
            _ => (vec![base], None),
        };
        for &device in &devices {
            let Link { name, kind, .. } = link(device)?;
            let kind = match kind {
                LinkKind::Device | LinkKind::Veth => continue,
                LinkKind::Vlan { .. } => "VLAN",
                LinkKind::Bond(_) => "bond",
                LinkKind::Bridge => "bridge",
                LinkKind::Vrf => "VRF",
                LinkKind::Other(kind) => kind,
            };
            return Err(Obstacle::Virtual { device: name.clone(), kind: kind.into() });
        }
        if devices.is_empty() {
            return Err(Obstacle::NoMembers(below.name.clone()));
        }
        Ok(Self { devices, tag, bond, maps_priority })
    }

    /// Whether the port is more than its one device.
    pub fn is_stacked(&self) -> bool {
        self.bond.is_some() || self.tag != Tag::NONE
    }

    /// Whether the kernel would give the port the frames that arrive on a device.
    pub fn receives_on(&self, device: &Link) -> bool {
        self.bond.is_none() || device.membership == Some(Membership::Active)
    }

    /// The device for each cell of the stacked port; none if it has no device to send on.
    ///
    /// A member keeps its own cells, and gets an even part of those of the members that are out. So
    /// one that fails or returns moves only its own flows.
    pub fn cells(&self, host: &Host) -> Option<[LinkIndex; STACK_CELLS]> {
        let with = |membership| {
            let is_it =
                |link: &Link| link.up && (self.bond.is_none() || link.membership == membership);
            let found = self.devices.iter().filter(|at| host.links.get(at).is_some_and(is_it));
            found.copied().collect::<Vec<_>>()
        };
        let mut live = with(Some(Membership::Active));
        // The bond fails over only when its monitor next looks, and the carrier is known by now.
        if live.is_empty() && self.bond == Some(BondPolicy::ActiveBackup) {
            live.extend(with(Some(Membership::Backup)).first());
        }
        let mut others = live.iter().cycle();
        let own = self.devices.iter().cycle().take(STACK_CELLS);
        let cells =
            own.map(|own| live.iter().find(|&it| it == own).or_else(|| others.next()).copied());
        cells.collect::<Option<Vec<_>>>()?.try_into().ok()
    }
}

/// Every interface that a port's frames pass on their way from the wire.
pub fn lower_links(port: LinkIndex, host: &Host) -> Vec<LinkIndex> {
    let (mut all, mut next) = (vec![port], 0);
    while let Some(&index) = all.get(next).filter(|_| next < MOST_BELOW) {
        match host.links.get(&index).map(|link| &link.kind) {
            Some(LinkKind::Vlan { lower, .. }) => all.extend(lower),
            Some(LinkKind::Bond(_) | LinkKind::Bridge | LinkKind::Other(_)) => {
                all.extend(host.members(index).map(|(member, _)| member))
            }
            _ => {}
        }
        next += 1;
    }
    all.split_off(1)
}

/// The members of a bridge or a bond, and theirs. All their frames are its frames.
pub fn own_members(link: LinkIndex, host: &Host) -> Vec<LinkIndex> {
    let (mut all, mut next) = (vec![link], 0);
    // The bound ends a loop, which news that is out of date could show.
    while let Some(&owner) = all.get(next).filter(|_| next < host.links.len()) {
        let is_owner = |it: &Link| !matches!(it.kind, LinkKind::Device | LinkKind::Veth);
        if host.links.get(&owner).is_some_and(is_owner) {
            all.extend(host.members(owner).map(|(member, _)| member));
        }
        next += 1;
    }
    all.split_off(1)
}
