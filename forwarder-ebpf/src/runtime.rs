//! What every BPF object needs besides its programs.

/// The kernel lets only GPL-compatible programs call its functions.
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier refuses a program that can reach this loop.
#[cfg(target_arch = "bpf")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}

/// Lets the crate be checked and linted for the host with the rest of the workspace.
#[cfg(not(any(target_arch = "bpf", test)))]
pub fn main() -> Result<(), &'static str> {
    Err("this is a BPF program; build it with `cargo xtask build`")
}
