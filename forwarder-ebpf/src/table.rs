//! Array maps that only one type of identifier can index.

use core::marker::PhantomData;

use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::maps::{Array, PerCpuArray};
use weir_common::Value;

/// An array of `T` by `I`, which the agent sizes and maps into its memory.
#[repr(transparent)]
pub struct Table<I, T>(Array<T>, PhantomData<I>);

impl<I: Value, T> Table<I, T> {
    pub const fn new() -> Self {
        Self(Array::with_max_entries(1, BPF_F_MMAPABLE), PhantomData)
    }

    #[inline(always)]
    pub fn get(&self, id: I) -> Option<&T> {
        self.0.get(id.to_bits() as u32)
    }
}

/// An array of `T` by `I`, of which each CPU has a copy.
#[repr(transparent)]
pub struct PerCpu<I, T>(PerCpuArray<T>, PhantomData<I>);

impl<I: Value, T> PerCpu<I, T> {
    pub const fn new(entries: u32) -> Self {
        Self(PerCpuArray::with_max_entries(entries, 0), PhantomData)
    }

    /// This CPU's element, which is the caller's until it asks for the element again.
    #[inline(always)]
    pub fn element<'a>(&self, id: I) -> Option<&'a mut T> {
        // SAFETY: programs run with bottom halves off, so nothing else on this CPU touches the element.
        self.0.get_ptr_mut(id.to_bits() as u32).map(|element| unsafe { &mut *element })
    }

    /// Changes this CPU's element.
    #[inline(always)]
    pub fn update<R>(&self, id: I, change: impl FnOnce(&mut T) -> R) -> Option<R> {
        Some(change(self.element(id)?))
    }
}
