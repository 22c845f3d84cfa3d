//! Sending frames and counting them where they arrive.

use std::collections::HashMap;

use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::frames::Packet;
use crate::{End, Link, TARGETS, Tap, guest, normalised, patience};

/// Frames under way at once. Fewer than a veth's or a NIC's ring holds, so that a burst loses none.
const WINDOW: usize = 32;
/// When none of the frames under way has arrived for this long, they count as lost.
const SILENCE: Duration = Duration::from_secs(5);

/// A frame at a receiver.
#[derive(Clone, Debug)]
pub struct Arrival {
    /// The index of the tap.
    pub tap: usize,
    /// The frame as it was there.
    pub frame: Vec<u8>,
}

/// What became of each frame that was sent, in order.
pub struct Arrivals {
    /// `None` for a frame that was lost, or not sent because others were.
    pub all: Vec<Option<Arrival>>,
    taps: usize,
}

/// Sends tagged frames and waits for each at one of the taps. Panics if one arrives twice.
pub fn deliver(sender: &Tap, frames: &[Vec<u8>], taps: &[Tap]) -> Arrivals {
    let tag_of = |frame: &[u8]| frame.last_chunk::<8>().copied();
    let index: HashMap<_, _> =
        frames.iter().enumerate().map(|(at, frame)| (tag_of(frame), at)).collect();
    let (mut all, silence) = (vec![None; frames.len()], SILENCE * guest::slowdown().into());
    let (mut sent, mut arrived, mut last_arrival) = (0, 0, Instant::now());
    while arrived < frames.len() {
        while sent < frames.len() && sent < arrived + WINDOW {
            sender.send(&frames[sent]);
            sent += 1;
        }
        let mut waits: Vec<_> =
            taps.iter().map(|tap| PollFd::new(tap.0.as_fd(), PollFlags::POLLIN)).collect();
        // Other frames, such as a bond's own, wake the wait without prolonging it.
        let left = silence.saturating_sub(last_arrival.elapsed());
        let _ = poll(&mut waits, PollTimeout::try_from(left).unwrap());
        for (tap, frame) in taps
            .iter()
            .enumerate()
            .flat_map(|(at, tap)| tap.drain().into_iter().map(move |f| (at, f)))
        {
            if let Some(&at) = index.get(&tag_of(&frame)) {
                let earlier = all[at].replace(Arrival { tap, frame });
                assert!(earlier.is_none(), "frame {at} arrived twice");
                (arrived, last_arrival) = (arrived + 1, Instant::now());
            }
        }
        if last_arrival.elapsed() >= silence {
            break;
        }
    }
    Arrivals { all, taps: taps.len() }
}

/// Runs `action` while the same numbered flows are sent again and again from `from`. No frame may
/// be lost, and `check` sees each round's arrivals beside those of the first.
pub fn under_traffic<T>(
    from: &Link,
    to: &[&End],
    check: impl Fn(&Arrivals, &Arrivals) + Sync,
    action: impl FnOnce() -> T,
) -> T {
    let packets = TARGETS.map(|target| Packet::over(from, target));
    under_flows(&from.near, &packets, to, check, action)
}

/// The same with 400 flows of each of these packets.
pub fn under_flows<T>(
    from: &End,
    packets: &[Packet],
    to: &[&End],
    check: impl Fn(&Arrivals, &Arrivals) + Sync,
    action: impl FnOnce() -> T,
) -> T {
    /// Ends the traffic even if the action panics.
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let sender = Tap::sender(from);
    let taps = to.iter().map(|end| Tap::open(end)).collect::<Vec<_>>();
    let round = || {
        let frames: Vec<_> = packets.iter().flat_map(|packet| packet.flows(400)).collect();
        let arrivals = deliver(&sender, &frames, &taps);
        arrivals.assert_complete();
        arrivals
    };
    let (first, done) = (round(), AtomicBool::new(false));
    let traffic = || {
        let deadline = Instant::now() + 4 * patience();
        loop {
            let is_last = done.load(Ordering::Relaxed);
            check(&first, &round());
            if is_last {
                break;
            }
            assert!(Instant::now() < deadline, "the traffic ran out before the action ended");
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(traffic);
        let _stop = Stop(&done);
        action()
    })
}

impl Arrivals {
    /// Checks that every flow took the path that it took here.
    #[track_caller]
    pub fn assert_unmoved(&self, later: &Self) {
        let moved =
            self.paths().into_iter().zip(later.paths()).filter(|(was, is)| was != is).count();
        assert_eq!(moved, 0, "flows moved");
    }

    /// Makes each tap `parts` taps, among which `part` tells the frames apart.
    pub fn split(mut self, parts: usize, part: impl Fn(&[u8]) -> usize) -> Self {
        for arrival in self.all.iter_mut().flatten() {
            arrival.tap = arrival.tap * parts + part(&arrival.frame);
        }
        Self { taps: self.taps * parts, ..self }
    }

    /// Checks that no frame was lost.
    #[track_caller]
    pub fn assert_complete(&self) {
        assert_eq!(self.all.iter().flatten().count(), self.all.len(), "frames were lost");
    }

    /// The tap of each frame. Panics if any was lost.
    #[track_caller]
    pub fn paths(&self) -> Vec<usize> {
        self.assert_complete();
        self.all.iter().flatten().map(|arrival| arrival.tap).collect()
    }

    /// The frames as they arrived. Panics if any was lost.
    #[track_caller]
    pub fn frames(self) -> Vec<Vec<u8>> {
        self.assert_complete();
        self.all.into_iter().flatten().map(|arrival| arrival.frame).collect()
    }

    /// The frames at each tap. Panics if any was lost.
    #[track_caller]
    pub fn counts(&self) -> Vec<usize> {
        let paths = self.paths();
        (0..self.taps).map(|tap| paths.iter().filter(|&&path| path == tap).count()).collect()
    }

    /// Checks that frames which were sprayed on one CPU followed the weights to within a few.
    #[track_caller]
    pub fn assert_sprayed(&self, weights: &[f64]) {
        let (counts, total) = (self.counts(), self.all.len() as f64);
        let is_near = |(&count, share): (&usize, f64)| (count as f64 - share * total).abs() <= 4.0;
        let follows = counts.iter().zip(normalised(weights)).all(is_near);
        assert!(counts.len() == weights.len() && follows, "{counts:?} do not follow {weights:?}");
    }

    /// Checks that frames which were independent flows followed the weights. The margin is 5.5
    /// standard deviations, which chance exceeds once in 26 million.
    #[track_caller]
    pub fn assert_weights(&self, weights: &[f64]) {
        let (counts, total) = (self.counts(), self.all.len() as f64);
        assert_eq!(counts.len(), weights.len());
        let is_near = |(&count, share): (&usize, f64)| {
            (count as f64 - share * total).abs() <= 5.5 * (total * share * (1.0 - share)).sqrt()
        };
        let follows = counts.iter().zip(normalised(weights)).all(is_near);
        assert!(follows, "{counts:?} do not follow {weights:?}");
    }
}
