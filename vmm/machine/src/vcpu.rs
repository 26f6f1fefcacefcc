//! One of a guest's processors.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use kvm_bindings::{KVM_VCPUEVENT_VALID_SHADOW, kvm_regs, kvm_sync_regs, kvm_vcpu_events};
use kvm_ioctls::{SyncReg, VcpuExit, VcpuFd};
use seif_abi::layout::{RUNTIME_END, USER_CS, USER_END, entry};
use seif_abi::memory::{EXECUTE, READ, WRITE};
use seif_abi::page::Upcall;

use crate::cpu::{self, FLAG_INTERRUPTS, FLAG_RESERVED, FLAG_TRAP, PROGRAM_FLAGS};
use crate::error::During;
use crate::machine::Common;
use crate::supervisor::{self, FRAME, Frame, PARKED, STUBS, VECTORS, stub};
use crate::vm::{VcpuPages, Vm, physical};
use crate::{Error, Result, SharedPage, Space, kick, probe};

const DEBUG: u16 = 1;
const PAGE_FAULT: u16 = 14;
/// No exception: KVM found no memory behind a page of a guest that has shared mappings.
const LOST_PAGE: u16 = u16::MAX;
const WITH_ERROR_CODE: [u16; 10] = [8, 10, 11, 12, 13, 14, 17, 21, 29, 30];

/// Where a processor begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    /// At [`entry::BOOT`].
    Boot,
    /// At [`entry::CLONED`].
    Cloned,
    /// At [`entry::ADDED_VCPU`].
    Added,
}

/// Why the guest stopped.
#[derive(Clone, Copy, Debug)]
pub enum Exit {
    /// It rang the doorbell.
    Doorbell,
    /// Ring 3 met an exception. Pass it to [`Vcpu::resolve`].
    Trap(Trap),
    /// The thread was kicked.
    Kicked,
}

/// An exception in ring 3.
#[derive(Clone, Copy, Debug)]
pub struct Trap {
    pub(crate) vector: u16,
    code: u64,
    address: u64,
    frame: Frame,
}

/// Where the processor stands between runs.
#[derive(Clone, Copy)]
enum Place {
    /// Where a kick found it.
    Anywhere,
    /// In ring 3, behind a store to the doorbell.
    Doorbell,
    /// In ring 0, waiting to be sent to this place in ring 3.
    Supervisor(Frame),
}

/// What lies between the last instruction and the next, where a kick found ring 3.
#[derive(PartialEq, Eq)]
enum Boundary {
    Clear,
    /// The interrupt shadow of a `mov ss`.
    Shadow,
    /// An exception that KVM has yet to deliver.
    Exception,
}

/// A guest's processor. Only one thread may run it, after [`crate::Kicker::for_this_thread`].
pub struct Vcpu {
    fd: VcpuFd,
    vm: Arc<Vm>,
    pages: VcpuPages,
    /// The last of [`Space::flushes`] that its TLB is, or is about to be, up to date with.
    flushes: u64,
    pub(crate) common: Arc<Common>,
    place: Place,
    apic_base: u64,
    /// Whether `syscall` goes through ring 0, once its entry has been set.
    is_relayed: Option<bool>,
    /// What was last stored to the doorbell.
    pub(crate) rung: u32,
    is_parked: bool,
    /// Whether it has ever stopped while ring 3 was single-stepping.
    has_stepped: bool,
    has_lost_page: bool,
    tsc_khz: u32,
}

impl Vcpu {
    pub(crate) fn new(common: Arc<Common>, vm: Arc<Vm>, id: u64, pages: VcpuPages) -> Result<Self> {
        supervisor::install_descriptors(&vm, pages, common.image.entry + entry::SYSCALL_RELAYED);
        let mut fd = vm.fd.create_vcpu(id).during("create a guest's processor")?;
        common.model.configure(&fd)?;
        kick::allow_kicks(&fd)?;
        fd.set_sync_valid_reg(SyncReg::Register);
        fd.set_sync_valid_reg(SyncReg::SystemRegister);
        let apic_base = fd.get_sregs().during("read a guest's registers")?.apic_base;
        let tsc_khz = fd.get_tsc_khz().during("read the rate of the time stamp counter")?;
        Ok(Self {
            fd,
            vm,
            pages,
            flushes: 0,
            common,
            place: Place::Anywhere,
            apic_base,
            is_relayed: None,
            rung: 0,
            is_parked: false,
            has_stepped: false,
            has_lost_page: false,
            tsc_khz,
        })
    }

    /// The page that it shares with the host.
    pub fn shared_page(&self) -> SharedPage {
        SharedPage(self.vm.clone(), self.pages)
    }

    /// The rate of the guest's time stamp counter.
    pub fn tsc_khz(&self) -> u32 {
        self.tsc_khz
    }

    /// Whether [`Self::wipe`] can erase all that a task has left in it.
    ///
    /// On VT-x, an exit between `mov ss` and the next instruction keeps that instruction's
    /// single-step trap in the VMCS, where no request reaches it. It would strike the next task.
    pub fn is_reusable(&self) -> bool {
        !self.has_stepped && !self.has_lost_page
    }

    /// Puts every register in its reset state, for a task whose memory is in `space`.
    pub fn start(&mut self, space: &mut Space, start: Start) -> Result<()> {
        let runtime = self.common.image.entry;
        let is_relayed = match self.is_relayed {
            Some(is_relayed) => is_relayed,
            None => {
                let is_relayed = probe::syscall_enters_ring_zero(self, space)?;
                let direct = runtime + entry::SYSCALL;
                self.set_syscall_entry(if is_relayed { stub::RELAY } else { direct })?;
                *self.is_relayed.insert(is_relayed)
            }
        };
        self.common.counter.install(&self.fd)?;
        let offset = match start {
            Start::Boot => entry::BOOT,
            Start::Cloned => entry::CLONED,
            Start::Added => entry::ADDED_VCPU,
        };
        self.reset(runtime + offset, is_relayed)
    }

    /// Readies the processor to run, and has it empty its TLB first if page tables have changed. If it
    /// is the guest's only one, it also does the flush that is due.
    pub fn prepare(&mut self, space: &mut Space) -> Result<()> {
        let will_flush = !space.has_several_vcpus() && space.needs_flush();
        let is_stale = space.has_several_vcpus() && self.flushes != space.flushes;
        if is_stale || will_flush && matches!(self.place, Place::Doorbell) {
            self.stop_in_supervisor()?;
        }
        if let Place::Supervisor(frame) = self.place {
            frame.write(&self.vm, self.pages);
            self.jump(match () {
                () if will_flush && space.begin_flush()? => stub::FLUSH_AND_RETURN,
                () if is_stale => stub::RELOAD_AND_RETURN,
                () => stub::RETURN,
            });
            self.flushes = space.flushes;
        }
        Ok(())
    }

    /// Does the flush that is due in a guest with several processors, unless an exception is about to
    /// stop this one, and says whether it did. A kick that comes meanwhile is used up.
    ///
    /// The others must stand still: ring 0 writes entries over themselves, which could undo a dirty
    /// bit that they set.
    pub fn flush(&mut self, space: &mut Space) -> Result<bool> {
        self.stop_in_supervisor()?;
        let place @ Place::Supervisor(_) = self.place else { return Ok(false) };
        if space.begin_flush()? {
            self.flush_and_park()?;
            (self.place, self.flushes) = (place, space.flushes);
        }
        Ok(true)
    }

    /// Runs the guest. After an error, it can serve no other task.
    pub fn run(&mut self) -> Result<Exit> {
        let exit = self.enter()?;
        let is_stepping = |rflags| rflags & FLAG_TRAP != 0;
        self.has_stepped |= match exit {
            Exit::Trap(trap) => trap.vector == DEBUG || is_stepping(trap.frame.rflags),
            _ => is_stepping(self.fd.sync_regs_mut().regs.rflags),
        };
        Ok(exit)
    }

    fn enter(&mut self) -> Result<Exit> {
        self.place = Place::Anywhere;
        let port = match self.fd.run() {
            Ok(VcpuExit::MmioWrite(physical::DOORBELL, &[a, b, c, d])) => {
                (self.place, self.rung) = (Place::Doorbell, u32::from_le_bytes([a, b, c, d]));
                return Ok(Exit::Doorbell);
            }
            Ok(VcpuExit::IoOut(port, _)) => port,
            Ok(VcpuExit::MmioRead(..) | VcpuExit::MmioWrite(..)) => {
                return Err(Error::Stopped("the doorbell was misused".into()));
            }
            Ok(VcpuExit::MemoryFault { .. }) => return self.lost_page(),
            Ok(other) => return Err(Error::Stopped(format!("KVM reported {other:?}"))),
            Err(error) if error.errno() == libc::EINTR => {
                kick::consume();
                return Ok(Exit::Kicked);
            }
            // A VM's first run starts a thread of KVM's. Trying again would spin for as long as the
            // limit holds, and KVM gives up before it looks for a kick.
            Err(error) if error.errno() == libc::EAGAIN => return Err(Error::NoThread),
            Err(error) if error.errno() == libc::EFAULT => return self.lost_page(),
            Err(error) => return Err(error).during("run a guest"),
        };
        let kvm_sync_regs { regs, sregs, .. } = self.fd.sync_regs_mut();
        if sregs.cs.selector & 3 != 0 || !(STUBS..stub::END).contains(&regs.rip) {
            return Err(Error::Stopped("it used an I/O port".into()));
        }
        if port == PARKED {
            self.is_parked = true;
            return Ok(Exit::Kicked);
        }
        let (frame, code) = Frame::read(&self.vm, self.pages)
            .filter(|_| port < VECTORS)
            .ok_or_else(|| Error::Stopped(format!("exception {port} in ring 0")))?;
        let code = if WITH_ERROR_CODE.contains(&port) { code } else { 0 };
        let address = if port == PAGE_FAULT { sregs.cr2 } else { 0 };
        self.place = Place::Supervisor(frame);
        Ok(Exit::Trap(Trap { vector: port, code, address, frame }))
    }

    fn lost_page(&mut self) -> Result<Exit> {
        self.has_lost_page = true;
        let frame = Frame { rip: 0, rflags: 0, rsp: 0 };
        let trap = Exit::Trap(Trap { vector: LOST_PAGE, code: 0, address: 0, frame });
        if self.vm.has_windows() { Ok(trap) } else { Err(Error::FileShrank) }
    }

    /// Pages in what the guest touched, or passes the exception to its runtime.
    pub fn resolve(&mut self, space: &mut Space, trap: Trap) {
        let vector = match (trap.vector, trap.code & !0b101) {
            // The guest then tries again, and meets an ordinary fault.
            (LOST_PAGE, _) => {
                // Another processor may have met the same page, and had it unmapped already.
                let is_stale = space.needs_flush() || self.flushes != space.flushes;
                let may_pass = space.forget_lost_pages().map(|has_lost| has_lost || is_stale);
                space.check(may_pass.and_then(|it| it.then_some(()).ok_or(Error::FileShrank)));
                None
            }
            (PAGE_FAULT, 0) => space.page_in(trap.address, READ).err(),
            (PAGE_FAULT, 2) => space.page_in(trap.address, WRITE).err(),
            (PAGE_FAULT, 16) => space.page_in(trap.address, EXECUTE).err(),
            (PAGE_FAULT, _) => Some(Upcall::FORBIDDEN),
            (vector, _) => Some(vector.into()),
        };
        if let Some(vector) = vector {
            self.upcall(trap.frame, [vector, trap.code, trap.address]);
        }
    }

    /// Makes an [`Upcall::INTERRUPT`] if the program's own code is running, and says whether it is.
    pub fn interrupt(&mut self) -> Result<bool> {
        let in_runtime = |rip| (USER_END..RUNTIME_END).contains(&rip);
        if matches!(self.place, Place::Anywhere) {
            let kvm_sync_regs { regs, sregs, .. } = self.fd.sync_regs_mut();
            if sregs.cs.selector != USER_CS || in_runtime(regs.rip) {
                return Ok(false);
            }
            // A trap that `mov ss` holds back would arrive in ring 0.
            if self.boundary()? != Boundary::Clear {
                return Ok(false);
            }
            self.enter_supervisor();
        }
        match self.place {
            Place::Supervisor(frame) if !in_runtime(frame.rip) => {
                self.upcall(frame, [Upcall::INTERRUPT, 0, 0]);
                Ok(true)
            }
            _ => Ok(false),
        }
    }

    /// Where the guest last stopped.
    pub fn instruction_pointer(&mut self) -> u64 {
        match self.place {
            Place::Supervisor(frame) => frame.rip,
            _ => self.fd.sync_regs_mut().regs.rip,
        }
    }

    /// Erases a task from the guest's memory and registers, so that it can serve another.
    pub fn wipe(&mut self, space: &mut Space) -> Result<()> {
        // A flush that a kill cut short is finished first, since its list is about to be replaced.
        if space.is_flushing() {
            self.flush_now()?;
        }
        space.wipe()?;
        if space.begin_flush()? {
            self.flush_now()?;
        }
        self.reset(0, self.is_relayed == Some(true))?;
        supervisor::wipe(&self.vm);
        Ok(())
    }

    pub(crate) fn set_syscall_entry(&mut self, entry: u64) -> Result<()> {
        cpu::set_syscall_entry(&self.fd, entry)
    }

    /// Clears every register, and aims at `rip` in ring 3.
    pub(crate) fn reset(&mut self, rip: u64, hardened: bool) -> Result<()> {
        self.complete()?;
        cpu::reset_vector_state(&self.fd)?;
        let sregs = self.common.model.system_registers(self.pages.root, self.apic_base, hardened);
        // Without the flag, KVM keeps the interrupt shadow of a last `mov ss`.
        let events = kvm_vcpu_events { flags: KVM_VCPUEVENT_VALID_SHADOW, ..Default::default() };
        *self.fd.sync_regs_mut() = kvm_sync_regs { regs: kvm_regs::default(), sregs, events };
        self.fd.set_sync_dirty_reg(SyncReg::SystemRegister);
        self.fd.set_sync_dirty_reg(SyncReg::VcpuEvents);
        let rflags = FLAG_RESERVED | FLAG_INTERRUPTS;
        self.place = Place::Supervisor(Frame { rip, rflags, rsp: 0 });
        Ok(())
    }

    fn flush_now(&mut self) -> Result<()> {
        self.reset(0, self.is_relayed == Some(true))?;
        self.flush_and_park()
    }

    fn flush_and_park(&mut self) -> Result<()> {
        self.jump(stub::FLUSH_AND_PARK);
        self.is_parked = false;
        while !self.is_parked {
            self.run()?;
        }
        Ok(())
    }

    /// Lets KVM finish the store to the doorbell, without running the guest.
    fn complete(&mut self) -> Result<()> {
        if !matches!(self.place, Place::Doorbell) {
            return Ok(());
        }
        self.fd.set_kvm_immediate_exit(1);
        let result = self.fd.run().map(drop);
        self.fd.set_kvm_immediate_exit(0);
        self.place = Place::Anywhere;
        match result {
            Err(error) if error.errno() == libc::EINTR => Ok(()),
            _ => Err(Error::Stopped("the doorbell was misused".into())),
        }
    }

    /// Brings it to [`Place::Supervisor`], unless an exception will do that before ring 3 runs again.
    fn stop_in_supervisor(&mut self) -> Result<()> {
        let kvm_sync_regs { regs, sregs, .. } = self.fd.sync_regs_mut();
        match self.place {
            Place::Supervisor(_) => {}
            Place::Doorbell => self.complete().map(|()| self.enter_supervisor())?,
            Place::Anywhere if sregs.cs.selector & 3 != 0 => {
                if self.boundary()? != Boundary::Exception {
                    self.enter_supervisor();
                }
            }
            // It is on its way back to ring 3, and can start on that again.
            Place::Anywhere if (stub::RELOAD_AND_RETURN..=stub::RETURN).contains(&regs.rip) => {
                let lost = || Error::Stopped("ring 0 has lost its way back".into());
                let (frame, pushed) = Frame::read(&self.vm, self.pages).ok_or_else(lost)?;
                regs.rax = if regs.rsp == FRAME { regs.rax } else { pushed };
                self.place = Place::Supervisor(frame);
            }
            // The host does what is left of the relay.
            Place::Anywhere if (stub::RELAY..stub::RELAY_END).contains(&regs.rip) => {
                let rip = self.common.image.entry + entry::SYSCALL_RELAYED;
                if regs.rcx != rip {
                    let [rcx, r11] = &self.vm.shared(self.pages).syscall;
                    rcx.store(regs.rcx, Relaxed);
                    r11.store(regs.r11, Relaxed);
                }
                let rflags = FLAG_RESERVED | FLAG_INTERRUPTS;
                self.place = Place::Supervisor(Frame { rip, rflags, rsp: regs.rsp });
            }
            Place::Anywhere => {}
        }
        Ok(())
    }

    fn boundary(&mut self) -> Result<Boundary> {
        let events = self.fd.get_vcpu_events().during("read a guest's state")?;
        let (kvm_vcpu_events { exception, interrupt, .. }, run) = (events, self.fd.get_kvm_run());
        let is_listed = exception.injected | exception.pending | interrupt.injected != 0;
        Ok(match () {
            () if is_listed => Boundary::Exception,
            () if interrupt.shadow != 0 => Boundary::Shadow,
            // KVM does not list the exception of an `int3`, but takes no interrupt before it.
            () if run.if_flag != 0 && run.ready_for_interrupt_injection == 0 => Boundary::Exception,
            () => Boundary::Clear,
        })
    }

    fn enter_supervisor(&mut self) {
        let kvm_sync_regs { regs, sregs, .. } = self.fd.sync_regs_mut();
        self.place = Place::Supervisor(Frame { rip: regs.rip, rflags: regs.rflags, rsp: regs.rsp });
        (sregs.cs, sregs.ss) = cpu::ring_zero();
        self.fd.set_sync_dirty_reg(SyncReg::SystemRegister);
    }

    fn jump(&mut self, stub: u64) {
        let regs = &mut self.fd.sync_regs_mut().regs;
        (regs.rip, regs.rsp, regs.rflags) = (stub, FRAME, FLAG_RESERVED);
        self.fd.set_sync_dirty_reg(SyncReg::Register);
    }

    fn upcall(&mut self, from: Frame, [vector, error_code, address]: [u64; 3]) {
        let upcall = &self.vm.shared(self.pages).upcall;
        upcall.vector.store(vector, Relaxed);
        upcall.error_code.store(error_code, Relaxed);
        upcall.address.store(address, Relaxed);
        upcall.rip.store(from.rip, Relaxed);
        upcall.rflags.store(from.rflags, Relaxed);
        let (rip, rflags) = (self.common.image.entry + entry::UPCALL, from.rflags & !PROGRAM_FLAGS);
        self.place = Place::Supervisor(Frame { rip, rflags, ..from });
    }
}

#[cfg(test)]
mod tests {
    use kvm_bindings::KVM_X86_SHADOW_INT_MOV_SS;

    use super::*;
    use crate::{BareGuest, Config, Machine};

    fn guest() -> BareGuest {
        let config = Config { image: seif_runtime::IMAGE, memory: 1 << 20, deterministic: false };
        BareGuest::new(&Machine::new(config).unwrap()).unwrap()
    }

    #[test]
    fn a_guest_that_has_single_stepped_is_not_reused() {
        let BareGuest { mut vcpu, mut space } = guest();
        assert!(vcpu.is_reusable());
        vcpu.reset(0, false).unwrap();
        let rflags = FLAG_RESERVED | FLAG_INTERRUPTS | FLAG_TRAP;
        vcpu.place = Place::Supervisor(Frame { rip: probe::RING, rflags, rsp: 0 });
        vcpu.prepare(&mut space).unwrap();
        vcpu.run().unwrap();
        assert!(!vcpu.is_reusable());
    }

    #[test]
    fn a_reset_ends_the_interrupt_shadow() {
        let BareGuest { mut vcpu, .. } = guest();
        vcpu.complete().unwrap();
        let mut events = vcpu.fd.get_vcpu_events().unwrap();
        events.interrupt.shadow = KVM_X86_SHADOW_INT_MOV_SS.try_into().unwrap();
        vcpu.fd.set_vcpu_events(&events).unwrap();
        vcpu.reset(0, false).unwrap();
        // KVM takes the new state, and returns before the guest runs.
        vcpu.fd.set_kvm_immediate_exit(1);
        assert_eq!(vcpu.fd.run().unwrap_err().errno(), libc::EINTR);
        assert_eq!(vcpu.fd.get_vcpu_events().unwrap().interrupt.shadow, 0);
    }
}
