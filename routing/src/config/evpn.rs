//! `[evpn]`: the tenants, and the segments that they are attached by.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv6Addr};

use serde::{Deserialize, Serialize};
use serde_inline_default::serde_inline_default;
use weir_bgp::{
    Asn, Distinguisher, Esi, ImportTarget, Mac, RouteTarget, RouterId, Vni, Vtep, keywords,
};
use weir_common::id::VlanId;

use super::{Bounded, Interval, Neighbor, Prefix, SubnetAddress};
use crate::policy::{Line, PrefixRange};

/// What makes this router a PE. Passing EVPN routes on needs none of it.
#[serde_inline_default]
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Evpn {
    /// The address of its tunnels, which the host holds.
    pub vtep: Vtep,
    /// The MAC address that other PEs route to; by default made from the VTEP's address.
    pub router_mac: Option<Mac>,
    /// The MAC address of the MAC-VRFs' gateways, which is the same on all PEs.
    #[serde_inline_default(Mac(*b"\x02WEIR\x01"))]
    pub gateway_mac: Mac,
    /// How long a silent host is remembered.
    #[serde_inline_default(Interval::seconds(300))]
    pub mac_age: Interval,
    /// How long a segment that has come up waits for the other PEs before it elects.
    #[serde_inline_default(Interval::seconds(3))]
    pub df_wait: Interval,
    /// The number of the algorithm `hrw-per-flow`, which IANA has not assigned.
    #[serde_inline_default(Bounded(4))]
    pub df_per_flow_code: Bounded<4, 31>,
    /// Whether VXLAN over IPv6 is sent with a UDP checksum.
    #[serde_inline_default(true)]
    pub ipv6_udp_checksum: bool,
    /// The access ports that are taken down while this PE is cut off from the fabric.
    #[serde(default)]
    pub track_uplinks: Tracking,
    /// `[[evpn.ip-vrf]]`
    #[serde(default, rename = "ip-vrf", skip_serializing_if = "Vec::is_empty")]
    pub ip_vrfs: Vec<IpVrf>,
    /// `[[evpn.mac-vrf]]`
    #[serde(default, rename = "mac-vrf", skip_serializing_if = "Vec::is_empty")]
    pub mac_vrfs: Vec<MacVrf>,
    /// `[[evpn.segment]]`
    #[serde(default, rename = "segment", skip_serializing_if = "Vec::is_empty")]
    pub segments: Vec<Segment>,
}

impl Evpn {
    /// The section's own keys, without its VRFs and segments.
    pub fn without_tenants(&self) -> Self {
        Self { ip_vrfs: Vec::new(), mac_vrfs: Vec::new(), segments: Vec::new(), ..*self }
    }

    /// The MAC address that other PEs route to.
    pub fn router_mac(&self) -> Mac {
        let [a, b, c, d] = match self.vtep {
            IpAddr::V4(address) => address.octets(),
            // An address plan's regular steps would cancel each other in a sum.
            IpAddr::V6(address) => crc32fast::hash(&address.octets()).to_be_bytes(),
        };
        self.router_mac.unwrap_or(Mac([0x06, b'W', a, b, c, d]))
    }

    /// The interfaces of all tenants, each once.
    pub fn ports(&self) -> impl Iterator<Item = &String> {
        let bridged = self.mac_vrfs.iter().flat_map(|vrf| vrf.ports().map(|it| it.0));
        let mut seen = HashSet::new();
        bridged
            .chain(self.ip_vrfs.iter().flat_map(|vrf| &vrf.interfaces))
            .filter(move |&it| seen.insert(it))
    }
}

/// Declares a section with the keys that both kinds of VRF have.
macro_rules! vrf {
    ($(#[$meta:meta])* pub struct $name:ident { $($own:tt)* }) => {
        $(#[$meta])*
        #[serde_inline_default]
        #[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
        #[serde(deny_unknown_fields, rename_all = "kebab-case")]
        pub struct $name {
            /// The VRF's name in commands.
            pub name: String,
            /// The VRF's VNI.
            pub vni: Vni,
            /// The target that its routes are sent with, and imported by. By default it is derived from the VNI.
            pub route_target: Option<RouteTarget>,
            /// More targets to import by.
            #[serde(default)]
            pub import_targets: Vec<ImportTarget>,
            /// More targets that its routes are sent with.
            #[serde(default)]
            pub export_targets: Vec<RouteTarget>,
            /// Whether it imports by `route_target`.
            #[serde_inline_default(true)]
            pub import_route_target: bool,
            /// By default the router's identifier and the low 16 bits of the VNI.
            pub rd: Option<Distinguisher>,
            /// The VRF's access ports.
            #[serde(default)]
            pub interfaces: Vec<String>,
            $($own)*
        }

        impl $name {
            /// The route targets that the VRF imports by.
            pub fn targets(&self) -> impl Iterator<Item = ImportTarget> {
                let own = match self.route_target {
                    Some(target) => [Some(ImportTarget::Exactly(target)), None],
                    // Each leaf of an eBGP fabric derives its targets from an AS of its own.
                    None => RouteTarget::derived(Asn(0), self.vni).map(|it| Some(ImportTarget::Numbered(it.number()))),
                };
                let own = own.into_iter().flatten().filter(|_| self.import_route_target);
                own.chain(self.import_targets.iter().copied())
            }

            /// The route targets that the VRF's routes are sent with, by a router in this AS.
            pub fn sent_targets(&self, asn: Asn) -> impl Iterator<Item = RouteTarget> {
                let derived = RouteTarget::derived(asn, self.vni).into_iter().filter(|_| self.route_target.is_none());
                self.route_target.into_iter().chain(derived).chain(self.export_targets.iter().copied())
            }

            /// The distinguisher of the VRF's routes.
            pub fn distinguisher(&self, router: RouterId) -> Distinguisher {
                self.rd.unwrap_or(Distinguisher::new(router, self.vni.0 as u16))
            }
        }
    };
}

vrf! {
    /// A tenant's routing table.
    pub struct IpVrf {
        /// The generalised weight of its prefix routes.
        pub weight: Option<Weight>,
        /// Whether its prefix routes' weights are also sent and taken as link bandwidths in Mbit/s, as FRR has them.
        #[serde(default)]
        pub link_bandwidth: bool,
        /// `[[evpn.ip-vrf.route]]`
        #[serde(default, rename = "route", skip_serializing_if = "Vec::is_empty")]
        pub routes: Vec<StaticRoute>,
        /// `[[evpn.ip-vrf.leak]]`
        #[serde(default, rename = "leak", skip_serializing_if = "Vec::is_empty")]
        pub leaks: Vec<Leak>,
        /// The prefixes that are advertised with IP prefix routes; by default all of this PE's own.
        pub advertise: Option<Vec<Line<PrefixRange>>>,
        /// The most paths that its neighbours may send in all.
        #[serde_inline_default(Bounded(65_536))]
        pub max_prefixes: Bounded<1, { u32::MAX }>,
        /// `[[evpn.ip-vrf.neighbor]]`
        #[serde(default, rename = "neighbor", skip_serializing_if = "Vec::is_empty")]
        pub neighbors: Vec<Neighbor>,
    }
}

vrf! {
    /// A tenant's broadcast domain.
    pub struct MacVrf {
        /// The VLAN that `interfaces` carry it in. Without one they carry it untagged.
        pub vlan: Option<Bounded<1, 4094>>,
        /// More ports, which carry it untagged in any case.
        #[serde(default)]
        pub untagged: Vec<String>,
        /// The IP-VRF that routes for this MAC-VRF.
        pub ip_vrf: Option<String>,
        /// The addresses of that IP-VRF's gateway in this MAC-VRF.
        #[serde(default)]
        pub gateway: Vec<SubnetAddress>,
        /// Addresses in the gateway's subnets that only this PE has.
        #[serde(default)]
        pub addresses: Vec<IpAddr>,
        /// Whether this PE answers ARP and neighbour solicitations for the hosts that it knows.
        #[serde_inline_default(true)]
        pub arp_suppression: bool,
        /// The DHCP and DHCPv6 servers that requests are relayed to.
        #[serde(default)]
        pub dhcp_relay: Vec<IpAddr>,
        /// Whether a PE on a segment gets traffic for hosts that only another has seen there.
        #[serde_inline_default(true)]
        pub aliasing: bool,
        /// The Ethernet tag in DF elections; by default the VNI.
        pub df_tag: Option<u32>,
        /// `[evpn.mac-vrf.router-advertisements]`, which are off until configured.
        pub router_advertisements: Option<RouterAdvertisements>,
    }
}

impl MacVrf {
    /// The MAC-VRF's ports, each with the VLAN that it has there.
    pub fn ports(&self) -> impl Iterator<Item = (&String, VlanId)> {
        let vlan = self.vlan.map_or(VlanId::NONE, |it| VlanId(it.0));
        let untagged = self.untagged.iter().map(|port| (port, VlanId::NONE));
        self.interfaces.iter().map(move |port| (port, vlan)).chain(untagged)
    }
}

/// What a MAC-VRF's gateway tells its IPv6 hosts (RFC 4861 section 6.2.1).
#[serde_inline_default]
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct RouterAdvertisements {
    /// The longest time between two advertisements that nobody has asked for.
    #[serde_inline_default(Interval::seconds(600))]
    pub interval: Interval,
    /// For how long the gateway is a default router; zero for not at all.
    #[serde_inline_default(Interval::seconds(1800))]
    pub lifetime: Interval,
    /// Whether hosts make addresses of their own in the subnets that are /64.
    #[serde_inline_default(true)]
    pub autonomous: bool,
    /// Whether hosts get addresses by DHCPv6.
    #[serde(default)]
    pub managed: bool,
    /// Whether hosts get other settings by DHCPv6.
    #[serde(default)]
    pub other_config: bool,
    /// The MTU that hosts are to use.
    pub mtu: Option<Bounded<1280, 65535>>,
    /// The DNS servers that hosts are to use (RFC 8106).
    #[serde(default)]
    pub dns: Vec<Ipv6Addr>,
}

/// A generalised weight.
pub type Weight = Bounded<1, { u32::MAX }>;

/// A prefix behind one of a tenant's hosts.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct StaticRoute {
    /// The prefix.
    pub prefix: Prefix,
    /// The host. The route exists while that answers.
    pub via: IpAddr,
    /// The route's generalised weight; by default the IP-VRF's.
    pub weight: Option<Weight>,
}

/// Another IP-VRF of this PE whose routes an IP-VRF takes in.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Leak {
    /// The other IP-VRF.
    pub from: String,
    /// The prefixes that are taken; by default all. A subnet comes with its hosts.
    pub prefix: Option<Vec<Line<PrefixRange>>>,
}

/// This PE's links to a multihomed host.
#[serde_inline_default]
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Segment {
    /// The segment's identifier, which is the same on all its PEs.
    pub esi: Option<Esi>,
    /// The LACP system address that all the segment's PEs give their bonds.
    pub system_mac: Option<Mac>,
    /// Tells apart the segments whose identifiers are derived from one system address.
    #[serde_inline_default(Bounded(1))]
    pub discriminator: Bounded<0, 0xff_ffff>,
    /// The segment's member ports, or one bond. All are in the same MAC-VRFs.
    pub interfaces: Vec<String>,
    /// Which PEs carry the segment's traffic.
    #[serde(default)]
    pub mode: Redundancy,
    /// A generalised weight, in the place of the live members' bandwidth.
    pub weight: Option<Weight>,
    /// How the segment's designated forwarder is elected.
    #[serde(default)]
    pub df_algorithm: DfAlgorithm,
    /// Whether the election follows the weights.
    #[serde(default)]
    pub df_bandwidth: bool,
    /// Whether a PE stands only for the MAC-VRFs that it has on the segment (RFC 8584 section 4).
    #[serde(default)]
    pub df_ac_influenced: bool,
    /// For `preference` and `lowest-preference`.
    #[serde_inline_default(32767)]
    pub df_preference: u16,
    /// For those two, whether a PE that returns leaves the role where it is.
    #[serde(default)]
    pub df_dont_preempt: bool,
}

impl Segment {
    /// The identifier, as it is configured or derived. Without either it names no segment.
    pub fn esi(&self) -> Esi {
        let derived = self.system_mac.map(|mac| Esi::of_system(mac, self.discriminator.0));
        self.esi.or(derived).unwrap_or_default()
    }
}

keywords! {
    /// The access ports that follow the uplinks.
    #[derive(Default)]
    pub enum Tracking {
        /// None.
        None = "none" | "false",
        /// The ports of Ethernet segments.
        #[default]
        Segments = "segments",
        /// All the tenants' ports.
        All = "all",
    }
}

keywords! {
    /// Which PEs carry a segment's traffic.
    #[derive(Default)]
    pub enum Redundancy {
        /// All.
        #[default]
        AllActive = "all-active",
        /// The designated forwarder.
        SingleActive = "single-active",
    }
}

keywords! {
    /// How a designated forwarder is elected.
    #[derive(Default)]
    pub enum DfAlgorithm {
        /// By the tag modulo the number of PEs (RFC 7432 section 8.5).
        #[default]
        Modulo = "modulo",
        /// By highest random weight (RFC 8584).
        Hrw = "hrw",
        /// By highest preference (RFC 9785).
        Preference = "preference",
        /// By lowest preference (RFC 9785).
        LowestPreference = "lowest-preference",
        /// By highest random weight, for each multicast source and group.
        HrwPerFlow = "hrw-per-flow",
    }
}

impl DfAlgorithm {
    /// Whether the election goes by the PEs' preferences.
    pub fn has_preference(self) -> bool {
        matches!(self, Self::Preference | Self::LowestPreference)
    }
}
