//! Reading pinned tables of layout 1, in which an attachment had one untagged domain and every VTEP was IPv4.
//!
//! The maps that have changed are made again in the present layout. The others are read as they are.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use aya::Pod;
use aya::maps::{self, Array, IterableMap, MapData};
use weir_common::MAX_PORTS;
use weir_common::id::{PathListId, VlanId, Vni};
use weir_common::overlay::{
    Attachment, AttachmentId, Circuit, Domain, DomainId, Instance, Membership, Role, VrfId,
};

use super::object::open;
use super::tables::Tables;

/// The maps that layout 1 did not have.
pub const ADDED: [&str; 3] = ["VTEPS", "VTEP_IDS", "NEIGHBORS"];

const BPF_F_MMAPABLE: u32 = 1 << 10;

/// The words of an attachment: its domain, its role, two for its tickets, its tag, and three for its segment.
type OldAttachment = [u32; 8];
/// The words of a domain: its gateway, its VNI and its IP-VRF, its attachments, and its flood list.
type OldDomain = [u64; 4];

/// The tables that a set of maps of layout 1 stands for.
pub fn from_first_layout(mut maps: HashMap<&'static str, MapData>) -> Result<Tables> {
    let old = |name| maps.get(name).context("a table is missing");
    let attachments: Vec<OldAttachment> =
        open::<Array<_, _>>(old("ATTACHMENTS")?)?.iter().collect::<Result<_, _>>()?;
    let domains: Vec<OldDomain> =
        open::<Array<_, _>>(old("DOMAINS")?)?.iter().collect::<Result<_, _>>()?;
    ensure!(attachments.len() <= MAX_PORTS as usize, "there are too many attachments");
    let members: maps::HashMap<_, u64, u32> = open(old("MEMBERS")?)?;
    let members: Vec<_> = members.iter().flatten().collect();

    maps.extend([
        ("ATTACHMENTS", array::<{ size_of::<Attachment>() }>(attachments.len())?),
        ("DOMAINS", array::<{ size_of::<Domain>() }>(domains.len())?),
        ("MEMBERS", hash::<u64, u32>(members.len())?),
        ("VTEPS", array::<16>(1)?),
        ("VTEP_IDS", hash::<[u64; 2], u32>(1)?),
        ("NEIGHBORS", hash::<[u64; 3], u64>(1)?),
    ]);
    let tables = Tables::map(|name| maps.get(name).context("a table is missing"))?;
    let new = &tables.overlay;
    for ([gateway, numbers, attachments, flood], domain) in
        domains.into_iter().zip(new.domains.iter())
    {
        domain.gateway.set(gateway);
        domain.vni.set(Vni(numbers as u32));
        domain.vrf.set(((numbers >> 32) as u32).checked_sub(1).map(VrfId));
        domain.attachments.set(attachments);
        domain.flood.set(PathListId(flood as u32));
    }
    for (&[domain, role, tickets, _, _, ref segment @ ..], id) in
        attachments.iter().zip(AttachmentId::all())
    {
        let attachment = &new.attachments[id.index()];
        attachment.tickets.set(PathListId(tickets));
        attachment.segment.iter().zip(segment).for_each(|(cell, &word)| cell.set(word));
        attachment.domains[VlanId::NONE.index()].set(Some(DomainId(domain)));
        let role = [Role::Member, Role::Forwarder].into_iter().find(|&it| it as u32 == role);
        let circuit = Circuit::new(VlanId::NONE, role.unwrap_or(Role::Blocked));
        new.domains.get(domain as usize).inspect(|it| it.circuits[id.index()].set(circuit));
    }
    for (key, instance) in members {
        // A segment's peers had the attachment's number alone, which now reads as a circuit of the first domain.
        let member = match Membership(key).scope() {
            Ok(_) => Some(Membership(key)),
            Err((id, _)) => (attachments.get(id.index())).map(|&[domain, ..]| {
                Membership::of_circuit(id, DomainId(domain), Membership(key).vtep())
            }),
        };
        member.inspect(|&it| _ = new.set_member(it, Some(Instance(instance))));
    }
    Ok(tables)
}

fn array<const BYTES: usize>(entries: usize) -> Result<MapData> {
    copy(Array::<MapData, [u8; BYTES]>::create(entries as u32, BPF_F_MMAPABLE)?.map())
}

fn hash<K: Pod, V: Pod>(entries: usize) -> Result<MapData> {
    copy(maps::HashMap::<MapData, K, V>::create(entries.max(1) as u32, 0)?.map())
}

fn copy(map: &MapData) -> Result<MapData> {
    Ok(MapData::from_fd(std::os::fd::AsFd::as_fd(map.fd()).try_clone_to_owned()?)?)
}
