//! Quick questions about interfaces.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

/// Asks the kernel about interfaces by name, without netlink and so without waiting for its RTNL lock.
pub struct Inquirer(UnixDatagram);

impl Inquirer {
    /// Opens a socket for the questions.
    pub fn open() -> io::Result<Self> {
        UnixDatagram::unbound().map(Self)
    }

    fn ask(&self, question: libc::Ioctl, name: &str) -> Option<libc::ifreq> {
        // SAFETY: the structure is integers and bytes, for which zeros are valid.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        let room = request.ifr_name[..libc::IFNAMSIZ - 1].get_mut(..name.len())?;
        room.iter_mut().zip(name.bytes()).for_each(|(to, byte)| *to = byte as libc::c_char);
        // SAFETY: each question takes such a structure, which outlives the call.
        (unsafe { libc::ioctl(self.0.as_raw_fd(), question, &raw mut request) } == 0)
            .then_some(request)
    }

    /// An interface's index.
    pub fn index(&self, name: &str) -> Option<u32> {
        // SAFETY: the answer to this question is the index.
        self.ask(libc::SIOCGIFINDEX as _, name).map(|it| unsafe { it.ifr_ifru.ifru_ifindex } as u32)
    }

    /// Whether an interface works. The kernel says no as soon as it begins to act on a loss of carrier.
    pub fn is_running(&self, name: &str) -> Option<bool> {
        self.has_flag(name, libc::IFF_RUNNING)
    }

    /// Whether an interface is set up, with or without carrier.
    pub fn is_enabled(&self, name: &str) -> Option<bool> {
        self.has_flag(name, libc::IFF_UP)
    }

    fn has_flag(&self, name: &str, flag: i32) -> Option<bool> {
        // SAFETY: the answer to this question is the flags.
        let flags =
            self.ask(libc::SIOCGIFFLAGS as _, name).map(|it| unsafe { it.ifr_ifru.ifru_flags });
        Some(i32::from(flags?) & flag != 0)
    }
}
