//! Moving from FRR on a leaf that has VRFs and a VLAN-aware bridge, which only Debian's kernels can make.

use weir_lab::{Host, Tenant, Weir};
use weir_routing::config::Config;

/// The devices as Cumulus Linux makes them: one bridge, one VXLAN device, and a macvlan for the anycast gateway.
const DEVICES: &str = "ip address add 10.255.0.1/32 dev lo
    ip link add name RED up type vrf table 10; ip link add name BLUE up type vrf table 11
    ip link add name bridge up type bridge vlan_filtering 1 vlan_default_pvid 0
    ip link add name vxlan48 up master bridge type vxlan external local 10.255.0.9 dstport 4789
    bridge link set dev vxlan48 vlan_tunnel on
    for pair in 110:10 120:20 401:4001 402:4002; do
        bridge vlan add dev bridge vid ${pair%:*} self; bridge vlan add dev vxlan48 vid ${pair%:*}
        bridge vlan add dev vxlan48 vid ${pair%:*} tunnel_info id ${pair#*:}
    done
    for pair in bond1:110 swp2:120; do
        ip link set dev ${pair%:*} master bridge; bridge vlan add dev ${pair%:*} vid ${pair#*:} pvid untagged
    done
    bridge vlan add dev bond1 vid 120
    for pair in 110:RED 401:RED 402:BLUE; do
        ip link add link bridge name vlan${pair%:*} up master ${pair#*:} type vlan id ${pair%:*}
    done
    ip link add link vlan110 name vlan110-v0 address 02:00:00:00:00:0a up master RED type macvlan
    ip address add 10.1.10.2/24 dev vlan110; ip address add 10.1.10.1/24 dev vlan110-v0
    ip link set dev swp3 master BLUE; ip address add 10.2.30.1/24 dev swp3";

#[test]
fn the_tenants_are_read_from_the_kernels_devices_and_routed_without_them() {
    let leaf = Host::new("leaf");
    let [_spine, bond, _idle, routed] =
        ["swp51", "bond1", "swp2", "swp3"].map(|name| leaf.connect_unnumbered(&leaf.sibling(name)));
    leaf.run("sysctl net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1; ip link set dev swp51 mtu 1550");
    leaf.run(DEVICES);
    let translate = |more: &str| {
        let saved = include_str!("../../../frr/tests/translation/leaf.conf");
        leaf.write("/run/frr.conf", &format!("{saved}{more}"));
        leaf.weir("", "init --from-frr /run/frr.conf 2> /run/notes").unwrap()
    };
    let (text, expected) =
        (translate(""), include_str!("../../../frr/tests/translation/leaf.toml"));
    let [found, expected]: [Config; 2] = [&text, expected].map(|it| it.parse().unwrap());
    assert!(found.evpn == expected.evpn && found.ports() == expected.ports(), "{text}");

    let text =
        translate("router bgp 65101 vrf BLUE\n address-family ipv4 unicast\n  import vrf RED\n");
    leaf.run(
        leaf.read("/run/notes")
            .lines()
            .find(|it| it.contains("remove the devices"))
            .unwrap()
            .rsplit(": ")
            .next()
            .unwrap(),
    );
    leaf.run("ip address add 10.255.0.9/32 dev lo");
    let _weir = Weir::start(&leaf, &text);
    let hosts = [(bond, 10, "10.1.10"), (routed, 11, "10.2.30")].map(|(link, number, subnet)| {
        let host = Tenant::new(vec![link], 7, number);
        host.host().run(&format!(
            "ip address add {subnet}.9/24 dev leaf; ip route replace default via {subnet}.1"
        ));
        host
    });
    hosts[0].reach("10.2.30.9");
}
