use proptest::prelude::*;

use super::*;
use crate::testing::{as_path, seeded};
use crate::text::join;
use crate::{Asn, Bandwidth};

#[test]
fn every_attribute_is_read_and_written_back_byte_for_byte() {
    let message = update_frame("", &EVERYTHING, PREFIX);
    let update = read_update(&message, &internal()).unwrap();
    let attributes = &update.attributes;
    assert_eq!(update.faults, []);
    let next_hop = NextHop::new([192, 0, 2, 1].into());
    assert_eq!(update.prefixes.announced, [(next_hop, vec![nlri("10.1.0.0/16")])]);
    assert_eq!(attributes.as_path.to_string(), "65001 70000 {7 8}");
    assert_eq!(attributes.origin, Origin::Incomplete);
    assert_eq!((attributes.med, attributes.preference()), (Some(50), 200));
    let aggregator = Aggregator { asn: Asn(70000), id: [192, 0, 2, 9].into() };
    assert_eq!(attributes.aggregator, Some(aggregator));
    let communities = join(attributes.all_communities(), " ");
    assert_eq!(communities, "65000:1 no-export target:65000:100 0x0004fde8513a43b7 65000:1:2");
    assert_eq!(attributes.aigp_metric(), Some(42));
    assert_eq!(attributes.link_bandwidth(), "800G".parse().ok());
    assert_eq!(write_update(&update, &internal()), message);
}

#[test]
fn an_unknown_attribute_is_passed_on_as_partial_if_transitive_and_else_dropped() {
    let received = update_frame("", &[ORIGIN, "c0 c8 01 aa", "80 c9 01 bb", PATH, HOP], PREFIX);
    let sent = write_update(&read_update(&received, &external()).unwrap(), &external());
    assert_eq!(sent, update_frame("", &[ORIGIN, PATH, HOP, "e0 c8 01 aa"], PREFIX));
}

#[test]
fn a_two_byte_speaker_gets_and_gives_long_numbers_in_as4_attributes() {
    let old = NegotiatedOptions { four_byte_as: false, ..external() };
    let attributes = |path, tail| {
        [ORIGIN, path, HOP, "c0 07 06 5ba0 c0000209", tail, "c0 12 08 00011170 c0000209"]
    };
    let received = attributes("40 02 08 0203 0001 5ba0 0002", "c0 11 0a 0202 00011170 00000002");
    let update = read_update(&update_frame("", &received, PREFIX), &old).unwrap();
    assert_eq!(update.attributes.as_path, as_path("1 70000 2"));
    assert_eq!(update.attributes.aggregator.unwrap().asn, Asn(70000));
    let sent = attributes(received[1], "c0 11 0e 0203 00000001 00011170 00000002");
    assert_eq!(write_update(&update, &old), update_frame("", &sent, PREFIX));

    let too_long = [ORIGIN, "40 02 04 0201 5ba0", HOP, received[4]];
    let update = read_update(&update_frame("", &too_long, PREFIX), &old).unwrap();
    assert_eq!(update.attributes.as_path, as_path("23456"));
}

#[test]
fn ipv6_next_hops_are_understood_as_other_routers_send_them() {
    let global = "20010db8000000000000000000000001";
    let local = "fe800000000000000000000000000001";
    let zero = "0".repeat(32);
    for (first, address) in [(global, "2001:db8::1"), (local, "fe80::1"), (&zero, "fe80::1")] {
        let reach = format!("80 0e 28 0001 01 20 {first}{local} 00 {PREFIX}");
        let message = update_frame("", &[&reach, ORIGIN, PATH], "");
        let update =
            read_update(&message, &NegotiatedOptions { extended_next_hop: true, ..external() })
                .unwrap();
        let (address, link_local) = (address.parse().unwrap(), "fe80::1".parse().ok());
        assert_eq!(update.prefixes.announced[0].0, NextHop { address, link_local });
        assert_eq!(read_update(&message, &external()).unwrap_err().subcode, 9, "not negotiated");
    }
}

#[test]
fn path_identifiers_and_stray_host_bits_are_handled() {
    let options = NegotiatedOptions { add_path: external().families, ..external() };
    let update = read_update(&update_frame("00000007 09 0aff", &[], ""), &options).unwrap();
    assert_eq!(update.prefixes.withdrawn, [Nlri { path_id: 7, ..nlri("10.128.0.0/9") }]);
}

#[test]
fn end_of_rib_is_an_empty_withdrawal() {
    for (family, attributes) in
        [(Family::Ipv4Unicast, ""), (Family::Ipv6Unicast, "80 0f 03 0002 01")]
    {
        let mut written = Vec::new();
        encode_end_of_rib(&mut written, family);
        assert_eq!(written, update_frame("", &[attributes], ""));
        assert_eq!(read_update(&written, &external()).unwrap().end_of_rib, Some(family));
    }
    assert_eq!(read_update(&update_frame(PREFIX, &[], ""), &external()).unwrap().end_of_rib, None);
}

#[test]
fn routes_are_split_at_the_size_that_the_session_allows() {
    let mut update =
        read_update(&update_frame("", &[REACH, ORIGIN, PATH], ""), &external()).unwrap();
    update.prefixes.announced[0].1 =
        (0..10_000).map(|n| nlri(&format!("fd99:{n:x}::/32"))).collect();
    for (extended_messages, count) in [(false, 13), (true, 1)] {
        let options = NegotiatedOptions { extended_messages, ..external() };
        let messages = read_all(&write_update(&update, &options), &options).unwrap();
        let routes = messages.iter().flat_map(|message| match message {
            Message::Update(part) => part.prefixes.announced[0].1.clone(),
            other => panic!("{other:?}"),
        });
        assert_eq!(messages.len(), count);
        assert_eq!(Vec::from_iter(routes), update.prefixes.announced[0].1);
    }
    update.attributes.communities = (0..1020).map(Community).collect();
    let (next_hop, routes) = &update.prefixes.announced[0];
    let (family, path) = (Family::Ipv6Unicast, (*next_hop, &update.attributes));
    let outcome = encode_announcements(&mut Vec::new(), &external(), family, path, routes);
    assert_eq!(outcome, Err(TooLarge));
}

#[test]
fn bandwidths_are_written_in_each_form() {
    let mut attributes = Attributes::default();
    let mut form = LinkBandwidthForm {
        asn: Asn(70000),
        transitivity: Transitivity::NonTransitive,
        extended_type: None,
    };
    attributes.set_link_bandwidth("400G".parse().ok(), form);
    assert_eq!(attributes.extended[0].0[..], bytes("4004 5ba0 513a43b7"));
    form.extended_type = Some(2);
    attributes.set_link_bandwidth("800G".parse().ok(), form);
    assert_eq!(attributes.wide[0].0[..], bytes("4206 0000 000000174876e800 00011170 00000000"));
    for (rate, half) in [("400G", "5240"), ("9P", "7bff")] {
        let value = ([192, 0, 2, 1].into(), rate.parse::<Bandwidth>().unwrap());
        attributes.set_path_bandwidth(0x21, Transitivity::Transitive, Some(value));
        let written: Vec<_> = attributes.extended.iter().flat_map(|it| it.0).collect();
        assert_eq!(written, bytes(&format!("0121 c0000201 {half}")));
    }
}

#[test]
fn the_legacy_integer_form_is_converted_both_ways() {
    let legacy = NegotiatedOptions { integer_bandwidth: true, ..external() };
    let message = update_frame("", &[ORIGIN, PATH, HOP, "c0 10 08 0004 fde8 07735940"], PREFIX);
    let update = read_update(&message, &legacy).unwrap();
    assert_eq!(update.attributes.link_bandwidth(), "1G".parse().ok());
    assert_eq!(write_update(&update, &legacy), message);
}

#[test]
fn an_open_is_read_with_plain_and_with_extended_parameter_lengths() {
    let capabilities = "0104 00020001  0200  0506 000100010002  0600  4104 00011170  4504 00020102  4905 031b5b4100  f001 00";
    for parameters in
        [format!("2a 02 28 {capabilities}"), format!("ff ff 002b 02 0028 {capabilities}")]
    {
        let open = frame(1, &bytes(&format!("04 5ba0 005a c0000202 {parameters}")));
        let messages = read_all(&open, &NegotiatedOptions::default());
        let ipv6 = [Family::Ipv6Unicast].into_iter().collect();
        let capabilities = Capabilities {
            families: ipv6,
            route_refresh: true,
            extended_next_hop: true,
            extended_messages: true,
            four_byte_as: true,
            add_path_send: ipv6,
            hostname: Some(r"\u{1b}[A".into()),
            ..Capabilities::default()
        };
        let open = Open { asn: Asn(70000), hold_time: 90, id: [192, 0, 2, 2].into(), capabilities };
        assert_eq!(messages, Ok(vec![Message::Open(open)]));
    }
}

#[test]
fn a_shutdown_message_is_shown_escaped() {
    let text = Notification::decode(b"\x06\x02\x05a\n\x1b[b").to_string();
    assert_eq!(text, r#"cease, administrative shutdown (6/2): "a\n\u{1b}[b""#);
}

proptest! {
    #![proptest_config(seeded(5000))]

    #[test]
    fn damaged_messages_never_panic_and_what_is_accepted_can_be_sent(
        kind in prop_oneof![5 => Just(2u8), 1 => 0..7u8],
        damage in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 0..4),
        cut in prop_oneof![Just(usize::MAX), 0..250usize],
        (four_byte_as, add_path) in (any::<bool>(), prop::bool::weighted(0.1)),
    ) {
        let mut body = update_frame("08 0b", &[&[REACH][..], &EVERYTHING].concat(), PREFIX).split_off(19);
        for (at, byte) in damage {
            *at.get_mut(&mut body) = byte;
        }
        body.truncate(cut);
        let add_path = if add_path { internal().families } else { Families::default() };
        let options = NegotiatedOptions { four_byte_as, add_path, ..internal() };
        if let Ok([Message::Update(update)]) = read_all(&frame(kind, &body), &options).as_deref()
            && !update.prefixes.announced.is_empty()
        {
            let again = read_update(&write_update(update, &options), &options).unwrap();
            prop_assert_eq!(again.faults, []);
            prop_assert_eq!(&again.attributes.as_path, &update.attributes.as_path);
        }
    }
}
