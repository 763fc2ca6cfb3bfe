/**
 * Chooses whether a sender compresses, and how hard, from where its time goes. Time that it spends
 * waiting for the link is free for compressing; no other time is. No I/O.
 *
 * @module
 */

/** Each level of zstd, and its usual milliseconds for a MB. Level 0 is none. */
const STEPS = [
  { level: 0, cost: 0 },
  { level: 1, cost: 3 },
  { level: 3, cost: 4 },
  { level: 6, cost: 10 },
];
/**
 * The least time that is judged. A socket takes bytes in bursts, so it is longer for going down.
 */
const [UP_AFTER_MS, DOWN_AFTER_MS] = [100, 300];
/** What is older than about this counts for little. */
const MEMORY_MS = 500;
/**
 * The share of its time that a sender waits, above which it may go up, and below which it goes
 * down.
 */
const [IDLE, NOT_IDLE] = [0.4, 0.08];
/**
 * The same for the share that the receiver works. A sender may be waiting for that, and not the
 * link.
 */
const [LOADED, OVERLOADED] = [0.6, 0.9];
/**
 * Only a try shows whether the link could carry the data uncompressed. A try that fails fills the
 * socket's buffers, and costs about this long. So it is made once compressing has cost as much, or
 * after the longest stay. After a try that gains nothing, twice the cost is put up with.
 */
const [TRY_MS, LONGEST_STAY_MS] = [500, 5000];

/**
 * After data that did not shrink, compression rests for this many times as long as the try took. A
 * slow link takes longer than that for one write, and so has every write tried.
 */
const REST = 30;

/** What one write has cost. */
export interface Lap {
  /** Before and after compression. */
  bytes: number;
  sent: number;
  /** Milliseconds. */
  compressing: number;
  waiting: number;
}

export interface LevelOptions {
  /** Whether it never stops compressing. */
  always: boolean;
  /** A link that seems fast starts without compression. */
  seemsFast: boolean;
  /** The share of its time that the receiver has lately worked, once it has said so. */
  load(): number | undefined;
}

export class CompressionLevel {
  readonly #load: () => number;
  readonly #lowest: number;
  #step: number;
  #shiftedAt: number;
  #lastAt: number;
  /** The milliseconds of compressing since the last shift, and how many are worth a try without. */
  #compressing = 0;
  #worthTrying = TRY_MS;
  /** How many times as long as usual this machine takes to compress. */
  #slowness = 1;
  #recent = nothing();
  #restsUntil = -Infinity;

  constructor({ always, seemsFast, load }: LevelOptions, now: number) {
    this.#lowest = always ? 1 : 0;
    this.#step = seemsFast ? this.#lowest : 2;
    this.#load = () => load() ?? (seemsFast ? 1 : 0);
    this.#shiftedAt = this.#lastAt = now;
  }

  get value(): number {
    return this.#lastAt < this.#restsUntil ? 0 : STEPS[this.#step].level;
  }

  /** Called as each write ends. */
  note(lap: Lap, now: number): void {
    const [recent, step] = [this.#recent, this.#step];
    const fading = Math.exp((this.#lastAt - now) / MEMORY_MS);
    const time = now - this.#lastAt;
    const spent = { ...lap, time, shrinking: lap.sent < 0.9 * lap.bytes ? time : 0 };
    for (const key of SUMMED) recent[key] = fading * recent[key] + spent[key];
    this.#lastAt = now;
    this.#compressing += lap.compressing;
    const wasInVain = lap.compressing > 0 && lap.sent >= lap.bytes && this.#lowest === 0;
    if (wasInVain) this.#restsUntil = now - lap.waiting + REST * lap.compressing;
    const age = now - this.#shiftedAt;
    if (age < UP_AFTER_MS) return;

    const [megabytes, idle] = [recent.bytes / 1e6, recent.waiting / recent.time];
    const shrinks = step === 0 || recent.shrinking > recent.time / 2;
    // What does not shrink is passed over quickly, and says nothing of the machine.
    if (step > 0 && shrinks && megabytes > 1) {
      this.#slowness = recent.compressing / megabytes / STEPS[step].cost;
    }
    const more = this.#slowness * megabytes * (STEPS[step + 1]?.cost - STEPS[step].cost);
    if (shrinks && idle > IDLE && this.#load() < LOADED && recent.waiting > 1.2 * more) {
      const inVain = age < LONGEST_STAY_MS;
      if (step === 0) this.#worthTrying = inVain ? 2 * this.#worthTrying : TRY_MS;
      return this.#shift(step + 1, now);
    }
    if (step === this.#lowest || age < DOWN_AFTER_MS) return;
    const isTryDue = this.#compressing >= this.#worthTrying || age >= LONGEST_STAY_MS;
    if (step === 1 && shrinks && !isTryDue) return;
    // The lowest level goes on looking for what shrinks, at little cost.
    if (idle < NOT_IDLE || this.#load() > OVERLOADED || (!shrinks && step > 1)) {
      this.#shift(step - 1, now);
    }
  }

  #shift(step: number, now: number): void {
    [this.#step, this.#shiftedAt, this.#recent, this.#compressing] = [step, now, nothing(), 0];
  }
}

/** `shrinking` is the time spent on writes that compression made smaller. */
const SUMMED = ["bytes", "compressing", "waiting", "time", "shrinking"] as const;

function nothing(): Record<typeof SUMMED[number], number> {
  return { bytes: 0, compressing: 0, waiting: 0, time: 0, shrinking: 0 };
}
