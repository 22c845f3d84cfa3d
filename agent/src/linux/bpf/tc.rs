//! The tc programs, and their places among other people's on an interface.
//!
//! From Linux 6.6 each is a pinned tcx link. Before, each is a filter on a clsact qdisc, which
//! outlives the agent by itself, and its program is pinned as the record of it.

use std::io;
use std::path::{Path, PathBuf};

use anyhow::Result;
use aya::programs::SchedClassifier;
use aya::programs::links::{FdLink, PinnedLink};
use aya_obj::generated::bpf_attach_type::{self, BPF_TCX_EGRESS, BPF_TCX_INGRESS};
use weir_routing::net::LinkIndex;

use super::object::Object;
use super::sys::{self, MOST_LINKS};
use crate::linux::kernel::clsact::{Direction, Filter};
use crate::linux::preflight::has_tcx;

/// Has a tcx link go before all others.
pub const BEFORE: u32 = 1 << 3;

/// The priorities of a filter that goes first, and of one that goes after those that `tc` numbers.
const FIRST: u16 = 1;
const LAST: u16 = 0xf000;
/// The handle of the first of Weir's filters.
pub const HANDLE: u16 = 0x5700;
/// The handle of the last, which stands in for a filter while that moves.
pub const SPARE: u16 = 0x57ff;

/// A tc program.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Program {
    /// Forwards what comes out of the segmenter.
    Segment,
    /// Forwards the tenants' frames.
    Tenant,
    /// Keeps a tenant's frames from the kernel on the members of its bond or bridge.
    Member,
    /// Keeps a tenant's frames from the kernel on the members of a bridge that it has a VLAN of.
    SharedMember,
    /// Keeps the host's packets out of an access port.
    Guard,
    /// Keeps the host's packets out of an access port's members.
    Mute,
    /// Forwards on a port of the underlay.
    Port,
    /// Counts what the kernel sends on a port of the underlay, and spreads the host's own.
    Host,
}

impl Program {
    pub const ALL: [Self; 8] = [
        Self::Segment,
        Self::Tenant,
        Self::Member,
        Self::SharedMember,
        Self::Guard,
        Self::Mute,
        Self::Port,
        Self::Host,
    ];

    pub fn name(self) -> &'static str {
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
    pub fn goes_first(self) -> bool {
        self < Self::Port
    }

    /// Whether a program ahead of this one could give a tenant's frame to the kernel.
    pub fn stays_first(self) -> bool {
        matches!(self, Self::Tenant | Self::Member | Self::SharedMember)
    }

    fn direction(self) -> Direction {
        let is_egress = matches!(self, Self::Guard | Self::Mute | Self::Host);
        if is_egress { Direction::Egress } else { Direction::Ingress }
    }

    pub fn attach_type(self) -> bpf_attach_type {
        if self.direction() == Direction::Egress { BPF_TCX_EGRESS } else { BPF_TCX_INGRESS }
    }

    /// What the names of the program's pins start with. An interface's index follows.
    pub fn pin_prefix(self) -> String {
        format!("tc-{}-", self.name())
    }

    /// The program's code, which is loaded when it is first asked for.
    pub fn load(self, object: &mut Object) -> Result<&mut SchedClassifier> {
        object.program(self.name())
    }
}

/// A program on an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place(pub Program, pub LinkIndex);

impl Place {
    /// The clsact filter that has this place on a kernel without tcx.
    pub fn filter(self) -> Filter {
        let Self(program, link) = self;
        let priority = if program.goes_first() { FIRST } else { LAST };
        Filter { link, direction: program.direction(), priority, handle: HANDLE + program as u16 }
    }

    /// The identifiers of the tcx programs on this side of the interface, in the order they run in.
    pub fn tcx_programs(self) -> io::Result<Vec<u32>> {
        sys::query(self.1, self.0.attach_type())
    }

    pub fn pin(self, pin_dir: &Path) -> PathBuf {
        pin_dir.join(format!("{}{}", self.0.pin_prefix(), self.1.0))
    }

    /// What of somebody else's keeps the program from this place, and the cure.
    pub fn conflict(self) -> io::Result<Option<String>> {
        if !has_tcx() {
            return self.filter().conflict();
        }
        let cure = || format!("it has {MOST_LINKS} tcx programs, which is the most; remove one");
        Ok((self.tcx_programs()?.len() >= MOST_LINKS).then(cure))
    }
}

/// Where other people's tc programs and filters are, on one side of an interface.
#[derive(Clone, Copy, Default)]
pub struct Bystanders {
    /// Some run before Weir's tc program, or would.
    pub ahead: bool,
    /// Some run after Weir's tc program.
    pub behind: bool,
}

/// Finds an interface's bystanders. Weir's own programs are the ones that are pinned in `pin_dir`.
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
    let filter = Place(program, link).filter();
    let others = filter.others(HANDLE..=SPARE).unwrap_or_default();
    if !has_tcx() {
        let is_ahead = |&priority: &u16| priority < filter.priority;
        let (ahead, behind) = (others.iter().any(is_ahead), !others.iter().all(is_ahead));
        return Bystanders { ahead, behind };
    }
    // All tcx programs run before all filters.
    let ids = Place(program, link).tcx_programs().unwrap_or_default();
    let programs = Program::ALL.into_iter().filter(|it| it.direction() == direction);
    let own: Vec<_> =
        programs.flat_map(|it| linked_program(&Place(it, link).pin(pin_dir))).collect();
    let place = if program.goes_first() { 0 } else { ids.len() };
    let (ahead, rest) = ids.split_at(ids.iter().position(|id| own.contains(id)).unwrap_or(place));
    Bystanders {
        ahead: !ahead.is_empty(),
        behind: !others.is_empty() || rest.iter().any(|id| !own.contains(id)),
    }
}

/// The identifier of the program that a pinned link attaches.
pub fn linked_program(pin: &Path) -> Result<u32> {
    Ok(FdLink::from(PinnedLink::from_pin(pin)?).info()?.program_id())
}
