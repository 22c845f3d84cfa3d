//! Why XDP does not forward for a port, in words, and what to do about it.

use weir_bgp::keywords;

keywords! {
    /// What forwards a packet.
    pub enum Hook {
        /// Weir's XDP program, in the driver.
        Xdp = "xdp",
        /// Weir's tc program.
        Tc = "tc",
        /// The kernel, by its own hash.
        Kernel = "kernel",
    }
}

/// Why XDP does not forward for a port. A `device` is the port itself or an interface below it.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Obstacle {
    // Weir leaves the port alone.
    #[error("the interface does not exist")]
    Absent,
    #[error("the interface is not Ethernet")]
    NotEthernet,
    #[error("the same interface is a port under the name {0}")]
    Twice(String),
    #[error("the interface belongs to {0}")]
    Member(String),
    #[error("the interface routes by the VRF {0}")]
    InVrf(String),
    #[error("the interface runs over {0}, whose frames are all a tenant's")]
    OverTenant(String),
    #[error("a {0} device shares a tenant's frames with the interface below it")]
    SharesFrames(String),
    #[error("the bond {0} watches its members by ARP, which this host cannot send to a tenant")]
    ArpMonitor(String),
    #[error("the VLAN {0} leaves its tag in each frame")]
    KeepsTag(String),
    #[error("{0}")]
    NoFilter(String),
    // tc forwards.
    #[error("XDP is not attached yet")]
    Pending,
    #[error("xdp-mode is \"generic\"")]
    Configured,
    #[error("{device} is a {kind} device, not a NIC")]
    Virtual { device: String, kind: String },
    #[error("{device} belongs to {owner}")]
    Owned { device: String, owner: String },
    #[error("the interface is a tenant's VLAN")]
    TenantVlan,
    #[error("XDP cannot follow the mode of the bond {0}")]
    BondMode(String),
    #[error("the bond {0} has no member")]
    NoMembers(String),
    #[error("{0} is a veth, on which XDP needs Linux 6.8 to see VLAN tags and offloads")]
    OldVeth(String),
    #[error("this kernel does not say whether {device}'s driver, {driver}, runs XDP")]
    UnknownDriver { device: String, driver: String },
    #[error("{device}'s driver, {driver}, cannot run XDP and redirect")]
    NoDriver { device: String, driver: String },
    #[error("{device}'s driver, {driver}, cannot run XDP at an MTU of {mtu}")]
    Jumbo { device: String, driver: String, mtu: u32 },
    #[error("{0} hides VLAN tags from XDP")]
    StripsTags(String),
    #[error("{device} can hide the tag of {vlan}, which is not the underlay's, from XDP")]
    PrivateVlan { device: String, vlan: String },
    #[error("the index of {0} has the same low 16 bits as another port's")]
    SharedSlot(String),
    #[error("{0} already has an XDP program")]
    Taken(String),
    #[error("{device} refused XDP ({cause})")]
    Refused { device: String, cause: String, mtu: u32, merges: bool },
    // tc sends what XDP has received.
    #[error("redirect is \"never\"")]
    NeverRedirected,
    #[error("the VLAN maps priorities into its tags")]
    PriorityMap,
    #[error("the veth {0} cannot take redirected frames")]
    BareVeth(String),
    #[error("{device}'s driver, {driver}, cannot take redirected frames")]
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

    /// Whether the obstacle is a driver without native XDP, which `xdp-mode = "native"` demands.
    pub fn denies_native(&self) -> bool {
        match self {
            // A tap runs XDP, but hides from it the offloads of the guest behind it.
            Self::Virtual { kind, .. } => kind != "tun",
            Self::NoDriver { .. } | Self::Jumbo { .. } | Self::Refused { .. } => true,
            _ => false,
        }
    }

    /// What would remove the obstacle; nothing if it is the operator's choice, or passes by itself.
    pub fn cure(&self) -> Option<String> {
        let lower_mtu = |it| format!("for XDP's speed, run `ip link set {it} mtu {SAFE_MTU}`");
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
            Self::Jumbo { device, .. } => lower_mtu(device),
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
            Self::Refused { device, mtu, .. } if *mtu > SAFE_MTU => lower_mtu(device),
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
