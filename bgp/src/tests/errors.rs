//! One test for each rule of RFC 7606, named by its section.

use super::*;

/// Checks that both families' routes were withdrawn, and none announced.
#[track_caller]
fn assert_withdrawn(attributes: &[&str], options: &NegotiatedOptions) {
    let update =
        read_update(&update_frame("", &[&[REACH], attributes].concat(), PREFIX), options).unwrap();
    assert_eq!(update.prefixes.announced, [], "{attributes:?}");
    assert_eq!(update.prefixes.withdrawn, [nlri("fd99::/32"), nlri("10.1.0.0/16")]);
    assert!(update.faults.iter().any(|fault| fault.outcome == Outcome::Withdraw));
}

/// Checks that the route stands as if the attribute had not been sent.
#[track_caller]
fn assert_discarded(extra: &str, options: &NegotiatedOptions) {
    let path = if options.four_byte_as { PATH } else { "40 02 04 0201 fde9" };
    let read = |extra| {
        read_update(&update_frame("", &[ORIGIN, path, HOP, extra], PREFIX), options).unwrap()
    };
    let (with, without) = (read(extra), read(""));
    assert!(!with.faults.is_empty(), "{extra} is not reported");
    assert_eq!(Update { faults: Vec::new(), ..with }, without, "{extra}");
}

/// Each attribute takes the place of the sound one with its code, if there is one.
macro_rules! withdraws {
    ($($name:ident: $options:expr, [$($attribute:expr),*];)*) => {$(
        #[test]
        fn $name() {
            for attribute in [$($attribute),*] {
                let sound = [ORIGIN, PATH, HOP].into_iter().filter(|sound| sound.get(3..5) != attribute.get(3..5));
                assert_withdrawn(&sound.chain([attribute]).collect::<Vec<_>>(), &$options);
            }
        }
    )*};
}

withdraws! {
    s3c_wrong_flags_withdraw: internal(), ["c0 01 01 00", "00 02 00", "c0 04 04 00000001", "80 08 04 00000001", "40 07 08 00000001 c0000201"];
    s4_an_attribute_that_overruns_the_list_withdraws: external(), ["c0 08 08 00000001"];
    s4_a_stub_at_the_end_of_the_list_withdraws: external(), ["c0", "c0 08", "d0 08 00"];
    s7_1_a_bad_origin_withdraws: external(), ["40 01 01 03", "40 01 02 0000", "40 01 00"];
    s7_2_a_bad_as_path_withdraws: external(), ["40 02 06 0501 00000001", "40 02 06 0202 00000001", "40 02 07 0201 00000001 02", "40 02 02 0200"];
    s7_3_a_bad_next_hop_withdraws: external(), ["40 03 05 c000020100", "40 03 04 00000000", "40 03 04 e0000001"];
    s7_4_a_bad_med_withdraws: external(), ["80 04 03 000001"];
    s7_5_a_bad_internal_local_preference_withdraws: internal(), ["40 05 02 0001"];
    s7_8_bad_communities_withdraw: external(), ["c0 08 05 0000000100", "c0 08 00"];
    s7_9_a_bad_internal_originator_withdraws: internal(), ["80 09 05 c000020100"];
    s7_10_a_bad_internal_cluster_list_withdraws: internal(), ["80 0a 06 c00002010000", "80 0a 00"];
    s7_14_bad_extended_communities_withdraw: external(), ["c0 10 04 00040001", "c0 10 00"];
    s7_15_bad_ipv6_extended_communities_withdraw: external(), ["c0 19 08 0006000000000000", "c0 19 00"];
    rfc8092_bad_large_communities_withdraw: external(), ["c0 20 08 0000000100000002", "c0 20 00"];
    rfc7607_as_zero_in_the_path_withdraws: external(), ["40 02 06 0201 00000000"];
    rfc5065_a_confederation_segment_from_outside_withdraws: external(), ["40 02 06 0301 00000001"];
    rfc5065_a_path_from_a_member_without_one_withdraws: NegotiatedOptions { relation: Relation::Confederation, ..internal() }, [PATH];
    an_unknown_well_known_attribute_withdraws: external(), ["40 c8 01 00"];
}

macro_rules! discards {
    ($($name:ident: $options:expr, [$($attribute:expr),*];)*) => {$(
        #[test]
        fn $name() {
            $(assert_discarded($attribute, &$options);)*
        }
    )*};
}

discards! {
    s3g_only_the_first_of_a_repeated_attribute_counts: external(), ["40 01 01 02", "40 01 01 09"];
    s7_5_an_external_local_preference_is_discarded: external(), ["40 05 04 000000c8", "40 05 01 00"];
    s7_6_a_bad_atomic_aggregate_is_discarded: external(), ["40 06 01 00"];
    s7_7_a_bad_aggregator_is_discarded: external(), ["c0 07 06 0001 c0000201", "c0 07 08 00000000 c0000201"];
    s7_7_a_two_byte_speaker_has_a_shorter_aggregator: NegotiatedOptions { four_byte_as: false, ..external() }, ["c0 07 08 00000001 c0000201"];
    s7_9_an_external_originator_is_discarded: external(), ["80 09 04 c0000201", "80 09 00"];
    s7_10_an_external_cluster_list_is_discarded: external(), ["80 0a 04 c0000201", "80 0a 01 00"];
    rfc6793_bad_as4_attributes_are_discarded: NegotiatedOptions { four_byte_as: false, ..external() }, ["c0 11 03 020100", "c0 12 01 00"];
    rfc6793_as4_attributes_from_a_four_byte_speaker_are_discarded: external(), ["c0 11 06 0201 00000007"];
    rfc7311_a_bad_aigp_is_discarded: internal(), ["80 1a 04 01000400", "80 1a 03 010002", "c0 1a 0b 01000b 0000000000000001", "80 1a 0b 01000b ffffffffffffffff"];
    rfc7311_aigp_is_discarded_where_it_is_off: external(), ["80 1a 0b 01000b 0000000000000001"];
}

macro_rules! resets {
    ($($name:ident: $subcode:literal, [$($message:expr),*];)*) => {$(
        #[test]
        fn $name() {
            for message in [$($message),*] {
                let error = read_update(&message, &external()).unwrap_err();
                assert_eq!((error.code, error.subcode), (3, $subcode), "{message:02x?}");
            }
        }
    )*};
}

resets! {
    s3b_field_lengths_beyond_the_message_reset: 1, [frame(2, &bytes("0005 0000")), frame(2, &bytes("0000 0001"))];
    s3g_a_repeated_multiprotocol_attribute_resets: 1, [
        update_frame("", &[REACH, REACH, ORIGIN, PATH], ""),
        update_frame("", &["80 0f 03 000201"; 2], "")
    ];
    s3i_bad_withdrawn_routes_reset: 10, [update_frame("21 0a00000000", &[], ""), update_frame("18 0a01", &[], "")];
    s3j_a_multiprotocol_attribute_that_is_cut_short_resets: 1, [update_frame("", &[ORIGIN, PATH, HOP, "80 0e 30 000201"], PREFIX)];
    s5_2_a_serious_error_with_no_routes_resets: 1, [update_frame(PREFIX, &["40 01 01 03"], "")];
    s5_3_bad_prefixes_reset: 10, [update_frame("", &[ORIGIN, PATH, HOP], "21 0a00000000"), update_frame("", &[ORIGIN, PATH, HOP], "18 0a01")];
    s5_3_bad_multiprotocol_attributes_reset: 9, [
        update_frame("", &[&REACH.replacen("80", "c0", 1), ORIGIN, PATH], ""),
        update_frame("", &[&REACH.replace("20 fd99", "81 fd99"), ORIGIN, PATH], ""),
        update_frame("", &["80 0e 04 00020100"], ""),
        update_frame("", &["80 0f 02 0002"], "")
    ];
    s7_11_a_next_hop_of_the_wrong_length_resets: 9, [update_frame("", &["80 0e 0a 0002 01 04 c0000201 00 00", ORIGIN, PATH], "")];
}

#[test]
fn s3d_a_missing_mandatory_attribute_withdraws() {
    for present in [[PATH, HOP], [ORIGIN, HOP], [ORIGIN, PATH]] {
        assert_withdrawn(&present, &external());
    }
}

#[test]
fn s3d_next_hop_is_not_needed_or_checked_without_classic_routes() {
    for next_hop in ["", "40 03 01 00"] {
        let update =
            read_update(&update_frame("", &[REACH, ORIGIN, PATH, next_hop], ""), &external())
                .unwrap();
        assert_eq!((update.prefixes.announced.len(), update.faults), (1, vec![]));
    }
}

#[test]
fn s3h_the_strongest_of_several_errors_decides() {
    assert_withdrawn(&[ORIGIN, PATH, HOP, "40 06 01 00", "80 04 00", "c0 07 00"], &external());
    let fatal = update_frame("", &["40 01 01 03", PATH, HOP, "80 0f 02 0002"], PREFIX);
    assert!(read_update(&fatal, &external()).is_err());
}

#[test]
fn s5_1_routes_are_written_first_and_read_anywhere() {
    let update = read_update(&update_frame("", &[ORIGIN, PATH, REACH], ""), &external()).unwrap();
    assert_eq!(write_update(&update, &external()), update_frame("", &[REACH, ORIGIN, PATH], ""));
}

#[test]
fn s7_14_an_unknown_extended_community_is_no_error() {
    let frame = update_frame("", &[ORIGIN, PATH, HOP, "c0 10 08 3fff000000000000"], PREFIX);
    let update = read_update(&frame, &external());
    assert_eq!(update.unwrap().attributes.extended.len(), 1);
}

#[test]
fn routes_of_a_family_that_is_not_in_use_are_ignored() {
    let options =
        NegotiatedOptions { families: [Family::Ipv4Unicast].into_iter().collect(), ..external() };
    let update = read_update(&update_frame("", &[REACH, ORIGIN, PATH], ""), &options).unwrap();
    assert_eq!((update.prefixes.announced, update.prefixes.withdrawn), (vec![], vec![]));
}
