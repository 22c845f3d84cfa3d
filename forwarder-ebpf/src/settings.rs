//! The constants that a program is loaded with, and the gates that change while it runs.

use weir_common::id::LinkIndex;
use weir_common::{Settings, Shared};

/// The agent replaces the settings before it loads the program.
#[unsafe(no_mangle)]
// SAFETY: the structure is integers.
pub static SETTINGS: Settings = unsafe { core::mem::zeroed() };

/// Reads one setting, in a way that the compiler cannot take for zero.
macro_rules! setting {
    ($($field:ident).+) => {
        $crate::frame::opaque(&$crate::settings::SETTINGS.$($field).+)
    };
}

pub(crate) use setting;

// The agent opens and shuts these gates while the programs run. Each is a map of its own, which a
// program reads with one load and no lookup.

/// Open while the screen has anything to check.
#[unsafe(no_mangle)]
#[unsafe(link_section = ".data.screen")]
pub static SCREEN_GATE: Shared<u32> = Shared::new(0);

/// Open while a capture runs.
#[unsafe(no_mangle)]
#[unsafe(link_section = ".data.capture")]
pub static CAPTURE_GATE: Shared<u32> = Shared::new(0);

#[inline(always)]
pub fn has_segmenter() -> bool {
    setting!(segmenter_link) != LinkIndex::NONE
}
