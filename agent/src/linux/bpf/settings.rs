//! The constants that a program is loaded with.

use std::fs::File;
use std::io::{self, Read};
use std::net::IpAddr;
use std::os::fd::AsRawFd;

use anyhow::{Result, ensure};
use libc::{SO_NETNS_COOKIE, SOL_SOCKET, getsockopt};
use weir_common::id::VtepId;
use weir_common::steering::{Flowlet, Steering};
use weir_common::{Devices, Settings, sample};

use super::config::DatapathConfig;
use super::overlay::words_of;
use super::rules;
use crate::linux::kernel::{Btf, Helper, Host, Made, sysctl};
use crate::linux::preflight::has_tcx;

/// The interfaces that a configuration needs Weir to make. Dropping this removes those that are new.
#[derive(Default)]
pub struct Helpers {
    vxlan: Option<Made>,
    segmenter: Option<Made>,
}

impl Helpers {
    /// Makes the interfaces that are missing.
    pub fn ensure(config: &DatapathConfig, host: &mut Host) -> Result<Self> {
        // The option cannot be set later, and the versions that lacked it had no IPv6 VTEP.
        let is_over_ipv6 = config.evpn.as_ref().is_some_and(|(evpn, ..)| evpn.vtep.is_ipv6());
        let device = Helper::Vxlan
            .hooked_link(host)
            .filter(|it| is_over_ipv6 && host.links[it].needs_udp_checksum);
        device.into_iter().for_each(Helper::remove_at);
        let mut ensure = |it: Helper, is_needed: bool| is_needed.then(|| it.ensure(host, None));
        Ok(Self {
            vxlan: ensure(Helper::Vxlan, config.evpn.is_some()).transpose()?,
            segmenter: ensure(Helper::Segmenter, config.needs_segmenter).transpose()?,
        })
    }

    /// Leaves the interfaces in place.
    pub fn keep(self) {
        self.vxlan.into_iter().chain(self.segmenter).for_each(Made::keep);
    }
}

/// The constants for a configuration. The seed is the configured one, else the adopted one, else new.
pub fn settings(
    config: &DatapathConfig,
    adopted_seed: Option<u64>,
    log_packets: bool,
    helpers: &Helpers,
) -> io::Result<Settings> {
    let (modes, mut random) = (&config.modes, [0; 8]);
    File::open("/dev/urandom")?.read_exact(&mut random)?;
    let index = |made: &Option<Made>| made.as_ref().map(|made| made.link).unwrap_or_default();
    let devices = (config.ports > 0 && Btf::is_usable()).then(devices);
    let evpn = config.evpn.as_ref().map(|(evpn, ..)| evpn);
    let over_ipv6 = evpn.filter(|evpn| evpn.vtep.is_ipv6());
    Ok(Settings {
        seed: config.hash_seed.or(adopted_seed).unwrap_or(u64::from_ne_bytes(random)),
        router_mac: evpn.map_or(0, |evpn| evpn.router_mac().word()),
        vtep: evpn.map_or(VtepId::NONE, |it| {
            if let IpAddr::V4(own) = it.vtep { VtepId(own.into()) } else { VtepId::OWN }
        }),
        vtep_ipv6: over_ipv6.map(|evpn| words_of(evpn.vtep)).unwrap_or_default(),
        has_ipv6_vtep: over_ipv6.is_some().into(),
        sums_vxlan: over_ipv6.is_some_and(|evpn| evpn.ipv6_udp_checksum).into(),
        vxlan_link: index(&helpers.vxlan),
        segmenter_link: index(&helpers.segmenter),
        offsets: config.mode_offsets(),
        flowlet_gap: config.flowlet_gap.0.as_nanos().div_ceil(1 << Flowlet::CLOCK_SHIFT) as u32,
        flowlets: if modes.uses(Steering::has_flowlets) { config.tables.flowlets.0 } else { 0 },
        steering: modes.steering(modes.default),
        rules: rules::rows(modes).count() as u16,
        hash_flow_label: config.hash_flow_label.into(),
        hash_queue_pair: config.hash_queue_pair.into(),
        log_packets: log_packets.into(),
        takes_labels: config.takes_labels.into(),
        measures_load: config.measures_load.into(),
        steers_host: config.host_traffic.unwrap_or_else(has_tcx).into(),
        bgp_port: config.bgp_port,
        sets_priority: sysctl("ipv4/ip_forward_update_priority").is_ok_and(|it| it != "0").into(),
        actions: modes.has_actions().into(),
        sflow_threshold: config.sampling_rate.map_or(0, |rate| sample::threshold(rate).into()),
        devices: devices.and_then(Result::ok).unwrap_or_default(),
    })
}

/// How the programs tell the devices of this network namespace.
fn devices() -> Result<Devices> {
    let (btf, socket) = (Btf::read()?, std::os::unix::net::UnixDatagram::unbound()?);
    let (mut namespace, mut length) = (0u64, size_of::<u64>() as libc::socklen_t);
    let (socket, value) = (socket.as_raw_fd(), (&raw mut namespace).cast());
    // SAFETY: the option is one word, and both pointers outlive the call.
    let result = unsafe { getsockopt(socket, SOL_SOCKET, SO_NETNS_COOKIE, value, &raw mut length) };
    ensure!(result == 0, io::Error::last_os_error());
    Ok(Devices {
        namespace,
        index_at: btf.offset("net_device", "ifindex")?.try_into()?,
        namespace_at: btf.offset("net_device", "nd_net")?.try_into()?,
        cookie_at: btf.offset("net", "net_cookie")?.try_into()?,
    })
}
