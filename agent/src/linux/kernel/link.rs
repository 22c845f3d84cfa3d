//! An interface: what it is, and reading that from the kernel.

use std::collections::BTreeMap;
use std::io;

use netlink_packet_core::DefaultNla;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::link::{
    BondMode, BondPortState, InfoBond, InfoBondPort, InfoData, InfoKind, InfoPortData, InfoVlan,
    InfoVxlan, LacpState, LinkAttribute, LinkExtentMask, LinkFlags, LinkInfo, LinkLayerType,
    LinkMessage, LinkXdp, MiiStatus, Prop, VlanFlags, XdpAttached,
};
use rtnetlink::{LinkGetRequest, LinkUnspec};
use weir_bgp::Bandwidth;
use weir_common::port::Tag;
use weir_routing::config::Config;
use weir_routing::net::LinkIndex;

use super::ethtool::{self, Offload};
use super::rtnl::Rtnl;

/// An interface.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Link {
    pub name: String,
    /// The interface's alternative names.
    pub other_names: Vec<String>,
    /// The kind of interface, such as a NIC, a VLAN or a bond.
    pub kind: LinkKind,
    pub driver: String,
    /// The MAC address, if the interface is Ethernet.
    pub mac: Option<[u8; 6]>,
    pub mtu: u32,
    /// Whether the interface has been set up.
    pub is_enabled: bool,
    /// Whether the kernel says that the interface is enabled and has carrier.
    pub has_carrier: bool,
    /// Whether the interface has been told to take frames for any address.
    pub is_promiscuous: bool,
    /// Whether it has carrier, and so has what it runs over. A VLAN or a bond learns that late.
    pub up: bool,
    /// The bridge, bond or VRF that owns the interface's frames.
    pub controller: Option<LinkIndex>,
    /// What the interface does in its bond, if it is in one.
    pub membership: Option<Membership>,
    /// Whether it is a member of an LACP bond that hears no partner. Linux uses one if it has no other.
    pub lacks_partner: bool,
    /// Whether it is a bond that probes its members by ARP or by neighbour solicitations.
    pub watches_arp: bool,
    /// The system address that an LACP bond has been given, which is zero for its own.
    pub lacp_system: Option<[u8; 6]>,
    /// Whether it is a VXLAN device that drops IPv6 packets without a UDP checksum.
    pub needs_udp_checksum: bool,
    /// The speed that the driver reports.
    pub speed: Option<Bandwidth>,
    /// Whether it takes VLAN tags out of the frames that it receives.
    pub strips_tags: Offload,
    /// Whether it merges the packets that it receives, by LRO or by hardware GRO.
    pub merges: bool,
    /// The identifier of the XDP program on the interface.
    pub xdp_program: Option<u32>,
    pub xdp_generic: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum LinkKind {
    /// A NIC.
    #[default]
    Device,
    /// One end of a veth pair.
    Veth,
    Vlan {
        /// The interface that carries it, unless that is in another network namespace.
        lower: Option<LinkIndex>,
        tag: Tag,
        /// Whether an egress map sets the tag's priority.
        maps_priority: bool,
        /// Whether its frames arrive with the tag put back, since `reorder_hdr` is off.
        keeps_tag: bool,
    },
    Bond(BondPolicy),
    Bridge,
    Vrf,
    /// Any other, by the kernel's name for the kind.
    Other(String),
}

impl LinkKind {
    /// The name of a kind whose frames are the lower interface's too, with no tag to tell them by.
    pub fn shares_frames(&self) -> Option<&str> {
        let Self::Other(kind) = self else { return None };
        ["macvlan", "macvtap", "ipvlan", "ipvtap"].into_iter().find(|it| it == kind)
    }
}

/// How a bond uses its members.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BondPolicy {
    /// The bond uses one member at a time.
    ActiveBackup,
    /// The bond picks a member by a hash of the flow: 802.3ad or balance-xor.
    Hashed,
    /// The bond picks members by a rule that XDP cannot follow.
    Other,
}

/// What a member does in its bond.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Membership {
    /// The member carries traffic.
    Active,
    /// The bond holds the member to be working, and does not use it.
    Backup,
    /// The bond holds the member to have failed.
    Failed,
}

impl Link {
    /// The interface's name, and then its alternative names.
    pub fn names(&self) -> impl Iterator<Item = &String> {
        std::iter::once(&self.name).chain(&self.other_names)
    }

    /// Whether the interface has this name, or this alternative name.
    pub fn is_named(&self, name: &str) -> bool {
        self.names().any(|own| own == name)
    }

    /// Whether a configuration makes the interface a tenant's port, by any of its names.
    pub fn is_tenant_port(&self, config: &Config) -> bool {
        self.names().any(|name| config.is_tenant_port(name))
    }

    /// Whether the interface is a VLAN directly on another.
    pub fn is_vlan_of(&self, other: LinkIndex) -> bool {
        matches!(self.kind, LinkKind::Vlan { lower, .. } if lower == Some(other))
    }

    /// Reads an interface as it is now.
    pub fn read(index: LinkIndex) -> io::Result<Self> {
        Ok(find(&mut Rtnl::open()?, |all| all.match_index(index.0))?.1.with_driver())
    }

    /// Reads the interface that has this name now, and gives its index too.
    pub(super) fn read_named(name: &str) -> io::Result<(LinkIndex, Self)> {
        let (index, link) = find(&mut Rtnl::open()?, |all| by_name(all, name))?;
        Ok((index, link.with_driver()))
    }

    /// Adds what only the driver knows.
    pub(super) fn with_driver(self) -> Self {
        let offloads = ethtool::offloads(&self.name).unwrap_or_default();
        Self {
            speed: ethtool::speed(&self.name),
            driver: ethtool::driver(&self.name).unwrap_or_default(),
            strips_tags: offloads.stripping(),
            merges: ["rx-lro", "rx-gro-hw"].iter().any(|name| offloads.get(name) > Offload::Off),
            ..self
        }
    }

    /// Reads what netlink tells of an interface.
    pub(super) fn of(message: LinkMessage) -> Option<(LinkIndex, Self)> {
        let LinkMessage { header, attributes, .. } = message;
        // A bridge reports on its ports in messages of the same type.
        if header.interface_family != AddressFamily::Unspec {
            return None;
        }
        let up = header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp);
        let mut link = Self {
            up,
            is_enabled: header.flags.contains(LinkFlags::Up),
            has_carrier: up,
            is_promiscuous: header.flags.contains(LinkFlags::Promisc),
            ..Self::default()
        };
        let is_foreign = attributes.iter().any(|it| matches!(it, LinkAttribute::LinkNetNsId(_)));
        let lower = attributes.iter().find_map(|attribute| match *attribute {
            LinkAttribute::Link(index) if !is_foreign => Some(LinkIndex(index)),
            _ => None,
        });
        for attribute in attributes {
            match attribute {
                LinkAttribute::IfName(name) => link.name = name,
                LinkAttribute::PropList(list) => {
                    let name = |it| if let Prop::AltIfName(name) = it { Some(name) } else { None };
                    link.other_names = list.into_iter().filter_map(name).collect();
                }
                LinkAttribute::Mtu(mtu) => link.mtu = mtu,
                LinkAttribute::Controller(index @ 1..) => link.controller = Some(LinkIndex(index)),
                LinkAttribute::Address(mac) if header.link_layer_type == LinkLayerType::Ether => {
                    link.mac = mac.try_into().ok();
                }
                LinkAttribute::Xdp(details) => {
                    link.xdp_generic =
                        details.contains(&LinkXdp::Attached(XdpAttached::SocketBuffer));
                    link.xdp_program = details.iter().find_map(|detail| match detail {
                        LinkXdp::ProgId(id) | LinkXdp::DrvProgId(id) => Some(*id),
                        _ => None,
                    });
                }
                LinkAttribute::LinkInfo(infos) => {
                    infos.into_iter().for_each(|info| link.take_info(info, lower))
                }
                _ => {}
            }
        }
        Some((LinkIndex(header.index), link))
    }

    /// Takes in a kind or its details. The kernel gives the kind first.
    fn take_info(&mut self, info: LinkInfo, lower: Option<LinkIndex>) {
        match info {
            LinkInfo::Kind(InfoKind::Veth) => self.kind = LinkKind::Veth,
            LinkInfo::Kind(InfoKind::Bridge) => self.kind = LinkKind::Bridge,
            LinkInfo::Kind(InfoKind::Vrf) => self.kind = LinkKind::Vrf,
            LinkInfo::Kind(other) => self.kind = LinkKind::Other(other.to_string()),
            LinkInfo::Data(InfoData::Vlan(details)) => self.kind = vlan(&details, lower),
            LinkInfo::Data(InfoData::Vxlan(details)) => {
                self.needs_udp_checksum = !details.contains(&InfoVxlan::UDPZeroCsumRX(true))
            }
            LinkInfo::Data(InfoData::Bond(details)) => {
                let system = |it: &InfoBond| {
                    if let InfoBond::AdActorSystem(mac) = *it { Some(mac) } else { None }
                };
                self.lacp_system = details.iter().find_map(system);
                self.watches_arp =
                    details.iter().any(|it| matches!(it, InfoBond::ArpInterval(1..)));
                let mode =
                    if let [InfoBond::Mode(mode), ..] = &details[..] { Some(mode) } else { None };
                self.kind = LinkKind::Bond(match mode {
                    // That monitor holds a member alive by the frames which XDP would take away.
                    Some(BondMode::BalanceXor) if self.watches_arp => BondPolicy::Other,
                    Some(BondMode::ActiveBackup) => BondPolicy::ActiveBackup,
                    Some(BondMode::Ieee8023Ad | BondMode::BalanceXor) => BondPolicy::Hashed,
                    _ => BondPolicy::Other,
                })
            }
            LinkInfo::PortData(InfoPortData::BondPort(details)) => {
                let works = details.contains(&InfoBondPort::MiiStatus(MiiStatus::Up));
                let is_active =
                    details.contains(&InfoBondPort::BondPortState(BondPortState::Active));
                self.lacks_partner = details.iter().any(|it| {
                    matches!(it, InfoBondPort::AdActorOperPortState(own) if own.contains(LacpState::DEFAULTED))
                });
                self.membership = Some(match (works, is_active) {
                    (true, true) => Membership::Active,
                    (true, false) => Membership::Backup,
                    (false, _) => Membership::Failed,
                });
            }
            _ => {}
        }
    }
}

fn vlan(details: &[InfoVlan], lower: Option<LinkIndex>) -> LinkKind {
    let (mut ether_type, mut id, mut maps_priority) = (libc::ETH_P_8021Q as u16, 0, false);
    // The kernel leaves the flags out when none is set.
    let mut keeps_tag = true;
    for detail in details {
        match detail {
            InfoVlan::Id(value) => id = *value,
            InfoVlan::Protocol(protocol) => ether_type = (*protocol).into(),
            InfoVlan::Flags((flags, _)) => keeps_tag = !flags.contains(VlanFlags::ReorderHdr),
            InfoVlan::EgressQos(map) => maps_priority = !map.is_empty(),
            _ => {}
        }
    }
    LinkKind::Vlan { lower, tag: Tag::new(ether_type, id), maps_priority, keeps_tag }
}

/// Narrows a request for all interfaces.
pub trait Select: FnOnce(LinkGetRequest) -> LinkGetRequest {}
impl<F: FnOnce(LinkGetRequest) -> LinkGetRequest> Select for F {}

fn messages(rtnl: &mut Rtnl, select: impl Select) -> io::Result<Vec<LinkMessage>> {
    let (family, lean) = (AddressFamily::Unspec, vec![LinkExtentMask::SkipStats]);
    rtnl.list(|handle| select(handle.link().get().set_filter_mask(family, lean)).execute())
}

/// The kernel's message on one interface, or [`io::ErrorKind::NotFound`].
fn message(rtnl: &mut Rtnl, select: impl Select) -> io::Result<LinkMessage> {
    match messages(rtnl, select) {
        Err(error) if error.raw_os_error() != Some(libc::ENODEV) => Err(error),
        found => found.into_iter().flatten().next().ok_or(io::ErrorKind::NotFound.into()),
    }
}

/// Every interface, without what only its driver knows.
pub fn list(rtnl: &mut Rtnl) -> io::Result<impl Iterator<Item = (LinkIndex, Link)> + use<>> {
    Ok(messages(rtnl, |all| all)?.into_iter().filter_map(Link::of))
}

/// One interface, without what only its driver knows.
pub fn find(rtnl: &mut Rtnl, select: impl Select) -> io::Result<(LinkIndex, Link)> {
    Link::of(message(rtnl, select)?).ok_or(io::ErrorKind::NotFound.into())
}

/// Selects an interface by any of its names. The kernel takes a long one only in this attribute.
fn by_name(all: LinkGetRequest, name: &str) -> LinkGetRequest {
    let mut one = all.match_name("");
    let attributes = &mut one.message_mut().attributes;
    attributes.retain(|it| !matches!(it, LinkAttribute::IfName(_)));
    let value = [name.as_bytes(), &[0]].concat();
    attributes.push(LinkAttribute::Other(DefaultNla::new(libc::IFLA_ALT_IFNAME, value)));
    one
}

/// Whether somebody has asked an interface to take frames for any address.
pub fn is_promiscuous(name: &str) -> io::Result<bool> {
    let found = message(&mut Rtnl::open()?, |all| by_name(all, name))?;
    Ok(found.header.flags.contains(LinkFlags::Promisc))
}

/// Turns an interface's promiscuous mode on or off. Returns whether that changed it.
pub fn set_promiscuous(name: &str, on: bool) -> io::Result<bool> {
    set_flag(|all| by_name(all, name), LinkFlags::Promisc, on)
}

/// Gives an LACP bond its system address.
pub fn set_lacp_system(name: &str, mac: [u8; 6]) -> io::Result<()> {
    let mut rtnl = Rtnl::open()?;
    let mut change =
        LinkUnspec::new_with_index(find(&mut rtnl, |all| by_name(all, name))?.0.0).build();
    let details = LinkInfo::Data(InfoData::Bond(vec![InfoBond::AdActorSystem(mac)]));
    change.attributes.push(LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::Bond), details]));
    rtnl.run(|handle| handle.link().change(change).execute())
}

/// Brings an interface up, or takes it down. Returns whether that changed it.
pub fn set_enabled(index: LinkIndex, on: bool) -> io::Result<bool> {
    set_flag(|all| all.match_index(index.0), LinkFlags::Up, on)
}

fn set_flag(select: impl Select, flag: LinkFlags, on: bool) -> io::Result<bool> {
    let mut rtnl = Rtnl::open()?;
    let now = message(&mut rtnl, select)?.header;
    if now.flags.contains(flag) == on {
        return Ok(false);
    }
    let mut change = LinkUnspec::new_with_index(now.index).build();
    change.header.change_mask = flag;
    change.header.flags.set(flag, on);
    rtnl.set_link(change).map(|()| true)
}

/// Runs `action` while an interface has a lower MTU. Every MTU that followed it down is put back.
pub fn with_mtu<T>(index: LinkIndex, mtu: u32, f: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    let set = |rtnl: &mut Rtnl, index: LinkIndex, mtu| {
        rtnl.set_link(LinkUnspec::new_with_index(index.0).mtu(mtu).build())
    };
    let mut rtnl = Rtnl::open()?;
    let mut before: BTreeMap<_, _> = list(&mut rtnl)?.map(|(at, it)| (at, it.mtu)).collect();
    set(&mut rtnl, index, mtu)?;
    let outcome = f();
    // A VLAN can have its MTU back only after the interface below it. A bridge takes it by itself.
    set(&mut rtnl, index, before[&index])?;
    loop {
        let raised = list(&mut rtnl)?.find(|(at, link)| {
            link.mtu == mtu && before.get(at).is_some_and(|&own| set(&mut rtnl, *at, own).is_ok())
        });
        let Some((raised, _)) = raised else { return outcome };
        before.remove(&raised);
    }
}
