//! The addresses that this PE does not answer for just now, because their hosts seem to have gone.
//!
//! A host whose neighbour has fallen silent asks it a few times by unicast, and then asks everyone. If the PE
//! answered that with the old MAC address, a new host that has said nothing would never be found.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use weir_bgp::Mac;
use weir_common::overlay::DomainId;

use super::due::{Due, Queue};

/// A unicast request that is repeated within this time has had no answer.
const REPEAT: Duration = Duration::from_secs(3);
/// How long requests are then flooded.
const DOUBT: Duration = Duration::from_secs(30);

struct Question {
    asker: Mac,
    is_repeated: bool,
    until: Instant,
}

/// The recent unicast requests, by their targets.
#[derive(Default)]
pub struct Doubts(HashMap<(DomainId, IpAddr), Question>);

impl Doubts {
    /// Notes a unicast request for an address that has an entry. Returns whether that has put it in doubt.
    pub fn note(
        &mut self,
        target: (DomainId, IpAddr),
        asker: Mac,
        now: Instant,
        due: &mut Queue,
    ) -> bool {
        let first = Question { asker, is_repeated: false, until: now + REPEAT };
        let Some(it) = self.0.get_mut(&target) else {
            self.0.insert(target, first);
            return false;
        };
        if it.asker != asker && !it.is_repeated {
            return false;
        }
        it.until = now + DOUBT;
        due.insert(Due::Neighbor(target.0, target.1));
        !std::mem::replace(&mut it.is_repeated, true)
    }

    /// Whether requests for an address are to be flooded.
    pub fn has(&self, target: (DomainId, IpAddr)) -> bool {
        self.0.get(&target).is_some_and(|it| it.is_repeated)
    }

    /// Forgets the requests that are old.
    pub fn age(&mut self, now: Instant, due: &mut Queue) {
        let ended = self.0.extract_if(|_, it| it.until <= now).filter(|it| it.1.is_repeated);
        due.extend(ended.map(|((domain, address), _)| Due::Neighbor(domain, address)));
    }
}
