//! BPF filters on a clsact qdisc, which is how tc programs attach before Linux 6.6.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::tc::{
    TcAttribute, TcBpfFlags, TcFilterBpfOption, TcHandle, TcMessage, TcOption,
};

use super::rtnl::Rtnl;
use crate::net::LinkIndex;

const CLSACT: &str = "clsact";
const BPF: &str = "bpf";

/// Which of an interface's packets a program sees.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Direction {
    /// Those that it receives.
    Ingress,
    /// Those that it sends.
    Egress,
}

/// The place of one filter.
#[derive(Clone, Copy, Debug)]
pub struct Filter {
    /// The interface.
    pub link: LinkIndex,
    /// The side of its qdisc.
    pub direction: Direction,
    /// Filters run from the lowest priority on.
    pub priority: u16,
    /// Tells it from others of that priority.
    pub handle: u16,
}

impl Filter {
    /// Gives the interface a clsact qdisc, unless it has one that will do. Returns whether it did.
    pub fn ensure_qdisc(self) -> io::Result<bool> {
        let mut rtnl = Rtnl::open()?;
        let message = RouteNetlinkMessage::NewQueueDiscipline(qdisc(self.link));
        match rtnl.execute(message, NLM_F_CREATE | NLM_F_EXCL) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            outcome => return outcome.map(|()| true),
        }
        // The older ingress qdisc has the same place, and would take an egress filter for its own.
        let is_clsact =
            |qdisc: &TcMessage| qdisc.header.index == self.link.0 as i32 && has_kind(qdisc, CLSACT);
        if self.direction == Direction::Egress
            && !rtnl.list(|handle| handle.qdisc().get().execute())?.iter().any(is_clsact)
        {
            return Err(io::Error::other("it has an ingress qdisc; replace that with clsact"));
        }
        Ok(false)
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
        Rtnl::open()?.execute(message, NLM_F_CREATE | NLM_F_REPLACE).map_err(|error| {
            let priority = self.priority;
            match error.raw_os_error() {
                Some(libc::EINVAL) => io::Error::other(format!(
                    "another kind of filter has priority {priority}; give it another"
                )),
                _ => error,
            }
        })
    }

    /// Detaches the program.
    pub fn remove(self) -> io::Result<()> {
        Rtnl::open()?.execute(RouteNetlinkMessage::DelTrafficFilter(self.message()), 0)
    }

    /// The handles of the filters of its priority that run before it, unless it is missing.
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

    /// Whether any filter has an earlier priority.
    pub fn has_earlier(self) -> io::Result<bool> {
        let all = filters(self.link, self.direction)?;
        Ok(all.iter().any(|it| it.header.info >> 16 < u32::from(self.priority)))
    }

    /// The identifiers of the programs on this side of the interface.
    pub fn programs(self) -> io::Result<Vec<u32>> {
        let attributes =
            filters(self.link, self.direction)?.into_iter().flat_map(|it| it.attributes);
        let options = attributes.flat_map(|attribute| match attribute {
            TcAttribute::Options(options) => options,
            _ => Vec::new(),
        });
        let ids = options.filter_map(|option| match option {
            TcOption::Bpf(TcFilterBpfOption::ProgId(id)) => Some(id),
            _ => None,
        });
        Ok(ids.collect())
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

fn qdisc(link: LinkIndex) -> TcMessage {
    let mut message = TcMessage::with_index(link.0 as i32);
    message.header.parent = TcHandle::CLSACT;
    message.header.handle = TcHandle { minor: 0, ..TcHandle::CLSACT };
    message.attributes.push(TcAttribute::Kind(CLSACT.into()));
    message
}

fn has_kind(message: &TcMessage, kind: &str) -> bool {
    message.attributes.contains(&TcAttribute::Kind(kind.into()))
}

fn filters(link: LinkIndex, direction: Direction) -> io::Result<Vec<TcMessage>> {
    Rtnl::open()?.list(|handle| {
        let all = handle.traffic_filter(link.0 as i32).get();
        if direction == Direction::Ingress { all.ingress() } else { all.egress() }.execute()
    })
}
