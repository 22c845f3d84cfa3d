//! Keeping the tc programs on their interfaces.

use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::AsFd;

use anyhow::Result;
use weir_routing::net::LinkIndex;

use super::datapath::AttachContext;
use super::object::Object;
use super::pins::Pins;
use super::sys;
use super::tc::{BEFORE, HANDLE, Place, Program, SPARE};
use crate::linux::kernel::clsact::Filter;
use crate::linux::preflight::has_tcx;

#[derive(Clone, Copy, PartialEq)]
enum Standing {
    Missing,
    Overtaken,
    InPlace,
}

/// What has become of each tc program that is wanted.
#[derive(Default)]
pub struct Filters {
    outcomes: BTreeMap<Place, Result<(), String>>,
    /// The programs that may have been removed or overtaken.
    doubted: BTreeSet<Place>,
    /// The identifiers of the programs that are first on tenants' ports.
    guards: BTreeSet<u32>,
    /// What has happened that no port's verdict tells, and that the log has yet to say.
    pub news: Vec<String>,
}

impl Filters {
    /// Attaches the wanted programs that are missing. An earlier agent's is replaced in one step.
    pub fn add(&mut self, wanted: &BTreeSet<Place>, context: &mut AttachContext<'_>) {
        let (object, pins) = (&mut context.datapath.object, context.pins);
        for &place @ Place(program, link) in wanted {
            let standing = match (self.doubted.remove(&place), self.outcomes.get(&place)) {
                (false, Some(Ok(()))) => continue,
                (true, Some(Ok(()))) => self.standing(place),
                _ => Standing::Missing,
            };
            let name = context.host.link_name(link);
            let outcome = match standing {
                Standing::InPlace => continue,
                Standing::Overtaken => {
                    self.news.push(format!(
                        "{name}: another tc program had got ahead of Weir's, and could have let a \
                         tenant's frames into this host; Weir's is first again"
                    ));
                    move_ahead(place, object, pins)
                }
                Standing::Missing => program.load(object).and_then(|loaded| {
                    self.guards.extend(program.stays_first().then_some(loaded.info()?.id()));
                    Ok(pins.attach_filter(place, loaded.fd()?.as_fd())?)
                }),
            };
            let outcome =
                outcome.map_err(|error| format!("cannot attach a tc program to {name}: {error:#}"));
            let is_news = self.outcomes.insert(place, outcome.clone()).as_ref() != Some(&outcome);
            if let (Err(cause), true, Program::Host) = (outcome, is_news, program) {
                self.news.push(format!(
                    "{cause}; the host's own traffic there is not spread, and its load not counted"
                ));
            }
        }
    }

    /// Detaches the programs of an interface.
    pub fn forget(&mut self, link: LinkIndex, pins: &Pins) {
        self.remove(|place| place.1 == link, pins);
        let _ = pins.forget_qdisc(link);
    }

    /// Detaches the programs that pass a test.
    pub fn remove(&mut self, goes: impl Fn(&Place) -> bool, pins: &Pins) {
        for (place, _) in self.outcomes.extract_if(.., |place, _| goes(place)) {
            self.doubted.remove(&place);
            let _ = pins.detach_filter(place);
        }
    }

    /// Why a program is not on an interface, if it is wanted there.
    pub fn failure(&self, place: Place) -> Option<&str> {
        self.outcomes.get(&place)?.as_ref().err().map(String::as_str)
    }

    /// Whether a program that forwards or seals could not be attached.
    pub fn has_failures(&self) -> bool {
        self.outcomes.iter().any(|(place, outcome)| place.0 != Program::Host && outcome.is_err())
    }

    /// Looks for tcx links that have been overtaken, of which the kernel sends no news. Returns
    /// whether the next [`Self::add`] has any program to move or to attach.
    pub fn needs_repair(&mut self) -> bool {
        let places = self.outcomes.keys().filter(|place| has_tcx() && place.0.stays_first());
        let overtaken: Vec<_> =
            places.filter(|&&place| self.standing(place) == Standing::Overtaken).collect();
        self.doubted.extend(overtaken);
        !self.doubted.is_empty() || self.has_failures()
    }

    fn standing(&self, place: Place) -> Standing {
        let is_first = if has_tcx() {
            // Behind the last guard there may be anything.
            let ids = place.tcx_programs().unwrap_or_default();
            let last = ids.iter().rposition(|id| self.guards.contains(id));
            last.map(|last| ids[..last].iter().all(|id| self.guards.contains(id)))
        } else {
            let ahead = place.filter().ahead().ok().flatten();
            ahead.map(|ahead| ahead.iter().all(|handle| (HANDLE..=SPARE).contains(handle)))
        };
        match is_first {
            None => Standing::Missing,
            Some(false) if place.0.stays_first() => Standing::Overtaken,
            Some(_) => Standing::InPlace,
        }
    }

    /// Has the programs of an interface, or of all, checked by the next [`Self::add`]. Returns
    /// whether there are any.
    pub fn doubt(&mut self, link: Option<LinkIndex>) -> bool {
        // Only its owner can remove a tcx link.
        let is_meant = |Place(_, on): &&Place| !has_tcx() && link.is_none_or(|link| link == *on);
        self.doubted.extend(self.outcomes.keys().filter(is_meant));
        !self.doubted.is_empty()
    }
}

/// Puts a program ahead of all others again. Something stands in for it while it moves.
fn move_ahead(place @ Place(program, link): Place, object: &mut Object, pins: &Pins) -> Result<()> {
    if has_tcx() {
        // The kernel takes no program twice. This one drops what the stack could take in.
        let shield = Program::Guard.load(object)?.fd()?.as_fd();
        let _shield = sys::attach(shield, link, program.attach_type(), BEFORE)?;
        pins.detach_filter(place)?;
        return Ok(pins.attach_filter(place, program.load(object)?.fd()?.as_fd())?);
    }
    // Among filters of one priority, the newest runs first.
    let (filter, code) = (place.filter(), program.load(object)?.fd()?.as_fd());
    let spare = Filter { handle: SPARE, ..filter };
    spare.set(code, program.name())?;
    filter.remove()?;
    filter.set(code, program.name())?;
    Ok(spare.remove()?)
}
