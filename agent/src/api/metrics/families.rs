//! The metrics. A label's values come from the configuration or from a fixed list, and never from
//! routes or from what a peer says.

use std::collections::BTreeMap;

use prometheus::{CounterVec, GaugeVec, Opts, Registry, Result, TextEncoder};
use weir_routing::bfd;

use crate::api::report::{BypassKind, Counters, Group, Neighbor, Overview, Port, Table};

/// With fewer samples, a group's error would be mostly that of sampling.
const ENOUGH_SAMPLES: u64 = 200;

struct Metrics(Registry);

/// A metric's name, its help, and its value for one thing.
type Row<T> = (&'static str, &'static str, fn(&T) -> Option<f64>);

fn flag(value: bool) -> Option<f64> {
    Some(u8::from(value).into())
}

const NEIGHBORS: &[Row<Neighbor>] = &[
    ("neighbor_up", "Whether the session is established.", |it| flag(it.session.is_some())),
    ("neighbor_establishments_total", "How often it has been established.", |it| {
        Some(it.establishments as f64)
    }),
    ("neighbor_drained", "Whether traffic is being moved off it.", |it| flag(it.drained)),
    ("neighbor_accepted_paths", "Its paths in the table.", |it| {
        Some(it.session.as_ref()?.accepted.into())
    }),
    ("neighbor_refused_paths_total", "Its paths that looped or were rejected.", |it| {
        Some(it.session.as_ref()?.refused as f64)
    }),
    ("neighbor_stale_paths", "Its paths that are kept while it restarts.", |it| {
        Some(it.stale.into())
    }),
    ("neighbor_advertised_prefixes", "The prefixes sent to it.", |it| {
        Some(it.session.as_ref()?.advertised as f64)
    }),
    ("neighbor_bfd_up", "Whether its BFD session is up.", |it| {
        flag(it.session.as_ref()?.bfd? == bfd::State::Up)
    }),
];

const PORTS: &[Row<Port>] = &[
    ("port_up", "Whether it has carrier and the program.", |it| flag(it.up)),
    ("port_native", "Whether the program runs in its driver.", |it| flag(it.xdp == "native")),
    ("port_redirect", "Whether XDP sends through it.", |it| flag(it.redirect)),
    ("port_bandwidth_bytes_per_second", "What it can carry.", |it| Some(it.bandwidth? / 8.0)),
    ("port_sent_packets_total", "The packets that Weir has sent through it.", |it| {
        Some(it.packets as f64)
    }),
    ("port_sent_bytes_total", "Their bytes, from the IP header on.", |it| Some(it.bytes as f64)),
    ("port_refused_packets_total", "The redirected frames that its driver has dropped.", |it| {
        Some(it.refused as f64)
    }),
];

const TABLES: &[Row<Table>] = &[
    ("table_used_slots", "The slots in use.", |it| Some(it.used.into())),
    ("table_slots", "All slots.", |it| Some(it.size.into())),
];

const ROUTER: &[Row<Counters>] = &[
    ("bgp_prefixes", "The prefixes that BGP has.", |it| Some(it.bgp_prefixes as f64)),
    ("evpn_routes", "The EVPN routes that BGP has.", |it| Some(it.evpn_routes as f64)),
    ("datapath_prefixes", "The prefixes in the datapath.", |it| Some(it.datapath_prefixes as f64)),
    (
        "overflowed_prefixes",
        "The prefixes and regions left to the kernel for want of room.",
        |it| Some(it.overflowed as f64),
    ),
    ("regroupings_total", "How often a change moved more flows than necessary.", |it| {
        Some(it.regroupings as f64)
    }),
    ("stale_prefixes", "The earlier agent's entries that are not confirmed yet.", |it| {
        Some(it.stale_prefixes as f64)
    }),
    ("mirror_backlog_routes", "The changes that the kernel has yet to see.", |it| {
        Some(it.mirror_backlog as f64)
    }),
    ("refused_capacity_reports_total", "The capacity reports that were not taken.", |it| {
        Some(it.refused_reports as f64)
    }),
    ("restarting", "Whether the agent waits for its neighbours after a restart.", |it| {
        flag(it.restarting)
    }),
    ("overruled_prefixes", "The BGP prefixes for which a route of the kernel's wins.", |it| {
        Some(it.overruled_prefixes as f64)
    }),
    ("kernel_rereads_total", "How often the kernel's route tables were read again.", |it| {
        Some(it.kernel_rereads as f64)
    }),
    ("lost_samples_total", "The samples that sFlow could not send.", |it| {
        Some(it.lost_samples? as f64)
    }),
    ("bmp_up", "Whether the BMP collector is connected.", |it| flag(it.bmp_connected?)),
];

/// The text of a scrape.
pub fn render(Overview { neighbors, counters, groups }: &Overview) -> Result<String> {
    let metrics = Metrics(Registry::new());
    metrics.add("build_info", "The version.", &["version"], [(env!("CARGO_PKG_VERSION"), 1.0)])?;
    metrics.rows(NEIGHBORS, &["neighbor"], neighbors.iter().map(|it| (&*it.name, it)))?;
    metrics.rows(PORTS, &["port"], counters.ports.iter().map(|it| (&*it.name, it)))?;
    metrics.rows(TABLES, &["table"], counters.tables.iter().map(|(name, it)| (&**name, it)))?;
    metrics.rows(ROUTER, &[], [("", counters)].into_iter())?;
    let passed = counters.passed.iter().map(|(reason, &count)| (&**reason, count as f64));
    metrics.add(
        "passed_packets_total",
        "The packets that XDP passed to the kernel, or dropped.",
        &["reason"],
        passed,
    )?;
    let kinds = BypassKind::ALL.map(|kind| {
        (kind.to_string(), counters.bypasses.iter().filter(|it| it.kind == kind).count())
    });
    let kinds = kinds.iter().map(|(kind, count)| (&**kind, *count as f64));
    metrics.add(
        "bypassed",
        "The things on the host that Weir's packets do not meet.",
        &["kind"],
        kinds,
    )?;
    metrics.shares(groups, &counters.ports)?;
    TextEncoder::new().encode_to_string(&metrics.0.gather())
}

impl Metrics {
    /// Adds a metric with one label or none. Its name says whether it is a counter.
    fn add<'a>(
        &self,
        name: &str,
        help: &str,
        label: &[&str],
        values: impl IntoIterator<Item = (&'a str, f64)>,
    ) -> Result<()> {
        let (options, values) = (Opts::new(name, help).namespace("weir"), values.into_iter());
        if name.ends_with("_total") {
            let counter = CounterVec::new(options, label)?;
            for (key, value) in values {
                counter.with_label_values(&[key][..label.len()]).inc_by(value)
            }
            self.0.register(Box::new(counter))
        } else {
            let gauge = GaugeVec::new(options, label)?;
            for (key, value) in values {
                gauge.with_label_values(&[key][..label.len()]).set(value);
            }
            self.0.register(Box::new(gauge))
        }
    }

    fn rows<'a, T: 'a>(
        &self,
        rows: &[Row<T>],
        label: &[&str],
        things: impl Iterator<Item = (&'a str, &'a T)> + Clone,
    ) -> Result<()> {
        rows.iter().try_for_each(|(name, help, value)| {
            self.add(
                name,
                help,
                label,
                things.clone().filter_map(|(key, thing)| Some((key, value(thing)?))),
            )
        })
    }

    fn shares(&self, groups: &[Group], ports: &[Port]) -> Result<()> {
        let busy = || {
            groups.iter().filter(|group| group.samples >= ENOUGH_SAMPLES && group.members.len() > 1)
        };
        let worst = busy().filter_map(Group::share_error).fold(0.0, f64::max);
        self.add(
            "share_error_ratio",
            "The part of the worst busy group's traffic that is on the wrong member.",
            &[],
            [("", worst)],
        )?;

        let total: f64 = busy().filter_map(|group| group.measured_rate).sum();
        let mut shares: BTreeMap<_, _> = ports.iter().map(|port| (&*port.name, [0.0; 2])).collect();
        for group in busy() {
            let weight = group.measured_rate.unwrap_or(0.0) / total;
            for member in &group.members {
                if let Some([wanted, measured]) = shares.get_mut(&*member.next_hop.interface) {
                    *wanted += weight * member.aim();
                    *measured += weight * member.measured_share.unwrap_or(0.0);
                }
            }
        }
        let column = |at: usize| shares.iter().map(move |(&port, both)| (port, both[at]));
        self.add(
            "port_wanted_share_ratio",
            "The part of the busy groups' traffic that it should carry.",
            &["port"],
            column(0),
        )?;
        self.add("port_measured_share_ratio", "The part that it does carry.", &["port"], column(1))
    }
}
