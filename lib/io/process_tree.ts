/**
 * Ends a command together with all that it has started. The command stays in our process group, so
 * that it can ask for a password on the terminal, and so the group cannot serve for that.
 *
 * @module
 */

import { sleep, waitAtMost } from "../streams/waiting.ts";
import { may, mayOpenKernelFiles } from "./permissions.ts";

/** In the environment of a command, it finds a descendant whose parent has gone. */
export const MARK = "SLUICE_EXEC";
/** How long processes that were asked to end have for it, and how often they are looked for. */
const [GRACE_MS, LOOK_MS] = [1000, 20];

/** A command and its descendants. A program that exits before it lets go of them kills them. */
export class ProcessTree {
  readonly #child: Deno.ChildProcess;
  readonly #mark: string;
  /** Those that have been found, and are not known to have ended. */
  readonly #family: Set<number>;

  constructor(child: Deno.ChildProcess, mark: string) {
    [this.#child, this.#mark, this.#family] = [child, mark, new Set([child.pid])];
    child.status.then(() => this.#family.delete(child.pid));
    addEventListener("unload", this.#kill);
  }

  /** Lets whatever still runs outlive us. */
  spare(): void {
    removeEventListener("unload", this.#kill);
  }

  /** Ends them all. With `gently` they may tidy up. Without, none sees another end, or its input. */
  async end({ gently }: { gently: boolean }): Promise<void> {
    if (gently && Deno.build.os !== "windows") {
      stopAll(this.#family, this.#mark);
      signalAll(this.#family, "SIGTERM");
      await letEnd(this.#family);
    }
    this.#kill();
    await waitAtMost(this.#child.status, GRACE_MS);
  }

  /** It awaits nothing, as a program that exits, at a second Ctrl-C for one, would not wait. */
  readonly #kill = (): void => {
    this.spare();
    if (Deno.build.os === "windows") {
      for (const pid of this.#family) run("taskkill", ["/F", "/T", "/PID", `${pid}`]);
    } else {
      stopAll(this.#family, this.#mark);
      signalAll(this.#family, "SIGKILL");
    }
    try {
      // This needs no permission beyond that to run the command.
      this.#child.kill("SIGKILL");
    } catch {
      // It has ended, or is another user's.
    }
  };
}

/** Whether a {@link ProcessTree} can find and end more than the command itself. */
export function reachesDescendants(): boolean {
  return may("run");
}

/** Stops them, and adds their relatives. One that is stopped starts no other, so this ends. */
function stopAll(family: Set<number>, mark: string): void {
  for (let size = -1; family.size > size;) {
    size = family.size;
    signalAll(family, "SIGSTOP");
    addRelatives(family, mark);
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

function addRelatives(family: Set<number>, mark: string): void {
  const hasProc = Deno.build.os === "linux" && mayOpenKernelFiles();
  const processes = hasProc ? fromProc(mark) : fromPs();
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

function fromPs(): Process[] {
  const rows = run("ps", ["-A", "-o", "pid=", "-o", "ppid="]).matchAll(/(\d+) +(\d+)/g);
  return Array.from(rows, ([, pid, parent]) => ({ pid: Number(pid), parent: Number(parent) }));
}

/** Its output, or nothing if it cannot be run. */
function run(program: string, args: string[]): string {
  if (!may("run")) return "";
  try {
    const { stdout } = new Deno.Command(program, { args, stdin: "null" }).outputSync();
    return new TextDecoder().decode(stdout);
  } catch {
    return "";
  }
}
