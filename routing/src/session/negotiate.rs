//! What to say in an OPEN, and what to make of the peer's.

use std::time::Duration;

use weir_bgp::{
    Asn, Capabilities, Families, Family, GracefulRestart, MnhForm, NegotiatedOptions, Notification,
    Open, Relation, RouterId,
};

use crate::config::{
    AddPath, BandwidthEncoding, Config, GracefulRestart as Restart, Neighbor, RemoteAsn,
};

/// This router's side of the negotiation with one neighbour.
#[derive(Clone, Debug, PartialEq)]
pub struct Offer {
    pub open: Open,
    relation: Relation,
    /// The peer's AS, or `None` for any outside `own`.
    expected: Option<Asn>,
    /// This AS, and those of its confederation.
    own: Vec<Asn>,
    aigp: bool,
    integer_bandwidth: bool,
    mnh: Option<MnhForm>,
    path_record: Option<u8>,
}

/// What two OPENs have settled.
#[derive(Clone, Debug, PartialEq)]
pub struct Agreement {
    /// The peer's OPEN.
    pub peer: Open,
    /// The lesser of the two hold times; zero for none.
    pub hold_time: Duration,
    /// The peer's graceful restart capability, if both sides have one. Its N bit is set if both set it.
    pub graceful_restart: Option<GracefulRestart>,
    /// Whether this side has asked for its own routes to be kept, and does not only help.
    pub can_restart: bool,
    /// How the peer's messages are encoded.
    pub receive: NegotiatedOptions,
    /// How messages to the peer are encoded.
    pub send: NegotiatedOptions,
}

impl Agreement {
    /// Whether both sides keep routes through a NOTIFICATION that is no Hard Reset (RFC 8538).
    pub fn has_graceful_notifications(&self) -> bool {
        self.graceful_restart.is_some_and(|it| it.notification)
    }
}

impl Offer {
    pub fn new(config: &Config, neighbor: &Neighbor) -> Self {
        let members = config.confederation.as_ref().map_or(&[][..], |c| &c.members);
        let expected = match neighbor.remote_asn {
            Some(RemoteAsn::Exactly(asn)) => Some(asn),
            Some(RemoteAsn::Internal) => Some(config.router.asn),
            Some(RemoteAsn::External) | None => None,
        };
        let relation = config.relation(neighbor);
        let families: Families = neighbor.families.iter().copied().collect();
        let add_path = |direction| {
            let offered = [direction, AddPath::Both].contains(&neighbor.add_path);
            if offered { families } else { Families::default() }
        };
        let remote = neighbor.address.or(neighbor.range.map(|range| range.0.addr()));
        let over_ipv6 = remote.is_none_or(|address| address.is_ipv6());
        let external = relation == Relation::External;
        let open = Open {
            asn: if external { config.public_asn() } else { config.router.asn },
            hold_time: neighbor.hold_time.0.as_secs() as u16,
            id: config.router.id,
            capabilities: Capabilities {
                families,
                route_refresh: true,
                extended_next_hop: over_ipv6 && families.contains(Family::Ipv4Unicast),
                extended_labeled_next_hop: over_ipv6 && families.contains(Family::Ipv4Labeled),
                extended_messages: neighbor.extended_messages,
                graceful_restart: (neighbor.graceful_restart != Restart::Off).then(|| {
                    GracefulRestart {
                        restart_time: neighbor.restart_time.0.as_secs() as u16,
                        notification: neighbor.graceful_notification,
                        families: if neighbor.graceful_restart == Restart::On {
                            families
                        } else {
                            Families::default()
                        },
                        ..GracefulRestart::default()
                    }
                }),
                four_byte_as: true,
                add_path_receive: add_path(AddPath::Receive),
                add_path_send: add_path(AddPath::Send),
                hostname: None,
            },
        };
        Self {
            open,
            relation,
            expected,
            own: [members, &[config.router.asn, config.public_asn()]].concat(),
            aigp: neighbor.aigp.unwrap_or(!external),
            integer_bandwidth: neighbor.bandwidth_encoding == BandwidthEncoding::Integer,
            mnh: Some(MnhForm { code: config.mnh.code.0 as u8, header: neighbor.mnh_header }),
            path_record: config.path_record.map(|record| record.code.0 as u8),
        }
    }

    pub fn is_internal(&self) -> bool {
        self.relation == Relation::Internal
    }

    /// Checks the peer's OPEN (RFC 4271 section 6.2, RFC 6286).
    pub fn agree(&self, peer: Open) -> Result<Agreement, Notification> {
        let outside = || peer.asn != Asn(0) && !self.own.contains(&peer.asn);
        if !self.expected.map_or_else(outside, |expected| expected == peer.asn) {
            return Err(Notification::BAD_PEER_AS);
        }
        if matches!(peer.hold_time, 1 | 2) {
            return Err(Notification::BAD_HOLD_TIME);
        }
        let inside = self.relation != Relation::External;
        if peer.id == RouterId::UNSPECIFIED || inside && peer.id == self.open.id {
            return Err(Notification::BAD_IDENTIFIER);
        }
        let (ours, theirs) = (&self.open.capabilities, &peer.capabilities);
        let families = ours.families & theirs.families;
        if families.is_empty() {
            return Err(Notification::BAD_CAPABILITY.with(&self.open.encode_families()));
        }
        let options = |sender: &Capabilities, receiver: &Capabilities| NegotiatedOptions {
            relation: self.relation,
            families,
            four_byte_as: theirs.four_byte_as,
            add_path: families & sender.add_path_send & receiver.add_path_receive,
            extended_next_hop: match families.contains(Family::Ipv4Labeled) {
                true => receiver.extended_labeled_next_hop,
                false => receiver.extended_next_hop,
            },
            extended_messages: receiver.extended_messages && ours.extended_messages,
            aigp: self.aigp,
            integer_bandwidth: self.integer_bandwidth,
            mnh: self.mnh,
            path_record: self.path_record,
        };
        Ok(Agreement {
            hold_time: Duration::from_secs(self.open.hold_time.min(peer.hold_time).into()),
            graceful_restart: ours.graceful_restart.zip(theirs.graceful_restart).map(
                |(own, it)| GracefulRestart {
                    notification: own.notification && it.notification,
                    ..it
                },
            ),
            can_restart: ours.graceful_restart.is_some_and(|it| !it.families.is_empty()),
            receive: options(theirs, ours),
            send: options(ours, theirs),
            peer,
        })
    }

    /// Whether a collision keeps the connection that this router opened (RFC 4271 section 6.8,
    /// RFC 6286 section 2.3).
    pub fn outranks(&self, peer: &Open) -> bool {
        (self.open.id, self.open.asn) > (peer.id, peer.asn)
    }
}
