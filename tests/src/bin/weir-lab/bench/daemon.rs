//! The BGP daemons that are compared, and what they take of the machine.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use weir_lab::peers::{Bird, Frr};
use weir_lab::{End, PATIENCE, Process, Star, Weir, children, parse};

use super::Options;

/// How long any of them may take.
const DEADLINE: Duration = Duration::from_mins(20);

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Weir,
    Bird,
    Frr,
}

impl Kind {
    /// Weir, and those of some others that are wanted.
    pub fn with(others: &[Self], options: &Options) -> Vec<Self> {
        [Self::Weir].iter().chain(others.iter().filter(|_| !options.weir_only)).copied().collect()
    }

    pub fn name(self) -> &'static str {
        ["Weir", "BIRD", "FRR"][self as usize]
    }
}

pub enum Daemon {
    Weir(Weir),
    Bird(Bird),
    Frr(Frr),
}

impl Daemon {
    /// Starts one as a star's router, with multipath, and an external neighbour at each of `peers`.
    pub fn start(kind: Kind, star: &Star, peers: &[(End, u32)], exports: bool) -> Self {
        let (host, export, own) = (star.host(), if exports { "all" } else { "none" }, Star::ASN);
        let each = |section: &dyn Fn(&End, u32) -> String| {
            peers.iter().map(|(end, asn)| section(end, *asn)).collect::<String>()
        };
        match kind {
            Kind::Weir => {
                let neighbors = each(&|End { v4, .. }, asn| {
                    format!(
                        "[[neighbor]]\naddress = '{v4}'\nremote-asn = {asn}\npassive = true\nexport = '{export}'\n"
                    )
                });
                let ports = star.config().split("[[neighbor]]").next().map(String::from);
                Self::Weir(Weir::start(host, &(ports.unwrap_or_default() + &neighbors)))
            }
            Kind::Bird => {
                let neighbors = each(&|End { v4, .. }, asn| {
                    format!(
                        "protocol bgp {{ local as {own}; neighbor {v4} as {asn}; passive; ipv4 {{ import all; export {export}; }}; }}\n"
                    )
                });
                let kernel = "protocol kernel { merge paths on limit 255; scan time 3600; ipv4 { export all; }; }\n";
                Self::Bird(Bird::start(host, "192.0.2.1", &format!("{kernel}{neighbors}")))
            }
            Kind::Frr => {
                let neighbors =
                    each(&|End { v4, .. }, _| format!("neighbor {v4} peer-group all\n"));
                // With 256 paths FRR 8.4 installs nothing, and by default it delays its first UPDATEs.
                let filter = if exports { "" } else { "neighbor all route-map none out\n" };
                let config = format!(
                    "route-map none deny 1\nexit\nrouter bgp {own}\nbgp router-id 192.0.2.1\nno bgp ebgp-requires-policy\n\
                     coalesce-time 0\nbgp bestpath as-path multipath-relax\nneighbor all peer-group\nneighbor all remote-as external\nneighbor all passive\n\
                     {neighbors}address-family ipv4 unicast\nmaximum-paths 128\n{filter}"
                );
                Self::Frr(Frr::start(host, &config))
            }
        }
    }

    /// The directories in `/proc` of its processes, without the shell that holds them.
    fn processes(&self) -> Vec<String> {
        let process: &Process = match self {
            Self::Weir(weir) => &weir.process,
            Self::Bird(bird) => &bird.process,
            Self::Frr(frr) => &frr.process,
        };
        let (mut found, mut waiting) = (Vec::new(), vec![process.id()]);
        while let Some(id) = waiting.pop() {
            waiting.extend(children(id));
            if ["weir", "bird", "bgpd", "zebra"].contains(&read(&format!("/proc/{id}/comm")).trim())
            {
                found.push(format!("/proc/{id}"));
            }
        }
        found
    }

    /// Megabytes that are resident, with the whole of each BPF map and program.
    pub fn memory(&self) -> f64 {
        let mut bytes = 0;
        for process in self.processes() {
            let mut is_map = false;
            for line in read(&format!("{process}/smaps")).lines() {
                match line.strip_prefix("Rss:") {
                    Some(size) if !is_map => {
                        bytes += 1024 * parse::<u64>(size.trim_end_matches("kB").trim())
                    }
                    _ if line.split(' ').next().is_some_and(|range| range.contains('-')) => {
                        is_map = line.contains("bpf-map")
                    }
                    _ => {}
                }
            }
            let objects = entries(&format!("{process}/fdinfo")).map(|file| read(&file));
            let sizes = objects.filter_map(|text| {
                let field =
                    |name| text.lines().find(|line| line.starts_with(name)).map(String::from);
                let id = field("map_id:").or(field("prog_id:"))?;
                Some((id, parse::<u64>(field("memlock:")?.split('\t').nth(1)?)))
            });
            bytes += sizes.collect::<std::collections::HashMap<_, _>>().values().sum::<u64>();
        }
        bytes as f64 / 1e6
    }

    /// When it last worked, once it has rested and `is_done` holds. Asking it would slow it down.
    pub fn finished(&self, mut is_done: impl FnMut() -> bool) -> Result<Instant> {
        const STEP: Duration = Duration::from_millis(20);
        let (processes, began) = (self.processes(), Instant::now());
        let cpu_time = || {
            let threads = processes.iter().flat_map(|process| entries(&format!("{process}/task")));
            let times = threads.filter_map(|thread| {
                read(&format!("{thread}/schedstat")).split(' ').next()?.parse::<u64>().ok()
            });
            Duration::from_nanos(times.sum())
        };
        let (mut last_busy, mut used) = (began, cpu_time());
        while last_busy.elapsed() < Duration::from_secs(1) || !is_done() {
            let is_in_time = began.elapsed() < DEADLINE && last_busy.elapsed() < PATIENCE;
            ensure!(is_in_time, "the daemon did not finish");
            std::thread::sleep(STEP);
            if std::mem::replace(&mut used, cpu_time()) + STEP / 4 < used {
                last_busy = Instant::now();
            }
        }
        Ok(last_busy)
    }
}

/// Empty if it has gone.
fn read(path: &str) -> String {
    fs::read_to_string(path).unwrap_or_default()
}

fn entries(directory: &str) -> impl Iterator<Item = String> + use<> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries.map(|entry| entry.path().display().to_string())
}
