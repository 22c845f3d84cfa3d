//! A word that the agent writes while the datapath reads it.

use core::cell::UnsafeCell;
use core::marker::PhantomData;

/// An integer, or an identifier that a map holds as one.
pub trait Value: Copy {
    /// The integer that holds the value, unless a map's layout names another.
    type Word;

    /// The value that a word holds.
    fn from_bits(bits: u64) -> Self;

    /// The word that holds the value.
    fn to_bits(self) -> u64;
}

/// An optional index is held as one more than the index, so that zeroed memory holds `None`.
impl<T: Value<Word = u32>> Value for Option<T> {
    type Word = u32;

    #[inline(always)]
    fn from_bits(bits: u64) -> Self {
        (bits as u32).checked_sub(1).map(|index| T::from_bits(index.into()))
    }

    #[inline(always)]
    fn to_bits(self) -> u64 {
        self.map_or(0, |index| index.to_bits() + 1)
    }
}

/// A `T` in a map, held in an aligned integer `W`. `core` has no narrow atomics for BPF, where an
/// aligned volatile access serves as one.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Shared<T: Value, W = <T as Value>::Word>(UnsafeCell<W>, PhantomData<T>);

// SAFETY: the word is only ever accessed whole, by the atomic operations below.
unsafe impl<T: Value, W: Send> Sync for Shared<T, W> {}

impl<T: Value, W> Shared<T, W> {
    /// A cell that starts with this word.
    pub const fn new(word: W) -> Self {
        Self(UnsafeCell::new(word), PhantomData)
    }
}

macro_rules! words {
    ($($integer:ty, $atomic:ident;)*) => {$(
        impl Value for $integer {
            type Word = Self;

            #[inline(always)]
            fn from_bits(bits: u64) -> Self {
                bits as Self
            }

            #[inline(always)]
            fn to_bits(self) -> u64 {
                self.into()
            }
        }

        #[cfg(target_arch = "bpf")]
        impl<T: Value> Shared<T, $integer> {
            /// The current value.
            #[inline(always)]
            pub fn get(&self) -> T {
                // SAFETY: the pointer comes from a reference.
                T::from_bits(unsafe { self.0.get().read_volatile() }.into())
            }

            /// Stores a value.
            #[inline(always)]
            pub fn set(&self, value: T) {
                // SAFETY: the pointer comes from a reference to a cell.
                unsafe { self.0.get().write_volatile(value.to_bits() as $integer) }
            }
        }

        #[cfg(not(target_arch = "bpf"))]
        impl<T: Value> Shared<T, $integer> {
            /// The current value.
            #[inline]
            pub fn get(&self) -> T {
                T::from_bits(self.atomic().load(core::sync::atomic::Ordering::Acquire).into())
            }

            /// Publishes a value, after everything that was written before it.
            #[inline]
            pub fn set(&self, value: T) {
                let word = value.to_bits() as $integer;
                self.atomic().store(word, core::sync::atomic::Ordering::Release);
            }

            fn atomic(&self) -> &core::sync::atomic::$atomic {
                const { assert!(align_of::<Self>() == size_of::<Self>()) };
                // SAFETY: the cell is aligned, outlives the result, and is accessed no other way.
                unsafe { core::sync::atomic::$atomic::from_ptr(self.0.get()) }
            }
        }
    )*};
}

words! {
    u16, AtomicU16;
    u32, AtomicU32;
    u64, AtomicU64;
}
