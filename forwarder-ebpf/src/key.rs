//! Reading what classifiers look at, which may lie behind options and extension headers.

use aya_ebpf::macros::map;
use weir_common::classifier::{Key, mark};
use weir_common::flow::has_ports;
use weir_common::id::PortId;

use crate::frame::{ETHERNET, Frame, IP, IPV4, IPV6};
use crate::ipv4;
use crate::ipv6::{FRAGMENT, HOP_BY_HOP};
use crate::table::PerCpu;

/// The most extension headers that are stepped over.
const MAX_EXTENSIONS: usize = 4;

const ROUTING: u8 = 43;
const DESTINATION_OPTIONS: u8 = 60;

/// The verifier does not follow what a map holds, so all that is done with a key is checked once,
/// and not for each way of filling it in.
#[map]
static KEY: PerCpu<u32, Key> = PerCpu::new(1);

/// This CPU's key, which is the caller's until it asks for another.
#[inline(always)]
pub fn holding<'a>(value: Key) -> Option<&'a mut Key> {
    let key = KEY.element(0)?;
    *key = value;
    Some(key)
}

/// This CPU's key, filled in from a frame. It gets these marks beside the frame's own.
#[inline(always)]
pub fn of<'a, const N: usize>(frame: Frame<N>, port: PortId, marks: u16) -> Option<&'a mut Key> {
    let key = holding(Key { ingress: port.0 as u16, marks, ..Key::default() })?;
    read(frame.start(), frame.end(), key);
    Some(key)
}

#[inline(never)]
fn read(start: usize, end: usize, key: &mut Key) {
    let frame = Frame::between(start, end).extend::<{ IP + 20 }>();
    let transport = match frame.map(|frame| (frame, frame.ether_type())) {
        Some((frame, IPV4)) => of_ipv4(frame, key),
        Some((frame, IPV6)) if let Some(frame) = frame.extend() => of_ipv6(frame, key),
        _ => return key.marks |= mark::NOT_IP,
    };
    let Some(offset) = transport.filter(|_| has_ports(key.protocol as u8)) else { return };
    match Frame::between(start, end).word_at(offset) {
        Some(ports) => {
            (key.source_port, key.destination_port) = ((ports >> 16) as u16, ports as u16)
        }
        None => key.marks |= mark::OPAQUE,
    }
}

/// Returns where the transport header starts, if the packet has one.
#[inline(always)]
fn of_ipv4(frame: Frame<{ IP + 20 }>, key: &mut Key) -> Option<usize> {
    key.source[0] = frame.read::<u32, { IP + 12 }>().into();
    key.destination[0] = frame.read::<u32, { IP + 16 }>().into();
    key.dscp = u16::from(frame.read::<u8, { IP + 1 }>() >> 2);
    key.protocol = frame.read::<u8, { IP + 9 }>().into();
    let fragment = u16::from_be(frame.read::<u16, { IP + 6 }>() & ipv4::FRAGMENT);
    key.marks |= mark::IPV4 | if fragment != 0 { mark::FRAGMENT } else { 0 };
    (fragment & 0x1fff == 0).then(|| ETHERNET + 4 * usize::from(frame.read::<u8, IP>() & 15))
}

#[inline(always)]
fn of_ipv6(frame: Frame<{ IP + 40 }>, key: &mut Key) -> Option<usize> {
    key.source = frame.halves::<{ IP + 8 }>();
    key.destination = frame.halves::<{ IP + 24 }>();
    key.dscp = u16::from_be(frame.read::<u16, IP>()) >> 6 & 63;
    key.marks |= mark::IPV6;
    let (mut next, mut offset) = (frame.read::<u8, { IP + 6 }>(), ETHERNET + 40);
    for _ in 0..=MAX_EXTENSIONS {
        key.protocol = next.into();
        if !matches!(next, HOP_BY_HOP | ROUTING | FRAGMENT | DESTINATION_OPTIONS) {
            return Some(offset);
        }
        let Some(word) = frame.word_at(offset) else { break };
        let length = word as usize >> 16 & 0xff;
        let bytes = match next {
            FRAGMENT => {
                key.marks |= mark::FRAGMENT;
                if word & 0xfff8 != 0 {
                    key.protocol = (word >> 24) as u16;
                    return None;
                }
                8
            }
            _ => 8 * length + 8,
        };
        // The verifier then has one range for every way of getting here.
        key.note.set((offset + bytes) as u32);
        (next, offset) = ((word >> 24) as u8, key.note.get() as usize & 0x3fff);
    }
    key.marks |= mark::OPAQUE;
    None
}
