//! The kernel's next-hop objects, through which Weir's routes share their weighted groups.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::AddressFamily;
use weir_bgp::{from_octets, octets};
use weir_routing::net::{Adjacency, LinkIndex, WeightedNextHops, exact_total};

use super::netlink::{Message, Netlink, PROTOCOL, Request, failure, family_of, number};

// From include/uapi/linux/nexthop.h and rtnetlink.h; netlink-packet-route has none of this.
pub const NEW: u16 = 104;
pub const DELETE: u16 = 105;
const GET: u16 = 106;
const HEADER: usize = 8;
const ID: u16 = 1;
const GROUP: u16 = 2;
const INTERFACE: u16 = 5;
const GATEWAY: u16 = 6;
const ENCAPSULATION: u16 = 8;
const PROTOCOL_OFFSET: usize = 2;
const ON_LINK: u32 = 4;

/// Weights have 16 bits since Linux 6.12, and 8 before.
const WIDE_WEIGHT: u32 = 1 << 16;
pub(super) const NARROW_WEIGHT: u32 = 1 << 8;

/// Far from the small numbers that people and other daemons choose.
const FIRST_ID: u32 = (PROTOCOL as u32) << 24;

/// The number of a next-hop object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ObjectId(pub u32);

/// One of a route's next hops.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Gateway {
    pub link: LinkIndex,
    /// `None` if the destination itself is on the link.
    pub address: Option<IpAddr>,
    pub weight: u32,
    /// Whether the kernel does not use it now.
    pub is_dead: bool,
    pub is_encapsulated: bool,
}

impl Gateway {
    pub fn is_same(&self, other: &Self) -> bool {
        (self.link, self.address) == (other.link, other.address)
    }
}

/// Somebody else's next-hop object.
#[derive(Clone, Debug, PartialEq)]
pub enum Object {
    Single(Gateway),
    /// A group's members, each with its weight.
    Group(Vec<(ObjectId, u32)>),
    /// An object without an interface, which drops packets.
    Blackhole,
}

/// The request for every object.
pub fn dump() -> Request {
    Request::dump(GET, HEADER, &[])
}

/// Reads an object, unless it is Weir's.
pub fn foreign(message: Message<'_>) -> Option<(ObjectId, Object)> {
    let field = |kind| message.attribute(HEADER, kind);
    let member = |&[a, b, c, d, low, high, ..]: &[u8; 8]| {
        (ObjectId(u32::from_ne_bytes([a, b, c, d])), u32::from(u16::from_le_bytes([low, high])) + 1)
    };
    let object = match (field(GROUP), field(INTERFACE).and_then(number)) {
        _ if message.payload.get(PROTOCOL_OFFSET) == Some(&PROTOCOL) => return None,
        (Some(members), _) => Object::Group(members.as_chunks().0.iter().map(member).collect()),
        (None, Some(link)) => Object::Single(Gateway {
            link: LinkIndex(link),
            address: field(GATEWAY).and_then(from_octets),
            weight: 1,
            is_dead: false,
            is_encapsulated: field(ENCAPSULATION).is_some(),
        }),
        (None, None) => Object::Blackhole,
    };
    Some((ObjectId(number(field(ID)?)?), object))
}

struct Single {
    id: ObjectId,
    groups: u32,
    present: bool,
}

struct Group {
    id: ObjectId,
    routes: u32,
    /// The members that the kernel has. With none, it has no group either.
    members: Vec<ObjectId>,
}

/// The objects that Weir wants, and which of them the kernel holds.
pub struct Objects {
    pub socket: Netlink,
    hops: HashMap<Adjacency, Single>,
    groups: HashMap<Arc<WeightedNextHops>, Group>,
    taken: HashSet<ObjectId>,
    next_id: u32,
    max_weight: u32,
    /// The last unexpected error since this was last taken.
    pub error: Option<io::Error>,
}

impl Objects {
    pub fn new(socket: Netlink) -> Self {
        let (hops, groups, taken, error) = Default::default();
        Self { socket, hops, groups, taken, next_id: FIRST_ID, max_weight: WIDE_WEIGHT, error }
    }

    /// The group object of a set of weighted next hops that is in use, if the kernel has it.
    pub fn id_of(&self, weighted: &WeightedNextHops) -> Option<ObjectId> {
        self.groups.get(weighted).filter(|group| !group.members.is_empty()).map(|group| group.id)
    }

    /// Whether any next hop is on one of these links.
    pub fn uses_any(&self, links: &HashSet<LinkIndex>) -> bool {
        !links.is_empty() && self.hops.keys().any(|hop| links.contains(&hop.link))
    }

    /// Counts one more route on a set of next hops, creating its objects if it is the first.
    pub fn acquire(&mut self, weighted: &Arc<WeightedNextHops>) {
        if let Some(group) = self.groups.get_mut(weighted) {
            group.routes += 1;
            return;
        }
        for adjacency in weighted.hops().map(|hop| hop.to) {
            if let Some(hop) = self.hops.get_mut(&adjacency) {
                hop.groups += 1;
            } else {
                let id = self.fresh_id();
                let present = self.create_hop(id, adjacency);
                self.hops.insert(adjacency, Single { id, groups: 1, present });
            }
        }
        let group = Group { id: self.fresh_id(), routes: 1, members: Vec::new() };
        self.groups.insert(weighted.clone(), group);
        self.write_group(weighted);
    }

    /// Counts one route less, which must have left the kernel or moved to another group.
    pub fn release(&mut self, weighted: &Arc<WeightedNextHops>) {
        let Some(group) = self.groups.get_mut(weighted) else { return };
        group.routes -= 1;
        if group.routes > 0 {
            return;
        }
        let mut unused = vec![group.id];
        self.groups.remove(weighted);
        for adjacency in weighted.hops().map(|hop| hop.to) {
            let Some(hop) = self.hops.get_mut(&adjacency) else { continue };
            hop.groups -= 1;
            if hop.groups == 0 {
                unused.push(hop.id);
                self.hops.remove(&adjacency);
            }
        }
        unused.into_iter().for_each(|id| self.delete(id));
    }

    /// Restores what the kernel has dropped, as it does when a link loses carrier. With `sweep`,
    /// also removes what an earlier agent left. Returns whether a group was missing, and so its routes.
    pub fn audit(&mut self, sweep: bool) -> io::Result<bool> {
        let mut ours = HashMap::<ObjectId, Vec<ObjectId>>::default();
        let mut taken = HashSet::default();
        self.socket.query(dump(), |message| {
            let field = |kind| message.attribute(HEADER, kind);
            let Some(id) = field(ID).and_then(number).map(ObjectId) else {
                return;
            };
            taken.insert(id);
            if message.payload.get(PROTOCOL_OFFSET) == Some(&PROTOCOL) {
                let members = field(GROUP).unwrap_or_default().chunks(8);
                ours.insert(id, members.filter_map(number).map(ObjectId).collect());
            }
        })?;
        self.taken = taken;

        let hops: Vec<_> = self.hops.iter().map(|(&adjacency, hop)| (adjacency, hop.id)).collect();
        for (adjacency, id) in hops {
            self.taken.insert(id);
            let present = ours.remove(&id).is_some() || self.create_hop(id, adjacency);
            self.hops.entry(adjacency).and_modify(|hop| hop.present = present);
        }
        for group in self.groups.values_mut() {
            self.taken.insert(group.id);
            group.members = ours.remove(&group.id).unwrap_or_default();
        }
        let was_missing = self.groups.values().any(|group| group.members.is_empty());
        let weighted_sets: Vec<_> = self.groups.keys().cloned().collect();
        weighted_sets.iter().for_each(|weighted| self.write_group(weighted));
        if sweep {
            ours.into_keys().for_each(|id| self.delete(id));
        }
        Ok(was_missing)
    }

    fn fresh_id(&mut self) -> ObjectId {
        loop {
            self.next_id = self.next_id.checked_add(1).unwrap_or(FIRST_ID);
            if self.taken.insert(ObjectId(self.next_id)) {
                return ObjectId(self.next_id);
            }
        }
    }

    fn create_hop(&mut self, id: ObjectId, adjacency: Adjacency) -> bool {
        let (link, gateway) = (adjacency.link.0.to_ne_bytes(), octets(adjacency.address));
        let mut create = |flags| {
            let request = creation(family_of(adjacency.address), flags, id);
            self.socket.execute(request.with(INTERFACE, &link).with(GATEWAY, &gateway))
        };
        // A link that is down or gone is no error: an audit follows when it returns.
        create(0).or_else(|_| create(ON_LINK)).is_ok()
    }

    fn write_group(&mut self, weighted: &WeightedNextHops) {
        let present = weighted.members().iter().filter_map(|(member, share)| {
            let hop = self.hops.get(&member.to).filter(|hop| hop.present)?;
            Some((hop.id, share.fraction()))
        });
        let (members, shares): (Vec<_>, Vec<_>) = present.unzip();
        let Some(group) = self.groups.get_mut(weighted) else { return };
        if members == group.members || members.is_empty() {
            return;
        }
        let mut write = |max_weight| {
            let mut list = Vec::new();
            for (id, weight) in members.iter().zip(whole_weights(&shares, max_weight)) {
                list.extend(id.0.to_ne_bytes());
                // The low and the high byte of the weight less one, and two reserved bytes.
                list.extend((weight - 1).to_le_bytes());
            }
            self.socket.execute(creation(AddressFamily::Unspec, 0, group.id).with(GROUP, &list))
        };
        let mut outcome = write(self.max_weight);
        if outcome.is_err() && self.max_weight == WIDE_WEIGHT && write(NARROW_WEIGHT).is_ok() {
            self.max_weight = NARROW_WEIGHT;
            outcome = Ok(());
        }
        match outcome {
            Ok(()) => group.members = members,
            Err(error) => self.error = Some(error),
        }
    }

    fn delete(&mut self, id: ObjectId) {
        self.taken.remove(&id);
        let request = Request(DELETE, 0, vec![0; HEADER]).with(ID, &id.0.to_ne_bytes());
        self.error = failure(self.socket.execute(request)).or(self.error.take());
    }
}

/// The start of a request that creates or replaces an object.
fn creation(family: AddressFamily, flags: u32, id: ObjectId) -> Request {
    let header = [[family.into(), 0, PROTOCOL, 0], flags.to_ne_bytes()].concat();
    Request(NEW, NLM_F_CREATE | NLM_F_REPLACE, header).with(ID, &id.0.to_ne_bytes())
}

/// Weights from one to `max`: the smallest that give the exact ratio, or else the largest.
pub(super) fn whole_weights(shares: &[f64], max: u32) -> impl Iterator<Item = u32> {
    let (sum, largest) = (shares.iter().sum::<f64>(), shares.iter().copied().fold(0.0, f64::max));
    let fractions = shares.iter().map(move |share| share / sum);
    let widest = f64::from(max) * sum / largest;
    let total =
        exact_total(fractions.clone(), 1..=(widest as u32).min(4096)).map_or(widest, f64::from);
    fractions.map(move |fraction| ((fraction * total).round() as u32).clamp(1, max))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn weights_are_exact_where_they_fit_and_never_zero() {
        let weights = |shares: &[f64], max| whole_weights(shares, max).collect::<Vec<_>>();
        assert_eq!(weights(&[100.0, 400.0, 800.0], WIDE_WEIGHT), [1, 4, 8]);
        assert_eq!(weights(&[1.0, 400.0], WIDE_WEIGHT), [1, 400]);
        assert_eq!(weights(&[1.0, 400.0], NARROW_WEIGHT), [1, 256]);
        assert_eq!(weights(&[1.0, 1e9], WIDE_WEIGHT), [1, 65536]);
    }
}
