//! The loop that follows part of the kernel's state, and reads it afresh after an overrun.

use std::hash::Hash;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};
use std::{io, thread};

use foldhash::HashMap;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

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

    /// Asks for what the kernel does not announce. Notifications do not put this off.
    fn poll(&mut self, _changes: &mut Vec<Change>) {}

    /// Notifications were lost.
    fn overrun(&self, _changes: &mut Vec<Change>) {}
}

/// The present state.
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
    let mut events = subject.subscribe()?;
    let initial = read(&mut *subject)?;
    crate::linux::process::spawn(name, move || {
        let (mut sync, mut racing, mut polled) = (Track::Kept, true, Instant::now());
        loop {
            let (mut changes, mut pause) = (Vec::new(), Duration::ZERO);
            if sync == Track::Kept {
                let due = subject.due(polled);
                sync = follow(name, &mut *subject, &mut events, racing, due, &mut changes);
                if due.is_some_and(|due| due <= Instant::now()) {
                    subject.poll(&mut changes);
                    polled = Instant::now();
                }
                racing = false;
            } else {
                // What is queued is older than what is about to be read.
                while !matches!(events.receive(false, |_| {}), Ok(false)) {}
                let started = Instant::now();
                subject.overrun(&mut changes);
                match subject.read_all(&mut changes) {
                    Ok(()) => (sync, racing) = (Track::Kept, true),
                    Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                    Err(error) => {
                        tracing::error!("cannot read the kernel's {name}: {error}");
                        pause = Duration::from_secs(1);
                    }
                }
                // Under constant churn, this leaves the kernel half of the time.
                pause = pause.max(started.elapsed());
            }
            if !changes.is_empty() && !sink(changes) {
                return;
            }
            thread::sleep(pause);
        }
    })?;
    Ok(initial)
}

fn follow(
    name: &str,
    subject: &mut dyn Subject,
    events: &mut Netlink,
    racing: bool,
    due: Option<Instant>,
    changes: &mut Vec<Change>,
) -> Track {
    let mut sync = Track::Kept;
    let left = due.map(|due| due.saturating_duration_since(Instant::now()));
    let milliseconds =
        |left: Duration| left.as_micros().div_ceil(1000).try_into().unwrap_or(u16::MAX);
    let timeout = PollTimeout::from(left.map(milliseconds));
    if !racing {
        let _ = poll(&mut [PollFd::new(events.socket.as_fd(), PollFlags::POLLIN)], timeout);
    }
    for _ in 0..BATCH {
        let more = events.receive(false, |message| {
            if subject.notified(message, racing, changes) == Track::Lost {
                sync = Track::Lost;
            }
        });
        match more {
            Ok(true) if due.is_none_or(|due| Instant::now() < due) => {}
            Ok(_) => break,
            Err(error) => {
                tracing::warn!(
                    "lost notifications of the kernel's {name} ({error}); resynchronising"
                );
                return Track::Lost;
            }
        }
    }
    sync
}

/// The last reported value of each object of a kind.
pub struct Known<K, V> {
    values: HashMap<K, V>,
    describe: fn(K, Option<V>) -> Change,
}

impl<K: Copy + Eq + Hash, V: Clone + PartialEq> Known<K, V> {
    pub fn new(describe: fn(K, Option<V>) -> Change) -> Self {
        Self { values: HashMap::default(), describe }
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        self.values.get(key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (K, &V)> {
        self.values.iter().map(|(&key, value)| (key, value))
    }

    /// Records a value, and reports it if it is news.
    pub fn set(&mut self, key: K, value: Option<V>, changes: &mut Vec<Change>) {
        let old = match value.clone() {
            Some(value) => self.values.insert(key, value),
            None => self.values.remove(&key),
        };
        if old != value {
            changes.push((self.describe)(key, value));
        }
    }

    /// Records that these are all the values.
    pub fn replace(&mut self, all: HashMap<K, V>, changes: &mut Vec<Change>) {
        let gone: Vec<_> =
            self.values.keys().filter(|key| !all.contains_key(key)).copied().collect();
        for key in gone {
            self.set(key, None, changes);
        }
        for (key, value) in all {
            self.set(key, Some(value), changes);
        }
    }
}
