//! Traffic at a steady rate, counted where it arrives.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::frames::Packet;
use crate::{End, Tap, eventually, normalised, patience};

/// The pause between two bursts, which is longer than the default flowlet gap.
const PAUSE: Duration = Duration::from_micros(500);

/// Numbered frames that are sent until this is dropped, and for a few minutes at most.
pub struct Stream {
    id: u32,
    /// Frames a second.
    rate: f64,
    sent: Arc<AtomicU32>,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Stream {
    /// The length of each frame.
    pub const FRAME: usize = 1250;

    /// Starts sending. `flow` gives the flow of each frame by its number.
    pub fn start(
        from: &End,
        megabits: f64,
        packet: Packet,
        flow: impl Fn(u32) -> usize + Send + 'static,
    ) -> Self {
        static STREAMS: AtomicU32 = AtomicU32::new(1);
        let (id, sender) = (STREAMS.fetch_add(1, Ordering::Relaxed), Tap::sender(from));
        let rate = megabits * 1e6 / 8.0 / Self::FRAME as f64;
        let (sent, stop) = (Arc::<AtomicU32>::default(), Arc::<AtomicBool>::default());
        let (count, is_over) = (sent.clone(), stop.clone());
        let send = move || {
            let began = Instant::now();
            let mut payload = vec![0; Self::FRAME - packet.udp_with(&[]).len()];
            while !is_over.load(Ordering::Relaxed) && began.elapsed() < 4 * patience() {
                let first = count.load(Ordering::Relaxed);
                let due = (began.elapsed().as_secs_f64() * rate) as u32;
                // What is caught up with at once must fit a veth's ring.
                for number in first..due.min(first + 64) {
                    *payload.last_chunk_mut().expect("room") =
                        (u64::from(id) << 32 | u64::from(number)).to_be_bytes();
                    sender.offer(&packet.flow(flow(number)).udp_with(&payload));
                    count.store(number + 1, Ordering::Relaxed);
                }
                // Waking for nothing would starve an emulated guest.
                thread::sleep(PAUSE.max(Duration::from_secs_f64(0.5 / rate)));
            }
        };
        Self { id, rate, sent, stop, thread: Some(thread::spawn(send)) }
    }

    /// The same with flows of four frames each.
    pub fn of_short_flows(from: &End, megabits: f64, packet: Packet) -> Self {
        Self::start(from, megabits, packet, |number| number as usize / 4 % 60_000)
    }

    /// The numbers of the frames that are due between two times, in seconds from the start.
    pub fn between(&self, from: f64, to: f64) -> Range<u32> {
        (from * self.rate) as u32..(to * self.rate) as u32
    }

    /// The numbers of the next frames.
    pub fn next(&self, count: u32) -> Range<u32> {
        let first = self.sent.load(Ordering::Relaxed);
        first..first + count
    }

    /// The tap and the number of each frame of a range that arrives, in each tap's order. Waits
    /// until a frame `slack` further on has.
    #[track_caller]
    pub fn arrivals(&self, taps: &[Tap], numbers: Range<u32>, slack: u32) -> Vec<(usize, u32)> {
        let (mut all, mut last) = (Vec::new(), 0);
        eventually(|| {
            for (at, tap) in taps.iter().enumerate() {
                let frames = tap.drain().into_iter();
                let tags = frames.filter_map(|it| it.last_chunk().copied().map(u64::from_be_bytes));
                for number in
                    tags.filter(|tag| tag >> 32 == u64::from(self.id)).map(|tag| tag as u32)
                {
                    last = last.max(number);
                    all.extend(numbers.contains(&number).then_some((at, number)));
                }
            }
            (last >= numbers.end + slack)
                .then_some(())
                .ok_or(format!("the stream has come to {last}"))
        });
        all
    }

    /// The part of a range of frames that arrives at each tap.
    #[track_caller]
    pub fn shares(&self, taps: &[Tap], numbers: Range<u32>) -> Vec<f64> {
        let (sent, arrivals) = (numbers.len(), self.arrivals(taps, numbers, 0));
        assert!(arrivals.len() > sent / 2, "only {} of {sent} frames arrived", arrivals.len());
        let count = |tap| arrivals.iter().filter(|(at, _)| *at == tap).count() as f64;
        normalised(&(0..taps.len()).map(count).collect::<Vec<_>>())
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
