//! Reading from bytes that cannot be trusted.

use crate::family::{Family, family_of};

/// A value from the wire, or what is wrong with its field.
pub type Decoded<T> = Result<T, Malformed>;

/// What is wrong with a field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed(pub &'static str);

pub const WRONG_LENGTH: Malformed = Malformed("wrong length");

/// A cursor whose every read is checked.
#[derive(Clone, Copy)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    /// Reads an AFI and a SAFI, which may be of an unknown family.
    pub fn family(&mut self) -> Decoded<Option<Family>> {
        Ok(family_of(self.u16()?, self.u8()?))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn bytes(&mut self, count: usize) -> Decoded<&'a [u8]> {
        self.0.split_off(..count).ok_or(WRONG_LENGTH)
    }

    pub fn array<const N: usize>(&mut self) -> Decoded<[u8; N]> {
        exactly(self.bytes(N)?)
    }

    pub fn u8(&mut self) -> Decoded<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Decoded<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u24(&mut self) -> Decoded<u32> {
        self.array().map(|[a, b, c]| u32::from_be_bytes([0, a, b, c]))
    }

    pub fn u32(&mut self) -> Decoded<u32> {
        self.array().map(u32::from_be_bytes)
    }

    /// A field that follows its one-byte length.
    pub fn short_field(&mut self) -> Decoded<&'a [u8]> {
        let length = self.u8()?;
        self.bytes(length.into())
    }

    /// A field that follows its two-byte length.
    pub fn long_field(&mut self) -> Decoded<&'a [u8]> {
        let length = self.u16()?;
        self.bytes(length.into())
    }
}

/// A value that has exactly `N` bytes.
pub fn exactly<const N: usize>(value: &[u8]) -> Decoded<[u8; N]> {
    value.try_into().map_err(|_| WRONG_LENGTH)
}

/// A value that is a list of one or more items of `N` bytes.
pub fn list<const N: usize>(value: &[u8]) -> Decoded<impl Iterator<Item = [u8; N]>> {
    match value.as_chunks() {
        (items @ [_, ..], []) => Ok(items.iter().copied()),
        _ => Err(WRONG_LENGTH),
    }
}
