//! Subscriptions that go on failing, and the letters that their tenants are due.

use crate::{
    Result, Stage, Store,
    schema::{
        codec::{Code, Record},
        layouts::Outage,
        scripts,
    },
};
use tallyhook_core::{Span, TenantId, Timestamp};

/// Longer than it may take to send all of a letter's stages.
const AGAIN_AFTER: Span = Span::minutes(2);

/// What a tenant may have to be told.
pub struct Letter {
    pub tenant: TenantId,
    pub claimed_at: Timestamp,
    outage: Outage,
}

impl Letter {
    pub fn has(&self, stage: Stage) -> bool {
        self.outage.claimed & stage.code() != 0
    }

    /// When the tenant was last told of a stage, since its last recovery. For a recovery, of any.
    pub fn told_at(&self, stage: Stage) -> Option<Timestamp> {
        let Outage { failing, expiring, disabled, overflowed, .. } = self.outage;
        Timestamp::unless_zero(match stage {
            Stage::Failing => failing,
            Stage::Expiring => expiring,
            Stage::Disabled => disabled,
            Stage::Overflowed => overflowed,
            Stage::Recovered => failing.max(expiring).max(disabled).max(overflowed),
        })
    }

    pub fn note_told(&mut self, stage: Stage) {
        let now = self.claimed_at.0;
        match stage {
            Stage::Failing => self.outage.failing = now,
            Stage::Expiring => self.outage.expiring = now,
            Stage::Disabled => self.outage.disabled = now,
            Stage::Overflowed => self.outage.overflowed = now,
            Stage::Recovered => self.outage = Outage { claimed: self.outage.claimed, ..Outage::default() },
        }
    }

    /// A stage that is not struck off comes up again.
    pub fn strike_off(&mut self, stage: Stage) {
        self.outage.claimed &= !stage.code();
    }
}

impl Store {
    /// Takes one step of reporting a partition's failing subscriptions. True if there may be more.
    pub async fn watch_failing(&self, partition: u16, failing_after: Span, disable_after: Span) -> Result<bool> {
        let script = scripts::WatchFailing { failing_after: failing_after.0, disable_after: disable_after.0 };
        Ok(self.run(self.call(partition, script)).await?.value)
    }

    /// One that has been due for this long.
    pub async fn claim_letter(&self, partition: u16, wait: Span) -> Result<Option<Letter>> {
        let script = scripts::ClaimLetter { wait: wait.0, again_after: AGAIN_AFTER.0 };
        let reply = self.run(self.call(partition, script)).await?;
        let tenant = reply.value.tenant.and_then(|name| TenantId::parse(&name).ok());
        let outage = Outage::from_bytes(&reply.value.outage).unwrap_or_default();
        Ok(tenant.map(|tenant| Letter { tenant, claimed_at: reply.now, outage }))
    }

    pub async fn finish_letter(&self, Letter { tenant, outage, .. }: Letter) -> Result<()> {
        let script = scripts::FinishLetter { tenant: tenant.to_string(), outage: outage.to_bytes() };
        self.run(self.call(self.partition_of(&tenant), script)).await.map(drop)
    }

    /// How many tenants have begun to fail since a time, and have had no success after that.
    pub async fn tenants_failing_since(&self, since: Timestamp) -> Result<u64> {
        self.count_latest("-inf".into(), format!("-{}", since.0)).await
    }

    /// How many have had a success since a time, and have not begun to fail after that.
    pub async fn tenants_succeeding_since(&self, since: Timestamp) -> Result<u64> {
        self.count_latest(since.0.to_string(), "+inf".into()).await
    }

    async fn count_latest(&self, low: String, high: String) -> Result<u64> {
        let each =
            self.run_everywhere::<u64>(|partition| self.read(partition, "ZCOUNT", "latest").arg(&low).arg(&high));
        Ok(each.await?.into_iter().sum())
    }
}
