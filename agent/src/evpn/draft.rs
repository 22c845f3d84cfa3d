//! Making a PE for new tables, from what earlier ones hold.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Instant;

use anyhow::{Context as _, Result};
use weir_bgp::EvpnKey;
use weir_common::overlay::MacKey;
use weir_routing::config::{Evpn, Layout};
use weir_routing::rib::Table;

use super::aliasing::Aliasing;
use super::attachment::Attachment;
use super::context::Context;
use super::due::Due;
use super::gateway::Gateway;
use super::importer::Importer;
use super::imports::Imports;
use super::leaks::Leaks;
use super::macs::MacTable;
use super::originate::Originator;
use super::{Pe, Underlay};
use crate::fib::overlay::{Adoption, Overlay};
use crate::linux::bpf::Tables;
use crate::linux::kernel::Injector;

/// The tenants' tables, while they are being filled.
pub struct Draft {
    settings: Evpn,
    layout: Rc<Layout>,
    overlay: Overlay,
    adoption: Option<Adoption>,
}

impl Draft {
    /// Begins with earlier tables and the keys of their MAC entries, if there are any.
    pub fn new(
        settings: &Evpn,
        earlier: Option<(Rc<Tables>, Vec<MacKey>)>,
        underlay: &Underlay<'_>,
    ) -> Self {
        let layout = Rc::new(underlay.platform.datapath.config.layout.clone());
        let mut overlay = Overlay::new(underlay.fib, &layout, underlay.config);
        let mtu = |vtep| underlay.tunnel_mtu(vtep);
        let adoption = earlier.map(|old| Adoption::new(old, &mut overlay, &layout, mtu));
        Self { settings: settings.clone(), layout, overlay, adoption }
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
        let (Self { settings, layout, overlay, adoption }, now) = (self, Instant::now());
        let adopted = adoption.map(|it| it.adopted).unwrap_or_default();
        let role = |id| adopted.attachments.contains(&id).then(|| overlay.role(id));
        let attachments =
            layout.attachment_ids().map(|id| Attachment::new(id, role(id), now)).collect();
        let notices = underlay.platform.datapath.notices()?;
        let injector =
            Injector::new(settings.vtep).context("cannot open a socket for the gateways")?;
        let mut cx = Context {
            leaks: Leaks::new(&layout),
            imports: Imports::new(layout.clone(), settings.vtep),
            originator: Originator::new(underlay.config.router.id, &settings, layout.clone(), rib),
            due: layout.domain_ids().map(Due::Flooding).collect(),
            settings,
            layout,
            is_holding: true,
            now,
            overlay,
            warnings: Default::default(),
        };
        let mut pe = Pe {
            importer: Importer::new(&adopted, &mut cx, underlay),
            aliasing: Aliasing::default(),
            attachments,
            gateway: Gateway::new(injector),
            macs: MacTable::adopt(&cx.overlay, &mut cx.due, now),
            cx,
            notices,
            overflowed: BTreeSet::new(),
            has_vtep: true,
            unread: Some(None),
        };
        pe.host_changed(underlay);
        for (address, key) in adopted.hosts {
            pe.macs.bind(key, address, &pe.gateway.subnets, &mut pe.cx);
        }
        Ok(pe)
    }
}
