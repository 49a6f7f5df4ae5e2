//! What tenants have used, day by day.

use crate::{Access, Backend, Period, Read, Result, Staff};
use tallyhook_core::{
    TenantId, Timestamp,
    usage::{DAYS_KEPT, Usage, day_of, start_of},
};

const USUAL_DAYS: u32 = 30;

#[derive(serde::Serialize, utoipa::ToSchema)]
pub struct DayOfUsage {
    /// In UTC, like 2026-01-31.
    pub day: String,
    #[serde(flatten)]
    pub usage: Usage,
}

impl Backend {
    /// False if that cannot be told.
    pub(crate) async fn has_usage(&self, tenant: &TenantId) -> bool {
        let days = self.usage(Some(tenant), Period { since: Some(Default::default()), until: None }).await;
        days.is_ok_and(|days| days.iter().any(|day| day.usage != Usage::default()))
    }

    /// Each day that the period touches, as far as it is kept and has begun.
    async fn usage(&self, tenant: Option<&TenantId>, period: Period) -> Result<Vec<DayOfUsage>> {
        let Period { since, until } = period.checked()?;
        let today = day_of(self.store.now().await?);
        let last = until.map_or(today, day_of).min(today);
        let first = since.map_or(last.saturating_sub(USUAL_DAYS - 1), day_of).max(today - DAYS_KEPT);
        let days = self.history.usage(tenant, first..=last).await?.into_iter();
        Ok(days.map(|(day, usage)| DayOfUsage { day: start_of(day).civil().date_naive().to_string(), usage }).collect())
    }
}

impl Access<Read> {
    pub async fn usage(&self, period: Period) -> Result<Vec<DayOfUsage>> {
        self.backend().usage(Some(self.tenant()), period).await
    }
}

impl Staff {
    /// The tenants with the most events and attempts on the day of `time`, or today.
    pub async fn busiest(&self, time: Option<Timestamp>, limit: usize) -> Result<Vec<(String, Usage)>> {
        let backend = self.backend();
        let day = day_of(time.unwrap_or(backend.store.now().await?));
        Ok(backend.history.busiest(day, limit).await?)
    }

    /// The sum over all tenants.
    pub async fn usage(&self, period: Period) -> Result<Vec<DayOfUsage>> {
        self.backend().usage(None, period).await
    }
}
