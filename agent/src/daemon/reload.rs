//! What a reload cannot change, and what it can change only with a new program.

use anyhow::{Result, ensure};
use weir_routing::config::Config;

use crate::linux::platform::Platform;
use crate::linux::ports::Settings;

/// Refuses a change to what the agent claims when it starts.
pub fn check_claims(old: &Config, new: &Config) -> Result<()> {
    for (key, is_same) in [
        ("run-dir", old.router.run_dir == new.router.run_dir),
        ("pin-dir", old.router.pin_dir == new.router.pin_dir),
        ("port", old.router.port == new.router.port),
        ("[metrics]", old.metrics == new.metrics),
        ("metric", old.kernel.metric == new.kernel.metric),
    ] {
        ensure!(is_same, "`{key}` cannot change while the agent runs; restart it");
    }
    Ok(())
}

/// Whether the datapath has to be built again.
pub fn needs_rebuild(platform: &Platform, old: &Config, new: &Config) -> bool {
    let ports = Settings::all(new, &platform.host);
    !platform.ports.iter().map(|port| &port.settings).eq(&ports)
        || datapath_keys(old) != datapath_keys(new)
}

/// What is fixed when the program is loaded and attached.
fn datapath_keys(config: &Config) -> impl PartialEq {
    let forwarding = &config.forwarding;
    (
        config.sflow.as_ref().map(|sflow| sflow.sampling_rate),
        config.needs_segmenter(),
        forwarding.mode,
        forwarding.hash_seed,
        (forwarding.hash_flow_label, forwarding.hash_roce_qp, forwarding.host_traffic),
        (&forwarding.rules, forwarding.flowlet_gap, config.adaptive.unit, config.measures_load()),
        &config.tables,
        config.evpn.as_ref().map(|evpn| (evpn, config.router.id)),
    )
}
