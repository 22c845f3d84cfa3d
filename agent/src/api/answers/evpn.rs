//! Describing the EVPN routes and the tenants' tables.

use std::iter::once;

use weir_bgp::{EvpnKey, Vtep};
use weir_routing::decision::weights::evpn::claim;
use weir_routing::rib::Destination;

use super::groups::group;
use super::state::State;
use crate::api::report::evpn as report;
use crate::api::{Answer, EvpnRequest, Page, Reply};
use crate::evpn::{Reporter, Underlay};

fn reporter<'a>(state: &State<'a>) -> Answer<Reporter<'a>> {
    let State { fib, platform, config, router, pe, .. } = *state;
    let pe = pe.ok_or("this router has no [evpn] section, and so no tenants")?;
    Ok(Reporter::new(
        pe,
        Underlay {
            fib,
            platform,
            config,
            rules: router.rules(),
            has_routes: state.uplinks.has_routes(),
        },
    ))
}

pub fn answer(state: &State<'_>, request: EvpnRequest, reply: Reply) {
    let pe = reporter(state);
    drop(match request {
        EvpnRequest::Routes(after) => {
            let routes = state.router.rib().evpn.after(after).map(|(_, it)| describe(it));
            reply.send(Ok(Page::of(routes, |it| (it.key, it.paths.len()))))
        }
        EvpnRequest::Segments(after) => reply.send(pe.map(|pe| {
            Page::of(pe.segments(after), |it| {
                (it.esi, 32 + it.ways.len() + it.local.as_ref().map_or(0, |it| it.circuits.len()))
            })
        })),
        EvpnRequest::Macs(last) => {
            reply.send(pe.map(|pe| Page::of(pe.macs(last), |it| (it.key, 1))))
        }
        EvpnRequest::TenantRoutes(after) => reply
            .send(pe.map(|pe| Page::of(pe.routes(after), |it| ((it.vrf.clone(), it.prefix), 1)))),
        EvpnRequest::Explain(vrf, destination) => {
            reply.send(explain_tenant(state, vrf.as_deref(), destination))
        }
    });
}

pub fn explain_tenant(
    state: &State<'_>,
    vrf: Option<&str>,
    destination: report::Destination,
) -> Answer<report::Explanation> {
    let mut explanation = reporter(state)?.explain(vrf, destination)?;
    let members = explanation.way().into_iter().flat_map(|list| &list.members);
    let group = |vtep: Vtep| group(state, state.fib.lookup(vtep.into()).1.ok()?);
    explanation.underlay =
        members.filter_map(|it| it.vtep).map(|vtep| (vtep, group(vtep))).collect();
    Ok(explanation)
}

fn describe(entry: &Destination<EvpnKey>) -> report::Route {
    let paths = entry.ranked().into_iter().map(|path| report::Path {
        neighbor: path.route.peer.name.clone(),
        next_hop: path.route.next_hop_address().map(|it| it.to_canonical()),
        verdict: path.verdict.name().into(),
        vnis: once(path.fields.vni).chain(path.fields.routed_vni).filter(|&vni| vni != 0).collect(),
        gateway: path.fields.gateway,
        esi: path.fields.esi.segment(),
        weight: claim(&path.route.attributes).ok(),
        as_path: path.route.attributes.as_path.to_string(),
        communities: path.route.attributes.all_communities().collect(),
    });
    report::Route { key: entry.key, paths: paths.collect() }
}
