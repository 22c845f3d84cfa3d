//! Hosts, and running things in them.

use std::fs::{self, File};
use std::net::{Ipv6Addr, UdpSocket};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;

use crate::cable::Lease;
use crate::{SERVICES, frames, parse};

const PATH: &str = "/usr/sbin:/usr/bin:/sbin:/bin:/usr/lib/frr";

struct Namespaces {
    name: String,
    network: File,
    mounts: File,
    /// Numbers the links of the lab that this host belongs to.
    links: Arc<AtomicU8>,
    sockets: Mutex<Vec<UdpSocket>>,
    cables: Mutex<Vec<Arc<Lease>>>,
}

/// A network namespace with its own `/run` and `/sys`. It lasts as long as any clone.
#[derive(Clone)]
pub struct Host(Arc<Namespaces>);

impl Host {
    /// The first host of a new lab.
    pub fn new(name: &str) -> Self {
        Self::create(name, Arc::default())
    }

    /// Another host of the same lab.
    pub fn sibling(&self, name: &str) -> Self {
        Self::create(name, self.0.links.clone())
    }

    fn create(name: &str, links: Arc<AtomicU8>) -> Self {
        let open = || {
            unshare(CloneFlags::CLONE_FS | CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWNET)
                .expect("the lab needs root; use `cargo xtask`");
            let none = None::<&str>;
            mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none)
                .expect("private mounts");
            for (kind, at) in [("tmpfs", "/run"), ("tmpfs", "/var/tmp"), ("sysfs", "/sys")] {
                mount(Some(kind), at, Some(kind), MsFlags::empty(), none)
                    .expect("a mount of the host's own");
            }
            ["net", "mnt"].map(|kind| {
                File::open(format!("/proc/thread-self/ns/{kind}")).expect("a namespace")
            })
        };
        let [network, mounts] = thread::spawn(open).join().expect("namespaces");
        let host = Self(Arc::new(Namespaces {
            name: name.into(),
            network,
            mounts,
            links,
            sockets: Mutex::default(),
            cables: Mutex::default(),
        }));
        // New namespaces inherit some settings from the machine.
        for scope in ["all", "default"] {
            host.sysctl(&format!("ipv6/conf/{scope}/accept_dad"), "0");
            host.sysctl(&format!("ipv6/conf/{scope}/keep_addr_on_down"), "1");
            host.sysctl(&format!("ipv4/conf/{scope}/rp_filter"), "0");
        }
        host.sysctl("ipv4/ip_forward", "0");
        host.run("ip link set lo up");
        host
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// A path by which `ip` finds its network namespace.
    pub fn namespace(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.network.as_raw_fd())
    }

    /// The number of its lab's next link.
    pub(crate) fn next_link(&self) -> u8 {
        self.0.links.fetch_add(1, Ordering::Relaxed)
    }

    /// Keeps a cable out of the pool for as long as the host lasts.
    pub(crate) fn hold(&self, cable: Arc<Lease>) {
        self.0.cables.lock().expect("cables").push(cable);
    }

    fn join(&self) -> nix::Result<()> {
        setns(&self.0.network, CloneFlags::CLONE_NEWNET)?;
        setns(&self.0.mounts, CloneFlags::CLONE_NEWNS)
    }

    /// Runs a closure inside the host. Sockets that it opens stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            unshare(CloneFlags::CLONE_FS).and_then(|()| self.join()).expect("entering a host");
            work()
        };
        thread::scope(|scope| scope.spawn(inside).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// Binds a socket inside the host once its port is free. A socket that a test has closed lives on
    /// in any child that another test has forked, until that child runs its program.
    #[track_caller]
    pub fn when_free<T: Send>(&self, bind: impl Fn() -> std::io::Result<T> + Sync) -> T {
        crate::eventually(|| self.enter(&bind).map_err(|error| format!("cannot bind: {error}")))
    }

    /// Waits until no such child holds a listening TCP socket of the host's any more.
    #[track_caller]
    pub fn wait_for_no_listener(&self) {
        let is_listening = |line: &str| line.split_whitespace().nth(3) == Some("0A");
        let table = || self.read("/proc/thread-self/net/tcp");
        crate::until(table, |table| !table.lines().any(is_listening));
    }

    /// A command that runs inside the host, and is killed when the calling thread ends.
    pub fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let (mut command, host) = (Command::new(program), self.clone());
        command.env("PATH", PATH).stdin(Stdio::null());
        // SAFETY: the closure makes system calls and allocates nothing.
        unsafe {
            command
                .pre_exec(move || Ok(host.join().and_then(|()| set_pdeathsig(Signal::SIGKILL))?))
        };
        command
    }

    /// Runs a shell script, and returns its output or, if it fails, its errors.
    pub fn try_run(&self, script: &str) -> Result<String, String> {
        let output = self.command("sh").args(["-ec", script]).output().expect("sh");
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        match output.status.success() {
            true => Ok(text(&output.stdout)),
            false => {
                let (out, errors) = (text(&output.stdout), text(&output.stderr));
                Err(format!("{}: `{script}`: {out}{errors}", self.name()))
            }
        }
    }

    /// Runs a shell script that must succeed.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        match self.try_run(script) {
            Ok(output) => output,
            Err(error) => panic!("{error}"),
        }
    }

    /// Writes a file.
    pub fn write(&self, path: &str, contents: &str) {
        self.enter(|| fs::write(path, contents)).unwrap_or_else(|error| panic!("{path}: {error}"));
    }

    /// Reads a file.
    pub fn read(&self, path: &str) -> String {
        let text = self.enter(|| fs::read_to_string(path));
        text.unwrap_or_else(|error| panic!("{path}: {error}")).trim().into()
    }

    /// Sets a sysctl under `net`.
    pub fn sysctl(&self, name: &str, value: &str) {
        self.write(&format!("/proc/sys/net/{name}"), value);
    }

    /// One of the kernel's counters, by its name in `nstat`.
    pub fn counter(&self, name: &str) -> u64 {
        parse(self.run(&format!("nstat -asz {name}")).split_whitespace().nth(2).expect("a counter"))
    }

    /// Everything on it that Weir could change.
    pub fn snapshot(&self) -> String {
        self.run(
            "ip -d link; tc qdisc show; ip route show table all; ip -6 route show table all; ip nexthop; ls /sys/fs/bpf/weir /run/weir 2>&1 || true
             for link in /sys/class/net/*/; do link=${link%/}; ethtool -k ${link##*/}; done
             cd /proc/sys/net; grep . ipv?/conf/*/*forwarding ipv6/conf/*/accept_ra ipv4/conf/*/accept_redirects ipv?/fib_multipath_*",
        )
    }

    /// The packets of both families that the kernel has forwarded.
    pub fn kernel_forwarded(&self) -> u64 {
        let v4 = self.read("/proc/thread-self/net/snmp");
        let v6 = self.read("/proc/thread-self/net/snmp6");
        let mut rows = v4.lines().map(str::split_whitespace);
        let mut columns = rows.next().expect("names").zip(rows.next().expect("values"));
        let v4 = columns.find(|(name, _)| *name == "ForwDatagrams").expect("an IPv4 counter").1;
        let v6 = v6.lines().find_map(|line| line.strip_prefix("Ip6OutForwDatagrams"));
        let v6 = v6.expect("an IPv6 counter");
        parse::<u64>(v4) + parse::<u64>(v6.trim())
    }

    /// Makes the host hold every address of the service prefixes, and swallow the lab's datagrams.
    pub fn serve(&self) {
        for prefix in SERVICES {
            self.run(&format!("ip route add local {prefix} dev lo"));
        }
        let socket = self.enter(|| UdpSocket::bind((Ipv6Addr::UNSPECIFIED, frames::PORT)));
        self.0.sockets.lock().expect("sockets").push(socket.expect("the service's port"));
    }
}
