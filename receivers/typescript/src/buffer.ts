// Events that wait for their turn. It does no I/O.

import type { Envelope } from "./event.js";

// What each event is charged beside its texts.
const OVERHEAD = 256;

export class EventBuffer {
  /** The store's position when it was last seen. Another worker may have moved it since. */
  position = 0;
  readonly #events = new Map<number, Envelope>();
  readonly #mostBytes: number;
  #bytes = 0;
  /** The highest number known to exist. */
  #head = 0;
  /** Every number up to `through` has been known to exist since that time. */
  #awaited: { through: number; since: number } | undefined;

  constructor(mostBytes: number) {
    this.#mostBytes = mostBytes;
  }

  /** When it is full the highest numbers are let go, and later show as a gap. The lowest is always kept. */
  offer(events: readonly Envelope[]): void {
    for (const event of events) {
      if (event.incrementId > this.position && !this.#events.has(event.incrementId)) {
        this.#events.set(event.incrementId, event);
        this.#bytes += size(event);
        this.#head = Math.max(this.#head, event.incrementId);
      }
    }
    if (this.#bytes > this.#mostBytes) this.#shed();
    this.#watch();
  }

  next(): Envelope | undefined {
    return this.#events.get(this.position + 1);
  }

  /** Infinity if it is empty. */
  lowest(): number {
    return [...this.#events.keys()].reduce((lowest, number) => Math.min(lowest, number), Infinity);
  }

  moveTo(position: number): void {
    if (position < this.position) {
      this.#clear();
    } else if (position === this.position + 1) {
      this.#drop(position);
    } else if (position > this.position) {
      for (const number of this.#events.keys()) {
        if (number <= position) this.#drop(number);
      }
    }
    this.position = position;
    this.#watch();
  }

  /** Since when the next number has been known to exist, if it is. */
  waitingSince(): number | undefined {
    return this.#awaited?.since;
  }

  #shed(): void {
    const highestFirst = [...this.#events.keys()].sort((one, other) => other - one);
    for (const number of highestFirst.slice(0, -1)) {
      // Going well below the limit spares a sort for each request.
      if (this.#bytes <= this.#mostBytes * 0.9) return;
      this.#drop(number);
    }
  }

  #clear(): void {
    this.#events.clear();
    this.#bytes = 0;
    this.#head = 0;
    this.#awaited = undefined;
  }

  #drop(number: number): void {
    const event = this.#events.get(number);
    if (!event) return;
    this.#events.delete(number);
    this.#bytes -= size(event);
  }

  #watch(): void {
    if (this.#awaited && this.#awaited.through <= this.position) this.#awaited = undefined;
    if (this.#head > this.position) this.#awaited ??= { through: this.#head, since: performance.now() };
  }
}

/** A character may take two bytes. */
function size(event: Envelope): number {
  return 2 * (event.rawData.length + event.id.length + event.type.length) + OVERHEAD;
}
