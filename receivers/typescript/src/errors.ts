// What can go wrong. No message holds a secret or a feed token.

const STATUS = { header: 401, time: 401, signature: 401, body: 400, size: 413 };

export type Reason = keyof typeof STATUS;

/** A request is not a genuine webhook. Answer it with `status`. */
export class Refused extends Error {
  override name = "Refused";
  readonly reason: Reason;
  readonly status: number;

  constructor(reason: Reason, message: string) {
    super(message);
    this.reason = reason;
    this.status = STATUS[reason];
  }
}

/** The feed cannot be read. `status` is that of its answer, if it refused. */
export class FeedError extends Error {
  override name = "FeedError";
  readonly status: number | undefined;

  constructor(message: string, status?: number) {
    super(message);
    this.status = status;
  }
}

/** The feed ends below the stored position, so new events would be taken for repeats. */
export class Behind extends FeedError {
  override name = "Behind";
  readonly head: number;
  readonly position: number;

  constructor(head: number, position: number) {
    const remedy = "if the sender has started over, call startOver()";
    super(`the feed ends at ${head}, below the stored position of ${position}: ${remedy}`);
    this.head = head;
    this.position = position;
  }
}
