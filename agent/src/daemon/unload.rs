//! Removing from the host everything that an agent left on it.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::api::{self, Request};
use crate::linux::bpf::Pins;
use crate::linux::state::{self, RunDir};
use crate::linux::{kernel, preflight};

/// Has the agent of this run directory stop and clean up, or cleans up after it. `pin_dir` is used
/// if the directory has no record. Returns whether there was anything to do.
pub fn unload(run_dir: &Path, pin_dir: Option<&Path>) -> Result<bool> {
    let pin_dir = if api::is_running(run_dir) {
        api::ask::<PathBuf>(run_dir, &Request::Unload)?
    } else {
        preflight::privileges()?;
        let run_dir = RunDir::open(run_dir)?;
        let Some(pin_dir) = run_dir.state.pin_dir.as_deref().or(pin_dir).map(PathBuf::from) else {
            run_dir.leave();
            return Ok(false);
        };
        clean_up(Pins::open(&pin_dir)?, run_dir)?;
        pin_dir
    };
    // This may take an unmount, for which a running agent has given up the capability.
    Pins::open(&pin_dir)?
        .map_or(Ok(()), Pins::remove_if_empty)
        .context("cannot remove the pin directory")?;
    Ok(true)
}

/// Detaches the programs, and undoes what the record lists.
pub fn clean_up(pins: Option<Pins>, mut run_dir: RunDir) -> Result<()> {
    let is_here = run_dir.state.namespace.is_none_or(|theirs| Some(theirs) == state::namespace());
    if is_here {
        // Without its program, it would give the kernel the frames of remote tenants.
        kernel::Helper::Vxlan.remove();
    }
    pins.as_ref().map_or(Ok(()), Pins::clear).context("cannot remove the pins")?;
    ensure!(
        is_here,
        "the programs are detached, but the routes are in another network namespace; \
         run `weir unload` there, or remove the run directory if that namespace is gone"
    );
    kernel::remove_routes().context("cannot remove the routes")?;
    kernel::Helper::Segmenter.remove();
    std::mem::take(&mut run_dir.state.tuning).undo();
    run_dir.remove();
    Ok(())
}
