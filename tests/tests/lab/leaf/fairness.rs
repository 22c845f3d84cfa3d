//! No port or tenant uses up what others need.

use weir_lab::Stream;

use super::*;

#[test]
fn a_tenant_that_asks_for_endless_icmp_errors_takes_none_of_anothers() {
    let mut pod = Pod::new(1, "");
    let [loud, quiet] = [("loud", 1000), ("quiet", 2000)].map(|(name, vni)| {
        let host = pod.tenant(name, &[0], 1, 10);
        pod.add(
            0,
            &format!(
                "[interface.{name}]\naddresses = {}\n{}",
                Pod::gateways(1),
                Pod::ip_vrf(name, vni, &host.ports(0))
            ),
        );
        host.host().run("ip route add local 10.99.0.0/16 dev lo");
        host
    });
    pod.start();
    [&loud, &quiet].iter().for_each(|host| host.reach("10.1.0.1"));
    let unroutable = |host: &Tenant| host.packet(host.links[0].near.mac(), "10.99.0.1");
    // That is 5,000 packets a second.
    let _noise = Stream::of_short_flows(&loud.links[0].far, 50.0, unroutable(&loud));
    let (sender, taps) = (Tap::sender(&quiet.links[0].far), quiet.taps());
    for round in 1..=40 {
        until(|| pod.pe(0).passed("gateway"), |&count| count > 250 * round);
        // An error ends in the packet that it is about.
        deliver(&sender, &unroutable(&quiet).flows(5), &taps).assert_complete();
    }
}

#[test]
fn a_port_that_makes_up_addresses_leaves_room_for_the_others_hosts() {
    let mut pod = Pod::new(2, "");
    let (loud, quiet, far) = (
        pod.tenant("loud", &[0], 1, 10),
        pod.tenant("quiet", &[0], 1, 11),
        pod.tenant("far", &[1], 1, 12),
    );
    pod.add(0, "[tables]\nmacs = 64\nways = 64");
    for pe in 0..2 {
        let bridge =
            Pod::mac_vrf("lan", 100, &[loud.ports(pe), quiet.ports(pe), far.ports(pe)].concat());
        pod.add(
            pe,
            &format!(
                "{}{bridge}ip-vrf = 'red'\ngateway = ['10.1.0.1/16', 'fd01:1::1/64']",
                Pod::ip_vrf("red", 1000, &[])
            ),
        );
    }
    pod.start();
    let sender = Tap::sender(&loud.links[0].far);
    let claim = || {
        (0..250).for_each(|n| {
            sender.send(&arp_request(([2, 9, 0, 0, 0, n], &format!("10.1.9.{n}")), "10.1.0.1"))
        });
        pod.pe(0).process.log()
    };
    until(claim, |log| log.contains("a table is full"));
    pod.settle();
    quiet.converse(&far);
    pod.pe(0).wait_for_way("lan", &quiet.mac_text(), &[("quiet", 1.0)]);
    pod.pe(0).wait_for_way("lan", &far.mac_text(), &[(Pod::vtep(1), 1.0)]);
    for address in &quiet.addresses {
        pod.pe(1).wait_for_way("red", address, &[(Pod::vtep(0), 1.0)]);
        far.send(&far.packet(Pod::GATEWAY, address).flows(10), &quiet).assert_complete();
    }
    assert!(pod.pe(0).cli("show macs").matches("02:09:").count() <= 64);
}

#[test]
fn the_replies_to_one_tenants_dhcp_requests_crowd_out_none_of_anothers() {
    let mut pod = Pod::new(1, "");
    let server = pod.tenant("server", &[0], 3, 67);
    pod.add(0, &format!("[interface.server]\naddresses = {}", Pod::gateways(3)));
    let leaks = "leak = [{ from = 'loud' }, { from = 'quiet' }]";
    pod.add(0, &(Pod::ip_vrf("services", 3000, &server.ports(0)) + leaks));
    let [_loud, quiet] = [("loud", 1), ("quiet", 2)].map(|(name, subnet)| {
        let (host, vni) = (pod.tenant(name, &[0], subnet, 10), 1000 * u32::from(subnet));
        pod.add(0, &(Pod::ip_vrf(name, vni, &[]) + "leak = [{ from = 'services' }]"));
        pod.add(0, &Pod::mac_vrf(&format!("{name}-lan"), vni + 1, &host.ports(0)));
        let gateways = Pod::gateways(subnet);
        pod.add(0, &format!("ip-vrf = '{name}'\ngateway = {gateways}\ndhcp-relay = ['10.3.0.67']"));
        host
    });
    pod.start();
    ["10.1.0.10", "10.2.0.10"].into_iter().for_each(|address| server.reach(address));
    let to = |relay| server.packet(server.links[0].near.mac(), relay).to_port(67);
    let _noise = Stream::of_short_flows(&server.links[0].far, 50.0, to("10.1.0.1"));
    for round in 1..=40 {
        until(|| pod.pe(0).passed("gateway"), |&count| count > 250 * round);
        let offers = [(); 5].map(|()| to("10.2.0.1").udp_with(&bootp_reply([10, 2, 0, 1])));
        server.send(&offers, &quiet).assert_complete();
    }
}
