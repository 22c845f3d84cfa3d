//! EVPN: the VNIs of the host, the tenants' VRFs and the Ethernet segments.

mod domains;
mod targets;
mod vrfs;

use std::collections::{BTreeMap, BTreeSet};

use domains::Domain;
use ipnet::IpNet;
use targets::Identities;
use toml::Table;
use vrfs::Vrf;
use weir_bgp::text::join;
use weir_bgp::{Esi, Family, Mac, Vni};
use weir_routing::policy::Source;

use crate::document::{Document, Line, Scope};
use crate::host::LinkKind;
use crate::interfaces::Interfaces;
use crate::output::{Output, table, text, texts};
use crate::policy::Policies;
use crate::router::{Router, vrf_of};

pub fn translate<'a>(
    document: &'a Document<'a>,
    router: &Router<'a>,
    interfaces: &mut Interfaces<'a>,
    policies: &mut Policies<'a>,
    output: &mut Output,
) {
    let in_family = || router.lines.iter().filter(|it| it.scope == Scope::Family(Family::Evpn));
    if let Some(line) = in_family().find(|it| it.words == ["advertise-all-vni"]) {
        line.take();
        let mut identities = Identities::new(router.id);
        identities.follows_rfc = in_family()
            .filter(|it| it.words == ["autort", "rfc8365-compatible"])
            .inspect(|it| it.take())
            .count()
            > 0;
        let (vrfs, mut domains) = (vrfs::find(document), domains::find(interfaces.host));
        for line in &router.lines {
            if let (Scope::Vni(vni), ["vni", word]) = (line.scope, &line.words[..])
                && word.parse::<Vni>().is_ok()
            {
                let is_absent = domains.entry(vni).or_default().devices.is_empty();
                if is_absent {
                    line.note("no bridge of this host has the VNI, so its MAC-VRF has no ports; list them in `interfaces`")
                } else {
                    line.take()
                }
            }
        }
        if vrfs.is_empty() && domains.is_empty() {
            line.note("this host has no VXLAN device in a bridge, so the router only passes EVPN routes on");
        } else {
            Pe { document, router, interfaces, identities, vrfs, access: BTreeSet::new(), output }
                .write(domains, policies);
        }
    }
    let others = document
        .blocks(&["router", "bgp"])
        .filter(|it| vrf_of(it).is_some())
        .chain(document.blocks(&["vrf"]));
    for block in others.filter(|it| !it.head.is_taken()) {
        block.note_rest("Weir has a VRF only for an EVPN tenant, with an L3 VNI");
    }
}

/// A router that has tenants, while it is being written.
struct Pe<'p, 'a> {
    document: &'a Document<'a>,
    router: &'p Router<'a>,
    interfaces: &'p mut Interfaces<'a>,
    identities: Identities,
    vrfs: BTreeMap<&'a str, Vrf<'a>>,
    /// The ports that are in some MAC-VRF so far.
    access: BTreeSet<&'a str>,
    output: &'p mut Output,
}

impl<'a> Pe<'_, 'a> {
    fn write(mut self, domains: BTreeMap<u32, Domain<'a>>, policies: &mut Policies<'a>) {
        let vteps = BTreeSet::from_iter(domains.values().filter_map(|it| it.vtep));
        let vtep = vteps.first().copied().unwrap_or(self.router.id);
        if vteps.len() != 1 {
            self.document.advise(format!("the VXLAN devices of this host do not name one source address, so `vtep` is {vtep}; check that"));
        }
        self.output.set(&["evpn", "vtep"], text(vtep));

        let (mut replaced, mut macs) = (BTreeSet::new(), BTreeSet::new());
        for (&vni, domain) in &domains {
            replaced.extend(&domain.devices);
            self.interfaces.claimed.extend(domain.devices.iter().map(|&it| it.into()));
            if self.vrfs.values().any(|it| it.vni == vni) {
                self.interfaces.claimed.extend(domain.gateways.iter().map(|it| it.name.clone()));
            } else {
                let keys = self.mac_vrf(vni, domain, &mut macs);
                self.output.push(&["evpn", "mac-vrf"], keys);
            }
        }
        self.interfaces
            .claimed
            .extend(domains.values().flat_map(|it| &it.trunks).map(|&it| it.into()));
        if let Some(&mac) = macs.first() {
            self.output.set(&["evpn", "gateway-mac"], text(Mac(mac)));
        }
        if macs.len() > 1 {
            self.document.advise("the gateways have several MAC addresses, and Weir gives all the one in `gateway-mac`; hosts must learn it anew".into());
        }

        let mut ports = BTreeMap::new();
        for name in Vec::from_iter(self.vrfs.keys().copied()) {
            ports.insert(name, self.routed_ports(name));
        }
        for (&name, vrf) in &self.vrfs {
            let mut keys = self.identities.keys(
                (name, vrf.vni),
                vrf.asn.unwrap_or(self.router.asn),
                vrf.evpn_lines(),
            );
            keys.extend(vrf.keys(name, &self.vrfs, policies));
            keys.extend(table([
                ("interfaces", texts(&ports[name])),
                ("link-bandwidth", true.into()),
            ]));
            self.output.push(&["evpn", "ip-vrf"], keys);
            replaced.extend(self.interfaces.host.link(name).map(|it| &*it.name));
        }
        if !replaced.is_empty() {
            let commands = join(replaced.iter().map(|it| format!("ip link delete {it}")), "; ");
            self.output.comment("evpn", "Weir bridges and routes the tenants itself, without Linux's bridge, VXLAN and VRF devices.");
            self.document.advise(format!("once FRR has stopped, remove the devices that Weir takes the place of, and keep them from being made at boot: {commands}"));
        }
    }

    /// Adds a VRF's subnets to those that it has. Returns those that are new.
    fn add_subnets(&mut self, vrf: &str, interface: &str, mut addresses: Vec<IpNet>) -> Vec<IpNet> {
        let Some(vrf) = self.vrfs.get_mut(vrf) else { return Vec::new() };
        addresses.retain(|own| {
            vrf.own
                .insert(own.trunc(), (Source::Connected, vec![interface.into()]))
                .is_none_or(|it| it.0 != Source::Connected)
        });
        addresses
    }

    fn mac_vrf(&mut self, vni: u32, domain: &Domain<'a>, macs: &mut BTreeSet<[u8; 6]>) -> Table {
        let name = Some(format!("vni{vni}"))
            .filter(|it| !self.vrfs.contains_key(&**it))
            .unwrap_or(format!("l2-vni{vni}"));
        let lines = self.router.lines.iter().copied().filter(|it| it.scope == Scope::Vni(vni));
        let mut keys = self.identities.keys((&name, vni), self.router.asn, lines);
        let [ports, trunks] = [&domain.ports, &domain.trunks].map(|all| {
            let is_free =
                |it: &&str| self.access.contains(it) || !self.interfaces.claimed.contains(*it);
            Vec::from_iter(all.iter().copied().filter(is_free))
        });
        for &port in ports.iter().chain(&trunks) {
            if self.access.insert(port) {
                self.interfaces.claimed.insert(port.into());
                self.segment(port);
            }
        }
        match domain.vlan.filter(|_| !trunks.is_empty()) {
            Some(vlan) => {
                keys.extend(table([
                    ("vlan", i64::from(vlan).into()),
                    ("interfaces", texts(trunks)),
                ]));
                keys.extend((!ports.is_empty()).then(|| ("untagged".into(), texts(ports))));
            }
            None => _ = keys.insert("interfaces".into(), texts(ports)),
        }

        // The anycast address is on a macvlan, where there is one.
        let (Some(svi), mut gateway) = (domain.gateways.first(), Vec::new()) else { return keys };
        let vrf = self.interfaces.vrf_of(&svi.name).filter(|it| self.vrfs.contains_key(it));
        for link in domain.gateways.iter().rev() {
            let addresses = self.interfaces.claim(&link.name);
            if vrf.is_none() && !addresses.is_empty() {
                self.document.advise(format!("{} routes for VNI {vni} outside any tenant's VRF with an L3 VNI; Weir only bridges that VNI", link.name));
            }
            let new = self.add_subnets(vrf.unwrap_or_default(), &svi.name, addresses);
            macs.extend(link.mac.filter(|_| !new.is_empty()));
            gateway.extend(new);
        }
        if let Some(vrf) = vrf.filter(|_| !gateway.is_empty()) {
            keys.extend(table([("ip-vrf", vrf.into()), ("gateway", texts(gateway))]));
        }
        keys
    }

    fn routed_ports(&mut self, vrf: &str) -> Vec<&'a str> {
        let can_be_port = |name| {
            self.interfaces.host.link(name).is_none_or(|it| {
                it.mac.is_some()
                    && matches!(it.kind, LinkKind::Other | LinkKind::Veth | LinkKind::Vlan(..))
            })
        };
        let own = self
            .interfaces
            .names()
            .into_iter()
            .filter(|it| self.interfaces.vrf_of(it) == Some(vrf) && *it != vrf);
        let ports = Vec::from_iter(
            own.filter(|it| !self.interfaces.claimed.contains(*it) && can_be_port(it)),
        );
        for &port in &ports {
            let addresses = self.interfaces.claim(port);
            let addresses = self.add_subnets(vrf, port, addresses);
            if !addresses.is_empty() {
                self.output.set(&["interface", port, "addresses"], texts(addresses));
            }
        }
        ports
    }

    /// Writes the Ethernet segment that an access port is, if it is one.
    fn segment(&mut self, port: &str) {
        let blocks = self.interfaces.blocks.get(port).into_iter().flatten();
        let lines = Vec::from_iter(
            blocks.flat_map(|it| &it.lines).filter(|it| it.words.starts_with(&["evpn", "mh"])),
        );
        let value = |key: &str| {
            lines
                .iter()
                .rev()
                .find(|it| it.words.get(2) == Some(&key))
                .and_then(|it| it.words.get(3))
        };
        // RFC 7432 section 5: type 3 is a MAC address and a discriminator.
        let by_mac = || {
            let (Mac(mac), [0, id @ ..]) = (
                value("es-sys-mac")?.parse().ok()?,
                value("es-id")?.parse::<u32>().ok()?.to_be_bytes(),
            ) else {
                return None;
            };
            [&[3][..], &mac, &id].concat().try_into().ok().map(Esi)
        };
        let Some(esi) = by_mac().or_else(|| value("es-id")?.parse().ok()).and_then(Esi::segment)
        else {
            return;
        };
        let mut keys = table([
            ("esi", text(esi)),
            ("interfaces", texts([port])),
            ("df-algorithm", "preference".into()),
        ]);
        keys.extend(
            value("es-df-pref")
                .and_then(|it| it.parse::<u16>().ok())
                .map(|it| ("df-preference".into(), i64::from(it).into())),
        );
        lines
            .iter()
            .filter(|it| it.words.get(2).is_some_and(|it| it.starts_with("es-")))
            .for_each(|it: &&Line<'_>| it.take());
        self.output.push(&["evpn", "segment"], keys);
    }
}
