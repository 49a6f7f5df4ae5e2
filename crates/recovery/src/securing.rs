//! Waiting until a change is safe: the archive has it, or RabbitMQ knows that the archive is stuck without it.

use crate::{Keeper, Result};
use futures_util::future::join_all;
use std::time::{Duration, Instant};
use tallyhook_core::{Span, health::lock, recovery::Mark};
use tallyhook_store::{self as store, Phase, Presence, Safety, Session, Status};

/// No one waits for an archive that has taken nothing for this long.
const STUCK_AFTER: Span = Span::seconds(2);
/// Nor for one that is only slow, once the journal's oldest entry is this old.
const TOO_SLOW_AFTER: Span = Span::seconds(10);
/// How long a copy is waited for, before a look at whether the archive is stuck.
const USUAL_COPY: Duration = Duration::from_millis(100);
const LOOK_AGAIN: Duration = Duration::from_millis(5);
/// With RabbitMQ away too, nothing can be made safe.
const LONGEST_WAIT: Duration = Duration::from_secs(3);

/// Whether to stop waiting for an archive that has taken nothing in the time `idle_for`.
fn is_stuck(journal_age: Span, idle_for: Duration, was_stuck: bool) -> bool {
    let is_moving = idle_for < STUCK_AFTER.duration() && !was_stuck;
    journal_age > if is_moving { TOO_SLOW_AFTER } else { STUCK_AFTER }
}

impl Keeper {
    /// Takes one step towards making each of these partitions safe up to a serial.
    pub async fn advance(&self, serials: &[(u16, u64)]) -> Result<()> {
        let store = self.store();
        let before = store.standings();
        let unsafe_ones = || {
            let is_unsafe = |(partition, serial): &&(u16, u64)| store.standing(*partition).safe < *serial;
            Vec::from_iter(serials.iter().filter(is_unsafe).map(|(partition, _)| *partition))
        };
        let was_stuck = |partition: &u16| {
            let seen = before[usize::from(*partition)].seen;
            seen.waived > seen.archived
        };
        let mut passes = self.0.copier.request_through(serials);
        if !serials.iter().any(|(partition, _)| was_stuck(partition)) {
            let _ = tokio::time::timeout(USUAL_COPY, passes.changed()).await;
        }
        let late = unsafe_ones();
        let mut stuck = Vec::new();
        let mut outcome = Ok(());
        for (partition, status) in late.iter().zip(store.statuses(&late).await) {
            match status {
                Ok(Status { phase: Phase::Open, mark, journal_age, .. }) => {
                    let idle_for = self.idle_for(*partition);
                    if journal_age.is_some_and(|age| is_stuck(age, idle_for, was_stuck(partition))) {
                        stuck.push((*partition, mark));
                    }
                }
                Ok(_) => outcome = Err(store::Error::Recovering.into()),
                Err(error) => outcome = Err(error.into()),
            }
        }
        if !stuck.is_empty() {
            self.waive(&stuck).await?;
        } else if !unsafe_ones().is_empty() {
            tokio::time::sleep(LOOK_AGAIN).await;
        }
        outcome
    }

    /// How long ago this process first saw the archive as far as it is now.
    fn idle_for(&self, partition: u16) -> Duration {
        let archived = self.store().standing(partition).seen.archived;
        let mut progress = lock(&self.0.copied);
        let (serial, since) = progress.entry(partition).or_insert((archived, Instant::now()));
        if *serial != archived {
            *serial = archived;
            *since = Instant::now();
        }
        since.elapsed()
    }

    /// RabbitMQ hears first, so that a later recovery knows that producers do not hold all that the archive lacks.
    async fn waive(&self, marks: &[(u16, Mark)]) -> Result<()> {
        for (partition, mark) in marks {
            self.store().learn(*partition, Mark { waived: mark.serial, ..*mark });
        }
        self.0.witness.write().await?;
        self.0.notifier.notify(&self.store().waive(marks).await?);
        Ok(())
    }

    pub(crate) async fn secure(self, partition: u16, mark: Mark, safety: Safety) -> store::Result<()> {
        let began = Instant::now();
        loop {
            let standing = self.store().standing(partition);
            if standing.seen.term != mark.term {
                return Err(store::Error::Recovering);
            }
            let is_hopeless = began.elapsed() > LONGEST_WAIT && self.idle_for(partition) > LONGEST_WAIT;
            let reached = if safety == Safety::Archived { standing.seen.archived } else { standing.safe };
            if reached >= mark.serial || is_hopeless || began.elapsed() > 2 * TOO_SLOW_AFTER.duration() {
                return Ok(());
            }
            if standing.safe >= mark.serial {
                tokio::time::sleep(USUAL_COPY).await;
                self.store().statuses(&[partition]).await;
            }
            match self.advance(&[(partition, mark.serial)]).await {
                Err(crate::Error::Store(error)) => return Err(error),
                Err(_) => return Ok(()),
                Ok(()) => {}
            }
        }
    }

    /// For a producer that stops with nothing in hand, so that no recovery waits for it.
    pub async fn end_session(&self, session: &Session) {
        self.0.witness.note_ended(session);
        let leave = async |(partition, standing): (u16, store::Standing)| {
            self.store().keep_session(partition, standing.seen.term, session, Presence::Leaving).await
        };
        // RabbitMQ is told as well, which is enough if this fails.
        let _ = tokio::time::timeout(USUAL_COPY * 10, join_all((0..).zip(self.store().standings()).map(leave))).await;
    }

    /// The last thing that a process does: after it, Redis may be lost without a repeat.
    pub async fn finish(&self) {
        let secure_all = async {
            self.look().await;
            let unsafe_ones = || {
                let standings = (0..).zip(self.store().standings());
                let behind = standings.filter(|(_, one)| one.safe < one.seen.serial);
                Vec::from_iter(behind.map(|(partition, one)| (partition, one.seen.serial)))
            };
            while !unsafe_ones().is_empty() && self.advance(&unsafe_ones()).await.is_ok() {}
        };
        // Whatever fails here, the next recovery finds that something is in doubt.
        let _ = tokio::time::timeout(LONGEST_WAIT, secure_all).await;
        let _ = tokio::time::timeout(LONGEST_WAIT / 2, self.0.witness.write()).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_archive_that_is_only_busy_is_waited_for() {
        let stuck = |age, idle, was_stuck| is_stuck(Span::seconds(age), Duration::from_secs(idle), was_stuck);
        assert!(!stuck(9, 1, false), "busy");
        assert!(!stuck(1, 60, false), "it had nothing to do");
        assert!(stuck(3, 3, false), "no progress");
        assert!(stuck(11, 0, false), "too far behind");
        assert!(stuck(3, 0, true), "it has yet to catch up");
    }
}
