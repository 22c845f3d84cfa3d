//! Graceful restart (RFC 4724), as speaker and as helper.

use nix::sys::signal::Signal;
use serde_json::Value;
use weir_lab::peers::{Frr, frr_config};
use weir_lab::{
    Arrivals, Fabric, SERVICE_V4, SERVICE_V6, Speaker, Star, TARGETS, Weir, bgp, under_traffic,
    until,
};

fn restartable(star: &Star, seconds: u8, is_preserved: bool) -> Speaker {
    Speaker::connect_with(&star.links[0], 65001, &bgp::graceful_restart(seconds, is_preserved))
}

fn wait_for_stale(weir: &Weir, paths: u32) {
    until(|| weir.neighbors().remove(0), |neighbor| neighbor.stale == paths);
}

#[test]
fn a_helper_keeps_routes_until_end_of_rib_and_then_only_those_that_came_again() {
    let star = Star::new(1);
    let weir = Weir::start(star.host(), &star.config());
    let mut speakers = [restartable(&star, 200, false)];
    speakers[0].announce("10.99.1.0/24", &[]);
    Star::offer(&mut speakers, &[1.0]);
    star.wait_for(&weir, &[1.0]);
    star.undisturbed(|| {
        drop(speakers);
        wait_for_stale(&weir, 3);
        // A connection that loses a collision is no second restart.
        let mut loser = restartable(&star, 200, true);
        weir.wait_for_sessions(1);
        loser.send(&bgp::message(bgp::NOTIFICATION, &[6, 7]));
        weir.wait_for_sessions(0);
        let mut speakers = [restartable(&star, 200, true)];
        Star::offer(&mut speakers, &[1.0]);
        wait_for_stale(&weir, 1);
        speakers[0].finish();
        weir.wait_for_paths("10.99.1.0/24", 0);
    });
}

/// The flags of the graceful restart capability in Weir's OPEN: restarting, and preserved.
fn flags(speaker: &Speaker) -> (bool, bool) {
    let at = speaker.open.windows(2).position(|pair| pair == [64, 10]).unwrap();
    (speaker.open[at + 2] & 0x80 != 0, speaker.open[at + 7] & 0x80 != 0)
}

#[test]
fn a_restarted_router_says_so_and_tells_its_helpers_nothing_until_it_knows_all() {
    let mut star = Star::new(3);
    star.neighbors[0] = "advertise-bandwidth = 'cumulative'".into();
    let mut weir = Weir::start(star.host(), &star.config());
    assert_eq!(flags(&restartable(&star, 200, false)), (false, false));

    weir.stop(Signal::SIGKILL);
    weir.restart(&star.config());
    let mut helper = restartable(&star, 200, false);
    assert_eq!(flags(&helper), (true, true));
    helper.finish();
    let mut others = [1, 2].map(|server| Speaker::connect(&star.links[server], star.asns[server]));
    others[0].announce(SERVICE_V4, &bgp::gigabits(8.0));
    others[0].finish();
    // A peer that has kept nothing is served at once.
    others[1].route(SERVICE_V4);
    others[1].announce(SERVICE_V4, &bgp::gigabits(16.0));
    others[1].finish();
    assert_eq!(helper.next_update().link_bandwidths(), [(0, 3e9)]);
}

#[test]
fn two_routers_of_a_fabric_restart_together_without_disturbing_it() {
    let mut fabric = Fabric::new("leaf1");
    fabric.serve("leaf2");
    for (spine, rate) in [("a", 101), ("b", 307)] {
        fabric.peer(
            ("leaf1", "bfd = true"),
            (spine, "advertise-bandwidth = 'cumulative'\nbfd = true"),
        );
        fabric.peer((spine, ""), ("leaf2", &format!("advertise-bandwidth = '{rate}G'")));
    }
    fabric.start();
    fabric.wait_for("leaf1", &[("a", 101.0), ("b", 307.0)]);
    ["a", "b"].iter().for_each(|spine| fabric.wait_for(spine, &[("leaf2", 1.0)]));
    let uplink = fabric.uplink.clone();
    let ends = ["a", "b"].map(|spine| fabric.link(spine, "leaf2").far.clone());
    under_traffic(&uplink, &ends.each_ref(), Arrivals::assert_unmoved, || {
        for together in [&["a"][..], &["leaf1", "b"], &["leaf2", "a", "b"]] {
            together.iter().for_each(|name| fabric.weir_mut(name).stop(Signal::SIGKILL));
            for name in together {
                let config = fabric.config(name);
                fabric.weir_mut(name).restart(&config);
            }
            for router in fabric.routers() {
                router.wait_until_caught_up();
                until(
                    || router.neighbors(),
                    |all| all.iter().all(|one| one.session.is_some() && one.stale == 0),
                );
            }
        }
    });
}

#[test]
fn frr_and_weir_each_keep_the_others_routes_through_a_restart() {
    let mut star = Star::new(1);
    star.router = "announce = ['10.0.0.0/24']".into();
    let (link, neighbor) = (&star.links[0], star.links[0].near.v4.to_string());
    let session = format!(
        "bgp graceful-restart\nbgp graceful-restart preserve-fw-state\nneighbor {neighbor} remote-as 65000"
    );
    let config = frr_config(65001, &neighbor, 1000, &session);
    let mut frr = Frr::start(&link.far.host, &config);
    let mut weir = star.start_active();
    star.wait_for(&weir, &[1.0]);
    let is_stale_in_frr = |frr: &Frr| {
        let path = &frr.show("bgp ipv4 10.0.0.0/24")["paths"][0];
        path["valid"].as_bool().map(|_| path["stale"] == true)
    };
    until(|| is_stale_in_frr(&frr), |stale| *stale == Some(false));
    let route = || link.far.host.run("ip route show 10.0.0.0/24");
    until(route, |route| route.contains("proto bgp"));

    star.undisturbed(|| {
        weir.stop(Signal::SIGKILL);
        until(|| is_stale_in_frr(&frr), |stale| *stale == Some(true));
        weir = star.start_active();
        until(
            || (assert!(route().contains("proto bgp")), is_stale_in_frr(&frr)).1,
            |stale| *stale == Some(false),
        );
        weir.wait_until_caught_up();

        frr.restart_bgpd(&config);
        until(
            || weir.neighbors().remove(0),
            |frr| frr.establishments > 1 && frr.stale == 0 && frr.session.is_some(),
        );
        assert_eq!((weir.paths(SERVICE_V6).len(), weir.explain(TARGETS[0]).passed), (1, None));
    });
}

#[test]
fn frr_with_bfd_keeps_its_session_through_new_timers_and_the_routes_through_a_stop() {
    let mut star = Star::new(1);
    (star.router, star.neighbors[0]) = (
        "announce = ['10.0.0.0/24']\nwithdraw-on-stop = false".into(),
        "bfd = true\nbfd-interval = '500ms'".into(),
    );
    let (link, neighbor) = (&star.links[0], star.links[0].near.v4.to_string());
    let session = format!(
        "bgp graceful-restart\nneighbor {neighbor} remote-as 65000\nneighbor {neighbor} bfd"
    );
    let frr = Frr::start(&link.far.host, &frr_config(65001, &neighbor, 1000, &session));
    let mut weir = star.start_active();
    let path = || frr.show("bgp ipv4 10.0.0.0/24")["paths"][0].clone();
    let wait_for_interval = |interval: u32| {
        until(
            || frr.show("bfd peers")[0].clone(),
            |it| it["status"] == "up" && it["remote-transmit-interval"] == interval,
        );
    };
    until(path, |it| it["valid"] == true);
    wait_for_interval(500);
    let (before, config) = (
        weir.neighbors()[0].establishments,
        star.config().replace("passive = true", "connect-retry = '1s'"),
    );
    weir.reload(&config.replace("500ms", "700ms")).unwrap();
    wait_for_interval(700);
    assert_eq!(weir.neighbors()[0].establishments, before);
    weir.stop(Signal::SIGTERM);
    until(|| frr.show("bfd peers")[0]["status"].clone(), |status| status != "up");
    until(path, |it| it["stale"] == true);
}

#[test]
fn frr_keeps_the_routes_of_an_agent_that_is_killed_and_back_before_bfd_notices() {
    let mut star = Star::new(1);
    (star.router, star.neighbors[0]) =
        ("announce = ['10.0.0.0/24']".into(), "bfd = true\nbfd-interval = '100ms'".into());
    let (link, neighbor) = (&star.links[0], star.links[0].near.v4.to_string());
    // FRR's own interval makes its detection time three seconds.
    let session = format!(
        "bgp graceful-restart\nneighbor {neighbor} remote-as 65000\nneighbor {neighbor} bfd profile slow"
    );
    let profile = "bfd\nprofile slow\nreceive-interval 1000\nexit\nexit\n".to_string();
    let frr =
        Frr::start(&link.far.host, &(profile + &frr_config(65001, &neighbor, 1000, &session)));
    let mut weir = star.start_active();
    let path = || frr.show("bgp ipv4 10.0.0.0/24")["paths"][0].clone();
    let is_up = |it: &Value| it["status"] == "up" && it["remote-transmit-interval"] == 100;
    until(path, |it| it["valid"] == true);
    until(|| frr.show("bfd peers")[0].clone(), is_up);
    weir.wait_for_bfd(link.far.v4);

    let old = frr.show("bfd peers")[0]["remote-id"].clone();
    weir.stop(Signal::SIGKILL);
    let weir = star.start_active();
    until(
        || (frr.show("bfd peers")[0].clone(), path()),
        |(bfd, path)| {
            assert_eq!(path["valid"], true);
            is_up(bfd) && bfd["remote-id"] != old && path["stale"] != true
        },
    );
    assert_eq!(weir.neighbors()[0].establishments, 1);
}

#[test]
fn traffic_leaves_a_kept_route_once_its_neighbour_is_found_dead() {
    let mut star = Star::new(2);
    star.forwarding = "probe-interval = '1s'".into();
    let weir = Weir::start(star.host(), &star.config());
    let (mut dying, mut other) =
        (restartable(&star, 250, false), Speaker::connect(&star.links[1], 65002));
    other.path.push(9);
    [&mut dying, &mut other].into_iter().for_each(|it| it.announce(SERVICE_V4, &[]));
    star.wait_for_target(&weir, TARGETS[0], &[1.0, 0.0]);
    drop(dying);
    wait_for_stale(&weir, 1);
    star.links[0].far.silence();
    star.wait_for_target(&weir, TARGETS[0], &[0.0, 1.0]);
    star.send_flows(TARGETS[0], 100).assert_weights(&[0.0, 1.0]);
}

#[test]
fn a_restart_waits_for_the_neighbours_that_it_had_from_a_range() {
    let star = Star::new(2);
    let config = star
        .config()
        .replace("address = '10.0.1.2'", "range = '10.0.1.0/24'")
        .replace("passive = true", "");
    assert!(config.contains("range") && star.links[0].far.v4.to_string() == "10.0.1.2");
    let mut weir = Weir::start(star.host(), &config);
    let mut controller = restartable(&star, 120, false);
    controller.announce_via(SERVICE_V4, &star.links[1].far.v4.to_string(), &[]);
    star.wait_for_target(&weir, TARGETS[0], &[0.0, 1.0]);
    weir.restart(&config.replace("[forwarding]", "restart-timeout = '1s'\n[forwarding]"));
    weir.process.wait_for_log("no End-of-RIB in time from 10.0.1.2");
}

#[test]
fn a_cease_behind_many_updates_is_no_restart_though_the_connection_is_reset() {
    let star = Star::new(1);
    let weir = Weir::start(star.host(), &star.config());
    let mut peer = restartable(&star, 200, false);
    let (path, next_hop) = (bgp::as_path(&peer.path), peer.end.v4.into());
    let update = |prefix| bgp::announcement(&[prefix], next_hop, &path);
    // The router does not read all this before it finds that it cannot write.
    let mut bytes = bgp::message(bgp::ROUTE_REFRESH, &[0, 1, 0, 1]);
    bytes.extend(weir_lab::prefixes::consecutive(32, 1200).into_iter().flat_map(update));
    bytes.extend(bgp::message(bgp::NOTIFICATION, &[6, 2]));
    weir.wait_for_sessions(1);
    weir.process.signal(Signal::SIGSTOP);
    peer.send(&bytes);
    until(
        || star.links[0].far.host.run("ss -Htn dport 179"),
        |line| line.split_whitespace().nth(2) == Some("0"),
    );
    socket2::SockRef::from(&peer.stream).set_linger(Some(std::time::Duration::ZERO)).unwrap();
    drop(peer);
    weir.process.signal(Signal::SIGCONT);
    weir.process.wait_for_log("received");
    until(|| weir.counters().bgp_prefixes, |count| *count == 0);
}
