//! The audit trail, from whichever store keeps it.

use crate::{History, Result};
use tallyhook_core::audit::{AuditEntry, AuditQuery};

impl History {
    pub async fn audit(&self, query: &AuditQuery<'_>) -> Result<Vec<AuditEntry>> {
        let Some(archive) = &self.archive else { return Ok(self.store.audit(query).await?) };
        self.await_all(0).await?;
        Ok(archive.audit(query).await?)
    }
}
