//! What operators and their tools can ask of a running agent: the control socket and the metrics.

pub(crate) mod answers;
pub(crate) mod metrics;
pub mod report;
mod request;
mod socket;

use request::LINE;
pub use request::{
    Answer, CaptureRequest, EvpnRequest, Flow, Page, Query, Request, no_such_neighbor,
};
pub use socket::{Call, Reply, ask, ask_within, is_running, listen, serve};
