//! Taking a server's routes along when its agent stops.
//!
//! A peer with graceful restart takes a closed connection for a restart, and keeps the routes. That
//! is right while the tables go on forwarding, and wrong for an address that only this host serves.

use std::time::{Duration, Instant};

use tracing::info;

use super::Router;
use crate::wire::Cease;

/// The longest wait for the withdrawals to be sent.
const PATIENCE: Duration = Duration::from_secs(2);
/// The time that a peer gets to act on what it has received, before the connection closes.
const GRACE: Duration = Duration::from_millis(250);
const PAUSE: Duration = Duration::from_millis(5);

impl Router {
    /// Withdraws what this router originates, if it is to. The routes that it passes on stay.
    pub async fn retire(&mut self) {
        let withdraws =
            self.config.router.withdraw_on_stop.unwrap_or(self.config.ports().is_empty());
        if !withdraws || self.origination.peer.paths() == 0 {
            return;
        }
        info!("withdrawing this host's own prefixes");
        self.stop_originating();
        self.send_all().await;
        // A peer that is left with nothing also drops what it has kept from before a restart.
        let emptied = self
            .peers
            .iter()
            .filter(|up| self.export.advertised(up.peer.id) == 0 && self.pe.is_none());
        for id in emptied.map(|up| up.session.id).collect::<Vec<_>>() {
            if let Some(up) = self.peers.get_mut(id) {
                up.close(
                    &mut self.rib,
                    Some(Cease::Shutdown),
                    "the agent is stopping".into(),
                    PATIENCE,
                );
            }
        }
        tokio::time::sleep(GRACE).await;
    }

    async fn send_all(&mut self) {
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline {
            if self.work() {
                continue;
            }
            tokio::time::sleep(PAUSE).await;
            let is_sent = |it: &crate::session::Session| {
                it.outbox.capacity() == it.outbox.max_capacity() && !it.pulse.is_awaiting()
            };
            if self.peers.iter().all(|up| up.session.outbox.is_closed() || is_sent(&up.session))
                && !self.work()
            {
                return;
            }
        }
    }
}
