import { settle } from "./bytes.ts";

/** Takes the place of the timers and of `performance.now`. Time passes only in `until`. */
export function fakeClock() {
  const { setTimeout, setInterval, clearTimeout, clearInterval } = globalThis;
  const timers = new Map();
  let [now, last] = [performance.now(), 2 ** 30];
  const set = (call, ms = 0, every) => (timers.set(++last, { call, due: now + ms, every }), last);
  const clear = (id) => timers.delete(id) || clearTimeout(id);
  Object.assign(globalThis, {
    setTimeout: (call, ms, ...args) => set(() => call(...args), ms),
    setInterval: (call, ms) => set(call, ms, ms),
    clearTimeout: clear,
    clearInterval: clear,
  });
  performance.now = () => now;
  // A flush takes no time either, or timers would fire while it waits for the disk.
  const { sync } = Deno.FsFile.prototype;
  Deno.FsFile.prototype.sync = function () {
    return Promise.try(() => this.syncSync());
  };
  return {
    sleep: (ms) => new Promise((wake) => set(wake, ms)),
    /** Fires timer after timer, until `work` has settled. Fails if that takes over `most` ms. */
    async until(work, most = 3_600_000) {
      let over = false;
      work.then(() => over = true, () => over = true);
      for (const end = now + most; await settle(), !over;) {
        if (now > end) throw new Error(`it has not ended in ${most} ms`);
        const [id, timer] = [...timers].sort(([, a], [, b]) => a.due - b.due)[0] ?? [];
        if (!timer) continue;
        now = Math.max(now, timer.due);
        if (timer.every) timer.due += timer.every;
        else timers.delete(id);
        timer.call();
      }
      return await work;
    },
    [Symbol.dispose]() {
      Object.assign(globalThis, { setTimeout, setInterval, clearTimeout, clearInterval });
      delete performance.now;
      Deno.FsFile.prototype.sync = sync;
    },
  };
}
