// For all of the project's JavaScript. CommonJS, so that NODE_PATH can say where the linters are.

const js = require("@eslint/js");
const globals = require("globals");

module.exports = [js.configs.recommended, { languageOptions: { globals: globals.node } }];
