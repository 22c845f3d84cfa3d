//! What an agent does with a request from its control socket.

use weir_bgp::Cease;
use weir_routing::Event;
use weir_routing::session::Closure;

use super::agent::Agent;
use super::commands;
use super::forwarding::Forwarding;
use crate::api::{Answer, Reply, Request, answers};

impl Agent {
    /// Carries out a command, or answers a question.
    pub(super) fn answer(&mut self, mut request: Request, reply: Reply) {
        if let Some(name) = request.neighbor_mut() {
            *name = self.state().neighbor_name(std::mem::take(name));
        }
        let (config, is_drain) =
            (self.forwarding.config.clone(), matches!(request, Request::Drain(_)));
        let outcome = match request {
            Request::Clear(name, None) => self.reset(name),
            Request::Clear(name, Some(refresh)) => {
                let events = self
                    .state()
                    .sessions_named(&name)
                    .and_then(|it| commands::refresh(it, refresh));
                events.map(|events| events.into_iter().for_each(|event| self.tell(event)))
            }
            Request::Drain(name) | Request::Undrain(name) => {
                // A neighbour that is no longer configured can still be undrained.
                let drained = &self.forwarding.platform.run_dir.state.drained.neighbors;
                let named = name.as_ref().filter(|&it| is_drain || !drained.contains(it));
                let known = named.map_or(Ok(()), |name| self.state().check_neighbor(name));
                self.with_pe(|pe, _| pe.selection_changed());
                let in_file =
                    if is_drain { Ok(()) } else { self.state().check_undrain(name.as_deref()) };
                known.and_then(|()| self.operator().drain(name, is_drain)).and(in_file)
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

    /// Ends a neighbour's sessions, what is kept from earlier ones, and any pause before the next.
    fn reset(&mut self, name: String) -> Answer<()> {
        let state = self.state();
        let sessions = state
            .sessions_named(&name)
            .or_else(|error| state.is_held(&name).then(Vec::new).ok_or(error))?;
        let is_range =
            sessions.iter().any(|up| up.neighbor.range.is_some() && up.session.section == name);
        let ids: Vec<_> = sessions.iter().map(|up| up.session.id).collect();
        if ids.is_empty() || is_range {
            self.sessions.cleared.send_replace(name.clone());
        }
        for id in ids {
            self.tell(Event::Close(id, Closure::new(Cease::Reset, "the operator reset it")));
        }
        self.tell(Event::Forget(name));
        Ok(())
    }
}
