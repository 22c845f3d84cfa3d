//! Weir with FRR, BIRD, GoBGP and tshark.

use weir_lab::peers::{Bird, Frr, GoBgp, bird_session, frr_config};
use weir_lab::{
    Link, SERVICE_V4, SERVICES, Speaker, Star, TARGETS, Tap, bgp, eventually, tshark, until,
};

#[test]
fn traffic_splits_by_frrs_bandwidths_and_bird_learns_the_routes() {
    let mut star = Star::new(3);
    star.router = "announce = ['10.0.0.0/24', 'fd00::/64']".into();
    star.neighbors[2] = "advertise-bandwidth = 'cumulative'".into();
    let config = |server: usize, megabits| {
        let neighbor = star.links[server].near.v4.to_string();
        let session = format!("neighbor {neighbor} remote-as 65000");
        frr_config(star.asns[server], &neighbor, megabits, &session)
    };
    let frrs = [(0, 5000), (1, 15_000)].map(|(server, megabits)| {
        Frr::start(&star.links[server].far.host, &config(server, megabits))
    });
    let bird = Bird::start(
        &star.links[2].far.host,
        "10.255.0.3",
        &bird_session(&star.links[2], 65003, "", ""),
    );
    let weir = star.start_active();
    star.wait_for(&weir, &[1.0, 3.0, 0.0]);
    for target in TARGETS {
        star.send_flows(target, 4000).assert_weights(&[1.0, 3.0, 0.0]);
    }
    for (prefix, path) in [
        ("10.0.0.0/24", "65000\n"),
        ("fd00::/64", "65000\n"),
        (SERVICES[0], "65000 65001"),
        (SERVICES[1], "65000 65001"),
    ] {
        until(
            || bird.ask(&format!("show route all {prefix}")),
            |text| text.contains(&format!("BGP.as_path: {path}")),
        );
    }
    let sum = format!("0x4, 65000, {})", 2.5e9f32.to_bits());
    until(|| bird.ask(&format!("show route all {SERVICE_V4}")), |text| text.contains(&sum));

    frrs[0].configure("route-map out permit 1\nset extcommunity bandwidth 15000");
    star.wait_for(&weir, &[1.0, 1.0, 0.0]);
    star.send_flows(TARGETS[0], 4000).assert_weights(&[1.0, 1.0, 0.0]);
    assert_eq!(star.host().kernel_forwarded(), 0);
}

#[test]
fn frr_peers_unnumbered_with_a_password() {
    let mut star = Star::new(1);
    star.asns.clear();
    star.router = "announce = ['10.0.0.0/24', 'fd00::/64']".into();
    star.forwarding = "[[neighbor]]\ninterface = 's0'\nremote-asn = 'external'\npassword = 'sesame'\nttl-security = true".into();
    let link = &star.links[0];
    for end in [&link.near, &link.far] {
        end.host.run(&format!("ip route flush proto boot; ip -6 route flush proto boot; ip address flush dev {} scope global", end.interface));
    }
    link.far.host.sysctl("ipv6/conf/all/forwarding", "1");
    let session = "neighbor router interface remote-as external\nneighbor router password sesame\nneighbor router ttl-security hops 1";
    let _frr = Frr::start(&link.far.host, &frr_config(65001, "router", 1000, session));
    let weir = star.start_active();
    star.wait_for(&weir, &[1.0]);
    until(
        || link.far.host.run("ip route; ip -6 route"),
        |routes| routes.contains("via inet6 fe80") && routes.contains("fd00::/64"),
    );
    for target in TARGETS {
        star.uplink.near.host.run(&format!("ping -c 1 -w 30 {target}"));
    }
}

#[test]
fn sums_pass_from_frr_to_weir_and_from_weir_to_frr() {
    // Two scripted peers behind FRR offer 1G and 2G, and two at Weir offer 4G and 8G.
    let mut star = Star::new(3);
    star.neighbors[0] = "advertise-bandwidth = 'cumulative'".into();
    let host = &star.links[0].far.host;
    let behind = ["x", "y"].map(|name| host.connect(&host.sibling(name)));
    let neighbors = behind.iter().map(|link| link.far.v4).chain([star.links[0].near.v4]);
    let sessions: String =
        neighbors.map(|address| format!("neighbor {address} remote-as external\n")).collect();
    // Without an identifier of its own, FRR resets its sessions when zebra gives it one.
    let frr = Frr::start(
        host,
        &format!(
            "route-map sum permit 1\nset extcommunity bandwidth cumulative\nexit\n\
         router bgp 65001\nbgp router-id 10.255.0.1\nno bgp ebgp-requires-policy\nbgp bestpath as-path multipath-relax\n{sessions}\
         address-family ipv4 unicast\nneighbor {} route-map sum out\n",
            star.links[0].near.v4
        ),
    );
    let offers = [
        (&behind[0], 7, "10.98.0.0/16", 1.0),
        (&behind[1], 8, "10.98.0.0/16", 2.0),
        (&star.links[1], 65002, SERVICE_V4, 4.0),
        (&star.links[2], 65003, SERVICE_V4, 8.0),
    ];
    let offer = |&(link, asn, prefix, rate): &(_, _, _, _)| {
        let mut speaker = Speaker::connect(link, asn);
        speaker.announce(prefix, &bgp::gigabits(rate));
        speaker
    };
    // FRR does not always send a sum again when only that has changed, so it has both paths first.
    // It also sometimes drops a session that it has only just accepted.
    let mut theirs = [None, None];
    let paths = || {
        for (speaker, it) in theirs.iter_mut().zip(&offers) {
            let peers = &frr.show("bgp summary")["ipv4Unicast"]["peers"];
            speaker.take_if(|_| peers[it.0.far.v4.to_string()]["state"] != "Established");
            speaker.get_or_insert_with(|| offer(it));
        }
        frr.show("bgp ipv4 10.98.0.0/16").to_string()
    };
    until(paths, |text| text.matches("\"multipath\":true").count() == 2);
    let weir = star.start_active();
    let _ours: Vec<_> = offers[2..].iter().map(offer).collect();
    let sum = || weir.paths("10.98.0.0/16").first().and_then(|path| path.bandwidth);
    until(sum, |rate| *rate == Some(3e9));
    let seen = || {
        frr.show(&format!("bgp ipv4 {SERVICE_V4}"))["paths"][0]["extendedCommunity"]["string"]
            .to_string()
    };
    until(seen, |community| community.contains("LB:65000:1500000000"));
}

#[test]
fn bird_reflects_several_paths_to_weir_and_weir_to_bird() {
    let mut star = Star::new(4);
    star.asns = vec![65000; 4];
    star.neighbors = vec!["route-reflector-client = true\nadd-path = 'both'".into(); 4];
    // BIRD's own clients offer the next hops of the second and third server.
    let host = &star.links[0].far.host;
    let clients = ["x", "y"].map(|name| host.connect(&host.sibling(name)));
    let to_client = |(n, link): (usize, &Link)| {
        format!(
            "protocol bgp c{n} {{ local {} as 65000; neighbor {} as 65000; passive; rr client; ipv4 {{ import all; export none; }}; }}\n",
            link.near.v4, link.far.v4
        )
    };
    let protocols =
        format!("protocol static {{ ipv4; route 10.0.0.0/16 via {}; }}\n", star.links[0].near.v4)
            + &bird_session(&star.links[0], 65000, "rr client;", "add paths on;")
                .replace("export all", "export where source = RTS_BGP")
            + &clients.iter().enumerate().map(to_client).collect::<String>();
    let bird = Bird::start(host, "10.255.0.1", &protocols);
    let weir = star.start_active();

    let mut speakers = Vec::new();
    for (n, rate) in [(0, 1.0), (1, 3.0)] {
        let mut behind_bird = Speaker::connect(&clients[n], 65000);
        let mut at_weir = Speaker::connect(&star.links[n + 1], 65000);
        behind_bird.announce_via(
            SERVICE_V4,
            &star.links[n + 1].far.v4.to_string(),
            &bgp::gigabits(rate),
        );
        at_weir.announce("10.98.0.0/16", &[]);
        speakers.extend([behind_bird, at_weir]);
    }
    star.wait_for_target(&weir, TARGETS[0], &[0.0, 1.0, 3.0, 0.0]);
    star.send_flows(TARGETS[0], 3000).assert_weights(&[0.0, 1.0, 3.0, 0.0]);
    assert_eq!(weir.paths(SERVICE_V4)[0].cluster_list, [std::net::Ipv4Addr::new(10, 255, 0, 1)]);
    let reflected = until(
        || bird.ask("show route all 10.98.0.0/16"),
        |text| text.matches("BGP.cluster_list: 192.0.2.1").count() == 2,
    );
    assert!(
        reflected.contains("originator_id: 10.0.2.2") && reflected.contains("next_hop: 10.0.3.2"),
        "{reflected}"
    );
}

#[test]
fn gobgp_gives_and_takes_bandwidths() {
    let mut star = Star::new(2);
    star.neighbors[0] = "advertise-bandwidth = '8G'".into();
    star.router = "announce = ['10.0.0.0/24']".into();
    // GoBGP passes on what a scripted peer behind it offers, and makes it non-transitive.
    let link = &star.links[0];
    let behind = link.far.host.connect(&link.far.host.sibling("x"));
    let neighbors = [(link.near.v4, 65000), (behind.far.v4, 7)];
    let gobgp = GoBgp::start(&link.far.host, (65001, "10.255.0.1"), &neighbors, &[]);
    let weir = star.start_active();
    // With a hold time of zero, GoBGP's writes time out at once.
    let hidden = eventually(|| {
        let mut speaker = Speaker::dial(&behind);
        let outcome = speaker.handshake(7, &bgp::open(7, [7; 4], 90, &[]));
        outcome.map(|()| speaker).map_err(|error| error.to_string())
    });
    let mut speakers = [hidden, Speaker::connect(&star.links[1], 65002)];
    speakers[1].path.push(7);
    speakers[0].announce(SERVICE_V4, &bgp::gigabits(1.0));
    speakers[1].announce(SERVICE_V4, &bgp::gigabits(3.0));
    star.wait_for_target(&weir, TARGETS[0], &[1.0, 3.0]);
    star.send_flows(TARGETS[0], 3000).assert_weights(&[1.0, 3.0]);
    until(|| gobgp.ask("global rib 10.0.0.0/24"), |text| text.contains("65000:1000000000"));
}

#[test]
fn tshark_decodes_weirs_messages_without_complaint() {
    let mut star = Star::new(3);
    star.asns = vec![65000, 65000, 4_200_000_000];
    star.neighbors = vec![
        "route-reflector-client = true".into(),
        String::new(),
        "advertise-bandwidth = '400G'\nbandwidth-transitive = false\nadd-path = 'receive'".into(),
    ];
    star.router = "announce = ['10.0.0.0/24', 'fd00::/64']\noriginate = 'rich'".into();
    star.forwarding = "[[policy.rich]]\nset = { med = 5, aigp = 7, communities = ['1:2', '1:2:3', 'target:1:2'] }".into();
    let taps = star.taps();
    let (mut weir, mut speakers) = star.start();
    Star::offer(&mut speakers[..1], &[100.0]);
    for prefix in SERVICES {
        for speaker in speakers[1..].iter_mut() {
            speaker.route(prefix);
        }
        speakers[0].withdraw(prefix);
        speakers[1..].iter_mut().for_each(|speaker| speaker.wait_for_withdrawal(prefix));
    }
    weir.cli("unload");
    weir.process.wait();

    let frames: Vec<_> = taps
        .iter()
        .flat_map(Tap::drain)
        .filter(|frame| frame[12..14] == [8, 0] && frame[23] == 6)
        .collect();
    let host = star.host();
    let decoded = tshark(host, &frames, "-O bgp -Y bgp");
    for expected in [
        "OPEN Message",
        "KEEPALIVE Message",
        "Cease",
        "MP_REACH_NLRI",
        "MP_UNREACH_NLRI",
        "CLUSTER_LIST",
        "AIGP: 7",
        "LARGE_COMMUNITY",
        "400000.000 Mbps",
    ] {
        assert!(decoded.contains(expected), "no {expected} in {decoded}");
    }
    assert!(!decoded.contains("Expert Info") && !decoded.contains("Malformed"), "{decoded}");
}
