//! MPLS and SRv6 against Linux's own, in both directions, through XDP and through tc.

use weir_lab::Nic::Virtio;
use weir_lab::frames::labels;
use weir_lab::next_hop::{FORWARD, MNH, leg, mnh, sid, to};
use weir_lab::{Connection, SERVICES, Star, TARGETS, Tap, bgp, parse, until};

/// Once on NICs that run XDP, and once on veths whose kernels leave everything to offloads.
fn stars() -> impl Iterator<Item = Star> {
    [true, false].into_iter().map(|has_nics| {
        Star::wired(1, |router, other, _| match has_nics {
            true => router.connect_by(other, Virtio),
            false => router.connect(other).with_default_offloads(),
        })
    })
}

fn converse(star: &Star, target: &str) {
    let (client, server) = (&star.uplink.near.host, &star.links[0].far.host);
    Connection::open(client, server, parse(target)).assert_converses(200_000);
    assert_eq!([client, server].map(|host| host.counter("TcpInCsumErrors")), [0, 0]);
}

#[test]
fn linux_takes_weirs_labels_off_and_weir_takes_linuxs_off() {
    for mut star in stars() {
        let (link, client) = (star.links[0].clone(), star.uplink.near.clone());
        star.neighbors[0] = "families = ['ipv4-labeled', 'ipv6-labeled']".into();
        star.capabilities = bgp::LABELED.into();
        star.router = "announce = ['10.0.0.0/24', 'fd00::/64']".into();
        star.forwarding = "[interface.s0]\nmpls = true".into();
        link.set_mtu(1504);
        link.far.host.run(
            "sysctl -qw net.mpls.platform_labels=1000 net.mpls.conf.router.input=1
            ip -M route add 100 dev lo",
        );
        let (weir, mut speakers) = star.start();
        let path = bgp::as_path(&speakers[0].path);
        for ((service, target), subnet) in
            SERVICES.into_iter().zip(TARGETS).zip(["10.0.0.0/24", "fd00::/64"])
        {
            let like = |end: &weir_lab::End| end.address_like(parse(target));
            speakers[0].send(&bgp::labeled(service, 100, like(&link.far), &path));
            weir.wait_for_encapsulations(target, &["push 100"]);
            let label = until(|| weir.explain(subnet).routes.first()?.local_label, Option::is_some)
                .unwrap()
                .get();
            link.far
                .host
                .run(&format!("ip route add {subnet} encap mpls {label} via {}", like(&link.near)));
            client.host.run(&format!("ping -c 1 -w 60 {target}"));
            weir.wait_for_weights(&like(&client).to_string(), &[("client", 1.0)]);

            let (tap, before) = (Tap::open(&link.far), star.host().kernel_forwarded());
            converse(&star, target);
            assert_eq!(star.host().kernel_forwarded(), before);
            assert!(tap.drain().iter().filter(|frame| labels(frame) == [100]).count() > 130);
        }
        // The router's kernel has no MPLS, so only Weir can have taken these off.
        let sent = link.far.host.run("ip -M -s stats show dev router group afstats");
        assert!(
            sent.split_whitespace()
                .filter_map(|it| it.parse::<u64>().ok())
                .filter(|&it| it > 400_000)
                .count()
                == 2,
            "{sent}"
        );
    }
}

#[test]
fn linux_ends_weirs_srv6_and_weir_carries_linuxs() {
    for mut star in stars() {
        let (link, client) = (star.links[0].clone(), star.uplink.near.clone());
        star.asns[0] = Star::ASN;
        star.neighbors[0] = MNH.into();
        [&link, &star.uplink].iter().for_each(|link| link.set_mtu(1600));
        let (weir, mut speakers) = star.start();
        star.host().run(&format!("ip route add fd00:5::/64 via {}", client.v6));
        weir.wait_for_weights("fd00:5::1", &[("client", 1.0)]);
        for ((service, target), (number, action)) in SERVICES
            .into_iter()
            .zip(TARGETS)
            .zip([(4, "End.DX4 nh4 0.0.0.0"), (6, "End.DT6 table local")])
        {
            let like = |end: &weir_lab::End| end.address_like(parse(target));
            let (there, back) = (format!("fd00:6::{number}"), format!("fd00:5::{number}"));
            for (end, sid) in [(&link.far, &there), (&client, &back)] {
                end.host.run(&format!(
                    "ip -6 route add {sid} encap seg6local action {action} dev router"
                ));
            }
            link.far.host.run(&format!(
                "ip route add {} encap seg6 mode encap segs {back} dev router advmss 1400",
                like(&client)
            ));
            let legs = [leg(0, FORWARD, &[to(link.far.v6), sid(parse(&there))])];
            speakers[0].announce(service, &mnh(like(&link.far), &legs, &[]));
            weir.wait_for_encapsulations(target, &[&format!("srv6 {there}")]);
            client.host.run(&format!("ping -c 1 -w 60 {target}"));

            let (taps, before) =
                ([&link.far, &client].map(Tap::open), star.host().kernel_forwarded());
            converse(&star, target);
            assert_eq!(star.host().kernel_forwarded(), before);
            for (tap, sid) in taps.iter().zip([there, back]) {
                let sid = parse::<std::net::Ipv6Addr>(&sid).octets();
                let frames =
                    tap.drain().into_iter().filter(|frame| frame.get(38..54) == Some(&sid));
                assert!(frames.count() > 10);
            }
        }
    }
}
