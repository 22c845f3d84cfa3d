//! The constants that a program is loaded with.

use std::fs::File;
use std::io::{self, Read};

use weir_common::Settings;
use weir_common::steering::{Flowlet, Steering};

use crate::config::Config;
use crate::net::LinkIndex;

/// The seed is the configured one, else the inherited one, else new.
pub fn settings(
    config: &Config,
    inherited_seed: Option<u64>,
    log_packets: bool,
    vxlan: Option<LinkIndex>,
) -> io::Result<Settings> {
    let (forwarding, mut random) = (&config.forwarding, [0; 8]);
    File::open("/dev/urandom")?.read_exact(&mut random)?;
    Ok(Settings {
        seed: forwarding.hash_seed.or(inherited_seed).unwrap_or(u64::from_ne_bytes(random)),
        router_mac: config.evpn.as_ref().map_or(0, |evpn| evpn.router_mac().word()),
        vtep: config.evpn.as_ref().map_or(0, |evpn| evpn.vtep.into()),
        vxlan_link: vxlan.map_or(0, |link| link.0),
        lanes: config.lanes(),
        flowlet_gap: forwarding.flowlet_gap.0.as_nanos().div_ceil(1 << Flowlet::CLOCK_SHIFT) as u32,
        flowlets: if config.uses(Steering::has_flowlets) { config.tables.flowlets.0 } else { 0 },
        steering: config.steering(forwarding.mode),
        rules: forwarding
            .rules
            .iter()
            .map(|rule| rule.prefix.as_ref().map_or(1, Vec::len) as u16)
            .sum(),
        hash_flow_label: forwarding.hash_flow_label.into(),
        hash_queue_pair: forwarding.hash_roce_qp.into(),
        log_packets: log_packets.into(),
        takes_labels: config.takes_labels().into(),
        measures_load: config.measures_load().into(),
        steers_host: forwarding.host_traffic.unwrap_or_else(crate::preflight::has_tcx).into(),
        bgp_port: config.router.port.0,
    })
}
