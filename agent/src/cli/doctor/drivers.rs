//! The checks for what single drivers do. Each is listed only when it finds something.

use std::collections::BTreeSet;
use std::fs;

use super::Finding;
use crate::linux::kernel::Link;

/// These take the number of the CPU that redirects a frame for that of a queue, and refuse the frame
/// if they have no such queue (`mlx5e_xdp_xmit`, `i40e_xdp_xmit`).
const QUEUE_FOR_EACH_CPU: [&str; 2] = ["mlx5_core", "i40e"];

/// The CPUs that take a NIC's interrupts, and so run XDP for it.
pub fn receiving_cpus(link: &Link) -> BTreeSet<u32> {
    // A virtio NIC's interrupts are those of the PCI function above it.
    let lists = ["device", "device/.."]
        .map(|it| fs::read_dir(format!("/sys/class/net/{}/{it}/msi_irqs", link.name)));
    let interrupts = lists.into_iter().find_map(Result::ok).into_iter().flatten().flatten();
    let affinity = |it: fs::DirEntry| {
        let path = format!("/proc/irq/{}/effective_affinity_list", it.file_name().display());
        fs::read_to_string(path).ok()
    };
    interrupts.filter_map(affinity).flat_map(|list| cpus_in(&list)).collect()
}

/// Reads a list such as `0-2,8`.
fn cpus_in(list: &str) -> Vec<u32> {
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(first.parse().ok()?..=last.parse().ok()?)
    };
    list.trim().split(',').filter_map(range).flatten().collect()
}

/// How many receive queues a NIC has.
pub fn queue_count(link: &Link) -> u32 {
    let directory = fs::read_dir(format!("/sys/class/net/{}/queues", link.name));
    let all = directory.into_iter().flatten().flatten();
    all.filter(|it| it.file_name().as_encoded_bytes().starts_with(b"rx-")).count() as u32
}

/// Checks that a NIC with `count` queues takes the frames that XDP sends to it from these CPUs.
pub fn queues(link: &Link, count: u32, cpus: &BTreeSet<u32>) -> Option<Finding> {
    let (Link { name, driver, .. }, highest) = (link, *cpus.last()?);
    let needed = highest + 1;
    (needed > count && QUEUE_FOR_EACH_CPU.contains(&driver.as_str())).then(|| Finding::failure(
        "queues",
        format!("{name} has {count} queues, so {driver} refuses every frame that XDP sends to it from CPU {highest}"),
        format!("run `ethtool -L {name} combined {needed}`, or put all ports' interrupts on CPUs below {count}"),
    ))
}

/// Checks whether a NIC that runs XDP is reset when its program is replaced.
pub fn restart(Link { name, driver, .. }: &Link) -> Option<Finding> {
    let found = format!(
        "{driver} resets {name} whenever its XDP program is replaced, as by a restart or a reload that makes new tables"
    );
    let cure = "run `weir drain` before either, or set xdp-mode = \"generic\"";
    (driver == "bnxt_en").then(|| Finding::warning("restart", found, cure))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn some_drivers_need_a_queue_for_the_highest_cpu_that_receives() {
        let cure = |driver: &str, count, cpus| {
            let link = Link { name: "eth0".into(), driver: driver.into(), ..Link::default() };
            queues(&link, count, &cpus_in(cpus).into_iter().collect()).and_then(|it| it.cure)
        };
        let fine = [cure("mlx5_core", 4, "0-3\n"), cure("ice", 4, "16-19"), cure("i40e", 4, "")];
        assert_eq!(fine, [None, None, None]);
        assert!(cure("i40e", 4, "1,4").unwrap().contains("`ethtool -L eth0 combined 5`"));
        assert!(cure("mlx5_core", 4, "16-19").unwrap().contains("combined 20"));
    }

    #[test]
    fn only_bnxt_resets_for_a_new_program() {
        let resets =
            |driver: &str| restart(&Link { driver: driver.into(), ..Link::default() }).is_some();
        assert_eq!([resets("bnxt_en"), resets("igb")], [true, false]);
    }
}
