//! What must be true of the host before anything on it is touched.

use anyhow::{Result, bail, ensure};
use caps::{CapSet, Capability};
use derive_more::Display;
use weir_bgp::text::join;
use weir_routing::config::Config;

/// The first kernel with tcx.
const TCX: Release = Release(6, 6);

/// Something that Weir can be asked for, whether a configuration does, and the oldest kernel for it.
type Feature = (&'static str, fn(&Config) -> bool, Release);

/// The features that need a certain kernel. The manual's table of kernels has a row for each.
pub const FEATURES: [Feature; 4] = [
    // The first kernel whose XDP takes frames of several buffers.
    ("Weir", |_| true, Release(5, 18)),
    ("[evpn]", |config| config.evpn.is_some(), Release(6, 1)),
    ("measuring load", Config::measures_load, Release(6, 1)),
    ("host-traffic", |config| config.forwarding.host_traffic == Some(true), Release(6, 1)),
];

/// A version of Linux.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Display)]
#[display("{_0}.{_1}")]
pub struct Release(pub u32, pub u32);

const NET_ADMIN: (u32, &str) = (12, "CAP_NET_ADMIN");
const PERFMON: (u32, &str) = (38, "CAP_PERFMON");
const BPF: (u32, &str) = (39, "CAP_BPF");
/// CAP_SYS_ADMIN, which implies CAP_PERFMON and CAP_BPF.
const SYS_ADMIN: u32 = 21;

/// The running kernel's version.
pub fn release() -> Release {
    let name = nix::sys::utsname::uname();
    let release = name.as_ref().map(|name| name.release().to_string_lossy()).unwrap_or_default();
    let mut numbers =
        release.split(|c: char| !c.is_ascii_digit()).map(|part| part.parse().unwrap_or(0));
    numbers.next().zip(numbers.next()).map_or(Release(0, 0), |(major, minor)| Release(major, minor))
}

/// Whether tc programs attach by tcx links, and not as filters of a clsact qdisc.
pub fn has_tcx() -> bool {
    release() >= TCX
}

/// Whether Weir spreads the host's own packets.
pub fn steers_host(config: &Config) -> bool {
    config.forwarding.host_traffic.unwrap_or_else(has_tcx)
}

/// Checks that the kernel is new enough for a configuration.
pub fn kernel(config: &Config) -> Result<()> {
    check(config, release())
}

fn check(config: &Config, found: Release) -> Result<()> {
    let used = FEATURES.into_iter().filter(|(_, is_used, _)| is_used(config));
    match used.filter(|&(.., oldest)| found < oldest).max_by_key(|&(.., oldest)| oldest) {
        Some((name, _, oldest)) => bail!(
            "Linux {found} is too old, since {name} needs {oldest} or later; boot a newer kernel"
        ),
        None => Ok(()),
    }
}

/// Checks that this process may load programs and change routes.
pub fn privileges() -> Result<()> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let mut held =
        effective.and_then(|bits| u64::from_str_radix(bits.trim(), 16).ok()).unwrap_or(0);
    if held & 1 << SYS_ADMIN != 0 {
        held |= 1 << PERFMON.0 | 1 << BPF.0;
    }
    let missing: Vec<_> =
        [NET_ADMIN, BPF, PERFMON].into_iter().filter(|(bit, _)| held & 1 << bit == 0).collect();
    let names = join(missing.iter().map(|(_, name)| name), ", ");
    let cure = "run weir as root, for example with sudo, or add them to its container";
    ensure!(missing.is_empty(), "missing privileges ({names}); {cure}");
    Ok(())
}

/// Warns if this process lacks the one capability that only some configurations need.
pub fn warn_without_raw_sockets() {
    if let Ok(false) = caps::has_cap(None, CapSet::Effective, Capability::CAP_NET_RAW) {
        tracing::warn!(
            "missing privileges (CAP_NET_RAW), so Weir cannot find unnumbered neighbours \
             or read the rules of iptables-legacy"
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_feature_is_refused_by_name_on_a_kernel_that_is_too_old_for_it() {
        for (sections, name, oldest, older) in [
            ("", "Weir", Release(5, 18), Release(5, 15)),
            ("[evpn]\nvtep = '192.0.2.1'", "[evpn]", Release(6, 1), Release(6, 0)),
            ("[forwarding]\nmode = 'adaptive'", "measuring load", Release(6, 1), Release(5, 10)),
            ("[forwarding]\nhost-traffic = true", "host-traffic", Release(6, 1), Release(5, 19)),
        ] {
            let config =
                format!("[router]\nasn = 1\nid = '192.0.2.1'\n{sections}").parse().unwrap();
            assert!(check(&config, oldest).is_ok());
            let error = check(&config, older).unwrap_err().to_string();
            assert!(error.contains(&format!("{name} needs {oldest} or later")), "{error}");
        }
    }
}
