//! What must be true of the host before anything on it is touched.

use anyhow::{Result, ensure};

use crate::config::Config;
use crate::text::join;

/// The first kernel whose XDP takes frames of several buffers.
const OLDEST_KERNEL: (u32, u32) = (5, 18);

/// The first with tcx.
const OLDEST_FOR_TC: (u32, u32) = (6, 6);

const NET_ADMIN: (u32, &str) = (12, "CAP_NET_ADMIN");
const PERFMON: (u32, &str) = (38, "CAP_PERFMON");
const BPF: (u32, &str) = (39, "CAP_BPF");
/// Implies the last two.
const SYS_ADMIN: u32 = 21;

/// The running kernel's version.
pub fn release() -> (u32, u32) {
    let name = nix::sys::utsname::uname();
    let release = name.as_ref().map(|name| name.release().to_string_lossy()).unwrap_or_default();
    let mut numbers =
        release.split(|c: char| !c.is_ascii_digit()).map(|part| part.parse().unwrap_or(0));
    numbers.next().zip(numbers.next()).unwrap_or_default()
}

/// Whether tc programs can be attached as Weir does it.
pub fn has_tcx() -> bool {
    release() >= OLDEST_FOR_TC
}

/// Checks that the kernel is new enough for a configuration.
pub fn kernel(config: &Config) -> Result<()> {
    let needs = [
        (true, "Weir", OLDEST_KERNEL),
        (config.evpn.is_some(), "[evpn]", OLDEST_FOR_TC),
        (config.measures_load(), "measuring load", OLDEST_FOR_TC),
        (config.forwarding.host_traffic == Some(true), "host-traffic", OLDEST_FOR_TC),
    ];
    let found = release();
    for (_, user, oldest) in needs.into_iter().filter(|(applies, ..)| *applies) {
        ensure!(
            found >= oldest,
            "Linux {}.{} is too old, since {user} needs {}.{} or later; boot a newer kernel",
            found.0,
            found.1,
            oldest.0,
            oldest.1
        );
    }
    Ok(())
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
    ensure!(
        missing.is_empty(),
        "missing privileges ({names}); run weir as root, for example with sudo"
    );
    Ok(())
}
