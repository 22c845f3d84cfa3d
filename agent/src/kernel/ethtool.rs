//! The few ethtool requests that Weir makes. Each is a list of 32-bit words that the kernel
//! fills in; the layouts are those of include/uapi/linux/ethtool.h.

use std::io;
use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};

use crate::bandwidth::Bandwidth;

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
    words
        .iter()
        .flat_map(|word| word.to_ne_bytes())
        .take_while(|&byte| byte != 0)
        .map(char::from)
        .collect()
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

/// The name of an interface's driver.
pub fn driver(interface: &str) -> Option<String> {
    // SAFETY: `struct ethtool_drvinfo` has 196 bytes.
    unsafe { request(interface, &[GET_DRIVER], 49) }.ok().map(|reply| name_in(&reply[1..=NAME]))
}

/// The name of each of the kernel's offloads in order, and whether it is on.
fn features(interface: &str) -> io::Result<Vec<(String, bool)>> {
    // SAFETY: the reply has one count for the one bit in the mask.
    let count = unsafe { request(interface, &[GET_STRING_COUNT, 0, 1 << FEATURE_NAMES, 0], 5) }?[4];
    let (names, blocks) = (count as usize, count.div_ceil(32));
    // SAFETY: the number of features is fixed when the kernel is built.
    let list =
        unsafe { request(interface, &[GET_STRINGS, FEATURE_NAMES, count], 3 + names * NAME) }?;
    // SAFETY: the kernel writes at most `blocks` blocks of four words.
    let state = unsafe { request(interface, &[GET_FEATURES, blocks], 2 + 4 * blocks as usize) }?;
    let is_on = |index: usize| state[2 + 4 * (index / 32) + 2] >> (index % 32) & 1 == 1;
    Ok(list[3..]
        .chunks(NAME)
        .enumerate()
        .map(|(index, name)| (name_in(name), is_on(index)))
        .collect())
}

/// The offloads that are on, by their names in the kernel.
pub fn offloads(interface: &str) -> io::Result<Vec<String>> {
    Ok(features(interface)?.into_iter().filter_map(|(name, is_on)| is_on.then_some(name)).collect())
}

/// Turns an offload on or off, by its name in the kernel. Returns whether that changed it.
pub fn set_feature(interface: &str, feature: &str, on: bool) -> io::Result<bool> {
    let all = features(interface)?;
    let Some(index) = all.iter().position(|(name, is_on)| name == feature && *is_on != on) else {
        return Ok(false);
    };
    let (blocks, block, bit) = (all.len().div_ceil(32) as u32, index / 32, 1 << (index % 32));
    let mut change = vec![0; 2 + 2 * blocks as usize];
    change[..2].copy_from_slice(&[SET_FEATURES, blocks]);
    change[2 + 2 * block..][..2].copy_from_slice(&[bit, if on { bit } else { 0 }]);
    // SAFETY: the kernel only reads this request, which has the blocks that it declares.
    unsafe { request(interface, &change, change.len()) }?;
    if features(interface)?[index].1 == on {
        Ok(true)
    } else {
        Err(io::Error::other("the driver has it fixed"))
    }
}
