//! Moving traffic off a neighbour or a router without loss.

use weir_lab::peers::Frr;
use weir_lab::{Fabric, SERVICE_V4, SERVICES, Star, TARGETS, under_traffic, until};

#[test]
fn draining_a_neighbour_moves_only_its_flows_tells_it_and_outlasts_a_restart() {
    let mut star = Star::new(3);
    star.router = "announce = ['10.0.0.0/24']".into();
    let (mut weir, mut speakers) = star.start_with(&[1.0, 2.0, 5.0]);
    let is_shutting_down =
        |route: &weir_lab::bgp::Received| route.attribute(8) == Some(&[0xff, 0xff, 0, 0]);
    let only_its_flows_move = |first: &weir_lab::Arrivals, now: &weir_lab::Arrivals| {
        assert!(first.paths().into_iter().zip(now.paths()).all(|(was, is)| was == is || was == 1));
    };
    star.under_traffic(only_its_flows_move, || {
        weir.cli("drain 10.0.2.2");
        star.wait_for(&weir, &[1.0, 0.0, 5.0]);
    });
    speakers[1].wait_for("10.0.0.0/24", is_shutting_down);
    assert!(!is_shutting_down(&speakers[0].route("10.0.0.0/24")));
    assert!(weir.try_cli("drain 10.0.9.9").unwrap_err().contains("no neighbour"));

    weir.restart(&star.config());
    let mut speakers = star.speakers();
    Star::offer(&mut speakers, &[1.0, 2.0, 5.0]);
    speakers.iter_mut().for_each(weir_lab::Speaker::finish);
    weir.wait_until_caught_up();
    assert_eq!(star.send_flows(TARGETS[0], 500).counts()[1], 0);
    assert!(weir.cli("show neighbors").contains("drained"));

    // A drained neighbour is still used for what no other can reach.
    speakers[1].announce("10.99.1.0/24", &[]);
    star.wait_for_target(&weir, "10.99.1.1", &[0.0, 1.0, 0.0]);
    star.under_traffic(
        |_, _| {},
        || {
            weir.cli("undrain 10.0.2.2");
            star.wait_for(&weir, &[1.0, 2.0, 5.0]);
        },
    );
    speakers[1].wait_for("10.0.0.0/24", |route| !is_shutting_down(route));
}

#[test]
fn graceful_shutdown_in_the_file_moves_traffic_off_a_neighbour_without_loss() {
    let mut star = Star::new(2);
    (star.router, star.neighbors[1]) = ("announce = ['10.0.0.0/24']".into(), "# key".into());
    let (mut weir, mut speakers) = star.start_with(&[1.0, 3.0]);
    star.under_traffic(
        |_, _| {},
        || {
            weir.reload(&star.config().replace("# key", "graceful-shutdown = true")).unwrap();
            star.wait_for(&weir, &[1.0, 0.0]);
        },
    );
    star.send_flows(TARGETS[0], 200).assert_weights(&[1.0, 0.0]);
    speakers[1].wait_for("10.0.0.0/24", |route| route.attribute(8) == Some(&[0xff, 0xff, 0, 0]));
}

#[test]
fn a_spine_is_drained_by_its_file_or_a_command_and_unloaded_without_loss() {
    let mut fabric = Fabric::through_spines(&["a", "b"].map(|spine| (spine, String::new())));
    let both = [("a", 1.0), ("b", 1.0)];
    fabric.wait_for("leaf1", &both);
    both.iter().for_each(|(spine, _)| fabric.wait_for(spine, &[("leaf2", 1.0)]));
    let (uplink, ends) =
        (fabric.uplink.clone(), both.map(|(spine, _)| fabric.link(spine, "leaf2").far.clone()));
    let plain = fabric.weir("a").config.clone();
    let leaving = plain.replace("[router]\n", "[router]\ngraceful-shutdown = true\n");
    under_traffic(
        &uplink,
        &ends.each_ref(),
        |_, _| {},
        || {
            for (config, weights) in [(&leaving, &both[1..]), (&plain, &both)] {
                fabric.weir_mut("a").reload(config).unwrap();
                fabric.wait_for("leaf1", weights);
            }
            for (command, weights) in
                [("drain", &both[1..]), ("undrain", &both), ("drain", &both[1..])]
            {
                fabric.weir("a").cli(command);
                fabric.wait_for("leaf1", weights);
            }
            fabric.weir("a").cli("unload");
            for prefix in SERVICES.iter() {
                fabric.weir("leaf1").wait_for_paths(prefix, 1);
            }
        },
    );
}

#[test]
fn frr_lowers_the_preference_of_a_drained_routers_routes() {
    let mut star = Star::new(1);
    star.router = format!("announce = ['{SERVICE_V4}']");
    let config = format!(
        "router bgp 65001\nbgp router-id 10.255.0.1\nno bgp ebgp-requires-policy\nneighbor {} remote-as 65000",
        star.links[0].near.v4
    );
    let frr = Frr::start(&star.links[0].far.host, &config);
    let weir = star.start_active();
    weir.cli("drain");
    until(
        || frr.show(&format!("bgp ipv4 {SERVICE_V4}"))["paths"][0]["locPrf"].clone(),
        |preference| *preference == 0,
    );
}
