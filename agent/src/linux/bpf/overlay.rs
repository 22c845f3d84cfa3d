//! The tenants' maps.

use std::cell::RefCell;
use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Context, Result};
use aya::maps::{HashMap, MapData, RingBuf};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use weir_common::Shared;
use weir_common::id::VtepId;
use weir_common::overlay::{
    self, Attachment, AttachmentId, Domain, DomainId, Instance, MacEntry, MacKey, Membership,
    NeighborEntry, NeighborKey, NoticeKind, PathList, PathListId, Port, Tunnel, Vrf,
};

use super::mapped::Mapped;
use super::object::{Object, Plain, open};
use super::tables::halves;

/// The tenants' tables.
pub struct OverlayTables {
    /// The access ports, each at its number.
    pub ports: Mapped<Port>,
    /// The attachments.
    pub attachments: Mapped<Attachment>,
    /// The domains.
    pub domains: Mapped<Domain>,
    /// The IP-VRFs.
    pub vrfs: Mapped<Vrf>,
    /// A [`PathList`] for each path list.
    pub path_lists: Mapped<Shared<u64>>,
    /// The cells of the path lists.
    pub lists: Mapped<Shared<u32>>,
    /// The tunnels.
    pub tunnels: Mapped<Tunnel>,
    /// The addresses of the VTEPs, where those are of IPv6.
    pub vteps: Mapped<[Shared<u64>; 2]>,
    vtep_ids: RefCell<HashMap<MapData, [u64; 2], u32>>,
    neighbors: RefCell<HashMap<MapData, Plain<NeighborKey>, u64>>,
    macs: RefCell<HashMap<MapData, u64, Plain<MacEntry>>>,
    members: RefCell<HashMap<MapData, u64, u32>>,
}

impl OverlayTables {
    pub(super) fn map<'a>(by_name: impl Fn(&str) -> Result<&'a MapData>) -> Result<Self> {
        Ok(Self {
            ports: Mapped::new(by_name("ACCESS")?)?,
            attachments: Mapped::new(by_name("ATTACHMENTS")?)?,
            domains: Mapped::new(by_name("DOMAINS")?)?,
            vrfs: Mapped::new(by_name("VRFS")?)?,
            path_lists: Mapped::new(by_name("WAYS")?)?,
            lists: Mapped::new(by_name("LISTS")?)?,
            tunnels: Mapped::new(by_name("TUNNELS")?)?,
            vteps: Mapped::new(by_name("VTEPS")?)?,
            vtep_ids: RefCell::new(open(by_name("VTEP_IDS")?)?),
            neighbors: RefCell::new(open(by_name("NEIGHBORS")?)?),
            macs: RefCell::new(open(by_name("STATIONS")?)?),
            members: RefCell::new(open(by_name("MEMBERS")?)?),
        })
    }

    /// A path list; one that leads nowhere if there is none.
    pub fn path_list(&self, id: PathListId) -> PathList {
        PathList(self.path_lists.get(id.index()).map_or(0, |word| word.get()))
    }

    /// A copy of a path list's cells.
    pub fn cells(&self, id: PathListId) -> Vec<u32> {
        let list = self.path_list(id);
        if matches!(list.kind(), PathList::HOST | PathList::SUBNET) {
            return Vec::new();
        }
        self.lists.within(list.span()).map(|cell| cell.get()).collect()
    }

    /// An entry of the MAC table.
    pub fn mac_entry(&self, key: MacKey) -> Option<MacEntry> {
        self.macs.borrow().get(&key.0, 0).ok().map(|Plain(entry)| entry)
    }

    /// The keys of the MAC table.
    pub fn mac_keys(&self) -> Vec<MacKey> {
        self.macs.borrow().keys().flatten().map(MacKey).collect()
    }

    /// Sets or removes a MAC entry. Returns `false` if the table is full.
    pub fn set_mac_entry(&self, key: MacKey, entry: Option<MacEntry>) -> bool {
        set(&self.macs, key.0, entry.map(Plain))
    }

    /// The keys of the neighbour table.
    pub fn neighbor_keys(&self) -> Vec<(DomainId, IpAddr)> {
        let address = |key: NeighborKey| match key.version {
            4 => IpAddr::from((key.address[0] as u32).to_ne_bytes()),
            _ => ipv6_of(key.address),
        };
        self.neighbors
            .borrow()
            .keys()
            .flatten()
            .map(|Plain(key)| (key.domain, address(key)))
            .collect()
    }

    /// An entry of the neighbour table.
    pub fn neighbor(&self, at: (DomainId, IpAddr)) -> Option<NeighborEntry> {
        self.neighbors.borrow().get(&neighbor_key(at), 0).ok().map(NeighborEntry)
    }

    /// Sets or removes an entry of the neighbour table. Returns `false` if the table is full.
    pub fn set_neighbor(&self, at: (DomainId, IpAddr), entry: Option<NeighborEntry>) -> bool {
        set(&self.neighbors, neighbor_key(at), entry.map(|entry| entry.0))
    }

    /// The address of a VTEP. The tables of a PE with an IPv6 address have no IPv4 VTEP.
    pub fn vtep(&self, id: VtepId) -> Option<IpAddr> {
        let words = self
            .vteps
            .get(id.index().checked_sub(1)?)
            .map(|it| it.each_ref().map(|word| word.get()));
        Some(words.filter(|&words| words != [0; 2]).map_or(Ipv4Addr::from(id.0).into(), ipv6_of))
    }

    /// Gives an IPv6 VTEP its entry. Returns `false` if the table is full.
    pub fn add_vtep(&self, address: IpAddr, id: VtepId) -> bool {
        let words = words_of(address);
        self.vteps[id.index() - 1].iter().zip(words).for_each(|(cell, word)| cell.set(word));
        set(&self.vtep_ids, words, Some(id.0))
    }

    /// Has an IPv6 VTEP's packets taken for a stranger's.
    pub fn remove_vtep(&self, address: IpAddr) {
        set(&self.vtep_ids, words_of(address), None);
    }

    /// The keys of the table of other PEs.
    pub fn members(&self) -> Vec<Membership> {
        self.members.borrow().keys().flatten().map(Membership).collect()
    }

    /// Sets or removes an entry of the table of other PEs. Returns `false` if that is full.
    pub fn set_member(&self, member: Membership, instance: Option<Instance>) -> bool {
        set(&self.members, member.0, instance.map(|instance| instance.0))
    }
}

/// An address as it lies in a packet.
pub(super) fn words_of(address: IpAddr) -> [u64; 2] {
    match address {
        IpAddr::V4(address) => [u32::from_ne_bytes(address.octets()).into(), 0],
        IpAddr::V6(address) => halves(address).map(u64::to_be),
    }
}

fn ipv6_of(words: [u64; 2]) -> IpAddr {
    let [high, low] = words.map(|word| u128::from(u64::from_be(word)));
    IpAddr::V6((high << 64 | low).into())
}

fn neighbor_key((domain, address): (DomainId, IpAddr)) -> Plain<NeighborKey> {
    Plain(NeighborKey {
        address: words_of(address),
        domain,
        version: if address.is_ipv4() { 4 } else { 6 },
    })
}

fn set<K: aya::Pod, V: aya::Pod>(
    map: &RefCell<HashMap<MapData, K, V>>,
    key: K,
    value: Option<V>,
) -> bool {
    let Some(value) = value else {
        // Removing fails only for a key that is absent.
        let _ = map.borrow_mut().remove(&key);
        return true;
    };
    map.borrow_mut().insert(key, value, 0).is_ok()
}

/// What the datapath has asked of the agent.
#[derive(Debug)]
pub struct Notice {
    /// What the agent is to do.
    pub kind: NoticeKind,
    /// Where the frame was last looked up.
    pub instance: Instance,
    /// The attachment that the frame came from.
    pub attachment: Option<AttachmentId>,
    /// A value whose meaning depends on the [`NoticeKind`].
    pub detail: u32,
    /// Whether `frame` is the whole frame.
    pub is_whole: bool,
    /// The first bytes of the frame.
    pub frame: Vec<u8>,
}

impl Notice {
    fn read(record: &[u8]) -> Option<Self> {
        let (head, frame) = record.split_at_checked(size_of::<overlay::Notice<0>>())?;
        let words: Vec<_> =
            head.as_chunks().0.iter().map(|&bytes| u32::from_ne_bytes(bytes)).collect();
        let [kind, instance, attachment, detail, length] = words.try_into().ok()?;
        Some(Self {
            kind: *NoticeKind::ALL.get(kind as usize)?,
            instance: Instance(instance),
            attachment: (attachment != u32::MAX).then_some(AttachmentId(attachment)),
            detail,
            is_whole: length as usize <= frame.len(),
            frame: frame[..frame.len().min(length as usize)].into(),
        })
    }
}

/// The agent's end of the ring of notices.
pub struct Notices(AsyncFd<RingBuf<MapData>>);

impl Notices {
    pub(super) fn new(object: &Object) -> Result<Self> {
        let ring: RingBuf<MapData> = open(object.map("NOTICES")?)?;
        // SAFETY: the ring owns its descriptor, and reading neither closes nor replaces it.
        let watched = unsafe { AsyncFd::register_with_interest(ring, Interest::READABLE) };
        Ok(Self(watched.map_err(std::io::Error::from).context("cannot watch the ring")?))
    }

    /// Waits until there may be notices.
    pub async fn ready(&mut self) {
        if let Ok(mut guard) = self.0.readable_mut().await {
            guard.clear_ready();
        }
    }

    /// The next notice. The caller goes on until there is none, before it waits again.
    pub fn take(&mut self) -> Option<Notice> {
        let ring = self.0.get_mut();
        std::iter::from_fn(|| ring.next().map(|record| Notice::read(&record))).flatten().next()
    }
}
