//! Keeping the import index, and the datapath's tables of other PEs, in step with the routes.

use std::collections::{BTreeSet, VecDeque};

use weir_bgp::{EvpnKey, Vtep};
use weir_routing::rib::EvpnPath;

use super::context::Context;
use super::due::Due;
use super::imports::Imported;
use super::underlay::Underlay;
use crate::fib::overlay::{AdoptedOverlay, Scope};

/// The routes that are looked at in one slice, for those of a PE that has come or gone.
const SCANNED: usize = 1024;

/// Acts when the first route says something, and when the last one ceases to.
#[derive(Default)]
pub struct Importer {
    /// What the adopted tables implied, which counts as one more route until it is released.
    adopted: Vec<Imported>,
    /// The VTEPs that have become reachable or ceased to be, each set with the last route that has been looked at.
    flipped: VecDeque<(BTreeSet<Vtep>, Option<EvpnKey>)>,
}

impl Importer {
    /// Starts from the PEs that the adopted tables knew.
    pub fn new(tables: &AdoptedOverlay, cx: &mut Context, underlay: &Underlay<'_>) -> Self {
        let vteps = tables.vteps.iter().map(|&vtep| Imported::Vtep(vtep));
        let members = tables.members.iter().filter_map(|&(scope, vtep)| match scope {
            Scope::Vrf(instance) => Some(Imported::Member(instance, vtep)),
            Scope::Circuit(..) => None,
        });
        let flooding = tables.flooding.iter().map(|&(domain, to)| Imported::Flooding(domain, to));
        let mut importer = Self::default();
        for imported in vteps.chain(members).chain(flooding) {
            importer.count(imported, true, cx, underlay);
            importer.adopted.push(imported);
        }
        importer
    }

    /// Replaces a route's paths. The new are counted first, so that what both say never lapses.
    pub fn set(
        &mut self,
        key: EvpnKey,
        new: Vec<EvpnPath>,
        cx: &mut Context,
        underlay: &Underlay<'_>,
    ) {
        let own = cx.settings.vtep;
        if let Some(other) =
            new.iter().filter_map(EvpnPath::next_hop).find(|it| it.is_ipv4() != own.is_ipv4())
        {
            warn_throttled!(
                cx.warnings,
                "the routes of {other} are not used, since `vtep` is of the other IP version"
            );
        }
        let new = if cx.imports.concern(key, &new) { new } else { Vec::new() };
        let present = cx.imports.tenants.clone();
        let old = cx.imports.routes.replace(key, (new.clone(), present.clone()));
        let (old, earlier) = old.unwrap_or_else(|| (Vec::new(), present.clone()));
        let mut remote = new.iter().filter_map(|path| cx.imports.routes.remote(key, path));
        if old == new && remote.all(|route| present.agree(&earlier, &route)) {
            return;
        }
        // The old paths are taken back as they were counted, which may have been before a reload.
        for (paths, tenants, holds) in [(new, present.clone(), true), (old, earlier, false)] {
            cx.imports.tenants = tenants;
            let remote = paths.iter().filter_map(|path| cx.imports.routes.remote(key, path));
            let said: Vec<_> =
                remote.flat_map(|route| cx.imports.interpret(&route, &mut cx.due)).collect();
            cx.imports.tenants = present.clone();
            said.into_iter().for_each(|imported| self.count(imported, holds, cx, underlay));
        }
    }

    /// Ceases to count what was adopted. Adopted path lists use their VTEPs until they are replaced,
    /// so the VTEPs stay until [`Self::sweep`].
    pub fn release(&mut self, cx: &mut Context, underlay: &Underlay<'_>) {
        let others = self.adopted.extract_if(.., |it| !matches!(it, Imported::Vtep(_)));
        for imported in others.collect::<Vec<_>>() {
            self.count(imported, false, cx, underlay);
        }
    }

    /// Ceases to count the adopted VTEPs.
    pub fn sweep(&mut self, cx: &mut Context, underlay: &Underlay<'_>) {
        for imported in std::mem::take(&mut self.adopted) {
            self.count(imported, false, cx, underlay);
        }
    }

    /// Follows a change in the underlay. The path lists are repaired at once, and whatever else the routes of a PE
    /// that has come or gone bear on is marked by [`Self::review`].
    pub fn underlay_changed(&mut self, cx: &mut Context, underlay: &Underlay<'_>) {
        let vteps = Vec::from_iter(cx.imports.vteps());
        let flipped: BTreeSet<_> =
            vteps.into_iter().filter(|&it| cx.set_mtu(it, underlay.tunnel_mtu(it))).collect();
        if flipped.is_empty() {
            return;
        }
        cx.overlay.path_lists.repair(&flipped);
        cx.due.extend(cx.imports.tenants.segments.values().map(|&id| Due::Attachment(id)));
        match self.flipped.back_mut() {
            Some((waiting, None)) => waiting.extend(flipped),
            _ => self.flipped.push_back((flipped, None)),
        }
    }

    /// Whether routes are still to be looked at.
    pub fn is_reviewing(&self) -> bool {
        !self.flipped.is_empty()
    }

    /// Looks at one slice of the routes.
    pub fn review(&mut self, Context { imports, due, .. }: &mut Context) {
        let Some((vteps, last)) = self.flipped.front_mut() else { return };
        for (key, paths) in imports.routes.after(last.take()).take(SCANNED) {
            let remote = paths.iter().filter_map(|path| imports.routes.remote(key, path));
            remote
                .filter(|route| vteps.contains(&route.vtep))
                .for_each(|route| drop(imports.interpret(&route, due)));
            *last = Some(key);
        }
        self.flipped.pop_front_if(|(_, last)| last.is_none());
    }

    /// Counts one more route that says something if it `holds`, or else one less.
    fn count(&mut self, what: Imported, holds: bool, cx: &mut Context, underlay: &Underlay<'_>) {
        let is_news = if holds { cx.imports.add(what) } else { cx.imports.remove(what) };
        match what {
            _ if !is_news => {}
            Imported::Vtep(vtep) => {
                if cx.set_mtu(vtep, underlay.tunnel_mtu(vtep).filter(|_| holds)) {
                    cx.overlay.path_lists.repair(&[vtep].into());
                }
            }
            Imported::Member(instance, vtep) if holds => cx.add_member(Scope::Vrf(instance), vtep),
            Imported::Member(instance, vtep) => {
                cx.overlay.remove_member(Scope::Vrf(instance), vtep)
            }
            Imported::Flooding(domain, _) => _ = cx.due.insert(Due::Flooding(domain)),
            Imported::Router(vrf, ..) => {
                let all = cx.overlay.path_lists.of_segment(None);
                for (id, list) in all.filter(|(_, it)| it.instance.vrf() == Some(vrf)) {
                    // Whether a host's own tunnel is an exception may have changed too.
                    cx.due.extend([Due::PathList(id), Due::Behind(list.esi)]);
                }
            }
            Imported::Prefix(..) | Imported::Behind(..) => {}
        }
    }
}
