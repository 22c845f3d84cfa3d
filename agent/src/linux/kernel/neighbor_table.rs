//! How full the kernel's ARP and neighbour-discovery tables are. All network namespaces share them.

use std::io;

use super::netlink::{Netlink, Request, number};

// From include/uapi/linux/neighbour.h.
const HEADER: usize = 4;
const LIMIT: u16 = 4;
const CONFIGURATION: u16 = 5;
/// Where `ndtc_entries` is in the configuration.
const ENTRIES: usize = 4;

/// One family's table.
#[derive(Clone, Copy, Debug)]
pub struct NeighborTable {
    /// The family, as its sysctls are named.
    pub family: &'static str,
    pub entries: u32,
    /// The table's `gc_thresh3`, beyond which no neighbour is resolved.
    pub limit: u32,
}

/// Reads the size and the limit of each family's table.
pub fn read() -> io::Result<Vec<NeighborTable>> {
    Netlink::route()?.collect(Request::dump(libc::RTM_GETNEIGHTBL, HEADER, &[]), |message| {
        Some(NeighborTable {
            family: if message.family() == libc::AF_INET { "ipv4" } else { "ipv6" },
            entries: number(message.attribute(HEADER, CONFIGURATION)?.get(ENTRIES..)?)?,
            limit: number(message.attribute(HEADER, LIMIT)?)?,
        })
    })
}
