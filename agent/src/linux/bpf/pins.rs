//! The directory in which attachments and tables outlive the agent.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use aya::programs::links::{FdLink, PinnedLink};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};
use tracing::info;
use weir_routing::net::LinkIndex;

use super::sys;
use crate::linux::kernel::{Link, with_mtu};
use crate::linux::preflight::{self, Release};

/// The largest MTU at which every virtio_net changes its XDP program.
const VIRTIO_MTU: u32 = 3498;
const SYSTEM_MOUNT: &str = "/sys/fs/bpf";
/// The source name of a file system that Weir mounted on the directory itself.
const OWN_MOUNT: &str = "weir";
const LINK: &str = "link-";
const FILTER: &str = "tc-";
const QDISC: &str = "clsact-";
const TABLES: &str = "tables";
const SCRATCH: &str = "scratch";

/// The pin directory, locked against other agents.
pub struct Pins {
    directory: PathBuf,
    lock: File,
}

impl Pins {
    /// Creates the directory, mounting a BPF file system if it would not be on one.
    pub fn create(directory: &Path) -> Result<Self> {
        let cure = || {
            format!("cannot make {} a BPF directory; choose another pin-dir", directory.display())
        };
        if directory.starts_with(SYSTEM_MOUNT) && !is_bpf(SYSTEM_MOUNT.as_ref()) {
            mount_bpf("bpf", SYSTEM_MOUNT.as_ref()).with_context(cure)?;
        }
        DirBuilder::new().recursive(true).mode(0o700).create(directory).with_context(cure)?;
        if !is_bpf(directory) {
            let empty = fs::read_dir(directory).with_context(cure)?.next().is_none();
            ensure!(
                empty,
                "{} holds files that a mount would hide; choose another pin-dir",
                directory.display()
            );
            mount_bpf(OWN_MOUNT, directory).with_context(cure)?;
        }
        Self::open(directory)?.with_context(cure)
    }

    /// Opens the directory, if it exists on a BPF file system.
    pub fn open(directory: &Path) -> Result<Option<Self>> {
        if !is_bpf(directory) {
            return Ok(None);
        }
        let lock = File::open(directory)
            .with_context(|| format!("cannot open {}", directory.display()))?;
        if lock.try_lock().is_err() {
            bail!(
                "another agent is using {}; stop it, or give this one its own pin-dir",
                directory.display()
            );
        }
        Ok(Some(Self { directory: directory.into(), lock }))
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
        let pinned = PinnedLink::from_pin(self.link(index)).ok().map(FdLink::from);
        pinned
            .and_then(|it| it.info().ok())
            .is_some_and(|it| Some(it.program_id()) == link.xdp_program)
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
    pub(super) fn numbered(&self, prefix: &str) -> io::Result<Vec<LinkIndex>> {
        let number =
            |entry: fs::DirEntry| entry.file_name().to_str()?.strip_prefix(prefix)?.parse().ok();
        Ok(fs::read_dir(&self.directory)?.flatten().filter_map(number).map(LinkIndex).collect())
    }

    /// Detaches the program from an interface.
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

    pub(super) fn filter_prefix(program: &str) -> String {
        format!("{FILTER}{program}-")
    }

    pub(super) fn filter(&self, program: &str, link: LinkIndex) -> PathBuf {
        Self::filter_in(&self.directory, program, link)
    }

    pub(super) fn filter_in(directory: &Path, program: &str, link: LinkIndex) -> PathBuf {
        directory.join(format!("{}{}", Self::filter_prefix(program), link.0))
    }

    fn qdisc(&self, link: LinkIndex) -> PathBuf {
        self.directory.join(format!("{QDISC}{}", link.0))
    }

    /// Records that Weir has made an interface's clsact qdisc. This file system holds no plain files.
    pub(super) fn note_qdisc(&self, link: LinkIndex) -> io::Result<()> {
        fs::create_dir_all(self.qdisc(link))
    }

    pub(super) fn qdiscs(&self) -> io::Result<Vec<LinkIndex>> {
        self.numbered(QDISC)
    }

    pub(super) fn forget_qdisc(&self, link: LinkIndex) -> io::Result<()> {
        remove_directory(&self.qdisc(link))
    }

    /// Detaches and unpins a link, if it exists.
    pub(super) fn release(path: &Path) -> io::Result<()> {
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
        self.remove_qdiscs()?;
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
        match fs::remove_dir(&self.directory) {
            Err(error) if error.kind() != io::ErrorKind::ResourceBusy => Err(error),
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
