//! Goes on with the bulk actions that are not over.

use crate::rounds::WHOLE_ROUND;
use futures_util::{FutureExt, future::join_all};
use tallyhook_history::{History, Result};
use tallyhook_store::Tick;

pub struct BulkActions {
    pub history: History,
}

impl BulkActions {
    pub async fn pass(&self, ticks: Vec<Tick>) -> Result<()> {
        if !ticks.iter().any(|tick| tick.bulk) {
            return Ok(());
        }
        let open = self.history.open_bulk_actions().await?;
        join_all(open.iter().map(|bulk| self.history.run_bulk(&bulk.id, WHOLE_ROUND).boxed()))
            .await
            .into_iter()
            .collect()
    }
}
