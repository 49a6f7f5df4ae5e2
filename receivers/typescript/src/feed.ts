// A subscription's feed.

import { chunksOf, readUpTo } from "./bytes.js";
import { FeedError } from "./errors.js";
import { parseList, type Envelope, type Hole } from "./event.js";
import * as json from "./json.js";

const PAGE = 200;
const TIMEOUT_MS = 15_000;
// Well above the largest page that the sender makes.
const MOST_BYTES = 32 << 20;
const FEED_URL = /^https?:\/\/[^/?#@]+\/[^?#]*$/;
const VISIBLE = /^[!-~]+$/;

export interface Page {
  readonly events: Envelope[];
  readonly head: number;
}

export class Feed {
  readonly #url: string;
  readonly #token: string;

  constructor(url: string, token: string) {
    this.#url = url.trim().replace(/\/$/, "");
    this.#token = token.trim();
    // Neither is quoted, since one may have been given for the other.
    if (!FEED_URL.test(this.#url) || !VISIBLE.test(this.#url)) {
      throw new TypeError("the feed's URL must be http or https, with no password and no query");
    }
    if (!VISIBLE.test(this.#token)) {
      throw new TypeError("the feed token is empty, or has a character that no token has");
    }
  }

  /** `tenant/id`. It leaves out the host, so that a position outlasts a change of address. */
  subscription(): string {
    const found = /\/tenants\/([^/]+)\/subscriptions\/([^/]+)\/events$/.exec(this.#url);
    if (!found) throw new TypeError("the feed's URL must end in /tenants/{tenant}/subscriptions/{id}/events");
    return found.slice(1).join("/");
  }

  /** What follows `position`. If nothing does, the sender waits up to `waitSeconds` for it. */
  async after(position: number, waitSeconds = 0, stopped?: AbortSignal): Promise<Page | Hole> {
    const wait = waitSeconds ? `&wait=${waitSeconds}s` : "";
    const query = `after=${position}&limit=${PAGE}${wait}`;
    const { status, body } = await this.#get(query, TIMEOUT_MS + waitSeconds * 1000, stopped);
    if (!body) throw new FeedError("the feed's answer is too large");
    if (status !== 200 && status !== 410) {
      throw new FeedError(`the feed answered ${status}: ${this.#explain(status, body)}`, status);
    }
    try {
      const fields = json.document(body);
      return status === 200 ? page(fields, position) : hole(fields, position);
    } catch {
      // The cause would hold the answer's text.
      throw new FeedError(`the feed answered ${status}, but not with what follows ${position}`, status);
    }
  }

  async #get(query: string, timeoutMs: number, stopped?: AbortSignal) {
    const request = new AbortController();
    const abort = () => request.abort(new Error("no answer came in time"));
    const timer = setTimeout(abort, timeoutMs);
    stopped?.addEventListener("abort", abort);
    try {
      stopped?.throwIfAborted();
      const response = await fetch(`${this.#url}?${query}`, {
        headers: { authorization: `Bearer ${this.#token}`, "user-agent": "tallyhook-receiver" },
        // The token goes to this URL alone.
        redirect: "manual",
        signal: request.signal,
      });
      return { status: response.status, body: await readUpTo(chunksOf(response.body), MOST_BYTES) };
    } catch (error) {
      throw new FeedError(`the feed cannot be read: ${this.#redact(describe(error))}`);
    } finally {
      clearTimeout(timer);
      stopped?.removeEventListener("abort", abort);
    }
  }

  #explain(status: number, body: Uint8Array): string {
    if (status >= 300 && status < 400) return "redirects are not followed, so give the feed's final URL";
    try {
      return this.#redact(json.string(json.document(body).get("detail")));
    } catch {
      return "it gave no reason";
    }
  }

  /** A proxy may quote the request in its answer. */
  #redact(text: string): string {
    return text.replaceAll(this.#token, "[token]").slice(0, 300);
  }
}

function describe(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  return (error.cause instanceof Error && error.cause.message) || error.message;
}

function page(fields: Map<string, string>, position: number): Page {
  const events = parseList(fields.get("data"));
  const head = json.count(fields.get("head"));
  const isWhole = events.every((event, index) => event.incrementId === position + 1 + index);
  if (!isWhole) throw new SyntaxError("a number is missing");
  if (head > position && events.length === 0) throw new SyntaxError("the events are missing");
  return { events, head };
}

function hole(fields: Map<string, string>, position: number): Hole {
  const last = json.count(fields.get("oldest")) - 1;
  if (last <= position) throw new SyntaxError("the hole is empty");
  return { first: position + 1, last, reason: json.string(fields.get("reason") ?? '"expired"') };
}
