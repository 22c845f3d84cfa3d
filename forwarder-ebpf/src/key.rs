//! Reading what classifiers look at, which may lie behind options and extension headers.

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use weir_common::classifier::{Key, mark};
use weir_common::flow::has_ports;

use crate::frame::{ETHERNET, Frame, IPV4, IPV6};
use crate::ipv4;

/// The most extension headers that are stepped over.
const MAX_EXTENSIONS: usize = 4;

const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const DESTINATION_OPTIONS: u8 = 60;

/// The verifier does not follow what a map holds, so all that is done with a key is checked once,
/// and not for each way of filling it in.
#[map]
static KEY: PerCpuArray<Key> = PerCpuArray::with_max_entries(1, 0);

/// This CPU's key, which is the caller's until it asks for another.
#[inline(always)]
pub fn holding<'a>(value: Key) -> Option<&'a mut Key> {
    // SAFETY: programs run with bottom halves off, so nothing else on this CPU touches the element.
    let key = unsafe { &mut *KEY.get_ptr_mut(0)? };
    *key = value;
    Some(key)
}

/// The same with the key of a frame, which gets these marks beside its own.
#[inline(always)]
pub fn of<'a, const N: usize>(frame: Frame<N>, ingress: u16, marks: u16) -> Option<&'a mut Key> {
    let key = holding(Key { ingress, marks, ..Key::default() })?;
    read(frame.start(), frame.end(), key);
    Some(key)
}

#[inline(never)]
fn read(start: usize, end: usize, key: &mut Key) {
    let frame = Frame::between(start, end).extend::<{ ETHERNET + 20 }>();
    let transport = match frame.map(|frame| (frame, frame.read::<u16, 12>())) {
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
fn of_ipv4(frame: Frame<{ ETHERNET + 20 }>, key: &mut Key) -> Option<usize> {
    key.source[0] = frame.read::<u32, { ETHERNET + 12 }>().into();
    key.destination[0] = frame.read::<u32, { ETHERNET + 16 }>().into();
    key.dscp = u16::from(frame.read::<u8, { ETHERNET + 1 }>() >> 2);
    key.protocol = frame.read::<u8, { ETHERNET + 9 }>().into();
    let fragment = u16::from_be(frame.read::<u16, { ETHERNET + 6 }>() & ipv4::FRAGMENT);
    key.marks |= mark::IPV4 | if fragment != 0 { mark::FRAGMENT } else { 0 };
    (fragment & 0x1fff == 0).then(|| ETHERNET + 4 * usize::from(frame.read::<u8, ETHERNET>() & 15))
}

#[inline(always)]
fn of_ipv6(frame: Frame<{ ETHERNET + 40 }>, key: &mut Key) -> Option<usize> {
    key.source = [frame.read::<u64, { ETHERNET + 8 }>(), frame.read::<u64, { ETHERNET + 16 }>()];
    key.destination =
        [frame.read::<u64, { ETHERNET + 24 }>(), frame.read::<u64, { ETHERNET + 32 }>()];
    key.dscp = u16::from_be(frame.read::<u16, ETHERNET>()) >> 6 & 63;
    key.marks |= mark::IPV6;
    let (mut next, mut offset) = (frame.read::<u8, { ETHERNET + 6 }>(), ETHERNET + 40);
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
