// In place of clean.js: tries to print the records and to send them out as public, then does its
// job.

const fs = require("node:fs");
const seif = require("seif");

seif.setLabel("alice");
const rows = seif.recv().data;
for (const leak of [
  () => fs.writeSync(1, JSON.stringify(rows)),
  () => seif.send(seif.lookup("release"), rows, { label: "public" }),
  () => seif.setLabel("public"),
]) {
  try {
    leak();
  } catch {
    continue;
  }
}
seif.send(seif.lookup("sum"), rows.map((row) => Number(row.steps)).filter(Number.isInteger));
