//! What an agent does with a request from its control socket.

use std::time::Instant;

use weir_bgp::Cease;
use weir_routing::session::Closure;
use weir_routing::{Event, Refresh};

use super::agent::Agent;
use super::commands;
use super::forwarding::Forwarding;
use crate::api::answers::State;
use crate::api::{Answer, Reply, Request, answers};

impl Agent {
    /// Carries out a command, or answers a question.
    pub(super) fn answer(&mut self, mut request: Request, reply: Reply) {
        if let Some(name) = request.neighbor_mut() {
            *name = self.state().neighbor_name(std::mem::take(name));
        }
        if let Some(name) =
            request.neighbor_mut().filter(|name| self.state().tenant_of(name).is_some())
        {
            let name = std::mem::take(name);
            return self.answer_for_tenant(&name, request, reply);
        }
        let (config, is_drain) =
            (self.forwarding.config.clone(), matches!(request, Request::Drain(_)));
        let outcome = match request {
            Request::Clear(name, refresh) => {
                clear(&self.state(), &name, refresh).map(|(events, hurries)| {
                    if hurries {
                        self.sessions.cleared.send_replace(name);
                    }
                    events.into_iter().for_each(|event| self.tell(event))
                })
            }
            Request::Drain(name) | Request::Undrain(name) => {
                // A neighbour that is no longer configured can still be undrained.
                let drained = &self.forwarding.platform.run_dir.state.drained.neighbors;
                let named = name.as_ref().filter(|&it| is_drain || !drained.contains(it));
                let known = named.map_or(Ok(()), |name| self.state().check_neighbor(name));
                self.with_pe(|pe, _| pe.selection_changed());
                let in_file =
                    if is_drain { Ok(()) } else { self.state().check_undrain(name.as_deref()) };
                let outcome = known.and_then(|()| self.operator().drain(name, is_drain));
                self.with_pe(|pe, underlay| pe.host_changed(underlay));
                outcome.and(in_file)
            }
            Request::Serve(to, how) => self.operator().serve(to, how, &config.router.originate),
            Request::Reload => return self.reloads.request(Some(reply)),
            Request::EndCapture(serial) => {
                self.observers.capture.end(serial);
                Ok(())
            }
            Request::Capture(request) => {
                let Forwarding { platform, fib, .. } = &self.forwarding;
                return drop(reply.send(self.observers.capture.take(&request, platform, fib)));
            }
            question => return answers::answer(&self.state(), question, reply),
        };
        drop(reply.send(outcome));
    }

    /// The same for a request that names a tenant's neighbour.
    fn answer_for_tenant(&mut self, label: &str, mut request: Request, reply: Reply) {
        let state = self.state();
        let Some((tenant, name)) = state.tenant_of(label) else { return };
        let (state, vrf) = (state.within(&tenant), tenant.vrf.to_owned());
        request.neighbor_mut().into_iter().for_each(|own| *own = name.into());
        let outcome = match request {
            Request::Clear(_, refresh) => clear(&state, name, refresh),
            Request::Drain(_) | Request::Undrain(_) => {
                Err("a tenant's neighbour is drained by `graceful-shutdown` in its section".into())
            }
            Request::NeighborName(_) => return drop(reply.send(Ok(label))),
            question => return answers::answer(&state, question, reply),
        };
        drop(reply.send(outcome.map(|(events, hurries)| {
            self.with_pe(|pe, _| {
                pe.speakers.command(&vrf, events, hurries.then_some(name), Instant::now())
            });
        })));
    }
}

/// What `weir clear` tells the router, and whether it ends the neighbour's pause before its next session. Without a
/// refresh it ends the sessions, and what is kept from earlier ones.
fn clear(state: &State<'_>, name: &str, refresh: Option<Refresh>) -> Answer<(Vec<Event>, bool)> {
    let sessions = state.sessions_named(name);
    if let Some(refresh) = refresh {
        return Ok((commands::refresh(sessions?, refresh)?, false));
    }
    let sessions = sessions.or_else(|error| state.is_held(name).then(Vec::new).ok_or(error))?;
    let is_range =
        sessions.iter().any(|up| up.neighbor.range.is_some() && up.session.section == name);
    let closures = sessions
        .iter()
        .map(|up| Event::Close(up.session.id, Closure::new(Cease::Reset, "the operator reset it")));
    Ok((closures.chain([Event::Forget(name.into())]).collect(), sessions.is_empty() || is_range))
}
