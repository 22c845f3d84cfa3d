//! The EVPN paths that a PE acts on.

use std::net::IpAddr;
use std::rc::Rc;

use weir_bgp::{EvpnFields, EvpnKey};

use super::Destination;
use crate::route::Route;

/// One neighbour's version of an EVPN route.
#[derive(Clone, Debug, PartialEq)]
pub struct EvpnPath {
    /// The attributes and the next hop.
    pub route: Rc<Route>,
    /// The rest of the NLRI.
    pub fields: EvpnFields,
}

impl EvpnPath {
    /// The best path of a route, and then one as good for each other VTEP.
    pub fn chosen(destination: &Destination<EvpnKey>) -> Vec<Self> {
        let mut chosen = Vec::<Self>::new();
        for path in destination.ranked().into_iter().filter(|path| path.verdict.is_member()) {
            let path = Self { route: path.route.clone(), fields: path.fields };
            if chosen.iter().all(|other| other.next_hop() != path.next_hop()) {
                chosen.push(path);
            }
        }
        chosen
    }

    /// The VTEP; `None` if this router originates the path.
    pub fn next_hop(&self) -> Option<IpAddr> {
        Some(self.route.next_hop_address()?.to_canonical())
    }
}
