// Watches a folder in which a child, before and after it reads the file argv[2], makes a file.
const { spawn } = require("child_process");
const fs = require("fs");

const folder = fs.mkdtempSync("/tmp/watched");
const script = 'mkdir before; read go; mkdir "$(cat "$0")"';
const watcher = fs.watch(folder, (what, name) => {
  console.log(what, name);
  if (name === "before") child.stdin.end("\n");
  else watcher.close();
});
const child = spawn("sh", ["-c", script, process.argv[2]], { cwd: folder });
