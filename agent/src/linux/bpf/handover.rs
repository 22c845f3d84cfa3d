//! The tables that one agent leaves for the next.
//!
//! They are pinned in a directory beside a `layout` map, whose form never changes: one element of
//! two 64-bit words, the layout version and the hash seed. A new agent never writes to them. It
//! builds tables of its own, and exchanges the directory in one step.

use std::collections::HashMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail};
use aya::maps::{Array, MapData};
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use weir_common::LAYOUT_VERSION;

use super::migration::{ADDED, from_first_layout};
use super::object::{Object, open};
use super::pins::Pins;
use super::tables::Tables;
use crate::linux::kernel::Host;

const LAYOUT: &str = "layout";

/// The names of the maps of [`Tables`].
fn names() -> impl Iterator<Item = &'static str> {
    let underlay = ["INDEX", "NODES", "GROUPS", "BUCKETS", "NEXT_HOPS", "LABELS"];
    let tenants = ["ACCESS", "ATTACHMENTS", "DOMAINS", "VRFS", "STATIONS", "MEMBERS"];
    underlay.into_iter().chain(tenants).chain(["WAYS", "LISTS", "TUNNELS"]).chain(ADDED)
}

/// What an earlier agent left running.
#[derive(Default)]
pub struct PinnedState {
    /// The seed of that agent's flow hash.
    pub seed: Option<u64>,
    /// That agent's tables, if they are of a known layout and whole.
    pub tables: Option<Tables>,
}

impl PinnedState {
    /// What an earlier agent left forwarding in this network namespace, if anything.
    pub fn read(pins: &Pins, host: &Host) -> Result<Option<Self>> {
        let (directory, links) = (pins.tables(), pins.links()?);
        let is_running =
            |&index: &_| host.links.get(&index).is_some_and(|link| pins.is_running(index, link));
        let places = pins.places()?;
        let has_programs = !links.is_empty() || !places.is_empty();
        let is_forwarding =
            links.iter().any(is_running) || places.iter().any(|&place| pins.holds(place));
        if !directory.exists() {
            return Ok(is_forwarding.then(Self::default));
        } else if has_programs && !is_forwarding {
            return Ok(None);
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
        let tables = (version > 0).then(|| open_tables(&directory, version));
        let report = |error: &_| tracing::warn!("the pinned tables are damaged: {error:#}");
        let tables = tables.and_then(|opened| opened.inspect_err(report).ok());
        Ok(Some(Self { seed: Some(seed), tables }))
    }
}

fn read_layout(path: &Path) -> Result<[u64; 2]> {
    Ok(open::<Array<_, _>>(&MapData::from_pin(path)?)?.get(&0, 0)?)
}

fn open_tables(directory: &Path, version: u64) -> Result<Tables> {
    let open = |name| Ok((name, MapData::from_pin(directory.join(name)).context(name)?));
    let pinned = names().filter(|name| version > 1 || !ADDED.contains(name));
    let maps = pinned.map(open).collect::<Result<HashMap<_, _>>>()?;
    if version == 1 {
        return from_first_layout(maps);
    }
    Tables::map(|name| maps.get(name).context("a table is missing"))
}

/// Pins an object's tables in the place of any earlier ones.
pub fn pin_tables(object: &Object, seed: u64, pins: &Pins) -> Result<()> {
    let (draft, place) = (pins.scratch(), pins.tables());
    fs::create_dir(&draft)?;
    for name in names() {
        object.map(name)?.pin(draft.join(name))?;
    }
    let mut layout = Array::<MapData, [u64; 2]>::create(1, 0)?;
    layout.set(0, [LAYOUT_VERSION.into(), seed], 0)?;
    layout.pin(draft.join(LAYOUT))?;
    let flags = if place.exists() { RenameFlags::RENAME_EXCHANGE } else { RenameFlags::empty() };
    renameat2(AT_FDCWD, &draft, AT_FDCWD, &place, flags)?;
    // That removes the earlier tables, which are now there.
    pins.scratch();
    Ok(())
}
