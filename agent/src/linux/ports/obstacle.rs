//! Why XDP does not forward for a port, in words, and what to do about it.

use std::fmt;

use super::Hook;

/// Why XDP does not forward for a port. A `device` is the port itself or an interface below it.
#[derive(Clone, Debug, PartialEq)]
pub enum Obstacle {
    // Weir leaves the port alone.
    Absent,
    NotEthernet,
    Twice(String),
    Member(String),
    InVrf(String),
    OverTenant(String),
    SharesFrames(String),
    ArpMonitor(String),
    KeepsTag(String),
    NoFilter(String),
    // tc forwards.
    Pending,
    Configured,
    Virtual { device: String, kind: String },
    Owned { device: String, owner: String },
    TenantVlan,
    BondMode(String),
    NoMembers(String),
    OldVeth(String),
    UnknownDriver { device: String, driver: String },
    NoDriver { device: String, driver: String },
    Jumbo { device: String, driver: String, mtu: u32 },
    StripsTags(String),
    PrivateVlan { device: String, vlan: String },
    SharedSlot(String),
    Taken(String),
    Refused { device: String, cause: String, mtu: u32, merges: bool },
    // tc sends what XDP has received.
    NeverRedirected,
    PriorityMap,
    BareVeth(String),
    NoTarget { device: String, driver: String },
}

/// Every driver with XDP takes this MTU. How far beyond it each goes, only trying shows.
const SAFE_MTU: u32 = 1500;

impl Obstacle {
    /// What forwards in XDP's place.
    pub fn hook(&self) -> Hook {
        match self {
            Self::Absent
            | Self::NotEthernet
            | Self::Twice(_)
            | Self::Member(_)
            | Self::InVrf(_)
            | Self::OverTenant(_)
            | Self::SharesFrames(_)
            | Self::ArpMonitor(_)
            | Self::KeepsTag(_)
            | Self::NoFilter(_) => Hook::Kernel,
            _ => Hook::Tc,
        }
    }

    /// Whether it means that a driver has no native XDP, which `xdp-mode = "native"` demands.
    pub fn denies_native(&self) -> bool {
        match self {
            // A tap runs XDP, but hides from it the offloads of the guest behind it.
            Self::Virtual { kind, .. } => kind != "tun",
            Self::NoDriver { .. } | Self::Jumbo { .. } | Self::Refused { .. } => true,
            _ => false,
        }
    }

    /// What would remove it; nothing if it is as the operator has chosen, or passes by itself.
    pub fn cure(&self) -> Option<String> {
        let lower_mtu = |device| format!("run `ip link set {device} mtu {SAFE_MTU}`");
        Some(match self {
            Self::Absent => "create it, or correct the configuration".into(),
            Self::NotEthernet | Self::Twice(_) => "take it out of the configuration".into(),
            Self::Member(owner) => format!("list {owner} in its place"),
            Self::InVrf(_) => "take it out of [forwarding], or out of the VRF".into(),
            Self::OverTenant(lower) => {
                format!("give the tenant a VLAN of {lower} in its place, or use another NIC")
            }
            Self::SharesFrames(_) => "give the tenant a NIC, a VLAN or a veth".into(),
            Self::ArpMonitor(bond) => format!("run `ip link set {bond} type bond miimon 100`"),
            Self::KeepsTag(vlan) => format!("run `ip link set {vlan} type vlan reorder_hdr on`"),
            Self::NoFilter(_) => "remove that cause, and Weir tries again".into(),
            Self::Configured => "for XDP's speed, set xdp-mode = \"auto\"".into(),
            Self::Virtual { .. } | Self::Owned { .. } | Self::TenantVlan => {
                "for XDP's speed, use a NIC or a bond, or in the underlay a VLAN of one".into()
            }
            Self::BondMode(_) => "for XDP's speed, use 802.3ad, active-backup, or balance-xor with miimon".into(),
            Self::OldVeth(_) => "for XDP's speed, boot Linux 6.8 or later".into(),
            Self::UnknownDriver { .. } => {
                "boot Linux 6.3 or later, or set xdp-mode = \"native\" if the driver can redirect".into()
            }
            Self::NoDriver { .. } | Self::NoTarget { .. } => {
                "for XDP's speed, use a NIC whose driver can".into()
            }
            Self::Jumbo { device, .. } => format!("for XDP's speed, {}", lower_mtu(device)),
            Self::StripsTags(device) => {
                format!("run `ethtool -K {device} rxvlan off`, if the driver allows that")
            }
            Self::PrivateVlan { vlan, .. } => format!(
                "for XDP's speed, put {vlan} on another NIC, or boot a kernel with BTF"
            ),
            Self::SharedSlot(device) => format!("for XDP's speed, create {device} again"),
            Self::Taken(device) => format!(
                "to forward what it passes, set xdp-mode = \"generic\"; or stop its owner, run `weir unload` if it is Weir's, or remove it with `ip link set {device} xdp off`"
            ),
            Self::Refused { device, mtu, .. } if *mtu > SAFE_MTU => {
                format!("for XDP's speed, {}", lower_mtu(device))
            }
            Self::Refused { device, merges: true, .. } => {
                format!("run `ethtool -K {device} lro off rx-gro-hw off`")
            }
            Self::Refused { .. } => "read the driver's reason in `dmesg`".into(),
            Self::PriorityMap => "for XDP's speed, remove the VLAN's egress-qos-map".into(),
            Self::BareVeth(_) => {
                "for XDP's speed, run `ethtool -K PEER gro on` on the other end while it is up, or attach XDP there".into()
            }
            Self::Pending | Self::NoMembers(_) | Self::NeverRedirected => return None,
        })
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Absent => write!(f, "the interface does not exist"),
            Self::NotEthernet => write!(f, "the interface is not Ethernet"),
            Self::Twice(other) => write!(f, "the same interface is a port under the name {other}"),
            Self::Member(owner) => write!(f, "the interface belongs to {owner}"),
            Self::InVrf(vrf) => write!(f, "the interface routes by the VRF {vrf}"),
            Self::OverTenant(lower) => {
                write!(f, "the interface runs over {lower}, whose frames are all a tenant's")
            }
            Self::SharesFrames(kind) => {
                write!(f, "a {kind} device shares a tenant's frames with the interface below it")
            }
            Self::ArpMonitor(bond) => write!(
                f,
                "the bond {bond} watches its members by ARP, which this host cannot send to a tenant"
            ),
            Self::KeepsTag(vlan) => write!(f, "the VLAN {vlan} leaves its tag in each frame"),
            Self::NoFilter(cause) => write!(f, "{cause}"),
            Self::Pending => write!(f, "XDP is not attached yet"),
            Self::Configured => write!(f, "xdp-mode is \"generic\""),
            Self::Virtual { device, kind } => write!(f, "{device} is a {kind} device, not a NIC"),
            Self::Owned { device, owner } => write!(f, "{device} belongs to {owner}"),
            Self::TenantVlan => write!(f, "the interface is a tenant's VLAN"),
            Self::BondMode(bond) => write!(f, "XDP cannot follow the mode of the bond {bond}"),
            Self::NoMembers(bond) => write!(f, "the bond {bond} has no member"),
            Self::OldVeth(device) => write!(
                f,
                "{device} is a veth, on which XDP needs Linux 6.8 to see VLAN tags and offloads"
            ),
            Self::UnknownDriver { device, driver } => {
                write!(f, "this kernel does not say whether {device}'s driver, {driver}, runs XDP")
            }
            Self::NoDriver { device, driver } => {
                write!(f, "{device}'s driver, {driver}, cannot run XDP and redirect")
            }
            Self::Jumbo { device, driver, mtu } => {
                write!(f, "{device}'s driver, {driver}, cannot run XDP at an MTU of {mtu}")
            }
            Self::StripsTags(device) => write!(f, "{device} hides VLAN tags from XDP"),
            Self::PrivateVlan { device, vlan } => {
                write!(
                    f,
                    "{device} can hide the tag of {vlan}, which is not the underlay's, from XDP"
                )
            }
            Self::SharedSlot(device) => {
                write!(f, "the index of {device} has the same low 16 bits as another port's")
            }
            Self::Taken(device) => write!(f, "{device} already has an XDP program"),
            Self::Refused { device, cause, .. } => write!(f, "{device} refused XDP ({cause})"),
            Self::NeverRedirected => write!(f, "redirect is \"never\""),
            Self::PriorityMap => write!(f, "the VLAN maps priorities into its tags"),
            Self::BareVeth(device) => write!(f, "the veth {device} cannot take redirected frames"),
            Self::NoTarget { device, driver } => {
                write!(f, "{device}'s driver, {driver}, cannot take redirected frames")
            }
        }
    }
}
