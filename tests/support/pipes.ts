import { listening, start } from "./cli.ts";

/** The last arguments of an end that runs a script. */
export const sh = (...script) => ["--exec", "--", "sh", "-c", ...script];

/** Starts a receiver in a folder. */
export const receiving = (temp, args, options) =>
  listening(["receive", ...args], { cwd: temp.path, ...options });

/** Runs a sender and a receiver in a folder, and returns how both ended. */
export async function pair(temp, sendArgs, receiveArgs, { sendRoot, receiveRoot, input } = {}) {
  await using receiver = await receiving(temp, receiveArgs, { root: receiveRoot });
  await using sender = start(["send", "--to", receiver.address, ...sendArgs], {
    cwd: temp.path,
    root: sendRoot,
    input,
  });
  return await Promise.all([sender.ended, receiver.ended]);
}
