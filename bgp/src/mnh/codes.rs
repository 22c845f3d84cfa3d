//! The flags and the type codes of the draft.

pub const MANDATORY: u8 = 0x01;
pub const CUMULATIVE: u8 = 0x02;
pub const FROM_EGRESS: u8 = 0x04;

pub const PRIMARY: u8 = 1;
pub const REPAIR: u8 = 2;

/// The type and sub-type of a forwarding argument.
pub type Kind = (u16, u8);
pub const ENDPOINT_IPV4: Kind = (1, 1);
pub const ENDPOINT_IPV6: Kind = (1, 2);
pub const ENDPOINT_LABEL: Kind = (1, 3);
pub const ENDPOINT_RD: Kind = (1, 4);
pub const ENDPOINT_RT: Kind = (1, 5);
pub const PROXIMITY: Kind = (2, 1);
pub const COLOR: Kind = (2, 2);
pub const FACTOR: Kind = (2, 3);
pub const LABELS: Kind = (ENCAPSULATION, 1);
pub const SR_INDEX: Kind = (ENCAPSULATION, 2);
pub const SRV6: Kind = (ENCAPSULATION, 3);
pub const DSCP: Kind = (ENCAPSULATION, 4);
pub const BANDWIDTH: Kind = (4, 1);
pub const METRIC: Kind = (4, 2);
/// The one type whose sub-types have two bytes of length.
pub const ENCAPSULATION: u16 = 3;

pub const SINGLE_HOP: u16 = 0x8000;
pub const MULTIHOP: u16 = 0x4000;
pub const TAKES_ENTROPY: u16 = 0x8000;
