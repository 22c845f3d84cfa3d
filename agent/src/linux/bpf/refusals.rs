//! Counting the redirected frames that drivers refuse, on two of the kernel's tracepoints.

use std::collections::BTreeMap;
use std::os::fd::AsRawFd;

use anyhow::{Context, Result, ensure};
use aya::maps::HashMap;
use aya::programs::RawTracePoint;
use weir_common::Devices;
use weir_routing::net::LinkIndex;

use super::{Datapath, refusal};
use crate::linux::kernel::Btf;

const PROGRAMS: [(&str, &str); 2] =
    [("weir_batch", "xdp_devmap_xmit"), ("weir_failure", "xdp_redirect_err")];

/// How the programs tell the devices of this network namespace.
pub(super) fn devices() -> Result<Devices> {
    let (btf, socket) = (Btf::read()?, std::os::unix::net::UnixDatagram::unbound()?);
    let (mut namespace, mut length) = (0u64, size_of::<u64>() as libc::socklen_t);
    // SAFETY: the option is one word, and both pointers outlive the call.
    let result = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_NETNS_COOKIE,
            (&raw mut namespace).cast(),
            &raw mut length,
        )
    };
    ensure!(result == 0, std::io::Error::last_os_error());
    Ok(Devices {
        namespace,
        index_at: btf.offset("net_device", "ifindex")?.try_into()?,
        namespace_at: btf.offset("net_device", "nd_net")?.try_into()?,
        cookie_at: btf.offset("net", "net_cookie")?.try_into()?,
    })
}

impl Datapath {
    /// Starts counting, for as long as this lasts.
    pub fn count_refusals(&mut self) -> Result<()> {
        ensure!(
            self.settings.devices.namespace != 0,
            "the kernel has no BTF that programs may use"
        );
        for (name, tracepoint) in PROGRAMS {
            let program: &mut RawTracePoint =
                self.ebpf.program_mut(name).context("the object lacks a program")?.try_into()?;
            if program.fd().is_err() {
                program.load().map_err(|error| refusal(name, error))?;
                program.attach(tracepoint)?;
            }
        }
        Ok(())
    }

    /// Makes these the devices whose refusals count, each against the port with this number.
    pub(super) fn set_senders(
        &mut self,
        old: &BTreeMap<LinkIndex, u16>,
        new: &BTreeMap<LinkIndex, u16>,
    ) -> Result<()> {
        let mut map: HashMap<_, u32, u32> = self
            .ebpf
            .map_mut("SENDERS")
            .context("the object has no table of senders")?
            .try_into()?;
        for gone in old.keys().filter(|device| !new.contains_key(device)) {
            // It is absent if an earlier call has failed half way.
            let _ = map.remove(&gone.0);
        }
        for (device, &port) in new.iter().filter(|(device, port)| old.get(device) != Some(port)) {
            map.insert(device.0, u32::from(port), 0)?;
        }
        Ok(())
    }

    /// The frames that the drivers of the port with this number have refused.
    pub fn refused(&self, port: usize) -> u64 {
        self.sum("REFUSED", port as u32)
    }
}
