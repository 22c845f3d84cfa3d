//! The requests that a host makes of its whole link, and that the agent serves for a gateway.

use weir_common::id::AttachmentId;

use super::maps::DOMAINS;
use super::origin::Origin;
use crate::frame::{IP, IPV4, IPV6, UDP};
use crate::packet::Packet;
use crate::{ipv4, ipv6};

const ROUTER_SOLICITATION: u32 = 133;
/// The UDP ports of DHCP's servers and relays.
const DHCP_V4: u16 = 67;
const DHCP_V6: u16 = 547;

/// Whether a frame that is about to be flooded is a local host's router solicitation or DHCP request.
#[inline(always)]
pub fn is_for_agent(packet: Packet, origin: Origin) -> bool {
    let serves = DOMAINS.get(origin.domain()).is_some_and(|domain| domain.serves.get() != 0);
    if !serves || origin.attachment == AttachmentId::NONE {
        return false;
    }
    let (v4, v6) = (packet.frame.word_at(ipv4::PAYLOAD), packet.frame.word_at(ipv6::PAYLOAD));
    match (packet.ether_type, packet.protocol()) {
        (IPV4, UDP) => {
            packet.frame.read::<u8, IP>() == ipv4::PLAIN_HEADER
                && v4.is_some_and(|ports| ports as u16 == DHCP_V4)
        }
        (IPV6, UDP) => v6.is_some_and(|ports| ports as u16 == DHCP_V6),
        (IPV6, ipv6::ICMP) => v6.is_some_and(|head| head >> 24 == ROUTER_SOLICITATION),
        _ => false,
    }
}
