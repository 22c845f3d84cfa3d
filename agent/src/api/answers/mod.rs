//! Answering the questions that come by the control socket.

mod capture;
mod counters;
mod evpn;
mod explain;
mod fib;
mod groups;
mod neighbors;
mod routes;
mod state;
mod status;

use std::cmp::Reverse;

pub use capture::Capture;
use counters::counters;
use explain::{explain, explain_from, explain_tenant_flow};
use groups::group;
use neighbors::neighbors;
pub use state::{LongestStep, State};
use weir_common::group::GroupId;

use crate::api::{Page, Reply, Request, report};
use crate::linux::chore::Chore;

/// The most groups in an overview.
const BUSIEST: usize = 64;

/// Answers a request that changes nothing.
pub fn answer(state: &State<'_>, request: Request, reply: Reply) {
    drop(match request {
        Request::Neighbors => reply.send(Ok(neighbors(state))),
        Request::NeighborName(name) => reply.send(Ok(name)),
        Request::Routes(query) => reply.send(routes::list_routes(state, &query)),
        Request::Advertised(query) => reply.send(routes::list_advertised(state, &query)),
        Request::Fib(query) => reply.send(Ok(fib::list(state, &query))),
        Request::Status => reply.send(Ok(status::status(state))),
        Request::Config => {
            // A large configuration takes long to print.
            let config = state.config.clone();
            let print = move || {
                let toml = config.to_toml().map_err(|error| error.to_string());
                drop(reply.send(toml.map(|toml| (toml, &*config))));
            };
            return drop(Chore::start("print", print));
        }
        Request::Groups(after) => {
            let groups =
                state.fib.groups.after(after.map(GroupId)).filter_map(|(id, _)| group(state, id));
            reply.send(Ok(Page::of(groups, |it| (it.id, it.members.len()))))
        }
        Request::Counters => reply.send(Ok(counters(state))),
        Request::Overview => reply.send(Ok(overview(state))),
        Request::Explain(destination) => reply.send(Ok(explain(state, destination, None, None))),
        Request::ExplainFlow(None, flow) => {
            reply.send(Ok(explain(state, flow.destination.ip().into(), Some(&flow), None)))
        }
        Request::ExplainFlow(Some(vrf), it) => reply.send(explain_tenant_flow(state, &vrf, &it)),
        Request::ExplainFrom(interface, destination, flow) => {
            reply.send(explain_from(state, &interface, destination, flow.as_ref()))
        }
        Request::Evpn(request) => return evpn::answer(state, request, reply),
        _ => reply.send::<()>(Err("the request is no question".into())),
    });
}

fn overview(state: &State<'_>) -> report::Overview {
    let ranks = state.fib.groups.after(None).filter_map(|(id, group)| {
        let rate = state.meter.rate(id).map(|rate| rate as u64);
        (rate.is_some() || group.weighted.members().len() > 1)
            .then_some((Reverse((rate, group.prefixes)), id))
    });
    let mut ranks: Vec<_> = ranks.collect();
    if ranks.len() > BUSIEST {
        ranks.select_nth_unstable(BUSIEST);
        ranks.truncate(BUSIEST);
    }
    ranks.sort_unstable();
    let groups = ranks.into_iter().filter_map(|(_, id)| group(state, id));
    report::Overview {
        neighbors: neighbors(state),
        counters: counters(state),
        groups: Page::of(groups, |group| ((), group.members.len() / 4)).items,
    }
}
