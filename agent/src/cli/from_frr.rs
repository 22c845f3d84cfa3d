//! `weir init --from-frr`: the file, and what the translation has to know of this host.

use std::io::{self, Write};
use std::ops::RangeInclusive;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use ipnet::IpNet;
use weir_frr::Translation;
use weir_routing::host::RouteKind;
use weir_routing::net::LinkIndex;

use super::init::{addresses, could_be_port, has_default_route};
use crate::io::config_file;
use crate::linux::kernel::{Bridging, Host, Link, LinkKind, sysctl};

/// The protocol numbers that zebra installs routes with.
const FRR_PROTOCOLS: RangeInclusive<u8> = 186..=198;

/// Translates a file, or with `-` standard input, and lists on standard error what was not translated.
pub fn configuration(file: &Path, host: &Host) -> Result<String> {
    let text = if file == Path::new("-") {
        config_file::text_of(Ok(io::stdin()), file, "")?
    } else {
        config_file::text(file, "; `vtysh -c 'show running-config'` prints FRR's")?
    };
    let name = file.display();
    let Translation { text, notes } =
        weir_frr::translate(&text, &survey(host)?).map_err(|cause| anyhow!("{name}: {cause}"))?;
    let mut errors = io::BufWriter::new(io::stderr());
    notes.iter().try_for_each(|note| writeln!(errors, "weir: {name}: {note}"))?;
    Ok(text)
}

fn survey(host: &Host) -> Result<weir_frr::Host> {
    let (bridging, plain) =
        (Bridging::read_all().context("cannot read the host's bridges")?, Bridging::default());
    let describe = |(&index, link): (&LinkIndex, &Link)| {
        let own = bridging.get(&index).unwrap_or(&plain);
        let has_vlans = own.filters_vlans
            || link.controller.and_then(|it| bridging.get(&it)).is_some_and(|it| it.filters_vlans);
        let (untagged, lower) = (own.untagged.filter(|_| has_vlans), || {
            own.lower.map(|it| host.link_name(it)).unwrap_or_default()
        });
        let kind = match &link.kind {
            LinkKind::Veth => weir_frr::LinkKind::Veth,
            LinkKind::Bridge => weir_frr::LinkKind::Bridge,
            LinkKind::Vrf => weir_frr::LinkKind::Vrf,
            LinkKind::Vlan { tag, .. } => {
                weir_frr::LinkKind::Vlan(lower(), u16::from_be((tag.vlan().0 >> 16) as u16))
            }
            LinkKind::Other(kind) if kind == "macvlan" => weir_frr::LinkKind::Macvlan(lower()),
            LinkKind::Other(kind) if kind == "vxlan" => {
                let tunnels = own.tunnels.iter().map(|&(vni, vlan)| (vni, Some(vlan)));
                weir_frr::LinkKind::Vxlan {
                    vnis: own.vni.map(|it| (it, untagged)).into_iter().chain(tunnels).collect(),
                    local: own.local,
                }
            }
            _ => weir_frr::LinkKind::Other,
        };
        let held = addresses(host, index).into_iter();
        weir_frr::Link {
            name: link.name.clone(),
            kind,
            mac: link.mac,
            controller: link.controller.map(|it| host.link_name(it)),
            addresses: held
                .filter_map(|it| IpNet::new(it.address, it.subnet.prefix_len()).ok())
                .collect(),
            can_be_port: could_be_port(host, index, link),
            has_default_route: has_default_route(host, index),
            untagged,
            tagged: if has_vlans { own.tagged.clone() } else { Vec::new() },
        }
    };
    let others = host.routes.iter().filter(|(_, it)| {
        !FRR_PROTOCOLS.contains(&it.protocol) && !it.is_static() && !it.is_automatic()
    });
    let others = Vec::from_iter(others);
    let routes = others.iter().map(|(prefix, it)| (*prefix, it.metric)).collect();
    let discarding = others.iter().filter(|it| it.1.kind == RouteKind::Other).map(|it| it.0);
    let is_off = |name| sysctl(name).is_ok_and(|value| value == "0");
    let is_forwarding_off = ["ipv4/ip_forward", "ipv6/conf/all/forwarding"].map(is_off);
    Ok(weir_frr::Host {
        links: host.links.iter().map(describe).collect(),
        routes,
        discarding: discarding.collect(),
        is_forwarding_off,
    })
}
