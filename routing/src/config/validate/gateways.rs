//! The checks of what a tenant's gateways do besides routing.

use std::time::Duration;

use super::neighbor;
use super::problem::{Checked, Place, section};
use crate::config::{Config, Evpn, IpVrf, MacVrf, RouterAdvertisements};
use crate::net::is_reserved;

/// The most servers of one MAC-VRF, and the most subnets and DNS servers in its router advertisements.
const MOST_LISTED: usize = 16;

pub fn validate(config: &Config, evpn: &Evpn) -> Checked {
    for (index, vrf) in evpn.mac_vrfs.iter().enumerate() {
        let here = section("evpn").at("mac-vrf").at(index);
        for own in &vrf.addresses {
            let is_host = vrf.gateway.iter().any(|it| it.0.contains(own))
                && vrf.gateway.iter().all(|it| it.0.addr() != *own);
            let cause = format!(
                "{own} must be in a subnet of `gateway`, and differ from the gateway's address"
            );
            here.at("addresses").require(is_host, cause)?;
        }
        relay(&here.at("dhcp-relay"), vrf)?;
        vrf.router_advertisements
            .iter()
            .try_for_each(|it| advertisements(&here.at("router-advertisements"), it, vrf))?;
    }
    evpn.ip_vrfs.iter().enumerate().try_for_each(|(index, vrf)| {
        neighbors(&section("evpn").at("ip-vrf").at(index).at("neighbor"), vrf, config)
    })
}

fn relay(here: &Place, vrf: &MacVrf) -> Checked {
    here.require(
        vrf.dhcp_relay.len() <= MOST_LISTED,
        format!("there may be at most {MOST_LISTED} servers"),
    )?;
    vrf.dhcp_relay.iter().try_for_each(|&server| {
        here.require(!is_reserved(server.into()), format!("{server} is not a server's address"))?;
        let has_gateway = vrf.gateway.iter().any(|it| it.0.addr().is_ipv4() == server.is_ipv4());
        here.require(has_gateway, format!("relaying to {server} needs a `gateway` of its family"))
    })
}

fn advertisements(here: &Place, it: &RouterAdvertisements, vrf: &MacVrf) -> Checked {
    let (seconds, subnets) =
        (Duration::from_secs, vrf.gateway.iter().filter(|it| it.0.addr().is_ipv6()).count());
    let cause =
        format!("router advertisements need from 1 to {MOST_LISTED} IPv6 addresses in `gateway`");
    here.require((1..=MOST_LISTED).contains(&subnets), cause)?;
    here.at("dns").require(
        it.dns.len() <= MOST_LISTED,
        format!("there may be at most {MOST_LISTED} servers"),
    )?;
    let is_in_range = (seconds(4)..=seconds(1800)).contains(&it.interval.0);
    here.at("interval").require(is_in_range, "the interval is from 4s to 1800s")?;
    let is_in_range =
        it.lifetime.0.is_zero() || (it.interval.0..=seconds(9000)).contains(&it.lifetime.0);
    here.at("lifetime").require(is_in_range, "the lifetime is 0s, or from the interval to 9000s")
}

fn neighbors(list: &Place, vrf: &IpVrf, config: &Config) -> Checked {
    for (index, it) in vrf.neighbors.iter().enumerate() {
        let unsupported = [
            ("interface", it.interface.is_some()),
            ("password", it.password.is_some()),
            ("password-file", it.password_file.is_some()),
            ("bfd", it.bfd),
            ("ttl-security", it.ttl_security),
            ("multihop", it.multihop.is_some()),
            ("mnh", !it.mnh.is_empty()),
            ("send-capacity", it.send_capacity),
            ("accept-capacity", it.accept_capacity),
        ];
        for (key, is_set) in unsupported {
            list.at(index)
                .at(key)
                .require(!is_set, format!("a tenant's neighbour cannot have `{key}`"))?;
        }
        let is_unicast = it
            .families
            .iter()
            .all(|family| !family.is_labeled() && *family != weir_bgp::Family::Evpn);
        let cause =
            "a tenant's neighbour has only the families \"ipv4-unicast\" and \"ipv6-unicast\"";
        list.at(index).at("families").require(is_unicast, cause)?;
    }
    neighbor::validate(list, &vrf.neighbors, config)
}
