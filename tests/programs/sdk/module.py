"""Uses all of the Python module. Run it with --priv alice and a stdio label of top."""

import asyncio
import os
import random
import signal
import threading

import seif


def fails(kind, code, call, *args, **options):
    try:
        call(*args, **options)
    except kind as error:
        assert error.code == code, error
        return error.reason
    raise AssertionError(f"no {code}")


me, alice = seif.task_id(), seif.own_privilege()
assert (seif.parent(), seif.lookup("nobody"), alice.label) == (None, None, "alice")

# Labels
seif.set_clearance("bob & alice")
assert (seif.get_label(), seif.get_clearance()) == ("public", "alice & bob")
assert "carol" in fails(seif.DeniedError, "denied", seif.set_label, "carol")
fails(seif.Error, "invalid", seif.set_label, "a &")
assert (seif.label_join("b", "a"), seif.label_meet("b", "a")) == ("a & b", "a | b")
assert seif.label_flows("alice", "public", alice)
assert not seif.label_flows("alice", "public")

# Messages
for value in [{"é": [1, None, "\n\ud800𝄞"]}, "", 0]:
    assert seif.send_recv(me, value).data == value
large = bytes(range(256)) * 4096
assert seif.send_recv(me, large).raw == large
seif.send(me, "hidden", label="alice")
assert seif.try_recv() is None and seif.try_recv(0.01) is None
message = seif.recv(privilege=alice)
assert (message.sender, message.label, message.data) == (me, "alice", "hidden")

# A thread that waits lets the others run, and a wait that is abandoned takes nothing.
threading.Timer(0.01, seif.send, [me, 1]).start()
assert asyncio.run(asyncio.to_thread(seif.recv)).data == 1
signal.signal(signal.SIGALRM, signal.default_int_handler)
try:
    signal.setitimer(signal.ITIMER_REAL, 0.05)
    seif.recv()
except KeyboardInterrupt:
    assert seif.send_recv(me, 2).data == 2

# Objects
sent = [seif.label("alice", [7]), seif.new_ref("public", 1), seif.new_principal()]
value, cell, fresh = seif.send_recv(me, None, handles=sent).handles
assert alice.declassify(value).unlabel() == [7]
assert alice.endorse(value).label == "alice %% alice"
assert "(alice | bob)" in fresh.combine(alice.delegate("alice | bob")).label
seif.to_labeled("public", lambda: cell.write(2)).join()
assert cell.read() == 2
cell.free()
fails(seif.Error, "bad_handle", cell.read)

# Tasks
child = seif.sandbox(lambda: seif.send(seif.parent(), random.random()))
message = seif.recv()
assert message.sender == child and message.data != random.random()
script = "import os, seif; seif.set_result(os.environ['KEY'])"
booted = seif.boot(["python3", "-c", script], env={"KEY": "é"}, result="public")
assert seif.Labeled(booted).join() == "é"
waiting = seif.to_labeled("public", seif.recv)
fails(seif.Error, "timed_out", waiting.join, timeout=0.01)
seif.kill(waiting.handle)
fails(seif.FailedError, "killed", waiting.join)
failed = seif.to_labeled("alice", lambda: value.unlabel()[1])
crashed = seif.to_labeled("alice", os.abort)
assert seif.get_label() == "public"
assert "IndexError" in fails(seif.FailedError, "exited", failed.join)
fails(seif.FailedError, "signaled", crashed.join)
assert seif.get_label() == "alice"
print("ok")
