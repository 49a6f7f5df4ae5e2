// Reads a request's body, up to a limit, since anyone can send one.

import { chunksOf, readUpTo } from "./bytes.js";
import { Refused } from "./errors.js";
import type { RawBody } from "./verifier.js";

// Above the largest batch that the sender makes.
const MOST_BYTES = 20 << 20;

/** What is used of a request from Express or `node:http`. */
export interface NodeRequest {
  headers: Record<string, string | string[] | undefined>;
  readableEnded: boolean;
  body?: unknown;
  iterator(options: { destroyOnReturn: boolean }): AsyncIterable<Uint8Array>;
  resume(): unknown;
}

/** What is used of a response from Express or `node:http`. */
export interface NodeResponse {
  statusCode: number;
  setHeader(name: string, value: string): unknown;
  end(text: string): unknown;
}

export function fetchBody(request: Request): Promise<RawBody> {
  if (request.bodyUsed) throw new TypeError("the request's body has already been read");
  return read(chunksOf(request.body));
}

export async function nodeBody(request: NodeRequest): Promise<RawBody> {
  if (request.readableEnded) {
    if (request.body instanceof Uint8Array || typeof request.body === "string") return request.body;
    throw new TypeError("the body's bytes are gone: put the webhook's route before express.json()");
  }
  try {
    return await read(request.iterator({ destroyOnReturn: false }));
  } finally {
    // The rest of a body that is too large is thrown away, so that the answer reaches the client.
    request.resume();
  }
}

async function read(chunks: AsyncIterable<Uint8Array>): Promise<RawBody> {
  const body = await readUpTo(chunks, MOST_BYTES).catch(() => {
    throw new Refused("body", "the body was cut short");
  });
  if (!body) throw new Refused("size", "the body is too large");
  return body;
}
