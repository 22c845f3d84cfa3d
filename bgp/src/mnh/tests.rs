use proptest::prelude::*;

use super::*;
use crate::testing::{bytes, seeded};

const SUPPORT: Support = Support {
    next_hop: IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 1)),
    is_labeled: false,
    srgb: None,
};
const ENDPOINT: &str = "0100010006 01040a000001";

fn read(tlvs: &str) -> Result<Legs, &'static str> {
    let mnh = Mnh::decode(&bytes(&format!("01 04 c0000201 {tlvs}")), MnhHeader::Draft01).unwrap();
    mnh.legs(SUPPORT, &mut |_| true)
}

/// A head, the length of a value, and the value.
fn sized(head: &str, value: &str) -> String {
    format!("{head}{:04x}{value}", bytes(value).len())
}

fn primary(legs: &[String]) -> String {
    sized("0101", &format!("01{:04x}{}", legs.len(), legs.concat()))
}

fn forward(arguments: &str) -> String {
    sized("01000001", arguments)
}

#[test]
fn two_weighted_legs_are_read_and_written() {
    let tlvs = "01010037 010002
        010000010014 0100010006 01040a000001 0000020004 03020046
        010000010014 0100010006 01040a000002 0000020004 0302001e";
    let leg = |host, factor| Leg {
        endpoint: Some([10, 0, 0, host].into()),
        factor: Some(factor),
        ..Leg::default()
    };
    let legs = vec![leg(1, 70), leg(2, 30)];
    assert_eq!(Mnh::new(&legs).tlvs, bytes(tlvs));
    assert_eq!(read(tlvs), Ok(Legs { legs, skipped: None }));
}

/// An unknown argument in the first of two primary legs, beside a sound repair leg.
#[test]
fn an_error_climbs_as_far_as_the_m_bits_reach() {
    for bits in 0..16 {
        let [argument, instruction, information, tlv] = [0, 1, 2, 3].map(|bit| bits >> bit & 1);
        let arguments = format!("{ENDPOINT} 0{argument}00630002 0100");
        let faulty = sized(&format!("0{instruction}000001"), &arguments);
        let instructions = format!("0{information}0002{faulty}{}", forward(ENDPOINT));
        let first = sized(&format!("0{tlv}01"), &instructions);
        let repair = sized("0102", &format!("010001{}", forward(ENDPOINT)));
        let expected = match (argument, instruction, information & tlv) {
            (0, ..) => Ok(3),
            (_, 0, _) => Ok(2),
            (.., 0) => Ok(1),
            _ => Err("unknown argument"),
        };
        let outcome = read(&(first + &repair));
        assert!(outcome.iter().all(|read| read.skipped == Some("unknown argument")));
        assert_eq!(outcome.map(|read| read.legs.len()), expected, "M bits {bits:04b}");
    }
}

#[test]
fn reserved_codes_repeats_and_empty_lists_are_ignored_though_mandatory() {
    let plain = primary(&[forward(ENDPOINT)]);
    for tlvs in [
        format!("{} {plain}", sized("0100", "ff")),
        format!("{plain} {}", sized("0101", "ff")),
        format!("{plain} {}", sized("0102", "010000")),
        primary(&[sized("01000000", "ff"), forward(ENDPOINT)]),
        primary(&[forward(&format!("0100000001ff {ENDPOINT} 0100010006 01040a000009"))]),
    ] {
        assert_eq!(read(&tlvs), read(&plain), "{tlvs}");
    }
}

#[test]
fn what_cannot_be_carried_out_is_invalid() {
    let with = |argument: &str| primary(&[forward(&format!("{ENDPOINT} {argument}"))]);
    let sid = "20010db8000000000000000000000001";
    for (tlvs, problem) in [
        (sized("0103", "010000"), "unknown TLV"),
        (primary(&[sized("01000007", ENDPOINT)]), "unknown action"),
        (primary(&[sized("01000002", ENDPOINT)]), "route that has none"),
        (primary(&[sized("01000004", ENDPOINT)]), "no label"),
        (primary(&[forward("")]), "no endpoint"),
        (primary(&[forward("0100010006 0104e0000001")]), "not a host"),
        (primary(&vec![forward(ENDPOINT); 257]), "too many"),
        (sized("0101", &format!("010002{}", forward(ENDPOINT))), "wrong length"),
        (sized("0101", &format!("010001{}00", forward(ENDPOINT))), "more legs"),
        (with("010001000a 0508 0002000100000001"), "RT"),
        (with("0100030008 010005 0000000071"), "label 7"),
        (with("0100020005 0303 000001"), "wrong length"),
        (with("010003000a 020007 00000000000001"), "SRGB"),
        (with(&sized("010003", &sized("01", &format!("0000{}", "000100".repeat(8))))), "7 labels"),
        (
            with(&sized(
                "010003",
                &sized("03", &sized("01", &format!("00{sid}00001400 010006 281810001040"))),
            )),
            "transposed",
        ),
    ] {
        let outcome = read(&tlvs);
        let is_found = outcome.as_ref().is_err_and(|found| found.contains(problem));
        assert!(is_found, "{problem}: {outcome:?}");
    }
}

#[test]
fn the_header_is_checked() {
    assert!(Mnh::decode(&bytes("41 04 c0000201"), MnhHeader::Draft01).is_err());
    let short = Mnh::decode(&bytes("01 04 c000"), MnhHeader::Draft01).unwrap();
    assert!(short.is_mandatory && short.legs(SUPPORT, &mut |_| true).is_err());
    let later = Mnh::decode(&bytes("00 c0000201"), MnhHeader::Draft05).unwrap();
    assert_eq!(later.advertiser, Advertiser::Router([192, 0, 2, 1].into()));
}

#[test]
fn an_argument_that_cannot_be_accumulated_is_not_written_again() {
    let legs = read(&primary(&[forward(&format!("{ENDPOINT} 020004000a 0108 0000000000000001"))]))
        .unwrap()
        .legs;
    assert!(legs[0].bandwidth.is_some());
    assert_eq!(Mnh::new(&legs).tlvs, bytes(&primary(&[forward(ENDPOINT)])));
}

proptest! {
    #![proptest_config(seeded(4000))]

    #[test]
    fn no_damage_panics_the_decoder_or_yields_a_leg_that_cannot_be_used(
        damage in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..4),
    ) {
        let arguments = format!("{ENDPOINT} 0000020004 03020046 0100030008 010005 8000000641 0600040007 0201040000002a");
        let mut tlvs = bytes(&primary(&[forward(&arguments), forward(ENDPOINT)]));
        damage.into_iter().for_each(|(at, byte)| *at.get_mut(&mut tlvs) = byte);
        for leg in read(&hex::encode(tlvs)).unwrap_or_default().legs {
            prop_assert_eq!(leg.conflict(), None);
        }
    }
}
