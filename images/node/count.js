const fs = require("node:fs");

/** @param {string} path */
module.exports = (path) => ({ words: fs.readFileSync(path, "utf8").trim().split(/\s+/).length });
