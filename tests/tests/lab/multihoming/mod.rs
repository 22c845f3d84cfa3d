//! A host on three PEs by two links, one and one, and other hosts behind a fourth.

mod elections;
mod uplinks;

use std::net::IpAddr;

use nix::sys::signal::Signal;
use weir::api::report::Hook;
use weir::api::report::evpn::Segment;
use weir_lab::frames::Packet;
use weir_lab::{Arrivals, Pod, Tap, Tenant, deliver, parse, under_flows, until, veth_hook};

/// The PE of each of the host's links.
const LINKS: [usize; 4] = [1, 1, 2, 3];

struct Site {
    pod: Pod,
    /// The multihomed host.
    host: Tenant,
    /// In its subnet, behind the remote PE.
    neighbor: Tenant,
    /// In another subnet, on a routed port there.
    stranger: Tenant,
    /// In its subnet, behind its second PE.
    roommate: Tenant,
}

impl Site {
    /// `keys` go into the segment's section on each of its PEs.
    fn new(keys: [&str; 3]) -> Self {
        let mut pod = Pod::new(4, "df-wait = '0s'");
        let host = pod.tenant("host", &LINKS, 1, 10);
        let roommate = pod.tenant("roommate", &[2], 1, 30);
        let neighbor = pod.tenant("neighbor", &[0], 1, 20);
        let stranger = pod.tenant("stranger", &[0], 2, 20);
        pod.add(0, &format!("[interface.stranger]\naddresses = {}", Pod::gateways(2)));
        for pe in 0..4 {
            let ports = [&host, &neighbor, &roommate].map(|tenant| tenant.ports(pe)).concat();
            pod.add(pe, &Pod::ip_vrf("tenant", 5000, &stranger.ports(pe)));
            pod.add(
                pe,
                &format!(
                    "{}ip-vrf = 'tenant'\ngateway = {}\ndf-tag = 100",
                    Pod::mac_vrf("blue", 100, &ports),
                    Pod::gateways(1)
                ),
            );
        }
        for (pe, keys) in (1..).zip(keys) {
            pod.add(pe, &format!("[[evpn.segment]]\nesi = '00:11:22:33:44:55:66:77:88:99'\ninterfaces = {:?}\n{keys}", host.ports(pe)));
        }
        pod.start();
        let site = Self { pod, host, neighbor, stranger, roommate };
        site.election(&[1, 2, 3]);
        site
    }

    /// Waits until these PEs have elected among themselves, and gives the first one's view.
    #[track_caller]
    fn election(&self, pes: &[usize]) -> Segment {
        let views =
            || pes.iter().map(|&pe| self.pod.pe(pe).segments().remove(0)).collect::<Vec<_>>();
        let outcome = |view: &Segment| {
            (
                view.local.as_ref().unwrap().df,
                view.pes.iter().map(|pe| (pe.df_tags, pe.weight)).collect::<Vec<_>>(),
            )
        };
        let is_settled = |views: &Vec<Segment>| {
            let roles: Vec<_> =
                views.iter().map(|view| view.local.as_ref().unwrap().role.as_str()).collect();
            views
                .iter()
                .all(|view| view.pes.len() == pes.len() && outcome(view) == outcome(&views[0]))
                && roles.iter().filter(|role| **role == "df").count() == 1
                && !roles.contains(&"waiting")
        };
        until(views, is_settled);
        self.pod.settle();
        until(views, is_settled).remove(0)
    }

    fn forwarder(&self, pes: &[usize]) -> usize {
        let df = self.election(pes).local.unwrap().df;
        (1..4).find(|&pe| df == Some(parse::<IpAddr>(Pod::vtep(pe)))).unwrap()
    }

    /// Changes the configuration of the segment's PEs.
    fn reconfigure(&mut self, from: &str, to: &str) {
        for pe in 1..4 {
            let config = self.pod.pe(pe).config.replace(from, to);
            self.pod.pe_mut(pe).reload(&config).unwrap();
        }
    }

    /// A bridged packet, and a routed one of each family, with who sends them.
    fn packets(&self) -> [(&Tenant, Packet); 3] {
        let routed = |family: usize| {
            self.stranger.packet(self.stranger.links[0].near.mac(), &self.host.addresses[family])
        };
        [
            (&self.neighbor, self.neighbor.packet(self.host.mac(), &self.host.addresses[0])),
            (&self.stranger, routed(0)),
            (&self.stranger, routed(1)),
        ]
    }

    /// Waits until the remote PE has these weights for the host.
    #[track_caller]
    fn wait_for_weights(&self, weights: [f64; 3]) {
        let weights: Vec<_> =
            (1..).map(Pod::vtep).take(3).zip(weights).filter(|(_, weight)| *weight > 0.0).collect();
        self.pod.pe(0).wait_for_way("blue", &self.host.mac_text(), &weights);
        for address in self.host.addresses.iter() {
            self.pod.pe(0).wait_for_way("tenant", address, &weights);
        }
    }

    /// The same, and until every PE has every route.
    #[track_caller]
    fn wait_for(&self, weights: [f64; 3]) {
        self.wait_for_weights(weights);
        self.pod.settle();
    }

    #[track_caller]
    fn check(&self, by_pe: [f64; 3], by_link: [f64; 4]) {
        self.wait_for(by_pe);
        for (sender, packet) in self.packets() {
            sender.send(&packet.flows(3000), &self.host).assert_weights(&by_link);
        }
    }

    /// Floods frames, and gives for each the links that it reached: the host's, then the neighbour's
    /// and the roommate's. Markers follow them from the same sender, which flush out late copies.
    fn flood(&self, from: &weir_lab::End, frames: &[Vec<u8>]) -> Vec<Vec<usize>> {
        let taps: Vec<_> = [&self.host, &self.neighbor, &self.roommate]
            .into_iter()
            .flat_map(Tenant::taps)
            .collect();
        let witness = if from.host.name() == "roommate" { &self.neighbor } else { &self.roommate };
        let sender = Tap::sender(from);
        deliver(&sender, frames, &witness.taps()).assert_complete();
        for _ in 0..3 {
            deliver(
                &sender,
                &[[&frames[0][..frames[0].len() - 8], &weir_lab::frames::tag()].concat()],
                &witness.taps(),
            )
            .assert_complete();
            self.pod.settle();
        }
        let seen: Vec<_> = taps.iter().map(Tap::drain).collect();
        let copies = |frame: &Vec<u8>| {
            (0..taps.len())
                .flat_map(|tap| seen[tap].iter().filter(|copy| *copy == frame).map(move |_| tap))
                .collect()
        };
        frames.iter().map(copies).collect()
    }

    /// The PE through which the neighbour's broadcasts reach the host, exactly once each.
    #[track_caller]
    fn flooder(&self) -> usize {
        let frames = self.neighbor.packet([0xff; 6], "10.1.0.255").flows(20);
        let all = self.flood(&self.neighbor.links[0].far, &frames);
        assert!(
            all.iter().all(|links| links.len() == 2
                && links[1] == 5
                && LINKS[links[0]] == LINKS[all[0][0]]),
            "{all:?}"
        );
        LINKS[all[0][0]]
    }
}

#[test]
fn traffic_follows_the_links_and_their_failures() {
    let site = Site::new([""; 3]);
    for other in [&site.neighbor, &site.stranger, &site.roommate] {
        other.converse(&site.host);
        site.host.converse(other);
    }
    let by_kernel = || {
        site.pod
            .fabric
            .routers()
            .map(|weir| {
                ["flood", "no-redirect", "unresolved", "local"]
                    .map(|why| weir.passed(why))
                    .iter()
                    .sum::<u64>()
            })
            .sum::<u64>()
    };
    let before = by_kernel();
    site.check([2.0, 1.0, 1.0], [1.0; 4]);
    // For tc, the kernel's VXLAN device takes the outer headers off.
    assert_eq!(by_kernel() < before + 200, veth_hook() == Hook::Xdp, "known unicast left XDP");
    let text = site.pod.pe(0).cli("explain --vrf tenant 10.1.0.10");
    assert!(
        ["Shares follow the PEs' weights", "20G", "50.00%", "The underlay to 10.255.0.13"]
            .iter()
            .all(|part| text.contains(part)),
        "{text}"
    );
    // A station that only the first PE has seen.
    let station = site.host.packet(site.neighbor.mac(), "10.1.0.20");
    let station = Packet { macs: ([2, 0, 0, 0, 0, 7], station.macs.1), ..station };
    site.host.send(&[station.udp(18)], &site.neighbor).assert_complete();
    site.pod.pe(2).wait_for_way("blue", "02:00:00:00:00:07", &[("host", 1.0)]);
    let text = site.pod.pe(2).cli("show segments")
        + &site.pod.pe(2).cli("show tenant-routes")
        + &site.pod.pe(2).cli("show macs");
    assert!(
        ["the DF for tag 100 is 10.255.0.12, by modulo", "10.2.0.0/24", "segment  00:11"]
            .iter()
            .all(|part| text.contains(part)),
        "{text}"
    );

    site.pod.pe(3).cli("drain");
    site.check([2.0, 1.0, 0.0], [1.0, 1.0, 1.0, 0.0]);
    site.pod.pe(3).cli("undrain");

    site.host.links[1].far.set("down");
    site.check([1.0; 3], [1.0, 0.0, 1.0, 1.0]);
    // The PE that knew the host loses its last link, and so does one with a host of its own.
    site.host.links[0].far.set("down");
    site.host.links[2].far.set("down");
    site.host.send_on(3);
    site.check([0.0, 0.0, 1.0], [0.0, 0.0, 0.0, 1.0]);
    site.roommate.converse(&site.host);
    site.host.links.iter().for_each(|link| link.far.set("up"));
    site.check([2.0, 1.0, 1.0], [1.0; 4]);
}

#[test]
fn a_broadcast_reaches_the_host_once_and_never_returns_to_it() {
    let site = Site::new([""; 3]);
    // 100 modulo 3 is the second PE.
    assert_eq!((site.flooder(), site.forwarder(&[1, 2, 3])), (2, 2));
    for mac in [[0xff; 6], [1, 0, 0x5e, 1, 1, 1], [2, 9, 9, 9, 9, 9]] {
        for link in &site.host.links {
            let copies = site.flood(&link.far, &site.host.packet(mac, "10.1.0.255").flows(5));
            assert_eq!(copies, vec![vec![4, 5]; 5]);
        }
    }
    // By local bias the roommate's own PE delivers, whether or not it is the forwarder.
    site.host.links[3].far.set("down");
    assert_eq!((site.forwarder(&[1, 2]), site.flooder()), (1, 1));
    let frames = site.roommate.packet([0xff; 6], "10.1.0.255").flows(5);
    assert_eq!(site.flood(&site.roommate.links[0].far, &frames), vec![vec![2, 4]; 5]);
}

#[test]
fn df_roles_follow_the_weights_and_are_enforced() {
    let mut site = Site::new(["df-bandwidth = true\ndf-algorithm = 'modulo'"; 3]);
    let tags = |site: &Site| {
        site.election(&[1, 2, 3]).pes.iter().map(|pe| pe.df_tags.unwrap()).collect::<Vec<_>>()
    };
    assert_eq!(tags(&site), [2047, 1024, 1023]);
    for (tag, pe) in [(101, 1), (102, 2), (103, 3)] {
        site.reconfigure(&format!("df-tag = {}", tag - 1), &format!("df-tag = {tag}"));
        assert_eq!((site.forwarder(&[1, 2, 3]), site.flooder()), (pe, pe));
    }

    site.reconfigure("'modulo'", "'hrw'");
    let counts = tags(&site);
    assert!(
        counts.iter().zip([2047, 1023, 1023]).all(|(&count, fair)| count.abs_diff(fair) < 120),
        "{counts:?}"
    );
    assert_eq!(site.forwarder(&[1, 2, 3]), site.flooder());

    site.reconfigure("'hrw'", "'hrw-per-flow'");
    site.host
        .host()
        .run("ip route add local 239.1.1.0/24 dev lo; ip route add local ff0e::/112 dev lo");
    assert_eq!(site.forwarder(&[1, 2, 3]), site.flooder());
    for (mac, groups) in [([1, 0, 0x5e, 1, 1, 1], "239.1.1."), ([0x33, 0x33, 0, 0, 0, 1], "ff0e::")]
    {
        let group = |n| format!("{groups}{n}");
        let frames: Vec<_> =
            (1..=250).map(|n| site.neighbor.packet(mac, &group(n)).udp(18)).collect();
        let copies = site.flood(&site.neighbor.links[0].far, &frames);
        let elected = |n| per_flow_winner(&site.neighbor.packet(mac, &group(n)), 103, [2, 1, 1]);
        assert!(
            (1..).zip(&copies).all(|(n, links)| links.len() == 2 && LINKS[links[0]] == elected(n)),
            "{copies:?}"
        );
        assert!((1..4).all(|pe| (1..=250).any(|n| elected(n) == pe)));
    }

    // With equal preferences the greatest bandwidth wins, and then the lowest address.
    site.reconfigure("'hrw-per-flow'", "'preference'");
    assert_eq!((tags(&site), site.flooder()), (vec![4094, 0, 0], 1));
    let config = site.pod.pe(3).config.clone() + "\n[interface.host]\nbandwidth = '25G'";
    site.pod.pe_mut(3).reload(&config).unwrap();
    assert_eq!((tags(&site), site.flooder()), (vec![0, 0, 4094], 3));

    let config = site.pod.pe(2).config.replace("'preference'", "'hrw'");
    site.pod.pe_mut(2).reload(&config).unwrap();
    assert_eq!((tags(&site), site.flooder()), (vec![1364, 1365, 1365], 2));
    site.pod.pe(1).process.wait_for_log("different DF elections");
}

/// The draft's formula, with a CRC that is not Weir's.
fn per_flow_winner(packet: &Packet, tag: u32, increments: [u64; 3]) -> usize {
    let addresses = [packet.from.ip(), packet.to.ip()].map(weir_lab::bgp::octets).concat();
    let digest = u64::from(crc32fast::hash(
        &[&addresses[..], &tag.to_be_bytes(), &weir_lab::evpn::ESI].concat(),
    )) % (1 << 31);
    let affinity = |pe: usize, j: u64| {
        let address = u128::from(parse::<std::net::Ipv4Addr>(Pod::vtep(pe)).to_bits());
        (1_103_515_245 * ((1_103_515_245 * address * u128::from(j) + 12345) ^ u128::from(digest))
            + 12345)
            % (1 << 31)
    };
    (1..4).max_by_key(|&pe| (1..=increments[pe - 1]).map(|j| affinity(pe, j)).max()).unwrap()
}

#[test]
fn a_single_active_segment_fails_over_and_is_not_preempted() {
    let keys = |preference| {
        format!(
            "mode = 'single-active'\ndf-algorithm = 'preference'\ndf-dont-preempt = true\ndf-preference = {preference}"
        )
    };
    let site = Site::new([&keys(100), &keys(200), &keys(300)]);
    // Whoever came up first holds the role, until the others have been away.
    let fail =
        |links: &[usize]| links.iter().for_each(|&link| site.host.links[link].far.set("down"));
    fail(&[0, 1, 2]);
    assert_eq!(site.forwarder(&[3]), 3);
    site.pod.settle();
    site.host.links.iter().for_each(|link| link.far.set("up"));
    for (pe, link) in [(3, 3), (2, 2)] {
        assert_eq!((site.forwarder(&[1, 2, 3]), site.flooder()), (pe, pe));
        let stray = site.host.packet([0xff; 6], "10.1.0.255").udp(18);
        let (before, taps) = (site.pod.pe(1).passed("filtered"), site.neighbor.taps());
        Tap::sender(&site.host.links[0].far).send(&stray);
        until(|| site.pod.pe(1).passed("filtered"), |&count| count > before);
        assert!(!taps[0].drain().contains(&stray));

        site.host.send_on(link);
        site.host.host().run("ip neighbour flush all");
        site.host.converse(&site.stranger);
        site.host.converse(&site.roommate);
        let only =
            |count: usize, one: usize| (0..count).map(move |at| f64::from(u8::from(at == one)));
        site.check(
            only(3, pe - 1).collect::<Vec<_>>().try_into().unwrap(),
            only(4, link).collect::<Vec<_>>().try_into().unwrap(),
        );
        fail(&[3]);
        assert_eq!(site.forwarder(&[1, 2]), 2);
        site.host.links[3].far.set("up");
    }
}

#[test]
fn no_packet_is_lost_and_no_flow_moves_while_a_pe_restarts() {
    let mut site = Site::new(["df-bandwidth = true"; 3]);
    site.stranger.converse(&site.host);
    // The buckets then have a history, which a new agent could not work out.
    site.host.links[2].far.set("down");
    site.wait_for([2.0, 0.0, 1.0]);
    site.host.links[2].far.set("up");
    site.wait_for([2.0, 1.0, 1.0]);
    let forwarder = site.forwarder(&[1, 2, 3]);

    let host = site.host.clone();
    let neighbor = site.neighbor.clone();
    let stranger = site.stranger.clone();
    let [(_, bridged), (_, v4), (_, v6)] = site.packets();
    let ends: Vec<_> = host.links.iter().map(|link| &link.far).collect();
    let restarts = || {
        for pe in [0, 1, 2] {
            site.pod.pe_mut(pe).stop(Signal::SIGKILL);
            // The gateway answers and floods while there is no agent.
            host.host().run("ip neighbour flush all");
            stranger.host().run("ip neighbour flush all");
            stranger.addresses.iter().for_each(|address| host.reach(address));
            let config = site.pod.pe(pe).config.clone();
            site.pod.pe_mut(pe).restart(&config);
            site.pod.pe(pe).wait_until_caught_up();
            assert_eq!((site.pod.pe(pe).counters().stale_prefixes, site.flooder()), (0, forwarder));
            // Another VRF ahead of the others changes every number in the tables.
            let first = Pod::ip_vrf("other", 6000, &[])
                + &Pod::mac_vrf("red", 200, &[])
                + "[[evpn.ip-vrf]]";
            site.pod.pe_mut(pe).reload(&config.replacen("[[evpn.ip-vrf]]", &first, 1)).unwrap();
            site.pod.settle();
        }
    };
    under_flows(&neighbor.links[0].far, &[bridged], &ends, Arrivals::assert_unmoved, || {
        under_flows(&stranger.links[0].far, &[v4, v6], &ends, Arrivals::assert_unmoved, restarts)
    });
    assert_eq!(
        site.pod.pe(1).explain_in("blue", &host.mac_text()).station.unwrap().source,
        "local"
    );
}
