//! Moves messages that cannot be events to the rejected queue, with their reasons.

use crate::{Meters, Producer, fences::Places, rejection_list::RejectionList};
use std::{collections::HashMap, sync::Arc};
use tallyhook_broker::{Message, Owner, Refusal, WAITING_QUEUE};
use tallyhook_core::{
    TenantId, Timestamp,
    event::{Cause, Fence, Rejection},
    health::Part,
    ids,
};

pub(crate) const NAME_REUSED: &str = "was another tenant's when this was queued";

pub(crate) struct Bad {
    pub message: Arc<Message>,
    pub rejection: Rejection,
    /// Those of its name that came through the queue before it.
    pub fences_before: Places,
}

#[derive(Clone)]
pub(crate) struct Rejecter {
    producer: Producer,
    queue: u16,
    meters: Meters,
    health: Part,
    list: RejectionList,
}

impl Rejecter {
    pub fn new(producer: Producer, queue: u16, meters: Meters) -> Self {
        let health = Part::new("rejecting");
        let list = RejectionList::new(producer.store.clone(), health.clone());
        Self { producer, queue, meters, health, list }
    }

    /// True once the rejected queue has a copy of each.
    pub async fn copy(self, bad: Vec<Bad>) -> bool {
        let holders = self.holders(&bad).await;
        let mut notes = Vec::new();
        let mut owners = Vec::new();
        let at = Timestamp::now();
        let batch = ids::random_text(12);
        for (place, Bad { message, rejection, fences_before }) in bad.iter().enumerate() {
            let holder = message.owner().ok().and_then(|name| holders.get(&name));
            let line = Fence::line(self.queue, message.priority());
            let obeys_fences = self.queue != WAITING_QUEUE && message.generation().is_none();
            let fence = holder.and_then(|(_, fences)| fences.get(&line)).filter(|_| obeys_fences);
            let is_left_over = fence.is_some_and(|token| !fences_before.contains_key(token));
            let name_reused = Cause::NameReused.because(NAME_REUSED);
            let rejection = if is_left_over { &name_reused } else { rejection };
            self.meters.rejected[rejection.cause as usize].inc();
            // They share a time, so their ids give their order.
            notes.push(message.rejected_as(format!("rej_{batch}{place:04x}"), at, rejection.to_string()));
            owners.push(holder.map(|(owner, _)| owner));
        }
        let Some(first) = notes.first() else { return true };
        tracing::warn!(count = notes.len(), first_reason = first.reason, "messages were rejected");
        let mut copies = Vec::new();
        for ((Bad { message, .. }, note), owner) in bad.iter().zip(&notes).zip(owners) {
            copies.push(Refusal { message, owner, note });
        }
        let copied = self.health.watch(self.producer.publisher.reject(&copies).await).is_some();
        self.list.add(notes).await;
        copied
    }

    /// Who has each name now, and its fences, so that a message which is republished does not go to a later
    /// holder. A Redis that is away must not hold up the rejecting.
    async fn holders(&self, bad: &[Bad]) -> HashMap<TenantId, (Owner, HashMap<u16, String>)> {
        let store = &self.producer.store;
        let mut holders = HashMap::new();
        for name in bad.iter().filter_map(|one| one.message.owner().ok()) {
            if holders.contains_key(&name) {
                continue;
            }
            let Ok((found, fences)) = tokio::try_join!(store.resolve(&name), store.fences(&name)) else {
                break;
            };
            let owner = Owner { tenant: found.tenant, generation: found.generation };
            holders.insert(name, (owner, fences));
        }
        holders
    }
}
