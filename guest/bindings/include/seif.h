/* The IFC calls of Seif, for C99 and C++11 or later. There is nothing to link.
 *
 *     seif_task other;
 *     int is_child;
 *     if (seif_sandbox(NULL, &other, &is_child)) ...
 *     if (is_child) { seif_send(other, NULL, "hi", 2); _exit(0); }
 *
 * - A function returns 0, or an error: one of SEIF_E*, or below 4096 a Linux errno. `errno`
 *   itself is left alone. seif_strerror() names an error and seif_reason() explains the last one.
 * - Labels are strings. Where one is optional, NULL means the caller's current label.
 * - Text comes back in `out`, which has `room` bytes, with a terminator.
 * - `privilege` is a handle, or 0 for none.
 * - Timeouts are nanoseconds from now: 0 does not wait, and SEIF_FOREVER has no end.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0 */

#ifndef SEIF_H
#define SEIF_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

typedef uint64_t seif_task;
typedef uint64_t seif_handle;

/* ---- Numbers and layouts ---- */

#define SEIF_SYSCALL 0x5e1f
#define SEIF_VERSION 1
#define SEIF_FOREVER UINT64_MAX

#define SEIF_OP_TASK_ID 0x000
#define SEIF_OP_GET_LABEL 0x001
#define SEIF_OP_SET_LABEL 0x002
#define SEIF_OP_GET_CLEARANCE 0x003
#define SEIF_OP_SET_CLEARANCE 0x004
#define SEIF_OP_REASON 0x005
#define SEIF_OP_LOOKUP 0x006
#define SEIF_OP_LABEL_FLOWS 0x010
#define SEIF_OP_LABEL_JOIN 0x011
#define SEIF_OP_LABEL_MEET 0x012
#define SEIF_OP_LABEL_DOWNGRADE 0x013
#define SEIF_OP_SEND 0x020
#define SEIF_OP_RECV 0x021
#define SEIF_OP_BATCH 0x022
#define SEIF_OP_SANDBOX 0x030
#define SEIF_OP_SANDBOX_BOOT 0x031
#define SEIF_OP_FREEZE 0x032
#define SEIF_OP_SET_RESULT 0x033
#define SEIF_OP_KILL 0x034
#define SEIF_OP_LABEL 0x040
#define SEIF_OP_UNLABEL 0x041
#define SEIF_OP_LABEL_OF 0x042
#define SEIF_OP_NEW_REF 0x043
#define SEIF_OP_READ_REF 0x044
#define SEIF_OP_WRITE_REF 0x045
#define SEIF_OP_FREE 0x046
#define SEIF_OP_OWN_PRIVILEGE 0x050
#define SEIF_OP_DELEGATE 0x051
#define SEIF_OP_COMBINE 0x052
#define SEIF_OP_NEW_PRINCIPAL 0x053

#define SEIF_WAIT 0x001u        /* any call: sleep until it can complete */
#define SEIF_LOSSY 0x100u       /* send: drop the message if the receiver's window is full */
#define SEIF_DROP_HIDDEN 0x100u /* recv: first discard the messages that the caller cannot see */
#define SEIF_TRUNCATE 0x200u    /* recv: take the message even if it does not fit */
#define SEIF_DESTROY 0x100u     /* free: empty the object for all who hold it */

#define SEIF_EDENIED 4096
#define SEIF_EWOULD_BLOCK 4097
#define SEIF_ETIMED_OUT 4098
#define SEIF_EINTERRUPTED 4099
#define SEIF_EBUDGET 4100
#define SEIF_EINVALID 4101
#define SEIF_EFAULT 4102
#define SEIF_ETOO_LARGE 4103
#define SEIF_ETOO_SMALL 4104
#define SEIF_EBAD_HANDLE 4105
#define SEIF_EUNKNOWN_CALL 4106
#define SEIF_EHOST 4107
#define SEIF_EOUTSIDE (-1) /* from this header alone: the program is not running in Seif */

#define SEIF_MAX_DATA 0x4000000
#define SEIF_MAX_LABEL 0x10000
#define SEIF_MAX_ATTACHED 256
#define SEIF_MAX_BATCH 1024
#define SEIF_MAX_NAME 256
#define SEIF_MAX_REASON 1024

#define SEIF_KIND_VALUE 1
#define SEIF_KIND_REFERENCE 2
#define SEIF_KIND_PRIVILEGE 3

#define SEIF_OUTCOME_EXITED 0
#define SEIF_OUTCOME_SIGNALED 1
#define SEIF_OUTCOME_FAULTED 2
#define SEIF_OUTCOME_NOT_STARTED 3
#define SEIF_OUTCOME_OUT_OF_MEMORY 4
#define SEIF_OUTCOME_CPU_LIMIT 5
#define SEIF_OUTCOME_TIME_LIMIT 6
#define SEIF_OUTCOME_VIOLATION 7
#define SEIF_OUTCOME_KILLED 8
#define SEIF_OUTCOME_STUCK 9
#define SEIF_OUTCOME_DESTROYED 10

struct seif_call {
    uint32_t op;
    uint32_t flags;
    uint64_t deadline;
    uint64_t args[10];
};

struct seif_reply {
    uint64_t error;
    uint64_t values[5];
};

/* See seif_text_of(). */
struct seif_text {
    uint64_t address;
    uint64_t len;
};

/* Set aside for a child. Where an amount is 0, the child shares its parent's. */
struct seif_budget {
    uint64_t memory;  /* bytes */
    uint64_t tasks;   /* the child included */
    uint64_t handles;
    uint64_t queued;  /* bytes in messages and pipes */
    uint64_t cpu;     /* nanoseconds */
    uint64_t disk;    /* bytes */
};

/* How a child differs from its parent. All zeros is no difference. */
struct seif_options {
    struct seif_text label;
    struct seif_text clearance;
    struct seif_text result; /* makes the child's id the handle of a value with this label */
    seif_handle privilege;
    struct seif_budget budget;
};

/* ---- Raw calls ---- */

typedef void (*seif_gate)(const struct seif_call *, struct seif_reply *);

/* The runtime's entry, or NULL outside Seif. */
static inline seif_gate seif_find_gate(void) {
    static uintptr_t found;
    uintptr_t gate = __atomic_load_n(&found, __ATOMIC_RELAXED);
#if defined(__x86_64__) && defined(__linux__)
    if (!gate) {
        long result = SEIF_SYSCALL;
        __asm__ volatile("syscall" : "+a"(result) : "D"((long)SEIF_VERSION) : "rcx", "r11");
        gate = result > 0 ? (uintptr_t)result : 0;
        __atomic_store_n(&found, gate, __ATOMIC_RELAXED);
    }
#endif
    return (seif_gate)gate;
}

/* Makes any call. `reply` may be NULL. */
static inline int seif_invoke(const struct seif_call *call, struct seif_reply *reply) {
    struct seif_reply unwanted;
    seif_gate gate = seif_find_gate();
    if (!reply) reply = &unwanted;
    if (!gate) {
        memset(reply, 0, sizeof *reply);
        return SEIF_EOUTSIDE;
    }
    gate(call, reply);
    return (int)reply->error;
}

/* Names that end in an underscore are private to this header. */
#define SEIF_AT_(pointer) ((uint64_t)(uintptr_t)(pointer))
#define SEIF_IN_(text) SEIF_AT_(text), seif_text_of(text).len
#define SEIF_OUT_(out, room) SEIF_AT_(out), ((room) ? (room) - 1 : 0)
#define SEIF_CALL_(op, ...) {SEIF_OP_##op, 0, SEIF_FOREVER, {__VA_ARGS__}}

/* A string, or NULL, as a field of seif_options. */
static inline struct seif_text seif_text_of(const char *text) {
    struct seif_text result = {SEIF_AT_(text), text ? strlen(text) : 0};
    return result;
}

static inline int seif_value_(const struct seif_call *call, uint64_t *value) {
    struct seif_reply reply;
    int error = seif_invoke(call, &reply);
    if (value) *value = error ? 0 : reply.values[0];
    return error;
}

static inline int seif_string_(const struct seif_call *call, char *out, size_t room) {
    uint64_t len;
    int error = seif_value_(call, &len);
    if (room) out[len] = 0;
    return error;
}

static inline void seif_wait_(struct seif_call *call, uint64_t timeout) {
    if (!timeout) return;
    call->flags |= SEIF_WAIT;
    call->deadline = timeout;
}

/* Makes up to SEIF_MAX_BATCH calls in one. `done` counts those that were made, and the last of
 * them may have failed: its error is returned. Only calls with SEIF_WAIT in their flags wait. */
static inline int seif_batch(const struct seif_call *calls, struct seif_reply *replies,
                             size_t count, uint64_t timeout, size_t *done) {
    uint64_t progress = 0;
    struct seif_call call =
        SEIF_CALL_(BATCH, SEIF_AT_(calls), SEIF_AT_(replies), count, SEIF_AT_(&progress));
    int error;
    seif_wait_(&call, timeout);
    error = seif_invoke(&call, NULL);
    if (done) *done = progress;
    return error || !progress ? error : (int)replies[progress - 1].error;
}

/* ---- Errors ---- */

static inline const char *seif_strerror(int error) {
    switch (error) {
    case SEIF_EOUTSIDE: return "not running in Seif; start this program with `seif run`";
    case SEIF_EDENIED: return "the labels do not allow it";
    case SEIF_EWOULD_BLOCK: return "nothing is ready yet";
    case SEIF_ETIMED_OUT: return "timed out";
    case SEIF_EINTERRUPTED: return "interrupted";
    case SEIF_EBUDGET: return "the task's budget does not cover it";
    case SEIF_EINVALID: return "an argument is malformed";
    case SEIF_EFAULT: return "a buffer is not in the task's memory";
    case SEIF_ETOO_LARGE: return "an argument is over its limit";
    case SEIF_ETOO_SMALL: return "a buffer is too small";
    case SEIF_EBAD_HANDLE: return "the task holds no such handle";
    case SEIF_EUNKNOWN_CALL: return "this release of Seif has no such call";
    case SEIF_EHOST: return "the host ran out of something";
    default: return strerror(error);
    }
}

/* Why the task's last call failed, in at most SEIF_MAX_REASON bytes and the terminator. */
static inline int seif_reason(char *out, size_t room) {
    struct seif_call call = SEIF_CALL_(REASON, SEIF_OUT_(out, room));
    return seif_string_(&call, out, room);
}

/* ---- The task and its labels ---- */

/* The caller's id, and that of the task that made it, or 0. Either may be NULL. */
static inline int seif_task_id(seif_task *task, seif_task *parent) {
    struct seif_call call = SEIF_CALL_(TASK_ID, 0);
    struct seif_reply reply;
    int error = seif_invoke(&call, &reply);
    if (task) *task = reply.values[0];
    if (parent) *parent = reply.values[1];
    return error;
}

/* The task that has this name in the manifest, or 0. */
static inline int seif_lookup(const char *name, seif_task *task) {
    struct seif_call call = SEIF_CALL_(LOOKUP, SEIF_IN_(name));
    return seif_value_(&call, task);
}

static inline int seif_get_label(char *out, size_t room) {
    struct seif_call call = SEIF_CALL_(GET_LABEL, SEIF_OUT_(out, room));
    return seif_string_(&call, out, room);
}

/* Raises the caller's label, or with a privilege declassifies or endorses all that it knows. */
static inline int seif_set_label(const char *label, seif_handle privilege) {
    struct seif_call call = SEIF_CALL_(SET_LABEL, SEIF_IN_(label), privilege);
    return seif_invoke(&call, NULL);
}

static inline int seif_get_clearance(char *out, size_t room) {
    struct seif_call call = SEIF_CALL_(GET_CLEARANCE, SEIF_OUT_(out, room));
    return seif_string_(&call, out, room);
}

static inline int seif_set_clearance(const char *label) {
    struct seif_call call = SEIF_CALL_(SET_CLEARANCE, SEIF_IN_(label));
    return seif_invoke(&call, NULL);
}

/* Sets `flows` to whether label `a` flows to `b`. */
static inline int seif_label_flows(const char *a, const char *b, seif_handle privilege,
                                   int *flows) {
    struct seif_call call = SEIF_CALL_(LABEL_FLOWS, SEIF_IN_(a), SEIF_IN_(b), privilege);
    uint64_t answer;
    int error = seif_value_(&call, &answer);
    *flows = answer != 0;
    return error;
}

static inline int seif_label_join(const char *a, const char *b, char *out, size_t room) {
    struct seif_call call = SEIF_CALL_(LABEL_JOIN, SEIF_IN_(a), SEIF_IN_(b), SEIF_OUT_(out, room));
    return seif_string_(&call, out, room);
}

static inline int seif_label_meet(const char *a, const char *b, char *out, size_t room) {
    struct seif_call call = SEIF_CALL_(LABEL_MEET, SEIF_IN_(a), SEIF_IN_(b), SEIF_OUT_(out, room));
    return seif_string_(&call, out, room);
}

/* The least label that `label` flows to with the privilege; with none, its canonical spelling. */
static inline int seif_label_downgrade(const char *label, seif_handle privilege, char *out,
                                       size_t room) {
    struct seif_call call =
        SEIF_CALL_(LABEL_DOWNGRADE, SEIF_IN_(label), SEIF_OUT_(out, room), privilege);
    return seif_string_(&call, out, room);
}

/* ---- Messages ---- */

/* Where a message is received. Fill in the buffers, which can be used again and again. */
struct seif_message {
    void *data;
    size_t data_room;
    char *label;
    size_t label_room;
    seif_handle *handles;
    size_t handle_room;
    /* Set on receipt. After SEIF_ETOO_SMALL the message is still queued, and these give its size. */
    seif_task from;
    size_t data_len;
    size_t label_len;
    size_t handle_count;
};

/* A message with these buffers and no room for handles. */
static inline struct seif_message seif_message_in(void *data, size_t data_room, char *label,
                                                  size_t label_room) {
    struct seif_message message = {data, data_room, label, label_room, NULL, 0, 0, 0, 0, 0};
    return message;
}

static inline struct seif_call seif_recv_call_(const struct seif_message *m, seif_handle privilege) {
    struct seif_call call =
        SEIF_CALL_(RECV, SEIF_AT_(m->data), m->data_room, SEIF_OUT_(m->label, m->label_room),
                   SEIF_AT_(m->handles), m->handle_room, privilege);
    return call;
}

static inline void seif_received_(struct seif_message *m, const struct seif_reply *reply) {
    m->from = reply->values[0];
    m->data_len = reply->values[1];
    m->label_len = reply->values[2];
    m->handle_count = reply->values[3];
    if (m->label_room) m->label[m->label_len < m->label_room ? m->label_len : m->label_room - 1] = 0;
}

/* Sends with handles attached, a privilege or SEIF_LOSSY. The label is optional. */
static inline int seif_send_with(seif_task to, const char *label, const void *data, size_t len,
                                 const seif_handle *handles, size_t handle_count,
                                 seif_handle privilege, uint32_t flags) {
    struct seif_call call = SEIF_CALL_(SEND, to, SEIF_IN_(label), SEIF_AT_(data), len,
                                       SEIF_AT_(handles), handle_count, privilege);
    call.flags = flags;
    return seif_invoke(&call, NULL);
}

/* Queues a message and never waits. The label is optional. */
static inline int seif_send(seif_task to, const char *label, const void *data, size_t len) {
    return seif_send_with(to, label, data, len, NULL, 0, 0, 0);
}

/* Receives with a privilege, SEIF_DROP_HIDDEN or SEIF_TRUNCATE. */
static inline int seif_recv_with(struct seif_message *message, uint64_t timeout,
                                 seif_handle privilege, uint32_t flags) {
    struct seif_call call = seif_recv_call_(message, privilege);
    struct seif_reply reply;
    int error;
    call.flags = flags;
    seif_wait_(&call, timeout);
    error = seif_invoke(&call, &reply);
    seif_received_(message, &reply);
    return error;
}

/* Takes the oldest message that the caller may see, or gives SEIF_EWOULD_BLOCK or ETIMED_OUT. */
static inline int seif_recv(struct seif_message *message, uint64_t timeout) {
    return seif_recv_with(message, timeout, 0, 0);
}

/* Sends, then receives the next message from anyone, in one call. If it is the receive that
 * fails, the message has been sent: go on with seif_recv(). */
static inline int seif_send_recv(seif_task to, const char *label, const void *data, size_t len,
                                 struct seif_message *answer, uint64_t timeout) {
    struct seif_call calls[2] = {SEIF_CALL_(SEND, to, SEIF_IN_(label), SEIF_AT_(data), len),
                                 seif_recv_call_(answer, 0)};
    struct seif_reply replies[2] = {{0, {0}}, {0, {0}}};
    int error;
    calls[1].flags = SEIF_WAIT;
    error = seif_batch(calls, replies, 2, timeout, NULL);
    seif_received_(answer, &replies[1]);
    return error;
}

/* ---- New tasks ---- */

/* Clones the caller, and returns in both tasks with the `other` one's id. As after fork(), the
 * child has only the calling thread, and a copy of whatever stdio has not flushed. `options` may
 * be NULL. */
static inline int seif_sandbox(const struct seif_options *options, seif_task *other,
                               int *is_child) {
    struct seif_call call = SEIF_CALL_(SANDBOX, SEIF_AT_(options), options ? sizeof *options : 0);
    struct seif_reply reply;
    int error = seif_invoke(&call, &reply);
    if (other) *other = reply.values[0];
    *is_child = !error && reply.values[1];
    return error;
}

/* Boots a fresh guest. `args` and `env` are strings that each end in a zero byte, as in
 * "echo\0hello" with its `sizeof`. `env` adds to a minimal environment. */
static inline int seif_sandbox_boot(const struct seif_options *options, const char *args,
                                    size_t args_len, const char *env, size_t env_len,
                                    seif_task *child) {
    struct seif_call call =
        SEIF_CALL_(SANDBOX_BOOT, SEIF_AT_(options), options ? sizeof *options : 0, SEIF_AT_(args),
                   args_len, SEIF_AT_(env), env_len);
    return seif_value_(&call, child);
}

/* Makes the caller a template. Each clone of it returns from here with the id of the `host`. */
static inline int seif_freeze(seif_task *host) {
    struct seif_call call = SEIF_CALL_(FREEZE, 0);
    return seif_value_(&call, host);
}

/* Sets what seif_unlabel() of the caller's id gives, once the caller has ended. */
static inline int seif_set_result(const void *data, size_t len) {
    struct seif_call call = SEIF_CALL_(SET_RESULT, SEIF_AT_(data), len);
    return seif_invoke(&call, NULL);
}

/* Ends the task if the caller's label flows to its label, and does not tell whether it did. */
static inline int seif_kill(seif_task task, seif_handle privilege) {
    struct seif_call call = SEIF_CALL_(KILL, task, privilege);
    return seif_invoke(&call, NULL);
}

/* ---- Labeled values and references ---- */

/* What was inside a value or a reference. After SEIF_ETOO_SMALL, `len` is the room needed. */
struct seif_contents {
    size_t len;
    int outcome; /* SEIF_OUTCOME_*; plain bytes are EXITED */
    int code;    /* a task's exit status or signal */
};

static inline int seif_contents_(const struct seif_call *call, struct seif_contents *contents) {
    struct seif_reply reply;
    int error = seif_invoke(call, &reply);
    contents->len = reply.values[0];
    contents->outcome = (int)reply.values[1];
    contents->code = (int)reply.values[2];
    return error;
}

/* Makes a labeled value. The label is optional. */
static inline int seif_label(const char *label, const void *data, size_t len, seif_handle privilege,
                             seif_handle *value) {
    struct seif_call call = SEIF_CALL_(LABEL, SEIF_IN_(label), SEIF_AT_(data), len, privilege);
    return seif_value_(&call, value);
}

/* Raises the caller to the value's label and reads it. Given the id of a child that has a result
 * label, this joins the child. */
static inline int seif_unlabel(seif_handle value, void *out, size_t room, uint64_t timeout,
                               seif_handle privilege, struct seif_contents *contents) {
    struct seif_call call = SEIF_CALL_(UNLABEL, value, SEIF_AT_(out), room, privilege);
    seif_wait_(&call, timeout);
    return seif_contents_(&call, contents);
}

/* The label of a value or a reference, or the formula of a privilege. */
static inline int seif_label_of(seif_handle handle, char *out, size_t room) {
    struct seif_call call = SEIF_CALL_(LABEL_OF, handle, SEIF_OUT_(out, room));
    return seif_string_(&call, out, room);
}

/* Makes a reference. The label is optional. */
static inline int seif_new_ref(const char *label, const void *data, size_t len,
                               seif_handle privilege, seif_handle *reference) {
    struct seif_call call = SEIF_CALL_(NEW_REF, SEIF_IN_(label), SEIF_AT_(data), len, privilege);
    return seif_value_(&call, reference);
}

/* Raises the caller to the reference's label and reads it. */
static inline int seif_read_ref(seif_handle reference, void *out, size_t room,
                                seif_handle privilege, struct seif_contents *contents) {
    struct seif_call call = SEIF_CALL_(READ_REF, reference, SEIF_AT_(out), room, privilege);
    return seif_contents_(&call, contents);
}

static inline int seif_write_ref(seif_handle reference, const void *data, size_t len,
                                 seif_handle privilege) {
    struct seif_call call = SEIF_CALL_(WRITE_REF, reference, SEIF_AT_(data), len, privilege);
    return seif_invoke(&call, NULL);
}

/* Gives up the caller's handle. `flags` is 0 or SEIF_DESTROY. */
static inline int seif_free(seif_handle handle, seif_handle privilege, uint32_t flags) {
    struct seif_call call = SEIF_CALL_(FREE, handle, privilege);
    call.flags = flags;
    return seif_invoke(&call, NULL);
}

/* ---- Privileges ---- */

/* The privilege that the task was started with, or 0. */
static inline int seif_own_privilege(seif_handle *privilege) {
    struct seif_call call = SEIF_CALL_(OWN_PRIVILEGE, 0);
    return seif_value_(&call, privilege);
}

/* A privilege for a formula that `privilege` implies. */
static inline int seif_delegate(seif_handle privilege, const char *formula, seif_handle *weaker) {
    struct seif_call call = SEIF_CALL_(DELEGATE, privilege, SEIF_IN_(formula));
    return seif_value_(&call, weaker);
}

static inline int seif_combine(seif_handle a, seif_handle b, seif_handle *both) {
    struct seif_call call = SEIF_CALL_(COMBINE, a, b);
    return seif_value_(&call, both);
}

/* The privilege of a principal that never existed before. seif_label_of() gives its name. */
static inline int seif_new_principal(seif_handle *privilege) {
    struct seif_call call = SEIF_CALL_(NEW_PRINCIPAL, 0);
    return seif_value_(&call, privilege);
}

#endif
