//! Hosts, and the veth links between them.

use std::fs::{self, File};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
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

use crate::{SERVICES, frames, until};

const PATH: &str = "/usr/sbin:/usr/bin:/sbin:/bin:/usr/lib/frr";

struct Namespaces {
    name: String,
    network: File,
    mounts: File,
    /// Numbers the links of the lab that this host belongs to.
    links: Arc<AtomicU8>,
    sockets: Mutex<Vec<UdpSocket>>,
}

/// A network namespace with its own `/run` and `/sys`. It lasts as long as any clone.
#[derive(Clone)]
pub struct Host(Arc<Namespaces>);

/// One end of a link.
#[derive(Clone)]
pub struct End {
    /// The host.
    pub host: Host,
    /// The interface, which is named after the host at the other end.
    pub interface: String,
    /// Its address in `10.0.N.0/24`.
    pub v4: Ipv4Addr,
    /// Its address in `fd00:N::/64`.
    pub v6: Ipv6Addr,
}

/// A veth pair.
#[derive(Clone)]
pub struct Link {
    /// The end in the host that made it.
    pub near: End,
    /// The other.
    pub far: End,
}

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
            false => Err(format!(
                "{}: `{script}`: {}{}",
                self.name(),
                text(&output.stdout),
                text(&output.stderr)
            )),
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

    /// The packets of both families that the kernel has forwarded.
    pub fn kernel_forwarded(&self) -> u64 {
        let (v4, v6) =
            (self.read("/proc/thread-self/net/snmp"), self.read("/proc/thread-self/net/snmp6"));
        let mut rows = v4.lines().map(str::split_whitespace);
        let mut columns = rows.next().expect("names").zip(rows.next().expect("values"));
        let v4 = columns.find(|(name, _)| *name == "ForwDatagrams").expect("an IPv4 counter").1;
        let v6 = v6
            .lines()
            .find_map(|line| line.strip_prefix("Ip6OutForwDatagrams"))
            .expect("an IPv6 counter");
        crate::parse::<u64>(v4) + crate::parse::<u64>(v6.trim())
    }

    /// Makes the host hold every address of the service prefixes, and swallow the lab's datagrams.
    pub fn serve(&self) {
        for prefix in SERVICES {
            self.run(&format!("ip route add local {prefix} dev lo"));
        }
        let socket = self.enter(|| UdpSocket::bind((Ipv6Addr::UNSPECIFIED, frames::PORT)));
        self.0.sockets.lock().expect("sockets").push(socket.expect("the service's port"));
    }

    /// Joins two hosts by a link that has addresses of both families.
    pub fn connect(&self, other: &Self) -> Link {
        let link = self.connect_unnumbered(other);
        link.near.add_addresses();
        link.far.add_addresses();
        link
    }

    /// Joins two hosts by a link that has only link-local addresses so far.
    pub fn connect_unnumbered(&self, other: &Self) -> Link {
        let number = self.0.links.fetch_add(1, Ordering::Relaxed);
        let end = |host: &Self, peer: &Self, side: u8| {
            let is_taken = host
                .enter(|| fs::exists(format!("/sys/class/net/{}", peer.name())).expect("sysfs"));
            End {
                host: host.clone(),
                interface: if is_taken {
                    format!("{}-{number}", peer.name())
                } else {
                    peer.name().into()
                },
                v4: Ipv4Addr::new(10, 0, number, side),
                v6: Ipv6Addr::new(0xfd00, number.into(), 0, 0, 0, 0, 0, side.into()),
            }
        };
        let link = Link { near: end(self, other, 1), far: end(other, self, 2) };
        link.create();
        link
    }
}

impl Link {
    /// Creates the veth pair, as `connect` does, or again after it was deleted.
    pub fn create(&self) {
        static INDEX: std::sync::atomic::AtomicU32 = std::sync::atomic::AtomicU32::new(100);
        // The kernel delays news of the carrier by up to a second if both ends have one index.
        let index = INDEX.fetch_add(2, Ordering::Relaxed);
        let namespace =
            format!("/proc/{}/fd/{}", std::process::id(), self.far.host.0.network.as_raw_fd());
        self.near.host.run(&format!(
            "ip link add name {} index {index} type veth peer name {} index {} netns {namespace}",
            self.near.interface,
            self.far.interface,
            index + 1
        ));
        for End { host, interface, .. } in [&self.near, &self.far] {
            // XDP forwards checksums as they are, and a veth takes redirects only with GRO.
            // Turned on while the link is down, GRO is not reported to XDP.
            host.run(&format!(
                "ip link set dev {interface} up; ethtool -K {interface} tx off gro on"
            ));
        }
        for end in [&self.near, &self.far] {
            let listing = format!("ip -6 address show dev {} scope link -tentative", end.interface);
            until(|| end.host.run(&listing), |text| text.contains("fe80"));
        }
    }

    /// The same link, seen from the other end.
    pub fn reversed(&self) -> Self {
        Self { near: self.far.clone(), far: self.near.clone() }
    }

    /// Makes the far end the near host's default gateway.
    pub fn use_as_gateway(&self) {
        let End { v4, v6, .. } = &self.far;
        self.near
            .host
            .run(&format!("ip route add default via {v4}; ip route add default via {v6}"));
    }

    /// Sets the MTU of both ends.
    pub fn set_mtu(&self, mtu: u32) {
        for end in [&self.near, &self.far] {
            end.set(&format!("mtu {mtu}"));
        }
    }
}

impl End {
    /// Gives the interface its two addresses.
    pub fn add_addresses(&self) {
        let Self { interface, v4, v6, .. } = self;
        self.host.run(&format!(
            "ip address add {v4}/24 dev {interface}; ip address add {v6}/64 dev {interface} nodad"
        ));
    }

    /// The same end with other addresses in its subnets, which it does not hold yet.
    pub fn with_host(&self, host: u8) -> Self {
        Self {
            v4: Ipv4Addr::from_bits(self.v4.to_bits() >> 8 << 8 | u32::from(host)),
            v6: Ipv6Addr::from_bits(self.v6.to_bits() >> 8 << 8 | u128::from(host)),
            ..self.clone()
        }
    }

    /// Runs `ip link set` on the interface.
    pub fn set(&self, arguments: &str) {
        self.host.run(&format!("ip link set dev {} {arguments}", self.interface));
    }

    /// Takes the interface down, and returns the time just before it did.
    pub fn set_down(&self) -> std::time::Instant {
        let socket = self.host.enter(|| UdpSocket::bind("127.0.0.1:0")).expect("a socket");
        let flags = (libc::IFF_BROADCAST | libc::IFF_MULTICAST) as i16;
        let mut request = libc::ifreq {
            ifr_name: [0; 16],
            ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_flags: flags },
        };
        request
            .ifr_name
            .iter_mut()
            .zip(self.interface.bytes())
            .for_each(|(to, from)| *to = from as _);
        let before = std::time::Instant::now();
        // SAFETY: the request outlives the call.
        let result =
            unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS as _, &raw const request) };
        assert_eq!(result, 0, "taking {} down", self.interface);
        before
    }

    /// The interface's present MAC address.
    pub fn mac(&self) -> [u8; 6] {
        let text = self.host.read(&format!("/sys/class/net/{}/address", self.interface));
        let mut bytes = text.split(':').map(|byte| u8::from_str_radix(byte, 16).expect("hex"));
        std::array::from_fn(|_| bytes.next().expect("six bytes"))
    }

    /// The interface's index.
    pub fn index(&self) -> u32 {
        crate::parse(&self.host.read(&format!("/sys/class/net/{}/ifindex", self.interface)))
    }

    /// Its address in the family of another.
    pub fn address_like(&self, other: IpAddr) -> IpAddr {
        if other.is_ipv4() { self.v4.into() } else { self.v6.into() }
    }
}
