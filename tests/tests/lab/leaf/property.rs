//! Random leaves, VLANs, segments and failures: a frame never leaves its tenant, and each broadcast reaches each host
//! exactly once.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fastrand::Rng;
use weir_lab::eventually;

use super::*;

const HOSTS: usize = 6;
const DOMAINS: usize = 4;
const ROUNDS: usize = 8;

/// A host's link to a PE.
struct Cable {
    host: usize,
    pe: usize,
    link: Link,
    tap: Tap,
}

/// What one round configures and breaks.
#[derive(Debug)]
struct Plan {
    /// Each domain's VLAN on each PE.
    vlans: Vec<Vec<u16>>,
    /// Each host's domains, and whether it has that one untagged.
    hosts: Vec<BTreeMap<usize, bool>>,
    /// The keys of each host's segment.
    segments: Vec<String>,
    /// The cables that are pulled.
    pulled: Vec<bool>,
    /// The PE that has lost its uplink.
    cut_off: Option<usize>,
}

struct World {
    pod: Pod,
    pes: usize,
    cables: Vec<Cable>,
    /// The domain of each frame that has been sent, by its tag.
    sent: BTreeMap<[u8; 8], usize>,
}

impl World {
    fn new(rng: &mut Rng) -> Self {
        let pes = rng.usize(3..=4);
        let (mut pod, mut cables) = (Pod::new(pes, "df-wait = '0s'"), Vec::new());
        for host in 0..HOSTS {
            for pe in (0..rng.usize(1..=3)).map(|_| rng.usize(..pes)) {
                let link = silent_link(&mut pod, pe, &format!("h{host}"));
                cables.push(Cable { host, pe, tap: Tap::with_tags(&link.far), link });
            }
        }
        pod.start();
        Self { pod, pes, cables, sent: BTreeMap::new() }
    }

    fn plan(&self, rng: &mut Rng) -> Plan {
        let vlans = (0..self.pes).map(|_| {
            let mut ids = Vec::from_iter(1..=6);
            rng.shuffle(&mut ids);
            ids
        });
        let vlans = vlans.collect();
        let hosts = (0..HOSTS).map(|_| {
            let (count, untagged) = (rng.usize(1..=DOMAINS), rng.usize(..2 * DOMAINS));
            BTreeMap::from_iter(
                rng.choose_multiple(0..DOMAINS, count).into_iter().map(|it| (it, it == untagged)),
            )
        });
        let hosts = hosts.collect();
        let segments = (0..HOSTS).map(|_| {
            let mode = ["all-active", "all-active", "single-active"][rng.usize(..3)];
            let algorithm = ["modulo", "hrw", "preference", "lowest-preference"][rng.usize(..4)];
            format!("mode = '{mode}'\ndf-algorithm = '{algorithm}'\ndf-bandwidth = {}\ndf-ac-influenced = {}", rng.bool(), rng.bool())
        });
        let segments = segments.collect();
        let pulled = self.cables.iter().map(|_| rng.u8(..5) == 0).collect();
        Plan {
            vlans,
            hosts,
            segments,
            pulled,
            cut_off: Some(rng.usize(..3 * self.pes)).filter(|&it| it < self.pes),
        }
    }

    fn has_segment(&self, host: usize) -> bool {
        self.cables.iter().filter(|it| it.host == host).count() > 1
    }

    fn ports(&self, pe: usize, test: impl Fn(usize) -> bool) -> Vec<&String> {
        self.cables
            .iter()
            .filter(|it| it.pe == pe && test(it.host))
            .map(|it| &it.link.near.interface)
            .collect()
    }

    fn apply(&mut self, plan: &Plan) {
        for pe in 0..self.pes {
            let mut config = self.pod.fabric.config(&format!("pe{pe}"));
            for domain in 0..DOMAINS {
                let [tagged, untagged] = [false, true]
                    .map(|it| self.ports(pe, |host| plan.hosts[host].get(&domain) == Some(&it)));
                config += &format!(
                    "[[evpn.mac-vrf]]\nname = 'd{domain}'\nvni = 10{domain}\nvlan = {}\ninterfaces = {tagged:?}\nuntagged = {untagged:?}\n",
                    plan.vlans[pe][domain]
                );
            }
            for host in (0..HOSTS).filter(|&it| self.has_segment(it)) {
                let ports = self.ports(pe, |it| it == host);
                if !ports.is_empty() {
                    config += &format!(
                        "[[evpn.segment]]\nesi = '00:1{host}:22:33:44:55:66:77:88:99'\ninterfaces = {ports:?}\n{}\n",
                        plan.segments[host]
                    );
                }
            }
            self.pod.pe_mut(pe).reload(&config).unwrap();
            self.pod
                .fabric
                .link(&format!("pe{pe}"), "spine")
                .far
                .set(if plan.cut_off == Some(pe) { "down" } else { "up" });
        }
        for (cable, is_pulled) in self.cables.iter().zip(&plan.pulled) {
            cable.link.far.set(if *is_pulled { "down" } else { "up" });
        }
    }

    /// Whether a cable is meant to have carrier.
    fn is_live(&self, plan: &Plan, at: usize) -> bool {
        let Cable { host, pe, .. } = self.cables[at];
        !(plan.pulled[at] || plan.cut_off == Some(pe) && self.has_segment(host))
    }

    /// Sends a frame on each live cable in each of its host's domains, to all or to the next host there. Then holds
    /// what arrives against the plan.
    fn probe(&mut self, plan: &Plan, is_unicast: bool) -> Result<(), String> {
        let live = Vec::from_iter(
            (0..self.cables.len()).filter(|&at| self.is_live(plan, at)).map(|at| &self.cables[at]),
        );
        let vlan = |cable: &Cable, domain: usize| {
            plan.hosts[cable.host]
                .get(&domain)
                .map(|untagged| (!untagged).then_some(plan.vlans[cable.pe][domain]))
        };
        let (mac, is_apart) = (
            |host: usize| [2, 0, 0, 0, 0, host as u8],
            |cable: &Cable| plan.cut_off == Some(cable.pe),
        );
        // The hosts that a host's frames in a domain are to reach, and those that they have reached.
        let (mut expected, mut found, mut origins) =
            (BTreeMap::new(), BTreeMap::new(), BTreeMap::new());
        for (at, cable) in live.iter().enumerate() {
            for &domain in plan.hosts[cable.host].keys() {
                let reached = live.iter().filter(|it| {
                    it.host != cable.host
                        && is_apart(it) == is_apart(cable)
                        && vlan(it, domain).is_some()
                });
                let mut hosts = Vec::from_iter(reached.map(|it| it.host));
                hosts.dedup();
                let mut to = ALL;
                if is_unicast {
                    let Some(&next) = hosts.iter().find(|&&it| it > cable.host).or(hosts.first())
                    else {
                        continue;
                    };
                    (to, hosts) = (mac(next), vec![next]);
                }
                // A host that sends to all the PEs of a single-active segment is heard by exactly one.
                let is_single =
                    self.has_segment(cable.host) && plan.segments[cable.host].contains("single");
                if is_single
                    && live[..at].iter().any(|it| (it.host, it.pe) == (cable.host, cable.pe))
                {
                    continue;
                }
                let origin = (cable.host, domain, (!is_single).then_some(at));
                let frame = Packet {
                    macs: (mac(cable.host), to),
                    from: parse("10.1.0.1:1024"),
                    to: parse("10.1.0.255:9000"),
                    ttl: 1,
                    label: 0,
                }
                .udp(18);
                expected.insert(origin, hosts);
                found.insert(origin, Vec::new());
                origins.insert(*frame.last_chunk().unwrap(), origin);
                self.sent.insert(*frame.last_chunk().unwrap(), domain);
                // The cable may have no carrier yet.
                let _ = cable.tap.0.send(&in_vlan(&frame, vlan(cable, domain).unwrap()));
            }
        }
        let deadline = Instant::now() + Duration::from_millis(300);
        loop {
            let is_last = found == expected || Instant::now() > deadline;
            // An agent's answer takes longer than any copy that is still under way.
            self.pod.fabric.routers().for_each(|weir| _ = weir.counters());
            for cable in &self.cables {
                for frame in cable.tap.drain() {
                    let Some((tag, &domain)) = self.sent.get_key_value(frame.last_chunk().unwrap())
                    else {
                        continue;
                    };
                    let id = (frame[12..14] == [0x81, 0])
                        .then(|| u16::from_be_bytes([frame[14], frame[15]]));
                    assert_eq!(
                        Some(id),
                        vlan(cable, domain),
                        "a frame of d{domain} left its tenant, to h{}: {plan:?}",
                        cable.host
                    );
                    if let Some(hosts) = origins.get(tag).and_then(|origin| found.get_mut(origin)) {
                        hosts.push(cable.host);
                        hosts.sort_unstable();
                    }
                }
            }
            if is_last {
                let wrong = expected.iter().find(|(origin, hosts)| found[*origin] != **hosts);
                return wrong.map_or(Ok(()), |(origin, hosts)| {
                    Err(format!(
                        "{origin:?} reached {:?} and not {hosts:?}: {plan:?}",
                        found[origin]
                    ))
                });
            }
        }
    }
}

fn holds_for(seed: u64) {
    let rng = &mut Rng::with_seed(seed);
    let mut world = World::new(rng);
    for _ in 0..ROUNDS {
        let plan = world.plan(rng);
        world.apply(&plan);
        world.cables.iter().for_each(|cable| _ = cable.tap.drain());
        // Tenants must stay apart in every try, and broadcasts must be right once the fabric has converged.
        eventually(|| {
            [false, true, false]
                .into_iter()
                .try_for_each(|is_unicast| world.probe(&plan, is_unicast))
        });
    }
}

#[test]
fn frames_stay_in_their_tenant_and_broadcasts_arrive_once() {
    let seeds = std::env::var("WEIR_SEEDS").map_or(2, |it| parse(&it));
    (0..seeds).for_each(holds_for);
}
