//! Carrying EVPN routes to the peers and to the tenants' tables, and giving the PE its turns.

use std::collections::BTreeSet;
use std::time::Instant;

use anyhow::Result;
use tracing::warn;

use super::reports::paged;
use super::{Platform, Router};
use crate::config::Config;
use crate::control::report::evpn as report;
use crate::control::{EvpnRequest, Reply};
use crate::dataplane::Tables;
use crate::evpn::{Pe, Reporter, Underlay};
use crate::fib::Fib;
use crate::kernel::{RouteKind, hide_routes};
use crate::rib::{EvpnEntry, Rib};
use crate::weights::evpn::claim;

/// The routes that one slice decides.
const SLICE: usize = 1024;

impl Platform {
    fn underlay<'a>(&'a self, fib: &'a Fib, config: &'a Config) -> Underlay<'a> {
        Underlay { fib, around: self.surroundings(), config }
    }
}

impl Router {
    /// Runs something on the PE, if this router is one.
    pub(super) fn with_pe<R>(
        &mut self,
        work: impl FnOnce(&mut Pe, &mut Rib, &Underlay<'_>) -> R,
    ) -> Option<R> {
        let underlay = self.platform.underlay(&self.fib, &self.config);
        Some(work(self.pe.as_mut()?, &mut self.rib, &underlay))
    }

    /// Makes the PE anew for the present tables and configuration, from what earlier tables hold.
    pub(super) fn start_pe(&mut self, earlier: Option<&Tables>) -> Result<()> {
        let underlay = self.platform.underlay(&self.fib, &self.config);
        let local = self.origination.peer.clone();
        self.pe = None;
        match &self.config.evpn {
            Some(settings) => {
                self.pe = Some(Pe::new(settings, local, earlier, &mut self.rib, &underlay)?)
            }
            None => Pe::abandon(local, &mut self.rib),
        }
        Ok(())
    }

    /// Does one slice. Returns whether the datapath's notices may still be waiting.
    pub(super) fn work_on_evpn(&mut self, now: Instant) -> bool {
        if std::mem::take(&mut self.fib.has_changed) {
            self.with_pe(|pe, _, underlay| pe.underlay_changed(underlay));
        }
        for _ in 0..SLICE {
            let Some(change) = self.rib.decide_next_evpn(&self.config) else { break };
            if change.old != change.new {
                self.export.evpn_decided(&change);
                self.with_pe(|pe, _, underlay| {
                    pe.route_changed(&change.key, &change.old, &change.new, underlay)
                });
            }
        }
        // On a reload or a cold start there is nothing to wait for.
        let is_awaiting = self.recovery.as_ref().is_some_and(|recovery| {
            recovery.is_restart && (recovery.is_waiting() || self.is_deciding())
        });
        let work = |pe: &mut Pe, rib: &mut Rib, underlay: &Underlay<'_>| {
            if !is_awaiting {
                pe.release(underlay);
            }
            pe.work(rib, underlay, now)
        };
        self.with_pe(work).unwrap_or(false)
    }

    /// Keeps the kernel without routes to the addresses of the tenants' ports.
    pub(super) fn hide_tenant_routes(&mut self) {
        let Platform { host, ports, run_dir, .. } = &mut self.platform;
        let ports = ports.iter().filter(|port| port.settings.tenancy.is_some());
        let links: BTreeSet<_> = ports.filter_map(|port| port.named()).collect();
        let addresses = || host.addresses.iter().filter(|own| links.contains(&own.link));
        let mut is_news = false;
        for own in addresses() {
            let route = host.routes.get(&own.subnet);
            if let Some(route) = route.filter(|it| it.kind == RouteKind::Connected(own.link)) {
                let name = host.link_name(own.link);
                is_news |= route.is_automatic()
                    && run_dir.state.tuning.note_route(name, own.subnet, route.metric);
            }
        }
        if is_news {
            run_dir.save().unwrap_or_else(|error| warn!("{error:#}"));
        }
        if let Err(error) = hide_routes(addresses()) {
            warn!("cannot take the tenants' routes out of the kernel: {error}");
        }
    }

    fn with_reporter<T>(&self, report: impl FnOnce(Reporter<'_>) -> T) -> Result<T, String> {
        let pe = self.pe.as_ref().ok_or("this router has no [evpn] section, and so no tenants")?;
        let underlay = self.platform.underlay(&self.fib, &self.config);
        Ok(report(Reporter { pe, table: &self.rib.evpn, underlay: &underlay }))
    }

    pub(super) fn answer_evpn(&self, request: EvpnRequest, reply: Reply) {
        drop(match request {
            EvpnRequest::Routes(after) => {
                let entries = paged(self.rib.evpn.after(after), |entry| entry.paths.len());
                reply.send(Ok(entries.map(describe).collect::<Vec<_>>()))
            }
            EvpnRequest::Segments(after) => reply.send(
                self.with_reporter(|pe| paged(pe.segments(after), |_| 32).collect::<Vec<_>>()),
            ),
            EvpnRequest::Macs(after) => reply.send(
                self.with_reporter(|pe| paged(pe.stations(after), |_| 1).collect::<Vec<_>>()),
            ),
            EvpnRequest::TenantRoutes(after) => reply
                .send(self.with_reporter(|pe| paged(pe.routes(after), |_| 1).collect::<Vec<_>>())),
            EvpnRequest::Explain(vrf, destination) => {
                reply.send(self.explain_tenant(vrf.as_deref(), destination))
            }
        });
    }

    pub(super) fn explain_tenant(
        &self,
        vrf: Option<&str>,
        destination: report::Destination,
    ) -> Result<report::Explanation, String> {
        let mut explanation = self.with_reporter(|pe| pe.explain(vrf, destination))??;
        let vteps = explanation
            .way()
            .into_iter()
            .flat_map(|way| &way.members)
            .filter_map(|member| member.vtep);
        let group = |vtep| self.group(self.fib.lookup(std::net::IpAddr::V4(vtep).into()).1.ok()?);
        explanation.underlay = vteps.map(|vtep| (vtep, group(vtep))).collect();
        Ok(explanation)
    }
}

fn describe(entry: &EvpnEntry) -> report::Route {
    let paths = entry.paths.iter().map(|(path, verdict)| report::Path {
        neighbor: path.route.peer.name.clone(),
        next_hop: path.next_hop(),
        verdict: verdict.name().into(),
        vnis: [path.fields.vni]
            .into_iter()
            .chain(path.fields.routed_vni)
            .filter(|&vni| vni != 0)
            .collect(),
        esi: path.fields.esi.segment(),
        weight: claim(&path.route.attributes).ok(),
        as_path: path.route.attributes.as_path.to_string(),
        communities: path.route.attributes.all_communities().collect(),
    });
    report::Route { key: entry.key, paths: paths.collect() }
}
