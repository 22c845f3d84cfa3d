//! The tenants' maps.

use std::cell::RefCell;
use std::os::fd::AsFd;

use anyhow::{Context, Result};
use aya::EbpfLoader;
use aya::maps::{HashMap, Map, MapData, RingBuf};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use weir_common::overlay::{
    self, Attachment, AttachmentId, CELLS_PER_ROW, Domain, Errand, Instance, MacEntry, MacKey,
    Membership, PathList, PathListId, Port, Tunnel, Vrf,
};
use weir_common::steering::Steering;
use weir_common::{Settings, Shared};
use weir_routing::config::{Layout, TableSizes};

use super::tables::Mapped;
use super::{Datapath, Plain, map_data};

/// The bytes of the ring to the agent.
const RING: u32 = 1 << 21;

/// Without tenants, each map keeps its one element.
pub(super) fn size<'a>(
    loader: &mut EbpfLoader<'a>,
    settings: &Settings,
    sizes: &TableSizes,
    layout: &Layout,
    ports: usize,
) {
    let (ways, attachments) = (sizes.ways.0 + layout.fixed_ways(), layout.attachments.len() as u32);
    let entries = [
        ("ACCESS", ports as u32),
        ("ATTACHMENTS", attachments),
        ("DOMAINS", layout.domains.len() as u32),
        ("VRFS", layout.vrfs.len() as u32),
        ("WAYS", ways),
        ("WAY_CURSORS", if settings.steering != Steering::PACKET { 0 } else { ways }),
        ("LISTS", sizes.way_buckets.0.div_ceil(CELLS_PER_ROW)),
        ("TUNNELS", sizes.tunnels.0),
        ("TUNNEL_CURSORS", if settings.steering.is_per_packet() { sizes.tunnels.0 } else { 0 }),
        ("STATIONS", sizes.macs.0),
        ("MEMBERS", 2 * sizes.tunnels.0),
        ("BUDGETS", 2 * attachments + 2),
        ("NOTICES", RING),
    ];
    for (name, count) in entries.into_iter().filter(|_| settings.vtep != 0) {
        loader.map_max_entries(name, count.max(1));
    }
}

/// The tenants' tables.
pub struct OverlayTables {
    /// The ports.
    pub ports: Mapped<Port>,
    /// The attachments.
    pub attachments: Mapped<Attachment>,
    /// The domains.
    pub domains: Mapped<Domain>,
    /// The IP-VRFs.
    pub vrfs: Mapped<Vrf>,
    /// A [`PathList`] for each way.
    pub ways: Mapped<Shared<u64>>,
    /// The ways' cells.
    pub lists: Mapped<Shared<u32>>,
    /// The tunnels.
    pub tunnels: Mapped<Tunnel>,
    stations: RefCell<HashMap<MapData, u64, Plain<MacEntry>>>,
    members: RefCell<HashMap<MapData, u64, u32>>,
}

impl OverlayTables {
    pub(super) const NAMES: [&str; 9] = [
        "ACCESS",
        "ATTACHMENTS",
        "DOMAINS",
        "VRFS",
        "WAYS",
        "LISTS",
        "TUNNELS",
        "STATIONS",
        "MEMBERS",
    ];

    pub(super) fn map<'a>(by_name: impl Fn(&str) -> Result<&'a MapData>) -> Result<Self> {
        Ok(Self {
            ports: Mapped::new(by_name("ACCESS")?)?,
            attachments: Mapped::new(by_name("ATTACHMENTS")?)?,
            domains: Mapped::new(by_name("DOMAINS")?)?,
            vrfs: Mapped::new(by_name("VRFS")?)?,
            ways: Mapped::new(by_name("WAYS")?)?,
            lists: Mapped::new(by_name("LISTS")?)?,
            tunnels: Mapped::new(by_name("TUNNELS")?)?,
            stations: RefCell::new(duplicate(by_name("STATIONS")?)?.try_into()?),
            members: RefCell::new(duplicate(by_name("MEMBERS")?)?.try_into()?),
        })
    }

    /// A way; one that leads nowhere if there is none.
    pub fn way(&self, id: PathListId) -> PathList {
        PathList(self.ways.get(id.index()).map_or(0, |word| word.get()))
    }

    /// A copy of a way's cells.
    pub fn cells(&self, id: PathListId) -> Vec<u32> {
        let way = self.way(id);
        let count = if matches!(way.kind(), PathList::HOST | PathList::SUBNET) {
            0
        } else {
            way.span().len
        };
        self.lists
            .iter()
            .skip(way.span().start as usize)
            .take(count as usize)
            .map(|cell| cell.get())
            .collect()
    }

    /// An entry of the MAC table.
    pub fn station(&self, station: MacKey) -> Option<MacEntry> {
        self.stations.borrow().get(&station.0, 0).ok().map(|Plain(entry)| entry)
    }

    /// All of them.
    pub fn stations(&self) -> Vec<(MacKey, MacEntry)> {
        self.stations
            .borrow()
            .iter()
            .flatten()
            .map(|(key, Plain(entry))| (MacKey(key), entry))
            .collect()
    }

    /// Sets or removes one. Returns `false` if the table is full.
    pub fn set_station(&self, station: MacKey, entry: Option<MacEntry>) -> bool {
        set(&self.stations, station.0, entry.map(Plain))
    }

    /// The table of other PEs.
    pub fn members(&self) -> Vec<Membership> {
        self.members.borrow().keys().flatten().map(Membership).collect()
    }

    /// Sets or removes an entry of that. Returns `false` if it is full.
    pub fn set_member(&self, member: Membership, instance: Option<Instance>) -> bool {
        set(&self.members, member.0, instance.map(|instance| instance.0))
    }
}

fn set<V: aya::Pod>(map: &RefCell<HashMap<MapData, u64, V>>, key: u64, value: Option<V>) -> bool {
    let Some(value) = value else {
        // Removing fails only for a key that is absent.
        let _ = map.borrow_mut().remove(&key);
        return true;
    };
    map.borrow_mut().insert(key, value, 0).is_ok()
}

pub(super) fn duplicate(map: &MapData) -> Result<Map> {
    Ok(Map::from_map_data(MapData::from_fd(map.fd().as_fd().try_clone_to_owned()?)?)?)
}

/// What the datapath has asked of the agent.
#[derive(Debug)]
pub struct Notice {
    /// What to do.
    pub errand: Errand,
    /// Where the frame was last looked up.
    pub instance: Instance,
    /// The attachment that it came from.
    pub attachment: Option<AttachmentId>,
    /// See [`Errand`].
    pub detail: u32,
    /// Whether `frame` is all of it.
    pub is_whole: bool,
    /// The frame.
    pub frame: Vec<u8>,
}

impl Notice {
    fn read(record: &[u8]) -> Option<Self> {
        let (head, frame) = record.split_at_checked(size_of::<overlay::Notice<0>>())?;
        let words: Vec<_> =
            head.as_chunks().0.iter().map(|&bytes| u32::from_ne_bytes(bytes)).collect();
        let [errand, instance, attachment, detail, length] = words.try_into().ok()?;
        Some(Self {
            errand: *Errand::ALL.get(errand as usize)?,
            instance: Instance(instance),
            attachment: (attachment != u32::MAX).then_some(AttachmentId(attachment)),
            detail,
            is_whole: length as usize <= frame.len(),
            frame: frame[..frame.len().min(length as usize)].into(),
        })
    }
}

/// The agent's end of the ring.
pub struct Notices(AsyncFd<RingBuf<MapData>>);

impl Notices {
    /// Waits until there may be some.
    pub async fn ready(&mut self) {
        if let Ok(mut guard) = self.0.readable_mut().await {
            guard.clear_ready();
        }
    }

    /// The next one. The caller goes on until there is none, before it waits again.
    pub fn take(&mut self) -> Option<Notice> {
        std::iter::from_fn(|| self.0.get_mut().next().map(|record| Notice::read(&record)))
            .flatten()
            .next()
    }
}

impl Datapath {
    /// Opens the ring. Needs a tokio runtime.
    pub fn notices(&self) -> Result<Notices> {
        let ring: RingBuf<MapData> = duplicate(map_data(&self.ebpf, "NOTICES")?)?.try_into()?;
        // SAFETY: the ring owns its descriptor, and reading neither closes nor replaces it.
        let watched = unsafe { AsyncFd::register_with_interest(ring, Interest::READABLE) };
        Ok(Notices(watched.map_err(std::io::Error::from).context("cannot watch the ring")?))
    }
}
