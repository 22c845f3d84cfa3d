//! Prefixes and next hops on the wire (RFC 4271 section 4.3, RFC 4760).

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bytes::BufMut;
use ipnet::IpNet;

use super::Dialect;
use super::reader::{Malformed, Reader};
use crate::net::{Family, is_link_local};

/// One of a peer's paths to a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Nlri {
    /// The prefix, without host bits.
    pub prefix: IpNet,
    /// Zero unless ADD-PATH is in use.
    pub path_id: u32,
}

impl Nlri {
    pub(super) fn decode_all(
        field: &[u8],
        family: Family,
        dialect: &Dialect,
    ) -> Result<Vec<Self>, Malformed> {
        const TOO_LONG: Malformed = Malformed("prefix too long");
        let mut field = Reader(field);
        let mut all = Vec::new();
        if !dialect.families.contains(family) {
            return Ok(all);
        }
        while !field.is_empty() {
            let path_id = if dialect.add_path.contains(family) { field.u32()? } else { 0 };
            let length = field.u8()?;
            let bytes = field.bytes(length.div_ceil(8).into())?;
            let mut padded = [0; 16];
            padded.get_mut(..bytes.len()).ok_or(TOO_LONG)?.copy_from_slice(bytes);
            let address = match family {
                Family::Ipv4Unicast => IpAddr::from([padded[0], padded[1], padded[2], padded[3]]),
                Family::Ipv6Unicast => IpAddr::from(padded),
            };
            let prefix = IpNet::new(address, length).map_err(|_| TOO_LONG)?.trunc();
            all.push(Self { prefix, path_id });
        }
        Ok(all)
    }

    pub(super) fn encoded_len(&self, add_path: bool) -> usize {
        usize::from(add_path) * 4 + 1 + usize::from(self.prefix.prefix_len().div_ceil(8))
    }

    pub(super) fn encode(&self, add_path: bool, out: &mut Vec<u8>) {
        if add_path {
            out.put_u32(self.path_id);
        }
        let length = self.prefix.prefix_len();
        let bytes = usize::from(length.div_ceil(8));
        out.put_u8(length);
        match self.prefix.addr() {
            IpAddr::V4(address) => out.put_slice(&address.octets()[..bytes]),
            IpAddr::V6(address) => out.put_slice(&address.octets()[..bytes]),
        }
    }
}

/// Where a route says to send traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NextHop {
    /// The global address, or the link-local one where there is no other.
    pub address: IpAddr,
    /// The same router's address on the shared link (RFC 2545).
    pub link_local: Option<Ipv6Addr>,
}

impl NextHop {
    /// A next hop with one address.
    pub fn new(address: IpAddr) -> Self {
        let link_local = match address {
            IpAddr::V6(v6) if is_link_local(address) => Some(v6),
            _ => None,
        };
        Self { address, link_local }
    }

    /// Reads the next-hop field of MP_REACH_NLRI.
    pub(super) fn decode(
        field: &[u8],
        family: Family,
        dialect: &Dialect,
    ) -> Result<Self, Malformed> {
        let ipv4 = family == Family::Ipv4Unicast;
        let may_be_ipv6 = !ipv4 || dialect.extended_next_hop;
        match field.as_chunks::<16>() {
            ([], &[a, b, c, d]) if ipv4 => Ok(Self::new(Ipv4Addr::new(a, b, c, d).into())),
            (&[only], []) if may_be_ipv6 => Ok(Self::new(only.into())),
            (&[global, local], []) if may_be_ipv6 => {
                let (global, local) = (Ipv6Addr::from(global), Ipv6Addr::from(local));
                // With no global address, speakers send zero or the link-local one in its place.
                Ok(if !local.is_unicast_link_local() {
                    Self::new(global.into())
                } else if global.is_unspecified() || global.is_unicast_link_local() {
                    Self::new(local.into())
                } else {
                    Self { address: global.into(), link_local: Some(local) }
                })
            }
            _ => Err(Malformed("wrong next-hop length")),
        }
    }

    /// Writes the next-hop field of MP_REACH_NLRI with its length.
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        match (self.address, self.link_local) {
            (IpAddr::V4(address), _) => {
                out.put_u8(4);
                out.put_slice(&address.octets());
            }
            (IpAddr::V6(address), link_local) => {
                out.put_u8(if link_local.is_some() { 32 } else { 16 });
                out.extend([Some(address), link_local].iter().flatten().flat_map(Ipv6Addr::octets));
            }
        }
    }

    /// Whether a host could have this address.
    pub(super) fn is_valid(&self) -> bool {
        let broadcast = self.address == Ipv4Addr::BROADCAST;
        !(self.address.is_unspecified() || self.address.is_multicast() || broadcast)
    }
}

impl fmt::Display for NextHop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(f)
    }
}
