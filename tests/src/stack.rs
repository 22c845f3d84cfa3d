//! Links that are more than a prepared veth: VLANs, bonds, bridges, and a container's veth.
//!
//! Each takes links without addresses, and gives one without.

use crate::{End, Link};

impl Link {
    /// Gives both ends the offloads that a new veth has, as a container runtime would leave them.
    pub fn with_default_offloads(self) -> Self {
        for End { host, interface, .. } in [&self.near, &self.far] {
            host.run(&format!("ethtool -K {interface} tx on gro off"));
        }
        self
    }

    /// A VLAN on this link, in subnets of its own.
    pub fn vlan(&self, id: u16) -> Self {
        let planned = self.near.host.plan_link(&self.far.host);
        let end = |lower: &End, planned: End| {
            let (below, interface) = (&lower.interface, format!("{}.{id}", lower.interface));
            lower
                .host
                .run(&format!("ip link add link {below} name {interface} up type vlan id {id}"));
            End { interface, ..planned }
        };
        Self { near: end(&self.near, planned.near), far: end(&self.far, planned.far) }.when_up()
    }

    /// This link with its near end in a bridge.
    pub fn bridged(&self) -> Self {
        let near = End::enslave(&[&self.near], "br", "bridge mcast_snooping 0");
        Self { near, far: self.far.clone() }.when_up()
    }

    /// These links as an LACP bond at both ends, once each member carries traffic.
    pub fn lacp(members: &[Self]) -> Self {
        let near = End::lacp(members.iter().map(|it| &it.near), "");
        // A switch takes in frames from the moment that it agrees to. Linux can be a tick late.
        let far = End::lacp(members.iter().map(|it| &it.far), "all_slaves_active 1");
        for end in members.iter().flat_map(|link| [&link.near, &link.far]) {
            end.wait_until_aggregated();
        }
        Self { near, far }.when_up()
    }

    /// These links as an active-backup bond at the near end, and a switch at the far one.
    pub fn active_backup(members: &[Self]) -> Self {
        let near: Vec<_> = members.iter().map(|link| &link.near).collect();
        let far: Vec<_> = members.iter().map(|link| &link.far).collect();
        let near = End::enslave(&near, "bo", "bond mode active-backup miimon 100");
        Self { near, far: End::enslave(&far, "br", "bridge mcast_snooping 0") }.when_up()
    }

    fn when_up(self) -> Self {
        self.wait_for_carrier(true);
        self.wait_for_link_local();
        self
    }
}

impl End {
    /// Makes an LACP bond of these, with more options.
    pub fn lacp<'a>(members: impl IntoIterator<Item = &'a Self>, options: &str) -> Self {
        let kind = format!(
            "bond mode 802.3ad lacp_rate fast miimon 100 xmit_hash_policy layer3+4 {options}"
        );
        Self::enslave(&Vec::from_iter(members), "bo", &kind)
    }

    /// Waits until an LACP bond uses this member.
    #[track_caller]
    pub fn wait_until_aggregated(&self) {
        crate::eventually(|| match &*self.bond_state() {
            "active" => Ok(()),
            _ => Err(format!(
                "{} stands by: {}",
                self.interface,
                self.host.run("cat /proc/net/bonding/*")
            )),
        });
    }

    /// `active` or `backup`, for a member of a bond.
    pub fn bond_state(&self) -> String {
        self.host.read(&format!("/sys/class/net/{}/bonding_slave/state", self.interface))
    }

    /// Makes a bond or a bridge of these, which is named after the first and has its subnets.
    fn enslave(members: &[&Self], prefix: &str, kind: &str) -> Self {
        let (first, interface) = (members[0], format!("{prefix}-{}", members[0].interface));
        let join = members.iter().map(|Self { interface: member, .. }| {
            format!(
                "ip link set dev {member} down; ip link set dev {member} master {interface}; ip link set dev {member} up\n"
            )
        });
        let (join, up) = (join.collect::<String>(), format!("ip link set dev {interface} up"));
        first.host.run(&format!("ip link add name {interface} type {kind}\n{join}{up}"));
        Self { interface, ..first.clone() }
    }
}
