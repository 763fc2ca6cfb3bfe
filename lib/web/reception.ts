import { causeOf, NetworkError } from "../errors.ts";
import type { Announced } from "./manifest.ts";
import { ignore } from "../streams/waiting.ts";
import { Rejection } from "./answers.ts";
import type { Batch, Surroundings } from "./batch.ts";
import type { ReceiveHandlerOptions } from "./receive_options.ts";
import { Upload } from "./upload.ts";

const MAX_BATCHES = 1024;

export interface Admitted<Kind extends Batch = Batch> {
  batch: Kind;
  upload: Upload;
}

/** Admits the batches of one handler, and finds them again by their ids. */
export class Reception {
  readonly options: ReceiveHandlerOptions;
  readonly #admitted = new Map<string, Admitted>();
  /** With `once`, all batches are part of it. They stay known, as a page may not have heard the end. */
  #only: Upload | undefined;

  constructor(options: ReceiveHandlerOptions) {
    this.options = options;
  }

  /** Whether another batch could still be taken, now or later. */
  get isOpen(): boolean {
    return !this.#only?.isEnding;
  }

  find(id: string): Admitted | undefined {
    return this.#admitted.get(id);
  }

  /**
   * Ends an upload to a stream, if a new page brings its file again: its own has been reloaded, and
   * would be waited for in vain. Returns whether it has.
   */
  endStreamFor(entries: Announced[]): boolean {
    const upload = this.#only;
    if (!upload?.isStreamed || !upload.isTurnFree || !upload.awaits(entries)) return false;
    upload.fail(new NetworkError("its page has gone, and a stream cannot start over"));
    return true;
  }

  /** Begins the batch that `make` returns. `own` are options that hold for it alone. */
  admit<Kind extends Batch>(
    { id = crypto.randomUUID(), client, request }: {
      id?: string;
      client: string;
      request: Request;
    },
    make: (surroundings: Surroundings) => Kind,
    own?: ReceiveHandlerOptions,
  ): Admitted<Kind> {
    const joined = this.#only;
    if (!this.isOpen) throw new Rejection(410, "the receiver has finished");
    const isTaken = joined && (!joined.isTurnFree || joined.isStreamed);
    if (this.#admitted.size >= MAX_BATCHES || isTaken) throw busy();
    const upload = joined ?? new Upload(client, this.options);
    const admitted = { upload, batch: upload.add(make, { client, request }, own) };
    this.#admitted.set(id, admitted);
    if (joined) return admitted;
    if (this.options.once) this.#only = upload;
    else upload.result.catch(ignore).then(() => this.#retire(id, upload));
    // `onBatch` may wait for the upload's result, so the upload must not wait for `onBatch`.
    Promise.try(() => this.options.onBatch?.(upload)).catch((error) => this.#blame(upload, error));
    return admitted;
  }

  /** Fails an upload whose `onBatch` has failed. Once it is over, only a warning can tell of that. */
  async #blame(upload: Upload, error: unknown): Promise<void> {
    await upload.fail(error);
    if (await upload.result.then(() => false, (failure) => failure === error)) return;
    const warn = () => this.options.onWarning?.(`onBatch has failed: ${causeOf(error)}`, upload);
    // There is nobody left to tell.
    await Promise.try(warn).catch(ignore);
  }

  #retire(id: string, ended: Upload): void {
    this.#admitted.delete(id);
    for (const { upload } of this.#admitted.values()) upload.learnFrom(ended);
  }
}

export function busy(): Rejection {
  return new Rejection(503, "the receiver is busy with another upload", { "retry-after": "3" });
}
