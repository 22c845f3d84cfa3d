//! BPF filters on a clsact qdisc, which is how tc programs attach before Linux 6.6.

use std::collections::BTreeMap;
use std::io;
use std::ops::RangeInclusive;
use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE, Nla};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::tc::{
    TcAttribute, TcBpfFlags, TcFilterBpfOption, TcHandle, TcMessage, TcOption,
};
use weir_routing::net::LinkIndex;

use super::rtnl::{EGRESS_BLOCK, INGRESS_BLOCK, Rtnl};

const CLSACT: &str = "clsact";
const BPF: &str = "bpf";

/// Which of an interface's packets a program sees.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Direction {
    Ingress,
    Egress,
}

/// The place of one filter.
#[derive(Clone, Copy, Debug)]
pub struct Filter {
    pub link: LinkIndex,
    pub direction: Direction,
    /// Filters run from the lowest priority on.
    pub priority: u16,
    /// The handle, which tells the filter from others of its priority.
    pub handle: u16,
}

impl Filter {
    /// What of somebody else's keeps the filter from its place, and the cure.
    pub fn conflict(self) -> io::Result<Option<String>> {
        let Some(present) = &self.present_qdisc()? else { return Ok(None) };
        let is_egress = self.direction == Direction::Egress;
        let block = if is_egress { EGRESS_BLOCK } else { INGRESS_BLOCK };
        let is_in_the_way = |it: &TcMessage| {
            let is_alike = kind(it) == Some(BPF) && it.header.info == self.message().header.info;
            priority(it) == self.priority && !is_alike
        };
        // The older ingress qdisc has the same place, and would take an egress filter for its own.
        Ok(if is_egress && kind(present) != Some(CLSACT) {
            Some("it has an ingress qdisc; replace that with clsact".into())
        } else if present.attributes.iter().any(|it| it.kind() == block) {
            Some("its filters are in a shared block; give it filters of its own".into())
        } else {
            let all = filters(self.link, self.direction)?;
            let found =
                format!("another kind of filter has priority {}; give it another", self.priority);
            all.iter().filter(is_first_chain).any(is_in_the_way).then_some(found)
        })
    }

    fn present_qdisc(self) -> io::Result<Option<TcMessage>> {
        let place = (self.link.0 as i32, TcHandle::CLSACT);
        Ok(qdiscs()?.into_iter().find(|it| (it.header.index, it.header.parent) == place))
    }

    /// Gives the interface a clsact qdisc, unless its place is taken. Returns whether it did.
    pub fn ensure_qdisc(self) -> io::Result<bool> {
        let message = RouteNetlinkMessage::NewQueueDiscipline(qdisc(self.link));
        match Rtnl::open()?.execute(message, NLM_F_CREATE | NLM_F_EXCL) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    /// Attaches a program, or puts it in the place of the one that is there in one step.
    pub fn set(self, program: BorrowedFd<'_>, name: &str) -> io::Result<()> {
        let options = [
            TcFilterBpfOption::ProgFd(program.as_raw_fd() as u32),
            TcFilterBpfOption::ProgName(name.into()),
            TcFilterBpfOption::Flags(TcBpfFlags::DirectAction),
        ];
        let mut message = self.message();
        message.attributes.push(TcAttribute::Options(options.map(TcOption::Bpf).into()));
        let message = RouteNetlinkMessage::NewTrafficFilter(message);
        Rtnl::open()?.execute(message, NLM_F_CREATE | NLM_F_REPLACE)
    }

    /// Detaches the program.
    pub fn remove(self) -> io::Result<()> {
        Rtnl::open()?.execute(RouteNetlinkMessage::DelTrafficFilter(self.message()), 0)
    }

    /// The handles of the filters of this priority that run before this one; `None` if it is missing.
    pub fn ahead(self) -> io::Result<Option<Vec<u16>>> {
        let (own, all) = (self.message().header, filters(self.link, self.direction)?);
        let found =
            all.iter().position(|it| (it.header.handle, it.header.info) == (own.handle, own.info));
        // The filters of each priority follow an entry without a handle.
        Ok(found.map(|at| {
            let earlier = all[..at].iter().rev().map(|it| it.header.handle);
            earlier.take_while(|&it| it != TcHandle::UNSPEC).map(|it| it.minor).collect()
        }))
    }

    /// The priorities of the filters on this side of the interface, but for BPF filters with these
    /// handles.
    pub fn others(self, own: RangeInclusive<u16>) -> io::Result<Vec<u16>> {
        let is_anothers = |it: &&TcMessage| {
            let handle = it.header.handle;
            kind(it) != Some(BPF) || handle != TcHandle::UNSPEC && !own.contains(&handle.minor)
        };
        let all = filters(self.link, self.direction)?;
        let others: Vec<_> =
            all.iter().filter(is_first_chain).filter(is_anothers).map(priority).collect();
        // The older ingress qdisc lists its filters for either side.
        let is_mistaken = self.direction == Direction::Egress
            && !others.is_empty()
            && self.present_qdisc()?.is_some_and(|it| kind(&it) != Some(CLSACT));
        Ok(if is_mistaken { Vec::new() } else { others })
    }

    /// The identifiers of the programs on this side of the interface.
    pub fn programs(self) -> io::Result<Vec<u32>> {
        let mut ids = Vec::new();
        for attribute in filters(self.link, self.direction)?.iter().flat_map(|it| &it.attributes) {
            let TcAttribute::Options(options) = attribute else { continue };
            ids.extend(options.iter().filter_map(|option| match option {
                TcOption::Bpf(TcFilterBpfOption::ProgId(id)) => Some(id),
                _ => None,
            }));
        }
        Ok(ids)
    }

    fn message(self) -> TcMessage {
        let mut message = TcMessage::with_index(self.link.0 as i32);
        let minor = match self.direction {
            Direction::Ingress => TcHandle::MIN_INGRESS,
            Direction::Egress => TcHandle::MIN_EGRESS,
        };
        message.header.parent = TcHandle { minor, ..TcHandle::CLSACT };
        message.header.handle = TcHandle { major: 0, minor: self.handle };
        message.header.info =
            u32::from(self.priority) << 16 | u32::from((libc::ETH_P_ALL as u16).to_be());
        message.attributes.push(TcAttribute::Kind(BPF.into()));
        message
    }
}

/// Removes an interface's clsact qdisc if it has no filter.
pub fn remove_qdisc_if_empty(link: LinkIndex) -> io::Result<()> {
    let is_in_use = !filters(link, Direction::Ingress)?.is_empty()
        || !filters(link, Direction::Egress)?.is_empty();
    if !is_in_use {
        Rtnl::open()?.execute(RouteNetlinkMessage::DelQueueDiscipline(qdisc(link)), 0)?;
    }
    Ok(())
}

/// The kind of a qdisc that somebody has given each interface for what it sends. The kernel's own
/// defaults have no handle.
pub fn chosen_qdiscs() -> io::Result<BTreeMap<LinkIndex, String>> {
    let mut chosen = BTreeMap::new();
    for qdisc @ TcMessage { header, .. } in &qdiscs()? {
        let is_chosen = header.handle != TcHandle::UNSPEC && header.parent != TcHandle::CLSACT;
        if let Some(kind) = kind(qdisc).filter(|it| is_chosen && !["noqueue", "mq"].contains(it)) {
            // The root comes first, and is to be the one that is kept.
            chosen.entry(LinkIndex(header.index as u32)).or_insert_with(|| kind.into());
        }
    }
    Ok(chosen)
}

fn qdiscs() -> io::Result<Vec<TcMessage>> {
    Rtnl::open()?.list(|handle| handle.qdisc().get().execute())
}

fn qdisc(link: LinkIndex) -> TcMessage {
    let mut message = TcMessage::with_index(link.0 as i32);
    message.header.parent = TcHandle::CLSACT;
    message.header.handle = TcHandle { minor: 0, ..TcHandle::CLSACT };
    message.attributes.push(TcAttribute::Kind(CLSACT.into()));
    message
}

fn priority(filter: &TcMessage) -> u16 {
    (filter.header.info >> 16) as u16
}

/// A packet comes to any other chain only by a filter of the first.
fn is_first_chain(filter: &&TcMessage) -> bool {
    !filter.attributes.iter().any(|it| matches!(it, TcAttribute::Chain(1..)))
}

fn kind(message: &TcMessage) -> Option<&str> {
    let mut attributes = message.attributes.iter();
    attributes.find_map(|it| if let TcAttribute::Kind(kind) = it { Some(&**kind) } else { None })
}

fn filters(link: LinkIndex, direction: Direction) -> io::Result<Vec<TcMessage>> {
    Rtnl::open()?.list(|handle| {
        let all = handle.traffic_filter(link.0 as i32).get();
        if direction == Direction::Ingress { all.ingress() } else { all.egress() }.execute()
    })
}
