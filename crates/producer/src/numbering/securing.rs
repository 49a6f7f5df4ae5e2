//! What becomes of an event once Redis has taken it: it is held until it is safe, and offered again if Redis is lost.

use super::{Finished, Numbering};
use crate::lane::Pending;
use std::time::Duration;
use tallyhook_broker::WAITING_QUEUE;

const AFTER_FAILURE: Duration = Duration::from_millis(100);

impl Numbering {
    /// Lets go of what is safe, and puts back what a partition with a new term may have lost.
    pub(super) fn catch_up(&mut self) {
        for (partition, standing) in (0..).zip(self.producer.store.standings()) {
            if standing.seen.term != self.holding.terms[usize::from(partition)] {
                let numbered = self.holding.begin_term(partition, standing.seen.term);
                self.put_back(numbered);
                self.lanes
                    .by_name
                    .values_mut()
                    .filter(|lane| lane.partition == partition)
                    .for_each(|lane| lane.start_again());
                self.presences.tell_now(partition);
            }
            for Pending { serial, is_last, .. } in self.holding.release(partition, standing.safe) {
                if is_last && !self.bad.contains_key(&serial) {
                    self.unacked.mark_stored(serial);
                }
            }
        }
    }

    fn put_back(&mut self, events: Vec<Pending>) {
        // The last first, since each goes ahead of any others from its message.
        for pending in events.into_iter().rev() {
            self.lanes.lane(pending.event.tenant.clone()).put_back(pending);
        }
    }

    pub(super) fn start_copying(&mut self) {
        if self.is_copying {
            return;
        }
        if let Some(serials) = self.holding.begin_copy() {
            let keeper = self.producer.keeper.clone();
            self.is_copying = true;
            self.tasks.spawn(async move {
                // Whichever server is at fault has a watch of its own.
                if keeper.advance(&serials).await.is_err() {
                    tokio::time::sleep(AFTER_FAILURE).await;
                }
                Finished::Copying
            });
        }
    }

    pub(super) fn start_telling(&mut self) {
        let must_wait =
            |partition| self.lanes.all().any(|lane| lane.partition == partition && lane.has_more_to_offer_again());
        for (partition, presence) in self.presences.begin(must_wait) {
            let store = self.producer.store.clone();
            let session = self.session.clone();
            let term = self.holding.terms[usize::from(partition)];
            self.tasks.spawn(async move {
                // All that comes through that queue is withheld until it is safe, so no one waits for its consumer.
                let was_heard = session.queue == WAITING_QUEUE
                    || store.keep_session(partition, term, &session, presence).await.is_ok();
                Finished::Telling(partition, was_heard)
            });
        }
    }

    pub(super) fn finish_telling(&mut self, partition: u16, was_heard: bool) {
        if self.presences.end(partition, was_heard) {
            let unnumbered = self.holding.take_unnumbered(partition);
            self.put_back(unnumbered);
        }
    }

    /// Whether it has events that Redis may have numbered, and that only it could give the same numbers again.
    pub fn is_holding(&self) -> bool {
        self.holding.len() > 0 || self.lanes.all().any(|lane| lane.has_offered())
    }
}
