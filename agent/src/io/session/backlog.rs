//! What a session has yet to write to its connection.

use std::ops::Deref;
use std::time::Instant;

use bytes::{Buf, BytesMut};

/// How little must be left to write before more is taken on.
const ROOM: usize = 32 << 10;

/// The bytes that wait to be written. An empty backlog holds no buffer.
pub struct Backlog {
    bytes: BytesMut,
    /// When the backlog last was empty or shrank.
    progress: Instant,
}

impl Backlog {
    /// An empty backlog.
    pub fn new(now: Instant) -> Self {
        Self { bytes: BytesMut::new(), progress: now }
    }

    /// Adds bytes at the end.
    pub fn queue(&mut self, bytes: &[u8], now: Instant) {
        if self.is_empty() {
            self.progress = now;
        }
        self.bytes.extend_from_slice(bytes);
    }

    /// Takes so many bytes off the start.
    pub fn advance(&mut self, count: usize, now: Instant) {
        self.bytes.advance(count);
        self.progress = now;
        if self.is_empty() {
            self.bytes = BytesMut::new();
        }
    }

    /// Whether more may be queued.
    pub fn has_room(&self) -> bool {
        self.len() < ROOM
    }

    /// Since when there has been something to write and nothing written.
    pub fn stalled_since(&self) -> Option<Instant> {
        (!self.is_empty()).then_some(self.progress)
    }
}

impl Deref for Backlog {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}
