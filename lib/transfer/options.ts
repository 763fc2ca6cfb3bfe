/**
 * The options of `send` and `receive`. One object may serve both ends, so each passes over what is
 * for the other. But neither takes a limit or a filter that it would not apply.
 *
 * @module
 */

import { WHOLE_FILE_OPTIONS } from "../files/target.ts";
import type { TransferOptions } from "../report/progress.ts";
import { STORE_OPTIONS, TREE_OPTIONS } from "../store/entrance.ts";
import type { OptionKinds } from "../streams/arguments.ts";

const TRANSFER_OPTIONS: OptionKinds<TransferOptions> = {
  signal: "signal",
  idleTimeout: "number",
  bytesPerSecond: "number",
  sha256: "boolean",
  dryRun: "boolean",
  onEntry: "function",
  onPlan: "function",
  onRenamed: "function",
  onStream: "function",
  onWarning: "function",
  onProgress: "function",
};

const EITHER_END = {
  ...TRANSFER_OPTIONS,
  ...WHOLE_FILE_OPTIONS,
  ...TREE_OPTIONS,
  reconnect: ["object", "false"],
  compress: "boolean",
  onWaiting: "function",
  onStopping: "function",
  output: STORE_OPTIONS.output,
  keepBoth: "boolean",
  onName: "function",
  onKept: "function",
} as const;

export const SEND_OPTIONS = {
  ...EITHER_END,
  exclude: ["list", "string"],
  allowGrowing: "boolean",
} as const;

export const RECEIVE_OPTIONS = { ...EITHER_END, ...STORE_OPTIONS, route: "function" } as const;
