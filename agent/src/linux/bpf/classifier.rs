//! Filling a classifier's tables from a list of selections.

use std::ops::RangeInclusive;

use ipnet::IpNet;
use weir_bgp::octets;
use weir_common::classifier::{ByByte, ByRange, Classifier, mark};
use weir_routing::net::{ANY_PORT, Selection};

const ANY: RangeInclusive<u8> = 0..=u8::MAX;

/// Makes these the sets of a classifier that no packet reads, each at the bit of its place.
pub fn write(to: &Classifier, sets: &[&Selection]) {
    let barred =
        |it: &Selection| it.barred | mark::NOT_IP | (mark::IPV4 | mark::IPV6) & !it.families();
    by_test(&to.marks, sets, |it, marks| u16::from(marks) & barred(it) == 0);
    by_test(&to.waivers, sets, |it, marks| u16::from(marks) & it.waived != 0);
    by_test(&to.dscps, sets, |it, dscp| it.dscps >> (dscp % 64) & 1 == 1);
    by_bounds(&to.protocols, sets, |it| it.protocol.map_or(ANY, |only| only..=only));
    by_range(&to.source_ports, sets, |it| it.source_ports.clone());
    by_range(&to.destination_ports, sets, |it| it.destination_ports.clone());
    by_range(&to.ingress, sets, |it| it.ingress.map_or(ANY_PORT, |only| only..=only));
    for (at, [source, destination]) in to.addresses.iter().enumerate() {
        let byte = |prefix: IpNet| {
            Some(*octets(prefix.network()).get(at)?..=*octets(prefix.broadcast()).get(at)?)
        };
        by_bounds(source, sets, |it| it.source.and_then(byte).unwrap_or(ANY));
        by_bounds(destination, sets, |it| it.destination.and_then(byte).unwrap_or(ANY));
    }
}

/// A bit for each item that passes a test.
pub(super) fn bits<T>(all: &[T], test: impl Fn(&T) -> bool) -> u64 {
    all.iter().rev().fold(0, |bits, it| bits << 1 | u64::from(test(it)))
}

fn by_test(to: &ByByte, sets: &[&Selection], allows: impl Fn(&Selection, u8) -> bool) {
    for (value, entry) in ANY.zip(&to.0) {
        entry.set(bits(sets, |it| allows(it, value)));
    }
}

/// Does what [`by_test`] does, and more quickly, where each set allows one run of values.
fn by_bounds(to: &ByByte, sets: &[&Selection], allowed: impl Fn(&Selection) -> RangeInclusive<u8>) {
    let mut flips = [0u64; 257];
    for (bit, run) in sets.iter().map(|it| allowed(it)).enumerate() {
        flips[usize::from(*run.start())] ^= 1 << bit;
        flips[usize::from(*run.end()) + 1] ^= 1 << bit;
    }
    let mut bits = 0;
    for (entry, flip) in to.0.iter().zip(flips) {
        bits ^= flip;
        entry.set(bits);
    }
}

fn by_range(to: &ByRange, sets: &[&Selection], range: impl Fn(&Selection) -> RangeInclusive<u16>) {
    let first = |it: &Selection| range(it).start().to_be_bytes();
    let last = |it: &Selection| range(it).end().to_be_bytes();
    by_bounds(&to.touched, sets, |it| first(it)[0]..=last(it)[0]);
    by_test(&to.not_first, sets, |it, high| high != first(it)[0]);
    by_test(&to.not_last, sets, |it, high| high != last(it)[0]);
    by_bounds(&to.from_first, sets, |it| first(it)[1]..=u8::MAX);
    by_bounds(&to.up_to_last, sets, |it| 0..=last(it)[1]);
}

#[cfg(test)]
pub mod tests {
    use std::net::IpAddr;

    use weir_common::classifier::{Key, MAX_SETS};

    use super::*;

    /// An address as a key holds it.
    pub fn words(address: IpAddr) -> [u64; 2] {
        let mut bytes = octets(address);
        bytes.resize(16, 0);
        [0, 1].map(|half| u64::from_le_bytes(bytes.as_chunks().0[half]))
    }

    #[test]
    fn a_packet_is_in_just_the_sets_that_contain_it() {
        // SAFETY: the structure is integers.
        let classifier: Classifier = unsafe { std::mem::zeroed() };
        let random = &mut fastrand::Rng::with_seed(5);
        // Few values, at the edges of bytes, so that many packets are in some set or only just outside.
        let port = |random: &mut fastrand::Rng| {
            random.choice([0, 1, 255, 256, 257, 511, 9000, 65535]).unwrap()
        };
        let address = |random: &mut fastrand::Rng| match random.u128(..)
            & 0x8000_0101_0000_0000_0000_0001_8000_0101
        {
            bits if random.bool() => IpAddr::from((bits as u32).to_be_bytes()),
            bits => IpAddr::from(bits.to_be_bytes()),
        };
        let mut hits = 0;
        for _ in 0..20 {
            let mut selection = |_| {
                let [source, destination] = [(); 2].map(|()| {
                    IpNet::new(address(random), random.u8(..=160)).ok().map(|it| it.trunc())
                });
                let [source_ports, destination_ports] = [(); 2].map(|()| {
                    Some(port(random)..=port(random))
                        .filter(|it| !it.is_empty())
                        .unwrap_or(ANY_PORT)
                });
                let protocol = random.choice([None, Some(6)]).unwrap();
                let ingress = random.choice([None, Some(256)]).unwrap();
                Selection {
                    source,
                    destination,
                    source_ports,
                    destination_ports,
                    protocol,
                    ingress,
                    dscps: !(1 << random.u8(..4)),
                    ..Selection::ALL
                }
            };
            let sets: Vec<_> = (0..MAX_SETS).map(&mut selection).collect();
            write(&classifier, &sets.iter().collect::<Vec<_>>());
            for _ in 0..500 {
                let (source, destination) = (address(random), address(random));
                if source.is_ipv4() != destination.is_ipv4() {
                    continue;
                }
                let key = Key {
                    source: words(source),
                    destination: words(destination),
                    protocol: random.u16(6..8),
                    source_port: port(random),
                    destination_port: port(random),
                    ingress: port(random),
                    dscp: random.u16(..4),
                    marks: if source.is_ipv4() { mark::IPV4 } else { mark::IPV6 },
                    ..Key::default()
                };
                let packet = Selection {
                    source: Some(source.into()),
                    destination: Some(destination.into()),
                    dscps: 1 << key.dscp,
                    protocol: Some(key.protocol as u8),
                    source_ports: key.source_port..=key.source_port,
                    destination_ports: key.destination_port..=key.destination_port,
                    ingress: Some(key.ingress),
                    ..Selection::ALL
                };
                let matches = sets.iter().rev().map(|it| u64::from(it.contains(&packet)));
                let wanted = matches.fold(0, |bits, bit| bits << 1 | bit);
                assert_eq!(classifier.sets_of(&key), wanted, "{packet}");
                hits += wanted.count_ones();
            }
        }
        assert!(hits > 1000, "{hits}");
    }
}
