//! One copy of each value, however many routes refer to it.

use std::hash::Hash;
use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;

use foldhash::HashSet;

/// A reference-counted pointer.
pub trait Counted: Clone + Eq + Hash + Deref<Target: Eq + Hash + Sized> {
    /// Moves a value to the heap.
    fn new(value: Self::Target) -> Self;
    /// Whether no other pointer to the value exists.
    fn is_last(&self) -> bool;
}

macro_rules! counted {
    ($($pointer:ident),*) => {$(
        impl<T: Eq + Hash> Counted for $pointer<T> {
            fn new(value: T) -> Self {
                $pointer::new(value)
            }

            fn is_last(&self) -> bool {
                $pointer::strong_count(self) == 1
            }
        }
    )*};
}

counted!(Rc, Arc);

/// Hands out one pointer for equal values. Unused values are swept out whenever the set has
/// doubled, so holders need only drop their pointers.
pub struct Interner<P> {
    values: HashSet<P>,
    sweep_at: usize,
}

const FIRST_SWEEP: usize = 64;

impl<P> Default for Interner<P> {
    fn default() -> Self {
        Self { values: HashSet::default(), sweep_at: FIRST_SWEEP }
    }
}

impl<P: Counted + std::borrow::Borrow<P::Target>> Interner<P> {
    /// The shared copy of `value`.
    pub fn intern(&mut self, value: P::Target) -> P {
        if let Some(known) = self.values.get(&value) {
            return known.clone();
        }
        if self.values.len() >= self.sweep_at {
            self.sweep();
        }
        let pointer = P::new(value);
        self.values.insert(pointer.clone());
        pointer
    }

    /// Drops the values that nothing refers to.
    pub fn sweep(&mut self) {
        self.values.retain(|value| !value.is_last());
        self.sweep_at = FIRST_SWEEP.max(self.values.len() * 2);
        self.values.shrink_to(self.sweep_at);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn churn_does_not_grow_the_set_or_lose_a_held_value() {
        let mut interner = Interner::<Rc<u32>>::default();
        let held = interner.intern(0);
        for value in 1..10_000 {
            interner.intern(value);
        }
        assert!(interner.values.len() <= FIRST_SWEEP);
        assert!(Rc::ptr_eq(&held, &interner.intern(0)));
    }
}
