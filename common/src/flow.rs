//! The flow hash.

/// What identifies a flow. Addresses and ports are as they lie in the packet, read as
/// little-endian words, which saves the datapath a byte swap.
#[derive(Clone, Copy, Debug)]
pub struct Flow<Address> {
    /// The source address.
    pub source: Address,
    /// The destination address.
    pub destination: Address,
    /// The IP protocol.
    pub protocol: u8,
    /// Source and destination port; zero for fragments and for protocols without ports.
    pub ports: u32,
}

impl<Address> Flow<Address> {
    /// The flow in the other direction.
    #[inline(always)]
    pub fn reversed(self) -> Self {
        Self {
            source: self.destination,
            destination: self.source,
            protocol: self.protocol,
            ports: self.ports.rotate_left(16),
        }
    }

    #[inline(always)]
    fn transport(&self) -> u64 {
        u64::from(self.ports) | u64::from(self.protocol) << 32
    }
}

impl Flow<u32> {
    /// Hashes an IPv4 flow.
    #[inline(always)]
    pub fn hash(&self, seed: u64) -> u32 {
        self.hash_with(seed, 0)
    }

    /// Hashes an IPv4 flow, and 24 more bits that tell flows apart.
    #[inline(always)]
    pub fn hash_with(&self, seed: u64, more: u32) -> u32 {
        let addresses = u64::from(self.source) | u64::from(self.destination) << 32;
        finish(absorb(absorb(seed, addresses), self.transport() | u64::from(more) << 40))
    }
}

impl Flow<[u64; 2]> {
    /// Hashes an IPv6 flow, and 24 more bits such as its flow label.
    #[inline(always)]
    pub fn hash(&self, seed: u64, label: u32) -> u32 {
        let state = absorb(absorb(seed, self.source[0]), self.source[1]);
        let state = absorb(absorb(state, self.destination[0]), self.destination[1]);
        finish(absorb(state, self.transport() | u64::from(label) << 40))
    }
}

/// Whether a protocol and its ports are those of RoCE version 2.
#[inline(always)]
pub fn is_roce(protocol: u8, ports: u32) -> bool {
    protocol == 17 && (ports >> 16) as u16 == 4791u16.to_be()
}

/// Whether a protocol's header starts with two ports: TCP, UDP, DCCP, SCTP and UDP-Lite.
#[inline(always)]
pub fn has_ports(protocol: u8) -> bool {
    matches!(protocol, 6 | 17 | 33 | 132 | 136)
}

/// A second hash of a flow, for a choice that must not depend on one made with the first.
#[inline(always)]
pub fn rehash(hash: u32, seed: u64) -> u32 {
    finish(absorb(seed, hash.into()))
}

/// 2^64 divided by the golden ratio.
const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;

/// A multiplication carries bits upwards only; the shift brings them back down for the next.
#[inline(always)]
fn absorb(state: u64, word: u64) -> u64 {
    let product = (state ^ word).wrapping_mul(MULTIPLIER);
    product ^ product >> 32
}

/// With one round fewer, flows that differ only in the top of the last word are spread alike by
/// routers with different seeds.
#[inline(always)]
fn finish(state: u64) -> u32 {
    (absorb(state, 0).wrapping_mul(MULTIPLIER) >> 32) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Pearson's statistic for the joint choice of two routers with four paths each.
    fn chi_squared(hash: impl Fn(u32, u64) -> u32, seeds: [u64; 2]) -> f64 {
        let mut cells = [0u32; 16];
        for n in 0..16_000 {
            cells[(hash(n, seeds[0]) >> 30 << 2 | hash(n, seeds[1]) >> 30) as usize] += 1;
        }
        cells.iter().map(|&cell| (f64::from(cell) - 1000.0).powi(2) / 1000.0).sum()
    }

    #[test]
    fn any_one_field_spreads_flows_independently_on_two_routers() {
        const V4: Flow<u32> = Flow { source: 1, destination: 2, protocol: 17, ports: 3 };
        const V6: Flow<[u64; 2]> =
            Flow { source: [1, 2], destination: [3, 4], protocol: 6, ports: 5 };
        let fields: [fn(u32, u64) -> u32; 7] = [
            |n, seed| Flow { source: n.swap_bytes(), ..V4 }.hash(seed),
            |n, seed| Flow { destination: n.swap_bytes(), ..V4 }.hash(seed),
            |n, seed| Flow { ports: n.swap_bytes(), ..V4 }.hash(seed),
            |n, seed| Flow { ports: n, ..V4 }.hash(seed),
            |n, seed| Flow { source: [1, u64::from(n).swap_bytes()], ..V6 }.hash(seed, 0),
            |n, seed| Flow { destination: [3, u64::from(n).swap_bytes()], ..V6 }.hash(seed, 0),
            |n, seed| V6.hash(seed, n),
        ];
        for (field, hash) in fields.into_iter().enumerate() {
            for n in 1..=50u64 {
                let seeds = [absorb(n, 1), absorb(n, 2)].map(|seed| absorb(seed, 3));
                // With 15 degrees of freedom, chance exceeds 57 once in a million.
                let statistic = chi_squared(hash, seeds);
                assert!(statistic < 57.0, "field {field}, seeds {seeds:x?}: {statistic}");
            }
        }
    }
}
