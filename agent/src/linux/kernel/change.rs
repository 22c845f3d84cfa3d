//! The news that the threads which follow the kernel report.

use ipnet::IpNet;
use weir_routing::host::{Address, KernelRoute, KernelTable};
use weir_routing::net::{Adjacency, LinkIndex};

use super::policy::{Authority, Exception};
use super::{Link, XdpFeatures};

/// What the kernel knows of a neighbour, when it knows anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reachability {
    /// The neighbour has this MAC address.
    At([u8; 6]),
    /// The neighbour did not answer.
    Failed,
}

/// Something that happened in the kernel.
#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    /// An interface came, changed or went.
    Link(LinkIndex, Option<Link>),
    /// An interface's XDP features changed.
    Features(LinkIndex, Option<XdpFeatures>),
    /// A neighbour's state changed.
    Neighbor(Adjacency, Option<Reachability>),
    /// These are now the host's addresses.
    Addresses(Vec<Address>),
    /// This is now the best of other people's routes to a prefix.
    Route(KernelTable, IpNet, Option<KernelRoute>),
    /// A route or a next hop that Weir installed may have been removed.
    RoutesDisturbed,
    /// The kernel may have dropped Weir's next hops on this interface, or may take them again.
    NextHopsDisturbed(LinkIndex),
    /// The route tables had to be read again.
    Reread,
    /// These are now the packets that one part of the host's policy has a say in.
    Exceptions(Authority, Vec<Exception>),
    /// The forwarding sysctls of this interface, or of any, have changed.
    Sysctls(Option<LinkIndex>),
    /// A tc filter may have been removed from this interface, or from any.
    FiltersDisturbed(Option<LinkIndex>),
}
