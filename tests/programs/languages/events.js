// Timers, files, a worker and a child process.
const { execFileSync } = require("node:child_process");
const { once } = require("node:events");
const fs = require("node:fs/promises");
const { setTimeout: sleep } = require("node:timers/promises");
const { Worker, isMainThread, parentPort, workerData } = require("node:worker_threads");

async function main() {
  console.log(await Promise.race([sleep(60_000, "late", { ref: false }), sleep(10, "soon")]));
  const folder = await fs.mkdtemp("/tmp/events-");
  await fs.writeFile(`${folder}/note`, "written");
  console.log(await fs.readdir(folder), await fs.readFile(`${folder}/note`, "utf8"));
  await fs.rm(folder, { recursive: true });
  console.log(await once(new Worker(__filename, { workerData: 3e6 }), "message"));
  console.log(execFileSync("tr", ["a", "b"], { input: "aha", encoding: "utf8" }));
  process.exitCode = 4;
}

if (isMainThread) {
  main();
} else {
  let sum = 0;
  for (let i = 0; i < workerData; i++) sum += [i, i].length;
  parentPort.postMessage(sum);
}
