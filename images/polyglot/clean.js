// Keeps the counts that are numbers. It must rise before it can see the message.

const seif = require("seif");

seif.setLabel("alice");
const counts = seif.recv().data.map((row) => Number(row.steps));
seif.send(seif.lookup("sum"), counts.filter(Number.isInteger));
