//! Noticing a loss of carrier without netlink.
//!
//! Netlink's news and answers wait for the kernel's RTNL lock, which a driver that is being set up can hold
//! for most of a second. So does the kernel itself, while it takes a lost link out of many next-hop groups.

use std::collections::BTreeSet;
use std::io;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use weir_routing::net::LinkIndex;

use super::Failover;
use crate::linux::kernel::{CarrierCounts, Inquirer};
use crate::linux::process;

/// How often up to 64 interfaces are looked at. More are looked at half as often.
const PERIOD: Duration = Duration::from_millis(10);

/// An interface without whose carrier a port is dead: the port itself, or the one that its VLAN is on.
#[derive(Clone, PartialEq)]
pub struct Sensor {
    pub port: LinkIndex,
    pub link: LinkIndex,
    pub name: String,
    pub mac: Option<[u8; 6]>,
}

/// The router's end of the threads, which end with this value.
pub struct CarrierWatch {
    sensors: Vec<Sensor>,
    to_threads: Vec<mpsc::Sender<Vec<Sensor>>>,
}

impl CarrierWatch {
    /// Starts the threads, which sleep until they have sensors.
    pub fn start(failover: Failover) -> io::Result<Self> {
        let start = |(number, cpus): (usize, CpuSet)| {
            let (to_thread, orders) = mpsc::channel();
            let (kernel, failover) = (Inquirer::open()?, failover.clone());
            process::spawn("carrier", move || {
                let _ = sched_setaffinity(Pid::from_raw(0), &cpus);
                watch(&orders, &kernel, |lost| failover.set_links(number, lost));
            })?;
            Ok(to_thread)
        };
        let to_threads =
            cpu_halves()?.into_iter().enumerate().map(start).collect::<io::Result<_>>()?;
        Ok(Self { sensors: Vec::new(), to_threads })
    }

    /// Says which interfaces to watch.
    pub fn set(&mut self, sensors: Vec<Sensor>) {
        if self.sensors != sensors {
            self.to_threads.iter().for_each(|it| _ = it.send(sensors.clone()));
            self.sensors = sensors;
        }
    }
}

/// The CPUs of each thread. The kernel keeps a CPU to itself while it takes a lost link out of its groups,
/// which for 100,000 groups is 40 ms, and a single thread might be waiting for just that CPU.
fn cpu_halves() -> io::Result<Vec<CpuSet>> {
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    let cpus = Vec::from_iter((0..CpuSet::count()).filter(|&it| allowed.is_set(it) == Ok(true)));
    let half = |cpus: &[usize]| {
        let mut set = CpuSet::new();
        cpus.iter().try_for_each(|&it| set.set(it))?;
        Ok(set)
    };
    cpus.chunks(cpus.len().div_ceil(2).max(1)).map(half).collect()
}

/// Reports the ports that have lost their carrier, until the orders end.
fn watch(
    orders: &mpsc::Receiver<Vec<Sensor>>,
    kernel: &Inquirer,
    report: impl Fn(BTreeSet<LinkIndex>),
) {
    let mut gauges = Vec::<Gauge>::new();
    loop {
        let rest = match gauges.len() {
            0 => Duration::MAX,
            1..=64 => PERIOD,
            _ => 2 * PERIOD,
        };
        match orders.recv_timeout(rest) {
            Ok(sensors) => {
                gauges.retain(|it| sensors.contains(&it.sensor));
                let new =
                    sensors.into_iter().filter(|new| gauges.iter().all(|it| it.sensor != *new));
                gauges.extend(Vec::from_iter(new.map(Gauge::new)));
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        report(
            gauges
                .iter_mut()
                .filter_map(|it| it.has_lost(kernel).then_some(it.sensor.port))
                .collect(),
        );
    }
}

/// What has been seen of one interface.
struct Gauge {
    sensor: Sensor,
    counts: Option<CarrierCounts>,
    /// The last count, and by how much the losses then exceeded the gains.
    last: Option<(i64, i64)>,
    /// The least such excess. It is that of the interface with carrier, once it has had any.
    least: i64,
}

impl Gauge {
    fn new(sensor: Sensor) -> Self {
        let counts = CarrierCounts::open(sensor.link, &sensor.name, sensor.mac);
        Self { sensor, counts, last: None, least: i64::MAX }
    }

    /// Whether the interface has had carrier and has none now.
    fn has_lost(&mut self, kernel: &Inquirer) -> bool {
        let excess = match &self.counts {
            Some(_) => self.counted_excess(),
            None => kernel.is_running(&self.sensor.name).map(|it| i64::from(!it)),
        };
        let Some(excess) = excess else { return false };
        self.least = self.least.min(excess);
        excess > self.least
    }

    fn counted_excess(&mut self) -> Option<i64> {
        let counts = self.counts.as_ref()?;
        let count = counts.changes()?;
        if self.last.is_none_or(|(before, _)| before != count) {
            let (gains, losses) = counts.each()?;
            // The three differ if the carrier has changed between the readings.
            self.last = Some((count, losses - gains)).filter(|_| gains + losses == count);
        }
        Some(self.last?.1)
    }
}
