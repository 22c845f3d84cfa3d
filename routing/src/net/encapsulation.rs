//! What is put around packets: labels, an SRv6 header, a DSCP.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};

use weir_bgp::Label;
use weir_bgp::text::join;
use weir_common::encapsulation::{ENTROPY, ENTROPY_INDICATOR, MAX_LABELS, Shape};

/// An outer IPv6 header.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Srv6 {
    /// The source address.
    pub source: Ipv6Addr,
    /// The segment identifier, which is the destination address.
    pub sid: Ipv6Addr,
}

/// What is done to a packet on its way to a neighbour. The default, which is nothing, sorts first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Encapsulation {
    stack: [u32; MAX_LABELS],
    depth: u8,
    /// The SRv6 header, which goes inside the labels.
    pub srv6: Option<Srv6>,
    /// The DSCP that the packet is given first.
    pub dscp: Option<u8>,
    /// Whether the packet is copied to each such member of its group.
    pub is_replica: bool,
    /// The MTU of the route that the next hop resolves over, if that is below the link's.
    pub mtu: Option<u16>,
}

impl Encapsulation {
    /// Pushes labels, given outermost first, and below them perhaps an entropy label. `None` if
    /// they are too many.
    pub fn of_labels(labels: impl IntoIterator<Item = Label>, entropy: bool) -> Option<Self> {
        let real = labels.into_iter().filter(|&label| label != Label::IMPLICIT_NULL);
        let plain = Self::default().with_stack(real.map(Label::get))?;
        let pair = [ENTROPY_INDICATOR, ENTROPY].into_iter().filter(|_| entropy && plain.depth > 0);
        Some(plain.with_stack(plain.stack().iter().copied().chain(pair)).unwrap_or(plain))
    }

    /// This encapsulation with other labels, given outermost first. `None` if they are too many.
    pub fn with_stack(mut self, entries: impl Iterator<Item = u32>) -> Option<Self> {
        (self.stack, self.depth) = Default::default();
        for entry in entries {
            *self.stack.get_mut(usize::from(self.depth))? = entry;
            self.depth += 1;
        }
        Some(self)
    }

    /// The labels that are pushed, outermost first.
    pub fn stack(&self) -> &[u32] {
        &self.stack[..self.depth.into()]
    }

    /// This encapsulation, applied after `inner`. `None` if the datapath cannot do both.
    pub fn around(self, inner: Self) -> Option<Self> {
        if self.srv6.is_some() && inner.overhead() > 0 {
            return None;
        }
        // One entropy label is enough, and the outer one is where transit routers look.
        let has_entropy = self.stack().contains(&ENTROPY);
        let is_second = |entry: &&u32| has_entropy && [ENTROPY_INDICATOR, ENTROPY].contains(entry);
        let entries = self.stack().iter().chain(inner.stack().iter().filter(|e| !is_second(e)));
        let both = Self {
            srv6: self.srv6.or(inner.srv6),
            dscp: inner.dscp.or(self.dscp),
            is_replica: self.is_replica || inner.is_replica,
            mtu: self.mtu.into_iter().chain(inner.mtu).min(),
            ..self
        };
        both.with_stack(entries.copied())
    }

    /// Whether packets leave as they are.
    pub fn is_plain(&self) -> bool {
        *self == Self::default()
    }

    /// Whether anything is done to packets, which an MTU alone does not call for.
    pub fn reshapes(&self) -> bool {
        !Self { mtu: None, ..*self }.is_plain()
    }

    /// The longest packet that fits a link with this MTU.
    pub fn room(&self, link_mtu: u32) -> u32 {
        self.mtu.map_or(link_mtu, |mtu| link_mtu.min(mtu.into())).saturating_sub(self.overhead())
    }

    /// The bytes that a packet grows by.
    pub fn overhead(&self) -> u32 {
        self.shape().overhead()
    }

    /// What the datapath does to a packet, without the labels and the addresses.
    pub fn shape(&self) -> Shape {
        Shape::new(self.depth.into(), self.dscp, self.srv6.is_some(), self.is_replica)
            .with_mtu(self.mtu)
    }
}

/// An address of either family, as the tables hold it.
pub fn mapped(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

impl fmt::Display for Encapsulation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let entry =
            |&entry: &u32| if entry == ENTROPY { "entropy".into() } else { entry.to_string() };
        let parts = [
            self.is_replica.then(|| "copy".to_string()),
            (self.depth > 0).then(|| format!("push {}", join(self.stack().iter().map(entry), "/"))),
            self.srv6.map(|srv6| format!("srv6 {}", srv6.sid)),
            self.dscp.map(|dscp| format!("dscp {dscp}")),
            self.mtu.map(|mtu| format!("mtu {mtu}")),
        ];
        f.write_str(&join(parts.into_iter().flatten(), ", "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stack(labels: &[u32], entropy: bool) -> Option<Encapsulation> {
        Encapsulation::of_labels(labels.iter().map(|&number| number.try_into().unwrap()), entropy)
    }

    #[test]
    fn stacks_nest_with_one_entropy_label() {
        let nest = |outer, inner| stack(&[20], outer)?.around(stack(&[30, 3], inner)?);
        assert_eq!(nest(true, true).unwrap().to_string(), "push 20/7/entropy/30");
        assert_eq!(nest(false, true).unwrap().to_string(), "push 20/30/7/entropy");
        assert!(stack(&[3], true).unwrap().is_plain());
    }

    #[test]
    fn a_deep_stack_loses_its_entropy_label_before_it_is_refused() {
        assert_eq!(stack(&[16; 7], true).unwrap().overhead(), 28);
        assert_eq!(stack(&[16; 9], false), None);
        assert_eq!(stack(&[16; 8], false).unwrap().around(stack(&[16], false).unwrap()), None);
    }
}
