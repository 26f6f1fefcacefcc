//! System V's shared memory, message queues and semaphores.

use alloc::vec::Vec;

use seif_abi::NEVER;
use seif_abi::layout::{PAGE, USER_END};
use seif_abi::memory::{EXECUTE, FIXED, READ, VACANT, WRITE};
use zerocopy::{Immutable, IntoBytes};

use crate::kernel::Context;
use crate::kernel::ipc::messages::{self, MAX_MESSAGE, MAX_QUEUED, TypedMessage, TypedQueue};
use crate::kernel::ipc::semaphores::{
    self, MAX_IN_SET, MAX_OPERATIONS, MAX_VALUE, Operation, SemaphoreSet, with_set,
};
use crate::kernel::ipc::system_v::{self, MAY_READ, MAY_WRITE, Object, ObjectKind, OpenObject};
use crate::kernel::memory::segment::{self, SystemVSegment};
use crate::platform::{Errno, Narrow, Result, Timespec, UserPtr, bits_if, clock};

const IPC_RMID: u32 = 0;
const IPC_SET: u32 = 1;
const IPC_STAT: u32 = 2;
const IPC_INFO: u32 = 3;

const SHM_HUGETLB: u32 = 0o4000;
const SHM_RDONLY: u32 = 0o10000;
const SHM_RND: u32 = 0o20000;
const SHM_REMAP: u32 = 0o40000;
const SHM_EXEC: u32 = 0o100000;
const SHM_LOCK: u32 = 11;
const SHM_UNLOCK: u32 = 12;
const SHM_STAT: u32 = 13;
const SHM_INFO: u32 = 14;
const SHM_STAT_ANY: u32 = 15;

const MSG_COPY: u32 = 0o40000;
const MSG_STAT: u32 = 11;
const MSG_INFO: u32 = 12;
const MSG_STAT_ANY: u32 = 13;

const GETPID: u32 = 11;
const GETVAL: u32 = 12;
const GETALL: u32 = 13;
const GETNCNT: u32 = 14;
const GETZCNT: u32 = 15;
const SETVAL: u32 = 16;
const SETALL: u32 = 17;
const SEM_STAT: u32 = 18;
const SEM_INFO: u32 = 19;
const SEM_STAT_ANY: u32 = 20;

/// Writes an object's status if it permits `mode`, and returns its id.
fn stat<K: ObjectKind, T: Immutable + IntoBytes>(
    file: Result<OpenObject<K>>,
    mode: u32,
    out: UserPtr,
    status: impl Fn(&Object<K>, &OpenObject<K>) -> Result<T>,
) -> Result<i32> {
    let file = file?;
    let object = file.get()?;
    object.permits(mode)?;
    out.cast().write(status(&object, &file)?).and(Ok(object.id()))
}

/// Writes what `IPC_INFO` or its kin tell, and returns the highest index in use.
fn inform<K: ObjectKind>(out: UserPtr, facts: impl Immutable + IntoBytes) -> Result<i32> {
    out.cast().write(facts).and(Ok(system_v::indices::<K>().pop().unwrap_or(0).into()))
}

pub fn shmget(cx: &mut Context, key: i32, size: u64, flags: u32) -> Result<i32> {
    if flags & SHM_HUGETLB == 0 { segment::get(cx, key, size, flags) } else { Err(Errno::ENOMEM) }
}

pub fn shmat(cx: &mut Context, id: i32, address: u64, flags: u32) -> Result<u64> {
    let has = |flag| flags & flag != 0;
    let address = if has(SHM_RND) { address / PAGE * PAGE } else { address };
    let placement = match (address, has(SHM_REMAP)) {
        (0, false) => 0,
        (0, true) => return Err(Errno::EINVAL),
        (_, false) => VACANT,
        (_, true) => FIXED,
    };
    let prot = READ | bits_if(!has(SHM_RDONLY), WRITE) | bits_if(has(SHM_EXEC), EXECUTE);
    let attached = segment::attach(cx, id, address, prot, placement);
    attached.map_err(|errno| errno.replace(Errno::EEXIST, Errno::EINVAL))
}

pub fn shmdt(cx: &mut Context, address: u64) -> Result {
    segment::detach(cx, address)
}

pub fn shmctl(cx: &mut Context, id: i32, command: u32, record: UserPtr) -> Result<i32> {
    let (status, limit) = (Object::<SystemVSegment>::status, SystemVSegment::LIMIT.into());
    match command {
        _ if id < 0 => Err(Errno::EINVAL),
        IPC_RMID => segment::open(cx, id).and_then(|it| system_v::remove(cx, &it)).and(Ok(0)),
        IPC_SET => {
            let wanted = record.cast().read()?;
            segment::open(cx, id)?.update(cx, |it| it.set(&wanted)).and(Ok(0))
        }
        IPC_STAT => stat(segment::open(cx, id), MAY_READ, record, status).and(Ok(0)),
        SHM_STAT => stat(system_v::at_index(id), MAY_READ, record, status),
        SHM_STAT_ANY => stat(system_v::at_index(id), 0, record, status),
        IPC_INFO => {
            let limits = [USER_END, 1, limit, limit, USER_END / PAGE, 0, 0, 0, 0];
            inform::<SystemVSegment>(record, limits)
        }
        SHM_INFO => {
            let add = |[count, pages]: [u64; 2], it: SystemVSegment| {
                [count + 1, pages.saturating_add(it.size.div_ceil(PAGE))]
            };
            let [count, pages] = system_v::all().fold([0; 2], add);
            inform::<SystemVSegment>(record, [count, pages, pages, 0, 0, 0])
        }
        SHM_LOCK | SHM_UNLOCK => segment::open(cx, id).and(Ok(0)),
        _ => Err(Errno::EINVAL),
    }
}

pub fn msgget(cx: &mut Context, key: i32, flags: u32) -> Result<i32> {
    messages::get(cx, key, flags)
}

pub fn msgsnd(cx: &mut Context, id: i32, from: UserPtr<i64>, len: usize, flags: u32) -> Result {
    let kind = from.read()?;
    if len > MAX_MESSAGE.into() || kind < 1 {
        return Err(Errno::EINVAL);
    }
    messages::send(cx, id, &TypedMessage { kind, text: from.add(1).cast().read_vec(len)? }, flags)
}

pub fn msgrcv(
    cx: &mut Context,
    id: i32,
    into: UserPtr<i64>,
    room: i64,
    wanted: i64,
    flags: u32,
) -> Result<usize> {
    let room = usize::try_from(room).or(Err(Errno::EINVAL))?;
    if flags & MSG_COPY != 0 {
        return Err(Errno::ENOSYS);
    }
    let TypedMessage { kind, text } = messages::receive(cx, id, room, wanted, flags)?;
    into.write(kind)?;
    into.add(1).cast().write_slice(&text).and(Ok(text.len()))
}

pub fn msgctl(cx: &mut Context, id: i32, command: u32, record: UserPtr) -> Result<i32> {
    let open = system_v::open::<TypedQueue>;
    let status = |it: &Object<TypedQueue>, _: &_| Ok(it.status());
    let [longest, queued, limit] = [MAX_MESSAGE, MAX_QUEUED, TypedQueue::LIMIT].map(i32::from);
    let facts = |[pool, map, total]: [i32; 3]| {
        inform::<TypedQueue>(record, [pool, map, longest, queued, limit, 16, total, 0xffff])
    };
    match command {
        _ if id < 0 => Err(Errno::EINVAL),
        IPC_RMID => system_v::remove(cx, &open(id)?).and(Ok(0)),
        IPC_SET => {
            let wanted = record.cast().read()?;
            open(id)?.update(cx, |it| it.set_status(&wanted)).and(Ok(0))
        }
        IPC_STAT => stat(open(id), MAY_READ, record, status).and(Ok(0)),
        MSG_STAT => stat(system_v::at_index(id), MAY_READ, record, status),
        MSG_STAT_ANY => stat(system_v::at_index(id), 0, record, status),
        IPC_INFO => facts([limit * queued / 1024, queued, queued]),
        MSG_INFO => {
            facts(system_v::all().fold([0; 3], |[queues, count, bytes], it: TypedQueue| {
                [queues + 1, count + it.messages.len().i32(), bytes + it.bytes().i32()]
            }))
        }
        _ => Err(Errno::EINVAL),
    }
}

pub fn semget(cx: &mut Context, key: i32, count: i32, flags: u32) -> Result<i32> {
    semaphores::get(cx, key, count, flags)
}

pub fn semop(cx: &mut Context, id: i32, operations: UserPtr<Operation>, count: u32) -> Result {
    semtimedop(cx, id, operations, count, UserPtr::NULL)
}

pub fn semtimedop(
    cx: &mut Context,
    id: i32,
    operations: UserPtr<Operation>,
    count: u32,
    timeout: UserPtr<Timespec>,
) -> Result {
    let operations = match count {
        0 => return Err(Errno::EINVAL),
        _ if count > MAX_OPERATIONS.into() => return Err(Errno::E2BIG),
        _ => operations.read_vec(count as usize)?,
    };
    let timeout = timeout.read_optional()?.map(Timespec::to_nanos).transpose()?;
    semaphores::operate(cx, id, &operations, timeout.map_or(NEVER, clock::after))
}

pub fn semctl(cx: &mut Context, id: i32, index: i32, command: u32, argument: u64) -> Result<i32> {
    let (open, record) = (system_v::open::<SemaphoreSet>, UserPtr::new(argument));
    let status = |it: &Object<SemaphoreSet>, _: &_| Ok(it.status());
    let (sets, operations) = (i32::from(SemaphoreSet::LIMIT), MAX_OPERATIONS.into());
    let facts = |[size, adjust]: [i32; 2]| {
        let (all, each) = (sets * MAX_IN_SET, MAX_IN_SET);
        let facts = [all, sets, all, all, each, operations, operations, size, MAX_VALUE, adjust];
        inform::<SemaphoreSet>(record, facts)
    };
    match command {
        _ if id < 0 => Err(Errno::EINVAL),
        IPC_RMID => system_v::remove(cx, &open(id)?).and(Ok(0)),
        IPC_SET => {
            let wanted = record.cast().read()?;
            open(id)?.update(cx, |it| it.set(&wanted)).and(Ok(0))
        }
        IPC_STAT => stat(open(id), MAY_READ, record, status).and(Ok(0)),
        SEM_STAT => stat(system_v::at_index(id), MAY_READ, record, status),
        SEM_STAT_ANY => stat(system_v::at_index(id), 0, record, status),
        IPC_INFO => facts([20, MAX_VALUE]),
        SEM_INFO => facts(system_v::all().fold([0; 2], |[sets, count], it: SemaphoreSet| {
            [sets + 1, count + it.counters.len().i32()]
        })),
        GETPID..=SETALL => {
            use_values(cx, &open(id)?, index.cast_unsigned() as usize, command, record)
        }
        _ => Err(Errno::EINVAL),
    }
}

/// The commands of `semctl` that read and set semaphores.
fn use_values(
    cx: &mut Context,
    file: &OpenObject<SemaphoreSet>,
    index: usize,
    command: u32,
    argument: UserPtr,
) -> Result<i32> {
    let (pid, array) = (cx.process().pid(), argument.cast::<u16>());
    let checked = |value| (0..=MAX_VALUE).contains(&value).then_some(value).ok_or(Errno::ERANGE);
    match command {
        SETVAL => {
            let value = checked(argument.address().i32())?;
            with_set(cx, file, MAY_WRITE, |set| set.set_value(index, value, pid).and(Ok(0)))
        }
        SETALL => {
            let values = array.read_vec(file.get()?.body.counters.len())?.into_iter();
            let values: Vec<_> = values.map(|it| checked(it.into())).collect::<Result<_>>()?;
            with_set(cx, file, MAY_WRITE, |set| {
                (0..).zip(&values).try_for_each(|(at, &it)| set.set_value(at, it, pid)).and(Ok(0))
            })
        }
        GETALL => {
            let counters = with_set(cx, file, MAY_READ, |set| Ok(set.counters.clone()))?;
            let values: Vec<_> =
                counters.iter().map(|it| it.value.try_into().unwrap_or(0)).collect();
            array.write_slice(&values).and(Ok(0))
        }
        _ => with_set(cx, file, MAY_READ, |set| {
            let counter = set.counters.get(index).ok_or(Errno::EINVAL)?;
            Ok(match command {
                GETVAL => counter.value,
                GETNCNT | GETZCNT => set.count_waiting(file, index, command == GETZCNT).i32(),
                _ => counter.last_user,
            })
        }),
    }
}
