//! NOTIFICATION messages (RFC 4271 section 4.5).

use std::fmt;

use bytes::{BufMut, Bytes};

use crate::header::{HEADER, NOTIFICATION, message};
use crate::options::PLAIN_LIMIT;
use crate::text::escape;

/// Why a connection ends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notification {
    /// The error code.
    pub code: u8,
    /// The error subcode.
    pub subcode: u8,
    /// What the subcode calls for.
    pub data: Bytes,
}

/// Reasons to end a session that are no protocol error (RFC 4486).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cease {
    /// The peer sent too many prefixes.
    PrefixLimit = 1,
    /// The operator stopped the router.
    Shutdown = 2,
    /// The neighbour is no longer configured.
    Deconfigured = 3,
    /// The operator reset the session.
    Reset = 4,
    /// The neighbour's configuration changed.
    Reconfigured = 6,
    /// Another connection to the same peer is kept.
    Collision = 7,
    /// The peer's routes take too much memory.
    OutOfResources = 8,
    /// BFD has found the link dead (RFC 9384).
    BfdDown = 10,
}

const CEASE: u8 = 6;
/// The Cease that wraps another NOTIFICATION, and rules graceful restart out (RFC 8538).
const HARD_RESET: u8 = 9;

macro_rules! errors {
    ($($name:ident = $code:literal, $subcode:literal, $text:literal;)*) => {
        impl Notification {
            $(#[doc = $text] pub const $name: Self = Self::new($code, $subcode);)*
        }

        const ERRORS: &[(u8, u8, &str)] = &[$(($code, $subcode, $text),)*];
    };
}

errors! {
    NOT_SYNCHRONIZED = 1, 1, "bad marker";
    BAD_LENGTH = 1, 2, "bad message length";
    BAD_TYPE = 1, 3, "bad message type";
    MALFORMED_OPEN = 2, 0, "malformed OPEN";
    BAD_VERSION = 2, 1, "unsupported version";
    BAD_PEER_AS = 2, 2, "bad peer AS";
    BAD_IDENTIFIER = 2, 3, "bad BGP identifier";
    BAD_PARAMETER = 2, 4, "unsupported optional parameter";
    BAD_HOLD_TIME = 2, 6, "unacceptable hold time";
    BAD_CAPABILITY = 2, 7, "unsupported capability";
    MALFORMED_ATTRIBUTES = 3, 1, "malformed attribute list";
    BAD_OPTIONAL_ATTRIBUTE = 3, 9, "optional attribute error";
    BAD_NETWORK = 3, 10, "invalid network field";
    HOLD_TIMER_EXPIRED = 4, 0, "hold timer expired";
    UNEXPECTED_IN_OPEN_SENT = 5, 1, "unexpected message in OpenSent";
    UNEXPECTED_IN_OPEN_CONFIRM = 5, 2, "unexpected message in OpenConfirm";
    UNEXPECTED_IN_ESTABLISHED = 5, 3, "unexpected message in Established";
    SEND_HOLD_TIMER_EXPIRED = 8, 0, "send hold timer expired";
}

const CEASES: [&str; 11] = [
    "unspecified",
    "prefix limit reached",
    "administrative shutdown",
    "peer deconfigured",
    "administrative reset",
    "connection rejected",
    "configuration change",
    "connection collision",
    "out of resources",
    "hard reset",
    "BFD down",
];

impl Notification {
    const fn new(code: u8, subcode: u8) -> Self {
        Self { code, subcode, data: Bytes::new() }
    }

    /// Adds the data field, cut to what any session can carry.
    pub fn with(self, data: &[u8]) -> Self {
        let room = PLAIN_LIMIT - HEADER - 2;
        Self { data: Bytes::copy_from_slice(&data[..data.len().min(room)]), ..self }
    }

    pub(super) fn decode(body: &[u8]) -> Self {
        match *body {
            [code, subcode, ref data @ ..] => Self::new(code, subcode).with(data),
            _ => Self::new(0, 0),
        }
    }

    /// The message.
    pub fn encode(&self) -> Bytes {
        message(NOTIFICATION, |body| {
            body.put_slice(&[self.code, self.subcode]);
            body.put_slice(&self.data);
        })
    }

    /// Whether this is a Hard Reset.
    pub fn is_hard_reset(&self) -> bool {
        (self.code, self.subcode) == (CEASE, HARD_RESET)
    }

    /// The form for a peer that keeps routes through a NOTIFICATION. A Cease after which the routes must
    /// go is wrapped in a Hard Reset (RFC 8538 section 5, RFC 9384 section 3).
    pub fn for_graceful_peer(self) -> Self {
        use Cease::{BfdDown, Deconfigured, PrefixLimit, Reset, Shutdown};
        let hard = [PrefixLimit, Shutdown, Deconfigured, Reset, BfdDown];
        if self.code != CEASE || !hard.iter().any(|&it| it as u8 == self.subcode) {
            return self;
        }
        Self::new(CEASE, HARD_RESET).with(&[&[self.code, self.subcode], &self.data[..]].concat())
    }

    /// An administrative shutdown with the operator's words, of which 255 bytes fit (RFC 9003).
    pub fn shutdown(message: &str) -> Self {
        let text = &message.as_bytes()[..message.floor_char_boundary(u8::MAX.into())];
        let plain = Self::from(Cease::Shutdown);
        if text.is_empty() { plain } else { plain.with(&[&[text.len() as u8], text].concat()) }
    }

    /// The operator's words in a shutdown or reset (RFC 9003).
    fn communication(&self) -> Option<&[u8]> {
        let (&length, text) = self.data.split_first()?;
        let applies = self.code == CEASE && matches!(self.subcode, 2 | 4) && length > 0;
        text.get(..length.into()).filter(|_| applies)
    }
}

impl From<Cease> for Notification {
    fn from(reason: Cease) -> Self {
        Self::new(CEASE, reason as u8)
    }
}

impl fmt::Display for Notification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { code, subcode, .. } = *self;
        let error = ERRORS.iter().find(|error| (error.0, error.1) == (code, subcode));
        match (error, CEASES.get(usize::from(subcode))) {
            (Some((.., text)), _) => f.write_str(text)?,
            (None, Some(text)) if code == CEASE => write!(f, "cease, {text}")?,
            _ => f.write_str("error")?,
        }
        write!(f, " ({code}/{subcode})")?;
        if self.is_hard_reset() && self.data.len() >= 2 {
            // A Hard Reset inside another is not unwrapped, so that no peer chooses the depth.
            let cause = Some(Self::decode(&self.data)).filter(|it| !it.is_hard_reset());
            return cause.map_or(Ok(()), |cause| write!(f, ", for {cause}"));
        }
        self.communication().map_or(Ok(()), |text| write!(f, ": \"{}\"", escape(text)))
    }
}
