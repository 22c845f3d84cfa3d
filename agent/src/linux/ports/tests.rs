use weir_common::port::STACK_CELLS;
use weir_routing::host::Address;

use super::*;
use crate::linux::kernel::{BondPolicy, Change, Membership};

const NIC: XdpFeatures = XdpFeatures {
    native: true,
    redirects: true,
    multi_buffer: false,
    redirect_target: false,
    multi_buffer_target: false,
    vlan_tag: false,
};

fn link(name: &str, kind: LinkKind) -> Link {
    let (name, mac, driver) = (name.into(), Some([2; 6]), "igb".into());
    Link { name, kind, driver, mac, mtu: 1500, has_carrier: true, ..Link::default() }
}

fn vlan(name: &str, lower: u32) -> Link {
    let (lower, tag) = (Some(LinkIndex(lower)), Tag::new(0x8100, 10));
    link(name, LinkKind::Vlan { lower, tag, maps_priority: false, keeps_tag: false })
}

fn member(name: &str, bond: u32, membership: Membership) -> Link {
    let (controller, membership) = (Some(LinkIndex(bond)), Some(membership));
    Link { controller, membership, ..link(name, LinkKind::Device) }
}

/// A host with these interfaces from index 1 on, whose NICs run XDP on single buffers.
fn host(links: impl IntoIterator<Item = Link>) -> Host {
    let mut host = Host::default();
    for (index, link) in (1..).map(LinkIndex).zip(links) {
        host.apply(Change::Features(index, (link.kind == LinkKind::Device).then_some(NIC)));
        host.apply(Change::Link(index, Some(link)));
    }
    host
}

fn settings(ports: &[&str], more: &str) -> Vec<Settings> {
    let text = format!(
        "[router]\nasn = 1\nid = '192.0.2.1'\n[forwarding]\ninterfaces = {ports:?}\n{more}"
    );
    Settings::all(&text.parse().unwrap(), &Host::default())
}

fn ingress(host: &Host, port: &str, more: &str) -> Result<(), Obstacle> {
    foresee(&settings(&[port], more), host, |_| false).remove(0).ingress
}

fn bond(policy: BondPolicy, members: &[Membership]) -> Host {
    let members = members.iter().enumerate().map(|(at, &it)| member(&format!("eth{at}"), 1, it));
    host([link("bond", LinkKind::Bond(policy)), vlan("bond.10", 1)].into_iter().chain(members))
}

fn cells(host: &Host) -> Option<[LinkIndex; STACK_CELLS]> {
    Stack::of(LinkIndex(1), false, host).unwrap().cells(host)
}

fn set_carrier(host: &mut Host, index: u32, has_carrier: bool) {
    let link = Link { has_carrier, ..host.links[&LinkIndex(index)].clone() };
    host.apply(Change::Link(LinkIndex(index), Some(link)));
}

#[test]
fn xdp_runs_on_the_devices_below_a_vlan_or_a_bond() {
    let host = bond(BondPolicy::Hashed, &[Membership::Active; 2]);
    for (ports, role) in [(&["bond"][..], Role::Untagged), (&["bond.10", "bond"], Role::Trunk)] {
        let (_, devices) = plan(&settings(ports, ""), &host);
        assert_eq!(devices, [3, 4].map(|at| (LinkIndex(at), role)).into());
    }
    assert_eq!(ingress(&host, "eth0", ""), Err(Obstacle::Member("bond".into())));
    let host = bond(BondPolicy::Other, &[Membership::Active]);
    assert_eq!(ingress(&host, "bond.10", ""), Err(Obstacle::BondMode("bond".into())));
}

#[test]
fn a_nic_in_a_vrf_gets_no_program_even_for_a_vlan_that_is_outside_it() {
    let inside = Link { controller: Some(LinkIndex(1)), ..link("eth0", LinkKind::Device) };
    let host = host([link("mgmt", LinkKind::Vrf), inside, vlan("eth0.10", 2)]);
    assert!(plan(&settings(&["eth0", "eth0.10"], ""), &host).1.is_empty());
    let hook = |port| ingress(&host, port, "").unwrap_err().hook();
    assert_eq!([hook("eth0"), hook("eth0.10")], [Hook::Kernel, Hook::Tc]);
}

#[test]
fn xdp_stays_off_a_device_that_would_hide_a_tag_or_cut_a_frame() {
    let of = |link: Link| ingress(&host([link]), "eth0", "").map_err(|it| it.to_string());
    let nic = || link("eth0", LinkKind::Device);
    assert_eq!(of(Link { strips_tags: Offload::On, ..nic() }), Ok(()));
    assert!(of(Link { strips_tags: Offload::Fixed, ..nic() }).unwrap_err().contains("VLAN tags"));
    assert!(of(link("eth0", LinkKind::Veth)).unwrap_err().contains("Linux 6.8"));
    assert!(of(Link { mtu: 65_000, ..nic() }).unwrap_err().contains("MTU of 65000"));
}

#[test]
fn while_a_running_device_strips_tags_tc_forwards_for_it() {
    let host = host([Link { strips_tags: Offload::On, ..link("eth0", LinkKind::Device) }]);
    let ports = settings(&["eth0"], "");
    let verdict = |sees_tags| {
        plan(&ports, &host).0[0].verdict(&ports[0], &host, |_| Some(Attachment::Running(sees_tags)))
    };
    assert_eq!(verdict(true).ingress, Ok(()));
    assert_eq!(verdict(false).ingress, Err(Obstacle::StripsTags("eth0".into())));
}

#[test]
fn on_a_kernel_that_does_not_tell_only_known_drivers_are_trusted() {
    let with = |driver: &str| Host {
        features: None,
        ..host([Link { driver: driver.into(), ..link("eth0", LinkKind::Device) }])
    };
    assert_eq!(ingress(&with("ice"), "eth0", ""), Ok(()));
    assert!(matches!(ingress(&with("nfp"), "eth0", ""), Err(Obstacle::UnknownDriver { .. })));
    assert_eq!(ingress(&with("nfp"), "eth0", "xdp-mode = 'native'"), Ok(()));
}

#[test]
fn a_member_that_fails_moves_only_its_own_cells_and_evenly() {
    for count in [2, 3, 4, 6, 8] {
        let mut host = bond(BondPolicy::Hashed, &vec![Membership::Active; count]);
        let before = cells(&host).unwrap();
        set_carrier(&mut host, 3, false);
        let after = cells(&host).unwrap();
        assert!(before.iter().zip(after).all(|(&was, is)| is.0 != 3 && (was.0 == 3 || was == is)));
        for device in 4..3 + count as u32 {
            let own = after.iter().filter(|cell| cell.0 == device).count();
            assert!(own.abs_diff(STACK_CELLS / (count - 1)) <= 1);
        }
    }
}

#[test]
fn only_an_active_backup_bond_falls_back_on_a_member_that_stands_by() {
    for (policy, fallback) in [(BondPolicy::ActiveBackup, Some(5)), (BondPolicy::Hashed, None)] {
        let mut host = bond(policy, &[Membership::Active, Membership::Failed, Membership::Backup]);
        assert_eq!(cells(&host), Some([LinkIndex(3); STACK_CELLS]));
        set_carrier(&mut host, 3, false);
        assert_eq!(cells(&host), fallback.map(|it| [LinkIndex(it); STACK_CELLS]));
    }
}

#[test]
fn a_vlan_and_its_bond_are_down_as_soon_as_the_last_member_is() {
    let mut host = bond(BondPolicy::Hashed, &[Membership::Active; 2]);
    for (member, has_carrier, is_up) in [(3, false, true), (4, false, false), (3, true, true)] {
        set_carrier(&mut host, member, has_carrier);
        assert_eq!([1, 2].map(|at| host.is_up(LinkIndex(at))), [is_up; 2]);
    }
}

fn tenant(ports: &[&str]) -> String {
    format!(
        "[evpn]\nvtep = '192.0.2.1'\n[[evpn.mac-vrf]]\nname = 'a'\nvni = 1\nroute-target = '1:1'\ninterfaces = {ports:?}"
    )
}

#[test]
fn no_port_runs_over_a_member_of_a_tenants_bridge() {
    let member = Link { controller: Some(LinkIndex(1)), ..link("eth0", LinkKind::Device) };
    let host = host([link("br", LinkKind::Bridge), member, vlan("eth0.10", 2)]);
    let verdicts = foresee(&settings(&["eth0.10"], &tenant(&["br"])), &host, |_| false);
    assert_eq!(verdicts[0].ingress, Err(Obstacle::OverTenant("eth0".into())));
    assert_eq!(verdicts[1].ingress.as_ref().unwrap_err().hook(), Hook::Tc);
}

#[test]
fn without_btf_a_nic_that_can_hide_the_tag_of_a_tenant_or_a_vrf_is_left_to_tc() {
    let private = Err(Obstacle::PrivateVlan { device: "eth0".into(), vlan: "eth0.10".into() });
    for (strips_tags, expected) in [(Offload::Off, private), (Offload::Absent, Ok(()))] {
        let nic = Link { strips_tags, ..link("eth0", LinkKind::Device) };
        let with_vlan = host([nic.clone(), vlan("eth0.10", 1)]);
        assert_eq!(ingress(&with_vlan, "eth0", &tenant(&["eth0.10"])), expected);
        assert_eq!(ingress(&with_vlan, "eth0", ""), Ok(()));
        let with_btf = Host { has_btf: true, ..with_vlan };
        assert_eq!(ingress(&with_btf, "eth0", &tenant(&["eth0.10"])), Ok(()));
        let managed = Link { controller: Some(LinkIndex(3)), ..vlan("eth0.10", 1) };
        let with_vrf = host([nic, managed, link("mgmt", LinkKind::Vrf)]);
        assert_eq!(ingress(&with_vrf, "eth0", ""), expected);
    }
}

#[test]
fn an_address_in_a_vrf_is_not_the_underlays() {
    let managed = Link { controller: Some(LinkIndex(2)), ..link("eth0", LinkKind::Device) };
    let mut host = host([managed, link("mgmt", LinkKind::Vrf), link("eth1", LinkKind::Device)]);
    let subnet: ipnet::IpNet = "10.0.0.1/24".parse().unwrap();
    let held =
        |link| Address { link: LinkIndex(link), address: subnet.addr(), subnet: subnet.trunc() };
    host.apply(Change::Addresses([1, 2, 3].map(held).into()));
    assert_eq!(host.link_of(subnet.addr()), Some(LinkIndex(3)));
}
