//! The capacity report, which a router sends its neighbours. `docs/reference/modes.md` has its layout.

use std::time::Duration;

use bytes::BufMut;
use weir_bgp::RouterId;

use crate::io::one_hop::LONGEST;

const MAGIC: u8 = b'W';
const VERSION: u8 = 1;
const HEADER: usize = 8;
const ENTRY: usize = 20;

/// What a router's links to one of its neighbours can carry, in bits a second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capacity {
    /// What the links can carry in all.
    pub total: u64,
    /// What the links can carry beyond what they do now.
    pub available: u64,
}

impl Capacity {
    /// The part that is in use.
    pub fn utilization(self) -> f64 {
        1.0 - self.available as f64 / self.total as f64
    }
}

/// The capacity report in one datagram.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    /// The sender's BGP identifier.
    pub sender: RouterId,
    /// How long the entries hold.
    pub lifetime: Duration,
    /// The capacities, by the identifiers of some of the sender's neighbours.
    pub nodes: Vec<(RouterId, Capacity)>,
}

impl Report {
    /// The most entries in one report.
    pub const ENTRIES: usize = (LONGEST - HEADER) / ENTRY;

    /// Reads a datagram. `None` if it is malformed, or of another version.
    pub fn decode(datagram: &[u8]) -> Option<Self> {
        let (&[MAGIC, VERSION, high, low, ref sender @ ..], body) =
            datagram.split_first_chunk::<HEADER>()?
        else {
            return None;
        };
        let (entries, []) = body.as_chunks::<ENTRY>() else { return None };
        let read = |entry: &[u8; ENTRY]| {
            let (node, rates) = entry.split_first_chunk::<4>()?;
            let total = u64::from_be_bytes(*rates.first_chunk()?);
            let available = u64::from_be_bytes(*rates.last_chunk()?);
            (total > 0 && available <= total)
                .then_some((RouterId::from(*node), Capacity { total, available }))
        };
        let lifetime = Duration::from_millis(u16::from_be_bytes([high, low]).into());
        Some(Self {
            sender: (*sender).into(),
            lifetime,
            nodes: entries.iter().map(read).collect::<Option<_>>()?,
        })
    }

    /// The report as a datagram.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = vec![MAGIC, VERSION];
        out.put_u16(self.lifetime.as_millis().try_into().unwrap_or(u16::MAX));
        out.put_u32(self.sender.into());
        for &(node, Capacity { total, available }) in &self.nodes {
            out.put_u32(node.into());
            out.put_u64(total);
            out.put_u64(available);
        }
        out
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::bytes;

    #[test]
    fn a_report_has_its_layout_and_anything_else_is_refused() {
        let datagram = bytes("57 01 03e8 c0000201  c0000202 0000005d21dba000 0000000000000007");
        let nodes =
            vec![([192, 0, 2, 2].into(), Capacity { total: 400_000_000_000, available: 7 })];
        let report =
            Report { sender: [192, 0, 2, 1].into(), lifetime: Duration::from_secs(1), nodes };
        assert_eq!((Report::decode(&datagram), report.encode()), (Some(report), datagram.clone()));
        let is_refused = |length| Report::decode(&datagram[..length]).is_none();
        assert!((0..datagram.len()).all(|length| is_refused(length) || length == HEADER));
        for (at, byte) in [(0, 0), (1, 2), (20, 1)] {
            let mut changed = datagram.clone();
            changed[at] = byte;
            assert_eq!(Report::decode(&changed), None);
        }
    }
}
