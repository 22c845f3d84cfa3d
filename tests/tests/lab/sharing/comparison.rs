//! The same packets through a host with Weir and through one without, under random mixes of settings.

use weir_lab::frames::Packet;
use weir_lab::{Star, eventually, stay_on_one_cpu, until};

use super::from;

/// The second server has this part of each service, and the first the rest.
const SECOND: [&str; 2] = ["10.99.128.0/17", "fd99:0:8000::/33"];

/// Weir gives these to the firewall.
const GUARDED: &str =
    "[[forwarding.rule]]\nprefix = ['10.99.5.0/24', 'fd99:0:5::/48']\naction = 'kernel'";

const ESP: &str = "tmpl src 10.0.1.1 dst 10.0.1.2 proto esp mode tunnel";

const SETTINGS: &[&str] = &[
    "ip xfrm policy add src 10.0.0.0/24 dst 10.99.0.0/24 dir out ESP",
    "ip xfrm policy add src 0.0.0.0/0 dst 10.99.128.0/17 proto udp dport 9000 dir fwd ESP",
    "ip xfrm policy add src ::/0 dst fd99::/64 proto udp sport 1025 dir out action block",
    "ip xfrm policy add src 10.0.0.1 dst 10.99.0.1 dir out priority 0 action allow",
    "ip xfrm policy setdefault fwd block",
    "ip rule add from 10.0.0.1 lookup 100 priority 100",
    "ip rule add to 10.99.0.0/24 ipproto udp dport 9001 lookup 100 priority 101",
    "ip rule add iif s1 blackhole priority 102",
    "ip rule add not from 10.0.0.0/24 to 10.99.5.0/24 lookup 101 priority 103",
    "ip rule add from 10.99.200.0/24 lookup main priority 99",
    "ip rule add lookup 101 priority 104",
    "ip rule add from 10.99.0.0/24 to 10.0.0.1 iif s0 unreachable priority 105",
    "ip rule add fwmark 7 lookup 100 priority 106; nft add rule inet t marks udp dport 9001 meta mark set 7",
    "ip rule add to 10.99.0.1 lookup main priority 107; ip rule add to 10.99.0.1 prohibit priority 108",
    "ip rule add to 10.99.200.1 lookup main suppress_prefixlength 20 priority 107; ip rule add to 10.99.200.1 prohibit priority 108",
    "ip -6 rule add from fd00::1 lookup 100 priority 100",
    "ip -6 rule add to fd99:0:8000::/48 prohibit priority 101",
    "ip -6 rule add iif client ipproto udp sport 1025 lookup 100 priority 102",
    "ip route add 10.99.0.0/25 via 10.0.2.2 table 101",
    "sysctl -qw net.ipv4.conf.client.forwarding=0",
    "sysctl -qw net.ipv4.conf.s1.forwarding=0",
    "sysctl -qw net.ipv6.conf.all.forwarding=0",
    "sysctl -qw net.ipv6.conf.client.forwarding=0",
    "sysctl -qw net.ipv4.conf.client.rp_filter=1",
    "sysctl -qw net.ipv4.conf.s1.rp_filter=1",
    "sysctl -qw net.ipv4.conf.all.rp_filter=2",
    "sysctl -qw net.ipv6.conf.s1.mtu=1300",
    "ip route add 10.99.0.1 via 10.0.2.2 mtu lock 1200 proto 99",
    "ip route add blackhole 10.99.200.0/24 proto 99",
    "ip route add throw fd99:0:8000::/64 proto 99",
    "ip -6 route add fd99::/32 from fd00::/64 via fd00:2::2 metric 5000 proto 99",
    "nft add rule inet t filter ip daddr 10.99.5.0/24 udp dport 9000 drop",
    "nft add rule inet t filter ip6 daddr fd99:0:5::/48 udp sport 1025 drop",
    "nft add rule inet t marks ip daddr 10.99.5.1 udp dport 9001 ip daddr set 10.99.200.1",
    "tc filter add dev s0 egress prio 9 protocol ip u32 match ip dst 10.99.5.0/24 match ip sport 1024 0xffff action mirred egress redirect dev s1",
];

const RESET: &str = "
    ip xfrm policy flush; ip xfrm policy setdefault fwd accept
    for family in -4 -6; do
        for priority in $(ip $family rule | grep -o '^\\(99\\|10.\\):' | tr -d :); do ip $family rule delete priority $priority; done
        ip $family route flush proto 99
    done
    ip route flush table 101 2>/dev/null || true
    nft flush table inet t; tc filter delete dev s0 egress prio 9 2>/dev/null || true
    cd /proc/sys/net; echo 1500 > ipv6/conf/s1/mtu
    for file in ipv4/conf/*/rp_filter; do echo 0 > $file; done
    for file in ipv?/conf/*/forwarding; do echo 1 > $file; done";

fn star() -> Star {
    let mut star = Star::new(2);
    star.forwarding = GUARDED.into();
    // No packet waits for ARP.
    for link in star.links.iter().cloned().chain([star.uplink.reversed()]) {
        let mac = link.far.mac().map(|byte| format!("{byte:02x}")).join(":");
        for address in [link.far.v4.to_string(), link.far.v6.to_string()] {
            star.host().run(&format!(
                "ip neighbor replace {address} lladdr {mac} dev {}",
                link.near.interface
            ));
        }
    }
    star.host().run(
        "ip route add default via 10.0.2.2 table 100; ip -6 route add default via fd00:2::2 table 100
        tc qdisc add dev s0 clsact
        nft 'add table inet t; add chain inet t filter { type filter hook forward priority 0; }
            add chain inet t marks { type filter hook prerouting priority -150; }'",
    );
    star
}

/// Each packet in words, with where it came out and with what TTL.
fn outcomes(star: &Star) -> Vec<(String, Option<(usize, u8)>)> {
    let targets = [
        ["10.99.0.1", "10.99.0.200", "10.99.5.1", "10.99.200.1"],
        ["fd99::1", "fd99:0:1::1", "fd99:0:5::1", "fd99:0:8000::1"],
    ];
    let sources =
        [["10.0.0.1", "10.99.200.9", "10.77.0.1"], ["fd00::1", "fd99:0:8000::9", "fd77::1"]];
    let mut all = Vec::new();
    for link in [star.uplink.clone(), star.links[1].reversed()] {
        let (mut names, mut frames) = (Vec::new(), Vec::new());
        for (targets, sources) in targets.iter().zip(sources) {
            for (target, source) in
                targets.iter().flat_map(|target| sources.map(|source| (target, source)))
            {
                let packet = from(Packet::over(&link, target), source);
                let kinds = [
                    packet.udp(18),
                    packet.flow(1).to_port(9001).udp(18),
                    packet.tcp(),
                    packet.flow(2).sized(1400),
                    packet.fragments().remove(0),
                ];
                names.extend((0..kinds.len()).map(|kind| {
                    format!("{source} to {target} on {}, kind {kind}", link.far.interface)
                }));
                frames.extend(kinds);
            }
        }
        let ttl = |frame: &[u8]| frame[if frame[12] == 8 { 22 } else { 21 }];
        let fates = star
            .fates(&link.near, &frames)
            .into_iter()
            .map(|it| it.map(|it| (it.tap, ttl(&it.frame))));
        all.extend(names.into_iter().zip(fates));
    }
    all
}

fn compare(seed: u64, rounds: usize, more: &str) {
    stay_on_one_cpu();
    let (mut with, without) = (star(), star());
    with.forwarding = format!("{more}\n{GUARDED}");
    without.host().run(&format!(
        "ip route add 10.99.0.0/16 via 10.0.1.2 metric 2000; ip route add {} via 10.0.2.2 metric 2000
        ip route add fd99::/32 via fd00:1::2 metric 2000; ip route add {} via fd00:2::2 metric 2000
        {RESET}",
        SECOND[0], SECOND[1]
    ));
    let (weir, mut speakers) = with.start();
    Star::offer(&mut speakers[..1], &[1.0]);
    SECOND.iter().for_each(|prefix| speakers[1].announce(prefix, &[]));
    with.wait_for(&weir, &[1.0, 0.0]);
    SECOND.iter().for_each(|prefix| with.wait_for_target(&weir, prefix, &[0.0, 1.0]));

    let (plain, mut random) = (outcomes(&without), fastrand::Rng::with_seed(seed));
    assert!(plain.iter().all(|(_, fate)| fate.is_some()));
    // Each setting has its turn beside a few others.
    let (mut order, mut telling) = (SETTINGS.to_vec(), 0);
    random.shuffle(&mut order);
    for some in order.chunks(SETTINGS.len().div_ceil(rounds)) {
        // Weir has the packets back, all but the guarded quarter. Some of the servers' answers add to it.
        let restored = || {
            let counts = || {
                let counters = weir.counters();
                let kept = [
                    "ipsec",
                    "routing-rule",
                    "forwarding-off",
                    "reverse-path",
                    "kernel-route",
                    "mtu",
                ]
                .map(|it| counters.passed[it]);
                (kept, counters.ports.iter().map(|port| port.packets).sum::<u64>())
            };
            let (before, is_same, after) = (counts(), outcomes(&with) == plain, counts());
            (is_same && before.0 == after.0, after.1 - before.1)
        };
        until(restored, |&(is_same, sent)| is_same && sent >= plain.len() as u64 / 4 * 3);

        let others = random.choose_multiple(SETTINGS.iter().filter(|it| !some.contains(it)), 2);
        let script = some
            .iter()
            .chain(others)
            .map(|it| it.replace("ESP", ESP))
            .collect::<Vec<_>>()
            .join("\n");
        [&with, &without].iter().for_each(|star| drop(star.host().run(&script)));
        let wanted = outcomes(&without);
        telling += usize::from(wanted != plain);
        eventually(|| {
            match outcomes(&with).into_iter().zip(&wanted).find(|(got, wanted)| got != *wanted) {
                Some((got, wanted)) => {
                    Err(format!("{got:?} should be {:?} under:\n{script}", wanted.1))
                }
                None => Ok(()),
            }
        });
        [&with, &without].iter().for_each(|star| drop(star.host().run(RESET)));
    }
    assert!(telling > rounds / 2, "only {telling} mixes changed any packet's fate");
}

#[test]
fn each_packet_has_the_same_fate_as_without_weir_in_xdp() {
    compare(1, 17, "");
}

#[test]
fn each_packet_has_the_same_fate_as_without_weir_in_tc() {
    compare(2, 11, "xdp-mode = 'generic'\nmode = 'packet'");
}
