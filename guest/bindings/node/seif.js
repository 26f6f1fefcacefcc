// Labels, messages and sandboxes for Node.js programs that run in Seif, over /dev/seif.
// seif.d.ts documents them.

"use strict";

const fs = require("node:fs");

/** @typedef {typeof import("./seif")} Api */
/** @typedef {Record<string, any>} Fields */

class SeifError extends Error {
  /** @param {string} code @param {string} reason */
  constructor(code, reason) {
    super(`${code}: ${reason}`);
    this.name = "SeifError";
    this.code = code;
    this.reason = reason;
  }
}

// ---- The device ----

/** Descriptors with no request under way. @type {number[]} */
const idle = [];
const chunk = Buffer.allocUnsafeSlow(1 << 16);

/** @param {number} flags */
function openDevice(flags) {
  try {
    return fs.openSync("/dev/seif", fs.constants.O_RDWR | flags);
  } catch (error) {
    if (/** @type {NodeJS.ErrnoException} */ (error).code !== "ENOENT") throw error;
    throw new SeifError("outside", "not running in Seif; start this program with `seif run`");
  }
}

/** @param {string} op @param {Fields} fields */
function requestLine(op, fields) {
  return Buffer.from(`${JSON.stringify({ ...fields, op })}\n`);
}

/** @param {Buffer[]} pieces */
function isWhole(pieces) {
  return pieces.at(-1)?.at(-1) === 0x0a;
}

/** @param {Buffer[]} pieces @returns {Fields} */
function parseReply(pieces) {
  if (!isWhole(pieces)) throw new SeifError("host", "the device gave no reply");
  const reply = JSON.parse(Buffer.concat(pieces).toString());
  if (!reply.ok) throw new SeifError(reply.error, reply.reason);
  return reply;
}

/** @param {string} op @param {Fields} fields */
function ask(op, fields = {}) {
  const line = requestLine(op, fields);
  const device = idle.pop() ?? openDevice(0);
  fs.writeFileSync(device, line);
  const pieces = [];
  for (let count; !isWhole(pieces) && (count = fs.readSync(device, chunk)); ) {
    pieces.push(Buffer.from(chunk.subarray(0, count)));
  }
  idle.push(device);
  return parseReply(pieces);
}

/** Has the event loop wait for the reply. @param {string} op @param {Fields} fields */
async function askLater(op, fields) {
  const line = requestLine(op, fields);
  const fd = openDevice(fs.constants.O_NONBLOCK);
  fs.writeFileSync(fd, line);
  const pieces = [];
  // Leaving the loop closes the descriptor.
  for await (const piece of new (require("node:net").Socket)({ fd, writable: false })) {
    pieces.push(piece);
    if (isWhole(pieces)) break;
  }
  return parseReply(pieces);
}

// ---- Payloads ----

/** @param {unknown} value */
function encode(value) {
  if (!(value instanceof Uint8Array)) return { data: JSON.stringify(value) ?? "null" };
  return { base64: Buffer.from(value.buffer, value.byteOffset, value.length).toString("base64") };
}

/** @param {Fields} fields */
function decode(fields) {
  return "base64" in fields ? Buffer.from(fields.base64, "base64") : Buffer.from(fields.data);
}

/** @param {Fields} reply @param {boolean | undefined} raw */
function contents(reply, raw) {
  const data = decode(reply);
  if (reply.outcome !== "exited" || reply.code !== 0) {
    throw new SeifError(reply.outcome, data.toString() || `code ${reply.code}`);
  }
  return raw ? data : JSON.parse(data.toString() || "null");
}

// ---- Objects that the host keeps ----

class Handle {
  /** @param {string} handle */
  constructor(handle) {
    this.handle = handle;
  }

  toJSON() {
    return this.handle;
  }

  /** @returns {string} */
  get label() {
    return ask("label_of", { handle: this }).label;
  }

  /** @type {import("./seif").Handle["free"]} */
  free(options) {
    ask("free", { ...options, handle: this });
  }
}

class Labeled extends Handle {
  /** @type {import("./seif").Labeled["unlabel"]} */
  unlabel({ raw, ...options } = {}) {
    return contents(ask("unlabel", { ...options, handle: this }), raw);
  }

  /** @type {import("./seif").Labeled["join"]} */
  async join({ raw, ...options } = {}) {
    return contents(await askLater("unlabel", { ...options, handle: this }), raw);
  }
}

class Reference extends Handle {
  /** @type {import("./seif").Reference["read"]} */
  read({ raw, ...options } = {}) {
    return contents(ask("read_ref", { ...options, handle: this }), raw);
  }

  /** @type {import("./seif").Reference["write"]} */
  write(value, options) {
    ask("write_ref", { ...options, ...encode(value), handle: this });
  }
}

class Privilege extends Handle {
  /** @type {import("./seif").Privilege["delegate"]} */
  delegate(formula) {
    return new Privilege(ask("delegate", { privilege: this, formula }).privilege);
  }

  /** @type {import("./seif").Privilege["combine"]} */
  combine(other) {
    return new Privilege(ask("combine", { a: this, b: other }).privilege);
  }

  /** @type {import("./seif").Privilege["declassify"]} */
  declassify(value) {
    return relabel(value, this, "true %% true");
  }

  /** @type {import("./seif").Privilege["endorse"]} */
  endorse(value) {
    return relabel(value, this, "false %% false");
  }
}

/** Downgrades a value, but keeps the half of its label that a meet with `mask` leaves.
 * @param {import("./seif").Labeled} value @param {Privilege} privilege @param {string} mask */
function relabel(value, privilege, mask) {
  const old = value.label;
  const lower = labelJoin(labelDowngrade(old, privilege), labelMeet(old, mask));
  return label(lower, value.unlabel({ privilege, raw: true }), { privilege });
}

/** @param {string} handle */
function typed(handle) {
  /** @type {Record<string, typeof Handle>} */
  const kinds = { value: Labeled, reference: Reference, privilege: Privilege };
  return new (kinds[ask("label_of", { handle }).kind] ?? Handle)(handle);
}

/** @type {Api["label"]} */
const label = (label, value, options) =>
  new Labeled(ask("label", { ...options, ...encode(value), label }).handle);
/** @type {Api["newRef"]} */
const newRef = (label, value, options) =>
  new Reference(ask("new_ref", { ...options, ...encode(value), label }).handle);
/** @type {Api["newPrincipal"]} */
const newPrincipal = () => new Privilege(ask("new_principal").privilege);
/** @type {Api["ownPrivilege"]} */
const ownPrivilege = () => {
  const { privilege } = ask("own_privilege");
  return privilege && new Privilege(privilege);
};

// ---- The task and its labels ----

/** @type {Api["taskId"]} */
const taskId = () => ask("task_id").task;
/** @type {Api["parent"]} */
const parent = () => ask("parent").parent;
/** @type {Api["lookup"]} */
const lookup = (name) => ask("lookup", { name }).task;
/** @type {Api["getLabel"]} */
const getLabel = () => ask("get_label").label;
/** @type {Api["setLabel"]} */
const setLabel = (label, options) => void ask("set_label", { ...options, label });
/** @type {Api["getClearance"]} */
const getClearance = () => ask("get_clearance").clearance;
/** @type {Api["setClearance"]} */
const setClearance = (clearance) => void ask("set_clearance", { clearance });
/** @type {Api["labelFlows"]} */
const labelFlows = (a, b, privilege) => ask("label_flows", { a, b, privilege }).flows;
/** @type {Api["labelJoin"]} */
const labelJoin = (a, b) => ask("label_join", { a, b }).label;
/** @type {Api["labelMeet"]} */
const labelMeet = (a, b) => ask("label_meet", { a, b }).label;
/** @type {Api["labelDowngrade"]} */
const labelDowngrade = (label, privilege) => ask("label_downgrade", { label, privilege }).label;

// ---- Messages ----

/** @param {Fields} reply @returns {any} */
function received({ message }) {
  if (!message) return null;
  const raw = decode(message);
  return {
    from: message.from,
    label: message.label,
    raw,
    handles: (message.handles ?? []).map(typed),
    get data() {
      return JSON.parse(raw.toString());
    },
  };
}

/** @param {import("./seif").RecvOptions & { timeout?: number }} options */
function receiving({ dropHidden, ...options } = {}) {
  return { ...options, wait: true, drop_hidden: dropHidden };
}

/** @type {Api["send"]} */
const send = (to, value, options) => void ask("send", { ...options, ...encode(value), to });
/** @type {Api["sendRecv"]} */
const sendRecv = (to, value, options) =>
  received(ask("send_recv", { ...options, ...encode(value), to }));
/** @type {Api["recv"]} */
const recv = (options) => received(ask("recv", receiving(options)));
/** @type {Api["tryRecv"]} */
const tryRecv = (options) => received(ask("recv", receiving({ timeout: 0, ...options })));
/** @type {Api["recvAsync"]} */
const recvAsync = async (options) => received(await askLater("recv", receiving(options)));

// ---- New tasks ----

/** @type {Api["boot"]} */
const boot = (argv, options) => ask("sandbox", { ...options, argv }).task;
/** @type {Api["setResult"]} */
const setResult = (value) => void ask("set_result", encode(value));
/** @type {Api["kill"]} */
const kill = (task, options) => void ask("kill", { ...options, task });
/** @type {Api["freeze"]} */
const freeze = () => ask("freeze", { threads: true }).parent;

/** @type {Api["clone"]} */
const clone = (options) => {
  const reply = ask("sandbox", { ...options, threads: true });
  return { isChild: "parent" in reply, other: reply.parent ?? reply.task };
};

/** What a task made by `sandbox` runs. It is passed as text, so it uses nothing of this file's.
 * @param {Api} seif @param {Function} body @param {unknown[]} args @param {boolean} labeled */
async function taskMain(seif, body, args, labeled) {
  try {
    const value = await body(seif, ...args);
    if (labeled) seif.setResult(value);
  } catch (error) {
    if (!labeled) throw error;
    seif.setResult(Buffer.from(String(error)));
    process.exit(1);
  }
}

/** @type {Api["sandbox"]} */
const sandbox = (body, { args = [], ...options } = {}) => {
  const module = `require(${JSON.stringify(__filename)})`;
  const data = `JSON.parse(${JSON.stringify(JSON.stringify(args))})`;
  const script = `(${taskMain})(${module}, (${body}), ${data}, ${"result" in options})`;
  return boot([process.execPath, "--eval", script], options);
};

/** @type {Api["toLabeled"]} */
const toLabeled = (result, body, options) => new Labeled(sandbox(body, { ...options, result }));

// Node finds the names for `import` only in a plain list like this one.
module.exports = {
  Handle,
  Labeled,
  Privilege,
  Reference,
  SeifError,
  boot,
  clone,
  freeze,
  getClearance,
  getLabel,
  kill,
  label,
  labelDowngrade,
  labelFlows,
  labelJoin,
  labelMeet,
  lookup,
  newPrincipal,
  newRef,
  ownPrivilege,
  parent,
  recv,
  recvAsync,
  sandbox,
  send,
  sendRecv,
  setClearance,
  setLabel,
  setResult,
  taskId,
  toLabeled,
  tryRecv,
};
