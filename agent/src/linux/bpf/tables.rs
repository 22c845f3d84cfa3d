//! The maps that packets walk, mapped into memory so that an update is a store.

use std::marker::PhantomData;
use std::net::IpAddr;
use std::ops::Deref;
use std::os::fd::AsFd;

use anyhow::{Context, Result, ensure};
use aya::maps::{MapData, MapType};
use memmap2::{MmapOptions, MmapRaw};
use weir_common::group::{GroupId, Span};
use weir_common::next_hop::{NextHop, NextHopId};
use weir_common::overlay::{self, VrfId};
use weir_common::port::Outlet;
use weir_common::trie::{Entry, Node, Root};
use weir_common::wrapper::LabelEntry;
use weir_common::{Index, Shared};

use super::OverlayTables;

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

words!(Index, Node, NextHop, LabelEntry, Outlet, Shared<u16>, Shared<u32>, Shared<u64>);
words!(weir_common::screen::Screen, weir_common::tap::Capture);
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
}

impl<T: Words> Deref for Mapped<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the mapping is page-aligned, this long, and lives as long as `self`. `Words`
        // vouches for its contents.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr().cast(), self.0.len() / size_of::<T>()) }
    }
}

/// The forwarding tables.
pub struct Tables {
    index: Mapped<Index>,
    /// The trie's nodes.
    pub nodes: Mapped<Node>,
    /// A [`Span`] for each group.
    pub groups: Mapped<Shared<u64>>,
    /// A [`NextHopId`] for each bucket.
    pub buckets: Mapped<Shared<u16>>,
    /// The next hops.
    pub next_hops: Mapped<NextHop>,
    /// This router's labels.
    pub labels: Mapped<LabelEntry>,
    /// The tenants' tables.
    pub overlay: OverlayTables,
}

impl Tables {
    /// The names of its maps.
    pub(super) fn names() -> impl Iterator<Item = &'static str> {
        ["INDEX", "NODES", "GROUPS", "BUCKETS", "NEXT_HOPS", "LABELS"]
            .into_iter()
            .chain(OverlayTables::NAMES)
    }

    pub(super) fn map<'a>(by_name: impl Fn(&str) -> Result<&'a MapData>) -> Result<Self> {
        Ok(Self {
            index: Mapped::new(by_name("INDEX")?)?,
            nodes: Mapped::new(by_name("NODES")?)?,
            groups: Mapped::new(by_name("GROUPS")?)?,
            buckets: Mapped::new(by_name("BUCKETS")?)?,
            next_hops: Mapped::new(by_name("NEXT_HOPS")?)?,
            labels: Mapped::new(by_name("LABELS")?)?,
            overlay: OverlayTables::map(by_name)?,
        })
    }

    /// The ingress ports and the roots.
    pub fn index(&self) -> &Index {
        &self.index[0]
    }

    /// The IPv4 and the IPv6 root of an IP-VRF, or of the underlay.
    pub fn roots(&self, vrf: Option<VrfId>) -> [&Root; 2] {
        match vrf.map(|vrf| &self.overlay.vrfs[vrf.index()]) {
            Some(vrf) => [&vrf.ipv4, &vrf.ipv6],
            None => [&self.index().ipv4, &self.index().ipv6],
        }
    }

    /// The root for an address's family.
    pub fn root(&self, vrf: Option<VrfId>, address: IpAddr) -> &Root {
        self.roots(vrf)[usize::from(address.is_ipv6())]
    }

    /// The leaf that a packet to this address reaches, found by the datapath's own code.
    pub fn lookup(&self, vrf: Option<VrfId>, address: IpAddr) -> Entry {
        let (root, node) = (self.root(vrf, address), |index| self.nodes.get(index as usize));
        match address {
            IpAddr::V4(v4) => root.lookup_v4(v4.into(), node),
            IpAddr::V6(v6) => {
                root.lookup_v6([(v6.to_bits() >> 64) as u64, v6.to_bits() as u64], node)
            }
        }
    }

    /// A copy of the buckets at an index of the group table.
    pub fn buckets_of(&self, group: GroupId) -> Vec<NextHopId> {
        let span = Span::from_word(self.groups.get(group.0 as usize).map_or(0, |word| word.get()));
        let buckets = self.buckets.iter().skip(span.start as usize).take(span.len as usize);
        buckets.map(|bucket| NextHopId(bucket.get())).collect()
    }
}
