//! Changing the configuration of a running agent.

use nix::sys::signal::Signal;
use weir_lab::{SERVICE_V4, Speaker, Star, TARGETS, Weir, bgp, until};

const WEIGHTS: [f64; 3] = [317.0, 401.3, 799.0];

fn establishments(weir: &Weir) -> Vec<u64> {
    weir.neighbors().iter().map(|neighbor| neighbor.establishments).collect()
}

#[test]
fn a_reload_that_needs_no_reset_disturbs_neither_sessions_nor_flows() {
    let mut star = Star::new(3);
    star.router = "announce = ['10.0.0.0/24']".into();
    let (mut weir, mut speakers) = star.start_with(&[5.0, 900.0, 1.0]);
    Star::offer(&mut speakers, &WEIGHTS);
    star.wait_for(&weir, &WEIGHTS);
    speakers[1].route("10.0.0.0/24");

    star.router = "announce = ['10.0.0.0/25']".into();
    star.neighbors = vec![
        "description = 'first'\nconnect-retry = '1s'".into(),
        "advertise-bandwidth = '8G'".into(),
        "import = 'tag'".into(),
    ];
    star.forwarding =
        "[tables]\ngroups = 100\n[[policy.tag]]\nset.add-communities = ['1:1']".into();
    star.undisturbed(|| {
        weir.host.write(Weir::CONFIG, &star.config());
        weir.process.signal(Signal::SIGHUP);
        speakers[1].wait_for("10.0.0.0/25", |route| route.link_bandwidths() == [(0, 1e9)]);
        speakers[1].wait_for_withdrawal("10.0.0.0/24");
        while speakers[2].read().unwrap().0 != bgp::ROUTE_REFRESH {}
        Star::offer(&mut speakers[2..], &WEIGHTS[2..]);
        until(|| weir.paths(SERVICE_V4).remove(2).communities.len(), |count| *count == 2);
        weir.reload(&star.config()).unwrap();
    });
    assert_eq!((establishments(&weir), weir.counters().tables["groups"].size), (vec![1; 3], 100));
    assert_eq!(weir.neighbors()[0].description.as_deref(), Some("first"));
    assert_eq!(star.host().kernel_forwarded(), 0);
}

#[test]
fn a_reload_resets_adds_and_removes_only_the_neighbours_that_changed() {
    let mut star = Star::new(4);
    star.asns.pop();
    let weir_config = star.config();
    let mut weir = Weir::start(star.host(), &weir_config);
    let mut speakers = star.speakers();
    weir.wait_for_sessions(3);

    star.neighbors[1] = "hold-time = '30s'".into();
    weir.reload(&star.config().replace("'10.0.3.2'", "'10.0.4.2'")).unwrap();
    assert_eq!(
        (speakers[1].last_words(), speakers[2].last_words()),
        (Some(vec![6, 6]), Some(vec![6, 3]))
    );
    let again = [Speaker::connect(&star.links[1], 65002), Speaker::connect(&star.links[3], 65003)];
    assert_eq!(again[0].open[3..5], [0, 30]);
    weir.wait_for_sessions(3);
    speakers[0].announce(SERVICE_V4, &[]);
    weir.wait_for_paths(SERVICE_V4, 1);
}

#[test]
fn a_reload_changes_the_mode_the_ports_and_the_weights_without_loss() {
    let star = Star::new(2);
    let (mut weir, _speakers) = star.start_with(&[1.0, 1.0]);
    let original = star.config();
    star.under_traffic(
        |_, _| {},
        || {
            weir.reload(&original.replace("\"s1\", ", "")).unwrap();
            assert!(!star.host().run("ip link show s1").contains("xdp"));
            let weighted = original.replacen("passive", "bandwidth = '3G'\npassive", 1);
            weir.reload(&weighted.replace("[forwarding]", "[forwarding]\nmode = 'packet'"))
                .unwrap();
            star.wait_for(&weir, &[3.0, 1.0]);
        },
    );
    star.send(&star.packet(TARGETS[0]).repeated(400)).assert_weights(&[3.0, 1.0]);
    assert_eq!(establishments(&weir), [1, 1]);
}

#[test]
fn a_bad_file_is_reported_and_the_running_state_stays() {
    let star = Star::new(2);
    let (mut weir, _speakers) = star.start_with(&[1.0, 3.0]);
    let good = star.config();
    star.undisturbed(|| {
        for (bad, cause) in [
            (good.replace("passive", "pasive"), "line 11"),
            (good.replace("\"s1\"", "\"eth9\"").replace("65002", "7"), "no interface eth9"),
            (good.replace("[router]", "[router]\nport = 1790"), "`port` cannot change"),
            (String::new(), "`router`"),
        ] {
            assert!(weir.reload(&bad).unwrap_err().contains(cause), "{cause}");
        }
        weir.host.run(&format!("rm {}", Weir::CONFIG));
        weir.process.signal(Signal::SIGHUP);
        weir.process.wait_for_log("cannot read the configuration");
    });
    weir.wait_for_sessions(2);
    assert_eq!(establishments(&weir), [1, 1]);
}
