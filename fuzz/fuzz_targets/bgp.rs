//! No bytes may panic the BGP decoder, and whatever it accepts must survive being sent on.
#![no_main]

use bytes::BytesMut;
use weir_bgp::{
    AnyNlri, Families, Message, Mnh, MnhForm, MnhHeader, NegotiatedOptions, Relation, Routes,
    Support, Update, encode_announcements,
};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [options, more, kind, ref body @ ..] = *input else { return };
    let has = |bit: u8| options & 1 << bit != 0;
    let options = NegotiatedOptions {
        relation: [Relation::External, Relation::Confederation, Relation::Internal]
            [usize::from(options >> 6) % 3],
        families: Families::all(),
        four_byte_as: has(0),
        add_path: if has(1) { Families::all() } else { Families::default() },
        extended_next_hop: has(2),
        extended_messages: has(3),
        aigp: has(4),
        integer_bandwidth: has(5),
        mnh: (more & 1 != 0).then_some(MnhForm {
            code: 255,
            header: if more & 2 == 0 { MnhHeader::Draft01 } else { MnhHeader::Draft05 },
        }),
        path_record: (more & 4 != 0).then_some(254),
    };
    let _ = Message::take(&mut body.into(), &options);
    // With a sound header, the fuzzer's time goes into the body.
    let length = (19 + body.len() as u32).to_be_bytes();
    let mut framed = BytesMut::from(&[&[0xff; 16], &length[2..], &[kind], body].concat()[..]);
    match Message::take(&mut framed, &options) {
        Ok(Some(Message::Update(update))) => send_on(&update, &options),
        Ok(Some(Message::Notification(error))) | Err(error) => {
            drop((error.to_string(), error.encode()))
        }
        _ => {}
    }
});

fn send_on(update: &Update, options: &NegotiatedOptions) {
    let attributes = &update.attributes;
    for fault in update.faults.iter() {
        fault.to_string();
    }
    for community in attributes.all_communities() {
        assert_eq!(community.to_string().parse(), Ok(community));
    }
    if let Some(rate) = attributes.link_bandwidth() {
        rate.to_string();
    }
    for route in update.evpn.named() {
        assert_eq!(route.key.rd.to_string().parse(), Ok(route.key.rd));
    }
    let _ = (attributes.mobility(), attributes.df_election(), attributes.evpn_weights().count());
    for (mnh, (to, routes)) in attributes.mnh.iter().cycle().zip(&update.prefixes.announced) {
        let srgb = [16_000, 23_999].map(|label| label.try_into().unwrap()).try_into().ok();
        read_legs(
            mnh,
            Support { next_hop: to.address, is_labeled: routes[0].label.is_some(), srgb },
        );
    }
    write_again(update, options, |it| &it.prefixes);
    write_again(update, options, |it| &it.evpn);
}

/// The routes of one kind are read back as they were written.
fn write_again<N: AnyNlri + PartialEq>(
    update: &Update,
    options: &NegotiatedOptions,
    kind: fn(&Update) -> &Routes<N>,
) {
    for (next_hop, routes) in &kind(update).announced {
        let (mut out, reach) = (Vec::new(), (*next_hop, &update.attributes));
        if encode_announcements(&mut out, options, routes[0].family(), reach, routes).is_ok() {
            let again = read_back(&out, options);
            assert!(
                again.iter().flat_map(|it| &kind(it).announced).flat_map(|it| &it.1).eq(routes)
            );
        }
    }
}

fn read_back(messages: &[u8], options: &NegotiatedOptions) -> Vec<Update> {
    let (mut messages, mut updates) = (BytesMut::from(messages), Vec::new());
    while let Some(message) = Message::take(&mut messages, options).expect("our own message") {
        let Message::Update(update) = message else { panic!("not an UPDATE") };
        assert_eq!(update.faults, []);
        updates.push(*update);
    }
    updates
}

/// Legs that are written again are the same legs, unless an argument may not be passed on.
fn read_legs(mnh: &Mnh, support: Support) {
    let Ok(mut read) = mnh.legs(support, &mut |_| true) else { return };
    read.legs.sort_by_key(|leg| leg.repair);
    if read.legs.iter().all(|leg| leg.unaccumulated.is_empty()) {
        let again = Mnh::new(&read.legs).legs(support, &mut |_| true).expect("our own legs");
        assert_eq!(again.legs, read.legs);
    }
}
