//! What the agent reports of the host that it shares, and of the frames that it captures.

use std::fmt;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use crate::linux::bypass::Kind as BypassKind;

/// Packets that Weir leaves to the kernel, since the host's policy may have a say in them.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct Exception {
    /// The reason under which they are counted: `ipsec`, `routing-rule` or `forwarding-off`.
    pub reason: String,
    /// The port that they arrive on, if that matters.
    pub interface: Option<String>,
    /// Which packets, in words.
    pub packets: String,
    /// Whether they are all the forwarded packets of a family.
    pub is_total: bool,
}

impl fmt::Display for Exception {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = self.interface.as_ref().map(|name| format!(" that arrive on {name}"));
        write!(f, "{}{} ({})", self.packets, place.unwrap_or_default(), self.reason)
    }
}

/// Something on the host that the packets which Weir forwards do not meet.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct Bypass {
    /// What kind of thing it is.
    pub kind: BypassKind,
    /// The port, if it concerns one.
    pub interface: Option<String>,
    /// What was found.
    pub found: String,
    /// What to do about it.
    pub cure: String,
}

impl fmt::Display for Bypass {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = self.interface.as_ref().map(|name| format!("{name}: "));
        write!(f, "{}{}; {}", place.unwrap_or_default(), self.found, self.cure)
    }
}

/// The frames that a capture has taken since it was last asked.
#[derive(Debug, Deserialize, Serialize)]
pub struct Captured {
    /// The frames.
    pub frames: Vec<CapturedFrame>,
    /// How many more there was no room for.
    pub lost: u64,
    /// Whether nothing was being captured until this request.
    pub is_start: bool,
}

/// One of them.
#[derive(Debug, Deserialize, Serialize)]
pub struct CapturedFrame {
    /// The time since the epoch.
    pub time: Duration,
    /// The port that it arrived on, or left by.
    pub interface: String,
    /// Whether it is the frame as it left.
    pub is_departure: bool,
    /// Its whole length.
    pub length: u32,
    /// The verdict and the path, in words.
    pub comment: String,
    /// Its start.
    #[serde(with = "hex")]
    pub bytes: Vec<u8>,
}
