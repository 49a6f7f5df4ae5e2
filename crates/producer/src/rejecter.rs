//! Moves messages that cannot be events to the rejected queue, with their reasons.

use crate::{Meters, Producer};
use std::{collections::HashMap, sync::Arc};
use tallyhook_broker::{Message, Owner, Refusal};
use tallyhook_core::{
    TenantId, Timestamp,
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
        let owners = self.owners(&bad).await;
        let mut copies = Vec::new();
        for ((message, _), Rejected { id, reason, .. }) in bad.iter().zip(&notes) {
            let owner = message.owner().ok().and_then(|name| owners.get(&name));
            copies.push(Refusal { message, owner, id, reason });
        }
        let copied = self.health.watch(self.producer.publisher.reject(&copies).await).is_some();
        if let Err(error) = self.producer.store.note_rejected(&notes).await {
            self.health.down(error);
        }
        copied
    }

    /// Who has each name now, so that a message which is republished does not go to a later holder. A Redis that is away
    /// must not hold up the rejecting.
    async fn owners(&self, bad: &[(Arc<Message>, Rejection)]) -> HashMap<TenantId, Owner> {
        let mut owners = HashMap::new();
        for name in bad.iter().filter_map(|(message, _)| message.owner().ok()) {
            if owners.contains_key(&name) {
                continue;
            }
            let Ok(found) = self.producer.store.resolve(&name).await else { break };
            owners.insert(name, Owner { tenant: found.tenant, generation: found.generation });
        }
        owners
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
