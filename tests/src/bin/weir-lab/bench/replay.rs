//! Replaying a real table, and holding the program's lookups against a reference.
//!
//! The lookups are made through test-run, which sends nothing.

use std::collections::HashMap;
use std::io::Read;
use std::net::IpAddr;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use aya::programs::{SchedClassifier, TcAttachType, TestRun, TestRunOptions};
use bgpkit_parser::BgpkitParser;
use ipnet::IpNet;
use weir_lab::frames::Packet;
use weir_lab::{Star, bgp, parse, prefixes, until};

use super::convergence::programmed;
use super::daemon::Daemon;
use super::report::{Report, progress};

const PEERS: usize = 4;
const REDIRECT: u32 = 7;

pub fn run(file: &Path, report: &mut Report) -> Result<()> {
    progress(format!("reading {}", file.display()));
    let table = read(file).with_context(|| format!("cannot read {}", file.display()))?;
    let mut star = Star::new(PEERS);
    star.neighbors.fill("export = 'none'\nallow-own-as = 10".into());
    let (weir, mut speakers) = star.start();

    // Each AS path comes from one peer, so that neighbouring prefixes lead to different ports.
    let mut by_path = HashMap::<_, Vec<_>>::new();
    for (prefix, path) in table.iter() {
        by_path.entry((path, prefix.addr().is_ipv4())).or_default().push(*prefix)
    }
    let (mut reference, mut streams) = (HashMap::new(), vec![Vec::new(); PEERS]);
    for (peer, ((path, _), prefixes)) in (0..PEERS).cycle().zip(by_path) {
        let path = bgp::as_path(&[&speakers[peer].path, &path[..]].concat());
        let next_hop = speakers[peer].end.address_like(prefixes[0].addr());
        streams[peer]
            .extend(prefixes.chunks(150).flat_map(|some| bgp::announcement(some, next_hop, &path)));
        reference.extend(prefixes.into_iter().map(|prefix| (prefix, peer)));
    }
    let began = Instant::now();
    speakers.iter_mut().zip(&streams).for_each(|(speaker, stream)| speaker.send(stream));
    let seconds = (programmed(&weir, table.len())? - began).as_secs_f64();
    weir.wait_until_settled();
    let counters =
        until(|| weir.counters(), |counters| counters.next_hops.iter().all(|to| to.state == "up"));

    progress("checking lookups");
    let lookups = check(&star, &reference)?;
    let headings = "Prefixes | s until all forward | MB | Trie nodes | Lookups, all correct";
    report.table(&format!("A replay of {}.", file.display()), headings);
    let (memory, nodes) = (Daemon::Weir(weir).memory(), counters.tables["trie-nodes"].used);
    report.row(format!("{} | {seconds:.2} | {memory:.0} | {nodes} | {lookups}", table.len()));
    Ok(())
}

/// The lab's own subnets, and what no router forwards to.
fn is_special(prefix: IpNet) -> bool {
    weir_routing::net::is_reserved(prefix)
        || ["10.0.0.0/16", "fd00::/16"].iter().any(|own| parse::<IpNet>(own).contains(&prefix))
}

/// Each prefix's last AS path.
fn read(file: &Path) -> Result<HashMap<IpNet, Vec<u32>>> {
    let mut bytes = std::fs::read(file)?;
    if bytes.starts_with(&[0x1f, 0x8b]) {
        flate2::read::MultiGzDecoder::new(&std::mem::take(&mut bytes)[..])
            .read_to_end(&mut bytes)?;
    }
    let mut table = HashMap::new();
    if let Ok(text) = str::from_utf8(&bytes) {
        for (number, line) in (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty()) {
            let prefix: IpNet =
                line.trim().parse().with_context(|| format!("line {number} is not a prefix"))?;
            table.insert(prefix.trunc(), vec![100_000 + number]);
        }
    } else {
        for element in BgpkitParser::from_reader(&bytes[..]).into_elem_iter() {
            let path =
                element.as_path.and_then(|path| path.to_u32_vec_opt(false)).unwrap_or_default();
            match element.elem_type.is_announce() {
                true => table.insert(
                    element.prefix.prefix.trunc(),
                    path.into_iter().filter(|&asn| asn != 0).take(200).collect(),
                ),
                false => table.remove(&element.prefix.prefix.trunc()),
            };
        }
    }
    table.retain(|prefix, _| !is_special(*prefix));
    ensure!(!table.is_empty(), "it is neither MRT with routes nor a list of prefixes");
    Ok(table)
}

/// Looks up each prefix's first and last address, and those just outside it.
fn check(star: &Star, reference: &HashMap<IpNet, usize>) -> Result<usize> {
    // Test-run refuses the XDP program, which is bound to a driver. tc has the same lookup.
    let attached =
        star.host().enter(|| SchedClassifier::query_tcx("client", TcAttachType::Ingress));
    let info = attached?.1.pop().context("the port has no program")?;
    let program = SchedClassifier::from_program_info(info, "weir_port".into())?;

    let macs = star.links.iter().map(|link| link.far.mac()).collect::<Vec<_>>();
    let ingress = star.uplink.far.index();
    let [v4, v6] = weir_lab::TARGETS.map(|target| star.packet(target));
    let edges = reference.keys().copied().flat_map(prefixes::edges);
    let addresses: Vec<IpAddr> = edges.filter(|&it| !is_special(it.into())).collect();
    star.host().enter(|| {
        for &address in &addresses {
            let covers = std::iter::successors(Some(IpNet::from(address)), IpNet::supernet);
            let peer = covers.filter_map(|cover| reference.get(&cover)).next();
            let wanted = peer.map(|&peer| &macs[peer][..]);
            let frame =
                Packet { to: (address, 9).into(), ..if address.is_ipv4() { v4 } else { v6 } }
                    .udp(8);
            // An `__sk_buff`, of which the tenth and eleventh words are the interface.
            let context =
                [0, 0, 0, 0, 0, 0, 0, 0, 0, ingress, ingress].map(u32::to_ne_bytes).concat();
            let mut out = frame.clone();
            let options = TestRunOptions {
                data_in: Some(&frame),
                data_out: Some(&mut out),
                ctx_in: Some(&context),
                ..TestRunOptions::new()
            };
            let found = (program.test_run(options)?.return_value == REDIRECT).then_some(&out[..6]);
            ensure!(found == wanted, "{address} went to {found:x?}, and not to {wanted:x?}");
        }
        Ok(addresses.len())
    })
}
