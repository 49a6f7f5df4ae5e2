// Drives the sequencer: in the background, or for a caller that waits.

import { FeedError } from "./errors.js";
import type { Envelope } from "./event.js";
import type { Settings } from "./options.js";
import { FEED_REST_MS, Sequencer } from "./sequencer.js";
import { Backoff, sleep, Turns } from "./waiting.js";

const LONG_POLL_SECONDS = 30;

export class Worker<Transaction> {
  readonly #settings: Settings<Transaction>;
  readonly #sequencer: Sequencer<Transaction>;
  readonly #turns = new Turns();
  #arrived = new AbortController();
  #stops = 0;
  #running: { stopping: AbortController; polls: boolean; ended: Promise<void> } | undefined;

  constructor(settings: Settings<Transaction>) {
    this.#settings = settings;
    this.#sequencer = new Sequencer(settings);
  }

  offer(events: readonly Envelope[]): void {
    this.#sequencer.buffer.offer(events);
    this.#arrived.abort();
  }

  /** Resolves once it has been stopped, and never rejects. */
  start({ polls }: { polls: boolean }): Promise<void> {
    if (polls && this.#running?.polls === false) throw new Error("the receiver has already been started for webhooks");
    if (!this.#running) {
      const stopping = new AbortController();
      this.#running = { stopping, polls, ended: this.#loop(stopping.signal, polls) };
    }
    return this.#running.ended;
  }

  async stop(timeoutMs: number): Promise<void> {
    this.#running?.stopping.abort();
    this.#running = undefined;
    this.#stops += 1;
    const idle = new AbortController();
    void this.#turns.take(() => Promise.resolve(idle.abort()));
    await sleep(timeoutMs, idle.signal);
  }

  async catchUp(): Promise<void> {
    // The first head that is seen, since one that keeps rising must not keep the caller for ever.
    let head = Infinity;
    const stops = this.#stops;
    while (this.#stops === stops && this.#sequencer.buffer.position < head) {
      await this.#turns.take(async () => {
        if (this.#stops !== stops || (await this.#sequencer.handleNext())) return;
        head = Math.min(head, (await this.#sequencer.fill()) ?? Infinity);
      });
    }
  }

  /** Works until that number has been dealt with. */
  async reach(number: number, timeoutMs: number): Promise<void> {
    const deadline = performance.now() + timeoutMs;
    for (;;) {
      const pauseMs = await this.#turns.take(() => this.#sequencer.step());
      if (this.#sequencer.buffer.position >= number) return;
      if (performance.now() + pauseMs > deadline) throw new Error(`event ${number} still waits for earlier ones`);
      await sleep(pauseMs);
    }
  }

  async startOver(): Promise<void> {
    await this.#turns.take(() => this.#sequencer.startOver());
    this.#arrived.abort();
  }

  /** Never rejects. */
  async report(error: unknown): Promise<void> {
    try {
      await this.#settings.onError(error);
    } catch (another) {
      console.error("tallyhook-receiver: onError failed:", another);
    }
  }

  async #loop(stopped: AbortSignal, polls: boolean): Promise<void> {
    const backoff = new Backoff();
    while (!stopped.aborted) {
      try {
        await (polls ? this.#poll(stopped) : this.#step(stopped));
        backoff.reset();
      } catch (error) {
        if (stopped.aborted && error instanceof FeedError) return;
        await this.report(error);
        // While only the feed is failing, events that arrive in order are not kept waiting.
        if (polls || !this.#sequencer.blamesFeed(error)) await sleep(backoff.next(), stopped);
      }
    }
  }

  async #step(stopped: AbortSignal): Promise<void> {
    const arrived = new AbortController();
    this.#arrived = arrived;
    const pauseMs = await this.#turns.take(async () => (stopped.aborted ? 0 : this.#sequencer.step(stopped)));
    await sleep(pauseMs, stopped, arrived.signal);
  }

  async #poll(stopped: AbortSignal): Promise<void> {
    const position = await this.#turns.take(async () => {
      const isBusy = stopped.aborted || (await this.#sequencer.handleNext());
      return isBusy ? undefined : this.#sequencer.buffer.position;
    });
    if (position === undefined) return;
    const askedAt = performance.now();
    // Outside the turn, so that nothing else waits for it.
    const answer = await this.#settings.feed.after(position, LONG_POLL_SECONDS, stopped);
    await this.#turns.take(async () => (stopped.aborted ? undefined : this.#sequencer.take(position, answer)));
    // A server may answer at once, as when it is stopping.
    const isEmpty = "events" in answer && answer.events.length === 0;
    if (isEmpty) await sleep(askedAt + FEED_REST_MS - performance.now(), stopped);
  }
}
