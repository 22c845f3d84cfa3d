//! Reading a router's state.

use std::net::IpAddr;

use ipnet::IpNet;
use weir_bgp::{Label, Nlri};

use super::peers::{Established, Peers};
use super::pipeline::Pipeline;
use super::restart::CatchUp;
use crate::decision::Rules;
use crate::export::{Rewritten, Stages};
use crate::net::Adjacency;
use crate::rib::Rib;
use crate::route::{DestinationId, Peer};
use crate::session::SessionId;

/// A router's state at one moment.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub(super) peers: &'a Peers,
    pub(super) pipeline: &'a Pipeline,
    pub(super) catch_up: Option<&'a CatchUp>,
}

impl<'a> View<'a> {
    /// The routes.
    pub fn rib(self) -> &'a Rib {
        &self.pipeline.rib
    }

    /// The rules by which paths are selected and weighed.
    pub fn rules(self) -> &'a Rules {
        &self.pipeline.export.rules.decision
    }

    /// The established sessions, oldest first.
    pub fn sessions(self) -> impl Iterator<Item = &'a Established> {
        self.peers.up.values()
    }

    /// One established session.
    pub fn session(self, id: SessionId) -> Option<&'a Established> {
        self.peers.up.get(&id)
    }

    /// The number of paths that are kept from a neighbour's last session.
    pub fn stale_paths(self, name: &str) -> u32 {
        self.peers.retained.paths(name)
    }

    /// Whether routes are kept for the restart of a neighbour, or of one from a range.
    pub fn keeps_routes_of(self, name: &str) -> bool {
        self.peers.retained.peers().any(|(peer, section)| peer.name == name || section == name)
    }

    /// The neighbours from ranges that have sessions, or whose routes are kept.
    pub fn dynamic_neighbors(self) -> impl Iterator<Item = IpAddr> {
        let up = self.sessions().map(|up| (&up.peer, &up.session.section));
        let all = up.chain(self.peers.retained.peers());
        all.filter(|(peer, section)| peer.name != **section).map(|(peer, _)| peer.ends.remote)
    }

    /// The ended sessions whose routes are kept for their neighbours' restarts.
    pub fn retained(self) -> impl Iterator<Item = &'a Peer> {
        self.peers.retained.peers().map(|(peer, _)| &**peer)
    }

    /// The directly connected neighbours that have no session, and whose routes are kept.
    pub fn absent_neighbors(self) -> impl Iterator<Item = Adjacency> {
        self.peers.retained.absent().map(|(at, _)| at)
    }

    /// The number of destinations that a peer has been sent.
    pub fn advertised(self, peer: &Peer) -> usize {
        self.pipeline.export.advertised(peer.id)
    }

    /// A peer's Adj-RIB-Out for some prefixes: the paths that share a next hop and attributes.
    pub fn sent(self, peer: &Peer, ids: Vec<DestinationId>) -> Vec<(Vec<Nlri>, Rewritten)> {
        let Pipeline { rib, labels, stale, export, .. } = self.pipeline;
        export.sent(peer.id, &ids, Stages { rib, labels, stale: &stale.routes })
    }

    /// Whether a peer's session has taken all that it has been given.
    pub fn is_flushed(self, peer: &Peer) -> bool {
        self.pipeline.export.is_taken(peer.id)
    }

    /// This router, as the source of the routes that it originates.
    pub fn local(self) -> &'a Peer {
        &self.pipeline.origination.peer
    }

    /// Whether this router originates a prefix.
    pub fn is_originated(self, prefix: IpNet) -> bool {
        self.pipeline.is_originated(prefix)
    }

    /// The prefixes that this router originates, or the first of them.
    pub fn originated(self, most: usize) -> impl Iterator<Item = IpNet> {
        self.pipeline.originated(most)
    }

    /// Whether the configuration announces or redistributes a prefix.
    pub fn is_configured(self, prefix: IpNet) -> bool {
        self.pipeline.origination.sources(prefix, &self.pipeline.host).next().is_some()
    }

    /// The static routes that have no usable next hop.
    pub fn unusable_statics(self) -> impl Iterator<Item = IpNet> {
        self.pipeline.statics.unusable()
    }

    /// The number of prefixes whose best path is blackholed, with the first of them.
    pub fn blackholed(self) -> Option<(usize, IpNet)> {
        let all = &self.pipeline.statics.blackholed;
        Some((all.len(), all.iter().next()?))
    }

    /// The defaults that a peer has been sent for `default-originate`.
    pub fn defaults_sent(self, peer: &Peer) -> impl Iterator<Item = (Vec<Nlri>, Rewritten)> {
        self.pipeline.export.defaults(peer.id).map(|(path, route)| (vec![path], route.clone()))
    }

    /// This router's label for a prefix.
    pub fn label(self, prefix: IpNet) -> Option<Label> {
        self.pipeline.labels.get(prefix)
    }

    /// How often a prefix has found no free label.
    pub fn label_overflows(self) -> u64 {
        self.pipeline.labels.overflows
    }

    /// Whether decisions are still to be made, or to be carried out.
    pub fn is_converging(self) -> bool {
        self.pipeline.is_busy() || self.is_receiving() || !self.pipeline.outputs.is_empty()
    }

    /// Whether an UPDATE is only partly applied. The next event of a session has it finished at once, so a
    /// driver that wants short steps holds those back.
    pub fn is_receiving(self) -> bool {
        self.peers.is_receiving()
    }

    /// Whether memory that no path uses any more is being freed.
    pub fn is_sweeping(self) -> bool {
        self.pipeline.is_sweeping()
    }

    /// Whether the router is catching up after a restart.
    pub fn is_restarting(self) -> bool {
        self.catch_up.is_some_and(|it| it.is_restart)
    }

    /// Whether, after a restart, routes may still be missing that the neighbours have.
    pub fn is_incomplete(self) -> bool {
        self.catch_up
            .is_some_and(|it| it.is_restart && (it.deadline.is_some() || self.is_converging()))
    }

    /// Whether the FIB still has a prefix as it was before a restart.
    pub fn is_stale(self, prefix: IpNet) -> bool {
        self.pipeline.stale.routes.contains_key(&prefix)
    }

    /// The number of such prefixes.
    pub fn stale_prefixes(self) -> usize {
        self.pipeline.stale.routes.len()
    }
}
