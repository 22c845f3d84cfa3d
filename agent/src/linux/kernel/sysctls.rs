//! The sysctls that Weir changes, and how to change them back.
//!
//! A change is planned and recorded first, and applied once the record has been saved. So a crash at
//! any moment leaves nothing that `weir unload` does not know of.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::{fs, io};

use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use super::netlink::failure;
use super::{Offload, ethtool};

const SYSCTL: &str = "/proc/sys/net";

/// Writing one of these overwrites every interface's own setting.
const IPV4_FORWARDING: &str = "ipv4/ip_forward";
const IPV6_FORWARDING: &str = "ipv6/conf/all/forwarding";

const REDIRECTS: &str = "ipv4/conf/all/accept_redirects";

/// What the kernel gives an advertised default route.
const ADVERTISED_METRIC: u32 = 1024;

/// The offload that the kernel turns off on an interface that forwards.
const LRO: &str = "rx-lro";

/// Addresses, protocol and ports.
const FIVE_TUPLE: u32 = 0x37;
const FLOW_LABEL: u32 = 0x08;

/// Sysctls by their paths under `net`, each with the value that it is to get.
pub type Plan = Vec<(String, String)>;

/// The record of the sysctls.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct Sysctls {
    /// The earlier value of each that Weir has set, or that the kernel has set along with it.
    sysctls: BTreeMap<String, String>,
    /// What Weir has set each to. One that has another value now is its owner's again.
    #[serde(default)]
    written: BTreeMap<String, String>,
    /// The interfaces that had LRO before forwarding was turned on.
    #[serde(default)]
    had_lro: BTreeSet<String>,
    /// Whether forwarding has been seen to. If it is off after that, the owner has turned it off.
    #[serde(default)]
    pub has_forwarding: bool,
}

impl Sysctls {
    /// Has the kernel forward what Weir punts to it. An owner who has turned forwarding on for
    /// single ports has chosen which do. `hosts` are the interfaces that may heed routers.
    pub fn plan_forwarding(&mut self, ports: &[&str], hosts: &[&str], plan: &mut Plan) {
        let is = |name: &str, value: &str| sysctl(name).is_ok_and(|found| found == value);
        let needs = |global: &str, family: &str, own: &str| {
            !self.has_forwarding
                && is(global, "0")
                && !ports.iter().any(|port| is(&format!("{family}/conf/{port}/{own}"), "1"))
        };
        let ipv4 = needs(IPV4_FORWARDING, "ipv4", "forwarding");
        let ipv6 = needs(IPV6_FORWARDING, "ipv6", "force_forwarding");
        // With forwarding on, the kernel would drop the default routes that routers have advertised.
        for host in hosts {
            let name = format!("ipv6/conf/{host}/accept_ra");
            let is_new = self.written.contains_key(IPV6_FORWARDING)
                && !self.sysctls.contains_key(&name)
                && !self.sysctls.contains_key(&format!("ipv6/conf/{host}/forwarding"));
            // An interface that is a router already has not been heeding others.
            if ipv6 && is(&format!("ipv6/conf/{host}/forwarding"), "0") || is_new {
                self.plan(&name, "2", |old| old == "1", plan);
            }
        }
        if ipv4 {
            self.keep(REDIRECTS.into(), |_| true);
            self.keep_each("ipv4", "forwarding");
            self.plan(IPV4_FORWARDING, "1", |_| true, plan);
        }
        if ipv6 {
            self.keep_each("ipv6", "forwarding");
            self.keep_each("ipv6", "force_forwarding");
            self.plan(IPV6_FORWARDING, "1", |_| true, plan);
        }
        let has_lro =
            |name: &String| ethtool::offloads(name).is_ok_and(|it| it.get(LRO) == Offload::On);
        self.had_lro.extend(scopes("ipv4").filter(|name| (ipv4 || ipv6) && has_lro(name)));
    }

    /// Ranks the default routes that routers advertise on these links behind those with this metric.
    pub fn plan_fallback(&mut self, links: &[&str], metric: u32, plan: &mut Plan) {
        let behind = metric.saturating_add(1).to_string();
        let is_ahead =
            |old: &str| old.parse() == Ok(ADVERTISED_METRIC) && metric >= ADVERTISED_METRIC;
        for link in links {
            self.plan(&format!("ipv6/conf/{link}/ra_defrtr_metric"), &behind, is_ahead, plan);
        }
    }

    /// Has the kernel spread by flow, unless someone has already chosen how it hashes. Policy 1
    /// would reuse a hash that came with the packet, which can be the same at every hop.
    pub fn plan_hashing(&mut self, seed: u64, flow_label: bool, plan: &mut Plan) {
        let label = if flow_label { FLOW_LABEL } else { 0 };
        for (family, fields) in [("ipv4", FIVE_TUPLE), ("ipv6", FIVE_TUPLE | label)] {
            let policy = format!("{family}/fib_multipath_hash_policy");
            if sysctl(&policy).is_ok_and(|old| old == "0") {
                let name = format!("{family}/fib_multipath_hash_fields");
                self.plan(&name, &fields.to_string(), |_| true, plan);
                self.plan(&policy, "3", |_| true, plan);
            }
        }
        // Without a seed, all network namespaces of a host share one key. Any function of the
        // datapath's seed will do that does not give it away.
        let kernel_seed = (seed.wrapping_mul(seed | 1) >> 33).max(1);
        self.plan("ipv4/fib_multipath_hash_seed", &kernel_seed.to_string(), |old| old == "0", plan);
    }

    /// The interfaces that the record names.
    pub(super) fn interfaces(&self) -> impl Iterator<Item = &str> {
        let scopes = self.sysctls.keys().filter_map(|path| path.split('/').nth(2));
        scopes.chain(self.had_lro.iter().map(String::as_str))
    }

    pub(super) fn rename(&mut self, old: &str, new: &str) {
        let [from, to] = [old, new].map(|name| format!("/conf/{name}/"));
        for map in [&mut self.sysctls, &mut self.written] {
            let moved: Vec<_> = map.extract_if(.., |path, _| path.contains(&from)).collect();
            map.extend(moved.into_iter().map(|(path, value)| (path.replace(&from, &to), value)));
        }
        if self.had_lro.remove(old) {
            self.had_lro.insert(new.into());
        }
    }

    /// Changes everything back, as far as it still exists.
    pub(super) fn undo(&self) {
        let is_owners = |name: &String| {
            self.written.get(name).is_some_and(|ours| sysctl(name).is_ok_and(|now| now != *ours))
        };
        // The record of an older release lacks this. An owner who turns it off does so for new interfaces too.
        let mut sysctls = self.sysctls.clone();
        if sysctls.contains_key(IPV4_FORWARDING)
            && let Ok(likely) = sysctl("ipv4/conf/default/accept_redirects")
        {
            sysctls.entry(REDIRECTS.into()).or_insert(likely);
        }
        let mut all: Vec<_> = sysctls.iter().filter(|(name, _)| !is_owners(name)).collect();
        // A global setting overwrites the interfaces', and any `forwarding` goes by `accept_ra`.
        let is_global = |name: &str| [IPV4_FORWARDING, IPV6_FORWARDING].contains(&name);
        all.sort_by_key(|(name, _)| (!is_global(name), !name.ends_with("forwarding")));
        for (name, old) in all {
            if let Some(error) = failure(set_sysctl(name, old)) {
                warn!("cannot set net/{name} back to {old}: {error}");
            }
        }
        for name in &self.had_lro {
            let _ = ethtool::set_offloads(name, &[LRO], true);
        }
    }

    /// Records a sysctl that exists and whose value passes the test, and returns whether it did.
    fn keep(&mut self, name: String, test: impl Fn(&str) -> bool) -> bool {
        let old = sysctl(&name).ok().filter(|old| test(old));
        old.map(|old| self.sysctls.entry(name).or_insert(old)).is_some()
    }

    /// Records a setting of each interface on which it is on.
    fn keep_each(&mut self, family: &str, setting: &str) {
        for scope in scopes(family).filter(|scope| scope != "all") {
            let name = format!("{family}/conf/{scope}/{setting}");
            if self.keep(name.clone(), |old| old != "0") {
                self.written.insert(name, "1".into());
            }
        }
    }

    fn plan(&mut self, name: &str, value: &str, test: impl Fn(&str) -> bool, plan: &mut Plan) {
        if self.keep(name.into(), |old| old != value && test(old)) {
            self.written.insert(name.into(), value.into());
            plan.push((name.into(), value.into()));
        }
    }
}

/// The interfaces that have settings in a family, with `all` and `default`.
fn scopes(family: &str) -> impl Iterator<Item = String> + use<> {
    let entries = fs::read_dir(Path::new(SYSCTL).join(family).join("conf")).into_iter().flatten();
    entries.flatten().map(|entry| entry.file_name().to_string_lossy().into_owned())
}

/// Carries a plan out.
pub fn apply_sysctls(plan: Plan) {
    for (name, value) in plan {
        match set_sysctl(&name, &value) {
            Ok(()) => info!("set net/{name} to {value}"),
            Err(error) => warn!("cannot set net/{name} ({error}); run `sysctl net/{name}={value}`"),
        }
    }
}

/// Reads a setting under `net`.
pub fn sysctl(name: &str) -> io::Result<String> {
    Ok(fs::read_to_string(Path::new(SYSCTL).join(name))?.trim().to_owned())
}

pub(super) fn set_sysctl(name: &str, value: &str) -> io::Result<()> {
    fs::write(Path::new(SYSCTL).join(name), value)
}
