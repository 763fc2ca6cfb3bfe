/**
 * @typedef {import("./packs.js").Item} Item
 * @typedef {import("./packs.js").Piece} Piece
 * @typedef {import("./exchange.js").Answer} Answer
 * @typedef {import("./exchange.js").Outcome} Outcome
 * @typedef {object} Watcher
 * @property {(index: number, outcome: Outcome) => void} onOutcome "unknown" is a status too.
 * @property {(reached: { index: number, offset: number }) => void} onProgress
 * @property {(why: string) => void} onDelay Given "" when it goes on.
 */

/**
 * Makes the function that sends one batch, over as many connections as it takes. It knows no
 * document. The receiver's last answer alone says what comes next, so any request may be lost.
 *
 * @param {ReturnType<typeof import("./packs.js").packs>} packs
 * @param {import("./chosen_file.js").Sizes} sizes
 * @param {import("./exchange.js").Exchange} exchange
 */
export function sender(packs, { unit, block, pack }, exchange) {
  /** A browser repeats a request that was cut, unasked and from its start, so none is long. */
  const PACK_MS = 2000;
  /** The receiver takes a longer silence for a locked phone. */
  const BEAT_MS = 1000;
  const [MOST_DAMAGED, MOST_CLOSINGS] = [5, 5];
  /** How many bytes a request may have, and the most that is not known to be refused on the way. */
  let [room, ceiling] = [block + unit, pack];
  const newId = () => crypto.getRandomValues(new Uint32Array(4)).join("-");
  /** @param {number} ms */
  const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

  /** @type {<T>(work: Promise<T>, beat: () => Promise<unknown>) => Promise<T>} */
  const beating = async (work, beat) => {
    const over = work.then(() => true, () => true);
    while (true) {
      let timer;
      const isOver = await Promise.race([over, new Promise((r) => timer = setTimeout(r, BEAT_MS))]);
      clearTimeout(timer);
      if (isOver) return await work;
      await beat();
    }
  };

  /** @type {(answer: Answer, bytes: number, ms: number) => void} */
  const resize = ({ tooLarge, outcomes }, bytes, ms) => {
    if (tooLarge) ceiling = Math.min(ceiling, 0.75 * bytes);
    if (!outcomes && bytes > unit) room = tooLarge ? ceiling : bytes / 2;
    // A request that is far from full says more about the round trip than about the rate.
    if (outcomes && bytes > room / 4) room = Math.min(4 * room, bytes * PACK_MS / ms);
    room = Math.min(ceiling, Math.max(unit, room));
  };

  /**
   * Sends `all`, and what is pushed onto it until `onEnd` is called. Resolves with the answer to the
   * closing request, if one comes.
   * @type {(all: Item[], watcher: Watcher & { onEnd: () => void }) => Promise<Answer | undefined>}
   */
  return async (all, { onOutcome, onProgress, onDelay, onEnd }) => {
    let [id, skipped, listed, total] = [newId(), 0, 0, 0];
    /** @type {Item[]} Those of `all` that the receiver knows by this id. */
    let items = [];
    /** @type {import("./packs.js").Place} */
    let place = { index: 0, type: "bytes" };
    /** @type {Set<string>} The names of those before them, and of their numbered copies. */
    const taken = new Set();
    /** @type {string[]} */
    const used = [];
    /** Entries up to here may have been stored, though no answer says so. */
    let doubtful = -1;
    let [pause, damaged, asksOnly] = [0, 0, false];
    /** @type {string | undefined} */
    let failure;

    /** @type {(list: object[], pieces: Piece[]) => ReturnType<typeof packs.build>} */
    const build = (list, pieces) =>
      packs.build({ count: items.length, total, from: listed, heard: place.index, list }, pieces);
    // Its answer is not needed: the next one says the same.
    const beat = () => build([], []).then((p) => exchange(`batch=${id}&${p.query}`, p.body));

    const prepare = async () => {
      const list = await packs.list(items, listed, room, (path) => taken.has(path));
      // A list goes alone, so that the receiver soon knows of it, however slow the link is.
      const hasPieces = !asksOnly && list.length === 0;
      const { pieces, next } = packs.plan(hasPieces ? items : [], place, room);
      const built = await build(list, pieces);
      // The next pack is summed while this one is on its way.
      for (const { source, end } of packs.plan(hasPieces ? items : [], next, room).pieces) {
        source?.sumUpTo(end);
      }
      return { ...built, pieces };
    };

    /** @type {(pieces: Piece[], sent: number) => void} */
    const show = (pieces, sent) => {
      const last = pieces.find(({ type, start, end }) =>
        type !== "bytes" || (sent -= end - start) < 0
      );
      const { index, type, start, end } = last ?? pieces[pieces.length - 1];
      onProgress({
        index: skipped + index,
        offset: type === "bytes" ? end + Math.min(0, sent) : start,
      });
    };

    /** @param {Answer} answer */
    const follow = ({ listed: known = 0, outcomes = [], need, working }) => {
      let { index, type } = place;
      for (const outcome of outcomes) {
        // After a reload, a file that is there is likely to be followed by others.
        const isTelling = (items[index].source?.size ?? 0) > unit;
        if (isTelling) type = outcome.status === "transferred" ? "bytes" : "digests";
        used.push(items[index].path, outcome.storedAs ?? items[index].path);
        onOutcome(skipped + index++, outcome);
      }
      [listed, place] = [known, { index, need, type: need?.type === "bytes" ? "bytes" : type }];
      if (working) return;
      const offset = need?.ranges[0]?.[0] ?? 0;
      onProgress({ index: skipped + index, offset });
    };

    while (!failure && skipped + place.index < all.length) {
      for (const item of all.slice(skipped + items.length)) {
        items.push(item);
        total += item.source?.size ?? 0;
      }
      const { body, query, pieces } = await beating(prepare(), beat);
      const started = performance.now();
      const onSent = pieces.length > 0
        ? (/** @type {number} */ sent) => show(pieces, sent)
        : undefined;
      const answer = await exchange(`batch=${id}&${query}`, body, onSent);
      const wasSmallest = room <= unit;
      resize(answer, body.size, performance.now() - started);

      if (answer.outcomes) follow(answer);
      if (answer.outcomes && !answer.working) doubtful = -1;
      else if (answer.retry || answer.working) {
        doubtful = Math.max(doubtful, pieces.at(-1)?.index ?? -1);
      }
      if (answer.unknown) {
        for (const name of used.splice(0)) taken.add(name);
        [id, skipped, items, listed, total] = [newId(), skipped + place.index, [], 0, 0];
        [doubtful, place] = [doubtful - place.index, { index: 0, type: "digests" }];
      }
      if (answer.damaged) damaged++;
      else if (answer.outcomes && pieces.length > 0) damaged = 0;
      failure = answer.failure;
      if (damaged === MOST_DAMAGED) failure = "its bytes are changed on the way to the receiver";
      if (answer.tooLarge && wasSmallest) {
        failure = "a proxy refuses even small uploads as too large";
      }

      asksOnly = Boolean(answer.retry || answer.working);
      onDelay(
        answer.retry
          ? `${answer.retry} Trying again.`
          : answer.working
          ? "The receiver is still storing it."
          : "",
      );
      if (!answer.outcomes && (answer.retry || answer.damaged)) {
        // A file that has changed since it was summed fails just as a connection does.
        const reread = pieces.map(({ source, start, end }) => source?.read(start, end));
        await beating(Promise.all(reread), beat);
      }
      pause = answer.retry ? Math.min(2 * pause || 250, 2 * BEAT_MS) : 0;
      if (pause) await sleep(pause);
    }
    for (let { index } = place; skipped + index < all.length; index++) {
      onOutcome(skipped + index, {
        status: index <= doubtful ? "unknown" : "skipped",
        reason: failure,
      });
    }
    onEnd();

    for (let tries = 0; tries < MOST_CLOSINGS;) {
      const answer = await exchange(`batch=${id}&count=${all.length - skipped}`);
      if (answer.open !== undefined) return answer;
      if (answer.failure) return;
      if (!answer.working) await sleep(BEAT_MS), tries++;
    }
  };
}
