//! Keeping the tc programs on their interfaces.
//!
//! From Linux 6.6 each is a pinned tcx link. Before, each is a filter on a clsact qdisc, which
//! outlives the agent by itself, and its program is pinned as the record of it.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;

use anyhow::{Context, Result};
use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::{ProgramInfo, SchedClassifier, loaded_programs};
use aya_obj::generated::bpf_attach_type::{self, BPF_TCX_EGRESS, BPF_TCX_INGRESS};
use weir_routing::net::LinkIndex;

use super::sys::{self, MOST_LINKS};
use super::{Datapath, Pins, refusal};
use crate::linux::kernel::Host;
use crate::linux::kernel::clsact::{self, Direction, Filter};
use crate::linux::preflight::has_tcx;

/// Has a tcx link go before all others.
const BEFORE: u32 = 1 << 3;

/// The priorities of a filter that goes first, and of one that goes after those that `tc` numbers.
const FIRST: u16 = 1;
const LAST: u16 = 0xf000;
/// The handle of the first of Weir's filters.
const HANDLE: u16 = 0x5700;
/// The handle of the last, which stands in for a filter while that moves.
const SPARE: u16 = 0x57ff;

/// A tc program.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Program {
    /// Forwards what comes out of the segmenter.
    Segment,
    /// Forwards the tenants' frames.
    Tenant,
    /// Keeps a tenant's frames from the kernel on the members of its bond or bridge.
    Member,
    /// The same on the members of a bridge that a tenant has only a VLAN of.
    SharedMember,
    /// Keeps the host's packets out of an access port.
    Guard,
    /// Keeps them out of its members.
    Mute,
    /// Forwards on a port of the underlay.
    Port,
    /// Counts what the kernel sends on a port of the underlay, and spreads the host's own.
    Host,
}

/// A program on an interface.
pub type Place = (Program, LinkIndex);

impl Program {
    const ALL: [Self; 8] = [
        Self::Segment,
        Self::Tenant,
        Self::Member,
        Self::SharedMember,
        Self::Guard,
        Self::Mute,
        Self::Port,
        Self::Host,
    ];

    fn name(self) -> &'static str {
        match self {
            Self::Segment => "weir_segment",
            Self::Tenant => "weir_tenant",
            Self::Member => "weir_member",
            Self::SharedMember => "weir_shared",
            Self::Guard => "weir_guard",
            Self::Mute => "weir_mute",
            Self::Port => "weir_port",
            Self::Host => "weir_host",
        }
    }

    /// What keeps tenants apart goes first, since an earlier program could let a frame past it.
    fn goes_first(self) -> bool {
        self < Self::Port
    }

    /// Whether a program ahead of it could give a tenant's frame to the kernel.
    fn stays_first(self) -> bool {
        matches!(self, Self::Tenant | Self::Member | Self::SharedMember)
    }

    fn direction(self) -> Direction {
        if matches!(self, Self::Guard | Self::Mute | Self::Host) {
            Direction::Egress
        } else {
            Direction::Ingress
        }
    }

    fn attach_type(self) -> bpf_attach_type {
        if self.direction() == Direction::Egress { BPF_TCX_EGRESS } else { BPF_TCX_INGRESS }
    }

    fn filter(self, link: LinkIndex) -> Filter {
        let priority = if self.goes_first() { FIRST } else { LAST };
        Filter { link, direction: self.direction(), priority, handle: HANDLE + self as u16 }
    }
}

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
    /// Those that may have been removed or overtaken.
    doubted: BTreeSet<Place>,
    /// The identifiers of the programs that are first on tenants' ports.
    guards: BTreeSet<u32>,
    /// What the log has yet to say.
    news: Vec<String>,
}

impl Filters {
    /// Attaches those of these that are missing. An earlier agent's is replaced in one step.
    pub fn add(
        &mut self,
        wanted: &BTreeSet<Place>,
        datapath: &mut Datapath,
        pins: &Pins,
        host: &Host,
    ) {
        for &place @ (program, link) in wanted {
            let standing = match (self.doubted.remove(&place), self.outcomes.get(&place)) {
                (false, Some(Ok(()))) => continue,
                (true, Some(Ok(()))) => self.standing(place),
                _ => Standing::Missing,
            };
            let name = host.link_name(link);
            let outcome = match standing {
                Standing::InPlace => continue,
                Standing::Overtaken => {
                    self.news.push(format!(
                        "{name}: another tc program had got ahead of Weir's, and could have let a \
                         tenant's frames into this host; Weir's is first again"
                    ));
                    move_ahead(place, datapath, pins)
                }
                Standing::Missing => datapath.classifier(program).and_then(|loaded| {
                    self.guards.extend(program.stays_first().then_some(loaded.info()?.id()));
                    Ok(attach(place, loaded.fd()?.as_fd(), pins)?)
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

    /// Detaches all but these.
    pub fn retain(&mut self, wanted: &BTreeSet<Place>, pins: &Pins) {
        self.remove(|place| !wanted.contains(place), pins);
    }

    /// Detaches those of an interface.
    pub fn forget(&mut self, link: LinkIndex, pins: &Pins) {
        self.remove(|&(_, on)| on == link, pins);
        let _ = pins.forget_qdisc(link);
    }

    fn remove(&mut self, goes: impl Fn(&Place) -> bool, pins: &Pins) {
        for (place, _) in self.outcomes.extract_if(.., |place, _| goes(place)) {
            self.doubted.remove(&place);
            let _ = detach(place, pins);
        }
    }

    /// What has happened since the last call that no port's verdict tells.
    pub fn take_news(&mut self) -> Vec<String> {
        std::mem::take(&mut self.news)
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
    /// whether the next [`Self::add`] has any to move.
    pub fn find_overtaken(&mut self) -> bool {
        let places = self.outcomes.keys().filter(|place| has_tcx() && place.0.stays_first());
        let overtaken: Vec<_> =
            places.filter(|&&place| self.standing(place) == Standing::Overtaken).collect();
        self.doubted.extend(overtaken);
        !self.doubted.is_empty()
    }

    fn standing(&self, (program, link): Place) -> Standing {
        let is_first = if has_tcx() {
            // Behind the last guard there may be anything.
            let ids = sys::query(link, program.attach_type()).unwrap_or_default();
            let last = ids.iter().rposition(|id| self.guards.contains(id));
            last.map(|last| ids[..last].iter().all(|id| self.guards.contains(id)))
        } else {
            let ahead = program.filter(link).ahead().ok().flatten();
            ahead.map(|ahead| ahead.iter().all(|handle| (HANDLE..=SPARE).contains(handle)))
        };
        match is_first {
            None => Standing::Missing,
            Some(false) if program.stays_first() => Standing::Overtaken,
            Some(_) => Standing::InPlace,
        }
    }

    /// Has the programs of an interface, or of all, checked by the next [`Self::add`]. Returns
    /// whether there are any.
    pub fn doubt(&mut self, link: Option<LinkIndex>) -> bool {
        // Only its owner can remove a tcx link.
        let is_meant = |(_, on): &&Place| !has_tcx() && link.is_none_or(|link| link == *on);
        self.doubted.extend(self.outcomes.keys().filter(is_meant));
        !self.doubted.is_empty()
    }
}

impl Datapath {
    /// A tc program, which is loaded when it is first asked for.
    pub(super) fn classifier(&mut self, which: Program) -> Result<&mut SchedClassifier> {
        let program =
            self.ebpf.program_mut(which.name()).context("the object lacks a tc program")?;
        let program: &mut SchedClassifier = program.try_into()?;
        if program.fd().is_err() {
            program.load().map_err(|error| refusal(which.name(), error))?;
        }
        Ok(program)
    }
}

impl Pins {
    /// The tc programs that have a pin.
    fn places(&self) -> io::Result<Vec<Place>> {
        let each = Program::ALL.map(|program| {
            let links = self.numbered(&Self::filter_prefix(program.name()))?;
            io::Result::Ok(links.into_iter().map(move |link| (program, link)))
        });
        Ok(each.into_iter().collect::<io::Result<Vec<_>>>()?.into_iter().flatten().collect())
    }

    /// Whether there are pinned tc programs, and whether any runs in this network namespace.
    pub(super) fn has_running_filters(&self) -> io::Result<Option<bool>> {
        let places = self.places()?;
        Ok((!places.is_empty()).then(|| places.into_iter().any(|place| is_running(place, self))))
    }

    /// Whether a Weir with other pins has this program there, which would run before this one's.
    /// A clsact filter has one place, in which the later takes over from the earlier.
    pub(super) fn has_rival(&self, place @ (program, link): Place) -> bool {
        if !has_tcx() || is_running(place, self) {
            return false;
        }
        let ids = sys::query(link, program.attach_type()).unwrap_or_default();
        let is_rival =
            |it: ProgramInfo| ids.contains(&it.id()) && it.name_as_str() == Some(program.name());
        !ids.is_empty() && loaded_programs().flatten().any(is_rival)
    }

    /// Removes the clsact qdiscs that Weir made. One that others have put filters on is theirs now.
    pub(super) fn remove_qdiscs(&self) -> io::Result<()> {
        self.qdiscs()?.into_iter().try_for_each(|link| {
            let _ = clsact::remove_qdisc_if_empty(link);
            self.forget_qdisc(link)
        })
    }

    /// Detaches every pinned tc program but these.
    pub(super) fn retain_filters(&self, kept: &BTreeSet<Place>) -> io::Result<()> {
        // Those that feed the segmenter go before the one that empties it.
        let unwanted = self.places()?.into_iter().rev().filter(|place| !kept.contains(place));
        unwanted.into_iter().try_for_each(|place| detach(place, self))
    }
}

/// What of somebody else's keeps a program from its place, and the cure.
pub(super) fn hindrance((program, link): Place) -> io::Result<Option<String>> {
    if !has_tcx() {
        return program.filter(link).hindrance();
    }
    let is_full = sys::query(link, program.attach_type())?.len() >= MOST_LINKS;
    Ok(is_full.then(|| format!("it has {MOST_LINKS} tcx programs, which is the most; remove one")))
}

/// Where other people's tc programs and filters are, on one side of an interface.
#[derive(Clone, Copy, Default)]
pub struct Bystanders {
    /// Some run before Weir's tc program, or would.
    pub ahead: bool,
    /// Some run after it.
    pub behind: bool,
}

/// Those of an interface. Weir's own programs are the ones that are pinned in `pin_dir`.
pub fn bystanders(
    link: LinkIndex,
    direction: Direction,
    is_tenants: bool,
    pin_dir: &Path,
) -> Bystanders {
    let program = match direction {
        Direction::Ingress if is_tenants => Program::Tenant,
        Direction::Ingress => Program::Port,
        Direction::Egress => Program::Host,
    };
    let filter = program.filter(link);
    let others = filter.others(HANDLE..=SPARE).unwrap_or_default();
    if !has_tcx() {
        let is_ahead = |&priority: &u16| priority < filter.priority;
        return Bystanders {
            ahead: others.iter().any(is_ahead),
            behind: !others.iter().all(is_ahead),
        };
    }
    // All tcx programs run before all filters.
    let ids = sys::query(link, program.attach_type()).unwrap_or_default();
    let pinned = |it: Program| linked_program(&Pins::filter_in(pin_dir, it.name(), link)).ok();
    let own: Vec<_> = Program::ALL
        .into_iter()
        .filter(|it| it.direction() == direction)
        .filter_map(pinned)
        .collect();
    let place = if program.goes_first() { 0 } else { ids.len() };
    let (ahead, rest) = ids.split_at(ids.iter().position(|id| own.contains(id)).unwrap_or(place));
    Bystanders {
        ahead: !ahead.is_empty(),
        behind: !others.is_empty() || rest.iter().any(|id| !own.contains(id)),
    }
}

fn linked_program(pin: &Path) -> Result<u32> {
    Ok(FdLink::from(PinnedLink::from_pin(pin)?).info()?.program_id())
}

/// Whether what is pinned for a place runs there. An interface of another network namespace, or one
/// that has gone, can have had the same index.
fn is_running((program, link): Place, pins: &Pins) -> bool {
    let path = pins.filter(program.name(), link);
    let found = || {
        anyhow::Ok(if has_tcx() {
            sys::query(link, program.attach_type())?.contains(&linked_program(&path)?)
        } else {
            program.filter(link).programs()?.contains(&ProgramInfo::from_pin(&path)?.id())
        })
    };
    found().unwrap_or(false)
}

fn attach(place @ (program, link): Place, code: BorrowedFd<'_>, pins: &Pins) -> io::Result<()> {
    let path = pins.filter(program.name(), link);
    if has_tcx() && is_running(place, pins) {
        return sys::update(&path, code);
    }
    if let Some(cause) = hindrance(place)? {
        return Err(io::Error::other(cause));
    }
    if !has_tcx() {
        let filter = program.filter(link);
        if filter.ensure_qdisc()? {
            pins.note_qdisc(link)?;
        }
        // The record comes first, so that no filter is ever without one.
        if !path.exists() {
            sys::pin(code, &path)?;
        }
        filter.set(code, program.name())?;
        let draft = pins.scratch();
        return sys::pin(code, &draft).and_then(|()| std::fs::rename(draft, path));
    }
    Pins::release(&path)?;
    let flags = if program.goes_first() { BEFORE } else { 0 };
    sys::pin(sys::attach(code, link, program.attach_type(), flags)?.as_fd(), &path)
}

/// Puts a program ahead of all others again. Something stands in for it while it moves.
fn move_ahead(place @ (program, link): Place, datapath: &mut Datapath, pins: &Pins) -> Result<()> {
    if has_tcx() {
        // The kernel takes no program twice. This one drops what the stack could take in.
        let shield = datapath.classifier(Program::Guard)?.fd()?.as_fd();
        let _shield = sys::attach(shield, link, program.attach_type(), BEFORE)?;
        detach(place, pins)?;
        return Ok(attach(place, datapath.classifier(program)?.fd()?.as_fd(), pins)?);
    }
    // Among filters of one priority, the newest runs first.
    let (filter, code) = (program.filter(link), datapath.classifier(program)?.fd()?.as_fd());
    let spare = Filter { handle: SPARE, ..filter };
    spare.set(code, program.name())?;
    filter.remove()?;
    filter.set(code, program.name())?;
    Ok(spare.remove()?)
}

fn detach((program, link): Place, pins: &Pins) -> io::Result<()> {
    if !has_tcx() {
        // The filter has gone already if its interface has.
        // The qdisc stays, since the kernel drops what an interface sends while it takes one off.
        let _ = program.filter(link).remove();
    }
    Pins::release(&pins.filter(program.name(), link))
}
