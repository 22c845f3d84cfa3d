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

/// Checks that the kernel is new enough for a configuration.
pub fn kernel(config: &Config) -> Result<()> {
    let name = nix::sys::utsname::uname()?;
    let release = name.release().to_string_lossy();
    let mut numbers =
        release.split(|c: char| !c.is_ascii_digit()).map(|part| part.parse().unwrap_or(0));
    let (oldest @ (major, minor), user) =
        if config.evpn.is_some() { (OLDEST_FOR_TC, "[evpn]") } else { (OLDEST_KERNEL, "Weir") };
    ensure!(
        numbers.next().zip(numbers.next()) >= Some(oldest),
        "Linux {release} is too old; {user} needs {major}.{minor} or later, so boot a newer kernel"
    );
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
