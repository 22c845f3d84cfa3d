//! Making a PE for new tables, from what earlier ones hold.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Instant;

use anyhow::{Context as _, Result};
use weir_bgp::{Esi, EvpnKey};
use weir_common::overlay::{AttachmentId, Role};
use weir_routing::config::{Evpn, Layout};
use weir_routing::rib::Table;

use super::advertiser::Advertiser;
use super::aliasing::Aliasing;
use super::attachment::Attachment;
use super::circuits::Circuits;
use super::context::Context;
use super::gateway::Gateway;
use super::importer::Importer;
use super::imports::Imports;
use super::leaks::Leaks;
use super::macs::MacTable;
use super::originate::Originator;
use super::speakers::Speakers;
use super::{Pe, Underlay};
use crate::fib::overlay::{Adoption, Content, Keys, Overlay};
use crate::linux::bpf::Tables;
use crate::linux::kernel::Injector;

/// What a PE leaves to the one that replaces it in the same agent.
#[derive(Default)]
pub struct Legacy {
    pub(super) speakers: Speakers,
    /// The `df-preference` that each segment had.
    pub(super) preferences: BTreeMap<Esi, u16>,
}

/// The tenants' tables, while they are being filled.
pub struct Draft {
    settings: Evpn,
    layout: Rc<Layout>,
    overlay: Overlay,
    adoption: Option<Adoption>,
    legacy: Option<Legacy>,
}

impl Draft {
    /// Begins with earlier tables and their keys, if there are any.
    pub fn new(
        settings: &Evpn,
        earlier: Option<(Rc<Tables>, Keys)>,
        legacy: Option<Legacy>,
        underlay: &Underlay<'_>,
    ) -> Self {
        let layout = Rc::new(underlay.platform.datapath.config.layout.clone());
        let mut overlay = Overlay::new(underlay.fib, &layout, underlay.config);
        let mtu = |vtep| underlay.tunnel_mtu(vtep);
        let adoption =
            earlier.map(|old| Adoption::new(old, &mut overlay, &layout, settings.vtep, mtu));
        Self { settings: settings.without_tenants(), layout, overlay, adoption, legacy }
    }

    /// Goes on copying until a time, and returns whether all has been copied.
    pub fn copy(&mut self, until: Instant) -> bool {
        while self.adoption.as_mut().is_some_and(|it| it.step(&mut self.overlay)) {
            if Instant::now() >= until {
                return false;
            }
        }
        true
    }

    /// The PE. The copied entries stand until [`Pe::release`].
    pub fn finish(self, rib: &Table<EvpnKey>, underlay: &Underlay<'_>) -> Result<Pe> {
        let (Self { settings, layout, overlay, adoption, legacy }, now) = (self, Instant::now());
        let is_restart = adoption.is_some() && legacy.is_none();
        let Legacy { speakers, preferences } = legacy.unwrap_or_default();
        let adopted = adoption.map(|it| it.adopted).unwrap_or_default();
        let role = |id: AttachmentId| {
            let has =
                |role| layout[id].circuits.keys().any(|&domain| overlay.role(id, domain) == role);
            let best =
                [Role::Forwarder, Role::Member, Role::Joining].into_iter().find(|&role| has(role));
            adopted.attachments.contains(&id).then(|| best.unwrap_or(Role::Blocked))
        };
        let is_reranked = |id: AttachmentId| {
            let segment = layout[id].segment.as_ref();
            segment.is_some_and(|new| {
                preferences.get(&new.esi()).is_some_and(|&old| old != new.df_preference)
            })
        };
        let attachments = layout
            .attachment_ids()
            .map(|id| Attachment::new(id, role(id), is_reranked(id), now))
            .collect();
        let notices = underlay.platform.datapath.notices()?;
        let injector =
            Injector::new(settings.vtep).context("cannot open a socket for the gateways")?;
        let mut cx = Context {
            leaks: Leaks::new(&layout),
            imports: Imports::new(layout.clone(), settings.vtep),
            originator: Originator::new(
                (underlay.config.router.id, underlay.config.public_asn()),
                &settings,
                layout.clone(),
                rib,
            ),
            due: BTreeSet::new(),
            timers: BTreeSet::new(),
            dependents: Default::default(),
            settings,
            layout,
            doubts: Default::default(),
            is_holding: true,
            is_holding_segments: true,
            now,
            overlay,
            warnings: Default::default(),
        };
        let mut pe = Pe {
            importer: Importer::new(&adopted, &mut cx, underlay),
            aliasing: Aliasing::default(),
            attachments,
            gateway: Gateway::new(injector),
            circuits: Circuits::adopt(&adopted.members, &mut cx),
            advertiser: Advertiser::default(),
            macs: MacTable::adopt(&mut cx),
            speakers,
            cx,
            notices,
            overflowed: BTreeSet::new(),
            retried: None,
            requests: Vec::new(),
            turn: Default::default(),
            has_vtep: true,
            unread: Some(None),
        };
        pe.cx.layout.domain_ids().for_each(|domain| pe.start_domain(domain));
        if is_restart {
            let (layout, overlay) = (&pe.cx.layout, &pe.cx.overlay);
            let vrfs = underlay
                .config
                .evpn
                .iter()
                .flat_map(|it| &it.ip_vrfs)
                .filter(|it| !it.neighbors.is_empty());
            let speaking = BTreeSet::from_iter(vrfs.map(|it| &it.name));
            let leads_here = |content: &Content| match content {
                Content::Hosts(all) => all
                    .iter()
                    .any(|(host, _)| overlay.fdb().get(host).is_some_and(|it| it.on.is_some())),
                _ => false,
            };
            let awaited = overlay.stale_routes.iter().copied().filter(|&(vrf, prefix)| {
                speaking.contains(&layout[vrf].name)
                    && overlay.path_list_to(vrf, prefix).is_some_and(|it| leads_here(&it.content))
            });
            pe.speakers.restart(awaited.collect(), now);
        }
        pe.host_changed(underlay);
        pe.cx.due.extend(pe.speakers.prefixes(&pe.cx));
        for (address, key, is_router) in adopted.hosts {
            pe.macs.bind(key, address, is_router, &pe.gateway.subnets, &mut pe.cx);
        }
        Ok(pe)
    }
}
