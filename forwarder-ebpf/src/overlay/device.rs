//! Sending and receiving through the kernel's VXLAN device.

use aya_ebpf::bindings::{BPF_F_TUNINFO_IPV6, BPF_F_ZERO_CSUM_TX, bpf_tunnel_key};
use aya_ebpf::helpers::generated::{bpf_skb_get_tunnel_key, bpf_skb_set_tunnel_key};
use aya_ebpf::programs::TcContext;
use weir_common::id::{LinkIndex, TunnelId, Vni, VtepId};

use super::maps::{TUNNELS, ipv6_address, vtep_at};
use super::vxlan::own_ipv6_address;
use crate::settings::setting;

/// The TTL of a VXLAN packet, however it is sent.
pub const TTL: u8 = 64;

/// Has the VXLAN device, which it returns, send the frame through a tunnel.
#[inline(always)]
pub fn aim(context: &TcContext, tunnel: TunnelId, class: u8) -> Option<LinkIndex> {
    let (tunnel, mut flags) = (TUNNELS.get(tunnel)?, BPF_F_ZERO_CSUM_TX);
    let words =
        |[high, low]: [u64; 2]| [high as u32, (high >> 32) as u32, low as u32, (low >> 32) as u32];
    // SAFETY: the key is integers and has the size given, and the context is the program's own.
    let outcome = unsafe {
        let mut key: bpf_tunnel_key = core::mem::zeroed();
        key.tunnel_id = tunnel.vni.get().0;
        key.tunnel_tos = class;
        key.tunnel_ttl = TTL;
        if setting!(has_ipv6_vtep) != 0 {
            key.__bindgen_anon_1.remote_ipv6 = words(ipv6_address(tunnel.vtep.get())?);
            key.__bindgen_anon_3.local_ipv6 = words(own_ipv6_address());
            flags = BPF_F_TUNINFO_IPV6 | if setting!(sums_vxlan) != 0 { 0 } else { flags };
        } else {
            key.__bindgen_anon_1.remote_ipv4 = tunnel.vtep.get().0;
            key.__bindgen_anon_3.local_ipv4 = setting!(vtep).0;
        }
        let size = size_of_val(&key) as u32;
        bpf_skb_set_tunnel_key(context.skb.skb, &raw mut key, size, flags.into())
    };
    (outcome == 0).then_some(setting!(vxlan_link))
}

/// The VNI and the sender of a frame that has come out of the VXLAN device. The sender may be
/// [`VtepId::OWN`].
#[inline(always)]
pub fn sender(context: &TcContext) -> Option<(Vni, VtepId)> {
    let flags = if setting!(has_ipv6_vtep) != 0 { BPF_F_TUNINFO_IPV6 } else { 0 };
    // SAFETY: the key is integers and has the size given, and the context is the program's own.
    let (vni, [a, b, c, d]) = unsafe {
        let mut key: bpf_tunnel_key = core::mem::zeroed();
        let size = size_of_val(&key) as u32;
        if bpf_skb_get_tunnel_key(context.skb.skb, &raw mut key, size, flags.into()) != 0 {
            return None;
        }
        (Vni(key.tunnel_id), key.__bindgen_anon_1.remote_ipv6)
    };
    if setting!(has_ipv6_vtep) == 0 {
        return Some((vni, if a == setting!(vtep).0 { VtepId::OWN } else { VtepId(a) }));
    }
    let address = [u64::from(b) << 32 | u64::from(a), u64::from(d) << 32 | u64::from(c)];
    let [high, low] = own_ipv6_address();
    Some((
        vni,
        if address[0] == high && address[1] == low { VtepId::OWN } else { vtep_at(address)? },
    ))
}
