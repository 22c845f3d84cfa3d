//! The loop that follows part of the kernel's state, and reads it afresh after an overrun.

use std::hash::Hash;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};
use std::{io, thread};

use foldhash::HashMap;
use nix::poll::{PollFd, PollFlags, poll};
use tracing::warn;
use weir_routing::put;

use super::Change;
use super::netlink::{Message, Netlink};

/// The most datagrams that go into one batch of changes.
const BATCH: usize = 256;

/// Whether the notifications so far tell the whole story.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Track {
    Kept,
    Lost,
}

/// One part of the kernel's state.
pub trait Subject: Send + 'static {
    /// Opens the socket for notifications.
    fn subscribe(&self) -> io::Result<Netlink>;

    /// Reads everything, and reports how it differs from what was known.
    fn read_all(&mut self, changes: &mut Vec<Change>) -> io::Result<()>;

    /// Takes in a notification. `racing` says that it may describe a change made during the last
    /// [`Self::read_all`].
    fn notified(&mut self, message: Message<'_>, racing: bool, changes: &mut Vec<Change>) -> Track;

    /// When [`Self::poll`] is to be called next, given when it last was; by default never.
    fn due(&self, _polled: Instant) -> Option<Instant> {
        None
    }

    /// Asks for what the kernel does not announce, by default by reading everything. Notifications
    /// do not put this off.
    fn poll(&mut self, changes: &mut Vec<Change>) {
        // After a failure the next period tries again.
        let _ = self.read_all(changes);
    }

    /// Reports what may have been missed when notifications were lost.
    fn overrun(&self, _changes: &mut Vec<Change>) {}
}

/// Reads a subject's present state.
pub fn read(subject: &mut dyn Subject) -> io::Result<Vec<Change>> {
    let mut changes = Vec::new();
    while let Err(error) = subject.read_all(&mut changes) {
        if error.kind() != io::ErrorKind::Interrupted {
            return Err(error);
        }
    }
    Ok(changes)
}

/// Returns the present state, and gives later changes to `sink` on a new thread, for as long as
/// that returns `true`.
pub fn start(
    name: &'static str,
    mut subject: Box<dyn Subject>,
    mut sink: impl FnMut(Vec<Change>) -> bool + Send + 'static,
) -> io::Result<Vec<Change>> {
    let events = subject.subscribe()?;
    let initial = read(&mut *subject)?;
    let (track, racing, polled) = (Track::Kept, true, Instant::now());
    let mut monitor = Monitor { name, subject, events, track, racing, polled };
    crate::linux::process::spawn(name, move || {
        loop {
            let (mut changes, mut pause) = (Vec::new(), Duration::ZERO);
            match monitor.track {
                Track::Kept => monitor.follow(&mut changes),
                Track::Lost => pause = monitor.resynchronize(&mut changes),
            }
            if !changes.is_empty() && !sink(changes) {
                return;
            }
            thread::sleep(pause);
        }
    })?;
    Ok(initial)
}

struct Monitor {
    name: &'static str,
    subject: Box<dyn Subject>,
    events: Netlink,
    track: Track,
    /// Whether the queued notifications may describe changes made during the last reading.
    racing: bool,
    polled: Instant,
}

impl Monitor {
    /// Waits for one batch of notifications, and polls the subject if that is due.
    fn follow(&mut self, changes: &mut Vec<Change>) {
        let Self { name, subject, events, track, .. } = self;
        let (racing, due) = (std::mem::take(&mut self.racing), subject.due(self.polled));
        let is_due = || due.is_some_and(|due| due <= Instant::now());
        if !racing {
            let left = due.map(|due| due.saturating_duration_since(Instant::now()).as_micros());
            let timeout = left.map(|left| left.div_ceil(1000).try_into().unwrap_or(u16::MAX));
            let _ = poll(&mut [PollFd::new(events.socket.as_fd(), PollFlags::POLLIN)], timeout);
        }
        for _ in 0..BATCH {
            let more = events.receive(false, |message| {
                if subject.notified(message, racing, changes) == Track::Lost {
                    *track = Track::Lost;
                }
            });
            if let Err(error) = &more {
                warn!("lost notifications of the kernel's {name} ({error}); resynchronising");
                *track = Track::Lost;
            }
            if !more.unwrap_or(false) || is_due() {
                break;
            }
        }
        if is_due() {
            subject.poll(changes);
            self.polled = Instant::now();
        }
    }

    /// Reads everything again, and returns how long to rest.
    fn resynchronize(&mut self, changes: &mut Vec<Change>) -> Duration {
        // What is queued is older than what is about to be read.
        while !matches!(self.events.receive(false, |_| {}), Ok(false)) {}
        let started = Instant::now();
        self.subject.overrun(changes);
        match self.subject.read_all(changes) {
            Ok(()) => (self.track, self.racing) = (Track::Kept, true),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => {
                tracing::error!("cannot read the kernel's {}: {error}", self.name);
                return started.elapsed().max(Duration::from_secs(1));
            }
        }
        // Under constant churn, this leaves the kernel half of the time.
        started.elapsed()
    }
}

/// The last reported value of each object of a kind.
pub struct Known<K, V> {
    pub values: HashMap<K, V>,
    describe: fn(K, Option<V>) -> Change,
}

impl<K: Copy + Eq + Hash, V: Clone + PartialEq> Known<K, V> {
    pub fn new(describe: fn(K, Option<V>) -> Change) -> Self {
        Self { values: HashMap::default(), describe }
    }

    /// Records a value, and reports it if it is news.
    pub fn set(&mut self, key: K, value: Option<V>, changes: &mut Vec<Change>) {
        if put!(self.values, key, value.clone()) != value {
            changes.push((self.describe)(key, value));
        }
    }

    /// Records that no key has a value but as given here.
    pub fn replace(&mut self, mut all: HashMap<K, Option<V>>, changes: &mut Vec<Change>) {
        all.retain(|_, value| value.is_some());
        let gone = self.values.extract_if(|key, _| !all.contains_key(key));
        changes.extend(gone.map(|(key, _)| (self.describe)(key, None)));
        all.into_iter().for_each(|(key, value)| self.set(key, value, changes));
    }
}
