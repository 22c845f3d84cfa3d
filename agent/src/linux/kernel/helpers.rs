//! The interfaces that Weir makes for its tc programs.
//!
//! Each stays down until it has its program. The kernel would otherwise take in what comes out of
//! it, which can be a tenant's.

use std::io;

use anyhow::{Context, Result, anyhow, ensure};
use netlink_packet_route::link::LinkMessage;
use rtnetlink::{LinkMessageBuilder, LinkUnspec, LinkVeth, LinkVxlan};
use weir_common::overlay::VXLAN_PORT;
use weir_routing::net::LinkIndex;

use super::rtnl::Rtnl;
use super::sysctls::set_sysctl;
use super::{Change, Host, Link, LinkKind, ethtool};

const VXLAN: &str = "weir-vxlan";
const SEGMENTER: [&str; 2] = ["weir-gso", "weir-gso-peer"];

/// The most that the kernel allows each. The ports' MTUs are what counts.
const VXLAN_MTU: u32 = 65_485;
const SEGMENTER_MTU: u32 = 65_535;

/// An interface, or a pair of them, that Weir makes for its tc programs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Helper {
    /// The one VXLAN device, which takes each packet's VNI and VTEP from the tc program.
    Vxlan,
    /// A veth pair without offloads. The kernel segments what is sent into it, and finishes the
    /// checksums.
    Segmenter,
}

/// A helper that exists. Dropping this removes one that is new, unless it has been kept.
pub struct Made {
    /// The interface that the datapath sends to.
    pub link: LinkIndex,
    new: Option<Helper>,
}

impl Helper {
    pub const ALL: [Self; 2] = [Self::Vxlan, Self::Segmenter];

    /// The helper's interfaces: first the one that packets go into, last the one they come out of.
    pub fn names(self) -> &'static [&'static str] {
        match self {
            Self::Vxlan => &[VXLAN],
            Self::Segmenter => &SEGMENTER,
        }
    }

    /// The interface that the helper's packets come out of, which has the program.
    pub fn hooked_link(self, host: &Host) -> Option<LinkIndex> {
        Some(host.link_named(self.names().last()?)?.0)
    }

    /// Whether the helper's interfaces exist and are up.
    pub fn is_up(self, host: &Host) -> bool {
        self.names().iter().all(|name| host.link_named(name).is_some_and(|(_, link)| link.up))
    }

    fn kind(self) -> LinkKind {
        match self {
            Self::Vxlan => LinkKind::Other("vxlan".into()),
            Self::Segmenter => LinkKind::Veth,
        }
    }

    /// Whether the helper is still at this index, but one of its interfaces has lost its name.
    pub fn is_renamed(self, index: LinkIndex, host: &Host) -> bool {
        host.links.get(&index).is_some_and(|link| link.kind == self.kind())
            && self.names().iter().any(|name| host.link_named(name).is_none())
    }

    /// Whether one of the helper's interfaces has been deleted, and `host` has yet to hear of it.
    pub fn is_departing(self, host: &Host) -> bool {
        let has_gone = |name| Link::read_named(name).is_err();
        self.names().iter().any(|name| host.link_named(name).is_some() && has_gone(name))
    }

    /// Makes sure that the helper exists, and tells `host`. A new one gets the index `wanted`.
    pub fn ensure(self, host: &mut Host, wanted: Option<LinkIndex>) -> Result<Made> {
        let name = self.names()[0];
        let is_new = Link::read_named(name).is_err();
        if is_new {
            let request = self.request(wanted.map_or(0, |link| link.0));
            let made = Rtnl::open()?.run(|handle| handle.link().add(request).execute());
            made.with_context(|| match self {
                Self::Vxlan => "cannot make a VXLAN device; the kernel needs CONFIG_VXLAN, and no other such device on port 4789".into(),
                Self::Segmenter => format!("cannot make the veth pair {name}, which spraying and encapsulating need; the kernel needs CONFIG_VETH"),
            })?;
        }
        let (link, found) = Link::read_named(name).with_context(|| format!("{name} has gone"))?;
        let made = Made { link, new: is_new.then_some(self) };
        let is_ours = found.kind == self.kind();
        ensure!(is_ours, "the interface {name} is not Weir's; rename it or remove it");
        match self {
            // Only a device that is up finds its UDP port taken, which must fail a start or a reload.
            Self::Vxlan if !found.up && wanted.is_none() => {
                self.set_up(true).and_then(|()| self.set_up(false))?
            }
            Self::Vxlan => {}
            Self::Segmenter => {
                prepare_segmenter().with_context(|| format!("cannot set {name} up"))?
            }
        }
        self.tell(host);
        Ok(made)
    }

    fn request(self, index: u32) -> LinkMessage {
        match self {
            Self::Vxlan => LinkMessageBuilder::<LinkVxlan>::new(VXLAN)
                .collect_metadata(true)
                .learning(false)
                .udp_zero_csum6_rx(true)
                .port(VXLAN_PORT)
                .port_range(0xc000, 0xffff)
                .mtu(VXLAN_MTU)
                .index(index)
                .build(),
            Self::Segmenter => LinkVeth::new(SEGMENTER[0], SEGMENTER[1]).index(index).build(),
        }
    }

    /// Undoes what a script that tunes every interface may have done to the helper.
    pub fn maintain(self) {
        if self == Self::Segmenter {
            // One that has gone is made again.
            let _ = bare_segmenter();
        }
    }

    /// Brings the helper up, once it has its program.
    pub fn raise(self, host: &mut Host) -> Result<()> {
        self.set_up(true).map(|()| self.tell(host))
    }

    fn set_up(self, is_up: bool) -> Result<()> {
        self.names().iter().try_for_each(|name| {
            let link = LinkUnspec::new_with_name(name);
            change(if is_up { link.up() } else { link.down() }).map_err(|error| match self {
                Self::Vxlan => anyhow!("cannot take UDP port {VXLAN_PORT} ({error}); remove the VXLAN device, or stop the program, that has it"),
                Self::Segmenter => anyhow!("cannot bring {name} up: {error}"),
            })
        })
    }

    fn tell(self, host: &mut Host) {
        for (index, link) in self.names().iter().flat_map(|name| Link::read_named(name)) {
            host.apply(Change::Link(index, Some(link)));
        }
    }

    /// Removes the helper, if it exists.
    pub fn remove(self) {
        if let Ok((index, _)) = Link::read_named(self.names()[0]) {
            Self::remove_at(index);
        }
    }

    /// Removes the helper with this index, whatever its name.
    pub fn remove_at(index: LinkIndex) {
        let _ =
            Rtnl::open().and_then(|mut it| it.run(|handle| handle.link().del(index.0).execute()));
    }
}

fn change(link: LinkMessageBuilder<LinkUnspec>) -> io::Result<()> {
    Rtnl::open()?.set_link(link.build())
}

fn prepare_segmenter() -> io::Result<()> {
    for name in SEGMENTER {
        change(LinkUnspec::new_with_name(name).mtu(SEGMENTER_MTU).arp(false))?;
        // Without IPv6 in the kernel there is no such setting.
        let _ = set_sysctl(&format!("ipv6/conf/{name}/disable_ipv6"), "1");
    }
    bare_segmenter()
}

fn bare_segmenter() -> io::Result<()> {
    let is_in_the_way = |name: &&str| {
        name.starts_with("tx-checksum") || name.ends_with("-segmentation") || *name == "tx-gso-list"
    };
    let offloads: Vec<_> = ethtool::offloads(SEGMENTER[0])?.on().filter(is_in_the_way).collect();
    if offloads.is_empty() {
        return Ok(());
    }
    ethtool::set_offloads(SEGMENTER[0], &offloads, false).map(drop)
}

impl Made {
    /// Leaves the helper in place.
    pub fn keep(mut self) {
        self.new = None;
    }
}

impl Drop for Made {
    fn drop(&mut self) {
        self.new.into_iter().for_each(Helper::remove);
    }
}
