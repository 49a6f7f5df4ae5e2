//! Time limits that grow while the link is slow. Work that overran a fixed one would fail alike at every try.

use std::time::{Duration, Instant};

/// PostgreSQL ends a transaction whose process is silent for this long, so that a frozen one cannot keep its locks.
pub(crate) const LONGEST_SILENCE: Duration = Duration::from_secs(10);
/// The same for a writer, which must let go before the two seconds after which the archive counts as stuck.
const WRITERS_SILENCE: Duration = Duration::from_secs(1);
/// Others wait this long for a process that freezes halfway through a statement, so it is raised only at need.
const USUAL_COPY_LIMIT: Duration = Duration::from_secs(20);
const LONGEST_COPY_LIMIT: Duration = Duration::from_secs(300);
/// After a slow copy, the next ones may take this many times as long.
const HEADROOM: u32 = 4;
const PATIENT_FOR: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct Patience {
    /// When a write that may have been silent for too long last failed.
    slow_failure: Option<Instant>,
    /// When the last slow copy ended, and the limit that it earned.
    slow_copy: Option<(Instant, Duration)>,
}

impl Patience {
    pub fn writers_silence(&self, now: Instant) -> Duration {
        let is_patient = self.slow_failure.is_some_and(|at| now - at < PATIENT_FOR);
        if is_patient { LONGEST_SILENCE } else { WRITERS_SILENCE }
    }

    pub fn copy_limit(&self, now: Instant) -> Duration {
        match self.slow_copy {
            Some((at, limit)) if now - at < PATIENT_FOR => limit,
            _ => USUAL_COPY_LIMIT,
        }
    }

    pub fn note_failed_write(&mut self, now: Instant, took: Duration) {
        if took > WRITERS_SILENCE {
            self.slow_failure = Some(now);
        }
    }

    /// Whether or not it succeeded.
    pub fn note_copy(&mut self, now: Instant, took: Duration) {
        if took > USUAL_COPY_LIMIT / 2 {
            // Never less than before, or a smaller copy between its tries would keep a larger one failing.
            let limit = (took * HEADROOM).clamp(self.copy_limit(now - took), LONGEST_COPY_LIMIT);
            self.slow_copy = Some((now, limit));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_of_a_copy_grows_to_a_bound_and_falls_back_a_minute_after_the_last_slow_one() {
        let mut patience = Patience::default();
        let mut now = Instant::now();
        let mut limit_after = |seconds| {
            let took = Duration::from_secs(seconds);
            now += took;
            patience.note_copy(now, took);
            patience.copy_limit(now).as_secs()
        };
        assert_eq!([9, 20, 11, 80, 70].map(&mut limit_after), [20, 80, 80, 300, 300]);
        assert_eq!([10; 6].map(limit_after), [300, 300, 300, 300, 300, 20]);
    }
}
