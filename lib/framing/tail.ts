import { checkChoice } from "../streams/arguments.ts";
import type { DecoderInput } from "../streams/byte_buffer.ts";

/**
 * What becomes of an unfinished frame at the end of the stream: a `TruncatedError`, a last short
 * frame, or nothing.
 */
export type TailPolicy = "error" | "emit" | "drop";

export function checkTail(policy: TailPolicy): TailPolicy {
  return checkChoice("tail", policy, ["error", "emit", "drop"]);
}

/** A decoder's `end` for a policy. `emit` consumes all the input and makes a frame of it. */
export function onTail<T>(
  policy: TailPolicy,
  emit: (input: DecoderInput) => T,
): (input: DecoderInput) => T | undefined {
  checkTail(policy);
  return (input) => {
    if (policy === "drop") input.skip(input.length);
    return policy === "emit" && input.length > 0 ? emit(input) : undefined;
  };
}
