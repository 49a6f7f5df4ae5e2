//! Fences that are on their way through RabbitMQ. A producer reads a name's fences with its routes.

use crate::{Result, Store, scripts};
use std::collections::HashMap;
use tallyhook_core::{TenantId, event::Fence};

impl Store {
    pub async fn set_fence(&self, Fence { name, token }: &Fence, lines: &[u16]) -> Result<()> {
        let queues = lines.iter().map(u16::to_string).collect();
        let script = scripts::SetFence { name: name.to_string(), queues, token: token.clone() };
        self.run_durably(self.call(self.partition_of(name), script)).await.map(drop)
    }

    /// By line, the token of each that has yet to come through it.
    pub async fn fences(&self, name: &TenantId) -> Result<HashMap<u16, String>> {
        Ok(self.run(self.read(self.partition_of(name), "HGETALL", &format!("fences:{name}"))).await?.value)
    }

    /// Its message is acknowledged next, so a rebuild must not bring it back.
    pub async fn clear_fence(&self, Fence { name, token }: &Fence, line: u16) -> Result<()> {
        let script = scripts::ClearFence { name: name.to_string(), queue: line.into(), token: token.clone() };
        self.run_durably(self.call(self.partition_of(name), script)).await.map(drop)
    }
}
