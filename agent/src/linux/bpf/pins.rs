//! The directory in which attachments and tables outlive the agent.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use aya::programs::{ProgramInfo, loaded_programs};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};
use tracing::info;
use weir_routing::net::LinkIndex;

use super::sys;
use super::tc::{BEFORE, Place, Program, linked_program};
use crate::linux::kernel::{Link, clsact, with_mtu};
use crate::linux::preflight::{self, Release, has_tcx};

/// The largest MTU at which every virtio_net changes its XDP program.
const VIRTIO_MTU: u32 = 3498;
const SYSTEM_MOUNT: &str = "/sys/fs/bpf";
/// The source name of a file system that Weir mounted on the directory itself.
const OWN_MOUNT: &str = "weir";
const LINK: &str = "link-";
const QDISC: &str = "clsact-";
const TABLES: &str = "tables";
const SCRATCH: &str = "scratch";

/// The pin directory, locked against other agents.
#[derive(Clone)]
pub struct Pins {
    directory: PathBuf,
    lock: Arc<File>,
}

impl Pins {
    /// Creates the directory, mounting a BPF file system if it would not be on one.
    pub fn create(directory: &Path) -> Result<Self> {
        let name = directory.display();
        // A container or a service may be allowed neither to mount nor to make the directory.
        let cure = || {
            format!(
                "cannot put {name} on a BPF file system; mount one there, or choose another pin-dir"
            )
        };
        if directory.starts_with(SYSTEM_MOUNT) && !is_bpf(SYSTEM_MOUNT.as_ref()) {
            mount_bpf("bpf", SYSTEM_MOUNT.as_ref()).with_context(cure)?;
        }
        DirBuilder::new().recursive(true).mode(0o700).create(directory).with_context(cure)?;
        if !is_bpf(directory) {
            let empty = fs::read_dir(directory).with_context(cure)?.next().is_none();
            ensure!(empty, "{name} holds files that a mount would hide; choose another pin-dir");
            mount_bpf(OWN_MOUNT, directory).with_context(cure)?;
        }
        Self::open(directory)?.with_context(cure)
    }

    /// Opens the directory, if it exists on a BPF file system.
    pub fn open(directory: &Path) -> Result<Option<Self>> {
        if !is_bpf(directory) {
            return Ok(None);
        }
        let name = directory.display();
        let lock = File::open(directory).with_context(|| format!("cannot open {name}"))?;
        if lock.try_lock().is_err() {
            bail!("another agent is using {name}; stop it, or give this one its own pin-dir");
        }
        Ok(Some(Self { directory: directory.into(), lock: lock.into() }))
    }

    pub(super) fn link(&self, link: LinkIndex) -> PathBuf {
        self.directory.join(format!("{LINK}{}", link.0))
    }

    pub(super) fn tables(&self) -> PathBuf {
        self.directory.join(TABLES)
    }

    /// Whether an interface's pinned XDP link is what runs there. One from another network namespace
    /// can have the same index.
    pub(super) fn is_running(&self, index: LinkIndex, link: &Link) -> bool {
        linked_program(&self.link(index)).is_ok_and(|id| Some(id) == link.xdp_program)
    }

    /// A name that is free to use for a moment.
    pub(super) fn scratch(&self) -> PathBuf {
        let path = self.directory.join(SCRATCH);
        let _ = fs::remove_file(&path).or_else(|_| remove_directory(&path));
        path
    }

    /// The interfaces that have a pinned XDP link.
    pub(super) fn links(&self) -> io::Result<Vec<LinkIndex>> {
        self.numbered(LINK)
    }

    /// The interfaces whose index follows this prefix in the name of a pin.
    fn numbered(&self, prefix: &str) -> io::Result<Vec<LinkIndex>> {
        let number =
            |entry: fs::DirEntry| entry.file_name().to_str()?.strip_prefix(prefix)?.parse().ok();
        Ok(fs::read_dir(&self.directory)?.flatten().filter_map(number).map(LinkIndex).collect())
    }

    /// Detaches the XDP program from an interface.
    pub(super) fn detach(&self, link: LinkIndex) -> io::Result<()> {
        let release = || Self::release(&self.link(link));
        // Before Linux 6.3, virtio_net accepts a jumbo MTU while it runs a program, and then
        // refuses to give the program up.
        let is_stuck = |it: Link| {
            it.driver == "virtio_net" && it.mtu > VIRTIO_MTU && self.is_running(link, &it)
        };
        if preflight::release() < Release(6, 3) && Link::read(link).is_ok_and(is_stuck) {
            return with_mtu(link, VIRTIO_MTU, release);
        }
        release()
    }

    /// The tc programs that have a pin.
    pub(super) fn places(&self) -> io::Result<Vec<Place>> {
        let mut places = Vec::new();
        for program in Program::ALL {
            let links = self.numbered(&program.pin_prefix())?;
            places.extend(links.into_iter().map(|link| Place(program, link)));
        }
        Ok(places)
    }

    /// Whether what is pinned for a place runs there. An interface of another network namespace, or
    /// one that has gone, can have had the same index.
    pub(super) fn holds(&self, place: Place) -> bool {
        let path = place.pin(&self.directory);
        let (running, pinned) = match has_tcx() {
            true => (place.tcx_programs(), linked_program(&path).ok()),
            false => {
                (place.filter().programs(), ProgramInfo::from_pin(path).ok().map(|it| it.id()))
            }
        };
        running.is_ok_and(|running| pinned.is_some_and(|id| running.contains(&id)))
    }

    /// Whether a Weir with other pins has this program there, which would run before this one's.
    /// A clsact filter has one place, in which the later takes over from the earlier.
    pub(super) fn has_rival(&self, place: Place) -> bool {
        if !has_tcx() || self.holds(place) {
            return false;
        }
        let (ids, name) = (place.tcx_programs().unwrap_or_default(), Some(place.0.name()));
        let is_rival = |it: ProgramInfo| ids.contains(&it.id()) && it.name_as_str() == name;
        !ids.is_empty() && loaded_programs().flatten().any(is_rival)
    }

    /// Attaches and pins a tc program. An earlier agent's is replaced in one step.
    pub(super) fn attach_filter(&self, place: Place, code: BorrowedFd<'_>) -> io::Result<()> {
        let (Place(program, link), path) = (place, place.pin(&self.directory));
        if has_tcx() && self.holds(place) {
            return sys::update(&path, code);
        } else if let Some(cause) = place.conflict()? {
            return Err(io::Error::other(cause));
        } else if has_tcx() {
            Self::release(&path)?;
            let flags = if program.goes_first() { BEFORE } else { 0 };
            return sys::pin(sys::attach(code, link, program.attach_type(), flags)?.as_fd(), &path);
        }
        if place.filter().ensure_qdisc()? {
            fs::create_dir_all(self.qdisc(link))?;
        }
        // The record comes first, so that no filter is ever without one.
        if !path.exists() {
            sys::pin(code, &path)?;
        }
        place.filter().set(code, program.name())?;
        let draft = self.scratch();
        sys::pin(code, &draft).and_then(|()| fs::rename(draft, path))
    }

    pub(super) fn detach_filter(&self, place: Place) -> io::Result<()> {
        if !has_tcx() {
            // The filter has gone already if its interface has.
            // The qdisc stays, since the kernel drops what an interface sends while it takes one off.
            let _ = place.filter().remove();
        }
        Self::release(&place.pin(&self.directory))
    }

    /// Detaches every pinned tc program but these.
    pub(super) fn retain_filters(&self, kept: &BTreeSet<Place>) -> io::Result<()> {
        // Those that feed the segmenter go before the one that empties it.
        let mut unwanted = self.places()?.into_iter().rev().filter(|place| !kept.contains(place));
        unwanted.try_for_each(|place| self.detach_filter(place))
    }

    /// The directory that records that Weir has made an interface's clsact qdisc. This file system
    /// holds no plain files.
    fn qdisc(&self, link: LinkIndex) -> PathBuf {
        self.directory.join(format!("{QDISC}{}", link.0))
    }

    pub(super) fn forget_qdisc(&self, link: LinkIndex) -> io::Result<()> {
        remove_directory(&self.qdisc(link))
    }

    /// Detaches and unpins a link, if it exists.
    fn release(path: &Path) -> io::Result<()> {
        match sys::detach(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            // Should that have failed, the program still goes with its last reference.
            _ => fs::remove_file(path),
        }
    }

    /// Detaches the programs and unpins everything.
    pub fn clear(&self) -> io::Result<()> {
        self.links()?.into_iter().try_for_each(|link| self.detach(link))?;
        self.retain_filters(&Default::default())?;
        for link in self.numbered(QDISC)? {
            // A qdisc that others have put filters on is theirs now.
            let _ = clsact::remove_qdisc_if_empty(link);
            self.forget_qdisc(link)?;
        }
        self.scratch();
        remove_directory(&self.tables())
    }

    /// Removes the directory, and the mount that Weir made on it, if it holds no pin.
    pub fn remove_if_empty(self) -> io::Result<()> {
        // A new BPF file system may come with some iterators of the kernel's own.
        let is_pin = |entry: fs::DirEntry| entry.path().extension().is_none_or(|e| e != "debug");
        if fs::read_dir(&self.directory)?.flatten().any(is_pin) {
            return Ok(());
        }
        drop(self.lock);
        let ours = format!("{OWN_MOUNT} {} bpf ", self.directory.canonicalize()?.display());
        if fs::read_to_string("/proc/self/mounts")?.lines().any(|line| line.starts_with(&ours)) {
            umount2(&self.directory, MntFlags::MNT_DETACH)?;
        }
        // Somebody else's mount point stays. In a container, it can be on a read-only root.
        let stays = [io::ErrorKind::ResourceBusy, io::ErrorKind::ReadOnlyFilesystem];
        match fs::remove_dir(&self.directory) {
            Err(error) if !stays.contains(&error.kind()) => Err(error),
            _ => Ok(()),
        }
    }
}

/// Whether a path exists on a BPF file system.
pub fn is_bpf(path: &Path) -> bool {
    statfs(path).is_ok_and(|found| found.filesystem_type() == BPF_FS_MAGIC)
}

fn mount_bpf(source: &str, at: &Path) -> nix::Result<()> {
    let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;
    mount(Some(source), at, Some("bpf"), flags, Some("mode=0700"))?;
    info!("mounted a BPF file system on {}", at.display());
    Ok(())
}

fn remove_directory(path: &Path) -> io::Result<()> {
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}
