//! A BFD peer that can be told to fall silent, with packets built by hand from RFC 5880.

use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::{Link, patience};

/// A thread at the far end of a link that answers Weir's BFD.
pub struct BfdPeer {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<Instant>>,
}

impl BfdPeer {
    /// Starts to send every `interval` with this TTL, asking for a multiplier of three.
    pub fn start(link: &Link, interval: Duration, ttl: u32) -> Self {
        let open = |port| link.far.host.when_free(|| UdpSocket::bind((link.far.v4, port)));
        let (inlet, outlet, to) = (open(3784), open(50_000), (link.near.v4, 3784));
        outlet.set_ttl(ttl).and(inlet.set_nonblocking(true)).expect("socket options");
        let stop = Arc::<AtomicBool>::default();
        let (stopped, deadline) = (stop.clone(), Instant::now() + 15 * patience());
        let talk = move || {
            let (mut heard, mut last) = ([0x40; 24], Instant::now());
            heard[4..8].fill(0);
            while !stopped.load(Ordering::Relaxed) && last < deadline {
                while inlet.recv(&mut heard).is_ok() {}
                // One state ahead of Weir's, up to Up, and a Final for its Poll.
                let state = if heard[4..8] == [0; 4] { 1 } else { (heard[1] >> 6).min(2) + 1 };
                let micros = (interval.as_micros() as u32).to_be_bytes();
                let packet = [
                    &[0x20, state << 6 | (heard[1] & 0x20) >> 1, 3, 24],
                    &[0, 0, 0, 7],
                    &heard[4..8],
                    &micros,
                    &micros,
                    &[0; 4],
                ];
                last = Instant::now();
                let _ = outlet.send_to(&packet.concat(), to);
                std::thread::park_timeout(interval / 2);
            }
            last
        };
        Self { stop, thread: Some(std::thread::spawn(talk)) }
    }

    /// Stops, and returns when the last packet was sent.
    pub fn fall_silent(&mut self) -> Option<Instant> {
        self.stop.store(true, Ordering::Relaxed);
        self.thread.take().inspect(|thread| thread.thread().unpark())?.join().ok()
    }
}

impl Drop for BfdPeer {
    fn drop(&mut self) {
        self.fall_silent();
    }
}
