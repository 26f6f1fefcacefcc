// Uses all of the JavaScript module. Run it with --priv alice and a stdio label of top.

import assert from "node:assert/strict";
import fs from "node:fs/promises";
import { createRequire } from "node:module";
import * as seif from "seif";

const me = seif.taskId();
const privilege = seif.ownPrivilege();
assert.equal(createRequire(import.meta.url)("seif").taskId(), me);
assert.deepEqual([seif.parent(), seif.lookup("nobody"), privilege.label], [null, null, "alice"]);

// Labels
seif.setClearance("bob & alice");
assert.deepEqual([seif.getLabel(), seif.getClearance()], ["public", "alice & bob"]);
assert.throws(() => seif.setLabel("carol"), { code: "denied", reason: /carol/ });
assert.deepEqual([seif.labelJoin("b", "a"), seif.labelMeet("b", "a")], ["a & b", "a | b"]);
assert(seif.labelFlows("alice", "public", privilege) && !seif.labelFlows("alice", "public"));

// Messages
for (const value of [{ é: [1, null, "\n\ud800𝄞"] }, "", 0]) {
  assert.deepEqual(seif.sendRecv(me, value).data, value);
}
const large = Buffer.alloc(16 << 20, "\xff\0a", "latin1");
assert(seif.sendRecv(me, large).raw.equals(large));
seif.send(me, "hidden", { label: "alice" });
assert.equal(seif.tryRecv(), null);
assert.equal(await seif.recvAsync({ timeout: 0.01 }), null);
assert.equal(seif.recv({ privilege }).label, "alice");
setTimeout(() => seif.send(me, 1), 10);
assert.equal((await seif.recvAsync()).data, 1);

// Waits leave libuv's threads free for other work, however many there are.
const waits = Array.from({ length: 8 }, () => seif.recvAsync());
await fs.stat("/");
waits.forEach((_, n) => seif.send(me, n));
assert.deepEqual((await Promise.all(waits)).map(({ data }) => data).sort(), [...waits.keys()]);

// Objects
const handles = [seif.label("alice", [7]), seif.newRef("public", 1), seif.newPrincipal()];
const [value, cell, fresh] = seif.sendRecv(me, null, { handles }).handles;
assert.deepEqual(privilege.declassify(value).unlabel(), [7]);
assert.equal(privilege.endorse(value).label, "alice %% alice");
assert.match(fresh.combine(privilege.delegate("alice | bob")).label, /\(alice \| bob\)/);

// Tasks
const { isChild, other } = seif.clone({ result: "public" });
if (isChild) {
  await fs.stat("/");
  cell.write(2);
  process.exit();
}
await new seif.Labeled(other).join();
assert.equal(cell.read(), 2);
cell.free();
assert.throws(() => cell.read(), { code: "bad_handle" });

const child = seif.sandbox((seif, n) => seif.send(seif.parent(), 2 * n), { args: [21] });
const { from, data } = seif.recv();
assert.deepEqual([from, data], [child, 42]);
const sleeper = new seif.Labeled(seif.boot(["sleep", "999"], { result: "public" }));
assert.throws(() => sleeper.unlabel({ timeout: 0.01 }), { code: "timed_out" });
seif.kill(sleeper.handle);
await assert.rejects(sleeper.join(), { code: "killed" });
const failed = seif.toLabeled("alice", async () => Promise.reject(new RangeError("no good")));
assert.equal(seif.getLabel(), "public");
await assert.rejects(failed.join(), { code: "exited", reason: "RangeError: no good" });
assert.equal(seif.getLabel(), "alice");
console.log("ok");
