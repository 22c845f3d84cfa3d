//! Counting BGP messages by their type.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The bytes of a message's header, which ends in the message's length and its type.
pub(super) const HEADER: usize = 19;

/// The number of BGP messages of each type.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct MessageCounts {
    /// The OPEN messages.
    pub open: u64,
    /// The UPDATE messages.
    pub update: u64,
    /// The NOTIFICATION messages.
    pub notification: u64,
    /// The KEEPALIVE messages.
    pub keepalive: u64,
    /// The ROUTE-REFRESH messages.
    pub route_refresh: u64,
}

impl MessageCounts {
    pub(super) fn add(&mut self, kind: u8) {
        let Self { open, update, notification, keepalive, route_refresh } = self;
        let by_type = [open, update, notification, keepalive, route_refresh];
        (1..).zip(by_type).filter(|it| it.0 == kind).for_each(|(_, count)| *count += 1);
    }

    /// Counts whole messages that follow one another.
    pub fn add_all(&mut self, mut messages: &[u8]) {
        while let Some(&[.., high, low, kind]) = messages.first_chunk::<HEADER>() {
            self.add(kind);
            let length = usize::from(u16::from_be_bytes([high, low])).max(HEADER);
            messages = messages.get(length..).unwrap_or_default();
        }
    }
}
