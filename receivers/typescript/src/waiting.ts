// Ways to wait: for a turn, for a time, and for longer after each failure.

const FIRST_PAUSE_MS = 250;
const LONGEST_PAUSE_MS = 30_000;
// A longer timer would fire at once.
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** Runs tasks one at a time, in the order in which they were given. */
export class Turns {
  #last: Promise<unknown> = Promise.resolve();

  take<Result>(task: () => Promise<Result>): Promise<Result> {
    const result = this.#last.then(task);
    // Its failure belongs to whoever gave the task.
    this.#last = result.catch(() => undefined);
    return result;
  }
}

/** Ends early, with no error, when one of the signals is aborted. */
export function sleep(ms: number, ...signals: AbortSignal[]): Promise<void> {
  if (ms <= 0 || signals.some((signal) => signal.aborted)) return Promise.resolve();
  return new Promise((resolve) => {
    const wake = () => {
      clearTimeout(timer);
      for (const signal of signals) signal.removeEventListener("abort", wake);
      resolve();
    };
    const timer = setTimeout(wake, Math.min(ms, LONGEST_TIMER_MS));
    for (const signal of signals) signal.addEventListener("abort", wake);
  });
}

/** Pauses that grow while something keeps failing. */
export class Backoff {
  #pauseMs = FIRST_PAUSE_MS;

  next(): number {
    const pauseMs = this.#pauseMs;
    this.#pauseMs = Math.min(pauseMs * 2, LONGEST_PAUSE_MS);
    // Workers that failed together do not come back together.
    return pauseMs * (1 - Math.random() / 4);
  }

  reset(): void {
    this.#pauseMs = FIRST_PAUSE_MS;
  }
}
