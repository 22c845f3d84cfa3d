//! A PE that loses the fabric.

use super::*;

#[test]
fn a_pe_without_uplinks_keeps_its_ports_down_until_it_has_routes_again() {
    let mut site = Site::new([""; 3]);
    site.stranger.converse(&site.host);
    let uplink = site.pod.fabric.link("pe2", "spine").clone();
    let ends = [site.host.links[2].far.clone(), site.roommate.links[0].far.clone()];
    let carriers = || ends.each_ref().map(weir_lab::End::has_carrier);

    uplink.unplug();
    until(carriers, |found| *found == [false, true]);
    assert!(site.pod.pe(2).cli("status").contains("cut off"));
    site.wait_for_weights([2.0, 0.0, 1.0]);
    for (sender, packet) in site.packets() {
        sender.send(&packet.flows(1000), &site.host).assert_weights(&[1.0, 1.0, 0.0, 1.0]);
    }

    // A new agent knows why the port is down.
    let config = site.pod.pe(2).config.replace("df-wait", "track-uplinks = 'all'\ndf-wait");
    site.pod.pe_mut(2).stop(Signal::SIGKILL);
    site.pod.pe_mut(2).restart(&config);
    until(carriers, |found| *found == [false, false]);
    uplink.plug();
    until(carriers, |found| *found == [true, true]);
    site.check([2.0, 1.0, 1.0], [1.0; 4]);

    // A port that the operator has set down stays so, and the others are given back.
    site.roommate.links[0].near.set("down");
    uplink.unplug();
    until(carriers, |found| *found == [false, false]);
    site.pod.pe(2).cli("unload");
    until(carriers, |found| *found == [true, false]);
}

#[test]
fn an_uplink_that_fails_with_carrier_takes_the_ports_down_and_a_spines_restart_does_not() {
    let mut site = Site::new([""; 3]);
    let brisk = "[[neighbor]]\nhold-time = '3s'\n";
    let config = site.pod.pe(3).config.replace("[[neighbor]]\n", brisk);
    site.pod.pe_mut(3).restart(&config);
    site.pod.pe(3).wait_until_caught_up();
    let (end, spine) = (site.host.links[3].far.clone(), site.pod.fabric.config("spine"));

    site.pod.fabric.weir_mut("spine").stop(Signal::SIGKILL);
    site.pod.pe(3).wait_for_sessions(0);
    site.pod.pe(3).wait_until_settled();
    assert!(end.has_carrier());
    site.pod.fabric.weir_mut("spine").restart(&spine);
    site.pod.fabric.weir("spine").wait_until_caught_up();
    site.stranger.converse(&site.host);
    site.check([2.0, 1.0, 1.0], [1.0; 4]);

    let uplink = site.pod.fabric.link("pe3", "spine");
    uplink.near.silence();
    uplink.far.silence();
    until(|| end.has_carrier(), |has| !has);
}

#[test]
fn an_agent_that_starts_without_an_uplink_takes_the_segment_down() {
    let mut site = Site::new([""; 3]);
    for (pe, is_restart) in [(2, true), (3, false)] {
        let config = site.pod.pe(pe).config.clone();
        if !is_restart {
            site.pod.pe(pe).cli("unload");
            site.pod.pe_mut(pe).process.wait();
        } else {
            site.pod.pe_mut(pe).stop(Signal::SIGKILL);
        }
        site.pod.fabric.link(&format!("pe{pe}"), "spine").unplug();
        site.pod.pe_mut(pe).restart(&config);
        until(|| site.host.links[pe].far.has_carrier(), |has| !has);
    }
}

#[test]
fn a_pe_whose_neighbours_are_shut_down_keeps_its_ports_down_across_a_restart() {
    let mut site = Site::new([""; 3]);
    let (config, end) = (site.pod.pe(3).config.clone(), site.host.links[3].far.clone());
    let resting = config.replace("[[neighbor]]\n", "[[neighbor]]\nshutdown = true\n");
    site.pod.pe_mut(3).reload(&resting).unwrap();
    until(|| end.has_carrier(), |has| !has);
    site.pod.pe_mut(3).restart(&resting);
    site.pod.pe(3).wait_until_caught_up();
    let status = site.pod.pe(3).try_cli("status").unwrap_or_else(|text| text);
    assert!(status.contains("cut off") && !end.has_carrier(), "{status}");
    site.pod.pe_mut(3).reload(&config).unwrap();
    site.stranger.converse(&site.host);
    site.check([2.0, 1.0, 1.0], [1.0; 4]);
}

#[test]
fn a_static_route_ends_with_the_last_link_of_its_next_hops_segment() {
    let mut site = Site::new([""; 3]);
    let route = "name = 'tenant'\nroute = [{ prefix = '10.99.0.0/16', via = '10.1.0.10' }]";
    site.reconfigure("name = 'tenant'", route);
    site.stranger.converse(&site.host);
    let all = [1, 2, 3].map(|pe| (Pod::vtep(pe), 1.0));
    site.pod.pe(0).wait_for_way("tenant", "10.99.0.1", &all);
    site.host.links.iter().for_each(|link| _ = link.far.set_down());
    site.pod.pe(0).wait_for_way("tenant", "10.99.0.1", &[]);
}

#[test]
fn two_pes_back_to_back_keep_their_ports_when_they_lose_each_other() {
    let mut fabric = weir_lab::Fabric::new("pe0");
    let link = fabric.peer(("pe0", weir_lab::evpn::FAMILIES), ("pe1", weir_lab::evpn::FAMILIES));
    let hosts = [0, 1].map(|pe| {
        let (name, vtep) = (format!("pe{pe}"), Pod::vtep(pe));
        fabric.host(&name).run(&format!("ip address add {vtep} dev lo"));
        fabric.add_router_keys(
            &name,
            if pe == 0 { "redistribute = ['connected']" } else { "announce = ['10.255.0.11']" },
        );
        let bridge = Pod::mac_vrf("lan", 100, &[format!("h{pe}")]);
        fabric.add_sections(
            &name,
            &format!("[evpn]\nvtep = '{vtep}'\ntrack-uplinks = 'all'\n{bridge}rd = '6501{pe}:100'"),
        );
        Tenant::new(
            vec![fabric.host(&name).connect_unnumbered(&fabric.host(&format!("h{pe}")))],
            1,
            10 + pe as u8,
        )
    });
    fabric.start();
    // One of them first comes up alone, and is restarted in that state.
    let config = fabric.config("pe1");
    fabric.weir("pe1").cli("unload");
    fabric.weir_mut("pe1").process.wait();
    link.reversed().unplug();
    for _ in 0..2 {
        fabric.weir_mut("pe1").restart(&config);
        until(|| hosts[1].links[0].far.has_carrier(), |has| !has);
    }
    link.reversed().plug();
    hosts[0].reach(&hosts[1].addresses[0]);
    link.reversed().unplug();
    for is_restart in [false, true] {
        if is_restart {
            fabric.weir_mut("pe1").restart(&config);
        }
        let status = || fabric.weir("pe1").try_cli("status").unwrap_or_else(|text| text);
        until(status, |text| text.contains("cut off"));
        assert!(!status().contains("kept down") && hosts[1].links[0].far.has_carrier());
    }
}

#[test]
fn a_leaf_whose_spine_is_a_pe_too_takes_its_ports_down() {
    let mut pod = Pod::new(2, "track-uplinks = 'all'");
    let hosts = [0, 1].map(|pe| pod.tenant(&format!("h{pe}"), &[pe], 1, 10 + pe as u8));
    (0..2).for_each(|pe| pod.add(pe, &Pod::mac_vrf("lan", 100, &hosts[pe].ports(pe))));
    let (vtep, bridge) = (Pod::vtep(2), Pod::mac_vrf("lan", 100, &[]));
    pod.fabric.host("spine").run(&format!("ip address add {vtep} dev lo"));
    pod.fabric.add_router_keys("spine", "redistribute = ['connected']");
    pod.fabric.add_sections("spine", &format!("[evpn]\nvtep = '{vtep}'\n{bridge}"));
    pod.start();
    hosts[0].converse(&hosts[1]);
    pod.fabric.link("pe0", "spine").unplug();
    until(|| hosts[0].links[0].far.has_carrier(), |has| !has);
    assert!(hosts[1].links[0].far.has_carrier());
}
