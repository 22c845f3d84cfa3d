//! What the routes of IGMP and MLD proxies are about (RFC 9251). Weir only passes them on.

use std::fmt;
use std::net::IpAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::sized_address;
use crate::reader::{Decoded, Reader, WRONG_LENGTH};

/// A PE's interest in multicast traffic.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Deserialize, Serialize, JsonSchema,
)]
pub struct Interest {
    /// The source of the traffic; none for any.
    pub source: Option<IpAddr>,
    /// The multicast group; none for any.
    pub group: Option<IpAddr>,
    /// The PE.
    pub originator: IpAddr,
}

impl Interest {
    pub(super) fn decode(body: &mut Reader<'_>) -> Decoded<Self> {
        let (source, group) = (sized_address(body)?, sized_address(body)?);
        Ok(Self { source, group, originator: sized_address(body)?.ok_or(WRONG_LENGTH)? })
    }
}

impl fmt::Display for Interest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [source, group] =
            [self.source, self.group].map(|it| it.map_or("*".into(), |it| it.to_string()));
        write!(f, "({source}, {group}) {}", self.originator)
    }
}

/// Where a type's fields start in [`EvpnFields::multicast`](super::EvpnFields::multicast). Type 8 has five more
/// bytes before its flags.
pub(super) fn fields_at(kind: u8) -> usize {
    if kind == 8 { 0 } else { 5 }
}
