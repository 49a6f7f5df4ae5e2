// Decides what comes next: an event from the buffer, a look at the store, or a page of the feed.

import { EventBuffer } from "./buffer.js";
import { Behind, FeedError } from "./errors.js";
import { open, type Hole } from "./event.js";
import type { Page } from "./feed.js";
import type { Settings } from "./options.js";
import type { Move } from "./store.js";
import { Backoff } from "./waiting.js";

/** After the feed had nothing, it is left alone for this long. */
export const FEED_REST_MS = 1000;
// While a number is missing the store is read again and again, since another worker may have that event.
const SHORTEST_GLANCE_MS = 5;
const LONGEST_GLANCE_MS = 250;
const AT_ONCE = -Infinity;

/** One call at a time may be under way. */
export class Sequencer<Transaction> {
  readonly buffer: EventBuffer;
  readonly #settings: Settings<Transaction>;
  /** False until the store has been read, and after a move that did not go through. */
  #knowsPosition = false;
  #movedAt = performance.now();
  /** The last number that the feed is known to have. */
  #feedHead = 0;
  #feedError: FeedError | undefined;
  readonly #feedBackoff = new Backoff();
  #feedRestsUntil = AT_ONCE;
  #tailCheckAt = AT_ONCE;

  constructor(settings: Settings<Transaction>) {
    this.buffer = new EventBuffer(settings.bufferBytes);
    this.#settings = settings;
  }

  /** Does one thing, and gives the milliseconds until there may be another. */
  async step(stopped?: AbortSignal): Promise<number> {
    if (await this.handleNext()) return 0;
    const now = performance.now();
    const readAt = this.#readAt(now);
    if (readAt <= now) {
      await this.fill(stopped);
      return 0;
    }
    if (this.buffer.waitingSince() === undefined) return readAt - now;
    const glance = Math.min(Math.max((now - this.#movedAt) / 2, SHORTEST_GLANCE_MS), LONGEST_GLANCE_MS);
    return Math.min(glance, readAt - now);
  }

  /** False if the next event is not here. The buffer's position is then fresh from the store. */
  async handleNext(): Promise<boolean> {
    if (!this.#knowsPosition || !this.buffer.next()) await this.#readPosition();
    const event = this.buffer.next();
    if (!event) return false;
    const move = { before: event.incrementId - 1, after: event.incrementId, eventId: event.id };
    const moved = await this.#advance(move, (transaction) => this.#settings.handle(open(event), transaction));
    if (moved && this.#tailCheckAt !== AT_ONCE) this.#tailCheckAt = performance.now() + this.#settings.tailCheckMs;
    return true;
  }

  /** Reads the feed once. Gives its head, unless it met a hole. */
  async fill(stopped?: AbortSignal): Promise<number | undefined> {
    const position = this.buffer.position;
    try {
      const answer = await this.#settings.feed.after(position, 0, stopped);
      await this.take(position, answer);
      this.#feedBackoff.reset();
      return "head" in answer ? answer.head : undefined;
    } catch (error) {
      if (error instanceof FeedError) {
        this.#feedError = error;
        this.#feedRestsUntil = performance.now() + this.#feedBackoff.next();
      }
      throw error;
    }
  }

  /** True if the error is this feed's own. The feed then rests, and other work can go on. */
  blamesFeed(error: unknown): boolean {
    return error instanceof FeedError && error === this.#feedError;
  }

  /** Acts on what the feed says follows `position`. */
  async take(position: number, answer: Page | Hole): Promise<void> {
    if (!("head" in answer)) return this.#stepOver(answer);
    if (answer.head < position) throw new Behind(answer.head, position);
    const now = performance.now();
    this.buffer.offer(answer.events);
    this.#feedHead = answer.head;
    this.#tailCheckAt = now + this.#settings.tailCheckMs;
    this.#feedRestsUntil = answer.events.length > 0 ? now : now + FEED_REST_MS;
  }

  async startOver(): Promise<void> {
    let moved = false;
    while (!moved) {
      await this.#readPosition();
      moved = await this.#advance({ before: this.buffer.position, after: 0, repeatsFollow: true }, () => undefined);
    }
    this.#feedHead = 0;
    this.#feedRestsUntil = AT_ONCE;
    this.#tailCheckAt = AT_ONCE;
  }

  #readAt(now: number): number {
    const gapAt = (this.buffer.waitingSince() ?? Infinity) + this.#settings.patienceMs;
    const wanted = this.buffer.position < this.#feedHead ? now : Math.min(this.#tailCheckAt, gapAt);
    return Math.max(wanted, this.#feedRestsUntil);
  }

  async #stepOver(declared: Hole): Promise<void> {
    // An event that did arrive is handed over, although the sender has lost it since.
    const hole = { ...declared, last: Math.min(declared.last, this.buffer.lowest() - 1) };
    if (hole.last < hole.first) return;
    const move = { before: hole.first - 1, after: hole.last, repeatsFollow: hole.reason === "redis_lost" };
    await this.#advance(move, (transaction) => this.#settings.onHole(hole, transaction));
    this.#tailCheckAt = AT_ONCE;
  }

  async #advance(move: Omit<Move, "subscription">, work: (transaction: Transaction) => unknown): Promise<boolean> {
    this.#knowsPosition = false;
    const moved = await this.#settings.store.advance({ subscription: this.#settings.name, ...move }, async (given) => {
      await work(given);
    });
    // Anything else would be taken for a lost race, and the handler would run again and again.
    if (typeof moved !== "boolean") throw new TypeError("a store's `advance` must give true or false");
    if (moved) this.#movedTo(move.after);
    return moved;
  }

  async #readPosition(): Promise<void> {
    const position = await this.#settings.store.position(this.#settings.name);
    // Database drivers often give a 64-bit integer as a string.
    if (!Number.isSafeInteger(position)) throw new TypeError("a store's `position` must give a whole number");
    this.#movedTo(position);
  }

  #movedTo(position: number): void {
    if (position !== this.buffer.position) this.#movedAt = performance.now();
    this.buffer.moveTo(position);
    this.#knowsPosition = true;
  }
}
