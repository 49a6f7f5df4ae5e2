//! Adds rejections to the list in Redis by which an operator finds them. While Redis is away they wait here, in order.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};
use tallyhook_core::{
    Timestamp,
    event::Rejected,
    health::{Part, lock},
    limits,
};
use tallyhook_store::{Result, Store};

const TRY_AGAIN_AFTER: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) struct RejectionList {
    store: Store,
    health: Part,
    /// The oldest first. A task runs for as long as there are any.
    waiting: Arc<Mutex<Vec<Rejected>>>,
}

impl RejectionList {
    pub fn new(store: Store, health: Part) -> Self {
        Self { store, health, waiting: Arc::default() }
    }

    pub async fn add(&self, notes: Vec<Rejected>) {
        if lock(&self.waiting).is_empty() {
            let Err(error) = self.store.note_rejected(&notes).await else { return };
            self.health.down(error);
        }
        let mut waiting = lock(&self.waiting);
        if waiting.is_empty() {
            tokio::spawn(self.clone().catch_up());
        }
        waiting.extend(notes);
        let surplus = waiting.len().saturating_sub(limits::REJECTED_LISTED);
        waiting.drain(..surplus);
    }

    async fn catch_up(self) {
        loop {
            let notes = lock(&self.waiting).clone();
            if self.health.watch(self.add_late(&notes).await).is_none() {
                tokio::time::sleep(TRY_AGAIN_AFTER).await;
                continue;
            }
            let mut waiting = lock(&self.waiting);
            waiting.retain(|one| notes.iter().all(|listed| listed.id != one.id));
            if waiting.is_empty() {
                return;
            }
        }
    }

    /// A tenant that was deleted meanwhile must leave no excerpt. That is checked last, since a later deletion finds the
    /// notes by itself.
    async fn add_late(&self, notes: &[Rejected]) -> Result<()> {
        self.store.note_rejected(notes).await?;
        let names = Vec::from_iter(notes.iter().filter_map(Rejected::owner));
        let given_up = self.store.given_up_ago(&names).await?;
        let is_left_over = |note: &&Rejected| {
            note.owner().and_then(|name| given_up.get(&name)).is_some_and(|ago| *ago <= Timestamp::now().since(note.at))
        };
        self.store.forget_rejected(&Vec::from_iter(notes.iter().filter(is_left_over).map(|note| note.id.clone()))).await
    }
}
