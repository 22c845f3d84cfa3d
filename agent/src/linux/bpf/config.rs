//! The part of the configuration that is fixed when the programs are loaded.

use weir_bgp::{Asn, RouterId};
use weir_common::group::BUCKETS_PER_ROW;
use weir_common::overlay::{CELLS_PER_ROW, NOTICE_RING_BYTES};
use weir_common::steering::{Steering, TableOffsets};
use weir_common::{MAX_PORTS, Settings};
use weir_routing::config::{Config, Evpn, Interval, Layout, Modes, Room, TableSizes};

/// Room in the ingress table for a port, and for its VLAN on each member of a bond.
const INGRESS_KEYS_PER_PORT: u32 = 64;
/// The same on average, for as many ports as reloads can add.
const SPARE_KEYS_PER_PORT: u32 = 16;
/// The bytes of the ring of sFlow's samples, which holds some 2,700.
const SAMPLED_BYTES: u32 = 1 << 19;
/// The budgets for notices that can be in use at once.
const BUDGETS: u32 = 1 << 14;
/// Room for the other PEs of each circuit on a segment, and for the circuits that reloads add.
const PEERS_PER_CIRCUIT: u32 = 4;
const SPARE_CIRCUITS: u32 = 4096;

/// The entries of a tenants' table of some size: that many for anyone, and a reserve for those who have few.
pub fn with_reserve(size: u32) -> u32 {
    size + size / 4
}

/// All that the programs, their maps and the FIB are made from. A reload that changes this value
/// builds a new datapath, unless it only adds ports and VRFs.
#[derive(Clone, Debug, PartialEq)]
pub struct DatapathConfig {
    /// The sizes of the maps.
    pub tables: TableSizes,
    /// What decides each packet's mode or action.
    pub modes: Modes,
    /// The metric of BGP's routes, which the kernel's own compete with.
    pub metric: u32,
    pub(super) ports: usize,
    pub(super) hash_seed: Option<u64>,
    pub(super) hash_flow_label: bool,
    pub(super) hash_queue_pair: bool,
    pub(super) flowlet_gap: Interval,
    pub(super) host_traffic: Option<bool>,
    pub(super) takes_labels: bool,
    pub(super) measures_load: bool,
    pub(super) needs_segmenter: bool,
    pub(super) bgp_port: u16,
    pub(super) sampling_rate: Option<u32>,
    /// The PE is made with the tables, so all that it is made from is here.
    pub(super) evpn: Option<(Evpn, RouterId, Asn)>,
    /// The numbers of the tenants' VRFs and ports.
    pub layout: Layout,
}

impl DatapathConfig {
    /// Takes the datapath's part of a configuration.
    pub fn new(config: &Config) -> Self {
        Self {
            tables: config.tables.clone(),
            modes: config.modes(),
            metric: config.kernel.metric.0,
            ports: config.ports().len(),
            hash_seed: config.forwarding.hash_seed,
            hash_flow_label: config.forwarding.hash_flow_label,
            hash_queue_pair: config.forwarding.hash_roce_qp,
            flowlet_gap: config.forwarding.flowlet_gap,
            host_traffic: config.forwarding.host_traffic,
            takes_labels: config.takes_labels(),
            measures_load: config.measures_load(),
            needs_segmenter: config.needs_segmenter(),
            bgp_port: config.router.port.0 as u16,
            sampling_rate: config.sflow.as_ref().map(|sflow| sflow.sampling_rate.0),
            evpn: config
                .evpn
                .as_ref()
                .map(|evpn| (evpn.without_tenants(), config.router.id, config.public_asn())),
            layout: config.layout(),
        }
    }

    /// What this becomes under a new configuration, if the same programs and maps serve that.
    pub fn extended(&self, config: &Config) -> Option<Self> {
        let mut new = Self::new(config);
        new.layout = self.layout.extended(&new.layout)?;
        // Programs without any port lack what ports need.
        let fixed =
            |it: &Self| Self { ports: it.ports.min(1), layout: Layout::default(), ..it.clone() };
        (fixed(self) == fixed(&new)).then_some(new)
    }

    /// Whether a group's first buckets are interleaved, and not laid out so that flows stay put.
    pub fn is_interleaved(&self) -> bool {
        !self.modes.uses(|steering| !steering.is_per_packet())
    }

    /// Where the words of the per-mode bucket tables are in the group table.
    pub fn mode_offsets(&self) -> TableOffsets {
        let mut last = 0;
        let mut offset = |is_needed: bool| {
            last += u32::from(is_needed) * self.tables.groups.0;
            u32::from(is_needed) * last
        };
        TableOffsets {
            round_robin: offset(self.modes.uses(Steering::is_per_packet) && !self.is_interleaved()),
            adaptive: offset(self.modes.uses(Steering::is_adaptive)),
            members: offset(self.modes.uses(Steering::has_flowlets)),
        }
    }

    /// The entries that each map needs. One that is not listed keeps the object file's size.
    pub(super) fn map_sizes(&self, settings: &Settings) -> Vec<(&'static str, u32)> {
        let (sizes, layout, ports) =
            (&self.tables, &self.layout, if self.ports > 0 { MAX_PORTS } else { 1 });
        let TableOffsets { round_robin, adaptive, members } = settings.offsets;
        let words = round_robin.max(adaptive).max(members) + sizes.groups.0;
        let keys = (self.ports as u32 * INGRESS_KEYS_PER_PORT).max(ports * SPARE_KEYS_PER_PORT);
        let mut maps = vec![
            ("NODES", sizes.trie_nodes.0),
            ("GROUPS", words),
            ("FLOWLETS", settings.flowlets),
            ("LOAD", ports),
            ("OUTLETS", ports),
            ("REFUSED", ports),
            ("SENDERS", keys),
            ("GROUP_PORTS", sizes.groups.0),
            ("INLETS", keys),
            ("CURSORS", if self.modes.uses(Steering::is_per_packet) { words } else { 0 }),
            ("BUCKETS", sizes.buckets.0.div_ceil(BUCKETS_PER_ROW)),
            ("NEXT_HOPS", sizes.next_hops.0),
            ("FORWARDED", sizes.next_hops.0),
            ("LABELS", sizes.labels.0),
        ];
        maps.extend((settings.sflow_threshold != 0).then_some(("SAMPLED", SAMPLED_BYTES)));
        if settings.vtep.0 != 0 {
            let on_segments = layout.attachments.iter().filter(|it| it.segment.is_some());
            let circuits: u32 = on_segments.map(|it| it.circuits.len() as u32).sum();
            let [lists, buckets, tunnels, macs] =
                [sizes.ways.0, sizes.way_buckets.0, sizes.tunnels.0, sizes.macs.0]
                    .map(with_reserve);
            let (path_lists, tunnels) = (lists + layout.fixed_path_lists(), tunnels.min(1 << 16));
            let vteps = if settings.has_ipv6_vtep != 0 { tunnels } else { 0 };
            let Room { attachments, domains, vrfs } = layout.room;
            maps.extend([
                ("ACCESS", ports),
                ("ATTACHMENTS", attachments),
                ("DOMAINS", domains),
                ("VRFS", vrfs),
                ("WAYS", path_lists),
                ("WAY_CURSORS", if settings.steering == Steering::PACKET { path_lists } else { 0 }),
                ("LISTS", buckets.div_ceil(CELLS_PER_ROW)),
                ("TUNNELS", tunnels),
                ("TUNNEL_CURSORS", if settings.steering.is_per_packet() { tunnels } else { 0 }),
                ("STATIONS", macs),
                ("NEIGHBORS", 2 * macs + 4 * domains),
                ("VTEPS", vteps),
                ("VTEP_IDS", vteps),
                ("MEMBERS", 2 * tunnels + PEERS_PER_CIRCUIT * (2 * circuits + SPARE_CIRCUITS)),
                ("BUDGETS", BUDGETS),
                ("NOTICES", NOTICE_RING_BYTES),
            ]);
        }
        maps
    }
}
