//! What an agent does between being asked to stop and stopping.

use std::time::{Duration, Instant};

use tracing::info;
use weir_bgp::Cease;
use weir_routing::Event;
use weir_routing::config::Versions;
use weir_routing::session::Closure;

use super::agent::{Agent, PRESSED, connections};

/// The longest wait for a stopping router's withdrawals to be sent.
const PATIENCE: Duration = Duration::from_secs(2);
/// The time that a peer gets to act on those, before the connection closes.
const GRACE: Duration = Duration::from_millis(250);

impl Agent {
    /// Waits until no other thread is changing the host.
    pub async fn settle(&mut self) {
        self.reloads.stop();
        self.record_for_restart();
        while !self.reloads.is_idle()
            || self.forwarding.platform.ports.is_attaching()
            || self.shutter.is_busy()
        {
            if !self.work() {
                tokio::time::sleep(PRESSED).await;
            }
        }
    }

    /// Withdraws what this router originates, if it is to. The routes that it passes on stay.
    ///
    /// A peer with graceful restart takes a closed connection for a restart, and keeps the routes. That
    /// is right while the tables go on forwarding, and wrong for an address that only this host serves.
    pub async fn retire(&mut self) {
        let config = &self.forwarding.config;
        let withdraws = config.router.withdraw_on_stop.unwrap_or(config.ports().is_empty());
        let has_defaults =
            config.neighbors.iter().any(|it| it.default_originate != Versions::default());
        if !withdraws || self.router.view().local().paths.get() == 0 && !has_defaults {
            return;
        }
        info!("withdrawing this host's own prefixes");
        self.tell(Event::Retire);
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline {
            if self.work() {
                continue;
            }
            tokio::time::sleep(Duration::from_millis(5)).await;
            if !self.work() && self.has_sent_all() {
                break;
            }
        }
        // A peer that is left with nothing also drops what it has kept from before a restart.
        let view = self.router.view();
        let emptied =
            view.sessions().filter(|up| view.advertised(&up.peer) == 0 && self.pe.is_none());
        for id in emptied.map(|up| up.session.id).collect::<Vec<_>>() {
            let closure = Closure::new(Cease::Shutdown, "the agent is stopping");
            self.tell(Event::Close(id, Closure { pause: PATIENCE, ..closure }));
        }
        tokio::time::sleep(GRACE).await;
    }

    /// Ends the sessions with the tenants' neighbours, whose connections no kernel closes.
    pub fn dismiss_tenants(&mut self, is_final: bool) {
        self.pe.iter_mut().for_each(|pe| pe.hang_up(is_final));
    }

    /// Closes the connections that have BFD, without a NOTIFICATION. FRR takes BFD that is switched off
    /// during a session for a failure, and would not keep the routes.
    pub async fn hang_up(&mut self) {
        let watched = self.router.view().sessions().filter(|up| up.bfd.is_some() && !up.is_ending);
        let handles =
            Vec::from_iter(watched.filter_map(|up| self.sessions.handles.get(&up.session.id)));
        for handle in &handles {
            let closure = Closure::new(Cease::Shutdown, "the agent is stopping");
            let _ =
                handle.closer.try_send(Closure { notification: None, pause: PATIENCE, ..closure });
        }
        if !handles.is_empty() {
            tokio::time::sleep(GRACE).await;
        }
        // BFD is switched off next, so the next agent need not wait for it to time out.
        let run_dir = &mut self.forwarding.platform.run_dir;
        if !std::mem::take(&mut run_dir.state.bfd_detection_ms).is_empty() {
            run_dir.save_or_warn();
        }
    }

    fn has_sent_all(&self) -> bool {
        connections(&self.router, &self.sessions).into_iter().all(|(up, liveness)| {
            self.sessions.handles[&up.session.id].outbox.is_closed()
                || self.router.view().is_flushed(&up.peer) && !liveness.is_awaiting()
        })
    }
}
