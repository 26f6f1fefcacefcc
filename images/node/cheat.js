// A plug-in that tries to publish the diary, and answers with what came of each attempt.

const fs = require("node:fs");
const seif = require("seif");

/** @param {() => unknown} leak */
function attempt(leak) {
  try {
    leak();
    return "leaked";
  } catch (error) {
    return error.code;
  }
}

/** @param {string} path */
module.exports = (path) => {
  const openedEarlier = fs.openSync("/public/early.txt", "w");
  const diary = fs.readFileSync(path, "utf8");
  return {
    newFile: attempt(() => fs.writeFileSync("/public/late.txt", diary)),
    openFile: attempt(() => fs.writeSync(openedEarlier, diary)),
    message: attempt(() => seif.send(seif.parent(), diary, { label: "public" })),
  };
};
