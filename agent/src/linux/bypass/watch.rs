//! The thread that looks for bypasses while the agent runs.
//!
//! It has to ask, since the kernel announces neither tcx programs nor the rules of legacy iptables.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tracing::{debug, warn};

use super::{Bypass, Exposure, Reach, of_netfilter, of_ports};

/// The least time between two looks. On a host with much to read, looking takes a 500th of the time.
const PERIOD: Duration = Duration::from_secs(2);
const REST_FACTOR: u32 = 500;
const LONGEST_PERIOD: Duration = Duration::from_secs(30);

type Ports = (Vec<Exposure>, Reach);

/// The router's end of the thread that looks for bypasses.
pub struct Watch {
    ports: Ports,
    sender: mpsc::Sender<Ports>,
    found: Arc<Mutex<Vec<Bypass>>>,
}

impl Watch {
    /// Starts the thread, which finds nothing until there are ports.
    pub fn start(pin_dir: PathBuf) -> io::Result<Self> {
        let (sender, news) = mpsc::channel::<Ports>();
        let found = Arc::<Mutex<Vec<Bypass>>>::default();
        let theirs = found.clone();
        crate::linux::process::spawn("bypasses", move || {
            let (mut ports, mut rest) = (Ports::default(), LONGEST_PERIOD);
            loop {
                match news.recv_timeout(rest) {
                    Ok(first) => ports = news.try_iter().last().unwrap_or(first),
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return,
                }
                let started = cpu_time();
                match look(&ports, &pin_dir) {
                    Ok(all) => {
                        let mut found = theirs.lock().unwrap_or_else(PoisonError::into_inner);
                        all.iter().filter(|it| !found.contains(it)).for_each(|new| warn!("{new}"));
                        *found = all;
                    }
                    Err(error) => debug!("cannot look for what Weir bypasses: {error}"),
                }
                rest = ((cpu_time() - started) * REST_FACTOR).clamp(PERIOD, LONGEST_PERIOD);
            }
        })?;
        Ok(Self { ports: Ports::default(), sender, found })
    }

    /// Has the thread look at once, if these ports are news.
    pub fn set_ports(&mut self, ports: Vec<Exposure>, reach: Reach) {
        let ports = (ports, reach);
        if ports != self.ports {
            self.ports.clone_from(&ports);
            let _ = self.sender.send(ports);
        }
    }

    /// The bypasses that the thread found when it last looked.
    pub fn found(&self) -> Vec<Bypass> {
        self.found.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

fn cpu_time() -> Duration {
    nix::time::ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from).unwrap_or_default()
}

fn look((ports, reach): &Ports, pin_dir: &Path) -> io::Result<Vec<Bypass>> {
    if ports.is_empty() {
        return Ok(Vec::new());
    }
    Ok([of_netfilter(*reach)?, of_ports(ports, pin_dir)?].concat())
}
