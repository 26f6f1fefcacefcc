// Labels, messages and sandboxes for Node.js programs that run in Seif.
//
// Labels and task ids are strings. A payload is anything that JSON can hold, or a Uint8Array,
// which goes as it is. Timeouts are seconds. Outside Seif every call throws, with code "outside".

/** A request failed, or a labeled value holds the failure of a task. */
export class SeifError extends Error {
  /** The device's name for the cause, such as "denied", or a task's outcome, such as "faulted". */
  readonly code: string;
  readonly reason: string;
}

export interface Privileged {
  /** No call uses a privilege that it was not passed. */
  privilege?: Privilege;
}

export interface ReadOptions extends Privileged {
  /** Gives a Buffer, and does not read it as JSON. */
  raw?: boolean;
}

/**
 * Names an object that the host keeps. It works only for a task that made it, inherited it, or
 * received it attached to a message.
 */
export class Handle {
  constructor(handle: string);
  readonly handle: string;
  /** Its label, or a privilege's formula. Asking does not raise the task. */
  get label(): string;
  /** Gives it up. To destroy it, which is a write, empties it for all who hold it. */
  free(options?: Privileged & { destroy?: boolean }): void;
  toJSON(): string;
}

/** A value under a label, or the result of the task whose id is `handle`. */
export class Labeled extends Handle {
  /** Raises the task to the label, waits for the value, and returns it or throws its failure. */
  unlabel(options?: ReadOptions & { timeout?: number }): any;
  /** The same, while the event loop goes on. */
  join(options?: ReadOptions & { timeout?: number }): Promise<any>;
}

/** A cell under a fixed label, shared by the tasks that hold it. */
export class Reference extends Handle {
  /** Raises the task to the label and returns what the cell holds. */
  read(options?: ReadOptions): any;
  /** Replaces what the cell holds. The task's label must flow to the cell's. */
  write(value: unknown, options?: Privileged): void;
}

/** The right to speak for some principals. */
export class Privilege extends Handle {
  /** A privilege for a formula that this one implies. */
  delegate(formula: string): Privilege;
  /** A privilege for both at once. */
  combine(other: Privilege): Privilege;
  /** A copy without the secrecy that this covers. The task rises by the rest. */
  declassify(value: Labeled): Labeled;
  /** A copy that this privilege's principals vouch for. */
  endorse(value: Labeled): Labeled;
}

/** Puts a value under a label between the current label and the clearance. */
export function label(label: string, value: unknown, options?: Privileged): Labeled;
/** Makes a cell under a label between the current label and the clearance. */
export function newRef(label: string, value: unknown, options?: Privileged): Reference;
/** The privilege that the task was started with. */
export function ownPrivilege(): Privilege | null;
/** The privilege of a principal that never existed before; its `label` is the name. */
export function newPrincipal(): Privilege;

export function taskId(): string;
/** The task that made this one, if one did. */
export function parent(): string | null;
/** The task that the manifest or the embedding program gave this name. */
export function lookup(name: string): string | null;
export function getLabel(): string;
/** Raises the label, or with a privilege releases all that the task knows. */
export function setLabel(label: string, options?: Privileged): void;
export function getClearance(): string;
/** Lowers the clearance for good. */
export function setClearance(clearance: string): void;
export function labelFlows(a: string, b: string, privilege?: Privilege): boolean;
export function labelJoin(a: string, b: string): string;
export function labelMeet(a: string, b: string): string;
/** The least label that it flows to; with no privilege, its canonical spelling. */
export function labelDowngrade(label: string, privilege?: Privilege): string;

export interface Message {
  readonly from: string;
  readonly label: string;
  /** The payload, read as JSON. */
  readonly data: any;
  readonly raw: Buffer;
  /** The attached Labeled, Reference and Privilege objects, which the task now holds. */
  readonly handles: any[];
}

export interface SendOptions extends Privileged {
  /** By default the current label. */
  label?: string;
  handles?: Handle[];
  /** Drops the message if the receiver is too far behind, in place of charging the budget. */
  lossy?: boolean;
}

export interface RecvOptions extends Privileged {
  /** First discards the messages that the task cannot see. */
  dropHidden?: boolean;
}

/** Queues a message. It never waits. */
export function send(to: string, value: unknown, options?: SendOptions): void;
/** Sends a message and waits for the next one, from anyone. */
export function sendRecv(to: string, value: unknown, options?: SendOptions): Message;
/** Waits for the oldest message that the task may see. It never raises the task. */
export function recv(options?: RecvOptions): Message;
/** The same, or null if none comes within the timeout, which is 0 unless given. */
export function tryRecv(options?: RecvOptions & { timeout?: number }): Message | null;
/** Waits while the event loop goes on. Null after a timeout. */
export function recvAsync(options?: RecvOptions & { timeout?: number }): Promise<Message | null>;

/** How a child differs from its parent. */
export interface Options extends Privileged {
  label?: string;
  clearance?: string;
  /** With this label, `new Labeled(id)` has the child's outcome and result. */
  result?: string;
  /** Set aside for it: `cpu` in seconds, `tasks` and `handles` as counts, the rest in bytes. */
  budget?: Partial<Record<"memory" | "tasks" | "handles" | "queued" | "cpu" | "disk", number>>;
}

export interface BootOptions extends Options {
  env?: Record<string, string>;
}

/** A function that is passed as its text. It gets this module and `args`, and closes over nothing. */
export type Body = (seif: typeof import("./seif"), ...args: any[]) => unknown;

/** Runs a function on a fresh Node.js in a new task, and returns the task's id. */
export function sandbox(body: Body, options?: BootOptions & { args?: unknown[] }): string;
/**
 * Runs a function as `sandbox` does, and returns at once with its value under label `result`.
 * This task does not rise. An exception, a crash or a limit stays inside the value.
 */
export function toLabeled(
  result: string,
  body: Body,
  options?: BootOptions & { args?: unknown[] },
): Labeled;
/** Starts a program in a fresh guest, and returns its id. */
export function boot(argv: string[], options?: BootOptions): string;
/** Copies this task, timers and threads included, and returns in both with the other's id. */
export function clone(options?: Options): { isChild: boolean; other: string };
/** Sets what this task's result will hold when the task has ended. */
export function setResult(value: unknown): void;
/** Ends a task if this one's label flows to its label, and does not tell which. */
export function kill(task: string, options?: Privileged): void;
/** Makes this task a template. Each clone of it returns with the host's id. */
export function freeze(): string;
