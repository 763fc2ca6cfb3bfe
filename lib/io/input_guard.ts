import { release } from "../streams/socket.ts";
import { ignore } from "../streams/waiting.ts";
import { mayOpenKernelFiles } from "./permissions.ts";
import { MARK } from "./process_tree.ts";

/**
 * It holds the command's input open, and says so. Unless it is then given a line, we have been
 * killed, and it stops and kills the command and its descendants before it lets go. The second look
 * is for those that were started during the first. As in `process_tree.ts`, a daemon is spared.
 */
const SCRIPT = `
session() { read -r stat </proc/$1/stat && set -- \${stat##*) } && echo $4; }
ours=$(session $PPID)
[ -p /proc/$1/fd/0 ] && exec 3>>/proc/$1/fd/0
echo
read dismissed && exit
tree() { for pid do echo $pid; tree $(cat /proc/$pid/task/*/children); done; }
marked() { grep -ls "$1" /proc/[0-9]*/environ | cut -d/ -f3; }
family() { tree $1 $(for pid in $(marked "$2"); do [ "$(session $pid)" = "$ours" ] && echo $pid; done); }
kill -STOP $(family "$@")
kill -STOP $(family "$@")
kill -KILL $(family "$@")
`;

/**
 * What Linux can tell and do about the pipe into a command, which has only one way to end. Elsewhere,
 * or without Deno's permissions, it does nothing.
 */
export class InputGuard implements AsyncDisposable {
  #watcher: Deno.ChildProcess | undefined;
  /** A reading end of our own. */
  #pipe: Deno.FsFile | undefined;

  /** Call it before the first byte is written. */
  static async over({ pid }: Deno.ChildProcess, mark: string): Promise<InputGuard> {
    const guard = new InputGuard();
    if (Deno.build.os !== "linux" || !mayOpenKernelFiles()) return guard;
    try {
      const input = `/proc/${pid}/fd/0`;
      if (Deno.readLinkSync(input).startsWith("pipe:")) guard.#pipe = await Deno.open(input);
    } catch {
      // It has ended already, or is another user's.
    }
    try {
      guard.#watcher = new Deno.Command("/bin/sh", {
        args: ["-c", SCRIPT, "sluice-guard", `${pid}`, `${MARK}=${mark}`],
        stdin: "piped",
        stdout: "piped",
        stderr: "null",
        detached: true,
      }).spawn();
      for await (const _ready of guard.#watcher.stdout) break;
    } catch {
      // There is no shell here.
    }
    return guard;
  }

  /** Lets the input end. */
  async dismiss(): Promise<void> {
    const watcher = this.#watcher;
    this.#watcher = undefined;
    if (!watcher) return;
    await new Blob(["\n"]).stream().pipeTo(watcher.stdin).catch(ignore);
    await watcher.status;
  }

  /** Whether bytes are left in the pipe. Call it when that is closed, and the command has ended. */
  async hasUnread(): Promise<boolean> {
    return Boolean(await this.#pipe?.read(new Uint8Array(1)));
  }

  /** A write to a command that has ended fails only after this. */
  async [Symbol.asyncDispose](): Promise<void> {
    if (this.#pipe) release(this.#pipe);
    await this.dismiss();
  }
}
