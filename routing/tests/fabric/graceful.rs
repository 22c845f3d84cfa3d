//! Graceful restart (RFC 4724).

use weir_routing::{Event, PeProgress};

use crate::network::Condition;
use crate::star::Star;
use crate::{SERVICE_V4, bgp};

#[test]
fn a_helper_gives_routes_up_when_the_rules_say_so() {
    // What the peer does once its connection is lost, and the milliseconds for which its route stays.
    type Step = fn(&mut Star);
    let finish: Step = |star| {
        star.connect(0, &bgp::graceful_restart(9, true));
        star.send(0, &bgp::end_of_rib());
    };
    let cases: [(Step, u64); 5] = [
        (|_| {}, 9000),
        (|star| star.connect(0, &bgp::graceful_restart(9, false)), 0),
        (|star| star.connect(0, &bgp::graceful_restart(9, true)), 3000),
        (finish, 0),
        (|star| star.network.set_condition(0, Condition::Cut), 0),
    ];
    let started = || {
        let mut star = Star::external(&["stale-time = '3s'"], "");
        star.connect(0, &bgp::graceful_restart(9, false));
        star.announce(0, SERVICE_V4, &[]);
        star
    };
    for (step, kept) in cases {
        let mut star = started();
        star.hang_up(0);
        assert_eq!(star.network.view(0).stale_paths("10.0.1.2"), 1);
        step(&mut star);
        star.run(kept.saturating_sub(100));
        assert_eq!(star.paths(SERVICE_V4).len(), usize::from(kept > 0));
        star.run(100);
        assert_eq!(star.network.shares(0, SERVICE_V4), []);
    }
    let mut star = started();
    star.send(0, &bgp::message(bgp::NOTIFICATION, &[6, 2]));
    assert_eq!(star.network.shares(0, SERVICE_V4), [], "a NOTIFICATION is no restart");
}

#[test]
fn a_restarting_peer_gets_end_of_rib_only_after_the_pes_own_routes() {
    let (mut star, mut restarting) = (Star::external(&[""], ""), bgp::graceful_restart(9, true));
    restarting[2] = 0x80;
    star.network.start(0, &star.config);
    for is_busy in [true, false] {
        star.network.tell(0, Event::Pe(PeProgress { is_busy, is_holding: true }));
        star.connect(0, &restarting);
        star.run(2000);
        assert_eq!(star.speakers[0].messages.contains(&(bgp::UPDATE, vec![0; 4])), !is_busy);
    }
}
