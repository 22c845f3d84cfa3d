//! ARP and ND bindings: which local MAC address has each IP address (RFC 9135).

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use weir_common::overlay::{MacKey, VrfId};

use super::context::Context;
use super::due::{Due, Queue};
use super::gateway::Gateway;

/// The IP addresses that this PE has heard local hosts claim.
#[derive(Default)]
pub struct Bindings {
    /// The MAC address that has each IP address, and when it last said so.
    by_address: BTreeMap<(VrfId, IpAddr), (MacKey, Instant)>,
    by_mac: BTreeSet<(MacKey, VrfId, IpAddr)>,
}

impl Bindings {
    /// The MAC address that an IP address is bound to.
    pub fn get(&self, vrf: VrfId, address: IpAddr) -> Option<MacKey> {
        self.by_address.get(&(vrf, address)).map(|&(key, _)| key)
    }

    /// The IP addresses that are bound to a MAC address.
    pub fn of(&self, key: MacKey) -> impl Iterator<Item = (VrfId, IpAddr)> {
        let from_first = self.by_mac.range((key, VrfId(0), IpAddr::from([0; 4]))..);
        from_first.map_while(move |&(own, vrf, address)| (own == key).then_some((vrf, address)))
    }

    /// Makes or renews a binding, if there is room. There are no more bindings than FDB entries.
    pub fn bind(&mut self, vrf: VrfId, ip: IpAddr, key: MacKey, cx: &mut Context) {
        let old = self.get(vrf, ip);
        if old.is_none() && self.by_address.len() >= cx.overlay.fdb_size() {
            return cx.report_full();
        } else if old != Some(key) {
            self.unbind(vrf, ip, &mut cx.due);
            self.by_mac.insert((key, vrf, ip));
        }
        self.by_address.insert((vrf, ip), (key, cx.now));
    }

    /// Removes an address's binding, and marks its host route.
    pub fn unbind(&mut self, vrf: VrfId, address: IpAddr, due: &mut Queue) {
        due.insert(Due::Prefix(vrf, address.into()));
        if let Some((key, _)) = self.by_address.remove(&(vrf, address)) {
            self.by_mac.remove(&(key, vrf, address));
        }
    }

    /// Removes the bindings that have aged, and asks hosts to confirm theirs in the last seconds before.
    pub fn age(&mut self, gateway: &Gateway, cx: &mut Context) {
        let age = cx.settings.mac_age.0;
        let probe_after = age - (age / 2).min(Duration::from_secs(10));
        let old = self.by_address.iter().filter(|(_, (_, heard))| *heard + probe_after <= cx.now);
        for ((vrf, address), (key, heard)) in old.map(|(&at, &it)| (at, it)).collect::<Vec<_>>() {
            if heard + age <= cx.now {
                self.unbind(vrf, address, &mut cx.due);
            } else {
                gateway.solicit(vrf, address, Some(key), cx);
            }
        }
    }
}
