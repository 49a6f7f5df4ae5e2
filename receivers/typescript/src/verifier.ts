// Standard Webhooks signatures, with Web Crypto.

import { concat } from "./bytes.js";
import { Refused } from "./errors.js";

/** The body as it came: never JSON that was parsed and written again. */
export type RawBody = Uint8Array | ArrayBuffer | string;
export type RequestHeaders = { get(name: string): string | null } | Record<string, string | string[] | undefined>;

// The sender signs with no more secrets than this. More would only make a forged request costly to check.
const MOST_SIGNATURES = 8;
const PRINTABLE = /^[ -~]+$/;
const HMAC = { version: "v1", length: 32, algorithm: { name: "HMAC", hash: "SHA-256" } };
const ED25519 = { version: "v1a", length: 64, algorithm: { name: "Ed25519" } };

/** Checks that a request is genuine and recent. */
export class Verifier {
  readonly #keys: Key[];
  readonly #toleranceMs: number;

  /**
   * @param secret A `whsec_` secret or a `whpk_` public key. During a rotation give several, as an array or with
   * spaces between.
   * @param options.toleranceMs How far a request's time may be from this machine's: five minutes unless given.
   */
  constructor(secret: string | readonly string[], options: { toleranceMs?: number } = {}) {
    const secrets = typeof secret === "string" ? secret.split(/\s+/).filter(Boolean) : secret;
    if (secrets.length === 0) throw new TypeError("the secret is empty");
    this.#keys = secrets.map((one) => new Key(one));
    this.#toleranceMs = options.toleranceMs ?? 300_000;
  }

  /** Rejects with `Refused` unless a signature matches. */
  async verify(body: RawBody, headers: RequestHeaders, now = new Date()): Promise<void> {
    const bytes = bytesOf(body);
    const id = header(headers, "webhook-id", PRINTABLE);
    const sent = header(headers, "webhook-timestamp", /^\d{1,19}$/);
    const isRecent = Math.abs(now.getTime() - Number(sent) * 1000) <= this.#toleranceMs;
    if (!isRecent) throw new Refused("time", "the request's time is too far from this machine's");
    const signed = concat([bytesOf(`${id}.${sent}.`), bytes]);
    for (const offered of header(headers, "webhook-signature", PRINTABLE).split(" ", MOST_SIGNATURES)) {
      const [version, encoded] = splitOnce(offered, ",");
      for (const key of this.#keys) {
        if (await key.made(version, decode(encoded), signed)) return;
      }
    }
    throw new Refused("signature", "no signature matches");
  }
}

export function bytesOf(body: RawBody): Uint8Array {
  if (typeof body === "string") return new TextEncoder().encode(body);
  if (ArrayBuffer.isView(body)) return body;
  if (body instanceof ArrayBuffer) return new Uint8Array(body);
  throw new TypeError("the body must be the request's bytes, not parsed JSON");
}

class Key {
  readonly #kind: typeof HMAC | typeof ED25519;
  readonly #bytes: Uint8Array<ArrayBuffer>;
  #imported: CryptoKey | undefined;

  constructor(secret: string) {
    const [prefix, encoded] = splitOnce(secret.trim(), "_");
    this.#bytes = decode(encoded);
    if (prefix === "whsec" && this.#bytes.length > 0) {
      this.#kind = HMAC;
    } else if (prefix === "whpk" && this.#bytes.length === 32) {
      this.#kind = ED25519;
    } else if (prefix === "whsk") {
      throw new TypeError("a whsk_ secret is the sender's: give the receiver its whpk_ public key");
    } else {
      throw new TypeError("the secret must be whsec_ or whpk_ followed by base64");
    }
  }

  async made(version: string, signature: BufferSource, signed: BufferSource): Promise<boolean> {
    if (version !== this.#kind.version || signature.byteLength !== this.#kind.length) return false;
    this.#imported ??= await crypto.subtle.importKey("raw", this.#bytes, this.#kind.algorithm, false, ["verify"]);
    return crypto.subtle.verify(this.#kind.algorithm, this.#imported, signature, signed);
  }
}

function header(headers: RequestHeaders, name: string, pattern: RegExp): string {
  const value: unknown =
    typeof headers.get === "function"
      ? headers.get(name)
      : Object.entries(headers).find(([given]) => given.toLowerCase() === name)?.[1];
  const text = Array.isArray(value) ? value.join(" ") : value;
  if (typeof text !== "string" || !pattern.test(text)) {
    throw new Refused("header", `the ${name} header is missing or malformed`);
  }
  return text;
}

function splitOnce(text: string, mark: string): [string, string] {
  const at = text.indexOf(mark);
  return at < 0 ? [text, ""] : [text.slice(0, at), text.slice(at + 1)];
}

/** Empty unless it is base64, with or without padding. */
function decode(encoded: string): Uint8Array<ArrayBuffer> {
  const bare = /^([A-Za-z0-9+/]*)=*$/.exec(encoded)?.[1] ?? "";
  if (bare.length % 4 === 1) return new Uint8Array();
  return Uint8Array.from(atob(bare), (character) => character.charCodeAt(0));
}
