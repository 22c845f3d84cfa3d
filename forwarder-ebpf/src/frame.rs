//! Bounds-checked access to a frame, in a form that the verifier can follow.

use aya_ebpf::programs::{TcContext, XdpContext};

/// The length of an untagged Ethernet header.
pub const ETHERNET: usize = 14;
/// Where the IP header, or the label stack, starts.
pub const IP: usize = ETHERNET;

/// Types of frame, as a load sees them.
pub const IPV4: u16 = 0x0800u16.to_be();
pub const IPV6: u16 = 0x86ddu16.to_be();
pub const ARP: u16 = 0x0806u16.to_be();
pub const CUSTOMER_TAG: u16 = 0x8100u16.to_be();
pub const SERVICE_TAG: u16 = 0x88a8u16.to_be();
pub const MPLS: u16 = 0x8847u16.to_be();

/// IP protocols.
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;

/// The first `N` bytes of a frame, known to be present.
///
/// Offsets are constants, checked against `N` at compile time. Values are little-endian.
#[derive(Clone, Copy)]
pub struct Frame<const N: usize> {
    start: usize,
    end: usize,
}

impl Frame<0> {
    /// Puts a frame together again from its ends, which a call passes as two registers.
    #[inline(always)]
    pub fn between(start: usize, end: usize) -> Self {
        Self { start, end }
    }

    #[inline(always)]
    pub fn new(context: &XdpContext) -> Self {
        Self { start: context.data(), end: context.data_end() }
    }

    /// The reads are volatile, since helpers that the compiler cannot see into move the bytes.
    #[inline(always)]
    pub fn of_buffer(context: &TcContext) -> Self {
        let buffer = context.skb.skb;
        // SAFETY: the pointer is the program's own context.
        let (start, end) = unsafe { (opaque(&(*buffer).data), opaque(&(*buffer).data_end)) };
        Self { start: hidden(start as usize), end: hidden(end as usize) }
    }
}

impl<const N: usize> Frame<N> {
    /// The first `M` bytes, if the first buffer holds them.
    #[inline(always)]
    pub fn extend<const M: usize>(self) -> Option<Frame<M>> {
        (self.start + M <= self.end).then_some(Frame { start: self.start, end: self.end })
    }

    #[inline(always)]
    pub fn start(self) -> usize {
        self.start
    }

    #[inline(always)]
    pub fn end(self) -> usize {
        self.end
    }

    /// The length of the first buffer.
    #[inline(always)]
    pub fn first_buffer(self) -> usize {
        self.end - self.start
    }

    /// Whether a frame of this length has more buffers. Comparing whole words keeps the compiler
    /// from storing half of a pointer, which the verifier refuses.
    #[inline(always)]
    pub fn is_shorter_than(self, length: u32) -> bool {
        self.first_buffer() < length as usize
    }

    #[inline(always)]
    pub fn read<T: Word, const AT: usize>(self) -> T {
        // SAFETY: see `pointer`.
        unsafe { self.pointer::<T, AT>().read_volatile() }
    }

    #[inline(always)]
    pub fn write<T: Word, const AT: usize>(self, value: T) {
        // SAFETY: see `pointer`.
        unsafe { self.pointer::<T, AT>().write_volatile(value) }
    }

    #[inline(always)]
    pub fn ether_type(self) -> u16 {
        self.read::<u16, 12>()
    }

    /// The two halves of the IPv6 address at an offset.
    #[inline(always)]
    pub fn halves<const AT: usize>(self) -> [u64; 2] {
        let first = self.pointer::<[u64; 2], AT>().cast::<u64>();
        // SAFETY: see `pointer`.
        unsafe { [first.read_volatile(), first.add(1).read_volatile()] }
    }

    /// The MAC address at an offset, as the low six bytes of a word.
    #[inline(always)]
    pub fn mac<const AT: usize>(self) -> u64 {
        self.read::<u64, AT>() << 16 >> 16
    }

    /// Sets the destination and the source from the low six bytes of two words.
    #[inline(always)]
    pub fn set_macs(self, destination: u64, source: u64) {
        // The second write replaces the two bytes by which the first overshoots.
        self.write::<u64, 0>(destination);
        self.write::<u32, 6>(source as u32);
        self.write::<u16, 10>((source >> 32) as u16);
    }

    /// A big-endian word at any offset, if the first buffer holds it.
    #[inline(always)]
    pub fn word_at(self, offset: usize) -> Option<u32> {
        self.skip(offset).extend::<4>().map(|word| u32::from_be(word.read::<u32, 0>()))
    }

    #[inline(always)]
    pub fn set_word_at(self, offset: usize, value: u32) -> Option<()> {
        self.skip(offset).extend::<4>().map(|word| word.write::<u32, 0>(value.to_be()))
    }

    /// The barrier keeps the compiler from checking one copy of the pointer and using another.
    #[inline(always)]
    pub fn skip(self, offset: usize) -> Frame<0> {
        Frame { start: opaque(&(self.start + offset)), end: self.end }
    }

    /// A pointer into the checked bytes. It may be misaligned, which BPF allows on x86-64 and
    /// arm64 and the verifier refuses elsewhere. A volatile access is emitted as the one
    /// instruction written, whereas `read_unaligned` would be split into bytes.
    #[inline(always)]
    fn pointer<T, const AT: usize>(self) -> *mut T {
        const { assert!(AT + size_of::<T>() <= N) };
        (self.start + AT) as *mut T
    }
}

/// Reads a value in a way that the compiler cannot see through.
#[inline(always)]
pub fn opaque<T: Copy>(value: &T) -> T {
    // SAFETY: the pointer comes from a reference.
    unsafe { (&raw const *value).read_volatile() }
}

/// Makes the compiler forget what it knows of a value. It then neither stores half of a pointer that
/// it has loaded from a narrow field, nor leaves out a check that an older verifier needs.
#[inline(always)]
pub fn hidden(value: usize) -> usize {
    #[cfg(target_arch = "bpf")]
    // SAFETY: the instruction only copies a register. With none, the kernel would refuse the line
    // information, which then has two entries for one place.
    unsafe {
        let copy;
        core::arch::asm!("{0} = {1}", lateout(reg) copy, in(reg) value, options(nomem, nostack));
        copy
    }
    #[cfg(not(target_arch = "bpf"))]
    value
}

/// Makes the compiler store all of a value, and read it again when it is next needed.
#[inline(always)]
pub fn forget<T>(value: &mut T) {
    #[cfg(target_arch = "bpf")]
    // SAFETY: the instruction only copies a register to itself.
    unsafe {
        core::arch::asm!("{0} = {0}", in(reg) value, options(nostack))
    };
    #[cfg(not(target_arch = "bpf"))]
    let _ = value;
}

/// A number of bytes to copy, from one to `most`, in a form whose bounds the verifier follows.
#[inline(always)]
pub fn bounded(count: u32, most: usize) -> Option<u32> {
    // An older verifier learns nothing from a test for zero.
    let less_one = hidden((count as usize).min(most).wrapping_sub(1));
    (less_one < most).then(|| hidden(less_one) as u32 + 1)
}

/// An integer that one instruction can load, valid whatever its bits.
pub trait Word: Copy {}
impl Word for u8 {}
impl Word for u16 {}
impl Word for u32 {}
impl Word for u64 {}
