//! Whether a Redis is fit to hold deliveries.

use crate::{
    Call, Config, Error, Memory, Result,
    link::Link,
    memory::{Info, info},
    parse,
    schema::scripts::CheckRights,
};
use redis::Value;
use std::collections::HashMap;

/// A check of Redis's own settings. Each finding names its fix.
#[derive(Debug, Default)]
pub struct Server {
    /// Like `Valkey 9.1.2`.
    pub version: String,
    pub memory: Memory,
    /// Tallyhook will not run with these.
    pub faults: Vec<String>,
    /// It starts with these, but they will stop it sooner or later.
    pub hazards: Vec<String>,
    /// These put confirmed events at risk.
    pub warnings: Vec<String>,
    /// So do these, unless there is an archive.
    pub unsynced: Vec<String>,
    /// Some node is older than 7.2, and cannot tell what its replicas have on disk.
    pub lacks_waitaof: bool,
}

async fn forbidden_commands(link: &Link, config: &Config) -> Result<Vec<String>> {
    let call = Call::<Value>::unmarked(&CheckRights {}, &config.namespace, 0);
    let (_, _, forbidden, _): (Value, Value, _, Value) = parse(link.run(vec![call.command], 0).await.remove(0)?)?;
    Ok(forbidden)
}

impl Server {
    pub async fn inspect(config: &Config) -> Result<Self> {
        let link = Link::new(config.address.clone());
        let mut found = Self::default();
        for node in info(&link, &["default"]).await? {
            found.review(&node, config);
        }
        let settings = redis::cmd("CONFIG").arg("GET").arg("*appendfsync*").clone();
        // Managed services may refuse CONFIG.
        for reply in link.on_primaries(settings).await.unwrap_or(vec![Value::Nil]) {
            found.review_sync(&parse(reply).unwrap_or_default());
        }
        found.warnings.extend(config.address.warning());
        let forbidden = forbidden_commands(&link, config).await.unwrap_or_default();
        if !forbidden.is_empty() {
            let rules = Vec::from_iter(forbidden.iter().map(|command| format!("+{}", command.to_lowercase())));
            found.hazards.push(format!(
                "Redis's ACL forbids what Tallyhook needs. Add `{}` to the user's rules.",
                rules.join(" ")
            ));
        }
        for list in [&mut found.faults, &mut found.hazards, &mut found.warnings, &mut found.unsynced] {
            list.sort();
            list.dedup();
        }
        Ok(found)
    }

    /// The warnings that apply. With an archive, Redis may lose what it has.
    pub fn risks(&self, has_archive: bool) -> impl Iterator<Item = &String> {
        self.warnings.iter().chain(self.unsynced.iter().filter(move |_| !has_archive))
    }

    /// The faults as one error.
    pub fn fitness(&self) -> Result<()> {
        if self.faults.is_empty() { Ok(()) } else { Err(Error::Unfit(self.faults.join(" "))) }
    }

    fn review(&mut self, node: &Info, config: &Config) {
        // Valkey also claims the version of Redis that it came from.
        let version = node.text("redis_version");
        self.version = match node.text("valkey_version") {
            "" => format!("Redis {version}"),
            own => format!("Valkey {own}"),
        };
        if version.split('.').next().and_then(|major| major.parse::<u32>().ok()).is_some_and(|major| major < 7) {
            self.faults.push(format!("Redis is version {version}; upgrade it to 7.0 or later."));
        }
        self.lacks_waitaof |= version.split('.').map_while(|part| part.parse::<u32>().ok()).lt([7, 2]);
        self.memory = self.memory.fuller(node.memory(config.memory_budget));
        if !self.memory.has_budget() {
            self.hazards.push(
                "Redis does not say how much memory it has, so Tallyhook would fill it. Set TALLYHOOK_MEMORY_BUDGET."
                    .into(),
            );
        }
        if node.text("role") == "slave" {
            self.hazards
                .push("Redis is a replica, and takes no writes. Lead TALLYHOOK_REDIS_URL to its primary.".into());
        }
        if node.text("cluster_enabled") == "1" && !config.address.is_cluster() {
            self.hazards.push(
                "Redis is a cluster, and through a plain URL Tallyhook reaches only one node of it. Start \
                 TALLYHOOK_REDIS_URL with redis+cluster:// or rediss+cluster://."
                    .into(),
            );
        }
        let policy = node.text("maxmemory_policy");
        if !matches!(policy, "noeviction" | "") {
            self.faults.push(format!(
                "Redis may evict deliveries, as its maxmemory-policy is {policy}. Set `maxmemory-policy noeviction`."
            ));
        }
        if node.text("aof_enabled") != "1" {
            self.unsynced.push(
                "Redis keeps no append-only file, so a restart LOSES CONFIRMED EVENTS. Set `appendonly yes` and \
                 `appendfsync always`."
                    .into(),
            );
        }
        let replicas = node.number("connected_slaves");
        if replicas < config.replicas.into() {
            self.warnings.push(format!(
                "Redis has {replicas} replicas, so nothing moves. Add one, or lower TALLYHOOK_REDIS_REPLICAS."
            ));
        }
    }

    fn review_sync(&mut self, settings: &HashMap<String, String>) {
        match settings.get("appendfsync").map(String::as_str) {
            Some("always") => {}
            Some(other) => self.unsynced.push(format!(
                "Redis does not sync every write (appendfsync is {other}), so a crash CAN LOSE CONFIRMED EVENTS. \
                 Set `appendfsync always`."
            )),
            None => self.unsynced.push(
                "Redis would not say whether it syncs every write. Make sure that `appendfsync always` is set.".into(),
            ),
        }
        if settings.get("no-appendfsync-on-rewrite").is_some_and(|value| value == "yes") {
            self.unsynced
                .push("Redis stops syncing while it rewrites its log. Set `no-appendfsync-on-rewrite no`.".into());
        }
    }
}
