//! `[[neighbor]]`, whose keys are also those of `[group.NAME]`.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::time::Duration;

use serde::Serialize;
use weir_bgp::{Asn, Bandwidth, Characteristic, Family, MnhHeader, keywords, serde_as_text};

use super::{Bounded, Interval, Prefix, Secret, Versions, section};

section! {
    /// One neighbour, or a range of them.
    pub struct Neighbor {
        /// The neighbour's address.
        address: Option<IpAddr> = None,
        /// The neighbour's interface. With no address, it is found by router advertisement.
        interface: Option<String> = None,
        /// The addresses from which connections are accepted, in place of an address.
        range: Option<Prefix> = None,
        /// The most neighbours that a range holds at once.
        range_limit: Bounded<1, 4096> = Bounded(256),
        /// The neighbour's AS. Required.
        remote_asn: Option<RemoteAsn> = None,
        /// A note for `weir show neighbors`.
        description: Option<String> = None,
        /// Whether the neighbour is to have no session.
        shutdown: bool = false,
        /// What a neighbour that is shut down is told (RFC 9003).
        shutdown_message: Option<String> = None,
        /// Whether traffic is moved off the neighbour, in both directions (RFC 8326).
        graceful_shutdown: bool = false,
        /// Whether its routes with the graceful-shutdown community get a local preference of 0.
        heed_graceful_shutdown: bool = true,
        /// Whether to wait for the neighbour to connect.
        passive: bool = false,
        /// The neighbour's TCP port.
        port: Bounded<1, 65535> = bgp_port(),
        /// The address to connect from.
        local_address: Option<IpAddr> = None,
        /// The most hops to the neighbour. By default 1, and for an internal one any number.
        multihop: Option<Bounded<1, 255>> = None,
        /// Whether its packets must have started with a TTL of 255 (RFC 5082).
        ttl_security: bool = false,
        /// The TCP-MD5 key (RFC 2385).
        password: Option<Secret> = None,
        /// A file that holds that key, from the configuration's directory.
        password_file: Option<std::path::PathBuf> = None,
        /// The hold time to propose. Keepalives are sent at a third of the agreed one.
        hold_time: Interval = Interval::seconds(90),
        /// How long it may refuse to read; twice the agreed hold time by default (RFC 9687).
        send_hold_time: Option<Interval> = None,
        /// The longest wait between attempts to connect.
        connect_retry: Interval = Interval::seconds(10),
        /// Whether either side's routes are kept while it restarts (RFC 4724).
        graceful_restart: GracefulRestart = GracefulRestart::On,
        /// Whether they are also kept through a NOTIFICATION that is no Hard Reset (RFC 8538).
        graceful_notification: bool = true,
        /// How long it is asked to keep this router's routes without a session.
        restart_time: Interval = Interval::seconds(120),
        /// How long its old routes are kept once it is back, unless End-of-RIB comes first.
        stale_time: Interval = Interval::seconds(360),
        /// Whether BFD watches the path to it (RFC 5881, RFC 5883).
        bfd: bool = false,
        /// Whether that is multihop BFD; by default if it has `multihop` or is not directly connected.
        bfd_multihop: Option<bool> = None,
        /// The time between BFD packets, in both directions.
        bfd_interval: Interval = Interval(Duration::from_millis(300)),
        /// How many of this router's BFD packets it may miss.
        bfd_multiplier: Bounded<1, 255> = Bounded(3),
        /// The families to offer.
        families: Vec<Family> = vec![Family::Ipv4Unicast, Family::Ipv6Unicast],
        /// The policy for routes from the neighbour.
        import: String = all(),
        /// The policy for routes to the neighbour.
        export: String = all(),
        /// The IP versions in which it is sent a default route, in the place of any in the RIB.
        default_originate: Versions = Versions::default(),
        /// The policy that some route in the RIB must pass for that, and whose changes the default gets.
        default_originate_policy: String = all(),
        /// The weight of its paths. The highest wins, before anything else is compared.
        weight: u32 = 0,
        /// The most paths accepted from it before the session is closed.
        max_prefixes: Bounded<1, { u32::MAX }> = Bounded(4_000_000),
        /// The same for its IPv4 paths alone.
        max_ipv4_prefixes: Option<Bounded<1, { u32::MAX }>> = None,
        /// The same for its IPv6 paths alone.
        max_ipv6_prefixes: Option<Bounded<1, { u32::MAX }>> = None,
        /// The same for its EVPN paths alone.
        max_evpn_prefixes: Option<Bounded<1, { u32::MAX }>> = None,
        /// How long the session then stays closed.
        max_prefixes_restart: Interval = Interval::seconds(60),
        /// How often this router's AS may be in a path from it.
        allow_own_as: OwnAs = OwnAs::Times(0),
        /// Whether a path from an external neighbour must start with its AS.
        enforce_first_as: bool = false,
        /// Whether its next hops must be on a connected subnet or behind a static route.
        connected_check: bool = false,
        /// The next hop of routes sent to the neighbour.
        next_hop: NextHopRule = NextHopRule::Auto,
        /// Whether routes are reflected to and from it (RFC 4456).
        route_reflector_client: bool = false,
        /// In which directions several paths to a prefix may pass (RFC 7911).
        add_path: AddPath = AddPath::None,
        /// Which paths are then sent.
        add_path_send: AddPathSend = AddPathSend::Multipath,
        /// Whether to offer messages of up to 65,535 bytes (RFC 8654).
        extended_messages: bool = true,
        /// Whether AIGP passes. By default it does, but not on external sessions.
        aigp: Option<bool> = None,
        /// The bandwidth of every path from it, whatever the path says.
        bandwidth: Option<IngressBandwidth> = None,
        /// The bandwidth of paths from it that have none.
        default_bandwidth: Option<IngressBandwidth> = None,
        /// The bandwidth of routes sent to it with this router as their next hop.
        advertise_bandwidth: AdvertiseBandwidth = AdvertiseBandwidth::Keep,
        /// How a cumulative bandwidth is shared with the other neighbours that set this.
        divide_bandwidth: Division = Division::None,
        /// Whether a bandwidth that this router attaches is transitive.
        bandwidth_transitive: bool = true,
        /// The AS field of such a bandwidth; this router's by default.
        bandwidth_asn: Option<Asn> = None,
        /// How link bandwidth is written on this session.
        bandwidth_encoding: BandwidthEncoding = BandwidthEncoding::Float,
        /// Whether a received non-transitive bandwidth is passed on to it though it is external.
        send_non_transitive_bandwidth: bool = false,
        /// The part that this router plays in FARE for routes from it.
        fare_role: FareRole = FareRole::Sum,
        /// The families in which MultiNexthop is sent and accepted.
        mnh: Vec<Family> = Vec::new(),
        /// The attribute's header on this session.
        mnh_header: MnhHeader = MnhHeader::Draft01,
        /// The most distinct legs that its routes may have in all.
        max_mnh_legs: Bounded<1, 65536> = Bounded(4096),
        /// The legs that routes are sent with.
        advertise_mnh: AdvertiseMnh = AdvertiseMnh::Keep,
        /// The characteristics that are accepted from it.
        nhc_accept: Vec<Characteristic> = Characteristic::ALL.into(),
        /// The next hop characteristics that are sent to the neighbour.
        nhc_send: Vec<Characteristic> = Characteristic::ALL.into(),
        /// Whether an NHC that names no next hop is accepted, as FRR sends it.
        nhc_zero_next_hop: bool = false,
        /// Whether it is told the next-next hops of routes with this router as their next hop.
        send_nnhn: bool = false,
        /// Whether next-next hops are accepted only if it lists them itself.
        nnhn_hop_by_hop: bool = false,
        /// Whether it is told how much capacity is left toward each of this router's neighbours.
        send_capacity: bool = false,
        /// Whether such reports from it steer adaptive traffic.
        accept_capacity: bool = false,
        /// Whether it is in this router's AMetric domain. By default it is, unless it is external.
        ametric: Option<bool> = None,
        /// Whether the neighbour is sent NEXTHOP_PATH_RECORD.
        send_path_record: bool = true,
        /// Whether it is sent the EVPN link bandwidth community, which GoBGP takes for an error.
        send_evpn_bandwidth: bool = true,
    }
}

impl Neighbor {
    /// What identifies it: `192.0.2.2`, `eth1`, `fe80::1%eth1` or `192.0.2.0/24`.
    pub fn name(&self) -> String {
        match (self.address, &self.interface, self.range) {
            (Some(address), Some(interface), _) => format!("{address}%{interface}"),
            (Some(address), None, _) => address.to_string(),
            (None, Some(interface), _) => interface.clone(),
            (None, None, range) => range.map(|range| range.to_string()).unwrap_or_default(),
        }
    }

    /// The limits on the neighbour's paths, each with its key: of IPv4, of IPv6, of EVPN and of all.
    pub fn limits(&self) -> [(&'static str, u32); 4] {
        let limit = |it: Option<Bounded<1, { u32::MAX }>>| it.map_or(u32::MAX, |it| it.0);
        [
            ("max-ipv4-prefixes", limit(self.max_ipv4_prefixes)),
            ("max-ipv6-prefixes", limit(self.max_ipv6_prefixes)),
            ("max-evpn-prefixes", limit(self.max_evpn_prefixes)),
            ("max-prefixes", self.max_prefixes.0),
        ]
    }
}

/// Whose routes are kept through a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GracefulRestart {
    /// Nobody's.
    Off,
    /// The neighbour's alone.
    Helper,
    /// Either side's.
    On,
}

impl FromStr for GracefulRestart {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_str() {
            "false" => Ok(Self::Off),
            "helper" => Ok(Self::Helper),
            "true" => Ok(Self::On),
            _ => Err(format!("{text:?} is not true, false or \"helper\"")),
        }
    }
}

impl Serialize for GracefulRestart {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Helper => serializer.serialize_str("helper"),
            _ => serializer.serialize_bool(*self == Self::On),
        }
    }
}

serde_as_text!(read GracefulRestart);

/// Where this router's AS may be in a path from a neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OwnAs {
    /// Anywhere, so many times.
    Times(u8),
    /// In a path that began in it.
    Origin,
}

impl FromStr for OwnAs {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let origin = text.eq_ignore_ascii_case("origin").then_some(Self::Origin);
        let times = text.parse().ok().filter(|&times| times <= 10).map(Self::Times);
        origin
            .or(times)
            .ok_or_else(|| format!("{text} is not a number from 0 to 10, or \"origin\""))
    }
}

impl Serialize for OwnAs {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match *self {
            Self::Times(times) => serializer.serialize_u8(times),
            Self::Origin => serializer.serialize_str("origin"),
        }
    }
}

serde_as_text!(read OwnAs);

/// The AS that a neighbour must be in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RemoteAsn {
    /// Only this AS.
    Exactly(Asn),
    /// Any but this router's.
    External,
    /// This router's.
    Internal,
}

impl FromStr for RemoteAsn {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_str() {
            "external" => Ok(Self::External),
            "internal" => Ok(Self::Internal),
            _ => text.parse().map(Self::Exactly).map_err(|cause| {
                format!("{cause}; write an AS number, \"external\" or \"internal\"")
            }),
        }
    }
}

impl Serialize for RemoteAsn {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Exactly(asn) => asn.serialize(serializer),
            Self::External => serializer.serialize_str("external"),
            Self::Internal => serializer.serialize_str("internal"),
        }
    }
}

serde_as_text!(read RemoteAsn);

/// Declares an enum that is one of some words, or a rate.
macro_rules! word_or_rate {
    ($(#[$meta:meta])* pub enum $name:ident {
        $($(#[$variant_meta:meta])* $variant:ident = $word:literal,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $($(#[$variant_meta])* $variant,)*
            /// This rate.
            Fixed(Bandwidth),
        }

        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                match text.to_ascii_lowercase().as_str() {
                    $($word => Ok(Self::$variant),)*
                    _ if text.starts_with(char::is_alphabetic) => {
                        Err(format!("{text:?} is neither a rate nor one of {:?}", [$($word),*]))
                    }
                    _ => text.parse().map(Self::Fixed),
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self {
                    $(Self::$variant => f.write_str($word),)*
                    Self::Fixed(rate) => rate.fmt(f),
                }
            }
        }

        serde_as_text!($name);
    };
}

word_or_rate! {
    /// A bandwidth that this router gives to a neighbour's paths.
    pub enum IngressBandwidth {
        /// The bandwidth of the link to the next hop.
        Link = "link",
    }
}

word_or_rate! {
    /// The bandwidth that routes are sent with.
    pub enum AdvertiseBandwidth {
        /// The best path's.
        Keep = "keep",
        /// None.
        None = "none",
        /// The sum over the multipath set (draft-ietf-bess-ebgp-dmz-05).
        Cumulative = "cumulative",
        /// That sum, if there is one and the best path has a transitive bandwidth; else the best path's.
        Regenerate = "regenerate",
    }
}

keywords! {
    /// How a sum is divided among the neighbours that it is sent to.
    pub enum Division {
        /// Each is told the whole.
        None = "none",
        /// Equally.
        Equal = "equal",
        /// By the bandwidth of their links.
        Capacity = "capacity",
    }
}

keywords! {
    /// How link bandwidth is written.
    pub enum BandwidthEncoding {
        /// The standard's 32-bit float.
        Float = "float",
        /// The 64-bit form in attribute 25.
        Extended = "extended",
        /// A 32-bit integer in the float's place, as in FRR 7.4 to 8.0.
        Integer = "u32",
    }
}

keywords! {
    /// What a router does with path bandwidth (draft-xu-idr-fare-01 section 4).
    #[derive(Default)]
    pub enum FareRole {
        /// Weigh by the lesser of link and advertised value, and advertise the sum.
        #[default]
        Sum = "sum",
        /// Pass the value on unchanged, and add the link's as a non-transitive copy.
        SuperSpine = "super-spine",
        /// Pass the value on unchanged, and weigh by the non-transitive copy.
        RemoteSpine = "remote-spine",
    }
}

keywords! {
    /// The next hop of advertised routes.
    pub enum NextHopRule {
        /// This router for an external neighbour, and unchanged for others.
        Auto = "auto",
        /// This router.
        ThisRouter = "self",
        /// The route's own.
        Unchanged = "unchanged",
    }
}

keywords! {
    /// The directions in which ADD-PATH is offered.
    pub enum AddPath {
        /// Neither.
        None = "none" | "false",
        /// Several paths are taken from the neighbour.
        Receive = "receive",
        /// Several paths are sent to the neighbour.
        Send = "send",
        /// Both.
        Both = "both",
    }
}

keywords! {
    /// The paths that are sent with ADD-PATH.
    pub enum AddPathSend {
        /// The paths that carry traffic.
        Multipath = "multipath",
        /// All that are usable.
        All = "all",
    }
}

keywords! {
    /// The MultiNexthop attribute that routes are sent with.
    pub enum AdvertiseMnh {
        /// The route's own, while its next hop is unchanged.
        Keep = "keep",
        /// A leg for each path in use, with its share.
        Multipath = "multipath",
        /// One leg to this router, with the accumulated metrics.
        ThisRouter = "self",
    }
}

pub(super) fn bgp_port() -> Bounded<1, 65535> {
    Bounded(179)
}

pub(super) fn all() -> String {
    "all".into()
}
