//! Fences that are on their way through RabbitMQ. A producer reads a name's fences with its routes.

use crate::{Result, Store, scripts};
use tallyhook_core::{TenantId, event::Fence};

impl Store {
    pub async fn set_fence(&self, Fence { name, token }: &Fence, queues: &[u16]) -> Result<()> {
        let queues = queues.iter().map(u16::to_string).collect();
        let script = scripts::SetFence { name: name.to_string(), queues, token: token.clone() };
        self.run_durably(self.call(self.partition_of(name), script)).await.map(drop)
    }

    /// The token of the one that has yet to come through this queue.
    pub async fn fence(&self, name: &TenantId, queue: u16) -> Result<Option<String>> {
        Ok(self.run(self.read(self.partition_of(name), "HGET", &format!("fences:{name}")).arg(queue)).await?.value)
    }

    /// Its message is acknowledged next, so a rebuild must not bring it back.
    pub async fn clear_fence(&self, Fence { name, token }: &Fence, queue: u16) -> Result<()> {
        let script = scripts::ClearFence { name: name.to_string(), queue: queue.into(), token: token.clone() };
        self.run_durably(self.call(self.partition_of(name), script)).await.map(drop)
    }
}
