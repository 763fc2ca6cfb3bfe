/**
 * Starts, measures and stops whole processes. Linux only: it reads `/proc`.
 *
 * @module
 */

import { join } from "node:path";

export type Argv = (string | number)[];

export interface Usage {
  /** User and system seconds. */
  cpu: number;
  /** Peak resident memory, in MiB. */
  peak: number;
}

const LONGEST_RUN_MS = 300_000;

export const deno = (script: string, ...args: Argv): Argv => [
  Deno.execPath(),
  "run",
  "-A",
  join(import.meta.dirname!, script),
  ...args,
];
export const sluice = (...args: Argv): Argv => deno("../cli.ts", ...args, "--quiet");
export const program = (name: string, ...args: Argv): Argv => deno(`programs/${name}.ts`, ...args);

/** A command with its stdin or stdout on a file, and no shell left in between. */
export function redirected(argv: Argv, stdin: string, stdout = "/dev/null"): Argv {
  return [
    "sh",
    "-c",
    'in=$1 out=$2; shift 2; exec "$@" <"$in" >"$out"',
    "sh",
    stdin,
    stdout,
    ...argv,
  ];
}

export function locate(name: string): string | undefined {
  const folders = [...Deno.env.get("PATH")!.split(":"), "/usr/sbin"];
  return folders.map((folder) => join(folder, name)).find((path) => {
    try {
      return Deno.statSync(path).isFile;
    } catch {
      return false;
    }
  });
}

function spawn([name, ...args]: Argv, options: Deno.CommandOptions): Deno.ChildProcess {
  return new Deno.Command(String(name), { args: args.map(String), stdin: "null", ...options })
    .spawn();
}

/** Runs a command that must succeed, under GNU `time`. */
export async function run(
  argv: Argv,
  env?: Record<string, string>,
): Promise<Usage & { stdout: string }> {
  const limited = ["timeout", "-s", "KILL", LONGEST_RUN_MS / 1000, ...argv];
  const child = spawn(["time", "-f", "\n%U %S %M", ...limited], {
    env,
    stdout: "piped",
    stderr: "piped",
  });
  const output = await child.output();
  const [stdout, stderr] = [output.stdout, output.stderr].map((bytes) =>
    new TextDecoder().decode(bytes)
  );
  if (!output.success) throw new Error(`${argv.join(" ")} failed: ${stdout}${stderr}`);
  const [user, system, kilobytes] = stderr.trim().split("\n").at(-1)!.split(" ").map(Number);
  return { cpu: user + system, peak: kilobytes / 1024, stdout };
}

export function freePort(): number {
  using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  return listener.addr.port;
}

/** Waits for a listener without connecting, which would use up one that takes a single client. */
export async function untilListening(
  port: number,
  sockets = () => Deno.readTextFile("/proc/net/tcp"),
): Promise<void> {
  const row = new RegExp(`:${port.toString(16).toUpperCase().padStart(4, "0")} 0+:0000 0A`);
  for (let tries = 0; tries < 2000; tries++) {
    if (row.test(await sockets())) return;
    await new Promise((resolve) => setTimeout(resolve, 10));
  }
  throw new Error(`nothing listens on port ${port}`);
}

export interface Daemon extends AsyncDisposable {
  port: number;
  /** In MiB, so far. */
  peak(): number;
}

/** Starts a server on a free port. Disposing of it ends that one process. */
export async function daemon(command: (port: number) => Argv): Promise<Daemon> {
  const port = freePort();
  const child = spawn(command(port), { stdout: "null", stderr: "null" });
  const stop = async () => void await child[Symbol.asyncDispose]();
  await untilListening(port).catch((error) => stop().then(() => Promise.reject(error)));
  const status = () => Deno.readTextFileSync(`/proc/${child.pid}/status`);
  return {
    port,
    peak: () => Number(/VmHWM:\s*(\d+)/.exec(status())![1]) / 1024,
    [Symbol.asyncDispose]: stop,
  };
}
