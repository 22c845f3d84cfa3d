//! Whose frame it is.

use weir_common::id::{AttachmentId, DomainId, PortId, VlanId, Vni, VtepId};
use weir_common::overlay::{Instance, Kind, Membership, VLAN_IDS};

use super::maps::{ACCESS, ATTACHMENTS, DOMAINS, MEMBERS, VRFS};
use crate::frame::hidden;

/// Where a frame came from. With neither an attachment nor a VTEP, it is the agent's.
#[derive(Clone, Copy)]
pub struct Origin {
    pub instance: Instance,
    pub attachment: AttachmentId,
    pub vtep: VtepId,
}

impl Origin {
    /// The origin of a port's frames in a VLAN, if a tenant has that.
    #[inline(always)]
    pub fn of_port(port: PortId, vlan: VlanId) -> Option<Self> {
        let attachment = ACCESS.get(port)?.attachment.get()?;
        // The barrier keeps the mask, which the verifier needs.
        let domain = &ATTACHMENTS.get(attachment)?.domains[hidden(vlan.index()) % VLAN_IDS];
        let instance = Instance::bridged(domain.get()?);
        Some(Self { instance, attachment, vtep: VtepId::NONE })
    }

    /// The origin of a VTEP's frames, if the VTEP is known in the VNI.
    #[inline(always)]
    pub fn of_tunnel(vni: Vni, vtep: VtepId) -> Option<Self> {
        // SAFETY: the element is valid while the program runs.
        let instance = unsafe { MEMBERS.get_ptr(Membership::of_vni(vni, vtep))?.read_volatile() };
        // The element may just have been reused for another key.
        let own = match instance.kind() {
            Kind::Routed(vrf) => VRFS.get(vrf)?.vni.get(),
            Kind::Bridged(domain) => DOMAINS.get(domain)?.vni.get(),
        };
        (own == vni).then_some(Self { instance, attachment: AttachmentId::NONE, vtep })
    }

    /// The frame's domain. If the instance is an IP-VRF, no domain has this identifier.
    #[inline(always)]
    pub fn domain(self) -> DomainId {
        DomainId(self.instance.0)
    }

    /// Whether the frame has come from another PE, or is to be treated as if it had.
    #[inline(always)]
    pub fn is_remote(self) -> bool {
        self.vtep != VtepId::NONE
    }
}
