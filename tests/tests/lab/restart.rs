//! Stopping, killing and upgrading the agent under traffic.

use std::path::Path;

use aya::maps::{Array, Map, MapData};
use ipnet::IpNet;
use nix::sys::signal::Signal;
use weir_lab::{
    SERVICE_V4, SERVICES, Speaker, Star, TARGETS, Weir, bgp, parse, until, weir_binary,
};

const WEIGHTS: [f64; 3] = [317.0, 401.3, 799.0];
const TABLES: &str = "/sys/fs/bpf/weir/tables";

/// A router whose buckets are inexact and have a history, so that no fresh table is like them.
fn with_history(star: &Star) -> (Weir, Vec<Speaker>) {
    let (weir, mut speakers) = star.start_with(&[900.0, 7.0, 50.0]);
    Star::offer(&mut speakers, &WEIGHTS);
    star.wait_for(&weir, &WEIGHTS);
    (weir, speakers)
}

/// The peers come back one at a time, in another order, and with no graceful restart.
fn come_back(star: &Star, weir: &Weir) -> Vec<Speaker> {
    let mut speakers = star.speakers();
    for (count, server) in (1..).zip([2, 0, 1]) {
        assert!(weir.counters().restarting);
        Star::offer(&mut speakers[server..=server], &WEIGHTS[server..]);
        speakers[server].finish();
        weir.wait_for_paths(SERVICES[1], count);
    }
    weir.wait_until_caught_up();
    speakers
}

fn programs(star: &Star) -> String {
    // Where veths have no XDP, tc programs are filters.
    star.host().run(
        "(ip link; for it in client s0; do tc filter show dev $it ingress; done) |
        grep -oE '(prog/xdp|weir_port .*) id [0-9]+'",
    )
}

#[test]
fn no_packet_is_lost_and_no_flow_moves_across_a_stop_a_kill_and_an_upgrade() {
    let mut star = Star::new(3);
    let (mut weir, mut speakers) = with_history(&star);
    let original = star.config();
    star.forwarding = "[tables]\ntrie-nodes = 5000\nbuckets = 100000".into();
    star.host().run(&format!("cp '{}' /run/weir-new", weir_binary().display()));
    star.undisturbed(|| {
        for (signal, binary, config) in [
            (Signal::SIGTERM, weir_binary(), &original),
            (Signal::SIGKILL, weir_binary(), &original),
            (Signal::SIGINT, "/run/weir-new".into(), &star.config()),
        ] {
            let before = programs(&star);
            weir.stop(signal);
            assert_eq!(speakers[0].last_words(), None, "a Cease would defeat graceful restart");
            assert_eq!(programs(&star), before);
            weir = Weir::start_with(star.host(), config, &binary, &[]);
            assert!(
                programs(&star).lines().all(|program| !before.lines().any(|old| old == program))
            );
            assert_eq!(weir.explain(TARGETS[0]).source.as_deref(), Some("stale"));
            speakers = come_back(&star, &weir);
            assert_eq!(weir.explain(TARGETS[0]).source.as_deref(), Some("bgp"));
        }
    });
    assert_eq!(star.host().kernel_forwarded(), 0);
    // The earlier agent's groups are swept after the last route is written.
    until(|| star.host().run("ip nexthop | grep -c group"), |count| count.trim() == "2");
}

#[test]
fn a_kill_in_the_middle_of_programming_or_of_starting_loses_nothing() {
    let star = Star::new(3);
    let (mut weir, mut speakers) = with_history(&star);
    let neighbours = |n: u32| {
        [
            format!("10.99.{}.{}/32", 1 + n / 250, n % 250),
            format!("fd99:0:{:x}:{n:x}::/64", n % 7 + 1),
        ]
    };
    let churn: [Vec<IpNet>; 2] =
        [0, 1].map(|family| (0..20_000).map(|n| parse(&neighbours(n)[family])).collect());
    star.undisturbed(|| {
        for round in 0..3 {
            churn.iter().for_each(|prefixes| speakers[round].announce_all(prefixes, &[]));
            until(|| weir.counters().bgp_prefixes, |count| *count > 2 + 4000 * round);
            weir.stop(Signal::SIGKILL);

            // The next one is killed when it has just begun to replace the program.
            let before = programs(&star);
            let mut command = star.host().command(weir_binary());
            command.args(["run", "--config", Weir::CONFIG]);
            let doomed = weir_lab::Process::spawn("a doomed agent", command);
            until(|| programs(&star), |now| *now != before);
            drop(doomed);

            weir = Weir::start(star.host(), &star.config());
            assert!(weir.counters().stale_prefixes >= 2);
            speakers = come_back(&star, &weir);
            until(
                || {
                    star.host()
                        .run("ip route show proto 87; ip -6 route show proto 87")
                        .matches("nhid")
                        .count()
                },
                |routes| *routes == 2,
            );
        }
    });
    assert_eq!(star.host().kernel_forwarded(), 0);
}

#[test]
fn nothing_is_removed_until_the_last_end_of_rib_of_the_families_in_use() {
    let mut star = Star::new(2);
    star.neighbors[1] = "families = ['ipv4-unicast']".into();
    let (mut weir, mut speakers) = star.start();
    speakers.iter_mut().for_each(|speaker| speaker.announce(SERVICE_V4, &[]));
    speakers[1].announce("10.99.1.0/24", &[]);
    weir.wait_for_paths("10.99.1.0/24", 1);
    star.wait_for_target(&weir, TARGETS[0], &[1.0, 1.0]);

    weir.restart(&star.config());
    let mut speakers = star.speakers();
    speakers[0].announce(SERVICE_V4, &[]);
    speakers[0].finish();
    speakers[1].announce("10.99.2.0/24", &[]);
    star.wait_for_target(&weir, "10.99.2.1", &[0.0, 1.0]);
    weir.wait_for_paths(SERVICE_V4, 1);
    star.send_flows(TARGETS[0], 1000).assert_weights(&[1.0, 1.0]);
    assert_eq!(star.send_flows("10.99.1.1", 50).counts(), [0, 50]);
    assert!(star.host().run("ip route show proto 87").contains("10.99.1.0/24"));

    speakers[1].send(&bgp::update(&[], &[], &[]));
    weir.wait_until_caught_up();
    assert_eq!(weir.explain("10.99.1.1").prefix, Some(parse(SERVICE_V4)));
    assert_eq!(star.send_flows(TARGETS[0], 50).counts(), [50, 0]);
    until(|| star.host().run("ip route show proto 87"), |routes| !routes.contains("10.99.1.0/24"));
}

#[test]
fn a_neighbour_that_stays_away_is_given_up_at_the_timeout_and_failures_are_repaired_meanwhile() {
    let mut star = Star::new(2);
    let (mut weir, _speakers) = star.start_with(&[1.0, 1.0]);
    weir.restart(&star.config());
    star.links[1].far.set("down");
    star.wait_for(&weir, &[1.0, 0.0]);
    assert!(weir.counters().restarting);

    star.router = "restart-timeout = '1s'".into();
    weir.restart(&star.config());
    weir.process.wait_for_log("no End-of-RIB in time from 10.0.1.2; going on");
    weir.wait_until_caught_up();
    assert_eq!(weir.explain(TARGETS[0]).passed.as_deref(), Some("no-route"));
    until(|| star.host().run("ip route show proto 87; ip nexthop"), String::is_empty);
}

fn set_layout(star: &Star, version: u64) {
    star.host().enter(|| {
        let pinned =
            Map::from_map_data(MapData::from_pin(Path::new(TABLES).join("layout")).unwrap())
                .unwrap();
        let mut layout = Array::<_, [u64; 2]>::try_from(pinned).unwrap();
        let [_, seed] = layout.get(&0, 0).unwrap();
        layout.set(0, [version, seed], 0).unwrap();
    });
}

#[test]
fn pins_that_are_older_or_damaged_are_rebuilt_beside_and_switched() {
    let damages: [fn(&Star); 3] = [
        |star| set_layout(star, 0),
        |star| drop(star.host().run(&format!("cd {TABLES}; mv GROUPS NODES"))),
        |star| {
            drop(
                star.host()
                    .run(&format!("cd {TABLES}; mv BUCKETS x; mv NODES BUCKETS; mv x NODES")),
            )
        },
    ];
    let star = Star::new(3);
    let (mut weir, mut _speakers) = with_history(&star);
    star.under_traffic(
        |_, round| round.assert_weights(&WEIGHTS),
        || {
            for damage in damages {
                weir.stop(Signal::SIGKILL);
                damage(&star);
                let before = programs(&star);
                weir.restart(&star.config());
                weir.process.wait_for_log("cannot be adopted");
                assert_eq!(programs(&star), before);
                _speakers = come_back(&star, &weir);
                assert_ne!(programs(&star), before);
            }
        },
    );
}

#[test]
fn pins_of_an_unknown_layout_are_refused_and_go_on_forwarding() {
    let star = Star::new(3);
    let (mut weir, _speakers) = with_history(&star);
    weir.stop(Signal::SIGTERM);
    set_layout(&star, 99);
    star.undisturbed(|| {
        star.host().assert_refuses("", &star.config(), &["layout 99", "weir unload"])
    });
    weir.cli("unload --if-stopped");
    weir.restart(&star.config());
    assert!(weir.cli("unload --if-stopped").contains("nothing is unloaded"));
}
