//! The messages that a producer holds. This is the one place that acknowledges those that are stored.

use std::{collections::BTreeMap, sync::Arc};
use tallyhook_broker::{Inbox, Message, Result};

/// Counts messages as they arrive, over all of a producer's connections.
pub(crate) type Serial = u64;

#[derive(Default)]
pub(crate) struct Unacked {
    open: BTreeMap<Serial, Arc<Message>>,
    /// Those that are stored, each with whether it has already waited for the ones before it.
    stored: BTreeMap<Serial, (Arc<Message>, bool)>,
}

impl Unacked {
    pub fn add(&mut self, serial: Serial, message: Arc<Message>) {
        self.open.insert(serial, message);
    }

    pub fn get(&self, serial: Serial) -> Option<&Arc<Message>> {
        self.open.get(&serial)
    }

    /// With those that are stored.
    pub fn all(&self) -> impl Iterator<Item = (Serial, &Arc<Message>)> {
        let stored = self.stored.iter().map(|(serial, (message, _))| (*serial, message));
        self.open.iter().map(|(serial, message)| (*serial, message)).chain(stored)
    }

    pub fn contains(&self, serial: Serial) -> bool {
        self.open.contains_key(&serial) || self.stored.contains_key(&serial)
    }

    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    pub fn mark_stored(&mut self, serial: Serial) {
        self.stored.extend(self.open.remove(&serial).map(|message| (serial, (message, false))));
    }

    /// Has RabbitMQ itself move a message to the rejected queue.
    pub async fn dead_letter(&mut self, inbox: &Inbox, serial: Serial) -> Result<()> {
        let Some(message) = self.open.remove(&serial) else { return Ok(()) };
        inbox.dead_letter(&message).await
    }

    /// One acknowledgement covers all that are stored before the first that is not. Others cost one each, so they
    /// wait a turn for that, unless `at_once`. They cannot wait longer: they take room in the prefetch, and one
    /// without an id would be numbered twice if it came again.
    pub async fn acknowledge(&mut self, inbox: &Inbox, at_once: bool) -> Result<()> {
        let later = self.stored.split_off(self.open.keys().next().unwrap_or(&Serial::MAX));
        if let Some((_, (last, _))) = std::mem::replace(&mut self.stored, later).pop_last() {
            inbox.ack_through(&last).await?;
        }
        let overdue = self.stored.extract_if(.., |_, (_, waited)| std::mem::replace(waited, true) || at_once);
        for (_, (message, _)) in overdue.collect::<Vec<_>>() {
            inbox.ack(&message).await?;
        }
        Ok(())
    }
}
