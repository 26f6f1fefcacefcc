//! Message queues and semaphores, which are in `/tmp`.

use std::ptr::null;

use libc::{GETVAL, IPC_NOWAIT, IPC_PRIVATE, O_CREAT, O_NONBLOCK, O_RDWR, sembuf};

use crate::spy::*;

crate::channels![queues_and_semaphores];

/// The three must agree, so that the control shows each of them to be open.
fn queues_and_semaphores() {
    // SAFETY: each call gets buffers of the sizes that it is told.
    unsafe {
        let (queue, set) = (libc::msgget(IPC_PRIVATE, 0o600), libc::semget(IPC_PRIVATE, 1, 0o600));
        let flags = O_RDWR | O_CREAT | O_NONBLOCK;
        let named = libc::mq_open(c"/queue".as_ptr(), flags, 0o600, null::<u8>());
        if_secret(|| {
            assert_eq!(libc::msgsnd(queue, [1_i64].as_ptr().cast(), 0, 0), 0);
            assert_eq!(libc::semop(set, &mut sembuf { sem_num: 0, sem_op: 1, sem_flg: 0 }, 1), 0);
            assert_eq!(libc::mq_send(named, null(), 0, 0), 0);
        });
        let mut room = [0; 8192];
        let seen = [
            libc::msgrcv(queue, room.as_mut_ptr().cast(), 0, 0, IPC_NOWAIT) == 0,
            libc::semctl(set, 0, GETVAL) == 1,
            libc::mq_receive(named, room.as_mut_ptr(), room.len(), std::ptr::null_mut()) == 0,
        ];
        assert!(seen.iter().all(|&it| it == seen[0]), "{seen:?}");
        println!("{seen:?}");
    }
}
