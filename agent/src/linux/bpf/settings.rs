//! The constants that a program is loaded with.

use std::fs::File;
use std::io::{self, Read};

use weir_common::steering::{Flowlet, Steering};
use weir_common::{Settings, sample};
use weir_routing::config::Config;

use super::refusals;
use crate::linux::kernel::{Btf, Helper, Host, Made, sysctl};

/// The interfaces that a configuration needs Weir to make. Dropping this removes those that are new.
#[derive(Default)]
pub struct Helpers {
    vxlan: Option<Made>,
    segmenter: Option<Made>,
}

impl Helpers {
    /// Makes those that are missing.
    pub fn ensure(config: &Config, host: &mut Host) -> anyhow::Result<Self> {
        let mut ensure = |helper: Helper, is_needed: bool| {
            is_needed.then(|| helper.ensure(host, None)).transpose()
        };
        Ok(Self {
            vxlan: ensure(Helper::Vxlan, config.evpn.is_some())?,
            segmenter: ensure(Helper::Segmenter, config.needs_segmenter())?,
        })
    }

    /// Leaves them in place.
    pub fn keep(self) {
        self.vxlan.into_iter().chain(self.segmenter).for_each(Made::keep);
    }
}

/// The seed is the configured one, else the inherited one, else new.
pub fn settings(
    config: &Config,
    inherited_seed: Option<u64>,
    log_packets: bool,
    helpers: &Helpers,
) -> io::Result<Settings> {
    let (forwarding, mut random) = (&config.forwarding, [0; 8]);
    File::open("/dev/urandom")?.read_exact(&mut random)?;
    let index = |made: &Option<Made>| made.as_ref().map_or(0, |made| made.link.0);
    Ok(Settings {
        seed: forwarding.hash_seed.or(inherited_seed).unwrap_or(u64::from_ne_bytes(random)),
        router_mac: config.evpn.as_ref().map_or(0, |evpn| evpn.router_mac().word()),
        vtep: config.evpn.as_ref().map_or(0, |evpn| evpn.vtep.into()),
        vxlan_link: index(&helpers.vxlan),
        segmenter_link: index(&helpers.segmenter),
        lanes: config.lanes(),
        flowlet_gap: forwarding.flowlet_gap.0.as_nanos().div_ceil(1 << Flowlet::CLOCK_SHIFT) as u32,
        flowlets: if config.uses(Steering::has_flowlets) { config.tables.flowlets.0 } else { 0 },
        steering: config.steering(forwarding.mode),
        rules: forwarding
            .rules
            .iter()
            .filter(|rule| rule.mode.is_some())
            .map(|rule| rule.selections().count() as u16)
            .sum(),
        hash_flow_label: forwarding.hash_flow_label.into(),
        hash_queue_pair: forwarding.hash_roce_qp.into(),
        log_packets: log_packets.into(),
        takes_labels: config.takes_labels().into(),
        measures_load: config.measures_load().into(),
        steers_host: crate::linux::preflight::steers_host(config).into(),
        bgp_port: config.router.port.0 as u16,
        sets_priority: sysctl("ipv4/ip_forward_update_priority").is_ok_and(|it| it != "0").into(),
        actions: config.has_actions().into(),
        sflow_threshold: config
            .sflow
            .as_ref()
            .map_or(0, |it| sample::threshold(it.sampling_rate.0).into()),
        devices: (!config.ports().is_empty() && Btf::is_usable())
            .then(refusals::devices)
            .and_then(Result::ok)
            .unwrap_or_default(),
    })
}
