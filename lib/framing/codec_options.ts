import { checkOptions, type OptionKinds } from "../streams/arguments.ts";

/**
 * As `checkOptions`, for a codec with a limit. An object that is meant for several codecs may give
 * one limit under both of its names, as the limit is then honoured whichever a codec reads.
 */
export function checkCodecOptions<T extends object>(
  options: T | undefined,
  example: string,
  kinds: OptionKinds<NoInfer<T>>,
): T {
  const { maxFrameBytes, maxLineBytes } = Object(options);
  const both = maxFrameBytes !== undefined && maxFrameBytes === maxLineBytes;
  const names = { maxFrameBytes: "number", maxLineBytes: "number" };
  return checkOptions(options, example, both ? { ...kinds, ...names } : kinds);
}
