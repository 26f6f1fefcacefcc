#include "cases.h"

#include <mqueue.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/msg.h>
#include <sys/sem.h>
#include <sys/shm.h>

#define OPERATE(id, ...) \
    semop(id, (struct sembuf[]){__VA_ARGS__}, sizeof((struct sembuf[]){__VA_ARGS__}) / sizeof(struct sembuf))

static struct { long type; char text[8192]; } note;

static int post(int id, long type, const char *text, int flags) {
    note.type = type;
    return msgsnd(id, &note, strlen(strcpy(note.text, text)) + 1, flags);
}

static const char *fetch(int id, long type, int flags) {
    CHECK(msgrcv(id, &note, sizeof note.text, type, flags) > 0);
    return note.text;
}

// The count is the only sign that a call has begun to wait.
static void await_waiters(int id, int index, int command, int count) {
    while (semctl(id, index, command) != count) usleep(1000);
}

static void nothing(int signal, siginfo_t *info, void *context) {}

static void interrupt_soon(int flags) {
    handle(SIGALRM, nothing, flags);
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){{0, 20000}, {0, 20000}}, 0) == 0);
}

CASE(messages_are_chosen_by_type_and_bounded) {
    int id = msgget(IPC_PRIVATE, 0600);
    struct msqid_ds status;
    CHECK(!post(id, 3, "c", 0) && !post(id, 2, "b", 0) && !post(id, 1, "a", 0) && !post(id, 2, "long", 0));
    CHECK(msgctl(id, IPC_STAT, &status) == 0 && status.msg_qnum == 4 && status.msg_cbytes == 11);
    CHECK(status.msg_lspid == getpid() && status.msg_stime > 0 && status.msg_rtime == 0);
    CHECK(!strcmp(fetch(id, -2, 0), "a") && !strcmp(fetch(id, 3, MSG_EXCEPT), "b"));
    FAILS(msgrcv(id, &note, 2, 2, 0), E2BIG);
    CHECK(msgrcv(id, &note, 2, 2, MSG_NOERROR) == 2 && note.type == 2);
    FAILS(msgrcv(id, &note, 9, 2, IPC_NOWAIT), ENOMSG);
    CHECK(!strcmp(fetch(id, 0, 0), "c"));
    FAILS(post(id, 0, "", 0), EINVAL);

    note.type = 1;
    FAILS(msgsnd(id, &note, 8193, 0), EINVAL);
    CHECK(msgsnd(id, &note, 8192, 0) == 0 && msgsnd(id, &note, 8192, 0) == 0);
    FAILS(post(id, 1, "", IPC_NOWAIT), EAGAIN);
    interrupt_soon(SA_RESTART);
    FAILS(post(id, 1, "", 0), EINTR);
    CHECK(msgctl(id, IPC_RMID, 0) == 0);
    FAILS(post(id, 1, "", 0), EINVAL);
}

CASE(processes_pass_many_messages_in_order) {
    int id = msgget(IPC_PRIVATE, 0600), last[3] = {0};
    pid_t senders[2];
    for (int type = 1; type <= 2; type++)
        senders[type - 1] = FORKED(for (int i = 1; i <= 100; i++) {
            note.type = type;
            memset(note.text, i, i * 80);
            CHECK(msgsnd(id, &note, i * 80, 0) == 0);
        });
    for (int i = 0; i < 200; i++) {
        long len = msgrcv(id, &note, sizeof note.text, 0, 0), n = ++last[note.type];
        CHECK(len == n * 80 && note.text[0] == n && note.text[len - 1] == n);
    }
    CHECK(outcome(senders[0]) == 0 && outcome(senders[1]) == 0 && msgctl(id, IPC_RMID, 0) == 0);
}

CASE(objects_are_found_by_key_and_listed_by_index) {
    key_t key = 0x5e000000 + getpid() % 0xffffff;
    FAILS(semget(key, 1, 0), ENOENT);
    FAILS(semget(key, 0, IPC_CREAT), EINVAL);
    int set = semget(key, 3, IPC_CREAT | 0600), queue = msgget(key, IPC_CREAT | 0600), found = 0;
    int segment = shmget(key, 5000, IPC_CREAT | 0600);
    CHECK(set >= 0 && queue >= 0 && segment >= 0);
    CHECK(outcome(FORKED(CHECK(semget(key, 0, 0) == set && msgget(key, 0) == queue))) == 0);
    FAILS(semget(key, 4, 0), EINVAL);
    FAILS(msgget(key, IPC_CREAT | IPC_EXCL), EEXIST);

    struct seminfo sets;
    struct msginfo queues;
    struct shm_info segments;
    struct semid_ds a;
    struct msqid_ds b;
    struct shmid_ds c;
    for (int i = semctl(0, 0, SEM_INFO, &sets); i >= 0; i--)
        found += semctl(i, 0, SEM_STAT, &a) == set && a.sem_nsems == 3 && a.sem_perm.__key == key;
    for (int i = msgctl(0, MSG_INFO, (void *)&queues); i >= 0; i--)
        found += msgctl(i, MSG_STAT, &b) == queue && b.msg_qbytes == 16384;
    for (int i = shmctl(0, SHM_INFO, (void *)&segments); i >= 0; i--)
        found += shmctl(i, SHM_STAT, &c) == segment && c.shm_segsz == 5000;
    CHECK(found == 3 && sets.semaem >= 3 && queues.msgpool >= 1 && segments.shm_tot >= 2);
    CHECK(semctl(0, 0, IPC_INFO, &sets) >= 0 && sets.semvmx == 32767);

    CHECK(!semctl(set, 0, IPC_RMID) && !msgctl(queue, IPC_RMID, 0) && !shmctl(segment, IPC_RMID, 0));
    int next = semget(key, 1, IPC_CREAT | IPC_EXCL | 0600);
    FAILS(semctl(set, 0, GETVAL), EINVAL);
    CHECK(semctl(next, 0, IPC_RMID) == 0);
}

CASE(operations_on_semaphores_happen_all_or_not_at_all) {
    int id = semget(IPC_PRIVATE, 2, 0600);
    unsigned short values[2] = {1, 32767};
    CHECK(semctl(id, 0, SETALL, values) == 0);
    FAILS(OPERATE(id, {0, -1, 0}, {1, 0, IPC_NOWAIT}), EAGAIN);
    FAILS(OPERATE(id, {0, -1, 0}, {1, 1, 0}), ERANGE);
    FAILS(OPERATE(id, {0, -2, 0}, {2, 1, 0}), EFBIG);
    FAILS(semctl(id, 0, SETVAL, -1), ERANGE);
    FAILS(semctl(id, 2, GETVAL), EINVAL);
    double before = seconds(CLOCK_MONOTONIC);
    FAILS(semtimedop(id, &(struct sembuf){0, -2, 0}, 1, &(struct timespec){0, 30000000}), EAGAIN);
    CHECK(seconds(CLOCK_MONOTONIC) - before >= 0.03);
    interrupt_soon(SA_RESTART);
    FAILS(OPERATE(id, {0, -2, 0}), EINTR);
    // Those that gave up take nothing.
    CHECK(OPERATE(id, {0, 4, 0}, {1, -7, 0}) == 0 && semctl(id, 0, GETNCNT) == 0);
    CHECK(semctl(id, 0, GETALL, values) == 0 && values[0] == 5 && values[1] == 32760);
    CHECK(semctl(id, 1, GETPID) == getpid() && semctl(id, 0, IPC_RMID) == 0);
}

CASE(a_waiter_sees_a_passing_zero_and_a_removal) {
    int id = semget(IPC_PRIVATE, 1, 0600);
    CHECK(semctl(id, 0, SETVAL, 1) == 0);
    pid_t for_zero = FORKED(CHECK(OPERATE(id, {0, 0, 0}) == 0));
    pid_t for_more = FORKED(FAILS(OPERATE(id, {0, -9, 0}), EIDRM));
    pid_t killed = FORKED(OPERATE(id, {0, -2, 0}));
    await_waiters(id, 0, GETZCNT, 1);
    await_waiters(id, 0, GETNCNT, 2);
    CHECK(kill(killed, SIGKILL) == 0 && outcome(killed) == 128 + SIGKILL);
    CHECK(OPERATE(id, {0, -1, 0}) == 0 && OPERATE(id, {0, 2, 0}) == 0 && outcome(for_zero) == 0);
    CHECK(semctl(id, 0, GETVAL) == 2 && semctl(id, 0, IPC_RMID) == 0 && outcome(for_more) == 0);
}

static void *take_one(void *id) {
    CHECK(OPERATE((long)id, {0, -1, 0}) == 0);
    return 0;
}

CASE(a_fork_does_not_copy_a_wait) {
    long id = semget(IPC_PRIVATE, 1, 0600);
    pthread_t waiter = start(take_one, (void *)id);
    await_waiters(id, 0, GETNCNT, 1);
    CHECK(outcome(FORKED(CHECK(semctl(id, 0, GETNCNT) == 1 && OPERATE(id, {0, 3, 0}) == 0))) == 0);
    join(waiter);
    CHECK(semctl(id, 0, GETVAL) == 2 && semctl(id, 0, IPC_RMID) == 0);
}

CASE(adjustments_are_undone_however_a_process_ends) {
    int id = semget(IPC_PRIVATE, 2, 0600);
    CHECK(OPERATE(id, {0, 2, SEM_UNDO}) == 0);
    CHECK(outcome(FORKED(CHECK(OPERATE(id, {0, -1, SEM_UNDO}, {1, 5, 0}) == 0))) == 0);
    CHECK(semctl(id, 0, GETVAL) == 2 && semctl(id, 1, GETVAL) == 5);
    CHECK(outcome(FORKED(OPERATE(id, {1, 1, SEM_UNDO}), semctl(id, 1, SETVAL, 1))) == 0);
    CHECK(semctl(id, 1, GETVAL) == 1);

    pid_t holder = FORKED(OPERATE(id, {0, -2, SEM_UNDO}), execlp("sleep", "sleep", "100", NULL));
    CHECK(OPERATE(id, {0, 0, 0}) == 0);
    pid_t heir = FORKED(CHECK(OPERATE(id, {0, -2, 0}) == 0));
    await_waiters(id, 0, GETNCNT, 1);
    CHECK(kill(holder, SIGKILL) == 0 && outcome(heir) == 0 && outcome(holder) == 128 + SIGKILL);
    CHECK(semctl(id, 0, IPC_RMID) == 0);
}

CASE(a_semaphore_excludes_across_processes) {
    int id = semget(IPC_PRIVATE, 2000, 0600);
    pid_t children[3];
    CHECK(semctl(id, 0, SETVAL, 1) == 0);
    for (int i = 0; i < 3; i++)
        children[i] = FORKED(for (int turn = 0; turn < 30; turn++) {
            CHECK(OPERATE(id, {0, -1, SEM_UNDO}) == 0);
            CHECK(semctl(id, 1999, SETVAL, semctl(id, 1999, GETVAL) + 1) == 0);
            CHECK(OPERATE(id, {0, 1, SEM_UNDO}) == 0);
        });
    for (int i = 0; i < 3; i++) CHECK(outcome(children[i]) == 0);
    CHECK(semctl(id, 1999, GETVAL) == 90 && semctl(id, 0, IPC_RMID) == 0);
}

static char text[16];

// A queue for two messages, which has no name.
static mqd_t new_queue(void) {
    char name[32];
    sprintf(name, "/seif-test-%d", getpid());
    mqd_t queue = mq_open(name, O_RDWR | O_CREAT | O_EXCL, 0600, &(struct mq_attr){0, 2, sizeof text});
    CHECK(queue >= 0 && mq_unlink(name) == 0);
    return queue;
}

static char first_letter(mqd_t queue) {
    CHECK(mq_receive(queue, text, sizeof text, 0) == 1);
    return *text;
}

CASE(a_named_queue_orders_by_priority_and_is_bounded) {
    char name[32];
    struct mq_attr now;
    unsigned priority;
    sprintf(name, "/seif-test-%d", getpid());
    FAILS(mq_open(name, O_RDWR), ENOENT);
    FAILS(mq_open(name, O_RDWR | O_CREAT, 0600, &(struct mq_attr){0, 0, 1}), EINVAL);
    mqd_t in = mq_open(name, O_RDONLY | O_CREAT | O_NONBLOCK, 0600, &(struct mq_attr){0, 3, 16});
    FAILS(mq_open(name, O_RDWR | O_CREAT | O_EXCL, 0600, 0), EEXIST);
    mqd_t out = mq_open(name, O_WRONLY);
    CHECK(mq_unlink(name) == 0);
    FAILS(mq_unlink(name), ENOENT);

    FAILS(mq_receive(in, text, 16, 0), EAGAIN);
    FAILS(mq_receive(in, text, 15, 0), EMSGSIZE);
    FAILS(mq_send(out, name, 17, 0), EMSGSIZE);
    FAILS(mq_send(in, "a", 1, 0), EBADF);
    CHECK(!mq_send(out, "b", 1, 1) && !mq_send(out, "a", 1, 7) && !mq_send(out, "c", 1, 1));
    FAILS(mq_timedsend(out, "d", 1, 0, &(struct timespec){1, 0}), ETIMEDOUT);
    CHECK(mq_getattr(in, &now) == 0 && now.mq_curmsgs == 3 && now.mq_flags == O_NONBLOCK);
    CHECK(read(in, text, 9) == 9 && !strcmp(text, "QSIZE:3  ") && lseek(in, 0, SEEK_CUR) == 9);
    CHECK(mq_receive(in, text, 16, &priority) == 1 && *text == 'a' && priority == 7);
    CHECK(first_letter(in) == 'b' && first_letter(in) == 'c');
    CHECK(mq_setattr(in, &(struct mq_attr){0}, 0) == 0);
    interrupt_soon(0);
    FAILS(mq_receive(in, text, 16, 0), EINTR);
}

CASE(a_named_queue_wakes_another_process_and_can_be_polled) {
    mqd_t queue = new_queue();
    struct pollfd probe = {queue, POLLIN | POLLOUT};
    struct epoll_event event = {EPOLLIN | EPOLLET};
    int poller = epoll_create1(0);
    CHECK(poll(&probe, 1, 0) == 1 && probe.revents == POLLOUT);
    CHECK(epoll_ctl(poller, EPOLL_CTL_ADD, queue, &event) == 0);
    for (int i = 0; i < 2; i++) {
        pid_t child = FORKED(CHECK(mq_send(queue, "!", 1, 0) == 0));
        CHECK(epoll_wait(poller, &event, 1, -1) == 1 && first_letter(queue) == '!' && !outcome(child));
    }
    pid_t child = FORKED(for (char c = 'a'; c <= 'z'; c++) CHECK(mq_send(queue, &c, 1, 0) == 0));
    probe.events = POLLIN;
    for (char c = 'a'; c <= 'z'; c++) CHECK((c % 2 || poll(&probe, 1, -1) == 1) && first_letter(queue) == c);
    CHECK(outcome(child) == 0);
}

CASE(a_named_queue_signals_its_first_message_once) {
    mqd_t queue = new_queue();
    sigset_t set = block(SIG_BLOCK, SIGUSR1);
    siginfo_t info;
    struct sigevent event = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGUSR1, .sigev_value = {42}};
    // A request ends with its process, or when it is taken back.
    CHECK(outcome(FORKED(CHECK(mq_notify(queue, &event) == 0))) == 0);
    CHECK(mq_notify(queue, &event) == 0 && mq_notify(queue, 0) == 0 && mq_notify(queue, &event) == 0);
    pid_t child = FORKED(FAILS(mq_notify(queue, &event), EBUSY); CHECK(mq_send(queue, "a", 1, 0) == 0));
    CHECK(sigwaitinfo(&set, &info) == SIGUSR1 && outcome(child) == 0);
    CHECK(info.si_code == SI_MESGQ && info.si_pid == child && info.si_value.sival_int == 42);
    CHECK(first_letter(queue) == 'a' && mq_send(queue, "b", 1, 0) == 0);
    CHECK(mq_notify(queue, &event) == 0 && mq_send(queue, "c", 1, 0) == 0);
    FAILS(sigtimedwait(&set, 0, &(struct timespec){0}), EAGAIN);
}

static void on_message(union sigval descriptor) {
    CHECK(write(descriptor.sival_int, "!", 1) == 1);
}

CASE(a_named_queue_starts_a_thread_for_its_first_message) {
    mqd_t queue = new_queue();
    int ends[2];
    CHECK(pipe(ends) == 0);
    struct sigevent event = {.sigev_notify = SIGEV_THREAD, .sigev_value = {ends[1]}};
    event.sigev_notify_function = on_message;
    CHECK(mq_notify(queue, &event) == 0 && mq_notify(queue, 0) == 0);
    for (int i = 0; i < 2; i++) {
        CHECK(mq_notify(queue, &event) == 0 && outcome(FORKED(mq_send(queue, "a", 1, 0))) == 0);
        CHECK(read(ends[0], text, 2) == 1 && first_letter(queue) == 'a');
    }
    CHECK(poll(&(struct pollfd){ends[0], POLLIN}, 1, 0) == 0);
}

// Reading /data/x raises the whole tree, while two children wait and a third holds a semaphore.
CASE(wait_across_a_rise) {
    int set = semget(IPC_PRIVATE, 1, 0600), queue = msgget(IPC_PRIVATE, 0600);
    mqd_t named = new_queue();
    CHECK(semctl(set, 0, SETVAL, 1) == 0 && post(queue, 1, "early", 0) == 0);
    pid_t holder = FORKED(OPERATE(set, {0, -1, SEM_UNDO}), pause());
    CHECK(OPERATE(set, {0, 0, 0}) == 0);
    pid_t reader = FORKED(CHECK(first_letter(named) == 's'));
    pid_t heir = FORKED(CHECK(OPERATE(set, {0, -1, 0}) == 0 && !strcmp(fetch(queue, 0, 0), "early")));
    await_waiters(set, 0, GETNCNT, 1);
    CHECK(read(open("/data/x", O_RDONLY), text, 1) == 1 && mq_send(named, text, 1, 0) == 0);
    CHECK(outcome(reader) == 0 && semctl(set, 0, GETNCNT) == 1);
    CHECK(kill(holder, SIGKILL) == 0 && outcome(heir) == 0);
}

// This process rises alone, while its thread waits.
CASE(wait_across_a_lone_rise) {
    long set = semget(IPC_PRIVATE, 1, 0600);
    pthread_t waiter = start(take_one, (void *)set);
    await_waiters(set, 0, GETNCNT, 1);
    CHECK(read(open("/data/x", O_RDONLY), text, 1) == 1 && OPERATE(set, {0, 3, 0}) == 0);
    join(waiter);
    CHECK(semctl(set, 0, GETVAL) == 2);
}
