//! The `bfd` block: the timers of profiles and of single peers.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use weir_bgp::Bounded;
use weir_routing::config::{Interval, Neighbor};

use crate::document::{Document, Line};

/// The lines of each profile and of each peer, the head first.
#[derive(Default)]
pub struct Bfd<'a> {
    profiles: BTreeMap<&'a str, Vec<&'a Line<'a>>>,
    peers: BTreeMap<IpAddr, Vec<&'a Line<'a>>>,
}

/// An interval in milliseconds that Weir's BFD can have.
pub fn interval(word: &str) -> Option<Duration> {
    word.parse().ok().filter(|it| (10..=60_000).contains(it)).map(Duration::from_millis)
}

impl<'a> Bfd<'a> {
    pub fn new(document: &'a Document<'a>) -> Self {
        let mut all = Self::default();
        let blocks = document.blocks(&["bfd"]).inspect(|it| it.head.take());
        let lines = Vec::from_iter(blocks.flat_map(|it| &it.lines));
        // `profile` inside a peer names one. vtysh leaves a peer only by `exit`, so the lines that follow tell.
        let opens = |at: usize| match lines[at].words[..] {
            ["peer", ..] => true,
            ["profile", name] => {
                let in_peer = lines[..at]
                    .iter()
                    .rfind(|it| matches!(it.words[0], "peer" | "profile"))
                    .is_some_and(|it| it.words[0] == "peer");
                !in_peer || !lines[..at].iter().any(|it| it.words == ["profile", name])
            }
            _ => false,
        };
        let starts = Vec::from_iter((0..lines.len()).filter(|&at| opens(at)).chain([lines.len()]));
        for part in starts.windows(2).map(|it| &lines[it[0]..it[1]]) {
            match part[0].words[..] {
                ["profile", name] => all.profiles.entry(name).or_default().extend(part),
                [_, address, ..] => address
                    .parse()
                    .into_iter()
                    .for_each(|it| all.peers.entry(it).or_default().extend(part)),
                _ => {}
            }
        }
        all
    }

    /// Gives a neighbour the timers of a profile, and then those of a peer with its address.
    pub fn apply(&self, profile: Option<&str>, to: &mut Neighbor) {
        let own = to.address.and_then(|it| self.peers.get(&it)).map_or(&[][..], Vec::as_slice);
        let named = own.iter().find_map(|it| it.words.strip_prefix(&["profile"])?.first().copied());
        let inherited =
            profile.or(named).and_then(|it| self.profiles.get(it)).into_iter().flatten();
        let mut intervals = [(to.bfd_interval.0, None); 2];
        for &line in inherited.chain(own) {
            match line.words[..] {
                ["peer" | "profile", ..] | ["no", "shutdown" | "passive-mode" | "echo-mode"] => {}
                ["detect-multiplier", count]
                    if let Ok(count) = count.parse::<Bounded<1, 255>>() =>
                {
                    to.bfd_multiplier = count
                }
                [kind @ ("receive-interval" | "transmit-interval"), time]
                    if let Some(time) = interval(time) =>
                {
                    intervals[usize::from(kind == "receive-interval")] = (time, Some(line));
                }
                ["shutdown"] => to.bfd = false,
                _ => continue,
            }
            line.take();
        }
        to.bfd_interval = Interval(intervals[0].0.max(intervals[1].0));
        for line in intervals.iter().filter(|it| it.0 != to.bfd_interval.0).filter_map(|it| it.1) {
            line.note(format!(
                "Weir has one interval for both directions, which is {}",
                to.bfd_interval
            ));
        }
    }

    pub fn finish(self) {
        let rest = self.profiles.into_values().chain(self.peers.into_values());
        for lines in rest.filter(|it| !it[0].is_taken()) {
            lines.iter().for_each(|it| {
                it.note("Weir runs BFD only for a BGP neighbour that has `bfd`, and none uses this")
            });
        }
    }
}
