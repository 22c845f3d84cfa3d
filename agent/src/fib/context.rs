//! What the FIB reads of the platform.

use crate::linux::bpf::{Datapath, Ports};
use crate::linux::kernel::Host;
use crate::linux::platform::Platform;

/// What the tables are made from, besides BGP.
pub struct FibContext<'a> {
    /// The kernel's state.
    pub host: &'a Host,
    /// The ports.
    pub ports: &'a Ports,
    /// The counters, and the configuration that the tables were made for.
    pub datapath: &'a Datapath,
}

impl<'a> From<&'a Platform> for FibContext<'a> {
    fn from(Platform { host, ports, datapath, .. }: &'a Platform) -> Self {
        Self { host, ports, datapath }
    }
}
