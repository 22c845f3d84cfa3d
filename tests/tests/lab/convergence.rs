//! Whatever happened on the way, the state at the end is that of a fresh start.

use std::collections::BTreeMap;

use nix::sys::signal::Signal;
use serde_json::Value;
use weir_lab::{Speaker, Star, Weir, bgp, parse, until};

const SERVERS: usize = 4;
const PREFIXES: [&str; 8] = [
    "10.99.0.0/16",
    "10.99.1.0/24",
    "10.99.1.128/25",
    "10.99.1.129/32",
    "fd99::/32",
    "fd99:0:1::/48",
    "fd99:0:1:2::/63",
    "fd99::1/128",
];

#[derive(Clone, Copy, PartialEq)]
enum Wire {
    Up,
    Down,
    Removed,
}

struct World {
    star: Star,
    weir: Weir,
    wires: [Wire; SERVERS],
    speakers: [Option<Speaker>; SERVERS],
    /// What each server offers whenever it has a session.
    offers: [BTreeMap<&'static str, f64>; SERVERS],
}

impl World {
    fn connect(&mut self, server: usize) {
        self.speakers[server] = None;
        if self.wires[server] == Wire::Up {
            // Half of them can restart gracefully.
            let capabilities =
                if server.is_multiple_of(2) { &bgp::graceful_restart(200, true)[..] } else { &[] };
            let mut speaker = Speaker::connect_with(
                &self.star.links[server],
                self.star.asns[server],
                capabilities,
            );
            for (prefix, &rate) in self.offers[server].iter() {
                speaker.announce(prefix, &bgp::gigabits(rate));
            }
            speaker.finish();
            self.speakers[server] = Some(speaker);
        }
    }

    fn set_wire(&mut self, server: usize, wanted: Wire) {
        let link = &self.star.links[server];
        if self.wires[server] == Wire::Removed {
            link.create();
            link.near.add_addresses();
            link.far.add_addresses();
        }
        match wanted {
            Wire::Up => link.far.set("up"),
            Wire::Down => link.far.set("down"),
            Wire::Removed => {
                drop(link.near.host.run(&format!("ip link delete {}", link.near.interface)))
            }
        }
        self.wires[server] = wanted;
        // A session that was made before Weir had heard of the last change would be closed by it.
        until(|| self.weir.counters().ports.remove(server), |port| port.up == (wanted == Wire::Up));
        self.connect(server);
    }

    fn step(&mut self, random: &mut fastrand::Rng) {
        let (server, prefix) = (random.usize(..SERVERS), PREFIXES[random.usize(..PREFIXES.len())]);
        match random.u32(..20) {
            0..3 => self.connect(server),
            3..7 => self.set_wire(
                server,
                [Wire::Up, Wire::Up, Wire::Down, Wire::Removed][random.usize(..4)],
            ),
            7 => {
                self.weir.stop([Signal::SIGTERM, Signal::SIGKILL][random.usize(..2)]);
                self.weir.restart(&self.star.config());
                for server in 0..SERVERS {
                    self.connect(server);
                }
            }
            8..11 if !weir_lab::SERVICES.contains(&prefix) => {
                self.offers[server].remove(prefix);
                self.speakers[server].iter_mut().for_each(|speaker| speaker.withdraw(prefix));
            }
            _ => {
                let rate = f64::from(random.u32(1..800));
                self.offers[server].insert(prefix, rate);
                for speaker in self.speakers[server].iter_mut() {
                    speaker.announce(prefix, &bgp::gigabits(rate));
                }
            }
        }
    }

    /// Everything but numbering and bucket order, once the agent has all that is on offer.
    fn state(&self) -> Vec<String> {
        let (weir, host) = (&self.weir, self.star.host());
        weir.wait_until_caught_up();
        // A port that has just returned gets its XDP program in the background.
        until(
            || weir.counters().ports,
            |all| all.iter().all(|it| it.ingress.hook == weir_lab::veth_hook()),
        );
        let mut lines = Vec::new();
        for prefix in PREFIXES {
            let offered = (0..SERVERS).filter(|&server| self.wires[server] == Wire::Up).filter_map(
                |server| {
                    Some((
                        self.star.links[server].near.interface.as_str(),
                        *self.offers[server].get(prefix)?,
                    ))
                },
            );
            let offered: Vec<_> = offered.collect();
            weir.wait_for_paths(prefix, offered.len());
            if !offered.is_empty() {
                weir.wait_for_weights(prefix, &offered);
            }
            // The last address of a prefix is looked up in the maps themselves.
            let found = weir.explain(&parse::<ipnet::IpNet>(prefix).broadcast().to_string());
            let members = found.group.iter().flat_map(|group| &group.members);
            lines.push(format!(
                "{prefix} {:?} {:?}",
                found.prefix,
                members.map(|m| (m.next_hop.address, m.wanted_share)).collect::<Vec<_>>()
            ));
        }
        let (counters, groups) = (weir.counters(), parse::<Value>(&weir.cli("show groups --json")));
        let sizes = groups
            .as_array()
            .unwrap()
            .iter()
            .map(|group| group["buckets"].as_u64().unwrap().next_power_of_two());
        lines.push(format!(
            "leaked buckets {}",
            u64::from(counters.tables["buckets"].used) - sizes.clone().sum::<u64>()
        ));
        lines.push(format!(
            "leaked groups {}",
            counters.tables["groups"].used as usize - sizes.count()
        ));
        let prefixes_in_groups =
            groups.as_array().unwrap().iter().map(|group| group["prefixes"].as_u64().unwrap());
        lines.push(format!(
            "{} prefixes, {} in groups",
            counters.datapath_prefixes,
            prefixes_in_groups.sum::<u64>()
        ));
        lines.extend(
            ["trie-nodes", "next-hops"]
                .map(|table| format!("{table} {}", counters.tables[table].used)),
        );
        let kernel = host.run(
            "{ ip route show proto 87; ip -6 route show proto 87; } | sed 's/nhid [0-9]*//'
             ip nexthop | wc -l; find /sys/fs/bpf/weir -type f | sort",
        );
        lines.extend(kernel.lines().map(String::from));
        lines
    }
}

fn assert_ends_like_a_fresh_start(seed: u64) {
    let mut star = Star::new(SERVERS);
    star.router = "restart-timeout = '1s'".into();
    let offers = std::array::from_fn(|_| weir_lab::SERVICES.map(|prefix| (prefix, 1.0)).into());
    let weir = Weir::start(star.host(), &star.config());
    let mut world =
        World { star, weir, wires: [Wire::Up; SERVERS], speakers: Default::default(), offers };
    for server in 0..SERVERS {
        world.connect(server);
    }
    let mut random = fastrand::Rng::with_seed(seed);
    for _ in 0..120 {
        world.step(&mut random);
    }
    // A fresh start needs every interface to exist.
    for server in 0..SERVERS {
        if world.wires[server] == Wire::Removed {
            world.set_wire(server, Wire::Up);
        }
    }
    let settled = |world: &World| {
        world.state();
        world.weir.wait_until_settled();
        world.state()
    };
    let after_all = settled(&world);
    assert!(
        after_all.iter().filter(|line| line.starts_with("leaked")).all(|line| line.ends_with(" 0")),
        "{after_all:#?}"
    );

    world.weir.cli("unload");
    world.weir.process.wait();
    world.weir.restart(&world.star.config());
    for server in 0..SERVERS {
        world.connect(server);
    }
    until(
        || {
            world
                .state()
                .into_iter()
                .zip(&after_all)
                .filter(|(fresh, old)| fresh != *old)
                .collect::<Vec<_>>()
        },
        Vec::is_empty,
    );
    assert_eq!(world.state().len(), after_all.len());
}

#[test]
fn flaps_weight_changes_interface_removal_and_restarts_end_like_a_fresh_start() {
    (1..=4).for_each(assert_ends_like_a_fresh_start);
}
