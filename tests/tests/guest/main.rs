//! Tests that need Debian's kernels or emulated NICs: `cargo xtask test --kernel 6.12`.

mod bonds;
mod cables;
mod drivers;
mod encapsulation;
mod frr;
mod lacp;
mod migration;
mod sharing;
mod stacks;

use std::path::Path;

#[test]
fn this_is_a_guest_with_the_kernel_that_was_asked_for() {
    let series = weir_lab::guest_kernel().expect("a guest; use `cargo xtask test --kernel 6.12`");
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    assert!(release.starts_with(&format!("{series}.")), "{release}");
    assert!(Path::new("/sys/kernel/btf/vmlinux").exists());
}
