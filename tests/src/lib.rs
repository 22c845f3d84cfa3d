//! A network lab in namespaces, for Weir's tests, demo and benchmark.
//!
//! Each [`Host`] is a nameless network and mount namespace with no way out, and each process dies
//! with its parent. So nothing is left behind however the lab ends, even by SIGKILL. Traffic goes
//! only to addresses that the lab's hosts hold. Everything needs root, and panics on failure.

mod bfd;
pub mod bgp;
mod cable;
mod command;
pub mod evpn;
mod fabric;
pub mod frames;
mod guest;
mod host;
mod intruder;
mod link;
pub mod next_hop;
pub mod peers;
mod pod;
pub mod prefixes;
pub mod stalls;
mod process;
mod router;
mod speaker;
mod stack;
mod star;
mod stream;
mod system;
mod tap;
mod tcp;
mod tenant;
mod traffic;
mod tshark;

use std::time::{Duration, Instant};

pub use bfd::BfdPeer;
pub use cable::Nic;
pub use command::{released_binary, weir_binary};
pub use fabric::Fabric;
pub use guest::guest_kernel;
pub use host::Host;
pub use link::{End, Link};
pub use pod::Pod;
pub use process::{Process, children, contained};
pub use router::Weir;
pub use speaker::Speaker;
pub use star::Star;
pub use stream::Stream;
pub use system::System;
pub use tap::Tap;
pub use tcp::Connection;
pub use tenant::Tenant;
pub use traffic::{Arrival, Arrivals, deliver, under_flows, under_traffic};
pub use tshark::tshark;

/// The IPv4 prefix that every server of a lab holds.
pub const SERVICE_V4: &str = "10.99.0.0/16";
/// The IPv6 prefix that every server of a lab holds.
pub const SERVICE_V6: &str = "fd99::/32";
/// Both.
pub const SERVICES: [&str; 2] = [SERVICE_V4, SERVICE_V6];
/// An address in each.
pub const TARGETS: [&str; 2] = ["10.99.0.1", "fd99::1"];

/// How long anything may take before a test fails.
pub const PATIENCE: Duration = Duration::from_secs(40);

/// [`PATIENCE`], or more in a guest.
pub fn patience() -> Duration {
    PATIENCE * guest::slowdown().into()
}

/// Polls until `check` gives a value, and panics with its last complaint if it never does.
#[track_caller]
pub fn eventually<T>(check: impl FnMut() -> Result<T, String>) -> T {
    within(patience(), check)
}

/// The same with another patience.
#[track_caller]
pub fn within<T>(time: Duration, mut check: impl FnMut() -> Result<T, String>) -> T {
    let (deadline, mut pause) = (Instant::now() + time, Duration::from_millis(1));
    loop {
        match check() {
            Ok(value) => return value,
            Err(complaint) => assert!(Instant::now() < deadline, "timed out: {complaint}"),
        }
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(50));
    }
}

/// Polls until a value passes a test, and returns it.
#[track_caller]
pub fn until<T: std::fmt::Debug>(mut get: impl FnMut() -> T, test: impl Fn(&T) -> bool) -> T {
    eventually(|| {
        let value = get();
        if test(&value) { Ok(value) } else { Err(format!("the value is still {value:?}")) }
    })
}

/// The checkout that the lab was built from.
pub fn workspace() -> &'static std::path::Path {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR"))
        .parent()
        .expect("the lab is inside the workspace")
}

/// Text with each run of white space made one space, to compare without its columns.
pub fn words(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// Parses text that the lab or a test wrote.
#[track_caller]
pub fn parse<T: std::str::FromStr<Err: std::fmt::Debug>>(text: &str) -> T {
    text.parse().unwrap_or_else(|error| panic!("{text:?}: {error:?}"))
}

/// Keeps the calling thread, and so the packets that it sends through veth, on one CPU.
pub fn stay_on_one_cpu() {
    let mut one = nix::sched::CpuSet::new();
    one.set(nix::sched::sched_getcpu().expect("a CPU")).expect("a CPU");
    nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &one).expect("an affinity");
}

/// The hook that forwards for a prepared veth: XDP, but for kernels on which it cannot see a tag.
pub fn veth_hook() -> weir::api::report::Hook {
    use weir::api::report::Hook;
    if kernel() >= (6, 8) { Hook::Xdp } else { Hook::Tc }
}

/// The version of the running kernel.
pub fn kernel() -> (u32, u32) {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").expect("the release");
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(parse);
    numbers.next().zip(numbers.next()).expect("a version")
}

/// Weights as fractions of their sum.
pub fn normalised(weights: &[f64]) -> Vec<f64> {
    let sum: f64 = weights.iter().sum();
    weights.iter().map(|weight| weight / sum).collect()
}
