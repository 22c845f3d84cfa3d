//! Labelled packets (RFC 3032, RFC 6790), with the uniform TTL model of RFC 3443.
//!
//! This router's labels always come off first. A swap is that, and a next hop that pushes. So a
//! packet that has to be passed reaches the kernel as IP, and its sender gets the ICMP error.

use aya_ebpf::programs::XdpContext;
use weir_common::Index;
use weir_common::group::GroupId;
use weir_common::reason::{Pass, Reason};
use weir_common::trie::Target;
use weir_common::wrapper::{ENTROPY_INDICATOR, EXPLICIT_NULL};

use crate::exposed::{BOTTOM, Exposed, hash_labels, move_ethernet};
use crate::forward::{self, Sent};
use crate::frame::{ETHERNET, Frame, IPV4, IPV6, MPLS};
use crate::maps::{LABELS, setting};
use crate::{ipv4, ipv6};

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
pub fn forward(context: &XdpContext, frame: Frame<ETHERNET>, index: &Index) -> Result<Sent, Pass> {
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

    move_ethernet(context, 4 * popped as i32, ether_type).ok_or(Reason::Malformed)?;
    let exposed = Exposed::new(context).ok_or(Reason::Malformed)?;
    let ttl = exposed.ttl().min(top as u8);
    exposed.set_ttl(ttl);
    let frame = Frame::new(context).extend::<ETHERNET>().ok_or(Reason::Malformed)?;
    let Some(group) = group else {
        return match ether_type {
            IPV4 => ipv4::forward(context, frame, &index.ipv4),
            _ => ipv6::forward(context, frame, &index.ipv6),
        };
    };
    if ttl <= 1 {
        return Err(Reason::TtlExpired.into());
    }
    let length = exposed.length(context);
    let sent = forward::to_group(
        context,
        frame,
        length,
        group,
        setting!(steering),
        #[inline(always)]
        |seed| match carried.entropy() {
            0 => exposed.hash(length, seed),
            entropy => hash_labels([entropy, 0, 0], seed),
        },
    )?;
    exposed.set_ttl(ttl - 1);
    Ok(Sent { carried, ..sent })
}
