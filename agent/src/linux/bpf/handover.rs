//! The tables that one agent leaves for the next.
//!
//! They are pinned in a directory beside a `layout` map, whose form never changes: one element of
//! two 64-bit words, the layout version and the hash seed. A new agent never writes to them. It
//! builds tables of its own, and exchanges the directory in one step.

use std::collections::HashMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail};
use aya::maps::{Array, Map, MapData};
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use weir_common::LAYOUT_VERSION;

use super::{Datapath, Pins, Tables, map_data};
use crate::linux::kernel::Host;

const LAYOUT: &str = "layout";

/// What an earlier agent left running.
#[derive(Default)]
pub struct PinnedState {
    /// The seed of its flow hash.
    pub seed: Option<u64>,
    /// Its tables, if they are of this layout and whole.
    pub tables: Option<Tables>,
}

impl Pins {
    /// What an earlier agent left forwarding in this network namespace, if anything.
    pub fn inherit(&self, host: &Host) -> Result<Option<PinnedState>> {
        let (directory, links) = (self.tables(), self.links()?);
        let is_running =
            |&index: &_| host.links.get(&index).is_some_and(|link| self.is_running(index, link));
        let filters = self.has_running_filters()?;
        let has_programs = !links.is_empty() || filters.is_some();
        let is_forwarding = links.iter().any(is_running) || filters == Some(true);
        if !is_forwarding && (has_programs || !directory.exists()) {
            return Ok(None);
        } else if !directory.exists() {
            return Ok(Some(PinnedState::default()));
        }
        let [version, seed] = match read_layout(&directory.join(LAYOUT)) {
            Ok(layout @ [version, _]) if version <= LAYOUT_VERSION.into() => layout,
            unknown => bail!(
                "the pins in {} have layout {}, and this version knows only up to {LAYOUT_VERSION}; \
                 run the version that made them, or `weir unload` to start afresh",
                directory.display(),
                unknown.map_or("unknown".into(), |[version, _]| version.to_string()),
            ),
        };
        let tables = (version == u64::from(LAYOUT_VERSION)).then(|| open_tables(&directory));
        let report =
            |error: &anyhow::Error| tracing::warn!("the pinned tables are damaged: {error:#}");
        Ok(Some(PinnedState {
            seed: Some(seed),
            tables: tables.and_then(|opened| opened.inspect_err(report).ok()),
        }))
    }
}

fn read_layout(path: &Path) -> Result<[u64; 2]> {
    Ok(Array::try_from(Map::from_map_data(MapData::from_pin(path)?)?)?.get(&0, 0)?)
}

fn open_tables(directory: &Path) -> Result<Tables> {
    let open = |name| Ok((name, MapData::from_pin(directory.join(name)).context(name)?));
    let maps = Tables::names().map(open).collect::<Result<HashMap<_, _>>>()?;
    Tables::map(|name| maps.get(name).context("a table is missing"))
}

impl Datapath {
    /// Pins the tables in the place of any earlier ones.
    pub(super) fn pin(&self, pins: &Pins) -> Result<()> {
        let (draft, place) = (pins.scratch(), pins.tables());
        fs::create_dir(&draft)?;
        for name in Tables::names() {
            map_data(&self.ebpf, name)?.pin(draft.join(name))?;
        }
        let mut layout = Array::<MapData, [u64; 2]>::create(1, 0)?;
        layout.set(0, [LAYOUT_VERSION.into(), self.settings.seed], 0)?;
        layout.pin(draft.join(LAYOUT))?;
        let flags =
            if place.exists() { RenameFlags::RENAME_EXCHANGE } else { RenameFlags::empty() };
        renameat2(AT_FDCWD, &draft, AT_FDCWD, &place, flags)?;
        // That removes the earlier tables, which are now there.
        pins.scratch();
        Ok(())
    }
}
