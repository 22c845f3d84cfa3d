//! How full the kernel's ARP and neighbour-discovery tables are. All network namespaces share them.

use std::io;

use super::netlink::{Netlink, number};

// From include/uapi/linux/neighbour.h.
const HEADER: usize = 4;
const LIMIT: u16 = 4;
const CONFIGURATION: u16 = 5;
/// Where `ndtc_entries` is in that.
const ENTRIES: usize = 4;

/// One family's table.
#[derive(Clone, Copy, Debug)]
pub struct NeighborTable {
    /// The family, as its sysctls are named.
    pub family: &'static str,
    /// The entries in it.
    pub entries: u32,
    /// Its `gc_thresh3`, beyond which no neighbour is resolved.
    pub limit: u32,
}

/// Reads both.
pub fn read() -> io::Result<Vec<NeighborTable>> {
    let mut tables = Vec::new();
    Netlink::route()?.dump(libc::RTM_GETNEIGHTBL, HEADER, |message| {
        let table = || {
            let is_ipv4 = i32::from(*message.payload.first()?) == libc::AF_INET;
            Some(NeighborTable {
                family: if is_ipv4 { "ipv4" } else { "ipv6" },
                entries: number(message.attribute(HEADER, CONFIGURATION)?.get(ENTRIES..)?)?,
                limit: number(message.attribute(HEADER, LIMIT)?)?,
            })
        };
        tables.extend(table());
    })?;
    Ok(tables)
}
