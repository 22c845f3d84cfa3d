//! The `bpf` system calls that aya does not offer.

use std::ffi::{CStr, CString};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use aya_obj::generated::{
    bpf_attach_type, bpf_attr, bpf_cmd, bpf_insn, bpf_map_type, bpf_prog_type,
};
use nix::time::{ClockId, clock_gettime};
use weir_routing::net::LinkIndex;

use super::object::XDP_PROGRAM;

const HAS_FRAGMENTS: u32 = 1 << 5;
const DEVICE_BOUND_ONLY: u32 = 1 << 6;
const LOG_STATISTICS: u32 = 4;

/// A program's instructions, and its licence.
pub type Code = (Vec<bpf_insn>, CString);

fn zeroed() -> bpf_attr {
    // SAFETY: a union of structures of integers.
    unsafe { std::mem::zeroed() }
}

/// # Safety
///
/// Each pointer in `attributes` must be valid for what the command does with it.
unsafe fn bpf(command: bpf_cmd, attributes: &mut bpf_attr) -> io::Result<i32> {
    // SAFETY: the union has the size given, and the caller vouches for its pointers.
    let result =
        unsafe { libc::syscall(libc::SYS_bpf, command, attributes, size_of::<bpf_attr>()) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as i32) }
}

/// # Safety
///
/// As for [`bpf`], and the command must return a new descriptor.
unsafe fn open(command: bpf_cmd, attributes: &mut bpf_attr) -> io::Result<OwnedFd> {
    // SAFETY: the caller's promise.
    unsafe { bpf(command, attributes).map(|descriptor| OwnedFd::from_raw_fd(descriptor)) }
}

/// Loads an XDP program. One that is bound to a device can call its driver's metadata functions.
pub fn load_xdp((code, license): &Code, device: Option<LinkIndex>) -> io::Result<OwnedFd> {
    let mut attributes = zeroed();
    // SAFETY: the union is zeroed, and the code, the licence and the log outlive the calls.
    unsafe {
        let load = &mut attributes.__bindgen_anon_3;
        load.prog_type = bpf_prog_type::BPF_PROG_TYPE_XDP as u32;
        load.expected_attach_type = bpf_attach_type::BPF_XDP as u32;
        load.insns = code.as_ptr() as u64;
        load.insn_cnt = code.len() as u32;
        load.license = license.as_ptr() as u64;
        load.prog_flags = HAS_FRAGMENTS | device.map_or(0, |_| DEVICE_BOUND_ONLY);
        load.prog_ifindex = device.map_or(0, |link| link.0);
        for (to, from) in load.prog_name.iter_mut().zip(XDP_PROGRAM.bytes()) {
            *to = from as _;
        }
        open(bpf_cmd::BPF_PROG_LOAD, &mut attributes).or_else(|error| {
            // The log costs time, so only a program that is refused is verified with one.
            let mut log = [0u8; 4096];
            let load = &mut attributes.__bindgen_anon_3;
            (load.log_level, load.log_size, load.log_buf) =
                (LOG_STATISTICS, log.len() as u32, log.as_mut_ptr() as u64);
            open(bpf_cmd::BPF_PROG_LOAD, &mut attributes).map_err(|_| {
                let said = CStr::from_bytes_until_nul(&log).unwrap_or_default().to_string_lossy();
                match said.lines().next() {
                    Some(cause) => io::Error::new(error.kind(), format!("{cause}: {error}")),
                    None => error,
                }
            })
        })
    }
}

pub fn pin(object: BorrowedFd<'_>, path: &Path) -> io::Result<()> {
    let (path, mut attributes) = (CString::new(path.as_os_str().as_bytes())?, zeroed());
    attributes.__bindgen_anon_4.pathname = path.as_ptr() as u64;
    attributes.__bindgen_anon_4.bpf_fd = object.as_raw_fd() as u32;
    // SAFETY: the path outlives the call.
    unsafe { bpf(bpf_cmd::BPF_OBJ_PIN, &mut attributes) }.map(drop)
}

fn open_pin(path: &Path) -> io::Result<OwnedFd> {
    let (path, mut attributes) = (CString::new(path.as_os_str().as_bytes())?, zeroed());
    attributes.__bindgen_anon_4.pathname = path.as_ptr() as u64;
    // SAFETY: the path outlives the call, which returns a descriptor.
    unsafe { open(bpf_cmd::BPF_OBJ_GET, &mut attributes) }
}

/// Attaches a program by a link. aya's calls take an interface's name, which can change meanwhile,
/// or a program that aya has loaded.
pub fn attach(
    program: BorrowedFd<'_>,
    link: LinkIndex,
    kind: bpf_attach_type,
    flags: u32,
) -> io::Result<OwnedFd> {
    let mut attributes = zeroed();
    attributes.link_create.__bindgen_anon_1.prog_fd = program.as_raw_fd() as u32;
    attributes.link_create.__bindgen_anon_2.target_ifindex = link.0;
    attributes.link_create.attach_type = kind as u32;
    attributes.link_create.flags = flags;
    // SAFETY: no pointers, and the call returns a descriptor.
    unsafe { open(bpf_cmd::BPF_LINK_CREATE, &mut attributes) }
}

/// Replaces the program of a pinned link in one step.
pub fn update(path: &Path, program: BorrowedFd<'_>) -> io::Result<()> {
    let (link, mut attributes) = (open_pin(path)?, zeroed());
    attributes.link_update.link_fd = link.as_raw_fd() as u32;
    attributes.link_update.__bindgen_anon_1.new_prog_fd = program.as_raw_fd() as u32;
    // SAFETY: no pointers.
    unsafe { bpf(bpf_cmd::BPF_LINK_UPDATE, &mut attributes) }.map(drop)
}

/// Detaches a pinned link now. Unpinning alone would do so some time later.
pub fn detach(path: &Path) -> io::Result<()> {
    let (link, mut attributes) = (open_pin(path)?, zeroed());
    attributes.link_detach.link_fd = link.as_raw_fd() as u32;
    // SAFETY: no pointers.
    unsafe { bpf(bpf_cmd::BPF_LINK_DETACH, &mut attributes) }.map(drop)
}

/// The most tcx programs that one side of an interface takes.
pub const MOST_LINKS: usize = 63;

/// The identifiers of the tcx programs on one side of an interface.
pub fn query(link: LinkIndex, kind: bpf_attach_type) -> io::Result<Vec<u32>> {
    let (mut ids, mut attributes) = (vec![0; MOST_LINKS], zeroed());
    attributes.query.__bindgen_anon_1.target_ifindex = link.0;
    attributes.query.attach_type = kind as u32;
    attributes.query.prog_ids = ids.as_mut_ptr() as u64;
    attributes.query.__bindgen_anon_2.prog_cnt = MOST_LINKS as u32;
    // SAFETY: the list has the length given, and outlives the call.
    unsafe { bpf(bpf_cmd::BPF_PROG_QUERY, &mut attributes) }?;
    ids.retain(|&id| id != 0);
    Ok(ids)
}

/// An array of maps that nothing reads. The kernel ends each update of one by waiting for every
/// running BPF program to return. `membarrier` would do the same, but not with `nohz_full`.
pub struct Barrier {
    outer: OwnedFd,
    inner: OwnedFd,
}

impl Barrier {
    pub fn new() -> io::Result<Self> {
        let create = |kind: bpf_map_type, inner: Option<&OwnedFd>| {
            let mut attributes = zeroed();
            // SAFETY: the union is zeroed, holds no pointer, and the call returns a descriptor.
            unsafe {
                let map = &mut attributes.__bindgen_anon_1;
                map.map_type = kind as u32;
                map.key_size = 4;
                map.value_size = 4;
                map.max_entries = 1;
                map.inner_map_fd = inner.map_or(0, AsRawFd::as_raw_fd) as u32;
                open(bpf_cmd::BPF_MAP_CREATE, &mut attributes)
            }
        };
        let inner = create(bpf_map_type::BPF_MAP_TYPE_ARRAY, None)?;
        Ok(Self { outer: create(bpf_map_type::BPF_MAP_TYPE_ARRAY_OF_MAPS, Some(&inner))?, inner })
    }

    /// Returns when every program that was running has finished.
    pub fn wait(&self) -> io::Result<()> {
        let (key, value, mut attributes) = (0u32, self.inner.as_raw_fd(), zeroed());
        attributes.__bindgen_anon_2.map_fd = self.outer.as_raw_fd() as u32;
        attributes.__bindgen_anon_2.key = &raw const key as u64;
        attributes.__bindgen_anon_2.__bindgen_anon_1.value = &raw const value as u64;
        // SAFETY: the key and the value have the map's sizes and outlive the call.
        unsafe { bpf(bpf_cmd::BPF_MAP_UPDATE_ELEM, &mut attributes) }.map(drop)
    }
}

/// Empties an entry of a device map.
pub fn delete_element(map: BorrowedFd<'_>, index: u32) -> io::Result<()> {
    let mut attributes = zeroed();
    attributes.__bindgen_anon_2.map_fd = map.as_raw_fd() as u32;
    attributes.__bindgen_anon_2.key = (&raw const index) as u64;
    // SAFETY: the key has the map's size, and outlives the call.
    unsafe { bpf(bpf_cmd::BPF_MAP_DELETE_ELEM, &mut attributes) }.map(drop)
}

/// The time so far from now, in nanoseconds of the clock that the programs read.
pub fn after(time: Duration) -> u64 {
    let now = clock_gettime(ClockId::CLOCK_MONOTONIC_COARSE).map(Duration::from);
    (now.unwrap_or_default() + time).as_nanos() as u64
}
