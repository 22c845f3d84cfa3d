//! Doing what the datapath asks for the frames that it has punted.

use weir_common::overlay::{MacKey, NoticeKind};

use super::bindings::tenant_of;
use super::packets::{self, IcmpError};
use super::{Pe, advertiser, relay};
use crate::linux::bpf::Notice;

impl Pe {
    pub(super) fn handle(&mut self, notice: Notice) -> Option<()> {
        let Self { cx, gateway, macs, speakers, .. } = self;
        let (source, circuit) =
            (packets::macs(&notice.frame)?.1, notice.attachment.zip(notice.instance.domain()));
        match notice.kind {
            NoticeKind::Learn => macs.learn(source, circuit?, cx),
            NoticeKind::Snoop => {
                let (on, domain) = circuit?;
                macs.learn(source, (on, domain), cx)?;
                let (mac, address, is_router) = packets::claim(&notice.frame)?;
                let key = MacKey::new(domain, mac.word());
                macs.location(key).filter(|at| at.attachment == on)?;
                macs.bind(key, address, is_router, &gateway.subnets, cx);
                macs.outbid(key, address, cx);
                // Only a host's own advertisement says whether it is a router.
                let tenant = tenant_of(key, cx);
                macs.bindings.get(tenant, address).filter(|it| it.is_router.is_none())?;
                cx.layout.bridge(domain).filter(|it| it.arp_suppression)?;
                gateway.solicit(tenant.vrf()?, address, Some(key), cx);
                Some(())
            }
            NoticeKind::Serve => {
                let domain = notice.instance.domain()?;
                advertiser::answer(domain, &notice.frame, &gateway.injector, cx)
                    .or_else(|| relay::request(domain, &notice, gateway, cx))
            }
            NoticeKind::Answer => {
                gateway.answer(&notice, cx).or_else(|| relay::reply(&notice, gateway, cx))
            }
            NoticeKind::Tcp => speakers.receive(notice.instance.vrf()?, &notice.frame, cx),
            NoticeKind::Resolve => gateway.search(notice, cx),
            NoticeKind::Unreachable => gateway.send_error(&notice, IcmpError::NoRoute, cx),
            NoticeKind::Expired => gateway.send_error(&notice, IcmpError::Expired, cx),
            NoticeKind::TooBig => gateway.send_error(&notice, IcmpError::TooBig(notice.detail), cx),
        }
    }
}
