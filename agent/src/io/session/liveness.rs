//! What a session's TCP connection shows of the path to its peer.

use std::mem::offset_of;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Weak;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};

/// The least silence after which the kernel sends a keepalive.
const IDLE: Duration = Duration::from_secs(1);
const MOST_UNANSWERED: u8 = 60;

/// A look at the connection from the router's thread. It does not keep the connection open.
#[derive(Debug, Default)]
pub struct Liveness {
    socket: Weak<OwnedFd>,
    /// The segments that had come without data by the last keepalive.
    bare: AtomicU32,
    /// The segments that had come with data by the last answer.
    laden: AtomicU32,
}

/// The start of a `struct tcp_info`, of which libc has too little.
#[repr(C)]
struct Info {
    _first: [u8; 2],
    retransmits: u8,
    probes: u8,
    _timeouts: [u32; 5],
    unacked: u32,
    _losses: [u32; 6],
    last_data_recv: u32,
    last_ack_recv: u32,
    _windows: [u32; 20],
    segs_in: u32,
    _sending: [u32; 2],
    data_segs_in: u32,
}

const _: () =
    assert!(offset_of!(Info, last_ack_recv) == offset_of!(libc::tcp_info, tcpi_last_ack_recv));

impl Info {
    fn bare(&self) -> u32 {
        self.segs_in.wrapping_sub(self.data_segs_in)
    }
}

impl Liveness {
    pub(super) fn new(socket: Weak<OwnedFd>) -> Self {
        Self { socket, ..Self::default() }
    }

    fn read(&self) -> Option<Info> {
        let socket = self.socket.upgrade()?;
        let mut length = size_of::<Info>() as libc::socklen_t;
        // SAFETY: the structure is integers and has the length given, and both outlive the call.
        unsafe {
            let mut info: Info = std::mem::zeroed();
            let (socket, to) = (socket.as_raw_fd(), (&raw mut info).cast());
            let result =
                libc::getsockopt(socket, libc::IPPROTO_TCP, libc::TCP_INFO, to, &mut length);
            (result == 0).then_some(info)
        }
    }

    /// Has the kernel send a TCP keepalive, unless it has just heard the peer. BGP sees nothing of that.
    pub fn send_keepalive(&self) {
        let Some((socket, info)) = self.socket.upgrade().zip(self.read()) else { return };
        self.bare.store(info.bare(), Relaxed);
        // The kernel would end the connection after several that are not answered, which is BGP's to do.
        if info.probes >= MOST_UNANSWERED {
            return;
        }
        let settings =
            TcpKeepalive::new().with_time(IDLE).with_retries(u32::from(MOST_UNANSWERED) + 1);
        let _ = SockRef::from(&*socket).set_tcp_keepalive(&settings);
    }

    /// Whether the peer has acknowledged what it was sent, since a keepalive that was so long ago.
    pub fn has_answered(&self, since: Duration) -> bool {
        self.socket.upgrade().inspect(|socket| drop(SockRef::from(&**socket).set_keepalive(false)));
        let is_recent =
            |milliseconds: u32| Duration::from_millis(milliseconds.into()) <= since + IDLE;
        self.read().is_some_and(|it| {
            // A peer that hears nothing sends old data again, which the kernel takes for an acknowledgement.
            let is_quiet = self.laden.swap(it.data_segs_in, Relaxed) == it.data_segs_in;
            let is_proof =
                is_quiet || it.bare() != self.bare.load(Relaxed) || is_recent(it.last_data_recv);
            it.retransmits == 0 && is_recent(it.last_ack_recv) && is_proof
        })
    }

    /// Whether the peer has yet to acknowledge something.
    pub fn is_awaiting(&self) -> bool {
        self.read().is_some_and(|it| it.unacked > 0)
    }
}
