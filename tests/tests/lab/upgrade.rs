//! Taking over from the last release, whose pins and state file are of the released formats.

use std::path::Path;

use nix::sys::signal::Signal;
use weir_lab::{
    Arrivals, Pod, Star, TARGETS, Weir, released_binary, under_flows, until, weir_binary,
};

#[test]
fn the_pins_of_the_last_release_are_adopted_and_no_flow_moves() {
    // Before Linux 6.3 that release sent to a veth only when it was told to.
    let always =
        ["s0", "s1", "s2"].map(|it| format!("[interface.{it}]\nredirect = 'always'\n")).concat();
    for forwarding in [always, "xdp-mode = 'generic'".into()] {
        let mut star = Star::new(3);
        star.forwarding = forwarding;
        let before = star.host().snapshot();
        let mut weir = Weir::start_with(star.host(), &star.config(), &released_binary(), &[]);
        let released = |arguments: &str| {
            star.host().run(&format!("'{}' {arguments}", released_binary().display()))
        };
        let mut speakers = star.speakers();
        // Buckets that are inexact and have a history are like no fresh table.
        for (weights, share) in [([900.0, 7.0, 50.0], "0.94"), ([317.0, 401.3, 799.0], "0.52")] {
            Star::offer(&mut speakers, &weights);
            for target in TARGETS {
                let is_ready = |text: &String| {
                    text.contains(&format!("\"programmed_share\": {share}"))
                        && !text.contains("unresolved")
                };
                until(|| released(&format!("explain {target} --json")), is_ready);
            }
        }
        star.undisturbed(|| {
            weir.stop(Signal::SIGTERM);
            weir = Weir::start(star.host(), &star.config());
            assert_eq!(weir.explain(TARGETS[0]).source.as_deref(), Some("stale"));
            speakers = star.speakers();
            Star::offer(&mut speakers, &[317.0, 401.3, 799.0]);
            speakers.iter_mut().for_each(|speaker| speaker.finish());
            weir.wait_until_caught_up();
        });
        assert_eq!(star.host().kernel_forwarded(), 0);
        assert!(!star.host().run("ip link").contains("xdpgeneric"));
        weir.cli("unload");
        assert_eq!(star.host().snapshot(), before);
    }
}

#[test]
fn a_pe_of_the_last_release_is_adopted_and_no_tenants_flow_moves() {
    let mut pod = Pod::new(3, "df-wait = '0s'");
    let (host, near) = (pod.tenant("host", &[1, 1, 2], 1, 10), pod.tenant("near", &[0], 1, 20));
    for pe in 0..3 {
        let bridge = Pod::mac_vrf("blue", 100, &[host.ports(pe), near.ports(pe)].concat());
        pod.add(
            pe,
            &format!(
                "{}{bridge}ip-vrf = 'red'\ngateway = {}",
                Pod::ip_vrf("red", 5000, &[]),
                Pod::gateways(1)
            ),
        );
        if pe > 0 {
            pod.add(
                pe,
                &format!(
                    "[[evpn.segment]]\nesi = '00:11:22:33:44:55:66:77:88:99'\ninterfaces = {:?}",
                    host.ports(pe)
                ),
            );
        }
    }
    let mut start = |name: &str, binary: &Path| {
        Weir::start_with(&pod.fabric.host(name), &pod.fabric.config(name), binary, &[])
    };
    let _spine = start("spine", &weir_binary());
    let mut pes = ["pe0", "pe1", "pe2"].map(|name| start(name, &released_binary()));
    ["10.1.0.1", "fd01:1::1"].into_iter().for_each(|gateway| host.reach(gateway));
    near.converse(&host);
    // The buckets then have a history.
    for (state, share) in [("up", " 66."), ("down", " 50."), ("up", " 66.")] {
        host.links[1].far.set(state);
        until(
            || pes[0].host.run(&format!("'{}' show segments", released_binary().display())),
            |text| text.contains(share) && text.contains(Pod::vtep(2)),
        );
    }
    let packets = [(host.mac(), 0), (Pod::GATEWAY, 0), (Pod::GATEWAY, 1), ([0xff; 6], 0)]
        .map(|(mac, family)| near.packet(mac, &host.addresses[family]));
    until(|| near.send(&packets[0].flows(300), &host).counts(), |counts| !counts.contains(&0));
    let ends = Vec::from_iter(host.links.iter().map(|link| &link.far));
    under_flows(&near.links[0].far, &packets, &ends, Arrivals::assert_unmoved, || {
        for pe in &mut pes {
            pe.restart(&pe.config.clone());
            pe.process.wait_for_log("adopted prefixes");
            pe.wait_until_caught_up();
        }
    });
    near.converse(&host);
}
