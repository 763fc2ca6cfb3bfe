import { delimiter, join } from "node:path";
import { LocalError } from "../../errors.ts";
import { bestEffort, system } from "../../files/system.ts";
import { type CommandOptions, fromCommand, toCommand } from "../../io/command.ts";
import { may, mayOpenKernelFiles, mayReadVariable } from "../../io/permissions.ts";
import { reachesDescendants } from "../../io/process_tree.ts";
import type { Context } from "../context.ts";
import type { Report } from "../output/report.ts";

type Sharing = Pick<Context, "flags" | "report">;

export function outputOf(command: string[], context: Sharing): ReadableStream<Uint8Array> {
  checkCommand(command);
  return fromCommand(command, optionsFor(context));
}

export function inputOf(command: string[], context: Sharing): WritableStream<Uint8Array> {
  return toCommand(command, optionsFor(context));
}

/** With `--stdio`, a command must neither read the connection nor write into it. */
function optionsFor({ flags, report }: Sharing): CommandOptions {
  return { shares: !flags.stdio ? "all" : report.isMute ? "none" : "stderr" };
}

/** As {@link checkCommand}, and warns of each guard that Deno's permissions switch off. */
export function checkConsumer(command: string[], report: Report): void {
  checkCommand(command);
  const lapses = [
    !reachesDescendants() && "a process that the command starts can take a cut for the end",
    system.os === "linux" && !mayOpenKernelFiles() &&
    "a command that leaves the last of its input unread is not noticed",
  ].filter(Boolean);
  if (lapses.length > 0) report.caution(`Without Deno's -A, ${lapses.join(", and ")}.`);
}

/** Refuses now, before any connection, a command that could only fail later. */
function checkCommand([program]: string[]): void {
  // Windows has more places to look, and endings to try.
  if (system.os === "windows" || !may("read") || !mayReadVariable("PATH")) return;
  const path = Deno.env.get("PATH");
  if (path === undefined) return;
  const places = program.includes("/")
    ? [program]
    : path.split(delimiter).map((folder) => join(folder, program));
  const found = places.map((place) => bestEffort(() => Deno.statSync(place))).filter(Boolean);
  if (found.some((info) => info!.isFile && info!.mode! & 0o111)) return;
  if (found.length > 0) throw new LocalError(`the command ${program} is not executable`);
  const hint = /[\s|<>]/.test(program) ? ". No shell reads it: for one, write -- sh -c '...'" : "";
  throw new LocalError(`the command ${program} was not found${hint}`);
}
