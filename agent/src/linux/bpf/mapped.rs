//! Array maps that are mapped into memory, so that an update is a store.

use std::marker::PhantomData;
use std::ops::Deref;
use std::os::fd::AsFd;

use anyhow::{Context, Result, ensure};
use aya::maps::{MapData, MapType};
use memmap2::{MmapOptions, MmapRaw};
use weir_common::encapsulation::LabelEntry;
use weir_common::group::Span;
use weir_common::next_hop::NextHop;
use weir_common::port::StackedPort;
use weir_common::trie::Node;
use weir_common::{Index, Shared, overlay};

/// A type for which any bytes are valid, and which changes only through [`Shared`] words.
///
/// # Safety
///
/// Both must be true of it.
pub unsafe trait Words {}
macro_rules! words {
    ($($name:ty),*) => {$(
        // SAFETY: each of these is `Shared` words and nothing else.
        unsafe impl Words for $name {}
    )*};
}

words!(Index, Node, NextHop, LabelEntry, StackedPort, Shared<u16>, Shared<u32>, Shared<u64>);
words!([Shared<u64>; 2], weir_common::screen::Screen, weir_common::tap::Capture);
words!(overlay::Port, overlay::Attachment, overlay::Domain, overlay::Vrf, overlay::Tunnel);

/// The contents of an array map.
pub struct Mapped<T>(MmapRaw, PhantomData<T>);

impl<T: Words> Mapped<T> {
    pub(super) fn new(map: &MapData) -> Result<Self> {
        let info = map.info()?;
        ensure!(
            info.map_type()? == MapType::Array
                && info.value_size() as usize == size_of::<T>().max(8),
            "a BPF table is not of the expected shape"
        );
        let bytes = info.max_entries() as usize * info.value_size() as usize;
        let memory = MmapOptions::new().len(bytes).map_raw(&map.fd().as_fd());
        Ok(Self(memory.context("cannot map a BPF table into memory")?, PhantomData))
    }

    /// The entries of a span, as far as the table has them.
    pub fn within(&self, span: Span) -> impl Iterator<Item = &T> {
        self.iter().skip(span.start as usize).take(span.len as usize)
    }
}

impl<T: Words> Deref for Mapped<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the mapping is page-aligned, this long, and lives as long as `self`. `Words`
        // vouches for its contents.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr().cast(), self.0.len() / size_of::<T>()) }
    }
}
