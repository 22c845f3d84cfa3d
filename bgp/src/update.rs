//! Decoding UPDATE messages, with the error handling of RFC 7606.

use std::fmt;

use crate::reader::{Decoded, Malformed, Reader};
use crate::table::{self, LONG, MP_REACH, MP_UNREACH, OPTIONAL, PARTIAL, Received, TRANSITIVE};
use crate::{
    Attributes, EvpnRoute, Family, NegotiatedOptions, NextHop, Nlri, Notification, Outcome,
    UnknownAttribute, is_host_address,
};

/// An error in an UPDATE that the session survives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault {
    /// The attribute's type code; zero if the list itself is at fault.
    pub code: u8,
    /// What is wrong.
    pub problem: &'static str,
    /// How the UPDATE was treated for the fault (RFC 7606).
    pub outcome: Outcome,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.code, table::row(self.code)) {
            (0, _) => f.write_str("attribute list")?,
            (_, Some(row)) => f.write_str(row.name)?,
            (code, None) => write!(f, "attribute {code}")?,
        }
        let cost = match self.outcome {
            Outcome::Skip => "that part skipped",
            Outcome::Discard => "attribute discarded",
            Outcome::Withdraw => "routes treated as withdrawn",
        };
        write!(f, ": {}; {cost}", self.problem)
    }
}

/// The routes of one kind in an UPDATE.
#[derive(Clone, Debug, PartialEq)]
pub struct Routes<N> {
    /// Paths that are gone, or that an error has made unusable.
    pub withdrawn: Vec<N>,
    /// Paths by next hop: at most the classic field's and the multiprotocol attribute's.
    pub announced: Vec<(NextHop, Vec<N>)>,
}

impl<N> Default for Routes<N> {
    fn default() -> Self {
        Self { withdrawn: Vec::new(), announced: Vec::new() }
    }
}

impl<N> Routes<N> {
    /// Every path that is named, whether it is withdrawn or announced.
    pub fn named(&self) -> impl Iterator<Item = &N> {
        self.withdrawn.iter().chain(self.announced.iter().flat_map(|(_, paths)| paths))
    }

    /// Paths without a next hop are withdrawn.
    fn add(&mut self, next_hop: Option<NextHop>, paths: Vec<N>) {
        match next_hop {
            Some(next_hop) if !paths.is_empty() => self.announced.push((next_hop, paths)),
            _ => self.withdrawn.extend(paths),
        }
    }

    fn next_hops(&self) -> impl Iterator<Item = &NextHop> {
        self.announced.iter().map(|(next_hop, _)| next_hop)
    }

    fn treat_as_withdrawn(&mut self) {
        self.withdrawn.extend(self.announced.drain(..).flat_map(|(_, paths)| paths));
    }
}

/// A decoded UPDATE.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Update {
    /// The routes to prefixes.
    pub prefixes: Routes<Nlri>,
    /// The EVPN routes.
    pub evpn: Routes<EvpnRoute>,
    /// The attributes of all announced paths.
    pub attributes: Attributes,
    /// The family whose first table is complete, if the message says only that (RFC 4724).
    pub end_of_rib: Option<Family>,
    /// The errors that were handled.
    pub faults: Vec<Fault>,
}

struct Decoder<'a> {
    options: &'a NegotiatedOptions,
    update: Update,
    received: Received,
    seen: [bool; 256],
    /// The family of an MP_UNREACH_NLRI that holds no route.
    empty_unreach: Option<Family>,
}

impl Update {
    pub(super) fn decode(body: &[u8], options: &NegotiatedOptions) -> Result<Self, Notification> {
        let mut body = Reader(body);
        let mut field = || body.long_field().map_err(|_| Notification::MALFORMED_ATTRIBUTES);
        let (withdrawn, attributes, reachable) = (field()?, field()?, body.0);
        let classic = |field| {
            Nlri::decode_all(field, Family::Ipv4Unicast, options)
                .map_err(|_| Notification::BAD_NETWORK)
        };
        let mut decoder = Decoder {
            options,
            update: Self::default(),
            received: Received::default(),
            seen: [false; 256],
            empty_unreach: None,
        };
        decoder.update.prefixes.withdrawn = classic(withdrawn)?;
        decoder.read_attributes(attributes, !reachable.is_empty())?;

        let count = decoder.seen.iter().filter(|&&seen| seen).count();
        if withdrawn.is_empty() && reachable.is_empty() && decoder.update.faults.is_empty() {
            decoder.update.end_of_rib = match count {
                0 => Some(Family::Ipv4Unicast),
                1 => decoder.empty_unreach,
                _ => None,
            };
        }
        // Section 5.2: with a serious error and no routes in sight, they may have been missed.
        let has_routes = !reachable.is_empty() || decoder.has(MP_REACH);
        if !has_routes && decoder.must_withdraw() {
            return Err(Notification::MALFORMED_ATTRIBUTES);
        }
        Ok(decoder.finish(classic(reachable)?))
    }
}

impl Decoder<'_> {
    fn has(&self, code: u8) -> bool {
        self.seen[usize::from(code)]
    }

    fn must_withdraw(&self) -> bool {
        self.update.faults.iter().any(|fault| fault.outcome == Outcome::Withdraw)
    }

    fn fault(&mut self, code: u8, problem: &'static str, outcome: Outcome) {
        let fault = Fault { code, problem, outcome };
        if self.update.faults.last() != Some(&fault) {
            self.update.faults.push(fault);
        }
    }

    fn read_attributes(&mut self, list: &[u8], has_classic: bool) -> Result<(), Notification> {
        let mut list = Reader(list);
        while !list.is_empty() {
            let start = list.0;
            let Ok((flags, code, value)) = split_attribute(&mut list) else {
                if matches!(start, [_, MP_REACH | MP_UNREACH, ..]) {
                    return Err(Notification::MALFORMED_ATTRIBUTES);
                }
                // Section 4: the total length still tells where the routes begin.
                self.fault(0, "an attribute runs past its end", Outcome::Withdraw);
                break;
            };
            let repeated = std::mem::replace(&mut self.seen[usize::from(code)], true);
            match code {
                MP_REACH | MP_UNREACH if repeated => {
                    return Err(Notification::MALFORMED_ATTRIBUTES);
                }
                MP_REACH | MP_UNREACH => self.read_routes(flags, code, value).map_err(|_| {
                    Notification::BAD_OPTIONAL_ATTRIBUTE.with(&start[..start.len() - list.0.len()])
                })?,
                _ if repeated => self.fault(code, "repeated", Outcome::Discard),
                // RFC 4760 section 3.
                table::NEXT_HOP if !has_classic => {}
                _ => self.read_attribute(flags, code, value),
            }
        }
        Ok(())
    }

    fn read_attribute(&mut self, flags: u8, code: u8, value: &[u8]) {
        let kind = flags & (OPTIONAL | TRANSITIVE);
        let row = table::rows(self.options).find(|(known, _)| *known == code).map(|(_, row)| row);
        // A code that nobody has been assigned may be in use for something else.
        match row.filter(|row| row.code != table::UNASSIGNED || kind == row.flags) {
            None if kind == OPTIONAL => {}
            None if kind == OPTIONAL | TRANSITIVE => {
                let unknown = UnknownAttribute { code, value: value.into() };
                self.received.attributes.unknown.push(unknown);
            }
            None => self.fault(code, "unknown but marked well-known", Outcome::Withdraw),
            Some(row) if !(row.applies)(self.options) => {
                self.fault(code, "not for this session", Outcome::Discard);
            }
            Some(row) if kind != row.flags => self.fault(code, "wrong flags", row.on_wrong_flags()),
            Some(row) => match (row.decode)(value, self.options, &mut self.received) {
                Ok(()) if kind == OPTIONAL | TRANSITIVE && flags & PARTIAL != 0 => {
                    self.received.attributes.partial |= 1 << row.code;
                }
                Ok(()) => {}
                Err(Malformed(problem)) => self.fault(code, problem, row.on_error),
            },
        }
        if let Some(Malformed(problem)) = self.received.skipped.take() {
            self.fault(code, problem, Outcome::Skip);
        }
    }

    /// An error here hides which routes are meant, so it ends the session (section 5.3).
    fn read_routes(&mut self, flags: u8, code: u8, value: &[u8]) -> Decoded<()> {
        if flags & (OPTIONAL | TRANSITIVE) != OPTIONAL {
            return Err(Malformed("wrong flags"));
        }
        let mut value = Reader(value);
        let Some(family) = value.family()?.filter(|&family| self.options.families.contains(family))
        else {
            return Ok(());
        };
        let mut next_hop = None;
        if code == MP_UNREACH {
            self.empty_unreach = value.is_empty().then_some(family);
        } else {
            next_hop = Some(NextHop::decode(value.short_field()?, family, self.options)?);
            let _reserved = value.u8()?;
        }
        if family == Family::Evpn {
            let (add_path, mut skipped) = (self.options.add_path.contains(family), None);
            self.update.evpn.add(next_hop, EvpnRoute::decode_all(value.0, add_path, &mut skipped)?);
            if let Some(Malformed(problem)) = skipped {
                self.fault(code, problem, Outcome::Skip);
            }
        } else {
            self.update.prefixes.add(next_hop, Nlri::decode_all(value.0, family, self.options)?);
        }
        Ok(())
    }

    fn finish(mut self, classic: Vec<Nlri>) -> Update {
        let mut mandatory = [table::ORIGIN, table::AS_PATH, table::NEXT_HOP].as_slice();
        if classic.is_empty() {
            mandatory = &mandatory[..2];
        } else {
            let address = self.received.next_hop.unwrap_or(std::net::Ipv4Addr::UNSPECIFIED);
            self.update.prefixes.add(Some(NextHop::new(address.into())), classic);
        }
        let next_hops = self.update.prefixes.next_hops().chain(self.update.evpn.next_hops());
        if let Some(are_valid) =
            next_hops.map(|to| is_host_address(to.address)).min().filter(|_| !self.must_withdraw())
        {
            if let Some(&code) = mandatory.iter().find(|&&code| !self.has(code)) {
                self.fault(code, "missing", Outcome::Withdraw);
            } else if !are_valid {
                self.fault(table::NEXT_HOP, "not a host address", Outcome::Withdraw);
            }
        }
        if self.must_withdraw() {
            self.update.prefixes.treat_as_withdrawn();
            self.update.evpn.treat_as_withdrawn();
        } else {
            self.update.attributes = self.received.finish();
        }
        self.update
    }
}

/// Reads an attribute's flags, type code and value.
fn split_attribute<'a>(list: &mut Reader<'a>) -> Decoded<(u8, u8, &'a [u8])> {
    let (flags, code) = (list.u8()?, list.u8()?);
    let value = if flags & LONG == 0 { list.short_field()? } else { list.long_field()? };
    Ok((flags, code, value))
}
