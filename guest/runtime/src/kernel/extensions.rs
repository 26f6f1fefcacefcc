//! State that belongs to the layers above, which the kernel keeps without naming it.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::any::Any;

use crate::sched::{Lifecycle, Transition};

trait Extension: Any + Lifecycle + Send {}

impl<T: Any + Lifecycle + Send> Extension for T {}

/// At most one value of each type, made when it is first needed.
#[derive(Default)]
pub struct Extensions(Vec<Box<dyn Extension>>);

impl Extensions {
    /// The value of this type, if it has been made.
    pub fn find<T: Any>(&self) -> Option<&T> {
        self.0.iter().find_map(|value| (&**value as &dyn Any).downcast_ref())
    }

    /// The value of this type.
    pub fn get<T: Any + Default + Lifecycle + Send>(&mut self) -> &mut T {
        if self.find::<T>().is_none() {
            self.0.push(Box::<T>::default());
        }
        let found = self.0.iter_mut().find_map(|it| (&mut **it as &mut dyn Any).downcast_mut());
        found.expect("it has just been made")
    }
}

impl Lifecycle for Extensions {
    fn after(&mut self, transition: Transition) {
        let Self(values) = self;
        values.iter_mut().for_each(|value| value.after(transition));
    }
}
