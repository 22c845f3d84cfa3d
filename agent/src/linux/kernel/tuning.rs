//! The settings that Weir changes on a host, and how to change them back. Each is recorded first.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use ipnet::IpNet;
use nix::net::if_::{if_indextoname, if_nametoindex};
use serde::{Deserialize, Serialize};
use tracing::{info, warn};
use weir_bgp::Mac;
use weir_routing::net::LinkIndex;

use super::automatic::{Metrics, restore_routes};
use super::link::{is_promiscuous, set_lacp_system, set_promiscuous};
use super::netlink::failure;
use super::sysctls::Sysctls;
use super::{Inquirer, Quarantine, ethtool, switch};

/// What has been changed on the host.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct Tuning {
    /// The sysctls that were changed, with their earlier values.
    #[serde(flatten)]
    pub sysctls: Sysctls,
    /// The index that each interface which is named here had, by which it is found after a rename.
    #[serde(default)]
    indexes: BTreeMap<String, u32>,
    /// The offloads that were turned off, by interface.
    offloads: BTreeMap<String, BTreeSet<String>>,
    /// The tenants' ports, and whether Weir made each promiscuous.
    #[serde(default)]
    tenant_ports: BTreeMap<String, bool>,
    /// The metrics of the routes to the tenants' ports' subnets, before Weir took them away.
    #[serde(default)]
    tenant_metrics: BTreeMap<String, Metrics>,
    /// The tenants' interfaces that are kept down.
    #[serde(default)]
    pub quarantine: Quarantine,
    /// The access ports that are kept down while the PE is cut off from the fabric.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub cut_off: BTreeSet<LinkIndex>,
    /// The LACP system addresses that bonds had before Weir gave them their segments'.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    lacp_systems: BTreeMap<String, Mac>,
}

impl Tuning {
    /// Records that an interface's VLAN stripping is about to be turned off.
    pub fn note_stripping(&mut self, interface: &str) {
        let on = ethtool::offloads(interface).map(|it| it.stripping_offloads()).unwrap_or_default();
        self.offloads.entry(interface.into()).or_default().extend(on.into_iter().map(String::from));
        self.indexes.extend(if_nametoindex(interface).map(|index| (interface.into(), index)));
    }

    /// Keeps VLAN tags in the frame, where XDP can see them.
    pub fn keep_vlan_tags(interface: &str) -> io::Result<()> {
        for feature in ethtool::set_offloads(interface, &ethtool::VLAN_STRIPPING, false)? {
            info!(%interface, "{interface}: turned {feature} off");
        }
        Ok(())
    }

    /// Gives their offloads back to the interfaces that Weir has no more use for. Returns whether
    /// there were any.
    pub fn restore_offloads(&mut self, is_in_use: impl Fn(&str) -> bool) -> bool {
        let before = self.offloads.len();
        for (interface, features) in self.offloads.extract_if(.., |name, _| !is_in_use(name)) {
            let features: Vec<_> = features.iter().map(String::as_str).collect();
            let error = ethtool::set_offloads(&interface, &features, true).err();
            if let Some(error) = error.filter(|it| it.raw_os_error() != Some(libc::ENODEV)) {
                warn!(%interface, "{interface}: cannot turn {} back on: {error}", features.join(", "));
            }
        }
        self.offloads.len() < before
    }

    /// Keeps the record of an interface with it when its name changes.
    fn rename(&mut self, old: &str, new: &str) {
        fn rekey<V>(map: &mut BTreeMap<String, V>, old: &str, new: &str) {
            map.remove(old).map(|value| map.insert(new.into(), value));
        }
        self.sysctls.rename(old, new);
        rekey(&mut self.offloads, old, new);
        rekey(&mut self.tenant_ports, old, new);
        rekey(&mut self.tenant_metrics, old, new);
        rekey(&mut self.lacp_systems, old, new);
    }

    /// Whether a port has been a tenant's until now.
    pub fn was_tenant_port(&self, name: &str) -> bool {
        self.tenant_ports.contains_key(name)
    }

    /// Records the route to a subnet of a tenant's port. Returns whether that is news.
    pub fn note_route(&mut self, port: String, subnet: IpNet, metric: u32) -> bool {
        self.tenant_metrics.entry(port).or_default().insert(subnet, metric) != Some(metric)
    }

    /// Records these as the tenants' ports, and gives any others back to the host. Those that are known to be
    /// `promiscuous` are not asked.
    pub fn set_tenant_ports(&mut self, ports: &BTreeSet<&String>, promiscuous: &BTreeSet<&String>) {
        for (name, is_changed) in self.tenant_ports.extract_if(.., |name, _| !ports.contains(name))
        {
            let metrics = self.tenant_metrics.remove(&name).unwrap_or_default();
            if let Some(error) = failure(restore_routes(&name, &metrics)) {
                warn!(interface = %name, "{name}: cannot put the routes of its addresses back: {error}");
            }
            if is_changed {
                let _ = set_promiscuous(&name, false);
            }
        }
        for &name in ports {
            *self.tenant_ports.entry(name.clone()).or_default() |=
                !promiscuous.contains(name) && is_promiscuous(name).is_ok_and(|it| !it);
        }
    }

    /// Has the tenants' ports take frames for any address, but for those that are known to.
    pub fn make_promiscuous(&self, promiscuous: &BTreeSet<&String>) {
        for name in self.tenant_ports.keys().filter(|name| !promiscuous.contains(name)) {
            if let Some(error) = failure(set_promiscuous(name, true)) {
                warn!(interface = %name, "{name}: cannot make it promiscuous: {error}");
            }
        }
    }

    /// Records the system addresses that these bonds have now, unless earlier ones are known. Gives any other
    /// bonds theirs back.
    pub fn note_lacp_systems(&mut self, bonds: BTreeMap<&String, Mac>) {
        for (name, earlier) in self.lacp_systems.extract_if(.., |name, _| !bonds.contains_key(name))
        {
            Self::set_lacp_system(&name, earlier);
        }
        for (name, present) in bonds {
            self.lacp_systems.entry(name.clone()).or_insert(present);
        }
    }

    /// Gives a bond a system address.
    pub fn set_lacp_system(bond: &str, mac: Mac) {
        if let Some(error) = failure(set_lacp_system(bond, mac.0)) {
            warn!(interface = %bond, "{bond}: cannot set its LACP system address to {mac}: {error}");
        }
    }

    /// Whether the record names an interface.
    pub fn knows(&self, name: &str) -> bool {
        self.indexes.contains_key(name)
    }

    /// Moves the record of each interface that has another name than when this was last called.
    pub fn follow_renames(&mut self) {
        let kernel = Inquirer::open().ok();
        // An alternative name may be too long for the quick way.
        let index_of = |name: &str| {
            kernel.as_ref().and_then(|it| it.index(name)).or_else(|| if_nametoindex(name).ok())
        };
        let moved = self.indexes.iter().filter(|&(name, &index)| index_of(name) != Some(index));
        let name_of =
            |index| if_indextoname(index).ok()?.into_string().ok().filter(|it| !it.is_empty());
        let moved: Vec<_> =
            moved.filter_map(|(old, &index)| Some((old.clone(), name_of(index)?))).collect();
        // Two may have exchanged their names, so each goes by one that no interface can have.
        moved.iter().for_each(|(old, new)| self.rename(old, &format!(" {new}")));
        moved.iter().for_each(|(_, new)| self.rename(&format!(" {new}"), new));
        let own = self.offloads.keys().chain(self.tenant_ports.keys()).map(String::as_str);
        let names = own.chain(self.sysctls.interfaces());
        self.indexes = names.filter_map(|name| Some((name.into(), index_of(name)?))).collect();
    }

    /// Changes everything back, as far as it still exists.
    pub fn undo(mut self) {
        self.follow_renames();
        self.quarantine.hold(&BTreeMap::new()).unwrap_or_else(|error| warn!("{error:#}"));
        self.cut_off
            .iter()
            .for_each(|&link| _ = switch(link, true).inspect_err(|error| warn!("{error:#}")));
        self.note_lacp_systems(BTreeMap::new());
        self.set_tenant_ports(&BTreeSet::new(), &BTreeSet::new());
        self.sysctls.undo();
        self.restore_offloads(|_| false);
    }
}
