//! Labelled packets (RFC 3032, RFC 6790), with the uniform TTL model of RFC 3443.
//!
//! This router's labels always come off. A swap is that, and a next hop that pushes. So a packet
//! that has to be passed reaches the kernel as IP, and its sender gets the ICMP error.

use weir_common::Index;
use weir_common::group::GroupId;
use weir_common::reason::{Pass, Reason};
use weir_common::trie::Target;
use weir_common::wrapper::{ENTROPY_INDICATOR, EXPLICIT_NULL};

use crate::exposed::{self, BOTTOM, Exposed, hash_labels};
use crate::forward::{self, Sent};
use crate::frame::{ETHERNET, Frame, IPV4, IPV6, MPLS};
use crate::hook::Hook;
use crate::maps::{LABELS, setting};
use crate::{ipv4, ipv6, screen};

/// The most entries that come off one packet.
const MAX_POPS: usize = 6;

/// What the new labels keep of the old, laid out as a stack entry: the entropy label or zero, the
/// traffic class, and a bit that says that there were labels.
#[derive(Clone, Copy)]
pub struct Carried(pub u32);

impl Carried {
    pub const NOTHING: Self = Self(0);
    const CLASS: u32 = 7 << 9;

    #[inline(always)]
    pub fn entropy(self) -> u32 {
        self.0 >> 12
    }

    /// The traffic class, in its place in an entry.
    #[inline(always)]
    pub fn class(self) -> Option<u32> {
        (self.0 != 0).then_some(self.0 & Self::CLASS)
    }
}

#[inline(always)]
pub fn forward<H: Hook>(
    hook: H,
    frame: Frame<ETHERNET>,
    index: &Index,
    port: impl FnOnce() -> u32,
) -> Result<Sent, Pass> {
    let top = frame.word_at(ETHERNET).ok_or(Reason::Malformed)?;
    let (mut carried, mut group) = (Carried(top & Carried::CLASS | 1), None::<GroupId>);
    let (mut popped, mut is_entropy, mut is_bottom) = (0, false, false);
    while popped < MAX_POPS && !is_bottom {
        let entry = frame.word_at(ETHERNET + 4 * popped).ok_or(Reason::Malformed)?;
        let label = entry >> 12;
        if is_entropy {
            carried.0 = carried.0 & 0xfff | label << 12;
            is_entropy = false;
        } else if label == ENTROPY_INDICATOR {
            is_entropy = true;
        } else if group.is_some() {
            break;
        } else if label != EXPLICIT_NULL[0] && label != EXPLICIT_NULL[1] {
            let known = LABELS.get(label).ok_or(Reason::UnknownLabel)?;
            group = match Target::from_word(known.target.get()).get() {
                Ok(group) => Some(group),
                Err(pass) if pass == Reason::Local.into() => None,
                Err(_) => return Err(Reason::UnknownLabel.into()),
            };
        }
        popped += 1;
        is_bottom = entry & BOTTOM != 0;
    }
    if is_entropy || !is_bottom && group.is_none() {
        return Err(Reason::Malformed.into());
    }
    let ether_type = match frame.word_at(ETHERNET + 4 * popped).ok_or(Reason::Malformed)? >> 28 {
        _ if !is_bottom => MPLS,
        4 => IPV4,
        6 => IPV6,
        _ => return Err(Reason::NotIp.into()),
    };

    let bytes = 4 * popped as u32;
    let pop = |ttl: u8| {
        exposed::pop(hook, bytes, ether_type)?;
        let packet = Exposed::of(hook.frame())?;
        packet.set_ttl(ttl);
        Some(packet.frame)
    };
    let below = Exposed::of(frame.skip(bytes as usize)).ok_or(Reason::Malformed)?;
    let below = Exposed { ether_type, ..below };
    let ttl = below.ttl().min(top as u8);
    let Some(group) = group else {
        let frame = pop(ttl).and_then(Frame::extend).ok_or(Reason::Malformed)?;
        screen::arrival(hook, port)?;
        return match ether_type {
            IPV4 => ipv4::forward(hook, frame, &index.ipv4),
            _ => ipv6::forward(hook, frame, &index.ipv6),
        };
    };
    let length = below.length(|| hook.length() - bytes);
    let outcome = match ttl {
        0 | 1 => Err(Reason::TtlExpired.into()),
        _ if length + bytes + ETHERNET as u32 > hook.length() => Err(Reason::Malformed.into()),
        _ => forward::to_group(
            hook,
            below.frame,
            length,
            group,
            setting!(steering),
            #[inline(always)]
            |seed| match carried.entropy() {
                0 => below.hash(length, seed),
                entropy => hash_labels([entropy, 0, 0], seed),
            },
        ),
    };
    match outcome {
        Ok((sent, exit)) => {
            exit.address(pop(ttl - 1).ok_or(Reason::Malformed)?);
            Ok(Sent { carried, ..sent })
        }
        // Only the label says where the packet goes, so tc must get it with the label on.
        Err(pass) if H::IS_XDP => Err(pass),
        Err(pass) => Err(pop(ttl).map_or(Reason::Malformed.into(), |_| pass)),
    }
}
