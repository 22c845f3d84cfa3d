//! The agent's end of the rings through which the programs copy frames.

use std::time::Duration;

use anyhow::Result;
use aya::maps::{MapData, RingBuf};
use weir_common::id::PortId;
use weir_common::tap::{Capture, Record};
use weir_routing::net::LinkIndex;

use super::capture_filter::Filter;
use super::mapped::Mapped;
use super::object::{Gate, Object, open};
use super::sys::after;

/// The ring of captured frames, or of sFlow's samples.
pub struct Ring(pub(super) RingBuf<MapData>);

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
    /// The number that marks the capture's records, which is never zero.
    pub serial: u32,
    /// The port's number and interface; by default every port.
    pub port: Option<(u32, Option<LinkIndex>)>,
    /// Which frames are taken.
    pub filter: &'a Filter,
    /// The most bytes of each frame.
    pub snap_length: u32,
}

/// The maps that control a capture and deliver its frames.
pub struct Tap {
    capture: Mapped<Capture>,
    gate: Gate,
    /// The captured frames.
    pub ring: Ring,
}

impl Tap {
    pub(super) fn new(object: &Object) -> Result<Self> {
        Ok(Self {
            capture: Mapped::new(object.map("CAPTURE")?)?,
            gate: Gate(open(object.map(".data.capture")?)?),
            ring: Ring(open(object.map("CAPTURED")?)?),
        })
    }

    /// Starts a capture, which ends by itself after so long unless this is called again.
    pub fn open(&mut self, aim: &Aim<'_>, lease: Duration) {
        let capture = &self.capture[0];
        if capture.serial.get() != aim.serial {
            aim.filter.write(capture);
            capture.snap_length.set(aim.snap_length);
        }
        capture.port.set(aim.port.map_or(PortId::NONE, |(number, _)| PortId(number)));
        capture.link.set(aim.port.and_then(|(_, link)| link).unwrap_or(LinkIndex::NONE));
        capture.serial.set(aim.serial);
        capture.lapses_at.set(after(lease));
        self.gate.set(true);
    }

    /// Ends the capture now.
    pub fn close(&mut self) {
        self.gate.set(false);
    }
}
