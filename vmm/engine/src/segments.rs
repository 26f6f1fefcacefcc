//! Keeping a task's shared mappings and their handles in step.
//!
//! Whoever is left with a `/tmp` may take it to a higher label. So a guest loses a segment's pages
//! before its task lets go of the handle.

use seif_world::Files;

use crate::context::Context;
use crate::memory::GuestCharges;
use crate::{Fault, Platform, Space};

/// One task's shared mappings.
pub(crate) struct Segments<'a, P: Platform> {
    pub space: &'a mut P::Space,
    pub files: &'a mut Files,
    pub charges: &'a mut GuestCharges,
}

impl<P: Platform> Segments<'_, P> {
    /// Has each mapping lead to what the task may have now, or with `to_be_shared` off to a private
    /// copy. Its guest stands still. Says whether the task can pay for the result.
    pub fn rebind(
        mut self,
        context: &mut Context<'_, P>,
        to_be_shared: bool,
    ) -> Result<bool, Fault> {
        let mappings = self.space.shared_mappings();
        if mappings.is_empty() {
            return Ok(true);
        }
        self.space.detach_shared()?;
        let files = self.files.remap(&mappings, to_be_shared, context);
        self.space.rebind(&mappings.iter().map(|it| it.handle).zip(files).collect());
        self.close_unmapped(context)
    }

    /// Closes the handles of the mappings that have gone, and says whether the task can pay for
    /// those that are left.
    pub fn close_unmapped(&mut self, context: &mut Context<'_, P>) -> Result<bool, Fault> {
        self.space.take_unmapped()?.into_iter().for_each(|it| self.files.unmap(it, context));
        Ok(self.charges.pay_for_mapped(self.space.mapped_cost(None)))
    }
}
