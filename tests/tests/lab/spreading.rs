//! How traffic is divided, counted at the receivers.

use weir_lab::frames::Packet;
use weir_lab::{
    Arrivals, SERVICE_V4, SERVICES, Star, TARGETS, bgp, normalised, stay_on_one_cpu, until,
};

#[test]
fn each_field_of_a_flow_spreads_it_and_one_flow_keeps_one_path() {
    let (star, weights) = (Star::new(3), [100.0, 200.0, 500.0]);
    let _running = star.start_with(&weights);
    for (target, prefix) in TARGETS.into_iter().zip(["10.99.", "fd99::"]) {
        let packet = star.packet(target);
        star.send(&packet.flows(3000)).assert_weights(&weights);
        let address = |n: usize| {
            weir_lab::parse(&format!(
                "{prefix}{}{}{}",
                n / 100,
                if packet.to.is_ipv4() { "." } else { ":" },
                n % 100
            ))
        };
        let destinations = (1..3000)
            .map(|n| Packet { to: std::net::SocketAddr::new(address(n), 9000), ..packet }.udp(18));
        star.send(&destinations.collect::<Vec<_>>()).assert_weights(&weights);
        assert!(star.send(&packet.repeated(100)).counts().contains(&100));
    }
    let packet = star.packet(TARGETS[1]);
    star.send(&(0..3000).map(|label| Packet { label, ..packet }.udp(18)).collect::<Vec<_>>())
        .assert_weights(&weights);
    assert_eq!(star.host().kernel_forwarded(), 0);
}

#[test]
fn counters_agree_with_the_receivers() {
    let star = Star::new(2);
    let (weir, _speakers) = star.start_with(&[1.0, 3.0]);
    let counts = star.send_flows(TARGETS[0], 1000).counts();
    for (link, count) in star.links.iter().zip(counts) {
        let next_hop = weir
            .counters()
            .next_hops
            .into_iter()
            .find(|next_hop| next_hop.address == link.far.v4)
            .unwrap();
        assert_eq!((next_hop.packets, next_hop.bytes), (count as u64, count as u64 * 46));
    }
}

#[test]
fn a_small_path_beside_a_large_one_keeps_its_share() {
    let star = Star::new(2);
    let (weir, _speakers) = star.start_with(&[1.0, 400.0]);
    let arrivals = star.send_flows(TARGETS[0], 20_000);
    arrivals.assert_weights(&[1.0, 400.0]);
    assert!(arrivals.counts()[0] > 0);
    let text = weir.cli(&format!("explain {}", TARGETS[0]));
    assert!(
        text.lines().any(|line| line.contains(" 1G ") && line.matches(" 0.25%").count() == 2),
        "{text}"
    );
}

#[test]
fn hundreds_of_terabits_keep_their_ratio() {
    let (star, weights) = (Star::new(3), [51_200.0, 204_800.0, 819_200.0]);
    let _running = star.start_with(&weights);
    star.send_flows(TARGETS[0], 4000).assert_weights(&weights);
}

#[test]
fn the_rules_of_the_link_bandwidth_draft_decide_the_shares() {
    let star = Star::new(2);
    let (weir, mut speakers) = star.start();
    let community = bgp::link_bandwidth;
    speakers[0].announce(SERVICE_V4, &bgp::attribute(0xc0, 16, &community(true, 1e9)));
    for (communities, weight) in [
        (vec![community(false, 3e9)], 3.0),
        (vec![], 1.0),
        (vec![community(true, 9e9), community(false, 4e9)], 4.0),
        (vec![community(true, 0.0)], 1.0),
        (vec![community(true, -1e9), community(true, f32::NAN), community(false, 2e9)], 2.0),
        (vec![community(true, f32::INFINITY)], 1.0),
    ] {
        let attribute = if communities.is_empty() {
            Vec::new()
        } else {
            bgp::attribute(0xc0, 16, &communities.concat())
        };
        speakers[1].announce(SERVICE_V4, &attribute);
        star.wait_for_target(&weir, TARGETS[0], &[1.0, weight]);
        star.send_flows(TARGETS[0], 2000).assert_weights(&[1.0, weight]);
    }
}

#[test]
fn a_withdrawn_path_moves_only_its_own_flows_though_another_prefix_has_the_remaining_paths() {
    let star = Star::new(4);
    let (weir, mut speakers) = star.start_with(&[10.0, 25.0, 40.0, 100.0]);
    for (speaker, rate) in [(3, 100.0), (0, 10.0), (2, 40.0)] {
        speakers[speaker].announce("10.99.7.0/24", &bgp::gigabits(rate));
        until(
            || weir.paths("10.99.7.0/24"),
            |paths| {
                paths.iter().any(|path| path.next_hop == Some(star.links[speaker].far.v4.into()))
            },
        );
    }
    let before = TARGETS.map(|target| star.send_flows(target, 3000).paths());
    SERVICES.iter().for_each(|prefix| speakers[1].withdraw(prefix));
    star.wait_for(&weir, &[10.0, 0.0, 40.0, 100.0]);
    for (target, before) in TARGETS.into_iter().zip(before) {
        let after = star.send_flows(target, 3000);
        after.assert_weights(&[10.0, 0.0, 40.0, 100.0]);
        assert!(before.iter().zip(after.paths()).all(|(&was, is)| was == 1 || was == is));
    }
}

#[test]
fn a_weight_change_moves_flows_only_from_the_paths_that_lose_to_those_that_gain() {
    let star = Star::new(3);
    let (weir, mut speakers) = star.start_with(&[100.0, 400.0, 800.0]);
    let before = star.send_flows(TARGETS[0], 6000).paths();
    Star::offer(&mut speakers[..1], &[330.0]);
    star.wait_for(&weir, &[330.0, 400.0, 800.0]);
    let after = star.send_flows(TARGETS[0], 6000);
    after.assert_weights(&[330.0, 400.0, 800.0]);
    // The first path alone gains, so any other move would be one too many.
    assert!(before.iter().zip(after.paths()).all(|(&was, is)| is == was || is == 0));
}

#[test]
fn packet_mode_spreads_one_flow_evenly() {
    let (mut star, weights) = (Star::new(3), [10.0, 20.0, 50.0]);
    star.forwarding = "mode = 'packet'".into();
    let _running = star.start_with(&weights);
    stay_on_one_cpu();
    for target in TARGETS {
        for window in star.send(&star.packet(target).repeated(800)).paths().windows(64) {
            for (path, share) in normalised(&weights).into_iter().enumerate() {
                let count = window.iter().filter(|&&taken| taken == path).count();
                assert!((count as f64 - 64.0 * share).abs() <= 3.0, "{window:?}");
            }
        }
    }
}

#[test]
fn no_packet_is_lost_or_misaddressed_during_2000_changes() {
    for mode in ["flow", "packet"] {
        let mut star = Star::new(4);
        star.forwarding = format!("mode = '{mode}'");
        let (weir, mut speakers) = star.start_with(&[1.0; 4]);
        let macs: Vec<_> =
            star.links.iter().map(|link| [link.far.mac(), link.near.mac()].concat()).collect();
        let mut change = |random: &mut fastrand::Rng| {
            // The first speaker keeps the two services reachable. All else comes and goes.
            let (speaker, choice) = (random.usize(..4), random.usize(..4));
            let prefix = [SERVICES[0], SERVICES[1], "10.99.0.0/27", "fd99::/90"][choice];
            let offered = |paths: &[weir::api::report::Path]| {
                paths
                    .iter()
                    .find(|path| path.neighbor == star.links[speaker].far.v4.to_string())
                    .and_then(|path| path.bandwidth)
            };
            let before = offered(&weir.paths(prefix));
            if before.is_some() && (speaker > 0 || choice > 1) && random.bool() {
                speakers[speaker].withdraw(prefix);
            } else {
                let rate =
                    (before.unwrap_or(0.0) / 1e9 + f64::from(random.u32(1..400))) % 800.0 + 1.0;
                speakers[speaker].announce(prefix, &bgp::gigabits(rate));
            }
            until(|| offered(&weir.paths(prefix)), |now| *now != before);
        };
        let is_well_addressed = |_: &Arrivals, round: &Arrivals| {
            assert!(
                round.all.iter().flatten().all(|arrival| arrival.frame[..12] == macs[arrival.tap])
            );
        };
        let mut random = fastrand::Rng::with_seed(1);
        star.under_traffic(is_well_addressed, || (0..2000).for_each(|_| change(&mut random)));
    }
}

#[test]
fn a_recursive_next_hop_multiplies_its_weights_through() {
    let star = Star::new(3);
    let (weir, mut speakers) = star.start();
    speakers[0].announce(SERVICE_V4, &bgp::gigabits(100.0));
    speakers[1].announce_via(SERVICE_V4, "10.98.0.1", &bgp::gigabits(300.0));
    speakers[1].announce("10.98.0.0/24", &bgp::gigabits(10.0));
    speakers[2].announce("10.98.0.0/24", &bgp::gigabits(20.0));
    star.wait_for_target(&weir, TARGETS[0], &[25.0, 25.0, 50.0]);
    star.send_flows(TARGETS[0], 4000).assert_weights(&[25.0, 25.0, 50.0]);

    speakers[1].withdraw("10.98.0.0/24");
    star.wait_for_target(&weir, TARGETS[0], &[25.0, 0.0, 75.0]);
    speakers[2].withdraw("10.98.0.0/24");
    star.wait_for_target(&weir, TARGETS[0], &[1.0, 0.0, 0.0]);
    assert_eq!(weir.paths(SERVICE_V4)[1].verdict, "unresolved");
}

#[test]
fn a_group_holds_256_paths() {
    let mut star = Star::new(1);
    star.neighbors[0] = "add-path = 'receive'".into();
    let link = &star.links[0];
    // Each next hop is an address of the server's, given a MAC address of its own.
    let entries = (0..=255)
        .map(|n| format!("neighbor add 10.97.0.{n} lladdr 02:00:00:00:00:{n:02x} dev s0\n"));
    star.host().write("/run/batch", &entries.collect::<String>());
    star.host().run("ip address add 10.97.1.1/16 dev s0; ip -batch /run/batch");
    link.far.host.run("ip route add local 10.97.0.0/24 dev lo");
    let weir = weir_lab::Weir::start(star.host(), &star.config());
    let mut speaker = weir_lab::Speaker::connect_with(link, 65001, &[69, 4, 0, 1, 1, 2]);
    for n in 0..=255 {
        let attributes = [
            bgp::attribute(0x40, 1, &[0]),
            bgp::as_path(&[65001]),
            bgp::attribute(0x40, 3, &[10, 97, 0, n]),
        ];
        speaker.send(&bgp::update(&[], &attributes.concat(), &[0, 0, 0, n, 16, 10, 99]));
    }
    until(
        || weir.explain(TARGETS[0]).group.map(|group| group.members.len()),
        |members| *members == Some(256),
    );
    let mut counts = [0; 256];
    for arrival in star.send_flows(TARGETS[0], 51_200).all.iter() {
        counts[usize::from(arrival.as_ref().unwrap().frame[5])] += 1;
    }
    assert!(counts.iter().all(|count| (110..=290).contains(count)), "{counts:?}");
}
