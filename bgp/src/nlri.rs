//! Prefixes and next hops on the wire (RFC 4271 section 4.3, RFC 4760, RFC 8277).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bytes::BufMut;
use derive_more::Display;
use ipnet::IpNet;

use crate::reader::{Decoded, Malformed, Reader};
use crate::{Family, Label, NegotiatedOptions, is_link_local};

/// One of a peer's paths to a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Nlri {
    /// The prefix, without host bits.
    pub prefix: IpNet,
    /// Zero unless ADD-PATH is in use.
    pub path_id: u32,
    /// Present in a labelled family. In a withdrawal its value means nothing.
    pub label: Option<Label>,
}

/// How routes are written.
#[derive(Clone, Copy)]
pub struct Form {
    pub add_path: bool,
    pub is_withdrawal: bool,
}

/// The NLRI of any family.
pub trait AnyNlri: Copy {
    /// The most bytes that one takes, with its path identifier.
    const LONGEST: usize;

    /// The route's address family.
    fn family(&self) -> Family;

    /// Appends the route to a list of routes.
    fn encode(&self, form: Form, out: &mut Vec<u8>);
}

/// What a withdrawal has in the place of a label (RFC 8277 section 2.4).
const COMPATIBILITY: [u8; 3] = [0x80, 0, 0];
const LABEL_BITS: u8 = 24;

impl Nlri {
    pub(super) fn decode_all(
        field: &[u8],
        family: Family,
        options: &NegotiatedOptions,
    ) -> Decoded<Vec<Self>> {
        const TOO_LONG: Malformed = Malformed("prefix too long");
        let mut field = Reader(field);
        let mut all = Vec::new();
        if !options.families.contains(family) {
            return Ok(all);
        }
        while !field.is_empty() {
            let path_id = if options.add_path.contains(family) { field.u32()? } else { 0 };
            let (mut length, mut label) = (field.u8()?, None);
            // Several labels need a capability that is not offered, so the S bit is ignored.
            if family.is_labeled() {
                length = length.checked_sub(LABEL_BITS).ok_or(Malformed("no label"))?;
                label = Some(Label::from_bytes(field.array()?));
            }
            let bytes = field.bytes(length.div_ceil(8).into())?;
            let mut padded = [0; 16];
            padded.get_mut(..bytes.len()).ok_or(TOO_LONG)?.copy_from_slice(bytes);
            let address = match family.is_ipv4() {
                true => IpAddr::from([padded[0], padded[1], padded[2], padded[3]]),
                false => IpAddr::from(padded),
            };
            let prefix = IpNet::new(address, length).map_err(|_| TOO_LONG)?.trunc();
            all.push(Self { prefix, path_id, label });
        }
        Ok(all)
    }
}

impl AnyNlri for Nlri {
    const LONGEST: usize = 24;

    fn family(&self) -> Family {
        Family::of(self.prefix, self.label.is_some())
    }

    #[inline]
    fn encode(&self, form: Form, out: &mut Vec<u8>) {
        if form.add_path {
            out.put_u32(self.path_id);
        }
        let length = self.prefix.prefix_len();
        let bytes = usize::from(length.div_ceil(8));
        out.push(length + self.label.map_or(0, |_| LABEL_BITS));
        if let Some(label) = self.label {
            out.put_slice(&if form.is_withdrawal { COMPATIBILITY } else { label.to_bytes(true) });
        }
        // A copy of fixed size needs no call.
        let end = out.len() + bytes;
        match self.prefix.addr() {
            IpAddr::V4(address) => out.extend_from_slice(&address.octets()),
            IpAddr::V6(address) => out.extend_from_slice(&address.octets()),
        }
        out.truncate(end);
    }
}

const WRONG_NEXT_HOP: Malformed = Malformed("wrong next-hop length");

/// Where a route says to send traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Display)]
#[display("{address}")]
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
        options: &NegotiatedOptions,
    ) -> Decoded<Self> {
        let takes_ipv6 = !family.is_ipv4() || options.extended_next_hop;
        let suits = if field.len() == 4 { family.is_ipv4() } else { takes_ipv6 };
        if suits || family == Family::Evpn { Self::decode_any(field) } else { Err(WRONG_NEXT_HOP) }
    }

    /// Reads a next hop field, whatever the route's family.
    pub(super) fn decode_any(field: &[u8]) -> Decoded<Self> {
        match field.as_chunks::<16>() {
            ([], &[a, b, c, d]) => Ok(Self::new(Ipv4Addr::new(a, b, c, d).into())),
            (&[only], []) => Ok(Self::new(only.into())),
            (&[global, local], []) => {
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
            _ => Err(WRONG_NEXT_HOP),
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
}
