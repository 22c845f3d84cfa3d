//! Describing the neighbours and their sessions.

use foldhash::HashMap;
use weir_routing::config::{Neighbor, RemoteAsn};
use weir_routing::session::Agreement;
use weir_routing::{Drained, Established};

use super::state::State;
use crate::api::report;
use crate::evpn::label;
use crate::fib::adaptive::Heard;

/// The underlay's neighbours, and then the tenants'.
pub fn neighbors(state: &State<'_>) -> Vec<report::Neighbor> {
    let mut all = describe(state, &state.platform.run_dir.state.drained);
    for tenant in state.tenants() {
        let own = describe(&state.within(&tenant), &Drained::default()).into_iter();
        all.extend(own.map(|it| report::Neighbor {
            name: label(&it.name, tenant.vrf),
            vrf: Some(tenant.vrf.into()),
            ..it
        }));
    }
    all
}

fn describe(state: &State<'_>, drained: &Drained) -> Vec<report::Neighbor> {
    let sessions: HashMap<_, _> =
        state.router.sessions().map(|up| (up.session.name.as_str(), up)).collect();
    let all = state.status.lock().clone();
    let sections: HashMap<_, _> = state.config.neighbors.iter().map(|it| (it.name(), it)).collect();
    let neighbors = all.into_iter().map(|(name, status)| {
        let section = sections.get(&status.section).copied();
        let is_in_file =
            state.config.router.graceful_shutdown || section.is_some_and(|it| it.graceful_shutdown);
        report::Neighbor {
            description: section.and_then(|it| it.description.clone()),
            state: status.state,
            since_seconds: status.since.elapsed().as_secs(),
            establishments: status.establishments,
            last_error: status.last_error,
            drained: is_in_file || drained.router || drained.has(&name, &status.section),
            shutdown: section.is_some_and(|it| it.shutdown),
            stale: state.router.stale_paths(&name),
            configured: section.map(configured),
            messages_sent: Some(status.messages[0]),
            messages_received: Some(status.messages[1]),
            session: sessions.get(name.as_str()).map(|up| session(state, up)),
            vrf: None,
            name,
        }
    });
    neighbors.collect()
}

fn configured(neighbor: &Neighbor) -> report::Configured {
    report::Configured {
        remote_asn: match neighbor.remote_asn {
            Some(RemoteAsn::Exactly(asn)) => asn.to_string(),
            Some(RemoteAsn::Internal) => "internal".into(),
            Some(RemoteAsn::External) | None => "external".into(),
        },
        hold_time_seconds: neighbor.hold_time.0.as_secs(),
        connect_retry_seconds: neighbor.connect_retry.0.as_secs_f64(),
        import: neighbor.import.clone(),
        export: neighbor.export.clone(),
    }
}

fn capabilities(
    Agreement { peer, send, receive, graceful_restart, .. }: &Agreement,
) -> report::Capabilities {
    report::Capabilities {
        four_byte_as: send.four_byte_as,
        route_refresh: peer.capabilities.route_refresh,
        extended_next_hop: send.extended_next_hop && receive.extended_next_hop,
        extended_messages: send.extended_messages,
        add_path_send: send.add_path.iter().collect(),
        add_path_receive: receive.add_path.iter().collect(),
        restart_time_seconds: graceful_restart.map(|it| it.restart_time),
        graceful_notification: graceful_restart.is_some_and(|it| it.notification),
    }
}

fn session(state: &State<'_>, up: &Established) -> report::Session {
    let agreement = &up.session.agreement;
    report::Session {
        address: up.session.ends.remote,
        local_address: up.session.ends.local,
        asn: agreement.peer.asn,
        router_id: agreement.peer.id,
        hostname: agreement.peer.capabilities.hostname.clone(),
        hold_time_seconds: agreement.hold_time.as_secs(),
        families: agreement.send.families.iter().collect(),
        end_of_rib: up.peer.complete.get().iter().collect(),
        graceful_restart: agreement.graceful_restart.is_some(),
        capabilities: Some(capabilities(agreement)),
        bfd: up.bfd,
        bfd_multihop: up.bfd.is_some() && up.is_bfd_multihop(),
        accepted: up.peer.paths.get(),
        refused: up.refused,
        onward: onward(state, up),
        advertised: state.router.advertised(&up.peer),
    }
}

fn onward(state: &State<'_>, up: &Established) -> Vec<report::Onward> {
    let from_it = up.adjacency().and_then(|it| state.load.exchange.heard.get(&it));
    let describe = |(&node, heard): (_, &Heard)| report::Onward {
        node,
        bandwidth: heard.capacity.total,
        available: heard.capacity.available,
    };
    from_it.into_iter().flatten().map(describe).collect()
}
