//! Describing the neighbours and their sessions.

use foldhash::HashMap;
use weir_routing::Established;

use super::state::State;
use crate::api::report;
use crate::fib::adaptive::Heard;

pub fn neighbors(state: &State<'_>) -> Vec<report::Neighbor> {
    let sessions: HashMap<_, _> =
        state.router.sessions().map(|up| (up.session.name.as_str(), up)).collect();
    let all = state.status.lock().clone();
    let drained = &state.platform.run_dir.state.drained;
    let neighbors = all.into_iter().map(|(name, status)| report::Neighbor {
        description: state.config.neighbor(&status.section).and_then(|n| n.description.clone()),
        state: status.state,
        since_seconds: status.since.elapsed().as_secs(),
        establishments: status.establishments,
        last_error: status.last_error,
        drained: drained.router || drained.has(&name, &status.section),
        stale: state.router.stale_paths(&name),
        session: sessions.get(name.as_str()).map(|up| session(state, up)),
        name,
    });
    neighbors.collect()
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
        bfd: up.bfd,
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
