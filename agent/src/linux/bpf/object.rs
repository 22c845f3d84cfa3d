//! The object file as aya has loaded it: its programs and its maps, by name.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, OwnedFd};

use anyhow::{Context, Result, anyhow};
use aya::maps::{Array, Map, MapData, MapError, PerCpuArray, PerCpuValues};
use aya::programs::{Program, ProgramError};
use aya::{Ebpf, EbpfLoader, Pod};
use weir_common::overlay::{MacEntry, NeighborKey};
use weir_common::{Settings, Traffic, sample};

/// The program, as `cargo xtask build` compiled it.
pub static OBJECT: &[u8] = aya::include_bytes_aligned!("../../../bpf/forwarder.o");

/// The name of the XDP program that asks nothing of a driver.
pub const XDP_PROGRAM: &str = "weir";

/// Lets aya copy a plain structure of the shared crate.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Plain<T>(pub T);

// SAFETY: these are `repr(C)` structures of integers without padding.
unsafe impl Pod for Plain<Settings> {}
// SAFETY: as above.
unsafe impl Pod for Plain<Traffic> {}
// SAFETY: as above.
unsafe impl Pod for Plain<MacEntry> {}
// SAFETY: as above.
unsafe impl Pod for Plain<NeighborKey> {}
// SAFETY: as above.
unsafe impl Pod for Plain<sample::Ring> {}

/// An object file whose maps exist. Each program is loaded when it is first asked for.
pub struct Object {
    ebpf: Ebpf,
    pub bytes: &'static [u8],
}

impl Object {
    /// Creates empty maps of these sizes, but with one entry at least.
    pub fn load(bytes: &'static [u8], settings: Settings, sizes: &[(&str, u32)]) -> Result<Self> {
        let (constants, mut loader) = (Plain(settings), EbpfLoader::new());
        for &(name, entries) in sizes {
            loader.map_max_entries(name, entries.max(1));
        }
        let loaded = loader.override_global("SETTINGS", &constants, true).load(bytes);
        let cure = "cannot create the BPF maps; if memory is short, lower the sizes in [tables]";
        Ok(Self { ebpf: loaded.context(cure)?, bytes })
    }

    /// A program that the kernel has accepted. The verifier's log of a refusal is for debugging.
    pub fn program<'a, P>(&'a mut self, name: &str) -> Result<&'a mut P>
    where
        &'a mut P: TryFrom<&'a mut Program, Error = ProgramError>,
    {
        let program = self.ebpf.program_mut(name).context("the object lacks a program")?;
        let outcome = match &mut *program {
            loaded if loaded.fd().is_ok() => Ok(()),
            Program::Xdp(program) => program.load(),
            Program::SchedClassifier(program) => program.load(),
            Program::RawTracePoint(program) => program.load(),
            _ => Err(ProgramError::UnexpectedProgramType),
        };
        let cause = match outcome.inspect_err(|error| tracing::debug!("{name}: {error}")) {
            Ok(()) => return Ok(program.try_into()?),
            Err(ProgramError::LoadError { io_error, .. }) => io_error.to_string(),
            Err(other) => other.to_string(),
        };
        Err(anyhow!(
            "the kernel refused the program {name} ({cause}); allow BPF in its security policy, or boot a newer kernel"
        ))
    }

    pub fn map(&self, name: &str) -> Result<&MapData> {
        use Map::{Array, DevMap, HashMap, LruHashMap, PerCpuArray, RingBuf};
        match self.ebpf.map(name) {
            Some(
                Array(it) | PerCpuArray(it) | DevMap(it) | HashMap(it) | LruHashMap(it)
                | RingBuf(it),
            ) => Ok(it),
            _ => Err(anyhow!("the object has no map {name}")),
        }
    }

    /// A descriptor of each map, by its name.
    pub fn descriptors(&self) -> Result<BTreeMap<String, OwnedFd>> {
        let copy =
            |name: &str| Ok((name.into(), self.map(name)?.fd().as_fd().try_clone_to_owned()?));
        self.ebpf.maps().map(|(name, _)| copy(name)).collect()
    }

    /// Each CPU's value at an index of a per-CPU array.
    pub fn per_cpu<T: Pod>(&self, name: &str, index: u32) -> Option<PerCpuValues<T>> {
        PerCpuArray::try_from(self.ebpf.map(name)?).ok()?.get(&index, 0).ok()
    }

    /// The total of a per-CPU counter.
    pub fn sum(&self, name: &str, index: u32) -> u64 {
        self.per_cpu::<u64>(name, index).map_or(0, |counts| counts.iter().sum())
    }
}

/// Opens a map as its type, on a descriptor of its own.
pub fn open<M: TryFrom<Map, Error = MapError>>(map: &MapData) -> Result<M> {
    let data = MapData::from_fd(map.fd().as_fd().try_clone_to_owned()?)?;
    Ok(Map::from_map_data(data)?.try_into()?)
}

/// A word that the programs test before they do what is mostly off.
pub struct Gate(pub Array<MapData, u32>);

impl Gate {
    pub fn set(&mut self, is_open: bool) {
        if let Err(error) = self.0.set(0, u32::from(is_open), 0) {
            tracing::error!("cannot switch a part of the datapath: {error}");
        }
    }
}
