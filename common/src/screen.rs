//! The packets that Weir must not forward by its tables: those that the operator's rules, or the
//! host's IPsec policies, routing rules and sysctls, have a say in.
//!
//! None of this is pinned: each agent works it out from its configuration and from the host.

use crate::classifier::{Classifier, Key};
use crate::reason::{Reason, ReasonCode};
use crate::{MAX_PORTS, Shared};

/// The bits of each of [`Screen::ports`].
pub mod port_flag {
    /// The kernel forwards no IPv4 that arrives on the port.
    pub const NO_IPV4: u16 = crate::classifier::mark::IPV4;
    /// The kernel forwards no IPv6 that arrives on the port.
    pub const NO_IPV6: u16 = crate::classifier::mark::IPV6;
    /// An IPv4 source must have a route.
    pub const LOOSE: u16 = 1 << 2;
    /// The route to an IPv4 source must also lead through the port.
    pub const STRICT: u16 = 1 << 3;
}

/// The packets that the host's policy has a say in.
#[repr(C)]
pub struct Exceptions {
    /// A bit for each set; zero if there is none, and the classifier is not to be read.
    pub all: Shared<u64>,
    /// The sets that stand for IPsec policies. The others stand for routing rules.
    pub ipsec: Shared<u64>,
    /// The classifier that holds the sets.
    pub sets: Classifier,
}

/// Everything that is checked before a packet is looked up.
#[repr(C)]
pub struct Screen {
    /// Counts the agent's changes to the exceptions. Its lowest bit picks those that are in force.
    pub edition: Shared<u32>,
    /// The marks of the families that have anything to check.
    pub families: Shared<u32>,
    /// Bits of [`port_flag`], for each port.
    pub ports: [Shared<u16>; MAX_PORTS as usize],
    /// The rules that drop their packets.
    pub dropping: Shared<u64>,
    /// The rules that punt their packets. Rules that neither drop nor punt have a mode.
    pub punting: Shared<u64>,
    /// The operator's rules, of which the first to hold a packet decides.
    pub rules: Classifier,
    /// The host's exceptions, in two banks that are written in turn.
    pub exceptions: [Exceptions; 2],
}

impl Screen {
    /// What the operator's rules do with a packet, if that is an action.
    #[inline(always)]
    pub fn action(&self, key: &Key) -> Option<ReasonCode> {
        let sets = self.rules.sets_of(key);
        let first = sets & sets.wrapping_neg();
        if first & self.dropping.get() != 0 {
            return Some(Reason::RuleDrop.into());
        }
        (first & self.punting.get() != 0).then_some(Reason::RuleKernel.into())
    }

    /// Why the host's IPsec policies or routing rules have to see a packet, if they do.
    #[inline(always)]
    pub fn exception(&self, key: &Key) -> Option<ReasonCode> {
        let edition = self.edition.get();
        let bank = &self.exceptions[edition as usize % 2];
        let sets = if bank.all.get() == 0 { 0 } else { bank.sets.sets_of(key) };
        if sets & bank.ipsec.get() != 0 {
            return Some(Reason::Ipsec.into());
        }
        // After another edition the agent may have begun to write this bank anew.
        (sets | u64::from(self.edition.get() ^ edition) != 0).then_some(Reason::RoutingRule.into())
    }

    /// The flags of the port that a packet has arrived on.
    #[inline(always)]
    pub fn flags(&self, key: &Key) -> u16 {
        self.ports.get(usize::from(key.ingress)).map_or(0, |flags| flags.get())
    }
}
