use proptest::prelude::*;

use super::*;
use crate::reader::Decoded;
use crate::testing::{bytes, seeded};
use crate::{Attributes, ExtendedCommunity};

const FORM: Form = Form { add_path: false, is_withdrawal: false };
const RD: &str = "0001 c0000201 0064";
const ESI: &str = "00112233445566778899";

fn decode(list: &[u8]) -> Decoded<(Vec<EvpnRoute>, bool)> {
    let mut skipped = None;
    EvpnRoute::decode_all(list, false, &mut skipped).map(|routes| (routes, skipped.is_some()))
}

#[test]
fn each_type_has_the_layout_of_its_rfc() {
    let esi = ESI.parse().unwrap();
    let mac = Mac([2, 0, 0, 0, 0, 1]);
    let originator = [192, 0, 2, 1].into();
    let plain = EvpnFields::default();
    let host = |ip: &str| Subject::MacIp { mac, ip: ip.parse().ok() };
    let prefix = |text: &str| Subject::Prefix { prefix: text.parse().unwrap() };
    for (digits, subject, tag, fields) in [
        (
            format!("01 19 {RD} {ESI} ffffffff 000000"),
            Subject::Discovery { esi },
            WHOLE_SEGMENT,
            plain,
        ),
        (
            format!("02 21 {RD} {ESI} 00000000 30 020000000001 00 000064"),
            host(""),
            0,
            EvpnFields { esi, vni: 100, ..plain },
        ),
        (
            format!("02 28 {RD} {ESI} 00000007 30 020000000001 20 0a010005 ffffff 001388"),
            host("10.1.0.5"),
            7,
            EvpnFields { esi, vni: 0xff_ffff, routed_vni: Some(5000), ..plain },
        ),
        (format!("03 11 {RD} 00000000 20 c0000201"), Subject::Multicast { originator }, 0, plain),
        (format!("04 17 {RD} {ESI} 20 c0000201"), Subject::Segment { esi, originator }, 0, plain),
        (
            format!("05 22 {RD} {ESI} 00000000 18 0a010000 0a020001 001388"),
            prefix("10.1.0.0/24"),
            0,
            EvpnFields { esi, vni: 5000, gateway: Some([10, 2, 0, 1].into()), ..plain },
        ),
        (
            format!("05 3a {RD} {:020} 00000000 10 fd00{:028} {:032} 001388", 0, 0, 0),
            prefix("fd00::/16"),
            0,
            EvpnFields { vni: 5000, ..plain },
        ),
    ] {
        let route =
            EvpnRoute::new(EvpnKey { subject, tag, rd: "192.0.2.1:100".parse().unwrap() }, fields);
        assert_eq!(decode(&bytes(&digits)), Ok((vec![route], false)), "{digits}");
        let mut written = Vec::new();
        route.encode(FORM, &mut written);
        assert_eq!(written, bytes(&digits));

        let (numbered, mut written) = (bytes(&format!("00000107 {digits}")), Vec::new());
        let route = EvpnRoute { path_id: 263, ..route };
        assert_eq!(EvpnRoute::decode_all(&numbered, true, &mut None), Ok(vec![route]));
        route.encode(Form { add_path: true, ..FORM }, &mut written);
        assert_eq!(written, numbered);
    }
}

#[test]
fn a_bad_or_unknown_route_costs_only_itself() {
    let good = format!("03 11 {RD} 00000000 20 c0000201");
    for (other, is_reported) in [
        ("09 02 abcd".to_owned(), false),
        (format!("03 10 {RD} 00000000 18 c00002"), true),
        (format!("02 21 {RD} {ESI} 00000000 28 020000000001 00 000064"), true),
        (format!("05 22 {RD} {ESI} 00000000 21 0a010000 00000000 001388"), true),
        (format!("01 1a {RD} {ESI} ffffffff 000000 00"), true),
    ] {
        let (routes, skipped) = decode(&bytes(&format!("{other} {good}"))).unwrap();
        assert_eq!((routes.len(), skipped), (1, is_reported), "{other}");
    }
    assert!(decode(&bytes(&format!("{good} 03 11 00"))).is_err());
}

#[test]
fn communities_have_their_layouts() {
    let weight = EvpnWeight { units: Units::Generalized, value: EvpnWeight::MAX };
    let election = DfElection { algorithm: 2, capabilities: 0x8800, preference: 32767 };
    let moved = Mobility { is_sticky: true, sequence: 5 };
    let mut attributes = Attributes::default();
    for (community, digits) in [
        (EvpnCommunity::Vxlan, "030c 00000000 0008"),
        (EvpnCommunity::Mobility(moved), "0600 01 00 00000005"),
        (EvpnCommunity::SingleActive(true), "0601 01 0000 000000"),
        (EvpnCommunity::Import(ESI.parse().unwrap()), "0602 112233445566"),
        (EvpnCommunity::RouterMac(Mac([2, 0, 0, 0, 0, 1])), "0603 020000000001"),
        (EvpnCommunity::Election(election), "0606 02 8800 00 7fff"),
        (EvpnCommunity::Weight(weight), "0610 01 ffffffffff"),
    ] {
        assert_eq!(ExtendedCommunity::from(community).0[..], bytes(digits));
        attributes.extended.push(community.into());
    }
    assert!(attributes.takes_vxlan() && attributes.is_single_active());
    assert_eq!((attributes.mobility(), attributes.df_election()), (moved, election));
    assert_eq!(attributes.evpn_weights().collect::<Vec<_>>(), [Some(weight)]);
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn whatever_is_read_is_written_back_the_same(
        kind in 0u8..7,
        mut body in prop::collection::vec(prop::sample::select(vec![0u8, 0, 32, 48, 128, 255]), 0..64),
        length in prop::sample::select(vec![17, 23, 25, 33, 34, 37, 40, 49, 58]),
    ) {
        body.truncate(length);
        let (routes, _) = decode(&[vec![kind, body.len() as u8], body].concat()).unwrap();
        let mut written = Vec::new();
        routes.iter().for_each(|route| route.encode(FORM, &mut written));
        prop_assert_eq!(decode(&written), Ok((routes, false)));
    }
}
