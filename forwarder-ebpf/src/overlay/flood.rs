//! BUM traffic (broadcast, unknown unicast and multicast): ingress replication with local bias
//! (RFC 8365 section 8.3.1), and the designated forwarder's filter.

use aya_ebpf::programs::TcContext;
use weir_common::affinity::{Digest, Ticket};
use weir_common::group::Span;
use weir_common::id::{AttachmentId, PortId, TunnelId, VlanId};
use weir_common::overlay::{Attachment, Membership, PathList, Role};

use super::device;
use super::maps::{ACCESS, ATTACHMENTS, DOMAINS, MEMBERS, TUNNELS, cell, path_list};
use super::origin::Origin;
use crate::frame::{ETHERNET, Frame, IPV4, IPV6};
use crate::steer::each;
use crate::tc::Tc;

/// Sends a copy of an untagged frame to each circuit and VTEP that should have one.
#[inline(always)]
pub fn flood<const SEGMENTED: bool>(
    hook: Tc<SEGMENTED>,
    origin: Origin,
    hash: u32,
    class: u8,
) -> Option<()> {
    let (context, domain) = (&hook.context(), DOMAINS.get(origin.domain())?);
    let is_peer =
        |on, vtep| MEMBERS.get_ptr(Membership::of_circuit(on, origin.domain(), vtep)).is_some();
    let flow = if origin.is_remote() { multicast_flow(context) } else { None };
    each(Span::from_word(domain.attachments.get()), |id| {
        let id = AttachmentId(id);
        let (circuit, ports) = (domain.circuit(id), path_list(id.path_list()));
        let is_open = circuit.is(Role::Member) || circuit.is(Role::Forwarder);
        if !is_open || id == origin.attachment || ports.kind() != PathList::PORTS {
            return None;
        }
        // The PE that has the frame first sends it to all its own segments, forwarder or not.
        if origin.is_remote() {
            let by_flow = flow.and_then(|flow| wins(ATTACHMENTS.get(id)?, domain.tag.get(), flow));
            if is_peer(id, origin.vtep) || !by_flow.unwrap_or(circuit.is(Role::Forwarder)) {
                return None;
            }
        }
        let port = ACCESS.get(PortId(cell(ports.span().bucket_of(hash))?))?;
        hook.set_vlan(circuit.vlan())?;
        context.clone_redirect(port.link.get().0, 0).ok()
    });
    if !origin.is_remote() {
        hook.set_vlan(VlanId::NONE)?;
        each(path_list(domain.flood.get()).span(), |at| {
            let (tunnel, from) = (TunnelId(cell(at)?), origin.attachment);
            let is_joining = from != AttachmentId::NONE && domain.circuit(from).is(Role::Joining);
            if is_joining && is_peer(from, TUNNELS.get(tunnel)?.vtep.get()) {
                return None;
            }
            context.clone_redirect(device::aim(context, tunnel, class)?.0, 0).ok()
        });
    }
    Some(())
}

/// Whether this PE is a flow's forwarder, if the segment elects for each flow.
#[inline(always)]
fn wins(attachment: &Attachment, tag: u32, flow: Digest) -> Option<bool> {
    let tickets = path_list(attachment.tickets.get()).span();
    (tickets.len > 0).then_some(())?;
    let [a, b, c] = &attachment.segment;
    let digest = flow.finish([tag, a.get(), b.get(), c.get()]);
    // The affinity, then the place in the list, which is by address; and whose ticket that is.
    let mut best = 0u64;
    each(tickets, |at| {
        let ticket = Ticket(cell(at)?);
        let rank = u64::from(ticket.affinity(digest)) << 33 | u64::from(!at) << 1;
        best = best.max(rank | u64::from(ticket.is_own()));
        Some(())
    });
    Some(best & 1 == 1)
}

/// The digest of a packet's source and group, if it is multicast that a router would forward.
#[inline(always)]
fn multicast_flow(context: &TcContext) -> Option<Digest> {
    let frame = Frame::of_buffer(context).extend::<{ ETHERNET + 20 }>()?;
    let (start, words) = match frame.ether_type() {
        IPV4 => {
            let group = u32::from_be(frame.read::<u32, { ETHERNET + 16 }>());
            matches!(group, 0xe000_0100..0xf000_0000).then_some((ETHERNET + 12, 2))?
        }
        IPV6 => {
            let head = frame.word_at(ETHERNET + 24)? >> 16;
            (head >> 8 == 0xff && head & 15 > 2).then_some((ETHERNET + 8, 8))?
        }
        _ => return None,
    };
    (0..words).try_fold(Digest::EMPTY, |digest, at| {
        Some(digest.absorb(frame.word_at(start + 4 * at)?.to_be(), 4))
    })
}
