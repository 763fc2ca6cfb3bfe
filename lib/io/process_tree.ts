/**
 * Ends a command together with all that it has started. The command stays in our process group, so
 * that it can ask for a password on the terminal, and so the group cannot serve for that.
 *
 * @module
 */

import { ignore, sleep, waitAtMost } from "../streams/waiting.ts";
import { may, mayOpenKernelFiles } from "./permissions.ts";

/** In the environment of a command, it finds a descendant whose parent has gone. */
export const MARK = "SLUICE_EXEC";
/** How long processes that were asked to end have for it, and how often they are looked for. */
const [GRACE_MS, LOOK_MS] = [1000, 20];

/** Ends them all. With `gently` they may tidy up. Without, none sees another end, or its input. */
export async function endTree(
  child: Deno.ChildProcess,
  mark: string,
  { gently }: { gently: boolean },
) {
  // Of two that are settled, the first wins. No timer comes in between, and so no second Ctrl-C.
  const state = await Promise.race([child.status, "running"]);
  const root = state === "running" ? child.pid : undefined;
  if (Deno.build.os === "windows") {
    if (root) await run("taskkill", ["/F", "/T", "/PID", `${root}`]);
  } else {
    const family = new Set(root ? [root] : []);
    const killAll = () => signalAll(family, "SIGKILL");
    // A program that exits meanwhile, as at a second Ctrl-C, must not leave them running or stopped.
    addEventListener("unload", killAll);
    try {
      await stopAll(family, mark);
      if (gently) {
        signalAll(family, "SIGTERM");
        await letEnd(family);
        await stopAll(family, mark);
      }
    } finally {
      removeEventListener("unload", killAll);
      killAll();
    }
  }
  try {
    // This needs no permission beyond that to run the command.
    child.kill("SIGKILL");
  } catch {
    // It has ended, or is another user's.
  }
  await waitAtMost(child.status, GRACE_MS);
}

/** Whether {@link endTree} can find and end more than the command itself. */
export function reachesDescendants(): boolean {
  return may("run");
}

/** Stops them, and adds their relatives. One that is stopped starts no other, so this ends. */
async function stopAll(family: Set<number>, mark: string): Promise<void> {
  for (let size = -1; family.size > size;) {
    size = family.size;
    signalAll(family, "SIGSTOP");
    await addRelatives(family, mark);
  }
}

/** Lets them run until the grace is over, and forgets each that has ended. */
async function letEnd(family: Set<number>): Promise<void> {
  for (const ends = performance.now() + GRACE_MS; performance.now() < ends;) {
    for (const pid of family) if (!signalOne(pid, "SIGCONT")) family.delete(pid);
    if (family.size === 0) return;
    await sleep(LOOK_MS);
  }
}

function signalAll(pids: Set<number>, signal: Deno.Signal): void {
  for (const pid of pids) signalOne(pid, signal);
}

function signalOne(pid: number, signal: Deno.Signal): boolean {
  if (!reachesDescendants()) return false;
  try {
    Deno.kill(pid, signal);
    return true;
  } catch {
    return false; // It has ended, or is another user's.
  }
}

async function addRelatives(family: Set<number>, mark: string): Promise<void> {
  const hasProc = Deno.build.os === "linux" && mayOpenKernelFiles();
  const processes = hasProc ? fromProc(mark) : await fromPs();
  for (const { pid, parent, marked } of processes) {
    if (marked || family.has(parent)) family.add(pid);
  }
}

interface Process {
  pid: number;
  parent: number;
  marked?: boolean;
}

function fromProc(mark: string): Process[] {
  const read = (pid: string, name: string) => {
    try {
      return Deno.readTextFileSync(`/proc/${pid}/${name}`);
    } catch {
      return ""; // It has ended, or is not ours to see.
    }
  };
  // The fields after the name, which may hold anything: state, parent, group, session.
  const fieldsOf = (pid: string) => read(pid, "stat").split(") ").at(-1)!.split(" ");
  const [, , , ours] = fieldsOf("self");
  const pids = ours ? Array.from(Deno.readDirSync("/proc"), ({ name }) => name) : [];
  return pids.filter((name) => /^\d+$/.test(name)).map((pid) => {
    const [, parent, , session] = fieldsOf(pid);
    // A daemon, such as ssh's shared connection, has left the session in order to stay.
    const marked = session === ours && read(pid, "environ").includes(`${MARK}=${mark}`);
    return { pid: Number(pid), parent: Number(parent), marked };
  });
}

async function fromPs(): Promise<Process[]> {
  const rows = (await run("ps", ["-A", "-o", "pid=", "-o", "ppid="])).matchAll(/(\d+) +(\d+)/g);
  return Array.from(rows, ([, pid, parent]) => ({ pid: Number(pid), parent: Number(parent) }));
}

/** Its output, or nothing if it cannot be run. */
async function run(program: string, args: string[]): Promise<string> {
  if (!may("run")) return "";
  const running = Promise.try(() => new Deno.Command(program, { args, stdin: "null" }).output());
  return new TextDecoder().decode((await running.catch(ignore))?.stdout);
}
