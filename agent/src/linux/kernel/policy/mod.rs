//! The host's own policy for packets: IPsec, routing rules and the forwarding sysctls.
//!
//! Weir applies none of it. It works out which packets the policy can have a say in, and leaves those
//! to the kernel. Every doubt is settled by taking in more packets.

mod exception;
mod ipsec;
mod rules;

use std::io;

pub use exception::{Authority, Exception};
use weir_common::screen::port_flag;

use super::monitor::{self, Subject};
use super::{Change, sysctl};

fn subjects() -> io::Result<Vec<(&'static str, Box<dyn Subject>)>> {
    let mut all: Vec<(_, Box<dyn Subject>)> = vec![("rules", Box::new(rules::Rules::new()?))];
    if let Some(ipsec) = ipsec::Ipsec::new()? {
        all.push(("IPsec policies", Box::new(ipsec)));
    }
    Ok(all)
}

/// The exceptions as they are now. Reading IPsec's takes privileges.
pub fn read() -> io::Result<Vec<Change>> {
    let each = subjects()?.into_iter().map(|(_, mut subject)| monitor::read(&mut *subject));
    Ok(each.collect::<io::Result<Vec<_>>>()?.concat())
}

/// Gives the present policy to `sink`, and from other threads each change in it.
pub fn follow(sink: impl Fn(Vec<Change>) + Clone + Send + 'static) -> io::Result<()> {
    subjects()?.into_iter().try_for_each(|(name, subject)| {
        // The thread's first news must not overtake the state that it started from.
        let (started, has_started) = std::sync::mpsc::channel::<()>();
        let later = sink.clone();
        sink(monitor::start(name, subject, move |changes| {
            let _ = has_started.recv();
            later(changes);
            true
        })?);
        drop(started);
        Ok(())
    })
}

/// What the sysctls say of the packets that arrive on an interface, as bits of [`port_flag`].
pub fn port_flags(name: &str, has_ipv4_address: bool) -> u16 {
    let value = |path: String| sysctl(&path).ok().and_then(|text| text.parse::<i32>().ok());
    let is_on = |path: String| value(path).is_some_and(|value| value != 0);
    // IPv6 forwards by the global setting. The interface's own only makes it act as a router.
    let forwards_ipv6 = value(format!("ipv6/conf/{name}/disable_ipv6")) == Some(0)
        && (is_on("ipv6/conf/all/forwarding".into())
            || is_on(format!("ipv6/conf/{name}/force_forwarding")));
    let filter =
        ["all", name].map(|scope| value(format!("ipv4/conf/{scope}/rp_filter")).unwrap_or(0));
    let flag = |flag, is_set: bool| if is_set { flag } else { 0 };
    flag(port_flag::NO_IPV4, !is_on(format!("ipv4/conf/{name}/forwarding")))
        | flag(port_flag::NO_IPV6, !forwards_ipv6)
        | match filter[0].max(filter[1]) {
            0 => 0,
            // On an interface without an address, the kernel's loose filter is strict too.
            mode if mode == 1 || !has_ipv4_address => port_flag::STRICT,
            _ => port_flag::LOOSE,
        }
}
