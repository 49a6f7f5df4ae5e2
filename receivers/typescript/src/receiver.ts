// What an application calls.

import { Refused } from "./errors.js";
import { parseRequest, type Envelope } from "./event.js";
import { fetchBody, nodeBody, type NodeRequest, type NodeResponse } from "./http.js";
import { settingsFrom, type ReceiverOptions, type Settings } from "./options.js";
import { bytesOf, type RawBody, type RequestHeaders, type Verifier } from "./verifier.js";
import { Worker } from "./worker.js";

// With nothing in the background, how long a request may wait for earlier events, beyond `patienceMs`.
const REQUEST_WAITS_MS = 10_000;

/** Calls `handle(event, transaction)` for each of a subscription's events, once and in order. */
export class Receiver<Transaction> {
  readonly #settings: Settings<Transaction>;
  readonly #worker: Worker<Transaction>;
  #stopped = false;

  constructor(options: ReceiverOptions<Transaction>) {
    this.#settings = settingsFrom(options);
    this.#worker = new Worker(this.#settings);
  }

  /** A handler for Fetch-style servers. */
  readonly fetch = async (request: Request): Promise<Response> => {
    const { text, status } = await this.#answer(() => fetchBody(request), request.headers);
    return new Response(text, { status });
  };

  /** A handler for Express or `node:http`. Put it before `express.json()`, which discards the body's bytes. */
  readonly express = async (request: NodeRequest, response: NodeResponse): Promise<void> => {
    const { text, status } = await this.#answer(() => nodeBody(request), request.headers);
    response.statusCode = status;
    response.setHeader("content-type", "text/plain; charset=utf-8");
    response.end(text);
  };

  /**
   * Takes in a request, or rejects with `Refused`. It does not wait for the handler, unless `background` is false.
   *
   * Answer 2xx when it resolves: should this process die before it handles the events, the feed has them.
   */
  async accept(body: RawBody, headers: RequestHeaders): Promise<void> {
    const bytes = bytesOf(body);
    await this.#needVerifier().verify(bytes, headers);
    const events = eventsIn(bytes);
    this.#worker.offer(events);
    if (!this.#settings.background) {
      const last = Math.max(0, ...events.map((event) => event.incrementId));
      await this.#worker.reach(last, this.#settings.patienceMs + REQUEST_WAITS_MS);
    } else if (!this.#stopped) {
      void this.#worker.start({ polls: false });
    }
  }

  /** Starts to handle events in the background. It first fetches what was missed while the receiver was away. */
  start(): this {
    this.#needVerifier();
    this.#stopped = false;
    if (this.#settings.background) void this.#worker.start({ polls: false });
    return this;
  }

  /** Receives from the feed alone, with no public URL, until `stop` is called. */
  async run(): Promise<void> {
    this.#stopped = false;
    await this.#worker.start({ polls: true });
  }

  /** Handles no more events, and waits up to `timeoutMs` for the one in hand. A handler must not await this. */
  async stop(timeoutMs = 30_000): Promise<void> {
    this.#stopped = true;
    await this.#worker.stop(timeoutMs);
  }

  /** Handles all that the feed has now. It rejects with the first failure. A handler must not await this. */
  catchUp(): Promise<void> {
    return this.#worker.catchUp();
  }

  /** Sets the position back to 0, for every worker. This is the remedy for `Behind`. A handler must not await this. */
  startOver(): Promise<void> {
    return this.#worker.startOver();
  }

  async #answer(read: () => Promise<RawBody>, headers: RequestHeaders): Promise<{ text: string; status: number }> {
    try {
      await this.accept(await read(), headers);
      return { text: "", status: 200 };
    } catch (error) {
      if (error instanceof Refused) return { text: error.message, status: error.status };
      // Not thrown, since Express 4 and `node:http` would end the process for it.
      await this.#worker.report(error);
      return { text: "the receiver failed, and its log says why", status: 500 };
    }
  }

  #needVerifier(): Verifier {
    if (this.#settings.verifier) return this.#settings.verifier;
    throw new TypeError("webhooks need a secret: give `secret` with the feed's settings, or set WEBHOOK_SECRET");
  }
}

function eventsIn(body: Uint8Array): Envelope[] {
  try {
    return parseRequest(body);
  } catch {
    throw new Refused("body", "the body is not a standard envelope");
  }
}
