//! The checks of `[[neighbor]]`.

use std::collections::HashSet;
use std::net::IpAddr;
use std::time::Duration;

use weir_bgp::{Family, is_link_local};
use weir_common::steering::Steering;

use super::problem::{Checked, Place, section};
use crate::config::{
    AdvertiseBandwidth, AdvertiseMnh, Config, Division, FareRole, Neighbor, RemoteAsn,
};

/// The most `[[neighbor]]` sections.
const MAX_NEIGHBORS: usize = 4096;

pub fn validate(list: &Place, neighbors: &[Neighbor], config: &Config) -> Checked {
    let cause = format!("there may be at most {MAX_NEIGHBORS} neighbours");
    list.at(MAX_NEIGHBORS).require(neighbors.len() <= MAX_NEIGHBORS, cause)?;
    let mut names = HashSet::new();
    for (index, neighbor) in neighbors.iter().enumerate() {
        let (here, name) = (&list.at(index), neighbor.name());
        identity(here, neighbor)?;
        here.require(names.insert(name.clone()), format!("neighbour {name} is listed twice"))?;
        session(here, neighbor)?;
        routes(here, neighbor, config)?;
    }
    Ok(())
}

pub fn capacity_reports(config: &Config) -> Checked {
    config.neighbors.iter().enumerate().try_for_each(|(index, neighbor)| {
        let here = section("neighbor").at(index);
        let cause = "send-capacity needs send-nnhn, by which the neighbour joins it to routes";
        here.at("send-capacity").require(!neighbor.send_capacity || neighbor.send_nnhn, cause)?;
        let is_used = !neighbor.accept_capacity || config.modes().uses(Steering::is_adaptive);
        let cause = "accept-capacity needs mode = \"adaptive\", as the default or in a rule";
        here.at("accept-capacity").require(is_used, cause)
    })
}

fn identity(
    here: &Place,
    Neighbor { address, interface, range, local_address, .. }: &Neighbor,
) -> Checked {
    let cause = "a neighbour needs `address` or `interface`, or else `range` alone";
    here.require(range.is_some() != (address.is_some() || interface.is_some()), cause)?;
    interface.iter().try_for_each(|name| here.at("interface").require_interface(name))?;
    if let Some(address) = *address {
        let is_host = !address.is_unspecified() && !address.is_multicast();
        let cause = format!("{address} is not a host's address");
        here.at("address").require(is_host && address == address.to_canonical(), cause)?;
        let cause = "a link-local address needs `interface`, and no other address takes it";
        here.at("address").require(interface.is_some() == is_link_local(address), cause)?;
    }
    let first = range.map(|range| range.0.addr());
    let cause = "link-local neighbours are configured by `interface`";
    here.at("range").require(!first.is_some_and(is_link_local), cause)?;
    let is_ipv4 = address.or(first).as_ref().map(IpAddr::is_ipv4);
    let suits = local_address.is_none_or(|it| !is_link_local(it) && is_ipv4 == Some(it.is_ipv4()));
    let cause = "local-address must be a global address of the neighbour's family";
    here.at("local-address").require(suits, cause)
}

fn session(here: &Place, it: &Neighbor) -> Checked {
    here.require(it.remote_asn.is_some(), "missing key `remote-asn`")?;
    let cause = "give `password` or `password-file`, and not both";
    here.at("password-file").require(it.password.is_none() || it.password_file.is_none(), cause)?;
    let (hold, millis) = (it.hold_time.0, Duration::from_millis);
    let is_whole = hold.subsec_nanos() == 0 && matches!(hold.as_secs(), 0 | 3..=65535);
    here.at("hold-time")
        .require(is_whole, "hold-time is 0s, or whole seconds from 3s to 65535s")?;
    let is_longer = it.send_hold_time.is_none_or(|limit| limit.0 > hold);
    here.at("send-hold-time").require(is_longer, "send-hold-time must be longer than hold-time")?;
    let is_in_range = it.connect_retry.0 >= millis(100);
    here.at("connect-retry").require(is_in_range, "connect-retry is at least 100ms")?;
    let is_in_range = it.restart_time.0.as_secs() <= 4095;
    here.at("restart-time").require(is_in_range, "restart-time is at most 4095s")?;
    let is_in_range = (millis(10)..=millis(60_000)).contains(&it.bfd_interval.0);
    here.at("bfd-interval").require(is_in_range, "bfd-interval is from 10ms to 60s")?;
    let is_local = it.interface.is_some() && it.bfd_multihop == Some(true);
    here.at("bfd-multihop").require(!is_local, "a neighbour on an interface is one hop away")?;
    let fits = it.shutdown_message.as_ref().is_none_or(|text| text.len() <= 255);
    here.at("shutdown-message").require(fits, "the message has at most 255 bytes")?;
    here.at("families").require(!it.families.is_empty(), "list a family")
}

fn routes(here: &Place, it: &Neighbor, config: &Config) -> Checked {
    here.at("import").require_policy(&it.import, config)?;
    here.at("export").require_policy(&it.export, config)?;
    here.at("default-originate-policy").require_policy(&it.default_originate_policy, config)?;
    let internal = [RemoteAsn::Internal, RemoteAsn::Exactly(config.router.asn)].map(Some);
    let may_reflect = !it.route_reflector_client || internal.contains(&it.remote_asn);
    let cause = "only an internal neighbour can be a route-reflector client";
    here.at("route-reflector-client").require(may_reflect, cause)?;
    let has_sum = it.advertise_bandwidth == AdvertiseBandwidth::Cumulative;
    let cause = "divide-bandwidth needs advertise-bandwidth = \"cumulative\"";
    here.at("divide-bandwidth").require(it.divide_bandwidth == Division::None || has_sum, cause)?;
    let cause = "fare-role needs a `[fare]` section with `sub-type`";
    here.at("fare-role").require(it.fare_role == FareRole::Sum || config.fare.is_some(), cause)?;
    for family in &it.mnh {
        let here = here.at("mnh");
        here.require(*family != Family::Evpn, format!("{family} has no MultiNexthop"))?;
        here.require(it.families.contains(family), format!("{family} is not in `families`"))?;
    }
    let has_family = it.advertise_mnh == AdvertiseMnh::Keep || !it.mnh.is_empty();
    here.at("advertise-mnh").require(has_family, "advertise-mnh needs a family in `mnh`")
}
