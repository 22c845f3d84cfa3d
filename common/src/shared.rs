//! A word that the agent writes while the datapath reads it.

use core::cell::UnsafeCell;

/// An aligned integer in a map. `core` has no narrow atomics for BPF, where an aligned volatile
/// load serves as one.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Shared<T>(UnsafeCell<T>);

// SAFETY: the value is only ever accessed whole, by the atomic operations below.
unsafe impl<T: Send> Sync for Shared<T> {}

impl<T> Shared<T> {
    /// A word that starts with this value.
    pub const fn new(value: T) -> Self {
        Self(UnsafeCell::new(value))
    }
}

macro_rules! shared {
    ($($integer:ty, $atomic:ident;)*) => {$(
        #[cfg(target_arch = "bpf")]
        impl Shared<$integer> {
            /// The current value.
            #[inline(always)]
            pub fn get(&self) -> $integer {
                // SAFETY: the pointer comes from a reference.
                unsafe { self.0.get().read_volatile() }
            }

            /// Stores a value.
            #[inline(always)]
            pub fn set(&self, value: $integer) {
                // SAFETY: the pointer comes from a reference to a cell.
                unsafe { self.0.get().write_volatile(value) }
            }
        }

        #[cfg(not(target_arch = "bpf"))]
        impl Shared<$integer> {
            /// The current value.
            #[inline]
            pub fn get(&self) -> $integer {
                self.atomic().load(core::sync::atomic::Ordering::Acquire)
            }

            /// Publishes a value, after everything that was written before it.
            #[inline]
            pub fn set(&self, value: $integer) {
                self.atomic().store(value, core::sync::atomic::Ordering::Release);
            }

            fn atomic(&self) -> &core::sync::atomic::$atomic {
                const { assert!(align_of::<Self>() == size_of::<Self>()) };
                // SAFETY: the cell is aligned, outlives the result, and is accessed no other way.
                unsafe { core::sync::atomic::$atomic::from_ptr(self.0.get()) }
            }
        }
    )*};
}

shared! {
    u16, AtomicU16;
    u32, AtomicU32;
    u64, AtomicU64;
}
