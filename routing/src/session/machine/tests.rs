use proptest::prelude::*;

use super::*;
use crate::testing::{bytes, config, seeded};

const SECOND: Duration = Duration::from_secs(1);
const MARKER: &str = "ffffffffffffffffffffffffffffffff";
const KEEPALIVE: &str = "0013 04";

/// A machine under a virtual clock, whose peer is AS 65001.
struct Bench {
    machine: Machine,
    now: Instant,
}

impl Bench {
    fn new(keys: &str) -> Self {
        let config =
            config(&format!("[[neighbor]]\naddress = '192.0.2.2'\nremote-asn = 65001\n{keys}"));
        let (neighbor, now) = (&config.neighbors[0], Instant::now());
        Self { machine: Machine::new(&Plan::new(&config, neighbor), 1, now), now }
    }

    fn give(&mut self, input: Input<'_>) {
        self.machine.handle(input, self.now);
    }

    fn feed(&mut self, slot: Slot, message: &str) {
        self.give(Input::Received(slot, &mut bytes(&format!("{MARKER}{message}"))[..].into()));
    }

    /// The actions since the last call, as words.
    fn actions(&mut self) -> Vec<String> {
        let word = |action| match action {
            Action::Send(slot, message) => Some(match message[18..] {
                [1, ..] => format!("open {slot}"),
                [3, code, subcode, ..] => format!("notify {slot} {code}/{subcode}"),
                _ => format!("keepalive {slot}"),
            }),
            Action::Close(slot) => Some(format!("close {slot}")),
            Action::Up(slot, ..) => Some(format!("up {slot}")),
            Action::Adopt(_) | Action::Report(_) => None,
            Action::Down(CloseReason::Theirs(it)) if it == Cease::Collision.into() => {
                Some("collided".into())
            }
            other => format!("{other:?}").split('(').next().map(str::to_lowercase),
        };
        std::iter::from_fn(|| self.machine.poll()).filter_map(word).collect()
    }

    fn connect(&mut self, direction: Direction) -> Slot {
        self.give(Input::Connected(direction, Start::Cold));
        self.actions().last().unwrap().strip_prefix("open ").unwrap().parse().unwrap()
    }

    /// Gives it a message, from its length on.
    fn hear(&mut self, slot: Slot, message: &str) -> Vec<String> {
        self.feed(slot, message);
        self.actions()
    }

    fn establish(&mut self, hold_time: u16) -> Slot {
        let slot = self.connect(Direction::Incoming);
        assert_eq!(self.hear(slot, &open(hold_time, "c0000202")), [format!("keepalive {slot}")]);
        assert_eq!(self.hear(slot, KEEPALIVE), [format!("up {slot}")]);
        slot
    }

    /// Moves to the next deadline, and returns how far off it was.
    fn wait(&mut self) -> Duration {
        let (before, deadline) = (self.now, self.machine.deadline().unwrap());
        self.now = deadline.max(before);
        self.give(Input::Timer);
        self.now - before
    }
}

/// An OPEN with no capabilities.
fn open(hold_time: u16, id: &str) -> String {
    format!("001d 01 04 fde9 {hold_time:04x} {id} 00")
}

#[test]
fn an_active_neighbour_retries_ever_more_slowly_up_to_its_limit() {
    let mut bench = Bench::new("connect-retry = '4s'");
    for longest in [0.0, 0.5, 1.0, 2.0, 4.0, 4.0] {
        let waited = bench.wait().as_secs_f64();
        assert!((longest * 0.75..=longest).contains(&waited), "{waited} for {longest}");
        assert_eq!(bench.actions(), ["connect"]);
        assert_eq!(bench.machine.state(), State::Connect);
        bench.give(Input::ConnectFailed);
    }
}

#[test]
fn an_attempt_waits_once_for_a_peer_that_has_connected_first() {
    let mut bench = Bench::new("");
    bench.connect(Direction::Incoming);
    bench.give(Input::Lost(0, String::new()));
    bench.now += 5 * SECOND;
    for _ in 0..2 {
        bench.connect(Direction::Incoming);
        [Input::NetworkChanged, Input::Timer].into_iter().for_each(|input| bench.give(input));
        bench.now += FIRST_RETRY / 4;
    }
    assert_eq!((bench.wait(), bench.actions()), (FIRST_RETRY / 2, vec!["connect".into()]));
}

#[test]
fn a_passive_neighbour_only_waits() {
    let mut bench = Bench::new("passive = true");
    assert_eq!((bench.machine.deadline(), bench.machine.state()), (None, State::Active));
    bench.establish(90);
}

#[test]
fn keepalives_go_at_a_third_of_the_lesser_hold_time_until_it_expires() {
    let mut bench = Bench::new("hold-time = '90s'");
    bench.establish(9);
    let start = bench.now;
    loop {
        let waited = bench.wait();
        let actions = bench.actions();
        if actions != ["keepalive 0"] {
            assert_eq!(actions, ["notify 0 4/0", "close 0", "down"]);
            return assert_eq!(bench.now - start, 9 * SECOND);
        }
        assert!((SECOND * 9 / 4..=SECOND * 3).contains(&waited));
    }
}

#[test]
fn any_message_restarts_the_hold_timer_and_so_does_not_reading() {
    let mut bench = Bench::new("");
    let slot = bench.establish(3);
    for round in 0..30 {
        bench.now += 2 * SECOND;
        match round % 3 {
            0 => drop(bench.hear(slot, KEEPALIVE)),
            1 => drop(bench.hear(slot, "0017 02 0000 0000")),
            _ => bench.give(Input::Resumed),
        }
        bench.give(Input::Timer);
        assert_eq!(bench.machine.state(), State::Established);
    }
}

#[test]
fn a_hold_time_of_zero_has_no_timers() {
    let mut bench = Bench::new("");
    bench.establish(0);
    assert_eq!(bench.machine.deadline(), None);
}

#[test]
fn a_peer_that_never_opens_is_dropped_after_four_minutes() {
    let mut bench = Bench::new("passive = true");
    bench.connect(Direction::Incoming);
    assert_eq!(bench.wait(), 240 * SECOND);
    assert_eq!(bench.actions(), ["notify 0 4/0", "close 0"]);
}

#[test]
fn a_bad_first_message_gets_its_notification() {
    for (message, error) in [
        ("001d 01 03 fde9 005a c0000202 00", "2/1"),
        ("001d 01 04 fdea 005a c0000202 00", "2/2"),
        ("001d 01 04 fde9 005a 00000000 00", "2/3"),
        ("001f 01 04 fde9 005a c0000202 02 0100", "2/4"),
        ("001d 01 04 fde9 0002 c0000202 00", "2/6"),
        ("0025 01 04 fde9 005a c0000202 08 0206 0104 00190046", "2/7"),
        ("001f 01 04 fde9 005a c0000202 02 0205", "2/0"),
        ("0012 04", "1/2"),
        ("0014 04", "1/2"),
        ("1001 02", "1/2"),
        ("0013 09", "1/3"),
        (KEEPALIVE, "5/1"),
    ] {
        let mut bench = Bench::new("");
        let slot = bench.connect(Direction::Incoming);
        let expected = [format!("notify 0 {error}"), "close 0".into()];
        assert_eq!(bench.hear(slot, message), expected, "{message}");
    }
}

#[test]
fn a_message_out_of_turn_is_a_state_machine_error() {
    let mut bench = Bench::new("");
    let slot = bench.connect(Direction::Outgoing);
    bench.hear(slot, &open(90, "c0000202"));
    assert_eq!(bench.hear(slot, "0017 02 0000 0000"), ["notify 0 5/2", "close 0"]);
    let slot = bench.establish(90);
    assert_eq!(bench.hear(slot, &open(90, "c0000202")), ["notify 0 5/3", "close 0", "down"]);
}

#[test]
fn a_collision_keeps_the_connection_that_the_higher_identifier_opened() {
    // With equal identifiers the greater AS decides, which is the peer's.
    for (peer, loser) in [("c0000200", 1), ("c0000202", 0), ("c0000201", 0)] {
        for order in [[0, 1], [1, 0]] {
            let mut bench = Bench::new("");
            let slots = [Direction::Outgoing, Direction::Incoming].map(|it| bench.connect(it));
            assert_eq!(slots, [0, 1]);
            let actions = order.map(|slot| bench.hear(slot, &open(90, peer))).concat();
            assert!(actions.contains(&format!("notify {loser} 6/7")), "{peer}: {actions:?}");
            assert_eq!(bench.hear(1 - loser, KEEPALIVE), [format!("up {}", 1 - loser)]);
        }
    }
}

#[test]
fn a_second_connection_does_not_disturb_a_session() {
    let mut bench = Bench::new("");
    bench.establish(90);
    let second = bench.connect(Direction::Incoming);
    assert_eq!(bench.hear(second, &open(90, "c0000202")), ["notify 1 6/7", "close 1"]);
    assert_eq!(bench.machine.state(), State::Established);
}

#[test]
fn a_pause_refuses_connections_until_it_ends() {
    let mut bench = Bench::new("");
    bench.establish(90);
    bench
        .give(Input::Close(Closure { pause: 60 * SECOND, ..Closure::new(Cease::PrefixLimit, "") }));
    assert_eq!(bench.actions(), ["notify 0 6/1", "close 0", "down"]);
    bench.give(Input::Connected(Direction::Incoming, Start::Cold));
    assert_eq!(bench.machine.poll(), None);
    assert_eq!((bench.wait(), bench.actions()), (60 * SECOND, vec!["connect".into()]));
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn ups_and_downs_alternate_whatever_happens(events in prop::collection::vec((0..8u8, 0..2usize), 1..60)) {
        let (mut bench, mut is_up) = (Bench::new(""), false);
        for (event, slot) in events {
            let mut actions = match event {
                0 | 1 => bench.hear(slot, &open(9, "c0000202")),
                2 | 3 => bench.hear(slot, KEEPALIVE),
                4 => bench.hear(slot, "0017 02 0000 0000"),
                _ => Vec::new(),
            };
            match event {
                5 => bench.give(Input::Connected([Direction::Incoming, Direction::Outgoing][slot], Start::Cold)),
                6 => bench.give(Input::Lost(slot, String::new())),
                7 => drop(bench.wait()),
                _ => {}
            }
            actions.extend(bench.actions());
            for action in actions {
                match action.split(' ').next() {
                    Some("up") => prop_assert!(!std::mem::replace(&mut is_up, true)),
                    Some("down") => prop_assert!(std::mem::replace(&mut is_up, false)),
                    Some("update") => prop_assert!(is_up),
                    _ => {}
                }
            }
            prop_assert_eq!(is_up, bench.machine.state() == State::Established);
        }
    }
}

#[test]
fn only_a_lost_connection_or_a_new_open_counts_as_a_restart() {
    let restartable = "0027 01 04 fde9 005a c0000202 0a 0208 4006 0078 00010180";
    type Ending = fn(&mut Bench, &str);
    let endings: [(Ending, bool); 4] = [
        (|bench, _| bench.give(Input::Lost(0, String::new())), true),
        (
            |bench, open| {
                let slot = bench.connect(Direction::Incoming);
                bench.feed(slot, open)
            },
            true,
        ),
        (|bench, _| bench.feed(0, "0015 03 0602"), false),
        (|bench, _| bench.machine.handle(Input::Timer, bench.now + 100 * SECOND), false),
    ];
    for (end, is_restart) in endings {
        let mut bench = Bench::new("");
        let slot = bench.connect(Direction::Incoming);
        bench.hear(slot, restartable);
        bench.hear(slot, KEEPALIVE);
        bench.now += 5 * SECOND;
        end(&mut bench, restartable);
        let is_it =
            |it| matches!(it, Action::Down(how) if (how == CloseReason::Lost) == is_restart);
        assert!(std::iter::from_fn(|| bench.machine.poll()).any(is_it));
    }
}
