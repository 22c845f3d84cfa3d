//! The XDP and tc programs, and their maps. No other module knows aya.

mod capture_filter;
pub(crate) mod classifier;
mod devices;
mod egress;
mod filters;
mod gate;
mod grace;
mod handover;
mod instances;
mod overlay;
mod pins;
mod ports;
mod refusals;
mod rules;
mod screen;
mod seals;
mod settings;
mod stripping;
mod sys;
mod tables;
mod taps;
mod wiring;

use std::os::fd::AsRawFd;

use anyhow::{Context, Result, anyhow};
use aya::maps::{MapData, PerCpuArray, PerCpuValues};
use aya::programs::{ProgramError, TestRun, TestRunOptions, Xdp};
use aya::{Ebpf, EbpfLoader, Pod};
pub use capture_filter::Filter;
pub use devices::checks_offloads;
pub use egress::Replica;
pub use filters::{Bystanders, bystanders};
pub use grace::{Grace, Stamp};
pub use handover::PinnedState;
use instances::Binding;
pub use overlay::{Notice, Notices, OverlayTables};
pub use pins::{Pins, is_bpf};
pub use ports::{Port, Ports};
pub use screen::{CLOSED, ScreenTable};
pub use seals::check_seals;
pub use settings::{Helpers, settings};
pub use tables::Tables;
pub use taps::{Aim, Ring, Tap};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use weir_common::group::BUCKETS_PER_ROW;
use weir_common::next_hop::NextHopId;
use weir_common::overlay::MacEntry;
use weir_common::port::Outlet;
use weir_common::reason::Reason;
use weir_common::sample::{self, Sample};
use weir_common::steering::{Lanes, Steering};
use weir_common::{Settings, Shared, Traffic};
use weir_routing::config::Config;
use weir_routing::net::LinkIndex;

use crate::linux::kernel::Helper;
use crate::linux::ports::Role;

/// The program, as `cargo xtask build` compiled it.
pub static OBJECT: &[u8] = aya::include_bytes_aligned!("../../../bpf/forwarder.o");

const PROGRAM: &str = "weir";
/// The samples that are read at once, from all CPUs.
const MAX_SAMPLES: usize = 1 << 14;
/// Room in the ingress table for a port, and for its VLAN on each member of a bond.
const INLETS_PER_PORT: u32 = 64;

/// The ring of sFlow's samples, which holds some 2,700.
const SAMPLED_BYTES: u32 = 1 << 19;

/// For each group, a bit for each of the first 64 ports that it leads through.
pub type GroupPorts = std::rc::Rc<tables::Mapped<Shared<u64>>>;

/// Lets aya copy a plain structure of the shared crate.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Plain<T>(T);

// SAFETY: these are `repr(C)` structures of integers without padding.
unsafe impl Pod for Plain<Settings> {}
// SAFETY: as above.
unsafe impl Pod for Plain<Traffic> {}

// SAFETY: as above.
unsafe impl Pod for Plain<MacEntry> {}
// SAFETY: as above.
unsafe impl Pod for Plain<sample::Ring> {}

/// A loaded program, with the maps that are not in [`Tables`].
pub struct Datapath {
    ebpf: Ebpf,
    object: &'static [u8],
    entries: egress::Entries,
    instances: instances::Instances,
    outlets: tables::Mapped<Outlet>,
    draining: tables::Mapped<Shared<u64>>,
    group_ports: GroupPorts,
    /// How many samples each CPU had taken at the last reading.
    samples_read: Vec<u64>,
    /// What it was loaded with.
    pub settings: Settings,
}

impl Datapath {
    /// Creates empty maps. Each program is loaded when it is first needed.
    pub fn load(
        object: &'static [u8],
        settings: Settings,
        config: &Config,
    ) -> Result<(Self, Tables)> {
        let (constants, sizes, mut loader) = (Plain(settings), &config.tables, EbpfLoader::new());
        let Lanes { turns, steered, members } = settings.lanes;
        let words = turns.max(steered).max(members) + sizes.groups.0;
        overlay::size(&mut loader, &settings, sizes, &config.layout(), config.ports().len());
        let ports = (config.ports().len() as u32).max(1);
        if settings.sflow_threshold != 0 {
            loader.map_max_entries("SAMPLED", SAMPLED_BYTES);
        }
        let ebpf = loader
            .override_global("SETTINGS", &constants, true)
            .map_max_entries("NODES", sizes.trie_nodes.0)
            .map_max_entries("GROUPS", words)
            .map_max_entries("FLOWLETS", settings.flowlets.max(1))
            .map_max_entries("LOAD", ports)
            .map_max_entries("OUTLETS", ports)
            .map_max_entries("REFUSED", ports)
            .map_max_entries("SENDERS", ports * INLETS_PER_PORT)
            .map_max_entries("GROUP_PORTS", sizes.groups.0)
            .map_max_entries("INLETS", ports * INLETS_PER_PORT)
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
        let datapath = Self {
            outlets: tables::Mapped::new(map_data(&ebpf, "OUTLETS")?)?,
            draining: tables::Mapped::new(map_data(&ebpf, "DRAINING")?)?,
            group_ports: tables::Mapped::new(map_data(&ebpf, "GROUP_PORTS")?)?.into(),
            ebpf,
            object,
            entries: Default::default(),
            instances: Default::default(),
            samples_read: Vec::new(),
            settings,
        };
        datapath.screen()?.start(config);
        Ok((datapath, tables))
    }

    /// The table that the strict reverse-path check reads.
    pub fn group_ports(&self) -> GroupPorts {
        self.group_ports.clone()
    }

    /// Checks that the kernel accepts the programs that these settings call for, on a host with or
    /// without VLANs that XDP serves, and devices for which [`checks_offloads`] holds.
    pub fn verify(&mut self, has_trunks: bool, checks_offloads: bool) -> Result<()> {
        use filters::Program::{Guard, Host, Member, Mute, Port, Segment, SharedMember, Tenant};
        let Settings { vtep, segmenter_link, .. } = self.settings;
        let used = [
            (Port, true),
            (Host, self.has_host_program()),
            (Tenant, vtep != 0),
            (Guard, vtep != 0),
            (Member, vtep != 0),
            (SharedMember, vtep != 0),
            (Mute, vtep != 0),
            (Segment, segmenter_link != 0),
        ];
        for (program, _) in used.into_iter().filter(|(_, is_used)| *is_used) {
            self.classifier(program)?;
        }
        let roles = [(Role::Untagged, true), (Role::Trunk, has_trunks), (Role::Access, vtep != 0)];
        let binding = if checks_offloads { Binding::Offloads } else { Binding::None };
        for (role, _) in roles.into_iter().filter(|(_, is_used)| *is_used) {
            self.instance(role, binding)?;
        }
        Ok(())
    }

    /// The helpers that the programs send to, and the index that each must have.
    pub fn helpers(&self) -> impl Iterator<Item = (Helper, LinkIndex)> + use<> {
        let Settings { vxlan_link, segmenter_link, .. } = self.settings;
        let all = Helper::ALL.into_iter().zip([vxlan_link, segmenter_link].map(LinkIndex));
        all.filter(|(_, link)| link.0 != 0)
    }

    /// Whether the underlay's ports need a program on their egress.
    fn has_host_program(&self) -> bool {
        self.settings.measures_load != 0 || self.settings.steers_host != 0
    }

    /// The XDP program that asks nothing of a driver.
    fn program(&mut self) -> Result<&mut Xdp> {
        let program = self.ebpf.program_mut(PROGRAM).context("the object has no program")?;
        let program: &mut Xdp = program.try_into()?;
        if program.fd().is_err() {
            program.load().map_err(|error| refusal(PROGRAM, error))?;
        }
        Ok(program)
    }

    /// Copies the program's debug records to the log, for as long as the future is polled.
    pub fn log(&mut self) -> Result<impl Future<Output = ()> + use<>> {
        // By identifier, since `init` would take away a map that bound programs still need.
        let logger = aya_log::EbpfLogger::init_from_id(self.program()?.info()?.id())?;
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
        self.sum("PASSED", reason as u32)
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
        let Some(rings) = self.per_cpu::<Plain<sample::Ring>>("SAMPLES", 0) else {
            return Vec::new();
        };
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
        self.sum("LOAD", port)
    }

    fn sum(&self, name: &str, index: u32) -> u64 {
        self.per_cpu::<u64>(name, index).map_or(0, |counts| counts.iter().sum())
    }

    fn per_cpu<T: Pod>(&self, name: &str, index: u32) -> Option<PerCpuValues<T>> {
        PerCpuArray::try_from(self.ebpf.map(name)?).ok()?.get(&index, 0).ok()
    }

    /// Runs a frame through the program as if it had come in on the loopback interface. Sends
    /// nothing, and returns the verdict and the frame as the program left it.
    pub fn test_run(&mut self, frame: &[u8]) -> Result<(u32, Vec<u8>)> {
        run(self.program()?, frame)
    }

    /// The same for the tc program of a port.
    pub fn test_run_in_tc(&mut self, frame: &[u8]) -> Result<(u32, Vec<u8>)> {
        run(self.classifier(filters::Program::Port)?, frame)
    }

    /// Makes the loopback interface a port with this MAC address, for test runs.
    pub fn receive_on_loopback(&mut self, tables: &Tables, mac: [u8; 6]) -> Result<()> {
        wiring::open_loopback(self, tables, mac)
    }

    /// The instructions that are left once the verifier has removed what cannot run.
    pub fn instructions(&mut self) -> Result<u32> {
        let bytes = self.program()?.info()?.size_translated();
        Ok(bytes.context("the kernel does not give the program's size")? / 8)
    }

    fn descriptor(&self, map: &str) -> Result<std::os::fd::RawFd> {
        Ok(std::os::fd::AsFd::as_fd(map_data(&self.ebpf, map)?.fd()).as_raw_fd())
    }
}

fn run<P>(program: &mut P, frame: &[u8]) -> Result<(u32, Vec<u8>)>
where
    P: for<'a> TestRun<Opts<'a> = TestRunOptions<'a>, Result = aya::programs::TestRunResult>,
{
    let mut out = vec![0; frame.len()];
    let options =
        TestRunOptions { data_in: Some(frame), data_out: Some(&mut out), ..TestRunOptions::new() };
    let verdict = program.test_run(options)?.return_value;
    Ok((verdict, out))
}

/// Says in one line that the kernel has refused a program. The verifier's log is for debugging.
fn refusal(name: &str, error: ProgramError) -> anyhow::Error {
    tracing::debug!("{name}: {error}");
    let cause = match error {
        ProgramError::LoadError { io_error, .. } => io_error.to_string(),
        other => other.to_string(),
    };
    anyhow!(
        "the kernel refused the program {name} ({cause}); allow BPF in its security policy, or boot a newer kernel"
    )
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
