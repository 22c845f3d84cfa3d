//! Paths of the table, as the UPDATEs that would have brought them.

use std::net::IpAddr;
use std::rc::Rc;

use foldhash::HashMap;

use crate::net::Family;
use crate::rib::Route;
use crate::session::Session;
use crate::wire::{
    Dialect, EvpnRoute, NextHop, Nlri, Relation, encode_announcements, encode_evpn_announcements,
    encode_evpn_withdrawals, encode_withdrawals,
};

/// Some of one session's paths, each with its route, or without one if it is gone.
#[derive(Default)]
pub struct Paths<'a> {
    pub plain: Vec<(Nlri, Option<&'a Rc<Route>>)>,
    pub evpn: Vec<(EvpnRoute, Option<&'a Rc<Route>>)>,
}

impl Paths<'_> {
    /// What policy has made too large for a message is told as withdrawn.
    pub fn encode(&self, session: &Session) -> Vec<u8> {
        // As between internal peers, so that the local preference is told too.
        let dialect = Dialect {
            relation: Relation::Internal,
            four_byte_as: true,
            ..session.agreement.receive
        };
        let mut out = Vec::new();
        for (family, route, paths) in alike(&self.plain, Nlri::family) {
            let told = route.and_then(|route| {
                let reach = (next_hop(route, family)?, &route.attributes);
                encode_announcements(&mut out, &dialect, family, reach, &paths).ok()
            });
            told.unwrap_or_else(|| encode_withdrawals(&mut out, &dialect, family, &paths));
        }
        for (family, route, paths) in alike(&self.evpn, |_| Family::Evpn) {
            let told = route.and_then(|route| {
                let reach = (next_hop(route, family)?, &route.attributes);
                encode_evpn_announcements(&mut out, &dialect, reach, &paths).ok()
            });
            told.unwrap_or_else(|| encode_evpn_withdrawals(&mut out, &dialect, &paths));
        }
        out
    }
}

fn alike<'a, P: Copy>(
    paths: &[(P, Option<&'a Rc<Route>>)],
    family: impl Fn(&P) -> Family,
) -> impl Iterator<Item = (Family, Option<&'a Rc<Route>>, Vec<P>)> {
    let mut sorted = HashMap::default();
    for &(path, route) in paths {
        let family = family(&path);
        sorted
            .entry((family, route.map(Rc::as_ptr)))
            .or_insert((family, route, Vec::new()))
            .2
            .push(path);
    }
    sorted.into_values()
}

fn next_hop(route: &Route, family: Family) -> Option<NextHop> {
    let addresses = route.next_hop.as_ref()?.key.addresses;
    Some(match addresses.address {
        IpAddr::V4(v4) if family == Family::Ipv6Labeled => NextHop::new(v4.to_ipv6_mapped().into()),
        _ => addresses,
    })
}
