//! Sending through the kernel's VXLAN device.

use aya_ebpf::bindings::{BPF_F_ZERO_CSUM_TX, bpf_tunnel_key};
use aya_ebpf::helpers::generated::bpf_skb_set_tunnel_key;
use aya_ebpf::programs::TcContext;
use weir_common::id::{LinkIndex, TunnelId};

use super::maps::TUNNELS;
use crate::settings::setting;

/// The TTL of a VXLAN packet, however it is sent.
pub const TTL: u8 = 64;

/// Has the VXLAN device, which it returns, send the frame through a tunnel.
#[inline(always)]
pub fn aim(context: &TcContext, tunnel: TunnelId, class: u8) -> Option<LinkIndex> {
    let tunnel = TUNNELS.get(tunnel)?;
    // SAFETY: the key is integers and has the size given, and the context is the program's own.
    let outcome = unsafe {
        let mut key: bpf_tunnel_key = core::mem::zeroed();
        key.tunnel_id = tunnel.vni.get().0;
        key.tunnel_tos = class;
        key.tunnel_ttl = TTL;
        key.__bindgen_anon_1.remote_ipv4 = tunnel.vtep.get().0;
        key.__bindgen_anon_3.local_ipv4 = setting!(vtep).0;
        let size = size_of_val(&key) as u32;
        bpf_skb_set_tunnel_key(context.skb.skb, &raw mut key, size, BPF_F_ZERO_CSUM_TX.into())
    };
    (outcome == 0).then_some(setting!(vxlan_link))
}
