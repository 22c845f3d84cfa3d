//! One router between a front stage and four sinks.
//!
//! ```text
//! sender -> front (XDP redirect) -> router -> sinks (count and drop in XDP)
//! ```

use std::io::IoSlice;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result, ensure};
use aya::Ebpf;
use aya::maps::{Array, DevMap, PerCpuArray};
use aya::programs::{Xdp, XdpMode};
use ipnet::IpNet;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity, sched_yield};
use nix::sys::socket::{MsgFlags, MultiHeaders, sendmmsg};
use nix::unistd::Pid;
use weir_lab::frames::{Packet, tagged};
use weir_lab::{End, Speaker, Star, Tap, Weir, parse, until};

use super::contender::{self, Contender, GIGABITS};
use super::{tables, tunnel};

/// Packets between two turns of the router's thread; half of a veth's ring.
const BURST: usize = 128;

/// What a router does with the load.
#[derive(Clone, Copy, PartialEq)]
pub enum Job<'a> {
    /// Routes it, with these prefixes beside the services.
    Route(&'a [IpNet]),
    /// Bridges it into VXLAN, towards a host behind one other PE.
    Bridge,
}

pub struct Rig {
    bridges: bool,
    contender: Contender,
    star: Star,
    sender: Tap,
    sinks: Vec<Ebpf>,
    /// The thread that polls the router's ingress.
    poller: Pid,
    _programs: Vec<Ebpf>,
    _agent: Option<(Weir, Vec<Speaker>)>,
}

impl Rig {
    pub fn build(job: Job<'_>, contender: Contender, stages: &[u8]) -> Result<Self> {
        static RIGS: AtomicU32 = AtomicU32::new(0);
        let mut star = Star::new(GIGABITS.len());
        // The poller is found by its name, which has room for few letters of the interface's.
        let name = format!("w{:x}{}", std::process::id(), RIGS.fetch_add(1, Ordering::Relaxed));
        let ingress = &mut star.uplink.far;
        let (host, old) = (&ingress.host, &ingress.interface);
        host.run(&format!("ip link set dev {old} down; ip link set dev {old} name {name}"));
        host.run(&format!("ip link set dev {name} up"));
        ingress.interface.clone_from(&name);

        let feed =
            star.uplink.near.host.sibling("sender").connect_unnumbered(&star.uplink.near.host);
        let mut programs = vec![attach(stages, "front", &feed.far, &[&star.uplink.near])?];
        let sinks = star.links.iter().map(|link| attach(stages, "sink", &link.far, &[]));
        let sinks = sinks.collect::<Result<_>>()?;
        let mut agent = None;
        let table = if let Job::Route(table) = job { table } else { &[] };
        for link in star.links.iter().filter(|_| !table.is_empty()) {
            for prefix in tables::HELD.iter() {
                drop(link.far.host.run(&format!("ip route add local {prefix} dev lo")))
            }
        }
        match contender {
            Contender::Kernel | Contender::FibLookup => {
                contender::route_in_kernel(&star, table);
                if job == Job::Bridge {
                    tunnel::in_kernel(&star);
                }
                let name = if contender == Contender::Kernel { "pass" } else { "fib_lookup" };
                programs.push(attach(stages, name, &star.uplink.far, &[])?);
            }
            Contender::Tagged => {
                agent = Some(tunnel::in_weir(&mut star, &GIGABITS, Some(tunnel::VLAN)))
            }
            Contender::Labelled => agent = Some(contender::push_labels(&mut star)),
            Contender::Wide => agent = Some(contender::spread_widely(&mut star)),
            Contender::Screened => {
                contender::add_policy(&star);
                // The sources are behind the ingress.
                star.host().run(&format!("ip route add default via {}", star.uplink.near.v4));
                agent = Some(contender::route_in_weir(&mut star, table));
            }
            Contender::Sampling => {
                star.forwarding = "[sflow]\naddress = '127.0.0.1'".into();
                agent = Some(contender::route_in_weir(&mut star, table));
            }
            Contender::InTc => {
                star.forwarding = "xdp-mode = 'generic'".into();
                agent = Some(contender::route_in_weir(&mut star, table));
                programs.push(attach(stages, "pass", &star.uplink.far, &[])?);
            }
            Contender::Floor => {
                let ports: Vec<_> = star.links.iter().map(|link| &link.near).collect();
                let mut floor = attach(stages, "floor", &star.uplink.far, &ports)?;
                let mut addresses =
                    Array::<_, [u8; 12]>::try_from(floor.map_mut("ADDRESSES").context("a map")?)?;
                for (index, link) in (0..).zip(&star.links) {
                    let macs = [link.far.mac(), link.near.mac()];
                    addresses.set(index, <[u8; 12]>::try_from(macs.as_flattened())?, 0)?;
                }
                programs.push(floor);
            }
            Contender::Weir(mode) => {
                star.forwarding = format!("mode = '{mode}'");
                agent = Some(match job {
                    Job::Route(table) => contender::route_in_weir(&mut star, table),
                    Job::Bridge => tunnel::in_weir(&mut star, &GIGABITS, None),
                });
            }
        }
        star.host().write(&format!("/sys/class/net/{name}/threaded"), "1");
        let poller =
            until(|| find_thread(&format!("napi/{name}")), Option::is_some).context("a poller")?;
        make_real_time(poller)?;
        Ok(Self {
            bridges: job == Job::Bridge,
            contender,
            sender: Tap::sender(&feed.near),
            star,
            sinks,
            poller,
            _programs: programs,
            _agent: agent,
        })
    }

    /// Makes the frame of each flow: 60 bytes for IPv4, and 62 for IPv6. Frames made beforehand would
    /// be megabytes for the sender to sweep through the router's caches, which a NIC's ring is not.
    fn frames(&self, targets: &[IpAddr]) -> impl Fn((usize, &IpAddr)) -> Vec<u8> + Sync + use<> {
        let mut packet = self.star.packet(&targets[0].to_string());
        if self.bridges {
            packet.macs.1 = tunnel::STATION;
        }
        let payload = if packet.to.is_ipv4() { [0; 18].as_slice() } else { &[] };
        let is_tagged = self.contender == Contender::Tagged;
        move |(flow, &to)| {
            let frame =
                Packet { to: (to, packet.to.port()).into(), ..packet.flow(flow) }.udp_with(payload);
            if is_tagged { tagged(&frame, 0x8100, tunnel::VLAN) } else { frame }
        }
    }

    /// Nanoseconds of the poller's time for each packet delivered, with a flow to each destination.
    pub fn measure(&self, load: &[IpAddr], passes: u32, must_arrive: bool) -> Result<f64> {
        let frame = self.frames(load);
        let frames = (0..passes).flat_map(|_| load.iter().enumerate()).map(&frame);
        let before = (self.cpu_time()?, self.delivered()?, self.by_kernel());
        std::thread::scope(|scope| scope.spawn(|| send(&self.sender, frames)).join())
            .expect("the sender")?;
        let (time, delivered) = (self.cpu_time()? - before.0, self.delivered()? - before.1);
        let sent = load.len() as u64 * u64::from(passes);
        let have_arrived = delivered >= sent / 100 * 99;
        ensure!(!must_arrive || have_arrived, "only {delivered} of {sent} packets arrived");
        let by_kernel = self.by_kernel() - before.2;
        let allowed = match self.contender {
            Contender::Kernel => u64::MAX,
            // It leaves a few to the kernel whenever a neighbour is resolved again.
            Contender::FibLookup => sent / 500,
            _ => 0,
        };
        let is_few = !must_arrive || by_kernel <= allowed;
        ensure!(is_few, "the kernel forwarded {by_kernel} packets for {}", self.contender);
        Ok(time as f64 / delivered as f64)
    }

    /// The packets that have gone on through the kernel.
    fn by_kernel(&self) -> u64 {
        let device =
            self.star.host().try_run("cat /sys/class/net/weir-vxlan/statistics/tx_packets");
        self.star.host().kernel_forwarded() + device.map_or(0, |count| parse(count.trim()))
    }

    fn cpu_time(&self) -> Result<u64> {
        let statistics = std::fs::read_to_string(format!("/proc/{}/schedstat", self.poller))?;
        Ok(parse(statistics.split(' ').next().context("schedstat")?))
    }

    fn delivered(&self) -> Result<u64> {
        let count = |sink: &Ebpf| {
            let counts = PerCpuArray::<_, u64>::try_from(sink.map("DELIVERED").context("a map")?)?;
            Ok(counts.get(&0, 0)?.iter().sum::<u64>())
        };
        self.sinks.iter().map(count).sum()
    }
}

/// Loads the stages, fills their device map and attaches one of them.
fn attach(stages: &[u8], name: &str, on: &End, ports: &[&End]) -> Result<Ebpf> {
    let (index, ports) = (on.index(), ports.iter().map(|end| end.index()).collect::<Vec<_>>());
    on.host.enter(|| {
        let mut ebpf = Ebpf::load(stages)?;
        let mut devices = DevMap::try_from(ebpf.map_mut("PORTS").context("a map")?)?;
        (0..).zip(ports).try_for_each(|(slot, port)| devices.set(slot, port, None, 0))?;
        let program: &mut Xdp = ebpf.program_mut(name).context("a program")?.try_into()?;
        program.load()?;
        program.attach_to_if_index(index, XdpMode::Driver)?;
        Ok(ebpf)
    })
}

fn find_thread(name: &str) -> Option<Pid> {
    std::fs::read_dir("/proc").ok()?.flatten().find_map(|entry| {
        let comm = std::fs::read_to_string(entry.path().join("comm")).ok();
        comm.filter(|comm| comm.starts_with(name))?;
        entry.file_name().to_str()?.parse().ok().map(Pid::from_raw)
    })
}

/// Puts a thread on the last CPU at a real-time priority. The sender and the poller then take
/// turns, and nothing interrupts either.
fn make_real_time(thread: Pid) -> Result<()> {
    let (allowed, mut one) = (sched_getaffinity(Pid::this())?, CpuSet::new());
    one.set((0..CpuSet::count()).rfind(|&cpu| allowed.is_set(cpu) == Ok(true)).context("a CPU")?)?;
    sched_setaffinity(thread, &one)?;
    // SAFETY: the parameter outlives the call.
    let result = unsafe {
        let priority = libc::sched_param { sched_priority: 1 };
        libc::sched_setscheduler(thread.as_raw(), libc::SCHED_FIFO, &priority)
    };
    ensure!(result == 0, "cannot set a real-time priority: {}", std::io::Error::last_os_error());
    Ok(())
}

fn send(sender: &Tap, mut frames: impl Iterator<Item = Vec<u8>>) -> Result<()> {
    make_real_time(Pid::from_raw(0))?;
    let mut headers = MultiHeaders::<()>::preallocate(BURST, None);
    while let burst = frames.by_ref().take(BURST).collect::<Vec<_>>()
        && !burst.is_empty()
    {
        let slices: Vec<_> = burst.iter().map(|frame| [IoSlice::new(frame)]).collect();
        let socket = sender.0.as_raw_fd();
        sendmmsg(socket, &mut headers, &slices, [None; BURST], [], MsgFlags::empty())?;
        sched_yield()?;
    }
    Ok(())
}
