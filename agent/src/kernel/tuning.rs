//! The sysctls and offloads that Weir changes, and how to change them back.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::{fs, io};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use super::automatic::{Metrics, restore_routes};
use super::link::set_promiscuous;
use super::{Quarantine, ethtool};

pub(super) const SYSCTL: &str = "/proc/sys/net";

/// Addresses, protocol and ports.
const FIVE_TUPLE: u32 = 0x37;
const FLOW_LABEL: u32 = 0x08;

/// What has been changed on the host.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct Tuning {
    /// The earlier value of each sysctl, by its path under `net`.
    sysctls: BTreeMap<String, String>,
    /// The offloads that were turned off, by interface.
    offloads: BTreeMap<String, BTreeSet<String>>,
    /// The tenants' ports, and whether Weir made each promiscuous.
    #[serde(default)]
    tenant_ports: BTreeMap<String, bool>,
    /// What their subnets' routes were, before Weir took them away.
    #[serde(default)]
    tenant_metrics: BTreeMap<String, Metrics>,
    /// The tenants' interfaces that are kept down.
    #[serde(default)]
    pub quarantine: Quarantine,
}

impl Tuning {
    /// Has the kernel forward the packets that XDP passes to it.
    pub fn enable_forwarding(&mut self, ports: &[String]) {
        self.set("ipv4/ip_forward", "1", |old| old == "0");
        if sysctl("ipv6/conf/all/forwarding").is_ok_and(|old| old == "0") {
            // Forwarding would otherwise take away a default route learned on another interface.
            for entry in
                fs::read_dir(Path::new(SYSCTL).join("ipv6/conf")).into_iter().flatten().flatten()
            {
                let name = entry.file_name().to_string_lossy().into_owned();
                if !ports.contains(&name) && !matches!(name.as_str(), "all" | "default" | "lo") {
                    self.set(&format!("ipv6/conf/{name}/accept_ra"), "2", |old| old == "1");
                }
            }
            self.set("ipv6/conf/all/forwarding", "1", |_| true);
        }
    }

    /// Has the kernel spread by flow, unless someone has already chosen how it hashes. Policy 1
    /// would reuse a hash that came with the packet, which can be the same at every hop.
    pub fn hash_flows(&mut self, seed: u64, flow_label: bool) {
        let label = if flow_label { FLOW_LABEL } else { 0 };
        for (family, fields) in [("ipv4", FIVE_TUPLE), ("ipv6", FIVE_TUPLE | label)] {
            let policy = format!("{family}/fib_multipath_hash_policy");
            if sysctl(&policy).is_ok_and(|old| old == "0") {
                self.set(
                    &format!("{family}/fib_multipath_hash_fields"),
                    &fields.to_string(),
                    |_| true,
                );
                self.set(&policy, "3", |_| true);
            }
        }
        // Without a seed, all network namespaces of a host share one key. Any function of the
        // datapath's seed will do that does not give it away.
        let kernel_seed = (seed.wrapping_mul(seed | 1) >> 33).max(1);
        self.set("ipv4/fib_multipath_hash_seed", &kernel_seed.to_string(), |old| old == "0");
    }

    /// Keeps VLAN tags in the frame, where XDP can see them.
    pub fn keep_vlan_tags(&mut self, interface: &str) -> io::Result<()> {
        for feature in ethtool::set_offloads(interface, &ethtool::VLAN_STRIPPING, false)? {
            info!(%interface, "{interface}: turned {feature} off");
            self.offloads.entry(interface.into()).or_default().insert(feature.into());
        }
        Ok(())
    }

    /// Gives their offloads back to the interfaces that Weir has no more use for.
    pub fn restore_offloads(&mut self, is_in_use: impl Fn(&str) -> bool) {
        for (interface, features) in self.offloads.extract_if(.., |name, _| !is_in_use(name)) {
            let features: Vec<_> = features.iter().map(String::as_str).collect();
            match ethtool::set_offloads(&interface, &features, true) {
                Err(error) if error.raw_os_error() != Some(libc::ENODEV) => {
                    warn!(%interface, "{interface}: cannot turn {} back on: {error}", features.join(", "));
                }
                _ => {}
            }
        }
    }

    /// Keeps the record of an interface with it when its name changes.
    pub fn rename(&mut self, old: &str, new: &str) {
        if let Some(features) = self.offloads.remove(old) {
            self.offloads.insert(new.into(), features);
        }
        if let Some(is_changed) = self.tenant_ports.remove(old) {
            self.tenant_ports.insert(new.into(), is_changed);
        }
        if let Some(metrics) = self.tenant_metrics.remove(old) {
            self.tenant_metrics.insert(new.into(), metrics);
        }
    }

    /// Whether a port has been a tenant's until now.
    pub fn has_lent(&self, name: &str) -> bool {
        self.tenant_ports.contains_key(name)
    }

    /// Records the route to a subnet of a tenant's port. Returns whether that is news.
    pub fn note_route(&mut self, port: String, subnet: IpNet, metric: u32) -> bool {
        self.tenant_metrics.entry(port).or_default().insert(subnet, metric) != Some(metric)
    }

    /// Makes these the tenants' ports, and gives any others back to the host.
    pub fn lend(&mut self, ports: &BTreeSet<&String>) {
        for (name, is_changed) in self.tenant_ports.extract_if(.., |name, _| !ports.contains(name))
        {
            match restore_routes(&name, &self.tenant_metrics.remove(&name).unwrap_or_default()) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    warn!(interface = %name, "{name}: cannot put the routes of its addresses back: {error}");
                }
                _ => {}
            }
            if is_changed {
                let _ = set_promiscuous(&name, false);
            }
        }
        for &name in ports {
            let outcome = set_promiscuous(name, true);
            if let Some(error) =
                outcome.as_ref().err().filter(|error| error.kind() != io::ErrorKind::NotFound)
            {
                warn!(interface = %name, "{name}: cannot make it promiscuous: {error}");
            }
            *self.tenant_ports.entry(name.clone()).or_default() |= outcome.unwrap_or(false);
        }
    }

    /// Changes everything back, as far as it still exists.
    pub fn undo(mut self) {
        self.quarantine.hold(&BTreeMap::new()).unwrap_or_else(|error| warn!("{error:#}"));
        self.lend(&BTreeSet::new());
        for (name, old) in self.sysctls.iter().rev() {
            match fs::write(Path::new(SYSCTL).join(name), old) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    warn!("cannot set net/{name} back to {old}: {error}");
                }
                _ => {}
            }
        }
        self.restore_offloads(|_| false);
    }

    /// Sets a sysctl that exists and whose value passes the test.
    fn set(&mut self, name: &str, value: &str, test: impl Fn(&str) -> bool) {
        let Some(old) = sysctl(name).ok().filter(|old| old != value && test(old)) else { return };
        match fs::write(Path::new(SYSCTL).join(name), value) {
            Ok(()) => {
                info!("set net/{name} to {value}");
                self.sysctls.entry(name.into()).or_insert(old);
            }
            Err(error) => warn!("cannot set net/{name} ({error}); run `sysctl net/{name}={value}`"),
        }
    }
}

/// A setting under `net`.
pub fn sysctl(name: &str) -> io::Result<String> {
    Ok(fs::read_to_string(Path::new(SYSCTL).join(name))?.trim().to_owned())
}
