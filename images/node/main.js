// Has a plug-in count the words of Alice's diary, in a sandboxed task with a labeled `fs`.

const fs = require("node:fs");
const seif = require("seif");

// This function runs in a task of its own. There `fs` is Node's own, and the mounts label it.
function plugInTask(seif, plugIn) {
  const answer = require(plugIn)("/notes/diary.txt");
  seif.send(seif.parent(), answer);
}

seif.sandbox(plugInTask, { args: [process.argv[2]] });

// Under seq the plug-in has ended by now, and its message is queued.
console.log(`at ${seif.getLabel()}, the main task receives`, seif.tryRecv());
fs.writeFileSync("/public/status.txt", "the plug-in was started\n");

seif.setLabel("alice");
console.log(`at ${seif.getLabel()}, it receives`, seif.recv().data);
