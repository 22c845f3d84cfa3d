//! Doing what the datapath asks for the frames that it has punted.

use weir_bgp::Mac;
use weir_common::overlay::{AttachmentId, DomainId, Instance, MacKey, NoticeKind};

use super::context::Context;
use super::gateway::Gateway;
use super::macs::MacTable;
use super::packets::{self, Claim, IcmpError};
use super::{Pe, advertiser, relay};
use crate::linux::bpf::Notice;

/// The most requests that wait for their senders' MAC entries.
const WAITING: usize = 1024;

impl Pe {
    pub(super) fn handle(&mut self, notice: Notice) -> Option<()> {
        let Self { cx, gateway, macs, speakers, .. } = self;
        let (source, circuit) =
            (packets::macs(&notice.frame)?.1, notice.attachment.zip(notice.instance.domain()));
        match notice.kind {
            NoticeKind::Learn => macs.learn(source, circuit?, cx),
            NoticeKind::Snoop if notice.attachment.is_none() => {
                overhear(packets::claim(&notice.frame)?, notice.instance, macs, cx)
            }
            NoticeKind::Snoop => {
                let (on, domain) = circuit?;
                macs.learn(source, (on, domain), cx)?;
                let target = packets::checked(&notice.frame).map(|it| (domain, it));
                if let Some(target) = target.filter(|&it| cx.overlay.neighbor(it).is_some())
                    && cx.doubts.note(target, source, cx.now, &mut cx.due)
                {
                    // The asker's bond may send its broadcast to another PE, which has no doubts.
                    gateway.ask_all(target, cx);
                }
                snoop(packets::claim(&notice.frame)?, source, (on, domain), macs, gateway, cx)
            }
            NoticeKind::Serve if self.requests.len() < WAITING => {
                self.requests.push(notice);
                Some(())
            }
            NoticeKind::Serve => self.serve(&notice),
            NoticeKind::Answer => gateway
                .answer(&notice, cx)
                .or_else(|| relay::reply(&notice, gateway, cx))
                .or_else(|| gateway.confirm(&notice, cx))
                .or_else(|| {
                    advertiser::answer(
                        notice.instance.domain()?,
                        &notice.frame,
                        &gateway.injector,
                        cx,
                    )
                }),
            NoticeKind::Tcp => speakers.receive(notice.instance.vrf()?, &notice.frame, cx),
            NoticeKind::Resolve => gateway.search(notice, cx),
            NoticeKind::Unreachable => gateway.send_error(&notice, IcmpError::NoRoute, cx),
            NoticeKind::Expired => gateway.send_error(&notice, IcmpError::Expired, cx),
            NoticeKind::TooBig => gateway.send_error(&notice, IcmpError::TooBig(notice.detail), cx),
        }
    }

    /// Answers a router solicitation, or relays a DHCP request.
    pub(super) fn serve(&self, notice: &Notice) -> Option<()> {
        let (Self { gateway, cx, .. }, domain) = (self, notice.instance.domain()?);
        advertiser::answer(domain, &notice.frame, &gateway.injector, cx)
            .or_else(|| relay::request(domain, notice, gateway, cx))
    }
}

/// Ends the binding of an address that another host claims from behind another PE.
fn overhear(claim: Claim, tenant: Instance, macs: &mut MacTable, cx: &mut Context) -> Option<()> {
    let (own, theirs) = (macs.bindings.get(tenant, claim.address)?.host, claim.mac?);
    if Mac::from_word(own.0) != theirs && claim.is_anycast != Some(true) {
        macs.bindings.unbind(tenant, claim.address, cx);
    }
    Some(())
}

/// Binds the address that a frame from a circuit claims.
fn snoop(
    claim: Claim,
    source: Mac,
    (on, domain): (AttachmentId, DomainId),
    macs: &mut MacTable,
    gateway: &Gateway,
    cx: &mut Context,
) -> Option<()> {
    let (address, tenant) = (claim.address, cx.layout.tenant(Instance::bridged(domain)));
    let is_here = |key: &MacKey| {
        key.domain() == domain && macs.location(*key).is_some_and(|at| at.attachment == on)
    };
    // A message without a MAC address only confirms the one that it was asked at.
    let (known, key) = (macs.bindings.get(tenant, address).map(|it| it.host), |mac: Mac| {
        MacKey::new(domain, mac.word())
    });
    let key = claim.mac.map(key).or(known.filter(is_here)).or(Some(key(source))).filter(is_here)?;
    if claim.is_anycast == Some(true) && known.is_some_and(|it| it != key) {
        return None;
    }
    macs.bind(key, address, claim.is_router, &gateway.subnets, cx);
    macs.outbid(key, address, cx);
    if let Some(is_anycast) = claim.is_anycast {
        macs.bindings.set_anycast(tenant, address, is_anycast, cx);
    }
    // Only a host's own advertisement says whether it is a router.
    macs.bindings.get(tenant, address).filter(|it| it.is_router.is_none())?;
    cx.layout.bridge(domain).filter(|it| it.arp_suppression)?;
    gateway.solicit(tenant.vrf()?, address, Some(key), cx);
    Some(())
}
