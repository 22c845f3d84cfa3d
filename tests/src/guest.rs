//! What the lab knows of the guest that `cargo xtask` may have started it in.

/// The series of Linux, such as `6.1`, if this is a guest.
pub fn guest_kernel() -> Option<String> {
    std::env::var("WEIR_GUEST").ok()
}

/// How many times longer than usual the lab waits before it gives up.
pub(crate) fn slowdown() -> u16 {
    if guest_kernel().is_some() { 3 } else { 1 }
}
