//! A leaf-spine fabric of five Weir routers, with wanted against measured shares.

use std::io::IsTerminal;
use std::time::Duration;

use weir_lab::{Fabric, TARGETS, normalised};

const SPINES: [&str; 3] = ["spine1", "spine2", "spine3"];
const PACKETS: usize = 26_000;
const WIDTH: f64 = 48.0;

const PICTURE: &str = r"
                      +- spine1 -+
   client -- leaf1 ---+- spine2 -+--- leaf2 (holds 10.99.0.0/16)
                      +- spine3 -+

   Five Weir routers in network namespaces, speaking eBGP. Each spine
   advertises a link bandwidth, and leaf1 divides traffic by them.";

pub fn run() {
    println!("{PICTURE}");
    let keys = |at: usize| format!("advertise-bandwidth = '{}G'", [100, 400, 800][at]);
    let mut fabric = Fabric::through_spines(&[0, 1, 2].map(|at| (SPINES[at], keys(at))));
    let packet = fabric.packet(TARGETS[0]);
    scene(&fabric, "1. Flows follow the bandwidths", [100.0, 400.0, 800.0], &packet.flows(PACKETS));

    let faster = fabric.config("spine1").replace("100G", "800G");
    fabric.weir_mut("spine1").reload(&faster).expect("a reload");
    let title = "2. spine1 now advertises 800G";
    let before = scene(&fabric, title, [800.0, 400.0, 800.0], &packet.flows(PACKETS));

    fabric.link("spine3", "leaf1").near.set("down");
    let after =
        scene(&fabric, "3. The link to spine3 fails", [800.0, 400.0, 0.0], &packet.flows(PACKETS));
    let disturbed = before.iter().zip(&after).filter(|&(&was, &is)| was != 2 && was != is).count();
    println!("   Flows of the other two spines that changed path: {disturbed}");

    fabric.link("spine3", "leaf1").near.set("up");
    fabric.set_forwarding("leaf1", "mode = 'packet'");
    let spraying = fabric.config("leaf1");
    fabric.weir_mut("leaf1").reload(&spraying).expect("a reload");
    let title = "4. The link is back, and mode = \"packet\" sprays a single flow";
    let order = scene(&fabric, title, [800.0, 400.0, 800.0], &packet.repeated(PACKETS));
    let first: Vec<_> = order.iter().take(20).map(|spine| (spine + 1).to_string()).collect();
    println!("   The spine of each of the first packets: {}", first.join(" "));

    let explain = format!("explain {}", TARGETS[0]);
    println!("\n$ weir {explain}\n{}", fabric.weir("leaf1").cli(&explain));
}

/// Waits for the weights, sends the frames, and draws where they arrived. Returns their spines.
fn scene(fabric: &Fabric, title: &str, gigabits: [f64; 3], frames: &[Vec<u8>]) -> Vec<usize> {
    let on_terminal = std::io::stdout().is_terminal();
    let paint = |code: u8, text: String| {
        if on_terminal { format!("\x1b[{code}m{text}\x1b[0m") } else { text }
    };
    println!("\n{}", paint(1, title.into()));
    let weights: Vec<_> = SPINES.into_iter().zip(gigabits).collect();
    fabric.wait_for("leaf1", &weights);
    for (spine, _) in weights.iter().filter(|(_, rate)| *rate > 0.0) {
        fabric.wait_for(spine, &[("leaf2", 1.0)]);
    }

    let by_kernel = || fabric.routers().map(|router| router.host.kernel_forwarded()).sum::<u64>();
    let before = by_kernel();
    let arrivals = fabric.send(frames, &SPINES.map(|spine| (spine, "leaf2")));
    let counts = arrivals.counts();
    let bar = |share: f64, block: &str| {
        format!("{:5.1}% {}", share * 100.0, block.repeat((share * WIDTH).round() as usize))
    };
    for (((spine, rate), wanted), count) in weights.iter().zip(normalised(&gigabits)).zip(&counts) {
        let rate = if *rate > 0.0 { format!("{rate}G") } else { "down".into() };
        println!("   {spine} {rate:>4}  wanted   {}", paint(36, bar(wanted, "░")));
        let share = *count as f64 / frames.len() as f64;
        println!("                measured {}", paint(32, bar(share, "█")));
    }
    let arrived: usize = counts.iter().sum();
    let (sent, by_kernel) = (frames.len(), by_kernel() - before);
    println!("   {arrived} of {sent} packets arrived; the kernels forwarded {by_kernel}.");
    if on_terminal {
        // Time to read.
        std::thread::sleep(Duration::from_secs(2));
    }
    arrivals.paths()
}
