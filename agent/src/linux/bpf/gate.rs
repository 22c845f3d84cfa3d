//! The switches that the agent throws while the programs run.

use anyhow::Result;
use aya::maps::{Array, MapData};

use super::overlay::duplicate;

/// A word that the programs test before they do what is mostly off.
pub struct Gate(Array<MapData, u32>);

impl Gate {
    pub(super) fn new(map: &MapData) -> Result<Self> {
        Ok(Self(duplicate(map)?.try_into()?))
    }

    pub(super) fn set(&mut self, is_open: bool) {
        if let Err(error) = self.0.set(0, u32::from(is_open), 0) {
            tracing::error!("cannot switch a part of the datapath: {error}");
        }
    }
}
