//! The XDP program and its maps. No other module knows aya.

mod bound;
mod egress;
mod grace;
mod handover;
mod hooks;
mod overlay;
mod pins;
mod ports;
mod rules;
mod settings;
mod sys;
mod tables;

use std::collections::BTreeSet;
use std::os::fd::AsRawFd;

use anyhow::{Context, Result, anyhow};
use aya::maps::{MapData, PerCpuArray, PerCpuValues};
use aya::programs::{TestRun, TestRunOptions, Xdp};
use aya::{Ebpf, EbpfLoader, Pod};
pub use egress::Replica;
pub use grace::{Grace, Stamp};
pub use handover::Inheritance;
pub use overlay::{Notice, Notices, OverlayTables};
pub use pins::{Pins, is_bpf};
pub use ports::{Attachment, Port, Ports};
pub use settings::settings;
pub use tables::Tables;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use weir_common::group::BUCKETS_PER_ROW;
use weir_common::next_hop::NextHopId;
use weir_common::overlay::StationEntry;
use weir_common::reason::Reason;
use weir_common::sample::{self, Ring, Sample};
use weir_common::steering::{Lanes, Steering};
use weir_common::{Settings, Traffic};

use crate::config::Config;
use crate::net::LinkIndex;

/// The program, as `cargo xtask build` compiled it.
pub static OBJECT: &[u8] = aya::include_bytes_aligned!("../../bpf/forwarder.o");

const PROGRAM: &str = "weir";
/// The samples that are read at once, from all CPUs.
const MAX_SAMPLES: usize = 1 << 14;

/// Lets aya copy a plain structure of the shared crate.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Plain<T>(T);

// SAFETY: these are `repr(C)` structures of integers without padding.
unsafe impl Pod for Plain<Settings> {}
// SAFETY: as above.
unsafe impl Pod for Plain<Traffic> {}

// SAFETY: as above.
unsafe impl Pod for Plain<StationEntry> {}
// SAFETY: as above.
unsafe impl Pod for Plain<Ring> {}

/// A loaded program, with the maps that are not in [`Tables`].
pub struct Datapath {
    ebpf: Ebpf,
    object: &'static [u8],
    entries: egress::Entries,
    /// Its tc attachments; `None` until it has taken over.
    hooks: Option<BTreeSet<(hooks::Hook, LinkIndex)>>,
    /// How many samples each CPU had taken at the last reading.
    samples_read: Vec<u64>,
    /// What it was loaded with.
    pub settings: Settings,
}

impl Datapath {
    /// Creates empty maps and loads the program, without attaching it.
    pub fn load(
        object: &'static [u8],
        settings: Settings,
        config: &Config,
    ) -> Result<(Self, Tables)> {
        let (constants, sizes, mut loader) = (Plain(settings), &config.tables, EbpfLoader::new());
        let Lanes { turns, steered, members } = settings.lanes;
        let words = turns.max(steered).max(members) + sizes.groups.0;
        overlay::size(&mut loader, &settings, sizes, &config.layout(), config.ports().len());
        let mut ebpf = loader
            .override_global("SETTINGS", &constants, true)
            .map_max_entries("NODES", sizes.trie_nodes.0)
            .map_max_entries("GROUPS", words)
            .map_max_entries("FLOWLETS", settings.flowlets.max(1))
            .map_max_entries("LOAD", (config.ports().len() as u32).max(1))
            .map_max_entries(
                "CURSORS",
                if config.uses(Steering::is_per_packet) { words } else { 1 },
            )
            .map_max_entries("BUCKETS", sizes.buckets.0.div_ceil(BUCKETS_PER_ROW))
            .map_max_entries("NEXT_HOPS", sizes.next_hops.0)
            .map_max_entries("FORWARDED", sizes.next_hops.0)
            .map_max_entries("LABELS", sizes.labels.0)
            .load(object)
            .context(
                "cannot create the BPF maps; if memory is short, lower the sizes in [tables]",
            )?;
        let tables = Tables::map(|name| map_data(&ebpf, name))?;
        rules::write(&tables.index().rules, config);
        program(&mut ebpf)?.load().context("the kernel refused the XDP program")?;
        let mut datapath = Self {
            ebpf,
            object,
            entries: Default::default(),
            hooks: None,
            samples_read: Vec::new(),
            settings,
        };
        if settings.vtep != 0 {
            datapath.classifier(hooks::Hook::Tenant)?;
        }
        if datapath.has_host_hook() {
            datapath.classifier(hooks::Hook::Host)?;
        }
        Ok((datapath, tables))
    }

    /// Copies the program's debug records to the log, for as long as the future is polled.
    pub fn log(&mut self) -> Result<impl Future<Output = ()> + use<>> {
        // By identifier, since `init` would take away a map that bound programs still need.
        let logger = aya_log::EbpfLogger::init_from_id(program(&mut self.ebpf)?.info()?.id())?;
        // SAFETY: the logger owns its descriptor, and `flush` neither closes nor replaces it.
        let logger = unsafe { AsyncFd::register_with_interest(logger, Interest::READABLE) };
        let mut logger = logger.map_err(std::io::Error::from)?;
        Ok(async move {
            while let Ok(mut ready) = logger.readable_mut().await {
                ready.get_inner_mut().flush();
                ready.clear_ready();
            }
        })
    }

    /// The packets that were passed to the kernel for a reason.
    pub fn passed(&self, reason: Reason) -> u64 {
        self.per_cpu::<u64>("PASSED", reason as u32).map_or(0, |counts| counts.iter().sum())
    }

    /// All that has been sent through an entry of the next-hop table.
    pub fn forwarded(&self, next_hop: NextHopId) -> Traffic {
        let counts = self.per_cpu::<Plain<Traffic>>("FORWARDED", next_hop.0.into());
        let cpus = counts.iter().flat_map(|counts| counts.iter());
        cpus.fold(Traffic::default(), |sum, Plain(cpu)| Traffic {
            packets: sum.packets + cpu.packets,
            bytes: sum.bytes + cpu.bytes,
        })
    }

    /// Some of the samples since the last call, each with how many it stands for.
    pub fn take_samples(&mut self) -> Vec<(Sample, f64)> {
        let Some(rings) = self.per_cpu::<Plain<Ring>>("SAMPLES", 0) else { return Vec::new() };
        self.samples_read.resize(rings.len(), 0);
        let news = rings
            .iter()
            .zip(&mut self.samples_read)
            .map(|(Plain(ring), read)| (ring, ring.count - std::mem::replace(read, ring.count)));
        let news: Vec<_> = news.filter(|(_, count)| *count > 0).collect();
        let most = sample::KEPT.min(MAX_SAMPLES.div_ceil(news.len().max(1)));
        let weighed = news.into_iter().flat_map(|(ring, count)| {
            let taken = most.min(count as usize);
            ring.latest().take(taken).map(move |sample| (sample, count as f64 / taken as f64))
        });
        weighed.collect()
    }

    /// The bytes that a port has been given to send, by XDP and by the kernel.
    pub fn port_bytes(&self, port: u32) -> u64 {
        self.per_cpu::<u64>("LOAD", port).map_or(0, |counts| counts.iter().sum())
    }

    fn per_cpu<T: Pod>(&self, name: &str, index: u32) -> Option<PerCpuValues<T>> {
        PerCpuArray::try_from(self.ebpf.map(name)?).ok()?.get(&index, 0).ok()
    }

    /// Runs a frame through the program as if it had come in on the loopback interface. Sends
    /// nothing, and returns the verdict and the frame as the program left it.
    pub fn test_run(&mut self, frame: &[u8]) -> Result<(u32, Vec<u8>)> {
        let mut out = vec![0; frame.len()];
        let options = TestRunOptions {
            data_in: Some(frame),
            data_out: Some(&mut out),
            ..TestRunOptions::new()
        };
        let verdict = program(&mut self.ebpf)?.test_run(options)?.return_value;
        Ok((verdict, out))
    }

    /// The instructions that are left once the verifier has removed what cannot run.
    pub fn instructions(&mut self) -> Result<u32> {
        let bytes = program(&mut self.ebpf)?.info()?.size_translated();
        Ok(bytes.context("the kernel does not give the program's size")? / 8)
    }

    fn descriptor(&self, map: &str) -> Result<std::os::fd::RawFd> {
        Ok(std::os::fd::AsFd::as_fd(map_data(&self.ebpf, map)?.fd()).as_raw_fd())
    }
}

fn program(ebpf: &mut Ebpf) -> Result<&mut Xdp> {
    Ok(ebpf.program_mut(PROGRAM).context("the object has no program")?.try_into()?)
}

fn map_data<'a>(ebpf: &'a Ebpf, name: &str) -> Result<&'a MapData> {
    use aya::maps::Map::{Array, DevMap, HashMap, PerCpuArray, RingBuf};
    match ebpf.map(name) {
        Some(Array(data) | PerCpuArray(data) | DevMap(data) | HashMap(data) | RingBuf(data)) => {
            Ok(data)
        }
        _ => Err(anyhow!("the object has no map {name}")),
    }
}
