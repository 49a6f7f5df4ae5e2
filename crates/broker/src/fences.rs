//! Sending fences through the events queues, and moving messages to the waiting queue.

use crate::{
    Message, Owner, Publisher, Result, WAITING_QUEUE,
    message::{Outgoing, PERSISTENT},
};
use lapin::{
    BasicProperties,
    types::{AMQPValue, FieldTable},
};
use std::sync::Arc;
use tallyhook_core::event::Fence;

const FENCE: &str = "x-tallyhook-fence";

impl Message {
    pub fn fence(&self) -> Option<Fence> {
        let token = self.header(FENCE)??.into_owned();
        Some(Fence { name: self.owner().ok()?, token })
    }
}

impl Publisher {
    /// The indexes of the events queues that applications publish to.
    pub fn queues(&self) -> Vec<u16> {
        (0..self.broker.exchanges()).collect()
    }

    /// It must not overtake a message, so its `priority` is no higher than theirs.
    pub async fn fence(&self, fence: &Fence, queues: &[u16], priority: u8) -> Result<()> {
        self.send(queues.iter().map(|queue| self.fence_message(fence, *queue, priority)).collect()).await
    }

    /// Copies a tenant's messages to the waiting queue, with a fence behind them.
    pub async fn set_aside(&self, messages: &[Arc<Message>], owner: &Owner, fence: &Fence) -> Result<()> {
        let priority = messages.iter().map(|message| message.priority()).min().unwrap_or_default();
        let copy = |message: &Arc<Message>| message.forward(self.broker.events_name(WAITING_QUEUE), Some(owner), &[]);
        self.send(messages.iter().map(copy).chain([self.fence_message(fence, WAITING_QUEUE, priority)]).collect()).await
    }

    /// It goes straight to the queue, so that no other queue which is bound to the exchange gets it.
    fn fence_message(&self, Fence { name, token }: &Fence, queue: u16, priority: u8) -> Outgoing {
        let mut headers = FieldTable::default();
        headers.insert("tenant".into(), AMQPValue::LongString(name.as_str().into()));
        headers.insert(FENCE.into(), AMQPValue::LongString(token.as_str().into()));
        let properties =
            BasicProperties::default().with_delivery_mode(PERSISTENT).with_priority(priority).with_headers(headers);
        Outgoing { exchange: String::new(), key: self.broker.events_name(queue), body: Vec::new(), properties }
    }
}
