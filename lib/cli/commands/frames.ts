import { join } from "node:path";
import { TruncatedError, withReason } from "../../errors.ts";
import { makeFolder } from "../../files/target.ts";
import { DecoderStream, SELF_LIMITED } from "../../framing/decoder_stream.ts";
import type { Decoder } from "../../framing/driver.ts";
import { LengthLayout } from "../../framing/length_layout.ts";
import {
  delimitedPieces,
  fixedSizePieces,
  lengthPrefixPieces,
  type Piece,
} from "../../framing/pieces.ts";
import { concat } from "../../streams/bytes.ts";
import type { Flags } from "../args/flags.ts";
import { forbid, UsageError } from "../args/usage.ts";
import type { Context } from "../context.ts";
import { withRecovery } from "../output/failure.ts";
import { formatEvent, writeText } from "../output/report.ts";
import { formatSize, plural } from "../units.ts";
import { openInput, openOutput, type Output } from "./streams.ts";

const PREVIEW_BYTES = 16;

interface Frame {
  index: number;
  offset: number;
  length: number;
  preview: Uint8Array;
  output?: Output;
  writer?: WritableStreamDefaultWriter<Uint8Array>;
}

/** Frames pass in pieces, so that one of any size needs no memory. */
export async function run({ flags, operands: [path = "-"], report, signal }: Context) {
  const decoder = new DecoderStream(decoderOf(flags), SELF_LIMITED);
  const folder = flags.output;
  if (folder === "-") throw new UsageError("the output must be a folder");
  if (folder === undefined) forbid(flags, ["force"], "needs -o");
  const { readable } = await openInput(path, flags, report, { signal });
  if (folder !== undefined) makeFolder(folder);

  // A capture may hold millions of frames, and a flush for each would take hours.
  const how = { force: flags.force, fsync: false };
  const open = (name: string) => openOutput(join(folder ?? "", name), how, signal);
  let [frames, bytes] = [0, 0];
  let frame: Frame | undefined;
  const write = async (pieces: Piece[]) => {
    let listing = "";
    try {
      for (const piece of pieces) {
        signal.throwIfAborted();
        frame ??= { index: frames, offset: piece.offset, length: 0, preview: new Uint8Array() };
        const room = PREVIEW_BYTES - frame.length;
        if (room > 0) frame.preview = concat([frame.preview, piece.bytes.subarray(0, room)]);
        frame.length += piece.bytes.length;
        if (folder !== undefined) await save(frame, piece, open);
        if (!piece.last) continue;
        if (report.json) listing += formatEvent("frame", fieldsOf(frame));
        else if (folder === undefined) listing += (frames === 0 ? HEADING : "") + rowOf(frame);
        frames++;
        bytes += frame.length;
        frame = undefined;
      }
    } finally {
      writeText(Deno.stdout, listing);
    }
  };
  try {
    await readable.pipeThrough(decoder.batched()).pipeTo(new WritableStream({ write }), { signal });
  } catch (error) {
    await frame?.writer?.abort(error);
    if (error instanceof TruncatedError && !flags.length) withReason(error, "TAIL");
    const path = frame?.output?.partialPath;
    throw withRecovery(error, { kept: path ? [{ path }] : [] });
  }
  report.event("done", { bytes, files: folder === undefined ? 0 : frames, frames });
  const saved = folder ? `, saved in ${folder}` : "";
  report.say(`${plural(frames, "frame")}, ${formatSize(bytes)}${saved}.`);
}

function decoderOf(flags: Flags): Decoder<Piece> {
  const { length, delimiter, size } = flags;
  if ([length, delimiter, size].filter((choice) => choice !== undefined).length !== 1) {
    throw new UsageError("frames needs exactly one of --length, --delimiter and --size");
  }
  if (length) {
    const options = { prefix: length, littleEndian: flags["little-endian"] };
    return lengthPrefixPieces(new LengthLayout(options, Infinity));
  }
  if (size === 0) throw new UsageError("--size must be above zero");
  const tail = flags["allow-tail"] ? "emit" : "error";
  return delimiter ? delimitedPieces(delimiter, tail) : fixedSizePieces(size!, tail);
}

async function save(frame: Frame, piece: Piece, open: (name: string) => Promise<Output>) {
  frame.output ??= await open(`${String(frame.index).padStart(6, "0")}.bin`);
  frame.writer ??= frame.output.writable.getWriter();
  await frame.writer.write(piece.bytes);
  if (piece.last) await frame.writer.close();
}

function fieldsOf({ index, offset, length, preview, output }: Frame) {
  const text = String.fromCharCode(...preview).replace(/[^ -~]/g, ".");
  return { index, offset, length, hex: preview.toHex(), text, path: output?.path };
}

function row(index: unknown, offset: unknown, length: unknown, hex: string, text: string): string {
  const numbers = `${index}`.padStart(7) + ` ${offset}`.padStart(11) + ` ${length}`.padStart(10);
  return `${numbers}  ${hex.padEnd(2 * PREVIEW_BYTES)}  ${text}\n`;
}

const HEADING = row("index", "offset", "length", "hex", "text");

function rowOf(frame: Frame): string {
  const { index, offset, length, hex, text } = fieldsOf(frame);
  return row(index, offset, length, hex, text);
}
