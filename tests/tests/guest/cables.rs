//! The emulated NICs themselves, without Weir.

use weir_lab::frames::Packet;
use weir_lab::{End, Host, Link, Nic, Tap, deliver};

fn assert_carries(link: &Link) {
    for link in [link, &link.reversed()] {
        let frames = Packet::over(link, &link.far.v4.to_string()).flows(100);
        deliver(&Tap::sender(&link.near), &frames, &[Tap::open(&link.far)]).assert_complete();
    }
}

fn settings(End { host, interface, .. }: &End) -> String {
    host.run(&format!(
        "ethtool -k {interface}; cd /sys/class/net/{interface}; cat address mtu speed duplex; ls"
    ))
}

#[test]
fn each_model_carries_frames_follows_its_cable_and_is_clean_when_taken_again() {
    let lab = || {
        let near = Host::new("near");
        Nic::ALL.map(|nic| near.connect_by(&near.sibling(nic.driver()), nic))
    };
    let all_settings = |links: &[Link; 3]| {
        links.each_ref().map(|link| [settings(&link.near), settings(&link.far)])
    };
    let links = lab();
    let defaults = all_settings(&links);
    for (link, nic) in links.iter().zip(Nic::ALL) {
        let End { host, interface, .. } = &link.near;
        let driver = host.run(&format!("ethtool -i {interface}"));
        assert!(driver.starts_with(&format!("driver: {}\n", nic.driver())), "{driver}");
        assert_carries(link);

        link.unplug();
        assert!(!link.near.has_carrier() && !link.far.has_carrier());
        link.plug();
        assert_carries(link);

        link.unplug();
        for End { host, interface, .. } in [&link.near, &link.far] {
            host.run(&format!(
                "ethtool -K {interface} gro off; ip link add br-{interface} type bridge
                ip link set dev {interface} mtu 1400 address 02:00:00:00:00:01 master br-{interface}"
            ));
        }
    }
    drop(links);

    let links = lab();
    assert_eq!(all_settings(&links), defaults);
    links.iter().for_each(assert_carries);
}
