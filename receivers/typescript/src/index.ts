// Receive Tallyhook's webhooks: each event once, in order, with no gap.
//
// `Receiver` does it all. It keeps its position in a `Store`, such as the one in "tallyhook-receiver/postgres".
// `Verifier` also works alone.

export { Behind, FeedError, Refused, type Reason } from "./errors.js";
export type { Hole, WebhookEvent } from "./event.js";
export type { NodeRequest, NodeResponse } from "./http.js";
export type { Json } from "./json.js";
export type { ReceiverOptions } from "./options.js";
export { Receiver } from "./receiver.js";
export { MemoryStore, type Move, type Store } from "./store.js";
export { Verifier, type RawBody, type RequestHeaders } from "./verifier.js";
