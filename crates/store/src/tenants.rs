//! Which tenants there are, and deleting one.

use crate::schema::{codec::Code, codes::ItemKind};
use crate::{
    Result, Store,
    call::Call,
    schema::{codec::Record, layouts::Declaration},
    scripts,
};
use redis::Value;
use tallyhook_core::{TenantId, Timestamp, tenant::Tenant};

/// About what Redis spends on a tenant's record, its handles and its aliases, beyond the record's bytes.
const RECORD_COST: usize = 1024;

impl Store {
    /// Tenants that have a subscription, a key or a record, by name.
    pub async fn tenants(&self, after: &str, limit: usize) -> Result<Vec<String>> {
        let mut names = self.run_everywhere(|partition| self.tenants_of(partition, after, limit)).await?.concat();
        names.sort();
        names.truncate(limit);
        Ok(names)
    }

    pub(crate) fn tenants_of(&self, partition: u16, after: &str, limit: usize) -> Call<Vec<String>> {
        self.read(partition, "ZRANGEBYLEX", "tenants").arg(format!("({after}")).arg(&["+", "LIMIT", "0"]).arg(limit)
    }

    pub async fn count_tenants(&self) -> Result<u64> {
        Ok(self.run_everywhere::<u64>(|partition| self.read(partition, "ZCARD", "tenants")).await?.into_iter().sum())
    }

    pub async fn has_tenant(&self, tenant: &TenantId) -> Result<bool> {
        let call = self.read(self.partition_of(tenant), "ZSCORE", "tenants").arg(tenant.as_str());
        Ok(self.run::<Option<f64>>(call).await?.value.is_some())
    }

    /// Tells the tenant's own partition that it has a record, and so exists even with nothing else.
    pub async fn declare_tenant(&self, record: &Tenant) -> Result<()> {
        self.run_durably(self.declaration(record, false)).await.map(drop)
    }

    pub(crate) fn declaration(&self, record: &Tenant, only_upgrade: bool) -> Call<Value> {
        let aliases: Vec<_> = record.aliases().iter().map(TenantId::to_string).collect();
        let cost = RECORD_COST + serde_json::json!(record).to_string().len();
        let declaration = Declaration { cost: cost as u32, aliases: aliases.join("/") }.to_bytes();
        let script = scripts::DeclareTenant { tenant: record.id.to_string(), declaration, only_upgrade };
        self.call(self.partition_of(&record.id), script)
    }

    pub async fn alias_of(&self, name: &TenantId) -> Result<Option<TenantId>> {
        let call = self.read::<Option<String>>(self.partition_of(name), "GET", &format!("alias:{name}"));
        Ok(self.run(call).await?.value.and_then(|tenant| TenantId::parse(&tenant).ok()))
    }

    /// Lets producers take `name` for a tenant, or no longer.
    pub async fn set_alias(&self, name: &TenantId, tenant: &TenantId, holds: bool) -> Result<()> {
        let script = scripts::SetAlias { name: name.to_string(), tenant: tenant.to_string(), ends: !holds };
        self.run_durably(self.call(self.partition_of(name), script)).await.map(drop)
    }

    /// Whether it has portal links, which alone do not make it exist.
    pub async fn has_links(&self, tenant: &TenantId) -> Result<bool> {
        let list = format!("items:{}:{tenant}", ItemKind::Link.code());
        Ok(self.run(self.read(self.partition_of(tenant), "EXISTS", &list)).await?.value)
    }

    /// Ends its keys and subscriptions. What they held is freed in the background.
    pub async fn delete_tenant(&self, tenant: &TenantId) -> Result<()> {
        self.end_own_keys(tenant, |_| true).await?;
        let step = || self.call(self.partition_of(tenant), scripts::DeleteTenant { tenant: tenant.to_string() });
        while !self.run_durably(step()).await?.value {}
        Ok(())
    }

    /// Whatever it had up to this time is gone. It is known for a week, and is otherwise 0.
    pub async fn tenant_deleted_at(&self, tenant: &TenantId) -> Result<Timestamp> {
        let time: Option<u64> =
            self.run(self.read(self.partition_of(tenant), "GET", &format!("deleted:{tenant}"))).await?.value;
        Ok(Timestamp(time.unwrap_or_default()))
    }
}
