//! No bytes may panic the BGP decoder, and whatever it accepts must survive being sent on.
#![no_main]

use bytes::BytesMut;
use weir::net::{Families, Family};
use weir::wire::{Dialect, Message, Relation, Update, encode_announcements};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [options, kind, ref body @ ..] = *input else { return };
    let has = |bit: u8| options & 1 << bit != 0;
    let dialect = Dialect {
        relation: [Relation::External, Relation::Confederation, Relation::Internal]
            [usize::from(options >> 6) % 3],
        families: Families::all(),
        four_byte_as: has(0),
        add_path: if has(1) { Families::all() } else { Families::default() },
        extended_next_hop: has(2),
        extended_messages: has(3),
        aigp: has(4),
        integer_bandwidth: has(5),
    };
    let _ = Message::take(&mut body.into(), &dialect);
    // With a sound header, the fuzzer's time goes into the body.
    let length = (19 + body.len() as u32).to_be_bytes();
    let mut framed = BytesMut::from(&[&[0xff; 16], &length[2..], &[kind], body].concat()[..]);
    match Message::take(&mut framed, &dialect) {
        Ok(Some(Message::Update(update))) => send_on(&update, &dialect),
        Ok(Some(Message::Notification(error))) | Err(error) => {
            drop((error.to_string(), error.encode()))
        }
        _ => {}
    }
});

fn send_on(update: &Update, dialect: &Dialect) {
    let attributes = &update.attributes;
    update.faults.iter().for_each(|fault| drop(fault.to_string()));
    attributes
        .all_communities()
        .for_each(|community| assert_eq!(community.to_string().parse(), Ok(community)));
    attributes.link_bandwidth().into_iter().for_each(|rate| drop(rate.to_string()));
    for (next_hop, routes) in &update.announced {
        let (mut out, family) = (Vec::new(), Family::of(routes[0].prefix));
        if encode_announcements(&mut out, dialect, family, (*next_hop, attributes), routes).is_err()
        {
            continue;
        }
        let (mut out, mut again) = (BytesMut::from(&out[..]), Vec::new());
        while let Some(message) = Message::take(&mut out, dialect).expect("our own message") {
            let Message::Update(part) = message else { panic!("not an UPDATE") };
            assert_eq!(part.faults, []);
            again.extend(part.announced.into_iter().flat_map(|(_, routes)| routes));
        }
        assert_eq!(&again, routes);
    }
}
