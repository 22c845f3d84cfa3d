//! What a session's TCP connection shows of the way to its peer.

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Weak;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};

/// The least silence after which the kernel sends a keepalive.
const IDLE: Duration = Duration::from_secs(1);
const MOST_UNANSWERED: u8 = 60;

/// A look at the connection from the router's thread. It does not keep the connection open.
#[derive(Debug, Default)]
pub struct Pulse(pub(super) Weak<OwnedFd>);

impl Pulse {
    fn read(&self) -> Option<libc::tcp_info> {
        let socket = self.0.upgrade()?;
        let mut length = size_of::<libc::tcp_info>() as libc::socklen_t;
        // SAFETY: the structure is integers and has the length given, and both outlive the call.
        unsafe {
            let mut info: libc::tcp_info = std::mem::zeroed();
            let result = libc::getsockopt(
                socket.as_raw_fd(),
                libc::IPPROTO_TCP,
                libc::TCP_INFO,
                (&raw mut info).cast(),
                &raw mut length,
            );
            (result == 0).then_some(info)
        }
    }

    /// Has the kernel send a TCP keepalive, unless it has just heard the peer. BGP sees nothing of that.
    pub fn knock(&self) {
        // The kernel would end the connection after several that are not answered, which is BGP's to do.
        let Some(socket) = self
            .0
            .upgrade()
            .filter(|_| self.read().is_some_and(|it| it.tcpi_probes < MOST_UNANSWERED))
        else {
            return;
        };
        let settings =
            TcpKeepalive::new().with_time(IDLE).with_retries(u32::from(MOST_UNANSWERED) + 1);
        let _ = SockRef::from(&*socket).set_tcp_keepalive(&settings);
    }

    /// Whether the peer has acknowledged what it was sent, since a knock that was so long ago.
    pub fn has_answered(&self, since: Duration) -> bool {
        self.0.upgrade().inspect(|socket| drop(SockRef::from(&**socket).set_keepalive(false)));
        let is_recent =
            |milliseconds: u32| Duration::from_millis(milliseconds.into()) <= since + IDLE;
        self.read().is_some_and(|it| it.tcpi_retransmits == 0 && is_recent(it.tcpi_last_ack_recv))
    }

    /// Whether the peer has yet to acknowledge something.
    pub fn is_awaiting(&self) -> bool {
        self.read().is_some_and(|it| it.tcpi_unacked > 0)
    }
}
