//! MPLS labels.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use weir_common::encapsulation::FIRST_LABEL;

/// An MPLS label.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Deserialize, Serialize, JsonSchema,
)]
#[serde(try_from = "u32")]
pub struct Label(u32);

impl Label {
    /// Is advertised and never sent: it asks for no label (RFC 3032).
    pub const IMPLICIT_NULL: Self = Self(3);

    /// Reads the three bytes that BGP has for a label (RFC 8277).
    pub fn from_bytes([a, b, c]: [u8; 3]) -> Self {
        Self(u32::from_be_bytes([0, a, b, c]) >> 4)
    }

    /// The label's three bytes in an NLRI.
    pub fn to_bytes(self, is_last: bool) -> [u8; 3] {
        let [_, bytes @ ..] = (self.0 << 4 | u32::from(is_last)).to_be_bytes();
        bytes
    }

    /// The label's number.
    pub fn get(self) -> u32 {
        self.0
    }
}

impl TryFrom<u32> for Label {
    type Error = &'static str;

    fn try_from(number: u32) -> Result<Self, Self::Error> {
        if number < 1 << 20 { Ok(Self(number)) } else { Err("a label is at most 1048575") }
    }
}

/// A segment routing global block.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(try_from = "[Label; 2]")]
pub struct Srgb([Label; 2]);

impl TryFrom<[Label; 2]> for Srgb {
    type Error = &'static str;

    fn try_from([first, last]: [Label; 2]) -> Result<Self, Self::Error> {
        let is_valid = first.get() >= FIRST_LABEL && first <= last;
        if is_valid { Ok(Self([first, last])) } else { Err("write [first, last], from 16 up") }
    }
}

impl Srgb {
    /// The label of an index, if the block is that long.
    pub fn label(self, index: u32) -> Option<Label> {
        let label = Label::try_from(self.0[0].get().checked_add(index)?).ok();
        label.filter(|&label| self.contains(label))
    }

    /// Whether a label is in the block.
    pub fn contains(self, label: Label) -> bool {
        (self.0[0]..=self.0[1]).contains(&label)
    }
}
