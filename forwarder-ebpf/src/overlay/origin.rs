//! Whose frame it is.

use weir_common::overlay::{Instance, Kind, Membership};

use super::maps::{ACCESS, ATTACHMENTS, DOMAINS, MEMBERS, VRFS};

/// In the place of an attachment.
pub const NOWHERE: u32 = u32::MAX;

/// Where a frame came from. With neither an attachment nor a VTEP, it is the agent's.
#[derive(Clone, Copy)]
pub struct Origin {
    pub instance: Instance,
    pub attachment: u32,
    /// Zero for none.
    pub vtep: u32,
}

impl Origin {
    /// `None` unless the port with this number is an access port.
    #[inline(always)]
    pub fn of_port(port: u32) -> Option<Self> {
        let attachment = ACCESS.get(port)?.attachment.get().checked_sub(1)?;
        Some(Self {
            instance: Instance(ATTACHMENTS.get(attachment)?.domain.get()),
            attachment,
            vtep: 0,
        })
    }

    /// `None` unless the VTEP is known in the VNI.
    #[inline(always)]
    pub fn of_tunnel(vni: u32, vtep: u32) -> Option<Self> {
        // SAFETY: the element is valid while the program runs.
        let instance =
            Instance(unsafe { MEMBERS.get_ptr(Membership::of_vni(vni, vtep).0)?.read_volatile() });
        // The element may just have been reused for another key.
        let own = match instance.kind() {
            Kind::Routed(vrf) => VRFS.get(vrf.0)?.vni.get() as u32,
            Kind::Bridged(domain) => DOMAINS.get(domain.0)?.vni.get(),
        };
        (own == vni).then_some(Self { instance, attachment: NOWHERE, vtep })
    }
}
