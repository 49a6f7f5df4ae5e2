//! Moves messages that cannot be events to the rejected queue, with their reasons.

use crate::{Meters, Producer};
use std::sync::Arc;
use tallyhook_broker::Message;
use tallyhook_core::{
    Timestamp,
    event::{Rejected, Rejection},
    health::Part,
    ids, text,
};

#[derive(Clone)]
pub(crate) struct Rejecter {
    producer: Producer,
    meters: Meters,
    health: Part,
}

impl Rejecter {
    pub fn new(producer: Producer, meters: Meters) -> Self {
        Self { producer, meters, health: Part::new("rejecting") }
    }

    /// True once the rejected queue has a copy of each.
    pub async fn copy(self, bad: Vec<(Arc<Message>, Rejection)>) -> bool {
        let notes: Vec<_> = bad.iter().map(|(message, rejection)| self.note(message, rejection)).collect();
        let Some(first) = notes.first() else { return true };
        tracing::warn!(count = notes.len(), first_reason = first.reason, "messages were rejected");
        let copies: Vec<_> =
            bad.iter().zip(&notes).map(|((message, _), note)| (&**message, &*note.id, &*note.reason)).collect();
        let copied = self.health.watch(self.producer.publisher.reject(&copies).await).is_some();
        if let Err(error) = self.producer.store.note_rejected(&notes).await {
            self.health.down(error);
        }
        copied
    }

    fn note(&self, message: &Message, rejection: &Rejection) -> Rejected {
        self.meters.rejected[rejection.cause as usize].inc();
        Rejected {
            id: format!("rej_{}", ids::random_text(16)),
            at: Timestamp::now(),
            tenant: message.tenant().map(|name| text::excerpt(name.as_bytes(), 512)),
            kind: message.kind().into(),
            event_id: message.id().map(str::to_owned),
            reason: rejection.to_string(),
            bytes: message.body().len(),
            excerpt: text::excerpt(message.body(), 200),
        }
    }
}
