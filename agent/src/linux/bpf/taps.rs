//! The agent's end of the rings through which the programs copy frames.

use std::time::Duration;

use anyhow::Result;
use aya::maps::{MapData, RingBuf};
use weir_common::tap::{Capture, LOST_CAPTURES, LOST_SAMPLES, NONE, Record};
use weir_routing::net::LinkIndex;

use super::gate::Gate;
use super::overlay::duplicate;
use super::tables::Mapped;
use super::wiring::after;
use super::{Datapath, map_data};
use crate::linux::bpf::Filter;

/// One of the two rings.
pub struct Ring(RingBuf<MapData>);

impl Ring {
    /// The next record, with the bytes of its frame.
    pub fn take(&mut self) -> Option<(Record, Vec<u8>)> {
        let item = self.0.next()?;
        let (head, frame) = item.split_at_checked(size_of::<Record>())?;
        // SAFETY: the bytes are as many as a record has, and a record is integers.
        let record = unsafe { head.as_ptr().cast::<Record>().read_unaligned() };
        Some((record, frame.get(..record.copied as usize)?.into()))
    }
}

/// What a capture takes.
pub struct Aim<'a> {
    /// Marks its records. Never zero.
    pub serial: u32,
    /// The port's number and interface; by default every port.
    pub port: Option<(u32, Option<LinkIndex>)>,
    /// The filter.
    pub filter: &'a Filter,
    /// The most bytes of each frame.
    pub snap_length: u32,
}

/// The means to capture.
pub struct Tap {
    capture: Mapped<Capture>,
    gate: Gate,
    /// The frames.
    pub ring: Ring,
}

impl Tap {
    /// Starts a capture, which ends by itself after so long unless this is called again.
    pub fn open(&mut self, aim: &Aim<'_>, lease: Duration) {
        let capture = &self.capture[0];
        if capture.serial.get() != aim.serial {
            aim.filter.write(capture);
            capture.snap_length.set(aim.snap_length);
        }
        capture.port.set(aim.port.map_or(NONE, |(number, _)| number));
        capture.link.set(aim.port.and_then(|(_, link)| link).map_or(0, |link| link.0));
        capture.serial.set(aim.serial);
        capture.lapses_at.set(after(lease));
        self.gate.set(true);
    }

    /// Ends it now.
    pub fn close(&mut self) {
        self.gate.set(false);
    }
}

impl Datapath {
    /// Opens the capture's maps.
    pub fn tap(&self) -> Result<Tap> {
        Ok(Tap {
            capture: Mapped::new(map_data(&self.ebpf, "CAPTURE")?)?,
            gate: Gate::new(map_data(&self.ebpf, ".data.capture")?)?,
            ring: self.ring("CAPTURED")?,
        })
    }

    /// Opens the ring of sFlow's samples.
    pub fn sampled(&self) -> Result<Ring> {
        self.ring("SAMPLED")
    }

    /// The captured frames for which the ring has had no room.
    pub fn lost_captures(&self) -> u64 {
        self.sum("LOST", LOST_CAPTURES)
    }

    /// The same of sFlow's samples.
    pub fn lost_samples(&self) -> u64 {
        self.sum("LOST", LOST_SAMPLES)
    }

    fn ring(&self, name: &str) -> Result<Ring> {
        Ok(Ring(duplicate(map_data(&self.ebpf, name)?)?.try_into()?))
    }
}
