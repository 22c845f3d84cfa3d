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
