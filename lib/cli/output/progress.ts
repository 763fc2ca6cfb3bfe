import { formatDuration, formatSize } from "../units.ts";

export interface Position {
  bytes: number;
  total?: number;
  phase?: "transferring" | "checking" | "finishing";
  /** The bytes that really moved, where some that `bytes` counts did not have to. */
  transferred?: number;
  checked?: number;
}

const WINDOW_MS = 3000;
const BAR_CELLS = 20;

/** Draws progress as one line, with the rate of the last few seconds. */
export class ProgressLine {
  readonly #samples: { time: number; moved: number }[] = [];

  draw(progress: Position, columns: number, time: number = performance.now()): string {
    const { bytes, total, phase, checked = 0, transferred: moved = bytes } = progress;
    const samples = this.#samples;
    samples.push({ time, moved });
    while (samples.length > 2 && time - samples[0].time > WINDOW_MS) samples.shift();
    const seconds = (time - samples[0].time) / 1000;
    const rate = seconds > 0 ? Math.max(0, moved - samples[0].moved) / seconds : undefined;

    const share = total ? Math.min(1, bytes / total) : undefined;
    const parts = share === undefined ? [formatSize(bytes)] : [
      `${Math.floor(100 * share)}%`.padStart(4),
      `${formatSize(bytes)} of ${formatSize(total!)}`,
    ];
    if (phase === "checking") parts.push(`checking ${formatSize(checked)}`);
    else if (phase === "finishing") parts.push("finishing");
    else if (rate !== undefined) {
      parts.push(`${formatSize(rate)}/s`);
      if (total && rate > 0) {
        parts.push(`${formatDuration(Math.max(0, total - bytes) / rate)} left`);
      }
    }
    if (share !== undefined && columns >= 80) {
      parts.unshift(`[${"#".repeat(Math.floor(share * BAR_CELLS)).padEnd(BAR_CELLS, ".")}]`);
    }
    return parts.join("  ").slice(0, columns - 1);
  }
}
