// Preloaded into a controller. It dies as by kill -9 just before the rename that completes its Nth write of state.
import { promises } from "node:fs";
import { syncBuiltinESMExports } from "node:module";

let remaining = Number(process.env.CRASH_AT_WRITE);
const { rename } = promises;

promises.rename = (from, to) => {
  if (--remaining === 0) process.kill(process.pid, "SIGKILL");
  return rename(from, to);
};
// Its sidecars and their Node options are not part of the experiment.
delete process.env.NODE_OPTIONS;
syncBuiltinESMExports();
