"""Prints what becomes of shared mappings in a sandbox, and when a parent reads /data/x."""

import mmap
import os
import time

import seif

memory = mmap.mmap(-1, 8)
with open("/out/file", "r+b") as file:
    mount = mmap.mmap(file.fileno(), 8)
memory[:1] = mount[:1] = b"1"


def scribble():
    seen = memory[:1] + mount[:1]
    memory[:1] = mount[:1] = b"x"
    return seen.decode()


print(
    "sandbox:",
    seif.to_labeled("public", scribble).unlabel(),
    memory[:1] + mount[:1],
    flush=True,
)
if os.fork() == 0:
    while not os.path.exists("/out/go"):
        time.sleep(0.01)
    print("child:", memory[:2], flush=True)
    memory[2:3] = b"c"
    os._exit(0)

with open("/data/x", "rb", buffering=0) as file:
    file.readinto(memoryview(memory)[1:2])
mount[1:2] = memory[1:2]
print("risen", flush=True)
os.wait()
print("parent:", memory[:3], mount[:2])
