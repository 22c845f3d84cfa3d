//! Address resolution, router advertisements and DHCP, as Linux's own stack and standard programs use them.

use nix::sys::signal::Signal;
use weir_lab::contained;

use super::*;

/// Whether a frame is an ARP request or a neighbour solicitation that a host has sent to more than one station.
fn is_search_by(frame: &[u8], host: &Tenant) -> bool {
    let is_solicitation = frame[12..14] == [0x86, 0xdd] && frame[20] == 58 && frame[54] == 135;
    frame[0] & 1 == 1 && frame[6..12] == host.mac() && (frame[12..14] == [8, 6] || is_solicitation)
}

#[test]
fn a_pe_answers_for_the_hosts_that_it_knows_even_with_no_agent() {
    let (mut pod, [a, b, _]) = two_leaves(Pod::new(2, ""), [""; 2]);
    // A host that nobody knows yet is searched for.
    a.converse(&b);
    b.addresses.iter().for_each(|it| pod.pe(0).wait_for_way("red", it, &[(Pod::vtep(1), 1.0)]));
    let searches = || {
        let tap = Tap::open(&b.links[0].far);
        a.host().run("ip neighbour flush all");
        b.addresses.iter().for_each(|address| a.reach(address));
        let known = a.host().run("ip neighbour");
        assert!(
            b.addresses
                .iter()
                .all(|it| known.contains(&format!("{it} dev pe0 lladdr {}", b.mac_text())))
                && !known.contains("11 router"),
            "{known}"
        );
        tap.drain().iter().filter(|frame| is_search_by(frame, &a)).count()
    };
    assert_eq!(searches(), 0);
    pod.pe_mut(0).stop(Signal::SIGKILL);
    assert_eq!(searches(), 0);
    let config = pod.pe(0).config.clone();
    pod.pe_mut(0).restart(&format!("{config}arp-suppression = false"));
    pod.pe(0).wait_until_caught_up();
    assert!(searches() >= 2);

    // Without an IP-VRF too.
    for pe in 0..2 {
        let bridged = pod
            .pe(pe)
            .config
            .replace("ip-vrf = ", "# ")
            .replace("gateway = ", "# ")
            .replace("arp-suppression", "# ");
        pod.pe_mut(pe).reload(&bridged).unwrap();
    }
    b.host().run("ip neighbour flush all");
    until(searches, |count| *count == 0);
}

#[test]
fn a_host_gets_neither_the_gateways_address_nor_another_hosts() {
    let (_pod, [a, b, _]) = two_leaves(Pod::new(2, ""), ["addresses = ['fd01:1::2']", ""]);
    a.converse(&b);
    let tap = Tap::open(&a.links[0].far);
    for (address, owner) in [("10.1.0.1", Pod::GATEWAY), ("10.1.0.11", b.mac())] {
        Tap::sender(&a.links[0].far).send(&arp_request((a.mac(), "0.0.0.0"), address));
        wait_for_frame(&tap, |it| it[12..14] == [8, 6] && it[21] == 2 && it[22..28] == owner);
    }
    a.host().sysctl("ipv6/conf/pe0/accept_dad", "1");
    let cases = [
        ("fd01:1::1", true),
        ("fe80::57:45ff:fe49:5201", true),
        ("fd01:1::2", true),
        ("fd01:1::11", true),
        ("fd01:1::77", false),
    ];
    cases
        .iter()
        .for_each(|(address, _)| _ = a.host().run(&format!("ip address add {address}/64 dev pe0")));
    for (address, is_taken) in cases {
        let state = || a.host().run(&format!("ip -6 address show dev pe0 to {address}"));
        let state = until(state, |it| it.contains("dadfailed") || !it.contains("tentative"));
        assert_eq!(state.contains("dadfailed"), is_taken, "{state}");
    }
}

#[test]
fn a_host_configures_itself_from_the_gateways_advertisements() {
    let keys = "[evpn.mac-vrf.router-advertisements]\nmtu = 1400\ndns = ['fd01:2::12']\nother-config = true";
    let (mut pod, [a, b, c]) = two_leaves(Pod::new(2, ""), [keys, ""]);
    let (tap, other) = (Tap::open(&a.links[0].far), Tap::open(&b.links[0].far));
    let is_advertisement = |it: &[u8]| it[12..14] == [0x86, 0xdd] && it[20] == 58 && it[54] == 134;
    a.host().sysctl("ipv6/conf/pe0/router_solicitations", "-1");
    // This takes its addresses and routes away too.
    ["1", "0"].into_iter().for_each(|it| a.host().sysctl("ipv6/conf/pe0/disable_ipv6", it));
    // The answer to its solicitation is for it alone.
    let answer = wait_for_frame(&tap, |it| is_advertisement(it) && it[..6] == a.mac());
    until(
        || a.host().run("ip -6 address; ip -6 route"),
        |text| {
            text.contains("fd01:1::ff:fe00:10a/64")
                && text.contains("default via fe80::57:45ff:fe49:5201")
        },
    );
    assert_eq!(a.host().read("/proc/sys/net/ipv6/conf/pe0/mtu"), "1400");
    a.reach(&c.addresses[1]);
    weir_lab::Connection::open(a.host(), c.host(), parse(&c.addresses[1]))
        .assert_converses(100_000);
    let dns = [&[25, 3, 0, 0, 0, 0, 7, 8][..], &parse::<std::net::Ipv6Addr>("fd01:2::12").octets()]
        .concat();
    assert!(answer[59] == 0x40 && answer.ends_with(&dns), "{answer:x?}");
    wait_for_frame(&tap, |it| is_advertisement(it) && it[..2] == [0x33, 0x33]);
    assert!(!other.drain().iter().any(|it| is_advertisement(it)));

    let silent = pod.pe(0).config.replace(keys, "");
    pod.pe_mut(0).reload(&silent).unwrap();
    until(|| a.host().run("ip -6 route"), |text| !text.contains("default"));
}

#[test]
fn hosts_behind_each_pe_get_leases_from_a_server_in_another_subnet() {
    let (_pod, [a, b, c]) =
        two_leaves(Pod::new(2, ""), ["dhcp-relay = ['10.2.0.12', 'fd01:2::12']"; 2]);
    let _server = contained(
        "dnsmasq",
        c.host(),
        "dnsmasq --no-daemon --conf-file=/dev/null --port=0 --no-ping --dhcp-leasefile=/run/leases \
         --dhcp-range=10.1.0.100,10.1.0.109,255.255.255.0 --dhcp-range=fd01:1::100,fd01:1::109,64 & wait",
    );
    until(|| c.host().run("ss -Hlun"), |text| text.contains(":67 ") && text.contains(":547 "));
    // The server's answers come to its own PE, which is not the first host's.
    for host in [&a, &b] {
        let (device, other) = (
            &host.links[0].far.interface,
            Tap::open(&[&b, &a][usize::from(host.mac() == b.mac())].links[0].far),
        );
        host.host().run(&format!(
            "ip address flush dev {device} scope global; touch /run/leases4 /run/leases6"
        ));
        for (version, lease) in [(4, "fixed-address 10.1.0.10"), (6, "iaaddr fd01:1::10")] {
            let _client = contained(
                "dhclient",
                host.host(),
                &format!(
                    "dhclient -{version} -d -cf /dev/null -sf /bin/true --no-pid -lf /run/leases{version} {device} & wait"
                ),
            );
            until(
                || host.host().read(&format!("/run/leases{version}")),
                |text| text.contains(lease),
            );
        }
        // A request is relayed once, by the host's own PE, and its answer goes to that host alone.
        assert!(
            !other.drain().iter().any(|it| it[12..14] == [8, 0] && it[34..38] == [0, 67, 0, 68])
        );
    }
    assert_eq!(c.host().read("/run/leases").matches(" 10.1.0.10").count(), 2);
}

#[test]
fn an_address_that_turns_up_on_another_host_without_a_word_is_found_there() {
    for is_routed in [true, false] {
        let mut pod = Pod::new(2, "");
        let [old, peer, new] = [("old", 0, 10), ("peer", 1, 11), ("new", 1, 12)]
            .map(|(name, pe, number)| pod.tenant(name, &[pe], 1, number));
        for pe in 0..2 {
            pod.add(pe, &Pod::ip_vrf("red", 1000, &[]));
            pod.add(
                pe,
                &Pod::mac_vrf("lan", 100, &[&old, &peer, &new].map(|it| it.ports(pe)).concat()),
            );
            if is_routed {
                pod.add(pe, &format!("ip-vrf = 'red'\ngateway = {}", Pod::gateways(1)));
            }
        }
        pod.start();
        for (from, to) in [(&peer, &old), (&new, &peer)] {
            to.addresses.iter().for_each(|address| from.reach(address));
        }
        let holder = || pod.pe(1).cli(&format!("show macs lan --mac {}", old.mac_text()));
        until(holder, |text| old.addresses.iter().all(|it| text.contains(it)));
        pod.settle();
        old.host().run("ip address flush dev pe0 scope global");
        peer.host().run("ip neighbour flush all");
        new.host().run("ip address flush dev pe1 scope global; ip neighbour flush all; ip address add 10.1.0.10/24 dev pe1; ip address add fd01:1::10/64 dev pe1 nodad");
        for address in &peer.addresses {
            new.host().run(&format!("ping -c 1 -W 20 {address}"));
        }
        until(
            || pod.pe(0).cli(&format!("show macs lan --mac {}", new.mac_text())),
            |text| old.addresses.iter().all(|it| text.contains(it)),
        );
    }
}

#[test]
fn a_servers_reply_goes_only_to_the_tenant_whose_subnet_is_leaked() {
    let mut pod = Pod::new(1, "");
    let server = pod.tenant("server", &[0], 2, 67);
    let leaks = "leak = [{ from = 'blue', prefix = ['10.53.0.0/24'] }, { from = 'green' }]";
    pod.add(
        0,
        &format!(
            "[interface.server]\naddresses = {}\n{}{leaks}",
            Pod::gateways(2),
            Pod::ip_vrf("services", 3000, &server.ports(0))
        ),
    );
    let [blue, green] = [("blue", 1000), ("green", 2000)].map(|(name, vni)| {
        let host = pod.tenant(name, &[0], 1, 10);
        pod.add(0, &format!("{}leak = [{{ from = 'services' }}]", Pod::ip_vrf(name, vni, &[])));
        let bridge = Pod::mac_vrf(&format!("{name}-lan"), vni + 1, &host.ports(0));
        pod.add(
            0,
            &format!(
                "{bridge}ip-vrf = '{name}'\ngateway = ['10.1.0.1/24']\ndhcp-relay = ['10.2.0.67']"
            ),
        );
        host
    });
    pod.start();
    server.reach("10.1.0.10");
    let offer = bootp_reply([10, 1, 0, 1]);
    let (frame, stranger) = (
        server.packet(server.links[0].near.mac(), "10.1.0.1").to_port(67).udp_with(&offer),
        blue.taps(),
    );
    server.send(std::slice::from_ref(&frame), &green).assert_complete();
    assert!(!stranger[0].drain().iter().any(|it| is_same(it, &frame)));
}

#[test]
fn a_host_whose_neighbour_has_fallen_silent_finds_the_new_holder_of_the_address() {
    let mut pod = Pod::new(2, "");
    let [asker, old, new] = [("asker", 0, 10), ("old", 1, 11), ("new", 1, 12)]
        .map(|(name, pe, number)| pod.tenant(name, &[pe], 1, number));
    for pe in 0..2 {
        pod.add(
            pe,
            &Pod::mac_vrf("lan", 100, &[&asker, &old, &new].map(|it| it.ports(pe)).concat()),
        );
    }
    pod.start();
    old.addresses.iter().for_each(|address| asker.reach(address));
    until(|| pod.pe(0).cli("show macs"), |text| old.addresses.iter().all(|it| text.contains(it)));
    pod.settle();
    old.host().run("ip address flush dev pe1 scope global");
    new.host()
        .run("ip address add 10.1.0.11/24 dev pe1; ip address add fd01:1::11/64 dev pe1 nodad");
    // This spares the wait until the entries are due for a check.
    for address in &old.addresses {
        asker.host().run(&format!(
            "ip neighbour replace {address} dev pe0 lladdr {} nud probe",
            old.mac_text()
        ));
    }
    // The asker's broadcast may go to another PE, so its own PE asks everyone without waiting for that.
    let has_all = |line: &str| {
        line.contains(&new.mac_text()) && old.addresses.iter().all(|it| line.contains(it))
    };
    until(|| pod.pe(0).cli("show macs"), |text| text.lines().any(has_all));
    old.addresses.iter().for_each(|address| asker.reach(address));
}

#[test]
fn an_address_that_moves_to_a_pe_without_suppression_is_no_longer_answered_for() {
    let mut pod = Pod::new(2, "");
    let [asker, old, new] = [("asker", 0, 10), ("old", 0, 11), ("new", 1, 12)]
        .map(|(name, pe, number)| pod.tenant(name, &[pe], 1, number));
    pod.add(0, &Pod::mac_vrf("lan", 100, &[asker.ports(0), old.ports(0)].concat()));
    pod.add(1, &(Pod::mac_vrf("lan", 100, &new.ports(1)) + "arp-suppression = false"));
    pod.start();
    old.addresses.iter().for_each(|address| asker.reach(address));
    let bound = || {
        let text = pod.pe(0).cli("show macs");
        old.addresses.iter().filter(|&it| text.contains(it)).count()
    };
    until(bound, |&count| count == 2);
    old.host().run("ip address flush dev pe0 scope global");
    new.host().sysctl("ipv6/conf/pe1/ndisc_notify", "1");
    new.host().run("ip address add 10.1.0.11/24 dev pe1; ip address add fd01:1::11/64 dev pe1");
    Tap::sender(&new.links[0].far).send(&arp_request((new.mac(), "10.1.0.11"), "10.1.0.11"));
    asker.host().run("ip neighbour flush all");
    until(bound, |&count| count == 0);
    pod.settle();
    for address in &old.addresses {
        asker.host().run(&format!("ping -c 1 -W 20 {address}"));
    }
}
