//! A port becomes a tenant's, and the host's again.

use std::sync::atomic::{AtomicBool, Ordering};

use nix::sys::signal::Signal;
use weir::api::report::Hook;
use weir_lab::{End, kernel, veth_hook};

use super::isolation::assert_sealed;
use super::*;

#[test]
fn its_subnets_leave_the_underlay_and_come_back_as_they_were() {
    let star = Star::new(1);
    let link = star.host().connect_unnumbered(&star.host().sibling("tenant"));
    let port = link.near.interface.clone();
    // The third of each family is as NetworkManager has it.
    star.host().run(&format!(
        "ip address add 10.99.1.1/24 dev {port} metric 7
        ip address add 10.99.1.2/24 dev {port}
        ip address add 10.99.2.1/24 dev {port} noprefixroute
        ip route add 10.99.2.0/24 dev {port} proto kernel scope link src 10.99.2.1 metric 100
        ip address add fd99:0:1::1/64 dev {port} metric 7 nodad
        ip address add fd99:0:1::2/128 dev {port} nodad
        ip address add fd99:0:2::1/64 dev {port} noprefixroute nodad
        ip route add fd99:0:2::/64 dev {port} proto kernel metric 100
        ip address add fd99:0:3::1/64 dev {port}"
    ));
    let host = star.host().clone();
    host.sysctl("ipv6/conf/all/forwarding", "1");
    let routes = || -> BTreeSet<_> {
        let all = host.run(&format!("ip route show table all dev {port}"));
        all.lines()
            .filter(|it| it.contains("10.99.") || it.contains("fd99:"))
            .map(String::from)
            .collect()
    };
    let addresses = || host.run(&format!("ip -o address show dev {port} scope global"));
    let before =
        until(routes, |all| all.iter().filter(|it| it.starts_with("local fd99")).count() == 4);
    let sourced = || host.run("ip -6 route show fd50::/64");
    host.run("ip route add fd50::/64 dev s0 src fd99:0:3::1");
    let route = sourced();
    let held = addresses();
    let section = Pod::ip_vrf("tenant", ROUTER, std::slice::from_ref(&port));
    let mut rig = Rig::on(star, &[100.0], "", &section);
    until(routes, BTreeSet::is_empty);
    for target in
        ["10.99.1.2", "10.99.1.9", "10.99.2.9", "fd99:0:1::2", "fd99:0:1::9", "fd99:0:2::9"]
    {
        rig.star.wait_for_target(&rig.weir, target, &[1.0]);
        rig.star.send_flows(target, 5).assert_complete();
    }

    rig.star.forwarding.clear();
    rig.star.neighbors.fill(String::new());
    rig.weir.restart(&rig.star.config());
    until(routes, |all| *all == before);
    until(|| (addresses(), sourced()), |now| (&now.0, &now.1) == (&held, &route));
    host.run(&format!(
        "ip address flush dev {port}; ip route flush dev {port}; ip -6 route flush dev {port}"
    ));
    until(routes, BTreeSet::is_empty);
}

#[test]
fn a_refused_reload_takes_no_subnet_from_the_underlay() {
    let star = Star::new(1);
    let spare = star.host().connect_unnumbered(&star.host().sibling("spare"));
    let _in_the_way = if kernel() < (6, 6) {
        drop(spare.near.crowd());
        None
    } else {
        let keys = "port = 1790\npin-dir = '/sys/fs/bpf/other'";
        let config = format!("[router]\nasn = 1\nid = '{OWN}'\n{keys}\n[evpn]\nvtep = '{OWN}'\n");
        star.host().run(&format!("ip address add {OWN}/32 dev lo"));
        let section = Pod::mac_vrf("red", BRIDGE, &["spare".into()]);
        let mut other = Weir::start(star.host(), &(config + &section));
        other.stop(Signal::SIGTERM);
        star.host().run("rm -r /run/weir");
        Some(other)
    };
    let config = format!("[router]\nasn = 65000\nid = '{OWN}'\nredistribute = ['connected']\n");
    let mut weir = Weir::start(star.host(), &config);
    weir.wait_for_paths("10.0.0.0/24", 1);
    let section = Pod::mac_vrf("blue", BRIDGE, &["client".into(), "spare".into()]);
    let refusal = weir.reload(&format!("{config}[evpn]\nvtep = '{OWN}'\n{section}")).unwrap_err();
    assert!(refusal.contains("spare"), "{refusal}");
    star.host().run("ip address add 198.51.100.1/24 dev s0");
    weir.wait_for_paths("198.51.100.0/24", 1);
    assert_eq!(weir.paths("10.0.0.0/24").len(), 1);
}

#[test]
fn no_remote_frame_reaches_the_host_while_its_vrf_goes() {
    for is_unloaded in [false, true] {
        let mut rig = Rig::new(&bridged(""));
        let inner = rig.to([0xff; 6]).udp(18);
        let (frame, done) = (rig.tunneled(PES[0], BRIDGE, &inner), AtomicBool::new(false));
        let (sender, stack) =
            (Tap::sender(&rig.star.links[0].far), Tap::in_stack(rig.star.host(), 0x0800));
        let mut leaked = 0;
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for _ in (0..200_000).take_while(|_| !done.load(Ordering::Relaxed)) {
                    sender.offer(&frame);
                    std::thread::sleep(std::time::Duration::from_micros(200));
                    leaked += stack.drain().iter().filter(|seen| **seen == inner).count();
                }
            });
            rig.star.forwarding.clear();
            rig.star.neighbors.fill(String::new());
            let outcome = if is_unloaded {
                rig.weir.try_cli("unload")
            } else {
                rig.weir.reload(&rig.star.config())
            };
            done.store(true, Ordering::Relaxed);
            outcome.unwrap();
        });
        assert_eq!(leaked + stack.drain().iter().filter(|seen| **seen == inner).count(), 0);
    }
}

#[test]
fn a_vxlan_device_that_loses_its_name_or_its_program_is_replaced() {
    let mut rig = Rig::new(&bridged(""));
    rig.announce(0, &pe(0).multicast(BRIDGE), &[target(BRIDGE)]);
    until(|| rig.weir.cli("show evpn-routes"), |routes| routes.contains(PES[0]));
    rig.weir.wait_until_settled();
    let device = End { interface: "weir-vxlan".into(), ..rig.star.uplink.far.clone() };
    let assert_is_guarded = |rig: &Rig| {
        let list = || rig.star.host().run("ip -brief link show up type vxlan");
        until(list, |all| all.starts_with("weir-vxlan") && all.lines().count() == 1);
        let inner = rig.to([0xff; 6]).udp(18);
        let (stack, client) =
            (Tap::in_stack(&device.host, 0x0800), Tap::open(&rig.star.uplink.near));
        // Only that device's program floods what comes out of a tunnel.
        let sender = Tap::sender(&rig.star.links[0].far);
        deliver(&sender, &[rig.tunneled(PES[0], BRIDGE, &inner)], &[client]).assert_complete();
        assert!(!stack.drain().contains(&inner));
    };
    // The agent would bring it up again at once.
    rig.weir.process.signal(Signal::SIGSTOP);
    ["down", "name spare"].into_iter().for_each(|change| device.set(change));
    device.host.run("ip link set dev spare up");
    rig.weir.process.signal(Signal::SIGCONT);
    assert_is_guarded(&rig);

    rig.weir.stop(Signal::SIGKILL);
    let pin = format!("/sys/fs/bpf/weir/*tenant*{}", device.index());
    device.host.run(&format!("rm {pin}; tc qdisc delete dev weir-vxlan clsact || true"));
    let _make_room = device.crowd();
    let address = || device.host.try_run("cat /sys/class/net/weir-vxlan/address").ok();
    let old = address();
    rig.weir.restart(&rig.star.config());
    rig.weir.process.wait_for_log("Weir replaces that interface");
    until(address, |new| new.is_some() && *new != old);
    assert_is_guarded(&rig);
}

#[test]
fn a_port_that_has_no_room_for_the_program_is_refused() {
    let mut star = Star::new(1);
    star.host().run(&format!("ip address add {OWN}/32 dev lo"));
    star.forwarding = format!("[evpn]\nvtep = '{OWN}'\n{}", bridged(""));
    let refuses = |cause| star.host().assert_refuses("", &star.config(), &["to client: ", cause]);
    if kernel() < (6, 6) {
        for (qdisc, cause) in [("ingress", "ingress qdisc"), ("ingress_block 7 clsact", "block")] {
            star.host().run(&format!("tc qdisc add dev client {qdisc}"));
            refuses(cause);
            star.host().run("tc qdisc delete dev client parent ffff:fff1");
        }
    }
    let _make_room = star.uplink.far.crowd();
    refuses(if kernel() < (6, 6) { "priority 1" } else { "tcx programs" });
    star.host().write(Weir::CONFIG, &star.config());
    let findings = star.host().findings(Weir::CONFIG);
    let is_it = |it: &serde_json::Value| it["found"].as_str().unwrap().contains("cannot attach");
    assert!(findings.iter().any(is_it), "{findings:?}");
}

#[test]
fn one_that_loses_its_room_is_kept_down() {
    let mut rig = Rig::build(&[100.0], "xdp-mode = 'generic'", &bridged(""));
    let (link, port) = (&rig.star.uplink, &rig.star.uplink.far);
    port.set("down");
    port.set("name spare");
    rig.weir.process.wait_for_log("client: the interface is absent");
    let make_room = End { interface: "spare".into(), ..port.clone() }.crowd();
    port.host.run("ip link set dev spare name client");
    let count = |words| rig.weir.process.log().matches(words).count();
    for attempt in 1..=2 {
        port.set("up");
        until(|| count("client: Weir keeps it down"), |count| *count == attempt);
        until(|| link.near.has_carrier(), |has_carrier| !has_carrier);
    }
    assert_eq!(count("Weir leaves it to the kernel"), 0);

    // The next agent starts, and knows what it has to bring up.
    rig.weir.restart(&rig.star.config());
    assert!(!link.near.has_carrier());
    make_room(port);
    until(|| link.near.has_carrier() && port.has_carrier(), |has_carrier| *has_carrier);
    assert_sealed(link, &[port.mac()]);
}

#[test]
fn a_port_of_the_underlay_gets_its_program_once_there_is_room() {
    let star = Star::new(1);
    let (weir, _speakers) = star.start_with(&[1.0]);
    let port = &star.uplink.far;
    port.set("down");
    port.set("name spare");
    weir.process.wait_for_log("client: the interface is absent");
    let make_room = End { interface: "spare".into(), ..port.clone() }.crowd();
    // Among filters, the underlay's program has a place at the back.
    let last = "ingress prio 0xf000";
    if kernel() < (6, 6) {
        port.host.run(&format!("tc filter add dev spare {last} protocol all u32 match u32 0 0"));
    }
    port.host.run("ip link set dev spare name client");
    weir.process.wait_for_log("client: Weir leaves it to the kernel");
    make_room(port);
    if kernel() < (6, 6) {
        port.host.run(&format!("tc filter delete dev client {last}"));
    }
    until(|| weir.port("client").ingress.hook, |hook| *hook != Hook::Kernel);
}

#[test]
fn a_member_that_has_no_room_is_kept_down_alone_and_until_the_unload() {
    let star = Star::wired(1, |router, other, server| match server {
        Some(_) => router.connect(other),
        None => router.connect_unnumbered(other).bridged().numbered(),
    });
    let mut rig = Rig::on(star, &[100.0], "", &Pod::mac_vrf("blue", BRIDGE, &["br-client".into()]));
    rig.announce(0, &pe(0).multicast(BRIDGE), &[target(BRIDGE)]);
    until(|| rig.weir.cli("show evpn-routes"), |routes| routes.contains(PES[0]));
    let host = rig.star.host();
    let late = host.connect_unnumbered(&host.sibling("late"));
    let _make_room = late.near.crowd();
    host.run("ip address add fd77::1/64 dev late nodad");
    late.near.set("master br-client");
    rig.weir.process.wait_for_log("late: Weir keeps it down");
    until(|| late.far.has_carrier(), |has_carrier| !has_carrier);
    rig.weir.wait_until_settled();
    rig.send(&rig.to([0xff; 6]).flows(5)).assert_complete();
    rig.weir.cli("unload");
    until(|| late.far.has_carrier(), |has_carrier| *has_carrier);
    assert!(host.run("ip address show dev late").contains("fd77::1"));
}

#[test]
fn ports_that_appear_together_are_sealed_before_each_has_its_xdp() {
    let star = Star::new(1);
    let tenant = star.host().sibling("tenant");
    let links = [(); 6].map(|()| star.host().connect_unnumbered(&tenant));
    let names = links.each_ref().map(|link| link.near.interface.clone());
    let rig = Rig::on(star, &[100.0], "", &Pod::mac_vrf("blue", BRIDGE, &names));
    let hooks = || {
        let ports = rig.weir.counters().ports.into_iter().filter(|it| names.contains(&it.name));
        ports.map(|port| port.ingress.hook).collect::<Vec<_>>()
    };
    for name in &names {
        rig.star.host().run(&format!("ip link delete {name}"));
    }
    until(hooks, |all| all.iter().all(|&hook| hook == Hook::Kernel));
    rig.weir.process.signal(Signal::SIGSTOP);
    links.iter().for_each(|link| link.create());
    rig.weir.process.signal(Signal::SIGCONT);
    until(hooks, |all| all.iter().all(|&hook| hook == veth_hook()));
    // The agent has gone on with its work, and so has given a verdict, while the verifier ran.
    let log = rig.weir.process.log();
    assert!(log.contains(&format!("{}: tc forwards what arrives", names[5])), "{log}");
    assert_sealed(&links[5].reversed(), &[links[5].near.mac()]);
}
