// Where positions are kept.

import { Turns } from "./waiting.js";

/** A change of one subscription's position: over an event, over a hole, or back to 0. */
export interface Move {
  readonly subscription: string;
  readonly before: number;
  readonly after: number;
  /** Set if the move is over an event. */
  readonly eventId?: string;
  /** After this move, events that were handled before it may come again under new numbers. */
  readonly repeatsFollow?: boolean;
}

/** Keeps each subscription's position: the last number that has been dealt with. All workers share it. */
export interface Store<Transaction> {
  /** 0 for a subscription that is new. A receiver calls this before its first move. */
  position(subscription: string): Promise<number>;

  /**
   * Gives false, and does nothing, unless the position is `move.before`.
   *
   * Otherwise it keeps other workers out, awaits `work` with a transaction, and commits that with `move.after` as the
   * position. If `work` rejects, the position stays and the error passes on.
   */
  advance(move: Move, work: (transaction: Transaction) => Promise<void>): Promise<boolean>;
}

/** For trying things out. It serves one process, is lost with it, and gives handlers no transaction. */
export class MemoryStore implements Store<undefined> {
  readonly #positions = new Map<string, number>();
  readonly #turns = new Turns();

  position(subscription: string): Promise<number> {
    return Promise.resolve(this.#positions.get(subscription) ?? 0);
  }

  advance(move: Move, work: (transaction: undefined) => Promise<void>): Promise<boolean> {
    return this.#turns.take(async () => {
      if ((await this.position(move.subscription)) !== move.before) return false;
      await work(undefined);
      this.#positions.set(move.subscription, move.after);
      return true;
    });
  }
}
