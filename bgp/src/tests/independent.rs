//! Weir's codec against bgpkit-parser's.

use bgpkit_parser::models::{AsnLength, BgpMessage};
use bgpkit_parser::parser::bgp::parse_bgp_message;
use bytes::Bytes;
use proptest::prelude::*;

use super::*;
use crate::Asn;
use crate::testing::seeded;

fn theirs(message: &[u8]) -> BgpMessage {
    parse_bgp_message(&mut Bytes::copy_from_slice(message), false, &AsnLength::Bits32).unwrap()
}

#[test]
fn another_codec_reads_our_open() {
    let capabilities = Capabilities {
        families: external().families,
        four_byte_as: true,
        ..Capabilities::default()
    };
    let ours = Open { asn: Asn(65000), hold_time: 90, id: [192, 0, 2, 1].into(), capabilities };
    let BgpMessage::Open(open) = theirs(&ours.encode()) else { panic!("not an OPEN") };
    assert_eq!((open.asn.to_u32(), open.hold_time, open.bgp_identifier), (65000, 90, ours.id));
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn each_codec_reads_what_the_other_writes(
        path in prop::collection::vec(1..u32::MAX, 1..300),
        (med, preference) in (any::<Option<u32>>(), any::<u32>()),
        communities in prop::collection::vec(1..0xffff_0000u32, 0..80),
        // bgpkit-parser takes a leading zero for a path identifier, so there is no default route.
        networks in prop::collection::vec((any::<u128>(), 1..=32u8), 1..40),
        ipv4 in any::<bool>(),
    ) {
        let mut attributes = Attributes { med, local_preference: Some(preference), ..Attributes::default() };
        path.iter().rev().for_each(|&asn| attributes.as_path.prepend(SegmentKind::Sequence, Asn(asn)));
        attributes.communities = communities.iter().copied().map(Community).collect();
        let prefixes: Vec<_> = networks.into_iter().map(|(bits, length)| match ipv4 {
            true => ipnet::IpNet::new_assert(std::net::Ipv4Addr::from_bits(bits as u32).into(), length).trunc(),
            false => ipnet::IpNet::new_assert(std::net::Ipv6Addr::from_bits(bits).into(), length * 4).trunc(),
        }).collect();
        let next_hop = NextHop::new(if ipv4 { "192.0.2.1" } else { "2001:db8::1" }.parse().unwrap());
        let routes = prefixes.iter().map(|&prefix| Nlri { prefix, path_id: 0, label: None }).collect();
        let ours = Update { prefixes: Routes { announced: vec![(next_hop, routes)], withdrawn: vec![] }, attributes, ..Update::default() };

        let message = theirs(&write_update(&ours, &internal()));
        let BgpMessage::Update(update) = &message else { panic!("not an UPDATE") };
        let reach = update.attributes.get_reachable_nlri().map_or(&update.announced_prefixes, |reach| &reach.prefixes);
        prop_assert_eq!(reach.iter().map(|route| route.prefix).collect::<Vec<_>>(), prefixes);
        prop_assert_eq!(update.attributes.as_path().unwrap().to_u32_vec_opt(false), Some(path));
        prop_assert_eq!(update.attributes.multi_exit_discriminator(), med);
        prop_assert_eq!(update.attributes.local_preference(), Some(preference));
        prop_assert_eq!(update.attributes.iter_communities().count(), communities.len());

        let rewritten = message.encode(AsnLength::Bits32).unwrap();
        prop_assert_eq!(read_update(&rewritten, &internal()), Ok(ours));
    }
}
