//! What tells the address families apart. Every stage is generic over this.

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::ops::Bound;

use ipnet::IpNet;
use weir_bgp::{AnyNlri, EvpnFields, EvpnKey, EvpnRoute, Family, Label, Nlri};

use crate::net::{PrefixMap, after, is_reserved};
use crate::policy::Topic;

/// Names a destination for as long as it is in its table. The numbers are small and dense.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct DestinationId(pub u32);

/// What identifies a destination: a prefix, or the key of an EVPN route.
pub trait Key: Copy + Debug + Display + 'static {
    /// The families whose routes have such keys.
    const FAMILIES: &[Family];
    /// A path as the wire has it.
    type Nlri: AnyNlri;
    /// What a path has in its NLRI besides its key, its identifier and an MPLS label.
    type Fields: Copy + Debug + PartialEq + Hash;
    /// Finds destinations by their keys.
    type Index: Index<Self>;
    /// The paths that a destination holds without an allocation.
    type Inline<T>: smallvec::Array<Item = T>;

    /// Takes an NLRI apart.
    fn split(nlri: Self::Nlri) -> (Self, u32, Option<Label>, Self::Fields);

    /// Puts an NLRI together.
    fn join(self, path_id: u32, label: Option<Label>, fields: Self::Fields) -> Self::Nlri;

    /// Whether a path may enter the RIB at all.
    fn is_valid(self, fields: Self::Fields) -> bool;

    /// The destination as policy sees it.
    fn topic(self) -> Topic;

    /// The prefix, if the underlay forwards by this destination. The next hop of any other is the
    /// end of a tunnel, which no router on the way can stand in for.
    fn underlay(self) -> Option<IpNet> {
        if let Topic::Prefix(prefix) = self.topic() { Some(prefix) } else { None }
    }

    /// The family of a path to this destination.
    fn family(self, is_labeled: bool) -> Family {
        self.underlay().map_or(Family::Evpn, |prefix| Family::of(prefix, is_labeled))
    }
}

impl Key for IpNet {
    const FAMILIES: &[Family] =
        &[Family::Ipv4Unicast, Family::Ipv6Unicast, Family::Ipv4Labeled, Family::Ipv6Labeled];
    type Nlri = Nlri;
    type Fields = ();
    type Index = PrefixMap<DestinationId>;
    type Inline<T> = [T; 4];

    fn split(Nlri { prefix, path_id, label }: Nlri) -> (Self, u32, Option<Label>, ()) {
        (prefix, path_id, label, ())
    }

    fn join(self, path_id: u32, label: Option<Label>, (): ()) -> Nlri {
        Nlri { prefix: self, path_id, label }
    }

    fn is_valid(self, (): ()) -> bool {
        !is_reserved(self)
    }

    fn topic(self) -> Topic {
        Topic::Prefix(self)
    }
}

impl Key for EvpnKey {
    const FAMILIES: &[Family] = &[Family::Evpn];
    type Nlri = EvpnRoute;
    type Fields = EvpnFields;
    type Index = BTreeMap<Self, DestinationId>;
    type Inline<T> = [T; 2];

    fn split(route: EvpnRoute) -> (Self, u32, Option<Label>, EvpnFields) {
        (route.key, route.path_id, None, route.fields)
    }

    fn join(self, path_id: u32, _: Option<Label>, fields: EvpnFields) -> EvpnRoute {
        EvpnRoute { key: self, fields, path_id }
    }

    /// RFC 9136 section 3.2: a route has at most one overlay index.
    fn is_valid(self, fields: EvpnFields) -> bool {
        fields.esi.segment().is_none() || fields.gateway.is_none()
    }

    fn topic(self) -> Topic {
        Topic::Evpn(self.subject.kind(), self.subject.prefix())
    }
}

/// An ordered map from keys to destinations.
pub trait Index<K>: Default {
    /// The destination with exactly this key.
    fn find(&self, key: K) -> Option<DestinationId>;
    /// The number of a key's destination, which `make` provides if there is none.
    fn find_or_add(&mut self, key: K, make: impl FnOnce() -> DestinationId) -> DestinationId;
    /// Removes a key.
    fn forget(&mut self, key: K);
    /// The destinations in order, from the start or from after a key.
    fn after(&self, last: Option<K>) -> impl Iterator<Item = DestinationId>;
}

macro_rules! index {
    ($map:ty, $key:ty, |$this:ident, $last:ident| $after:expr) => {
        impl Index<$key> for $map {
            fn find(&self, key: $key) -> Option<DestinationId> {
                self.get(&key).copied()
            }

            fn find_or_add(&mut self, key: $key, make: impl FnOnce() -> DestinationId) -> DestinationId {
                *self.entry(key).or_insert_with(make)
            }

            fn forget(&mut self, key: $key) {
                self.remove(&key);
            }

            fn after(&$this, $last: Option<$key>) -> impl Iterator<Item = DestinationId> {
                $after.map(|(_, &id)| id)
            }
        }
    };
}

index!(PrefixMap<DestinationId>, IpNet, |self, last| after(self, last));
index!(BTreeMap<EvpnKey, DestinationId>, EvpnKey, |self, last| {
    self.range((last.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded))
});
