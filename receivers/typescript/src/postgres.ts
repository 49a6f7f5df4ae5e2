// A store that moves the position in the handler's own PostgreSQL transaction. It needs the package `pg`.

import pg from "pg";
import type { Move, Store } from "./store.js";

/** The Python package has the same tables. */
export const SCHEMA = `\
CREATE TABLE IF NOT EXISTS tallyhook_positions (
    subscription text PRIMARY KEY,
    position bigint NOT NULL DEFAULT 0,
    -- How many events have been handled.
    handled bigint NOT NULL DEFAULT 0,
    -- The events up to this count may come again under new numbers.
    repeats_through bigint NOT NULL DEFAULT 0
);
CREATE TABLE IF NOT EXISTS tallyhook_recent_ids (
    subscription text NOT NULL,
    event_id text NOT NULL,
    handled bigint NOT NULL,
    PRIMARY KEY (subscription, event_id),
    UNIQUE (subscription, handled)
);
`;

// Two sessions that create one table at once collide, even with IF NOT EXISTS. The key is "tallyhoo" in ASCII.
const LOCK_SCHEMA = "SELECT pg_advisory_xact_lock(8386103194289729391)";
const READ = "SELECT position FROM tallyhook_positions WHERE subscription = $1";
const ADD = "INSERT INTO tallyhook_positions (subscription) VALUES ($1) ON CONFLICT DO NOTHING";
// It locks the row, so another worker waits here and then finds that the position has moved.
const MOVE = `
    UPDATE tallyhook_positions
    SET position = $1, handled = handled + $2, repeats_through = CASE WHEN $3 THEN handled ELSE repeats_through END
    WHERE subscription = $4 AND position = $5
    RETURNING handled, repeats_through`;
// A cursor WITH HOLD is read when its transaction commits, and this one then fails. So until it is closed, a handler's
// own COMMIT rolls everything back.
const GUARD = "DECLARE tallyhook_guard CURSOR WITH HOLD FOR SELECT current_setting('a handler must not COMMIT')";
const UNGUARD = "CLOSE tallyhook_guard";
const IS_REPEAT = "SELECT 1 FROM tallyhook_recent_ids WHERE subscription = $1 AND event_id = $2 AND handled <= $3";
const REMEMBER = `
    INSERT INTO tallyhook_recent_ids (subscription, event_id, handled) VALUES ($1, $2, $3)
    ON CONFLICT (subscription, event_id) DO UPDATE SET handled = excluded.handled`;
const FORGET = "DELETE FROM tallyhook_recent_ids WHERE subscription = $1 AND handled <= $2";
const UNCOUNT = "UPDATE tallyhook_positions SET handled = handled - 1 WHERE subscription = $1";
const FORGET_EVERY = 100;
const UNDEFINED_TABLE = "42P01";

// Without these, a server that vanishes is waited for for hours.
const POOL = { connectionTimeoutMillis: 10_000, keepAlive: true, keepAliveInitialDelayMillis: 15_000 };

interface Moved {
  handled: string;
  repeats_through: string;
}

export interface PostgresOptions {
  /** How many events' ids are kept for each subscription, to drop those that come again after a loss: 100,000. */
  remember?: number;
  /**
   * PostgreSQL ends a transaction that runs no statement for this long, so that a frozen worker does not hold up the
   * others: a minute unless given. 0 sets no limit.
   */
  idleTimeoutMs?: number;
}

/**
 * Gives handlers a `pg` client, inside the transaction that moves the position.
 *
 * It creates its tables if they are missing, and keeps nothing in a session, so it works behind PgBouncer.
 */
export class PostgresStore implements Store<pg.ClientBase> {
  readonly #pool: pg.Pool;
  readonly #ownsPool: boolean;
  readonly #remember: number;
  readonly #idleTimeoutMs: number;

  /** @param database A URL, or a pool of your own. */
  constructor(database: string | pg.Pool, { remember = 100_000, idleTimeoutMs = 60_000 }: PostgresOptions = {}) {
    if (!database) throw new TypeError("give the database's URL, or a pool");
    if (!Number.isSafeInteger(remember) || remember < 1 || !(idleTimeoutMs >= 0)) {
      throw new TypeError("remember must be at least 1, and idleTimeoutMs cannot be negative");
    }
    this.#remember = remember;
    this.#idleTimeoutMs = Math.round(idleTimeoutMs);
    this.#ownsPool = typeof database === "string";
    this.#pool = typeof database === "string" ? openPool(database) : database;
    // With no listener, a restart of the server would end the process.
    if (!this.#pool.listeners("error").includes(ignore)) this.#pool.on("error", ignore);
  }

  position(subscription: string): Promise<number> {
    return this.#withClient(async (client) => {
      for (;;) {
        const position = await readPosition(client, subscription);
        if (position !== undefined) return position;
        await client.query(ADD, [subscription]);
      }
    });
  }

  advance(move: Move, work: (client: pg.ClientBase) => Promise<void>): Promise<boolean> {
    return this.#withClient(async (client) => {
      // The timeout comes first, since a worker that loses the race holds the lock too.
      await client.query(`BEGIN; SET LOCAL idle_in_transaction_session_timeout = ${this.#idleTimeoutMs}; ${GUARD}`);
      const moved = await this.#move(client, move, work);
      // This also fails if the handler caught an error that had aborted it, which COMMIT alone would not.
      await client.query(`${UNGUARD}; COMMIT`);
      return moved;
    });
  }

  /** Closes the pool, unless it is your own. */
  async close(): Promise<void> {
    if (this.#ownsPool) await this.#pool.end();
  }

  async #move(client: pg.ClientBase, move: Move, work: (client: pg.ClientBase) => Promise<void>): Promise<boolean> {
    const { subscription, before, after, eventId, repeatsFollow = false } = move;
    const isEvent = eventId !== undefined;
    const values = [after, Number(isEvent), repeatsFollow, subscription, before];
    const row = (await client.query<Moved>(MOVE, values)).rows[0];
    if (!row) return false;
    if (isEvent && (await isRepeat(client, move, Number(row.repeats_through)))) {
      await client.query(UNCOUNT, [subscription]);
      return true;
    }
    // Before the handler, which may change the role or the search path.
    if (isEvent) await this.#rememberId(client, move, Number(row.handled));
    await withinTransaction(client, work);
    return true;
  }

  async #rememberId(client: pg.ClientBase, move: Move, handled: number): Promise<void> {
    await client.query(REMEMBER, [move.subscription, move.eventId, handled]);
    if (handled % FORGET_EVERY === 0) await client.query(FORGET, [move.subscription, handled - this.#remember]);
  }

  async #withClient<Result>(use: (client: pg.ClientBase) => Promise<Result>): Promise<Result> {
    const client = await this.#pool.connect();
    // A connection that breaks between two queries fails the next one, and must not end the process.
    client.on("error", ignore);
    try {
      const result = await use(client);
      client.off("error", ignore);
      client.release();
      return result;
    } catch (error) {
      // Closing it rolls back, and leaves nothing for a failed handler's stray queries to run on.
      client.release(true);
      throw error;
    }
  }
}

function ignore(): void {}

/** Cuts the connection as soon as `work` ends the transaction, since what it wrote next would commit by itself. */
async function withinTransaction(client: pg.ClientBase, work: (client: pg.ClientBase) => Promise<void>): Promise<void> {
  // The native driver has none.
  const { connection } = client as Partial<pg.Client>;
  let hasEnded = false;
  const watch = ({ status }: { status: string }): void => {
    hasEnded ||= status === "I";
    if (hasEnded) connection?.stream.destroy();
  };
  connection?.prependListener("readyForQuery", watch);
  try {
    await work(client);
  } catch (error) {
    if (!hasEnded) throw error;
  } finally {
    connection?.off("readyForQuery", watch);
  }
  if (hasEnded) throw new Error("the handler ended its transaction, with COMMIT or ROLLBACK");
}

function openPool(url: string): pg.Pool {
  return new pg.Pool({ ...POOL, connectionString: url, allowExitOnIdle: true });
}

/** Undefined if the subscription has no row yet. */
async function readPosition(client: pg.ClientBase, subscription: string): Promise<number | undefined> {
  try {
    const row = (await client.query<{ position: string }>(READ, [subscription])).rows[0];
    return row && Number(row.position);
  } catch (error) {
    if ((error as { code?: string }).code !== UNDEFINED_TABLE) throw error;
    await client.query(`BEGIN; ${LOCK_SCHEMA}; ${SCHEMA} COMMIT`);
    return undefined;
  }
}

async function isRepeat(client: pg.ClientBase, move: Move, repeatsThrough: number): Promise<boolean> {
  if (repeatsThrough === 0) return false;
  const found = await client.query(IS_REPEAT, [move.subscription, move.eventId, repeatsThrough]);
  return found.rows.length > 0;
}
