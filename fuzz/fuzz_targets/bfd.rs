//! No packets may panic the BFD decoder or a session, or make it send without end.
#![no_main]

use std::time::{Duration, Instant};

use weir_routing::bfd::{Machine, Packet, Timers};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    // Capacity reports come in by the same kind of socket.
    if let Some(report) = weir::fib::adaptive::Report::decode(input) {
        assert_eq!(report.encode(), input);
    }
    let mut machine =
        Machine::new(Timers { interval: Duration::from_millis(10), multiplier: 3 }, 1);
    let mut now = Instant::now();
    let _ = Packet::decode(input);
    // Each packet is followed by a pause.
    for step in input.chunks(25) {
        if let Some(packet) = Packet::decode(step) {
            assert_eq!(Packet::decode(&packet.encode()), Some(packet));
            machine.received(packet, now);
        }
        now += Duration::from_millis(u64::from(step[step.len() - 1]).pow(2));
        assert!(std::iter::from_fn(|| machine.poll(now)).take(3).count() <= 2);
        assert!(machine.deadline().is_none_or(|deadline| deadline > now));
    }
});
