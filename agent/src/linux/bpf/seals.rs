//! The tc programs that keep a tenant's port and this host's kernel apart.

use anyhow::{Result, bail};
use weir_routing::net::LinkIndex;

use super::tc::{Place, Program};
use crate::linux::kernel::{Host, LinkKind};
use crate::linux::ports::{lower_links, own_members};

/// The places of the programs that seal the port on this interface.
pub fn seals(link: LinkIndex, host: &Host) -> Vec<Place> {
    let (own, below) = (own_members(link, host), lower_links(link, host));
    let mut places = vec![Place(Program::Tenant, link), Place(Program::Guard, link)];
    places
        .extend(own.iter().flat_map(|&it| [Place(Program::Member, it), Place(Program::Mute, it)]));
    // What lies below a VLAN carries others' traffic too. The kernel takes in no frame there that
    // has the tenant's tag, but a bridge can give that tag to frames that came without one.
    let is_bridge = |it| host.links.get(&it).is_some_and(|it| it.kind == LinkKind::Bridge);
    let bridges = below.iter().filter(|&&it| is_bridge(it) && !own.contains(&it));
    let shared = bridges.flat_map(|&bridge| own_members(bridge, host));
    places.extend(shared.map(|member| Place(Program::SharedMember, member)));
    // On an interface that is no port, this program drops everything.
    places
        .extend(member_vlans(&own, host).into_iter().map(|(vlan, _)| Place(Program::Tenant, vlan)));
    places
}

/// The VLANs on a port's members, each with its member. Such a VLAN gets its frames before the
/// bridge or the bond does.
fn member_vlans(own: &[LinkIndex], host: &Host) -> Vec<(LinkIndex, LinkIndex)> {
    if own.is_empty() {
        return Vec::new();
    }
    let vlans = host.links.iter().filter_map(|(&index, it)| match it.kind {
        LinkKind::Vlan { lower, .. } => Some((index, lower?)),
        _ => None,
    });
    vlans.filter(|(vlan, lower)| own.contains(lower) && !own.contains(vlan)).collect()
}

/// Checks that nothing of somebody else's is in the way of sealing a port. Changes nothing.
pub fn check_seals(link: LinkIndex, host: &Host) -> Result<()> {
    if let Some(&(vlan, member)) = member_vlans(&own_members(link, host), host).first() {
        let [vlan, member] = [vlan, member].map(|it| host.link_name(it));
        bail!(
            "{vlan} runs over {member}, whose frames are all a tenant's; remove it, or give the \
             tenant a VLAN of {member} in its place"
        );
    }
    for place in seals(link, host) {
        if let Ok(Some(cause)) = place.conflict() {
            bail!("cannot attach a tc program to {}: {cause}", host.link_name(place.1));
        }
    }
    Ok(())
}
