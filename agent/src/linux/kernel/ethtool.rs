//! The few ethtool requests that Weir makes. Each is a list of 32-bit words that the kernel
//! fills in; the layouts are those of include/uapi/linux/ethtool.h.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::OnceLock;

use socket2::{Domain, Socket, Type};
use weir_bgp::Bandwidth;

const GET_SETTINGS: u32 = 0x01;
const GET_DRIVER: u32 = 0x03;
const GET_STRINGS: u32 = 0x1b;
const GET_STRING_COUNT: u32 = 0x37;
const GET_FEATURES: u32 = 0x3a;
const SET_FEATURES: u32 = 0x3b;
const FEATURE_NAMES: u32 = 4;
/// The words in a name.
const NAME: usize = 8;

/// Makes a request of `words` words that starts with `head`.
///
/// # Safety
///
/// `words` must be at least the size of the reply to that request.
unsafe fn request(interface: &str, head: &[u32], words: usize) -> io::Result<Vec<u32>> {
    let mut data = head.to_vec();
    data.resize(words, 0);
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: data.as_mut_ptr().cast() },
    };
    for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *to = from as libc::c_char;
    }
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    // SAFETY: both structures outlive the call, and the caller vouches for the size of `data`.
    let result =
        unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(data) }
}

fn name_in(words: &[u32]) -> String {
    let bytes = words.iter().flat_map(|word| word.to_ne_bytes());
    bytes.take_while(|&byte| byte != 0).map(char::from).collect()
}

/// The speed that the driver reports, if it knows one.
pub fn speed(interface: &str) -> Option<Bandwidth> {
    // SAFETY: `struct ethtool_cmd` has 44 bytes.
    let reply = unsafe { request(interface, &[GET_SETTINGS], 11) }.ok()?;
    // The halves of the speed start the fourth and the eighth word.
    let half = |word: u32| word.to_ne_bytes().first_chunk().copied().map(u16::from_ne_bytes);
    let megabits = u32::from(half(reply[7])?) << 16 | u32::from(half(reply[3])?);
    Bandwidth::from_bits(f64::from(megabits) * 1e6).filter(|_| !matches!(megabits, 0 | u32::MAX))
}

pub fn driver(interface: &str) -> Option<String> {
    // SAFETY: `struct ethtool_drvinfo` has 196 bytes.
    unsafe { request(interface, &[GET_DRIVER], 49) }.ok().map(|reply| name_in(&reply[1..=NAME]))
}

/// The offloads that take a VLAN tag out of a received frame.
pub const VLAN_STRIPPING: [&str; 2] = ["rx-vlan-hw-parse", "rx-vlan-stag-hw-parse"];

/// The state of one offload.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Offload {
    /// The driver does not have the offload.
    #[default]
    Absent,
    Off,
    On,
    /// The offload is on, and the driver does not let it be turned off.
    Fixed,
}

/// An interface's offloads, by their names in the kernel.
#[derive(Default)]
pub struct Offloads(Vec<Feature>);

struct Feature {
    name: &'static str,
    state: Offload,
    /// Whether it has been asked for. The driver may hold it back, and turn it on later.
    is_wanted: bool,
}

impl Offloads {
    pub fn get(&self, name: &str) -> Offload {
        self.0.iter().find(|it| it.name == name).map_or(Offload::Absent, |it| it.state)
    }

    /// The state of VLAN stripping, which counts as on once it has been asked for.
    pub fn stripping(&self) -> Offload {
        let own = self.0.iter().filter(|it| VLAN_STRIPPING.contains(&it.name));
        let state = |it: &Feature| if it.is_wanted { it.state.max(Offload::On) } else { it.state };
        own.map(state).max().unwrap_or_default()
    }

    /// The names of the offloads that strip VLAN tags, or have been asked to.
    pub fn stripping_offloads(&self) -> Vec<&'static str> {
        let is_on = |it: &&Feature| {
            VLAN_STRIPPING.contains(&it.name) && (it.is_wanted || it.state == Offload::On)
        };
        self.0.iter().filter(is_on).map(|it| it.name).collect()
    }

    /// The names of the offloads that are on.
    pub fn on(&self) -> impl Iterator<Item = &'static str> {
        self.0.iter().filter(|it| it.state > Offload::Off).map(|it| it.name)
    }
}

/// The names of the kernel's offloads in order, which are the same for every interface.
fn names(interface: &str) -> io::Result<&'static [String]> {
    static NAMES: OnceLock<Vec<String>> = OnceLock::new();
    if let Some(names) = NAMES.get() {
        return Ok(names);
    }
    // SAFETY: the reply has one count for the one bit in the mask.
    let count = unsafe { request(interface, &[GET_STRING_COUNT, 0, 1 << FEATURE_NAMES, 0], 5) }?[4];
    let head = [GET_STRINGS, FEATURE_NAMES, count];
    // SAFETY: the number of features is fixed when the kernel is built.
    let list = unsafe { request(interface, &head, 3 + count as usize * NAME) }?;
    Ok(NAMES.get_or_init(|| list[3..].chunks(NAME).map(name_in).collect()))
}

/// The bits that stand for [`VLAN_STRIPPING`] in this kernel's words of offloads.
pub fn stripping_bits() -> io::Result<u64> {
    let bits = (0..u64::BITS).zip(names("lo")?);
    Ok(bits.filter(|(_, name)| VLAN_STRIPPING.contains(&name.as_str())).map(|it| 1 << it.0).sum())
}

pub fn offloads(interface: &str) -> io::Result<Offloads> {
    const CHANGEABLE: usize = 0;
    const WANTED: usize = 1;
    const ACTIVE: usize = 2;
    let names = names(interface)?;
    let blocks = names.len().div_ceil(32);
    // SAFETY: the kernel writes at most `blocks` blocks of four words.
    let state = unsafe { request(interface, &[GET_FEATURES, blocks as u32], 2 + 4 * blocks) }?;
    let bit =
        |word: usize, index: usize| state[2 + 4 * (index / 32) + word] >> (index % 32) & 1 == 1;
    let of = |index| match (bit(ACTIVE, index), bit(CHANGEABLE, index)) {
        (false, false) => Offload::Absent,
        (false, true) => Offload::Off,
        (true, true) => Offload::On,
        (true, false) => Offload::Fixed,
    };
    let features = names.iter().enumerate().map(|(index, name)| Feature {
        name,
        state: of(index),
        is_wanted: bit(WANTED, index) && bit(CHANGEABLE, index),
    });
    Ok(Offloads(features.collect()))
}

/// Turns offloads on or off in one step, and returns those that this has changed.
pub fn set_offloads(interface: &str, wanted: &[&str], on: bool) -> io::Result<Vec<&'static str>> {
    let Offloads(before) = offloads(interface)?;
    let blocks = before.len().div_ceil(32);
    let (mut change, mut changed) = (vec![0; 2 + 2 * blocks], Vec::new());
    change[..2].copy_from_slice(&[SET_FEATURES, blocks as u32]);
    for (index, &Feature { name, state, is_wanted }) in before.iter().enumerate() {
        if wanted.contains(&name) && ((state > Offload::Off) != on || is_wanted && !on) {
            change[2 + 2 * (index / 32)] |= 1 << (index % 32);
            change[3 + 2 * (index / 32)] |= u32::from(on) << (index % 32);
            changed.push(name);
        }
    }
    if changed.is_empty() {
        return Ok(changed);
    }
    // SAFETY: the kernel only reads this request, which has the blocks that it declares.
    unsafe { request(interface, &change, change.len()) }?;
    let after = offloads(interface)?;
    changed.retain(|name| (after.get(name) > Offload::Off) == on);
    if changed.is_empty() { Err(io::Error::other("the driver has it fixed")) } else { Ok(changed) }
}
