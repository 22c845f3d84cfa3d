//! Weir PEs around one spine.

use crate::evpn::FAMILIES;
use crate::{Fabric, Tenant, Weir};

/// PEs named `pe0`, `pe1` and so on, whose VTEPs are `10.255.0.10`, `10.255.0.11` and so on.
pub struct Pod {
    /// The routers.
    pub fabric: Fabric,
    vteps: Vec<&'static str>,
}

impl Pod {
    /// The MAC address that gateways have by default.
    pub const GATEWAY: [u8; 6] = *b"\x02WEIR\x01";

    /// Builds the underlay, whose MTU leaves room for VXLAN. `keys` go into each `[evpn]`.
    pub fn new(pes: usize, keys: &str) -> Self {
        Self::with_vteps(&Vec::from_iter((0..pes).map(Self::vtep)), keys)
    }

    /// The same with other VTEPs, of either family.
    pub fn with_vteps(vteps: &[&'static str], keys: &str) -> Self {
        let mut fabric = Fabric::new("spine");
        for (pe, vtep) in vteps.iter().enumerate() {
            let (name, mtu) = (format!("pe{pe}"), if vtep.contains(':') { 1570 } else { 1550 });
            fabric.peer((&name, FAMILIES), ("spine", FAMILIES)).set_mtu(mtu);
            fabric.host(&name).run(&format!("ip address add {vtep} dev lo"));
            fabric.add_router_keys(&name, &format!("announce = ['{vtep}']"));
            fabric.add_sections(&name, &format!("[evpn]\nvtep = '{vtep}'\n{keys}"));
        }
        Self { fabric, vteps: vteps.into() }
    }

    /// A PE's VTEP.
    pub fn vtep(pe: usize) -> &'static str {
        ["10.255.0.10", "10.255.0.11", "10.255.0.12", "10.255.0.13"][pe]
    }

    /// Adds sections to a PE's configuration.
    pub fn add(&mut self, pe: usize, sections: &str) {
        self.fabric.add_sections(&format!("pe{pe}"), sections);
    }

    /// The section of an IP-VRF whose target is its VNI.
    pub fn ip_vrf(name: &str, vni: u32, ports: &[String]) -> String {
        format!(
            "[[evpn.ip-vrf]]\nname = '{name}'\nvni = {vni}\nroute-target = '65000:{vni}'\ninterfaces = {ports:?}\n"
        )
    }

    /// The same of a MAC-VRF.
    pub fn mac_vrf(name: &str, vni: u32, ports: &[String]) -> String {
        Self::ip_vrf(name, vni, ports).replace("ip-vrf", "mac-vrf")
    }

    /// The gateway's addresses on a subnet, as a list.
    pub fn gateways(subnet: u8) -> String {
        format!("['10.{subnet}.0.1/24', 'fd01:{subnet}::1/64']")
    }

    /// Makes a host with a link to each of these PEs.
    pub fn tenant(&mut self, name: &str, pes: &[usize], subnet: u8, number: u8) -> Tenant {
        let host = self.fabric.host(name);
        let connect = |pe| self.fabric.host(&format!("pe{pe}")).connect_unnumbered(&host);
        Tenant::new(pes.iter().map(connect).collect(), subnet, number)
    }

    /// Starts every router, and waits until each PE has the others' routes and reaches them.
    pub fn start(&mut self) {
        self.fabric.start();
        for (pe, vtep) in self.vteps.iter().enumerate().filter(|_| self.vteps.len() > 1) {
            self.fabric.weir("spine").wait_for_weights(vtep, &[(&format!("pe{pe}"), 1.0)]);
            for other in (0..self.vteps.len()).filter(|&other| other != pe) {
                self.pe(other).wait_for_weights(vtep, &[("spine", 1.0)]);
            }
        }
        self.settle();
    }

    /// Waits until every router has every EVPN route, and has acted on it.
    pub fn settle(&self) {
        let state = || {
            let counters = self.fabric.routers().map(Weir::counters);
            Vec::from_iter(counters.map(|it| (it.evpn_routes, it.converging, it.mirror_backlog)))
        };
        crate::until(state, |all| all.iter().all(|one| *one == (all[0].0, false, 0)));
    }

    /// A running PE.
    pub fn pe(&self, pe: usize) -> &Weir {
        self.fabric.weir(&format!("pe{pe}"))
    }

    /// A running PE, to stop or to reload.
    pub fn pe_mut(&mut self, pe: usize) -> &mut Weir {
        self.fabric.weir_mut(&format!("pe{pe}"))
    }
}
