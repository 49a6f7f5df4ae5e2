// What a handler is given.

import * as json from "./json.js";

export interface WebhookEvent {
  readonly id: string;
  readonly type: string;
  /** When the sender took the event in, in RFC 3339. */
  readonly timestamp: string;
  /** The event's number in its subscription. */
  readonly incrementId: number;
  /** The payload. An integer that a number cannot hold exactly is a bigint. */
  readonly data: json.Json;
  /** The payload's JSON text, exactly as it was published. */
  readonly rawData: string;
  /** The sender has erased the payload, and `data` is null. */
  readonly erased: boolean;
}

/** The numbers from `first` to `last` name no event any more. */
export interface Hole {
  readonly first: number;
  readonly last: number;
  /** `expired`, `damaged`, `archive_lost`, `redis_lost` or `imported`. */
  readonly reason: string;
}

/** An event whose payload is still text. */
export type Envelope = Omit<WebhookEvent, "data">;

/** One event, or a batch's. */
export function parseRequest(body: Uint8Array): Envelope[] {
  const fields = json.document(body);
  const isBatch = fields.has("events") && !fields.has("increment_id");
  return isBatch ? parseList(fields.get("events")) : [envelope(fields)];
}

export function parseList(text: string | undefined): Envelope[] {
  return json.items(text).map((item) => envelope(json.fields(item)));
}

/** The payload is parsed when it is first read, and anew for each try, so a failed try leaves no changes in it. */
export function open(envelope: Envelope): WebhookEvent {
  let data: json.Json | undefined;
  return {
    ...envelope,
    get data() {
      data ??= json.parse(envelope.rawData);
      return data;
    },
  };
}

function envelope(fields: Map<string, string>): Envelope {
  const rawData = fields.get("data");
  if (rawData === undefined) throw new SyntaxError("the payload is missing");
  return {
    id: json.string(fields.get("id")),
    type: json.string(fields.get("type")),
    timestamp: json.string(fields.get("timestamp")),
    incrementId: json.count(fields.get("increment_id")),
    // A slice would keep the whole request in memory for as long as this event waits.
    rawData: structuredClone(rawData),
    erased: fields.get("erased") === "true",
  };
}
