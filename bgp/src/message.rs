//! Taking whole messages off a stream.

use bytes::BytesMut;

use crate::family::family_of;
use crate::header::{HEADER, KEEPALIVE, MARKER, NOTIFICATION, OPEN, ROUTE_REFRESH, UPDATE};
use crate::options::PLAIN_LIMIT;
use crate::{Family, NegotiatedOptions, Notification, Open, Update};

/// A decoded message.
#[derive(Clone, Debug, PartialEq)]
pub enum Message {
    /// The first message on a connection.
    Open(Open),
    /// Routes.
    Update(Box<Update>),
    /// The last message on a connection.
    Notification(Notification),
    /// A sign of life.
    Keepalive,
    /// A request to send a family again (RFC 2918), or `None` for one to be ignored.
    RouteRefresh(Option<Family>),
}

impl Message {
    /// Takes the next message off `input`, if all of it has arrived.
    pub fn take(
        input: &mut BytesMut,
        options: &NegotiatedOptions,
    ) -> Result<Option<Self>, Notification> {
        let Some(&[ref marker @ .., high, low, kind]) = input.first_chunk::<HEADER>() else {
            return Ok(None);
        };
        if *marker != MARKER {
            return Err(Notification::NOT_SYNCHRONIZED);
        }
        let length = usize::from(u16::from_be_bytes([high, low]));
        let allowed = match kind {
            OPEN => 29..=PLAIN_LIMIT,
            UPDATE => 23..=options.limit(),
            NOTIFICATION => 21..=options.limit(),
            KEEPALIVE => HEADER..=HEADER,
            ROUTE_REFRESH => 23..=options.limit(),
            _ => return Err(Notification::BAD_TYPE.with(&[kind])),
        };
        if !allowed.contains(&length) {
            return Err(Notification::BAD_LENGTH.with(&[high, low]));
        }
        let Some(body) = input.get(HEADER..length) else { return Ok(None) };
        let message = match kind {
            OPEN => Self::Open(Open::decode(body)?),
            UPDATE => Self::Update(Box::new(Update::decode(body, options)?)),
            NOTIFICATION => Self::Notification(Notification::decode(body)),
            KEEPALIVE => Self::Keepalive,
            _ => Self::RouteRefresh(match *body {
                // Other subtypes belong to enhanced route refresh, which is not offered.
                [high, low, 0, safi, ..] => family_of(u16::from_be_bytes([high, low]), safi),
                _ => None,
            }),
        };
        bytes::Buf::advance(input, length);
        Ok(Some(message))
    }
}
