//! The seccomp filter. Any other call fails with `ENOSYS`, which the C library takes as a reason
//! to try an older one.

use std::collections::BTreeMap;

use libc::*;
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition,
    SeccompFilter, SeccompRule, TargetArch,
};
use seif_world::{Need, Reach};

#[rustfmt::skip]
const ALWAYS: &[c_long] = &[
    // Memory.
    SYS_brk, SYS_munmap, SYS_mremap, SYS_madvise, SYS_mincore, SYS_memfd_create, SYS_membarrier,
    // Threads and signals.
    SYS_futex, SYS_set_robust_list, SYS_rseq, SYS_sched_yield, SYS_sched_getaffinity, SYS_getcpu,
    SYS_gettid, SYS_getpid, SYS_exit, SYS_exit_group, SYS_restart_syscall, SYS_sigaltstack,
    SYS_rt_sigaction, SYS_rt_sigprocmask, SYS_rt_sigreturn, SYS_rt_sigtimedwait,
    // Time, usage and randomness.
    SYS_clock_gettime, SYS_clock_getres, SYS_clock_nanosleep, SYS_nanosleep, SYS_gettimeofday,
    SYS_timer_create, SYS_timer_settime, SYS_timer_delete, SYS_getrusage, SYS_getrandom,
    // Waiting.
    SYS_poll, SYS_ppoll, SYS_epoll_create1, SYS_epoll_ctl, SYS_epoll_wait, SYS_epoll_pwait,
    SYS_epoll_pwait2, SYS_eventfd2, SYS_timerfd_create, SYS_timerfd_settime, SYS_pipe2,
    // Descriptors that are open.
    SYS_read, SYS_write, SYS_writev, SYS_pread64, SYS_pwrite64, SYS_recvfrom, SYS_lseek, SYS_close,
    SYS_fstat, SYS_fstatfs, SYS_getdents64, SYS_ftruncate, SYS_fallocate, SYS_fsync, SYS_fdatasync,
    // Paths. Landlock decides which open.
    SYS_open, SYS_openat, SYS_openat2, SYS_lstat, SYS_newfstatat, SYS_statx, SYS_readlinkat,
    SYS_faccessat,
];

#[rustfmt::skip]
const WITH_A_WRITABLE_MOUNT: &[c_long] = &[
    SYS_pwritev2, SYS_mkdirat, SYS_symlinkat, SYS_linkat, SYS_unlinkat, SYS_renameat2,
    SYS_utimensat,
];

const WITH_AN_ENDPOINT: &[c_long] = &[SYS_connect, SYS_getsockopt, SYS_shutdown];

/// The second byte of every KVM request.
const KVM_REQUESTS: u64 = 0xae00;
const FS_IOC_FIEMAP: u64 = 0xc020_660b;
const OTHER_REQUESTS: [u64; 7] =
    [FIONREAD, FS_IOC_FIEMAP, TCGETS, TCGETS2, TCSETS, TCFLSH, TIOCGWINSZ];

/// The low half of an argument, under a mask, must have a value.
#[derive(Clone, Copy)]
struct Argument {
    index: u8,
    mask: u64,
    value: u64,
}

fn bits(index: u8, mask: c_int, value: c_int) -> Argument {
    Argument { index, mask: mask.cast_unsigned().into(), value: value.cast_unsigned().into() }
}

fn is(index: u8, value: c_int) -> Argument {
    bits(index, !0, value)
}

/// For each call, the ways in which it is allowed. With none listed, it always is.
#[derive(Default)]
struct Rules(BTreeMap<c_long, Vec<SeccompRule>>);

impl Rules {
    fn allow(&mut self, calls: &[c_long]) {
        self.0.extend(calls.iter().map(|&call| (call, Vec::new())));
    }

    fn allow_if(&mut self, call: c_long, arguments: &[Argument]) -> Result<(), BackendError> {
        let condition = |&Argument { index, mask, value }: &Argument| {
            let test = SeccompCmpOp::MaskedEq(mask);
            SeccompCondition::new(index, SeccompCmpArgLen::Dword, test, value)
        };
        let rule = SeccompRule::new(arguments.iter().map(condition).collect::<Result<_, _>>()?)?;
        self.0.entry(call).or_default().push(rule);
        Ok(())
    }
}

pub(super) fn restrict(reach: &Reach) -> Result<(), seccompiler::Error> {
    let refuse = SeccompAction::Errno(ENOSYS.cast_unsigned());
    let filter =
        SeccompFilter::new(rules(reach)?.0, refuse, SeccompAction::Allow, TargetArch::x86_64)?;
    seccompiler::apply_filter_all_threads(&BpfProgram::try_from(filter)?)
}

fn rules(reach: &Reach) -> Result<Rules, BackendError> {
    let mut rules = Rules::default();
    rules.allow(ALWAYS);
    rules.allow_if(SYS_ioctl, &[Argument { index: 1, mask: 0xff00, value: KVM_REQUESTS }])?;
    for value in OTHER_REQUESTS {
        rules.allow_if(SYS_ioctl, &[Argument { value, ..is(1, 0) }])?;
    }
    // Guests run code from memory that the host need not be able to execute.
    rules.allow_if(SYS_mmap, &[bits(2, PROT_EXEC, 0)])?;
    rules.allow_if(SYS_mprotect, &[bits(2, PROT_EXEC, 0)])?;
    rules.allow_if(SYS_clone, &[bits(0, CLONE_THREAD, CLONE_THREAD)])?;
    rules.allow_if(SYS_tgkill, &[is(0, std::process::id().cast_signed())])?;
    rules.allow_if(SYS_prlimit64, &[is(0, 0)])?;
    rules.allow_if(SYS_sched_setaffinity, &[is(0, 0)])?;
    for option in [PR_SET_NAME, PR_SET_TIMERSLACK] {
        rules.allow_if(SYS_prctl, &[is(0, option)])?;
    }
    for command in [F_GETFD, F_GETFL, F_DUPFD_CLOEXEC, F_ADD_SEALS] {
        rules.allow_if(SYS_fcntl, &[is(1, command)])?;
    }
    // With an address, `sendto` can make a connection that Landlock does not see.
    rules.allow_if(SYS_sendto, &[is(5, 0)])?;
    if reach.files.iter().any(|(_, need)| *need == Need::Write) {
        let set_id = (S_ISUID | S_ISGID).cast_signed();
        rules.allow(WITH_A_WRITABLE_MOUNT);
        rules.allow_if(SYS_fchmod, &[bits(1, set_id, 0)])?;
        rules.allow_if(SYS_fchmodat, &[bits(2, set_id, 0)])?;
    }
    if !reach.ports.is_empty() {
        rules.allow(WITH_AN_ENDPOINT);
        rules.allow_if(SYS_setsockopt, &[is(1, IPPROTO_TCP), is(2, TCP_NODELAY)])?;
        for family in [AF_INET, AF_INET6] {
            let stream = bits(1, !(SOCK_NONBLOCK | SOCK_CLOEXEC), SOCK_STREAM);
            rules.allow_if(SYS_socket, &[is(0, family), stream, is(2, 0)])?;
        }
    }
    Ok(rules)
}
