//! The packets that the host's policy can have a say in.

use ipnet::IpNet;
use weir_common::classifier::mark;
use weir_routing::net::Selection;

/// A part of the policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Authority {
    /// The xfrm policies.
    Ipsec,
    /// The `ip rule`s.
    Rules,
}

/// Some packets that the kernel has to see.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Exception {
    /// The packets. Both of their prefixes are given.
    pub packets: Selection,
    /// The interface that they arrive on, or that the host's own leave by.
    pub interface: Option<String>,
}

impl Exception {
    /// The exception for these packets. `scopes` are the marks of where they may come from.
    pub(super) fn new(packets: Selection, scopes: u16) -> Self {
        let barred = (mark::TRANSIT | mark::OWN | mark::LOCAL) & !scopes;
        // The kernel may join fragments first, and reads further into a packet.
        let waived = mark::FRAGMENT | mark::OPAQUE;
        Self { packets: Selection { barred, waived, ..packets }, interface: None }
    }

    /// The exception for every packet of the family whose default prefix is `all`.
    pub(super) fn total(all: IpNet, scopes: u16) -> Self {
        Self::new(Selection { source: Some(all), destination: Some(all), ..Selection::ALL }, scopes)
    }
}
