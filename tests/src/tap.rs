//! Packet sockets.

use std::io::{Error, ErrorKind};
use std::os::fd::AsRawFd;

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use crate::{End, Host};

/// A packet socket on one interface.
pub struct Tap(pub Socket);

impl Tap {
    /// A socket that receives every incoming frame.
    pub fn open(end: &End) -> Self {
        Self::listening(&end.host, end.index(), libc::ETH_P_ALL as u16)
    }

    /// The same with each frame's VLAN tag, which the kernel takes out, put back.
    pub fn with_tags(end: &End) -> Self {
        let tap = Self::open(end);
        tap.turn_on(libc::PACKET_AUXDATA);
        tap
    }

    /// A socket that receives the frames of one type that a host's stack gets, on any interface. The
    /// others see frames before tc does.
    pub fn in_stack(host: &Host, ether_type: u16) -> Self {
        Self::listening(host, 0, ether_type)
    }

    /// A socket that receives every incoming frame on all of a host's interfaces, which keeps the order of arrival.
    pub fn everywhere(host: &Host) -> Self {
        Self::listening(host, 0, libc::ETH_P_ALL as u16)
    }

    fn listening(host: &Host, interface: u32, protocol: u16) -> Self {
        let tap = Self::bound(host, interface, protocol);
        setsockopt(&tap.0, sockopt::RcvBufForce, &(16 << 20)).expect("a large buffer");
        tap.turn_on(libc::PACKET_IGNORE_OUTGOING);
        tap.0.set_nonblocking(true).expect("a socket option");
        tap
    }

    fn turn_on(&self, option: libc::c_int) {
        let on: libc::c_int = 1;
        // SAFETY: the option takes an int, which outlives the call.
        let result = unsafe {
            libc::setsockopt(
                self.0.as_raw_fd(),
                libc::SOL_PACKET,
                option,
                (&raw const on).cast(),
                4,
            )
        };
        assert_eq!(result, 0, "packet option {option}");
    }

    /// A socket that only sends.
    pub fn sender(end: &End) -> Self {
        Self::bound(&end.host, end.index(), 0)
    }

    fn bound(host: &Host, interface: u32, protocol: u16) -> Self {
        let socket =
            host.enter(|| Socket::new(Domain::PACKET, Type::RAW, None)).expect("a packet socket");
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: protocol.to_be(),
            sll_ifindex: interface as i32,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        // SAFETY: the address has the length given, and outlives the call.
        let result = unsafe {
            let length = size_of_val(&address) as u32;
            libc::bind(socket.as_raw_fd(), (&raw const address).cast(), length)
        };
        assert_eq!(result, 0, "binding to interface {interface}");
        Self(socket)
    }

    /// Sends a frame.
    #[track_caller]
    pub fn send(&self, frame: &[u8]) {
        self.0.send(frame).expect("sending a frame");
    }

    /// The same where a tc program may drop the frame, which the kernel reports as an error.
    pub fn offer(&self, frame: &[u8]) {
        if let Err(error) = self.0.send(frame) {
            assert_eq!(error.raw_os_error(), Some(libc::ENOBUFS));
        }
    }

    fn receive(&self, buffer: &mut [u8]) -> Result<Vec<u8>, Error> {
        #[repr(C)]
        struct Control(libc::cmsghdr, libc::tpacket_auxdata);
        let mut part = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
        // SAFETY: both structures hold only integers and pointers, and the buffers outlive the call.
        let (length, Control(_, about)) = unsafe {
            let (mut message, mut control): (libc::msghdr, Control) = std::mem::zeroed();
            (message.msg_iov, message.msg_iovlen) = (&raw mut part, 1);
            (message.msg_control, message.msg_controllen) =
                ((&raw mut control).cast(), size_of::<Control>());
            (libc::recvmsg(self.0.as_raw_fd(), &raw mut message, 0), control)
        };
        let frame = &buffer[..usize::try_from(length).map_err(|_| Error::last_os_error())?];
        let is_tagged = about.tp_status & libc::TP_STATUS_VLAN_VALID != 0;
        Ok(if is_tagged {
            crate::frames::tagged(frame, about.tp_vlan_tpid, about.tp_vlan_tci)
        } else {
            frame.into()
        })
    }

    /// The frames that have come in since the last call.
    pub fn drain(&self) -> Vec<Vec<u8>> {
        let (mut frames, mut buffer) = (Vec::new(), [0; 10_000]);
        loop {
            match self.receive(&mut buffer) {
                Ok(frame) => frames.push(frame),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return frames,
                // Reported once after the interface was down.
                Err(error) if error.kind() == ErrorKind::NetworkDown => {}
                Err(error) => panic!("receiving a frame: {error}"),
            }
        }
    }
}
