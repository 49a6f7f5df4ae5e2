// A receiver's options, checked and given their defaults.

import { FeedError } from "./errors.js";
import type { Hole, WebhookEvent } from "./event.js";
import { Feed } from "./feed.js";
import type { Store } from "./store.js";
import { Verifier } from "./verifier.js";

export interface ReceiverOptions<Transaction> {
  /** Keeps the position, and makes the transaction. */
  store: Store<Transaction>;
  /** Called for each event, once and in order, and awaited. If it throws, the event is tried again after a pause. */
  handle: (event: WebhookEvent, transaction: Transaction) => unknown;
  /**
   * As `Verifier` takes it. `run` needs none. If `secret`, `feedUrl` and `feedToken` are all left out, they are read
   * from WEBHOOK_SECRET, WEBHOOK_FEED_URL and WEBHOOK_FEED_TOKEN.
   */
  secret?: string | readonly string[];
  /** Ends in `/tenants/{tenant}/subscriptions/{id}/events`. */
  feedUrl?: string;
  feedToken?: string;
  /** Called like `handle`, for numbers that name no event any more. By default it logs a warning. */
  onHole?: (hole: Hole, transaction: Transaction) => unknown;
  /** Told of each failure that will be tried again. By default it logs. */
  onError?: (error: unknown) => unknown;
  /** Gives this application a position of its own, apart from others' in the same store. */
  name?: string;
  /** If false, nothing runs between requests, and a request is answered once its events are handled. */
  background?: boolean;
  /** How long a missing number may be merely late, before it is fetched: 2 seconds unless given. */
  patienceMs?: number;
  /** After this long with no event, the feed is asked whether the last ones were lost: 30 seconds unless given. */
  tailCheckMs?: number;
  /** How far a request's time may be from this machine's: 5 minutes unless given. */
  toleranceMs?: number;
  /** Memory for events that wait for their turn: 16 MiB unless given. What does not fit is fetched later. */
  bufferBytes?: number;
}

type Source = Pick<ReceiverOptions<unknown>, "secret" | "feedUrl" | "feedToken">;

export interface Settings<Transaction> extends Required<Omit<ReceiverOptions<Transaction>, keyof Source>> {
  feed: Feed;
  verifier: Verifier | undefined;
}

export function settingsFrom<Transaction>(options: ReceiverOptions<Transaction>): Settings<Transaction> {
  const { secret, feedUrl, feedToken } = source(options);
  if (feedUrl === undefined || feedToken === undefined) {
    throw new TypeError("give both feedUrl and feedToken, or set WEBHOOK_FEED_URL and WEBHOOK_FEED_TOKEN");
  }
  if (typeof options.handle !== "function" || typeof options.store?.advance !== "function") {
    throw new TypeError("give a function as `handle`, and a `store`");
  }
  const feed = new Feed(feedUrl, feedToken);
  const name = options.name ? `${feed.subscription()}/${options.name}` : feed.subscription();
  const toleranceMs = amount("toleranceMs", options.toleranceMs ?? 300_000);
  const settings = {
    store: options.store,
    handle: options.handle,
    onHole: options.onHole ?? ((hole: Hole) => logHole(name, hole)),
    onError: options.onError ?? ((error: unknown) => logError(name, error)),
    name,
    background: options.background ?? true,
    patienceMs: amount("patienceMs", options.patienceMs ?? 2000),
    tailCheckMs: amount("tailCheckMs", options.tailCheckMs ?? 30_000),
    toleranceMs,
    bufferBytes: amount("bufferBytes", options.bufferBytes ?? 16 << 20),
    feed,
    verifier: secret === undefined ? undefined : new Verifier(secret, { toleranceMs }),
  };
  // A misspelt `onHole` would otherwise never be called.
  const known = [...Object.keys(settings), "secret", "feedUrl", "feedToken"];
  const unknown = Object.keys(options).find((key) => !known.includes(key));
  if (unknown) throw new TypeError(`there is no option \`${unknown}\``);
  return settings;
}

/** All or none, so that one subscription's token is never sent to another's feed. */
function source(options: Source): Source {
  if ("secret" in options || "feedUrl" in options || "feedToken" in options) return options;
  const environment = (globalThis as { process?: { env: Record<string, string | undefined> } }).process?.env ?? {};
  return {
    secret: environment.WEBHOOK_SECRET || undefined,
    feedUrl: environment.WEBHOOK_FEED_URL,
    feedToken: environment.WEBHOOK_FEED_TOKEN,
  };
}

function amount(name: string, value: number): number {
  if (typeof value === "number" && value >= 0) return value;
  throw new TypeError(`${name} must be a number, and not negative`);
}

function logHole(name: string, { first, last, reason }: Hole): void {
  console.warn(`tallyhook-receiver: ${name}: the numbers from ${first} to ${last} name no event (${reason})`);
}

function logError(name: string, error: unknown): void {
  const shown = error instanceof FeedError ? error.message : error;
  console.error("tallyhook-receiver: %s: will try again after:", name, shown);
}
