//! Which tenants there are, and deleting one.

use crate::{Result, Store, scripts};
use tallyhook_core::{TenantId, Timestamp};

impl Store {
    /// Tenants that have a subscription, a key or a record, by name.
    pub async fn tenants(&self, after: &str, limit: usize) -> Result<Vec<String>> {
        let call =
            |p| self.plain(p, "ZRANGEBYLEX", "tenants").arg(format!("({after}")).arg(&["+", "LIMIT", "0"]).arg(limit);
        let mut names = self.run_everywhere::<Vec<String>>(call).await?.concat();
        names.sort();
        names.truncate(limit);
        Ok(names)
    }

    pub async fn has_tenant(&self, tenant: &TenantId) -> Result<bool> {
        let call = self.plain(self.partition_of(tenant), "ZSCORE", "tenants").arg(tenant.as_str());
        Ok(self.run::<Option<f64>>(call).await?.value.is_some())
    }

    /// Tells the tenant's own partition that it has a record, and so exists even with nothing else.
    pub async fn declare_tenant(&self, tenant: &TenantId) -> Result<()> {
        let partition = self.partition_of(tenant);
        self.run::<redis::Value>(self.plain(partition, "SET", &format!("declared:{tenant}")).arg("")).await?;
        self.run_durably::<u64>(self.plain(partition, "ZADD", "tenants").arg(0).arg(tenant.as_str())).await.map(drop)
    }

    pub async fn alias_of(&self, name: &TenantId) -> Result<Option<TenantId>> {
        let call = self.plain::<Option<String>>(self.partition_of(name), "GET", &format!("alias:{name}"));
        Ok(self.run(call).await?.value.and_then(|tenant| TenantId::parse(&tenant).ok()))
    }

    /// Lets producers take `name` for a tenant, or no longer.
    pub async fn set_alias(&self, name: &TenantId, tenant: Option<&TenantId>) -> Result<()> {
        let script =
            scripts::SetAlias { name: name.to_string(), tenant: tenant.map(TenantId::to_string).unwrap_or_default() };
        self.run_durably(self.call(self.partition_of(name), script)).await.map(drop)
    }

    /// Ends its keys and subscriptions. What they held is freed in the background.
    pub async fn delete_tenant(&self, tenant: &TenantId) -> Result<()> {
        let step = || self.call(self.partition_of(tenant), scripts::DeleteTenant { tenant: tenant.to_string() });
        while !self.run_durably(step()).await?.value.done {}
        Ok(())
    }

    /// Whatever it had up to this time is gone. It is known for a week, and is otherwise 0.
    pub async fn tenant_deleted_at(&self, tenant: &TenantId) -> Result<Timestamp> {
        let time: Option<u64> =
            self.run(self.plain(self.partition_of(tenant), "GET", &format!("deleted:{tenant}"))).await?.value;
        Ok(Timestamp(time.unwrap_or_default()))
    }
}
