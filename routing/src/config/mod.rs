//! The configuration file: its sections, their defaults, and the checks that need no host.

mod advice;
mod encoding;
mod error;
mod evpn;
mod layout;
mod monitoring;
mod neighbor;
mod next_hop;
mod parse;
mod reader;
mod repair;
mod routes;
mod spelling;
mod steering;
#[cfg(test)]
mod tests;
mod validate;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;

pub use advice::nearest;
pub use encoding::decode;
pub use error::ConfigError;
pub use evpn::{
    DfAlgorithm, Evpn, IpVrf, Leak, MacVrf, Redundancy, RouterAdvertisements, Segment, StaticRoute,
    Tracking,
};
pub use layout::{Layout, Room};
pub use monitoring::{Bmp, Metrics, Sflow};
pub use neighbor::{
    AddPath, AddPathSend, AdvertiseBandwidth, AdvertiseMnh, BandwidthEncoding, Division, FareRole,
    GracefulRestart, IngressBandwidth, Neighbor, NextHopRule, OwnAs, RemoteAsn,
};
use neighbor::{all, bgp_port};
pub use next_hop::{
    Ametric, Discontinuous, MnhRules, Mpls, Normalization, PathRecord, Srv6, Tunnel,
};
pub use routes::{Aggregate, Discard, Static};
use serde::{Deserialize, Serialize};
use serde_inline_default::serde_inline_default;
pub use steering::{Action, Adaptive, ForwardingRule, Mode, Modes, Unit};

use weir_bgp::{Asn, Bandwidth, Bounded, MAX_PATHS, Relation, RouterId, keywords, section};
use weir_common::steering::Steering;

pub use crate::net::{PortRange, Protocol};
use crate::policy::Policy;
pub use crate::values::{Interval, IpVersion, Percent, Prefix, Secret, SubnetAddress, Versions};

/// The file that commands read unless they are given another.
pub const DEFAULT_FILE: &str = "/etc/weir/weir.toml";
/// Where the control socket and the state are kept, unless configured otherwise.
pub const DEFAULT_RUN_DIR: &str = "/run/weir";

/// A whole configuration. Neighbour groups have been merged into their members.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Config {
    /// `[router]`
    pub router: Router,
    /// `[forwarding]`
    #[serde(default)]
    pub forwarding: Forwarding,
    /// `[adaptive]`
    #[serde(default)]
    pub adaptive: Adaptive,
    /// `[tables]`
    #[serde(default)]
    pub tables: TableSizes,
    /// `[kernel]`
    #[serde(default)]
    pub kernel: Kernel,
    /// `[multipath]`
    #[serde(default)]
    pub multipath: Multipath,
    /// `[bandwidth]`
    #[serde(default)]
    pub bandwidth: BandwidthRules,
    /// `[fare]`, which is off until configured.
    pub fare: Option<Fare>,
    /// `[confederation]`
    pub confederation: Option<Confederation>,
    /// `[mnh]`
    #[serde(default)]
    pub mnh: MnhRules,
    /// `[mpls]`
    #[serde(default)]
    pub mpls: Mpls,
    /// `[srv6]`
    #[serde(default)]
    pub srv6: Srv6,
    /// `[ametric]`, which is off until configured.
    pub ametric: Option<Ametric>,
    /// `[path-record]`, which is off until configured.
    pub path_record: Option<PathRecord>,
    /// `[evpn]`, which is off until configured.
    pub evpn: Option<Evpn>,
    /// `[metrics]`, which is off until configured.
    pub metrics: Option<Metrics>,
    /// `[bmp]`, which is off until configured.
    pub bmp: Option<Bmp>,
    /// `[sflow]`, which is off until configured.
    pub sflow: Option<Sflow>,
    /// `[[tunnel]]`
    #[serde(default, rename = "tunnel", skip_serializing_if = "Vec::is_empty")]
    pub tunnels: Vec<Tunnel>,
    /// `[[static]]`
    #[serde(default, rename = "static", skip_serializing_if = "Vec::is_empty")]
    pub statics: Vec<Static>,
    /// `[[aggregate]]`
    #[serde(default, rename = "aggregate", skip_serializing_if = "Vec::is_empty")]
    pub aggregates: Vec<Aggregate>,
    /// `[interface.NAME]`
    #[serde(default, rename = "interface", skip_serializing_if = "BTreeMap::is_empty")]
    pub interfaces: BTreeMap<String, Interface>,
    /// `[[policy.NAME]]`
    #[serde(default, rename = "policy", skip_serializing_if = "BTreeMap::is_empty")]
    pub policies: BTreeMap<String, Policy>,
    /// `[[neighbor]]`
    #[serde(default, rename = "neighbor", skip_serializing_if = "Vec::is_empty")]
    pub neighbors: Vec<Neighbor>,
}

impl Config {
    /// Numbers the tenants.
    pub fn layout(&self) -> Layout {
        self.evpn.as_ref().map(|evpn| Layout::new(evpn, self.router.id)).unwrap_or_default()
    }

    /// The policy of this name; one that rejects everything if there is none.
    pub fn policy(&self, name: &str) -> Policy {
        self.policies.get(name).cloned().unwrap_or_else(|| Policy::built_in(name))
    }

    fn has_policy(&self, name: &str) -> bool {
        Policy::BUILT_IN.contains(&name) || self.policies.contains_key(name)
    }

    /// The interfaces that any policy matches on.
    pub fn matched_interfaces(&self) -> impl Iterator<Item = &String> {
        let rules = self.policies.values().flat_map(Policy::rules);
        rules.flat_map(|rule| rule.condition.interface.iter().flatten())
    }

    /// Every interface that is named anywhere.
    pub fn named_interfaces(&self) -> BTreeSet<String> {
        let sessions = self.neighbors.iter().filter_map(|it| it.interface.as_ref());
        let statics = self.statics.iter().filter_map(|it| it.interface.as_ref());
        let others =
            self.interfaces.keys().chain(sessions).chain(statics).chain(self.matched_interfaces());
        others.cloned().chain(self.ports()).collect()
    }

    /// The addresses that Weir gives the underlay's interfaces.
    pub fn underlay_addresses(&self) -> impl Iterator<Item = (&String, SubnetAddress)> {
        let own = self
            .interfaces
            .iter()
            .filter(|(name, it)| !it.addresses.is_empty() && !self.is_tenant_port(name));
        own.flat_map(|(name, it)| it.addresses.iter().map(move |&address| (name, address)))
    }

    /// The `[[neighbor]]` section of this name.
    pub fn neighbor(&self, name: &str) -> Option<&Neighbor> {
        self.neighbors.iter().find(|neighbor| neighbor.name() == name)
    }

    /// The configuration of the BGP instance that speaks to an IP-VRF's neighbours.
    pub fn of_tenant(&self, vrf: &IpVrf, is_drained: bool) -> Self {
        let Router { asn, id, .. } = self.router;
        let mut bare: Self =
            format!("[router]\nasn = {}\nid = '{id}'", asn.0).parse().expect("a valid router");
        (bare.multipath, bare.bandwidth) = (self.multipath.clone(), self.bandwidth.clone());
        bare.router.graceful_shutdown = is_drained || self.router.graceful_shutdown;
        let (policies, neighbors) = (self.policies.clone(), vrf.neighbors.clone());
        Self { policies, neighbors, confederation: self.confederation.clone(), ..bare }
    }

    /// How a neighbour is related to this router.
    pub fn relation(&self, neighbor: &Neighbor) -> Relation {
        let is_member = |asn| self.confederation.iter().any(|it| it.members.contains(asn));
        match &neighbor.remote_asn {
            Some(RemoteAsn::Internal) => Relation::Internal,
            Some(RemoteAsn::Exactly(asn)) if *asn == self.router.asn => Relation::Internal,
            Some(RemoteAsn::Exactly(asn)) if is_member(asn) => Relation::Confederation,
            _ => Relation::External,
        }
    }

    /// Whether AMetric is neither taken from a neighbour nor sent to it. A router without `[ametric]`
    /// has no domain, and passes metrics on unless it is told not to.
    pub fn bars_ametric(&self, neighbor: &Neighbor) -> bool {
        let by_default = self.ametric.is_none() || self.relation(neighbor) != Relation::External;
        !neighbor.ametric.unwrap_or(by_default)
    }

    /// The AS that routers outside the confederation see.
    pub fn public_asn(&self) -> Asn {
        self.confederation.as_ref().map_or(self.router.asn, |confederation| confederation.id)
    }

    /// Every port: those of `[forwarding]`, and then the tenants' others.
    pub fn ports(&self) -> Vec<String> {
        let listed = &self.forwarding.interfaces;
        let others = self.evpn.iter().flat_map(Evpn::ports).filter(|port| !listed.contains(port));
        listed.iter().chain(others).cloned().collect()
    }

    /// Whether an interface belongs to a tenant.
    pub fn is_tenant_port(&self, name: &str) -> bool {
        self.evpn.iter().any(|evpn| {
            evpn.mac_vrfs.iter().flat_map(MacVrf::ports).any(|(port, _)| port == name)
                || evpn.ip_vrfs.iter().flat_map(|vrf| &vrf.interfaces).any(|port| port == name)
        })
    }

    /// The `[interface.NAME]` that has one of an interface's names.
    pub fn interface<'a>(&self, mut names: impl Iterator<Item = &'a String>) -> Option<&Interface> {
        names.find_map(|name| self.interfaces.get(name))
    }

    /// Whether any port takes labelled packets.
    pub fn takes_labels(&self) -> bool {
        self.interfaces.values().any(|interface| interface.mpls)
    }

    /// The keys that decide each packet's mode or action.
    pub fn modes(&self) -> Modes {
        let Forwarding { mode, rules, .. } = &self.forwarding;
        Modes { default: *mode, rules: rules.clone(), unit: self.adaptive.unit }
    }

    /// Whether anything needs the ports' load.
    pub fn measures_load(&self) -> bool {
        self.modes().uses(Steering::is_adaptive)
            || self.neighbors.iter().any(|neighbor| neighbor.send_capacity)
            || self.fare.is_some_and(|fare| fare.available)
    }

    /// Whether tc may have to spray, encapsulate, copy or take labels off, for which it needs
    /// single packets with finished checksums.
    pub fn needs_segmenter(&self) -> bool {
        let brings_labels = |neighbor: &Neighbor| {
            !neighbor.mnh.is_empty() || neighbor.families.iter().any(|family| family.is_labeled())
        };
        !self.ports().is_empty()
            && (self.evpn.is_some()
                || self.takes_labels()
                || self.modes().uses(Steering::is_per_packet)
                || self.neighbors.iter().any(brings_labels)
                || self
                    .policies
                    .values()
                    .flat_map(Policy::rules)
                    .any(|rule| rule.set.mnh.is_some()))
    }

    /// The configuration as TOML, with every default filled in and passwords hidden.
    pub fn to_toml(&self) -> Result<String, toml::ser::Error> {
        toml::to_string(self)
    }

    /// This router's identity as a route reflector.
    pub fn cluster_id(&self) -> Ipv4Addr {
        self.router.cluster_id.unwrap_or(self.router.id)
    }
}

/// Who the router is and what it originates.
#[serde_inline_default]
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Router {
    /// The AS; in a confederation, the member AS.
    pub asn: Asn,
    /// The BGP identifier.
    pub id: RouterId,
    /// Holds the control socket and the state.
    #[serde_inline_default(DEFAULT_RUN_DIR.into())]
    pub run_dir: PathBuf,
    /// Holds the BPF pins.
    #[serde_inline_default("/sys/fs/bpf/weir".into())]
    pub pin_dir: PathBuf,
    /// The TCP port to listen on.
    #[serde(default = "bgp_port")]
    pub port: Bounded<1, 65535>,
    /// Prefixes to originate.
    #[serde(default)]
    pub announce: Vec<Prefix>,
    /// Whether those are originated only while the host has a route to exactly that prefix.
    #[serde(default)]
    pub announce_needs_route: bool,
    /// Kinds of kernel route to originate.
    #[serde(default)]
    pub redistribute: Vec<Redistribute>,
    /// The policy that originated routes pass through.
    #[serde(default = "all")]
    pub originate: String,
    /// The route-reflection cluster; the identifier by default.
    pub cluster_id: Option<Ipv4Addr>,
    /// The IP versions in which a default route may resolve a next hop.
    #[serde(default)]
    pub resolve_via_default: Versions,
    /// Whether every neighbour is told to move its traffic elsewhere (RFC 8326).
    #[serde(default)]
    pub graceful_shutdown: bool,
    /// How long a new agent waits for its neighbours before it removes its predecessor's routes.
    #[serde_inline_default(Interval::seconds(120))]
    pub restart_timeout: Interval,
    /// Whether an agent that is stopped withdraws what it originates; by default if it has no ports.
    pub withdraw_on_stop: Option<bool>,
}

keywords! {
    /// A kind of kernel route.
    pub enum Redistribute {
        /// The subnets of the host's addresses.
        Connected = "connected",
        /// The routes of `[[static]]`.
        Static = "static",
        /// Every other route of the main table that Weir did not add.
        Kernel = "kernel",
    }
}

section! {
    /// Where and how XDP forwards.
    pub struct Forwarding {
        /// The ports that XDP attaches to and sends through.
        interfaces: Vec<String> = Vec::new(),
        /// How traffic is spread.
        mode: Mode = Mode::Flow,
        /// How the program attaches.
        xdp_mode: XdpMode = XdpMode::Auto,
        /// Keys the flow hash; random by default.
        hash_seed: Option<u64> = None,
        /// Whether the IPv6 flow label is hashed.
        hash_flow_label: bool = true,
        /// How often a next hop in use must confirm its MAC address.
        probe_interval: Interval = Interval::seconds(5),
        /// Whether the destination queue pair of RoCE packets is hashed.
        hash_roce_qp: bool = false,
        /// The pause after which a flow may take another path.
        flowlet_gap: Interval = Interval(std::time::Duration::from_micros(256)),
        /// Whether the host's own TCP and UDP are spread too; by default if the kernel allows.
        host_traffic: Option<bool> = None,
        /// `[[forwarding.rule]]`, of which the first to apply gives a packet its mode or its action.
        #[serde(rename = "rule", skip_serializing_if = "Vec::is_empty")]
        rules: Vec<ForwardingRule> = Vec::new(),
    }
}

keywords! {
    /// How the program attaches to a port.
    pub enum XdpMode {
        /// In the driver if it can, else in tc with a warning.
        Auto = "auto",
        /// In the driver.
        Native = "native",
        /// In tc.
        Generic = "generic",
    }
}

section! {
    /// The sizes of the BPF maps, which the kernel allocates whole.
    pub struct TableSizes {
        /// Trie nodes for both families, of 64 bytes each.
        trie_nodes: Bounded<64, { weir_common::trie::MAX_NODES }> = Bounded(1 << 18),
        /// Distinct sets of weighted paths.
        groups: Bounded<1, { weir_common::trie::MAX_GROUPS }> = Bounded(1 << 17),
        /// Buckets for all groups, of two bytes each.
        buckets: Bounded<64, { 1 << 30 }> = Bounded(1 << 24),
        /// Next hops and directly connected hosts.
        next_hops: Bounded<1, { 1 << 16 }> = Bounded(1 << 13),
        /// One more than the highest label that this router gives out, of 24 bytes each.
        labels: Bounded<17, { 1 << 20 }> = Bounded(1 << 14),
        /// Slots for flowlets, of eight bytes each.
        flowlets: Bounded<1, { 1 << 24 }> = Bounded(1 << 14),
        /// The tenants' MAC addresses, local and remote; and as many IP addresses of local hosts.
        macs: Bounded<1, { 1 << 24 }> = Bounded(1 << 16),
        /// Lists of PEs, hosts that are routed to, and subnets, of eight bytes each.
        ways: Bounded<1, { 1 << 21 }> = Bounded(1 << 16),
        /// Buckets for all such lists, of four bytes each.
        way_buckets: Bounded<64, { 1 << 28 }> = Bounded(1 << 20),
        /// Pairs of another PE and a VNI.
        tunnels: Bounded<1, { 1 << 16 }> = Bounded(1 << 14),
    }
}

section! {
    /// How Weir shares the host with the kernel.
    pub struct Kernel {
        /// The metric of the routes in the kernel. Another route to the same prefix wins unless its metric
        /// is higher.
        metric: Bounded<1, { u32::MAX }> = Bounded(2000),
        /// Whether to turn on forwarding and per-flow multipath hashing.
        manage_sysctls: bool = true,
        /// The preferred source of the routes in the kernel, for each family.
        source: Vec<IpAddr> = Vec::new(),
        /// The policy that a prefix's best path must pass to be installed, in the kernel and in the FIB.
        install: String = all(),
        /// Whether a learned route is advertised only while it is installed.
        advertise_only_installed: bool = false,
    }
}

section! {
    /// Which paths may share a prefix's traffic (draft-lapukhov-bgp-ecmp-considerations-12).
    pub struct Multipath {
        /// The most paths, when the best is external.
        max_paths_ebgp: Bounded<1, { MAX_PATHS as u32 }> = Bounded(256),
        /// The most paths, when the best is internal.
        max_paths_ibgp: Bounded<1, { MAX_PATHS as u32 }> = Bounded(256),
        /// How AS paths must resemble the best path's.
        as_path: AsPathRule = AsPathRule::Relaxed,
        /// The same when the best path is internal; by default as for any other.
        as_path_ibgp: Option<AsPathRule> = None,
        /// How the parts inside the confederation must resemble the best path's.
        confederation_path: ConfederationRule = ConfederationRule::Relaxed,
        /// Whether a shorter path inside the confederation wins.
        compare_confederation_length: bool = false,
        /// Whether MEDs from different systems are compared.
        always_compare_med: bool = false,
        /// Whether the cost of reaching the next hop is ignored.
        skip_igp_check: bool = false,
        /// Whether a next hop that resolves over a BGP route costs that route's MED.
        med_as_igp_cost: bool = false,
        /// Whether paths must also have the shortest CLUSTER_LIST.
        compare_cluster_length: bool = false,
        /// Whether external and internal paths may be mixed.
        mix_ebgp_ibgp: bool = false,
        /// Whether the lowest AIGP metric wins before AS paths are compared.
        aigp_first: bool = true,
        /// Whether paths without bandwidths are weighed by their count of next-next hops.
        weigh_by_nnhn: bool = false,
    }
}

keywords! {
    /// How the AS paths of a multipath set must agree, beyond their length.
    pub enum AsPathRule {
        /// They are the same.
        Strict = "strict",
        /// They start with the same AS.
        SamePeerAs = "same-peer-as",
        /// They need not.
        Relaxed = "relaxed",
    }
}

keywords! {
    /// How the confederation segments of a multipath set must agree.
    pub enum ConfederationRule {
        /// They are the same.
        Strict = "strict",
        /// They start with the same member AS.
        SameMemberAs = "same-member-as",
        /// They need not.
        Relaxed = "relaxed",
    }
}

section! {
    /// How bandwidths become shares, and how changes are passed on.
    pub struct BandwidthRules {
        /// Whether shares are equal, whatever the bandwidths.
        ignore: bool = false,
        /// What a path with a bandwidth of zero does.
        zero: ZeroBandwidth = ZeroBandwidth::Equal,
        /// What a path with no bandwidth does.
        missing: MissingBandwidth = MissingBandwidth::Equal,
        /// The least relative change in a sum that is advertised.
        update_threshold: Percent = Percent::default(),
        /// The least time between two changes of one prefix's sum.
        hold_down: Interval = Interval::seconds(0),
        /// The type with which the extended form is sent: 0 (IANA), 2 (FRR) or 3 (the draft).
        extended_type: Bounded<0, 3> = Bounded(0),
    }
}

keywords! {
    /// What a path with a bandwidth of zero does.
    pub enum ZeroBandwidth {
        /// A path with no bandwidth left makes all shares equal.
        Equal = "equal",
        /// A path with no bandwidth left gets no traffic while another path has some.
        Drain = "drain",
        /// A path with no bandwidth left counts for a hundredth of the others' sum.
        Minimal = "minimal",
    }
}

keywords! {
    /// What a path with no bandwidth does.
    pub enum MissingBandwidth {
        /// A path that tells no bandwidth makes all shares equal.
        Equal = "equal",
        /// A path that tells no bandwidth gets no traffic while another path tells one.
        Skip = "skip",
        /// A path that tells none, or tells zero, counts for a hundredth of the others together.
        Minimal = "minimal",
    }
}

/// Path bandwidth (draft-xu-idr-fare-01).
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Fare {
    /// The community's sub-type, which IANA has not assigned.
    pub sub_type: u8,
    /// Whether what the links have left is advertised, and not what they can carry.
    #[serde(default)]
    pub available: bool,
}

/// The confederation that this router's AS is a member of (RFC 5065).
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Confederation {
    /// The AS that the outside sees.
    pub id: Asn,
    /// The other member systems.
    #[serde(default)]
    pub members: Vec<Asn>,
}

section! {
    /// One interface.
    pub struct Interface {
        /// What the link can carry; its speed by default.
        bandwidth: Option<Bandwidth> = None,
        /// Whether it runs XDP; by default as `[forwarding]` says.
        xdp_mode: Option<XdpMode> = None,
        /// Whether XDP sends through the interface.
        redirect: Redirect = Redirect::Auto,
        /// The IGP cost of a next hop on the link.
        cost: Bounded<0, { u32::MAX }> = Bounded(0),
        /// Whether labelled packets are accepted on it.
        mpls: bool = false,
        /// The addresses that Weir gives the interface. Those of a tenant's routed port are not the kernel's.
        addresses: Vec<SubnetAddress> = Vec::new(),
    }
}

keywords! {
    /// Whether XDP sends through a port, or leaves that to tc.
    pub enum Redirect {
        /// If the driver says that it takes redirected frames.
        Auto = "auto",
        /// Yes, for kernels that cannot say.
        Always = "always",
        /// No, so that the port's qdisc applies.
        Never = "never",
    }
}
