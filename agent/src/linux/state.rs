//! The run directory, and the record in it of what `weir unload` has to undo.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, DirBuilder, File};
use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use nix::errno::Errno;
use serde::{Deserialize, Serialize};
use weir_routing::{Drained, Service};

use crate::linux::kernel::Tuning;

/// The control socket's name in the directory.
pub const SOCKET: &str = "control.sock";
const FILE: &str = "state.json";
const VERSION: u32 = 1;

/// What an agent has done to the host.
#[derive(Debug, Default, Deserialize, Serialize)]
pub struct State {
    version: u32,
    /// The directory of the agent's pins.
    pub pin_dir: Option<PathBuf>,
    /// The inode of the agent's network namespace.
    pub namespace: Option<u64>,
    /// The boot and the cookie of that namespace. Unlike the inode, they never pass to another.
    #[serde(default)]
    incarnation: Option<(String, u64)>,
    /// The names of the agent's ports.
    #[serde(default)]
    pub ports: Vec<String>,
    /// Whether the PE's only EVPN neighbours have been PEs with nothing behind them.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub back_to_back: bool,
    /// What the operator has drained, which a restart must not undo.
    #[serde(default)]
    pub drained: Drained,
    /// What `weir announce` and `weir withdraw` have said, which a restart must not undo either.
    #[serde(default)]
    pub services: BTreeMap<IpNet, Service>,
    /// The neighbours from ranges that have sessions or kept routes, for which a restart waits.
    #[serde(default)]
    pub dynamic_neighbors: BTreeSet<IpAddr>,
    /// The prefixes that the agent originates, so that a restart can withdraw those that have gone.
    #[serde(default)]
    pub announced: Vec<IpNet>,
    /// The detection time of each neighbour that has graceful restart and BFD up, in milliseconds.
    #[serde(default)]
    pub bfd_detection_ms: BTreeMap<String, u64>,
    /// The host's settings that the agent has changed.
    pub tuning: Tuning,
}

impl State {
    /// The record in a run directory; an empty one if there is none.
    pub fn read(directory: &Path) -> Result<Self> {
        let path = directory.join(FILE);
        let unreadable = || {
            format!("cannot read {}; run the version that wrote it, or remove it", path.display())
        };
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Ok(Self { version: VERSION, ..Self::default() });
            }
            read => read.with_context(unreadable)?,
        };
        let state: Self = serde_json::from_slice(&bytes).with_context(unreadable)?;
        ensure!(state.version == VERSION, unreadable());
        Ok(state)
    }

    /// Records the calling thread's network namespace, and forgets the settings that were changed in
    /// any other. A restarted container can have its old run directory and a new network.
    pub fn enter_namespace(&mut self) {
        let here = incarnation().ok();
        if here.is_some() && self.incarnation.is_some() && self.incarnation != here {
            self.tuning = Tuning::default();
        }
        (self.namespace, self.incarnation) = (namespace(), here);
    }
}

/// The run directory, locked against other agents.
pub struct RunDir {
    directory: PathBuf,
    _lock: File,
    /// The record, as an earlier agent left it or as this one has changed it.
    pub state: State,
}

impl RunDir {
    /// Creates the directory if need be, locks it and reads the record.
    pub fn open(directory: &Path) -> Result<Self> {
        let name = directory.display();
        let lock = (DirBuilder::new().recursive(true).mode(0o700).create(directory))
            .and_then(|()| File::open(directory))
            .with_context(|| format!("cannot use {name}; choose another run-dir"))?;
        if lock.try_lock().is_err() {
            bail!("another agent is using {name}; stop it, or give this one its own run-dir");
        }
        Ok(Self { directory: directory.into(), _lock: lock, state: State::read(directory)? })
    }

    fn draft(&self) -> PathBuf {
        self.directory.join(FILE).with_extension("new")
    }

    /// Writes the record, all or nothing.
    pub fn save(&self) -> Result<()> {
        let (path, draft) = (self.directory.join(FILE), self.draft());
        (fs::write(&draft, serde_json::to_vec_pretty(&self.state)?)
            .and_then(|()| fs::rename(&draft, &path)))
        .with_context(|| format!("cannot write {}", path.display()))
    }

    /// Writes the record, and logs a failure.
    pub fn save_or_warn(&self) {
        self.save().unwrap_or_else(|error| tracing::warn!("{error:#}"));
    }

    /// Removes Weir's files, and the directory if it then is empty.
    pub fn remove(self) {
        let _ = fs::remove_file(self.directory.join(FILE));
        self.leave();
    }

    /// Removes the socket, any draft that a killed agent has left, and the directory if it then is empty.
    pub fn leave(self) {
        let _ = fs::remove_file(self.draft());
        let _ = fs::remove_file(self.directory.join(SOCKET));
        let _ = fs::remove_dir(&self.directory);
    }
}

/// Identifies the network namespace of the calling thread.
pub fn namespace() -> Option<u64> {
    fs::metadata("/proc/thread-self/ns/net").ok().map(|file| file.ino())
}

fn incarnation() -> io::Result<(String, u64)> {
    let socket = UnixDatagram::unbound()?;
    let (mut cookie, mut length) = (0u64, size_of::<u64>() as libc::socklen_t);
    let (level, name, value) = (libc::SOL_SOCKET, libc::SO_NETNS_COOKIE, (&raw mut cookie).cast());
    // SAFETY: the kernel writes at most `length` bytes to `cookie`, which outlives the call.
    Errno::result(unsafe {
        libc::getsockopt(socket.as_raw_fd(), level, name, value, &mut length)
    })?;
    Ok((fs::read_to_string("/proc/sys/kernel/random/boot_id")?.trim().into(), cookie))
}
