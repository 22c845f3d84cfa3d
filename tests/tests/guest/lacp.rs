//! A server with one LACP bond to two leaves, in Linux's own bonding at both ends.

use std::time::Duration;

use nix::sys::signal::Signal;
use weir_lab::frames::is_same;
use weir_lab::{End, Link, Pod, Stream, Tap, Tenant, deliver, until};

/// The leaf of each of the server's links.
const LINKS: [usize; 3] = [1, 1, 2];
const ESI: &str = "03:44:38:39:ff:00:01:00:00:01";

struct Rack {
    pod: Pod,
    members: Vec<Link>,
    leaf_bonds: [End; 2],
    /// The server, in a VLAN of its bond.
    server: Tenant,
    /// A host in that VLAN's MAC-VRF, behind a third leaf.
    remote: Tenant,
}

impl Rack {
    fn new() -> Self {
        let mut pod = Pod::new(3, "");
        let (remote, host) = (pod.tenant("remote", &[0], 1, 20), pod.fabric.host("server"));
        let members = Vec::from(
            LINKS.map(|pe| pod.fabric.host(&format!("pe{pe}")).connect_unnumbered(&host)),
        );
        let bonds =
            [&members[..2], &members[2..]].map(|own| End::lacp(own.iter().map(|it| &it.near), ""));
        let bond = End::lacp(members.iter().map(|it| &it.far), "");
        host.run(&format!("ip link add link {} name vlan10 up type vlan id 10", bond.interface));
        let far = End { interface: "vlan10".into(), ..bond };
        let server = Tenant::new(vec![Link { near: bonds[0].clone(), far }], 1, 10);
        pod.add(0, "[[evpn.mac-vrf]]\nname = 'blue'\nvni = 100\ninterfaces = ['remote']");
        for (pe, End { interface, .. }) in (1..).zip(&bonds) {
            pod.add(pe, &format!(
                "[[evpn.mac-vrf]]\nname = 'blue'\nvni = 100\nvlan = 10\ninterfaces = ['{interface}']\n\
                 [[evpn.segment]]\nsystem-mac = '44:38:39:ff:00:01'\ninterfaces = ['{interface}']"));
        }
        pod.start();
        Self { pod, members, leaf_bonds: bonds, server, remote }
    }

    fn taps(&self) -> Vec<Tap> {
        self.members.iter().map(|link| Tap::open(&link.far)).collect()
    }

    /// Checks that the remote host's flows split evenly over these links.
    #[track_caller]
    fn check(&self, links: [f64; 3]) {
        for (link, _) in self.members.iter().zip(links).filter(|it| it.1 > 0.0) {
            [&link.far, &link.near].into_iter().for_each(End::wait_until_aggregated);
        }
        self.server.reach(&self.remote.addresses[0]);
        let pes = [(Pod::vtep(1), links[0] + links[1]), (Pod::vtep(2), links[2])];
        self.pod.pe(0).wait_for_way(
            "blue",
            &self.server.mac_text(),
            &Vec::from_iter(pes.into_iter().filter(|it| it.1 > 0.0)),
        );
        let frames = self.remote.packet(self.server.mac(), &self.server.addresses[0]).flows(900);
        deliver(&Tap::sender(&self.remote.links[0].far), &frames, &self.taps())
            .assert_weights(&links);
    }

    /// Checks that a broadcast reaches the server once, and that none of its own comes back.
    #[track_caller]
    fn check_broadcasts(&self) {
        let role = |pe: usize| self.pod.pe(pe).segments().remove(0).local.unwrap().role;
        until(|| [role(1), role(2)], |roles| *roles == ["df", "non-df"]);
        let (taps, frames) =
            (self.taps(), |from: &Tenant| from.packet([0xff; 6], "10.1.0.255").flows(30));
        let (own, theirs, leaving) =
            (frames(&self.server), frames(&self.remote), self.members[2].far.clone());
        let before = leaving
            .host
            .read(&format!("/sys/class/net/{}/statistics/tx_packets", leaving.interface));
        self.server.send(&own, &self.remote).assert_complete();
        assert_ne!(
            before,
            leaving
                .host
                .read(&format!("/sys/class/net/{}/statistics/tx_packets", leaving.interface))
        );
        self.remote.send(&theirs, &self.server).assert_complete();
        self.remote.reach(&self.server.addresses[0]);
        let seen = Vec::from_iter(taps.iter().flat_map(Tap::drain));
        let copies = |frame: &Vec<u8>| seen.iter().filter(|it| is_same(it, frame)).count();
        assert!(own.iter().all(|it| copies(it) == 0) && theirs.iter().all(|it| copies(it) == 1));
    }

    /// The longer of the two directions' times from the first frame that a failure costs to the last.
    fn outage(&self, failure: impl FnOnce()) -> Duration {
        const RATE: u32 = 50;
        let directions = [(&self.remote, &self.server), (&self.server, &self.remote)];
        let streams = directions.map(|(from, to)| {
            let (taps, megabits) = (to.taps(), f64::from(RATE) * Stream::FRAME as f64 * 8e-6);
            (
                Stream::start(
                    &from.links[0].far,
                    megabits,
                    from.packet(to.mac(), &to.addresses[0]),
                    |it| it as usize,
                ),
                taps,
            )
        });
        streams.iter().for_each(|(stream, taps)| _ = stream.arrivals(taps, stream.next(5), 0));
        let firsts = streams.each_ref().map(|(stream, _)| stream.next(0).start);
        failure();
        let lasts = streams.each_ref().map(|(stream, _)| stream.next(3 * RATE).end);
        let spans = streams.iter().zip(firsts.into_iter().zip(lasts)).map(
            |((stream, taps), (first, last))| {
                let arrived = stream.arrivals(taps, first..last, 5);
                let lost = Vec::from_iter(
                    (first..last).filter(|number| !arrived.iter().any(|it| it.1 == *number)),
                );
                lost.last().map_or(0, |last| last + 1 - lost[0])
            },
        );
        Duration::from_secs(spans.max().unwrap().into()) / RATE
    }
}

#[test]
fn traffic_follows_the_live_members_through_the_loss_of_a_link_an_uplink_and_a_leaf() {
    let rack = Rack::new();
    rack.check([1.0; 3]);
    assert_eq!(rack.pod.pe(0).segments()[0].esi.to_string(), ESI);
    rack.remote.converse(&rack.server);
    rack.check_broadcasts();
    let uplink = |pe: &str| rack.pod.fabric.link(pe, "spine");
    let assert_is_brief = |what: &str, failure: &dyn Fn()| {
        let outage = rack.outage(failure);
        eprintln!("the loss of {what} cost {outage:?}");
        assert!(outage < Duration::from_secs(1), "the loss of {what} cost {outage:?}");
    };

    assert_is_brief("a link", &|| _ = rack.members[0].far.set_down());
    rack.check([0.0, 1.0, 1.0]);
    rack.members[0].far.set("up");
    rack.check([1.0; 3]);

    // The link keeps its carrier, and Linux would go on using a bond's only member.
    let (lone, bond) = (&rack.members[2].far, format!("bo-{}", rack.members[0].far.interface));
    lone.set("nomaster");
    lone.set("up");
    rack.check([1.0, 1.0, 0.0]);
    lone.set_down();
    lone.set(&format!("master {bond}"));
    rack.check([1.0; 3]);

    assert_is_brief("an uplink", &|| _ = uplink("pe2").far.set_down());
    assert!(!rack.members[2].far.has_carrier());
    rack.check([1.0, 1.0, 0.0]);
    // A network manager may reset the system address. On a live link, Linux would negotiate anew
    // at a moment of its own choosing.
    let End { host, interface, .. } = &rack.leaf_bonds[1];
    host.run(&format!("ip link set dev {interface} type bond ad_actor_system 02:00:00:00:00:01"));
    until(
        || host.run(&format!("ip -details link show {interface}")),
        |it| it.contains("44:38:39:ff:00:01"),
    );
    uplink("pe2").far.set("up");
    rack.check([1.0; 3]);
    rack.check_broadcasts();

    assert_is_brief("a leaf", &|| {
        rack.pod.pe(1).process.signal(Signal::SIGKILL);
        [uplink("pe1"), &rack.members[0], &rack.members[1]]
            .iter()
            .for_each(|link| _ = link.near.set_down());
    });
    rack.check([0.0, 0.0, 1.0]);
    let role = || rack.pod.pe(2).segments().remove(0).local.unwrap().role;
    until(role, |role| role == "df");
    rack.remote
        .send(&rack.remote.packet([0xff; 6], "10.1.0.255").flows(30), &rack.server)
        .assert_complete();
}
