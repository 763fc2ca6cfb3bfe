import type { CommandName, FlagName } from "./args/flags.ts";
import type { Context } from "./context.ts";

export interface Command {
  usage: string;
  summary: string;
  /** Each is what to type after `sluice`, and what it does. */
  examples: [string, string][];
  /** The fewest and most operands. */
  operands: [number, number];
  /** Help that differs, for this command, from the flag's own. */
  help?: Partial<Record<FlagName, string>>;
  /** Loaded on demand, so that no command pays for another's start-up. */
  load(): Promise<{ run(context: Context): Promise<void> }>;
}

export const COMMANDS: Record<CommandName, Command> = {
  receive: {
    usage: "[-o PATH|-] [[USER@]HOST:PATH | --lan | --from HOST[:PORT] | --find] [--keep]",
    summary: "Receive files from `sluice send`, or a stream from any TCP client",
    examples: [
      ["receive box:/var/log -o logs/", "fetch a folder over ssh"],
      ["receive --lan", "wait for a sender on this network, and show a code"],
      ["receive --web --lan", "show a link and a QR code, for a phone to send to"],
      ["receive -o backup.img", "save what one sender, or nc, sends to 127.0.0.1:8888"],
      ["receive --exec -- tar x", "feed a command, whose failure fails the sender too"],
    ],
    operands: [0, 0],
    load: () => import("./commands/receive/receive.ts"),
  },
  send: {
    usage: "PATH...|- [[USER@]HOST:PATH | --to HOST[:PORT] | --find | --lan | --listen]",
    summary: "Send files, folders or stdin, with proof of arrival; run it again to resume",
    examples: [
      ["send photos/ me@box:/srv/", "send over ssh, with nothing to start there"],
      ["send photos/ --find", "find the receiver on this network by its code"],
      ["send photos/ --lan", "wait for a receiver on this network, and show a code"],
      ["send photos/ --web --lan", "show a link and a QR code, for any browser"],
      ["send notes.txt --to box", "send to the machine called box"],
      ["send --exec -- pg_dump shop", "send a command's output, which counts only if it succeeds"],
    ],
    operands: [1, Infinity],
    load: () => import("./commands/send/send.ts"),
  },
  copy: {
    usage: "SOURCE|- DEST|-",
    summary: "Copy one file or pipe; the copy has its name only when whole",
    examples: [["copy disk.img /mnt/usb/ --sha256", "copy, and print the digest"]],
    operands: [2, 2],
    load: () => import("./commands/copy.ts"),
  },
  get: {
    usage: "URL [-o PATH|-]",
    summary: "Download a URL; run it again to resume",
    examples: [["get https://example.org/big.iso", "save it as big.iso"]],
    operands: [1, 1],
    load: () => import("./commands/get.ts"),
  },
  relay: {
    usage: "--port N --to HOST:PORT",
    summary: "Pass each client's connection on to another address, in both directions",
    examples: [["relay --port 9000 --to db:5432", "make 127.0.0.1:9000 lead to db"]],
    operands: [0, 0],
    help: {
      port: "the port to listen on; 0 picks a free one",
      to: "where to connect for each client",
      lan: "listen on every address; needs --no-code",
      "no-code": "agree to admit anyone beyond loopback",
    },
    load: () => import("./commands/relay.ts"),
  },
  frames: {
    usage: "[FILE] --length TYPE | --delimiter TEXT | --size SIZE [-o DIR]",
    summary: "List the frames in a file or stdin, or save each as a file",
    examples: [["frames capture.bin --length u32", "list the frames behind 32-bit lengths"]],
    operands: [0, 1],
    help: { output: "save each frame in this folder" },
    load: () => import("./commands/frames.ts"),
  },
};

export function isCommand(name: string | undefined): name is CommandName {
  return name !== undefined && Object.hasOwn(COMMANDS, name);
}
