//! Keeping a task's mappings in step with its rights, and the shared ones with their handles.
//!
//! Whoever is left with a `/tmp` may take it to a higher label. So a guest loses a segment's pages
//! before its task lets go of the handle.

use seif_world::{Files, copy_if_unreadable};

use crate::context::Context;
use crate::memory::GuestCharges;
use crate::{Fault, Platform, Space};

/// One task's mappings.
pub(crate) struct Segments<'a, P: Platform> {
    pub space: &'a mut P::Space,
    pub files: &'a mut Files,
    pub charges: &'a mut GuestCharges,
}

impl<P: Platform> Segments<'_, P> {
    /// Has each mapping lead to what the task may have now, or with `to_be_shared` off to a private
    /// copy. Its guest stands still. Says whether the task can pay for the result.
    pub fn rebind(
        &mut self,
        context: &mut Context<'_, P>,
        to_be_shared: bool,
    ) -> Result<bool, Fault> {
        let mappings = self.space.shared_mappings();
        if !mappings.is_empty() {
            self.space.detach_shared()?;
            let files = self.files.remap(&mappings, to_be_shared, context);
            self.space.rebind(&mappings.iter().map(|it| it.handle).zip(files).collect());
        }
        let is_whole = self.copy_unreadable(context, false);
        Ok(self.close_unmapped(context)? && is_whole)
    }

    /// The same for a task that becomes a template.
    pub fn freeze(&mut self, context: &mut Context<'_, P>) -> Result<bool, Fault> {
        Ok(self.rebind(context, false)? && self.copy_unreadable(context, true))
    }

    /// Gives each private mapping whose file the task may no longer read a copy of what it covers.
    /// Says whether the task has paid for all of that, and is still there.
    pub fn copy_unreadable(&mut self, context: &mut Context<'_, P>, is_frozen: bool) -> bool {
        let (who, charges) = (self.files.credentials(), &mut *self.charges);
        let (mut cost, mut is_whole, mut has_copied) = (self.space.mapped_cost(None), true, false);
        let mut pay = |bytes| {
            cost.tmp += bytes;
            is_whole = is_whole
                && context.checkpoint().is_ok()
                && context.monitor(|monitor| monitor.label(who.task()).is_ok())
                && charges.pay_for_mapped(cost);
            is_whole
        };
        self.space.replace_private(&mut |file, bytes| {
            copy_if_unreadable((who, is_frozen), (file, bytes), &mut pay)
                .inspect(|_| has_copied = true)
        });
        is_whole && (!has_copied || charges.pay_for_mapped(self.space.mapped_cost(None)))
    }

    /// Closes the handles of the mappings that have gone, and says whether the task can pay for
    /// those that are left.
    pub fn close_unmapped(&mut self, context: &mut Context<'_, P>) -> Result<bool, Fault> {
        self.space.take_unmapped()?.into_iter().for_each(|it| self.files.unmap(it, context));
        Ok(self.charges.pay_for_mapped(self.space.mapped_cost(None)))
    }
}
