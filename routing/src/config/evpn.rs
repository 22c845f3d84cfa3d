//! `[evpn]`: the tenants, and the segments that they are attached by.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use serde_inline_default::serde_inline_default;
use weir_bgp::{Distinguisher, Esi, ImportTarget, Mac, RouteTarget, RouterId, Vni, Vtep, keywords};

use super::{Bounded, Interval, Prefix, SubnetAddress};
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
        let [a, b, c, d] = self.vtep.octets();
        self.router_mac.unwrap_or(Mac([0x06, b'W', a, b, c, d]))
    }

    /// The interfaces of all tenants.
    pub fn ports(&self) -> impl Iterator<Item = &String> {
        let bridged = self.mac_vrfs.iter().flat_map(|vrf| &vrf.interfaces);
        bridged.chain(self.ip_vrfs.iter().flat_map(|vrf| &vrf.interfaces))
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
            /// The target that its routes are sent with, and imported by.
            pub route_target: RouteTarget,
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
                let own = self.import_route_target.then_some(ImportTarget::Exactly(self.route_target));
                own.into_iter().chain(self.import_targets.iter().copied())
            }

            /// The route targets that the VRF's routes are sent with.
            pub fn sent_targets(&self) -> impl Iterator<Item = RouteTarget> {
                [self.route_target].into_iter().chain(self.export_targets.iter().copied())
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
        /// `[[evpn.ip-vrf.route]]`
        #[serde(default, rename = "route", skip_serializing_if = "Vec::is_empty")]
        pub routes: Vec<StaticRoute>,
        /// `[[evpn.ip-vrf.leak]]`
        #[serde(default, rename = "leak", skip_serializing_if = "Vec::is_empty")]
        pub leaks: Vec<Leak>,
        /// The prefixes that are advertised with IP prefix routes; by default all of this PE's own.
        pub advertise: Option<Vec<Line<PrefixRange>>>,
    }
}

vrf! {
    /// A tenant's broadcast domain.
    pub struct MacVrf {
        /// The IP-VRF that routes for this MAC-VRF.
        pub ip_vrf: Option<String>,
        /// The addresses of that IP-VRF's gateway in this MAC-VRF.
        #[serde(default)]
        pub gateway: Vec<SubnetAddress>,
        /// Whether a PE on a segment gets traffic for hosts that only another has seen there.
        #[serde_inline_default(true)]
        pub aliasing: bool,
        /// The Ethernet tag in DF elections; by default the VNI.
        pub df_tag: Option<u32>,
    }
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
    pub esi: Esi,
    /// The segment's member ports, or one bond. All are in one MAC-VRF.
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
    /// For `preference`; the highest wins.
    #[serde_inline_default(32767)]
    pub df_preference: u16,
    /// For `preference`, whether a PE that returns leaves the role where it is.
    #[serde(default)]
    pub df_dont_preempt: bool,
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
        /// By highest random weight, for each multicast source and group.
        HrwPerFlow = "hrw-per-flow",
    }
}
