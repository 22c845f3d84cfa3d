//! The links between hosts.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Instant;

use crate::{Host, Nic, cable, until};

/// One end of a link.
#[derive(Clone)]
pub struct End {
    /// The host.
    pub host: Host,
    /// The interface, which is named after the host at the other end.
    pub interface: String,
    /// Its address in `10.0.N.0/24`.
    pub v4: Ipv4Addr,
    /// Its address in `fd00:N::/64`.
    pub v6: Ipv6Addr,
}

/// A veth pair, or a cable between two emulated NICs.
#[derive(Clone)]
pub struct Link {
    /// The end in the host that made it.
    pub near: End,
    /// The other.
    pub far: End,
}

impl Host {
    /// Joins two hosts by a link that has addresses of both families.
    pub fn connect(&self, other: &Self) -> Link {
        self.connect_unnumbered(other).numbered()
    }

    /// Joins two hosts by a link that has only link-local addresses so far.
    pub fn connect_unnumbered(&self, other: &Self) -> Link {
        let link = self.plan_link(other);
        link.create();
        link
    }

    /// As [`Host::connect`], by one of a guest's cables. This host gets the `nic`, and the other a
    /// virtio NIC. Waits while another test has cables.
    pub fn connect_by(&self, other: &Self, nic: Nic) -> Link {
        self.connect_unnumbered_by(other, nic).numbered()
    }

    /// The same with only link-local addresses so far.
    pub fn connect_unnumbered_by(&self, other: &Self, nic: Nic) -> Link {
        let link = self.plan_link(other);
        cable::lay(&link, nic);
        link.wait_for_carrier(true);
        link.wait_for_link_local();
        link
    }

    /// The names and addresses of the lab's next link.
    pub(crate) fn plan_link(&self, other: &Self) -> Link {
        let number = self.next_link();
        let end = |host: &Self, peer: &Self, side: u8| {
            let is_taken = host
                .enter(|| fs::exists(format!("/sys/class/net/{}", peer.name())).expect("sysfs"));
            let suffix = if is_taken { format!("-{number}") } else { String::new() };
            End {
                host: host.clone(),
                interface: format!("{}{suffix}", peer.name()),
                v4: Ipv4Addr::new(10, 0, number, side),
                v6: Ipv6Addr::new(0xfd00, number.into(), 0, 0, 0, 0, 0, side.into()),
            }
        };
        Link { near: end(self, other, 1), far: end(other, self, 2) }
    }
}

impl Link {
    /// Creates the veth pair, as `connect` does, or again after it was deleted.
    pub fn create(&self) {
        static INDEX: AtomicU32 = AtomicU32::new(100);
        // The kernel delays news of the carrier by up to a second if both ends have one index.
        let index = INDEX.fetch_add(2, Ordering::Relaxed);
        let namespace = self.far.host.namespace();
        let (near, far, next) = (&self.near.interface, &self.far.interface, index + 1);
        let peer = format!("name {far} index {next} netns {namespace}");
        self.near.host.run(&format!("ip link add name {near} index {index} type veth peer {peer}"));
        for End { host, interface, .. } in [&self.near, &self.far] {
            // XDP leaves unfinished checksums to tc, and a veth takes redirects only with GRO.
            // Turned on while the link is down, GRO is not reported to XDP.
            host.run(&format!(
                "ip link set dev {interface} up; ethtool -K {interface} tx off gro on"
            ));
        }
        self.wait_for_link_local();
    }

    /// Gives both ends their addresses.
    pub fn numbered(self) -> Self {
        self.near.add_addresses();
        self.far.add_addresses();
        self
    }

    pub(crate) fn wait_for_link_local(&self) {
        for end in [&self.near, &self.far] {
            let listing = format!("ip -6 address show dev {} scope link -tentative", end.interface);
            until(|| end.host.run(&listing), |text| text.contains("fe80"));
        }
    }

    /// Pulls the cable, and waits until both ends have lost carrier. A veth pair, or devices that
    /// are stacked on another link, have no cable: their far end is set down.
    pub fn unplug(&self) {
        self.set_plugged(false);
    }

    /// Undoes [`Link::unplug`], and waits until both ends have carrier. Both must be set up.
    pub fn plug(&self) {
        self.set_plugged(true);
    }

    fn set_plugged(&self, is_plugged: bool) {
        match cable::of(&self.near) {
            Some(cable) => cable.set_plugged(is_plugged),
            None => self.far.set(if is_plugged { "up" } else { "down" }),
        }
        self.wait_for_carrier(is_plugged);
    }

    pub(crate) fn wait_for_carrier(&self, is_wanted: bool) {
        for end in [&self.near, &self.far] {
            until(|| (&end.interface, end.has_carrier()), |&(_, has)| has == is_wanted);
        }
    }

    /// The same link, seen from the other end.
    pub fn reversed(&self) -> Self {
        Self { near: self.far.clone(), far: self.near.clone() }
    }

    /// Makes the far end the near host's default gateway.
    pub fn use_as_gateway(&self) {
        let End { v4, v6, .. } = &self.far;
        self.near
            .host
            .run(&format!("ip route add default via {v4}; ip route add default via {v6}"));
    }

    /// Sets the MTU of both ends.
    pub fn set_mtu(&self, mtu: u32) {
        for end in [&self.near, &self.far] {
            end.set(&format!("mtu {mtu}"));
        }
    }
}

impl End {
    /// Gives the interface its two addresses.
    pub fn add_addresses(&self) {
        let Self { interface, v4, v6, .. } = self;
        self.host.run(&format!(
            "ip address add {v4}/24 dev {interface}; ip address add {v6}/64 dev {interface} nodad"
        ));
    }

    /// The same end with other addresses in its subnets, which it does not hold yet.
    pub fn with_host(&self, host: u8) -> Self {
        Self {
            v4: Ipv4Addr::from_bits(self.v4.to_bits() >> 8 << 8 | u32::from(host)),
            v6: Ipv6Addr::from_bits(self.v6.to_bits() >> 8 << 8 | u128::from(host)),
            ..self.clone()
        }
    }

    /// Runs `ip link set` on the interface.
    pub fn set(&self, arguments: &str) {
        self.host.run(&format!("ip link set dev {} {arguments}", self.interface));
    }

    /// Takes the interface down, and returns the time just before it did.
    pub fn set_down(&self) -> Instant {
        let socket = self.host.enter(|| UdpSocket::bind("127.0.0.1:0")).expect("a socket");
        let flags = (libc::IFF_BROADCAST | libc::IFF_MULTICAST) as i16;
        let mut request = libc::ifreq {
            ifr_name: [0; 16],
            ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_flags: flags },
        };
        for (to, from) in request.ifr_name.iter_mut().zip(self.interface.bytes()) {
            *to = from as _;
        }
        let before = Instant::now();
        // SAFETY: the request outlives the call.
        let result =
            unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS as _, &raw const request) };
        assert_eq!(result, 0, "taking {} down", self.interface);
        before
    }

    /// Drops all that this end sends, without a loss of carrier.
    pub fn silence(&self) {
        self.host.run(&format!("tc qdisc add dev {} root pfifo limit 0", self.interface));
    }

    /// Whether the interface is up and the kernel has acted on its carrier, so that it can send.
    pub fn has_carrier(&self) -> bool {
        let read = |file| self.host.read(&format!("/sys/class/net/{}/{file}", self.interface));
        match read("operstate").as_str() {
            // The state of an interface whose carrier has never changed.
            "unknown" => read("carrier") == "1",
            state => state == "up",
        }
    }

    /// The interface's present MAC address.
    pub fn mac(&self) -> [u8; 6] {
        let text = self.host.read(&format!("/sys/class/net/{}/address", self.interface));
        let mut bytes = text.split(':').map(|byte| u8::from_str_radix(byte, 16).expect("hex"));
        std::array::from_fn(|_| bytes.next().expect("six bytes"))
    }

    /// The interface's index.
    pub fn index(&self) -> u32 {
        crate::parse(&self.host.read(&format!("/sys/class/net/{}/ifindex", self.interface)))
    }

    /// Its address in the family of another.
    pub fn address_like(&self, other: IpAddr) -> IpAddr {
        if other.is_ipv4() { self.v4.into() } else { self.v6.into() }
    }
}
