//! Paths of the RIB, as the UPDATEs that would have brought them.

use std::net::IpAddr;
use std::rc::Rc;

use foldhash::HashMap;
use weir_bgp::{
    AnyNlri, Family, NegotiatedOptions, NextHop, Relation, encode_announcements, encode_withdrawals,
};
use weir_routing::route::Route;
use weir_routing::session::Session;

/// Appends some of one session's paths, each with its route, or without one if it is gone. What policy
/// has made too large for a message is told as withdrawn.
pub fn encode<'a, N: AnyNlri>(
    out: &mut Vec<u8>,
    session: &Session,
    paths: impl IntoIterator<Item = (N, Option<&'a Rc<Route>>)>,
) {
    // As between internal peers, so that the local preference is told too.
    let (relation, received) = (Relation::Internal, session.agreement.receive);
    let options = NegotiatedOptions { relation, four_byte_as: true, ..received };
    let mut alike = HashMap::default();
    for (path, route) in paths {
        let kind = (path.family(), route.map(Rc::as_ptr));
        alike.entry(kind).or_insert((route, Vec::new())).1.push(path);
    }
    for ((family, _), (route, paths)) in alike {
        let told = route.and_then(|route| {
            let reach = (next_hop(route, family)?, &route.attributes);
            encode_announcements(out, &options, family, reach, &paths).ok()
        });
        told.unwrap_or_else(|| encode_withdrawals(out, &options, family, &paths));
    }
}

fn next_hop(route: &Route, family: Family) -> Option<NextHop> {
    let addresses = route.next_hop.as_ref()?.key.addresses;
    Some(match addresses.address {
        IpAddr::V4(v4) if family == Family::Ipv6Labeled => NextHop::new(v4.to_ipv6_mapped().into()),
        _ => addresses,
    })
}
