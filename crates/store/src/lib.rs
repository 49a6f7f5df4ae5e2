//! Tallyhook's state in Redis. Each transition is a script in `lua/`; each module here wraps a few of
//! them in typed functions, so that callers see no key.

mod accept;
mod batch;
mod error;
mod exchange;
mod keys;
mod link;
mod log;
mod marker;
mod overview;
mod records;
mod scripts;
mod seal;
mod server;
mod subscriptions;
mod target;
mod trim;
mod upkeep;

pub use accept::{Backlog, Caps, Fate, Intake, Intaken, Route, Routes};
pub use error::Error;
pub use exchange::{Claim, Ending, Job, Lease, Outcome, Rules, Sign, Source, Turn, Work};
pub use keys::Key;
pub use log::{Entry, Page, Query, Replayed};
pub use overview::Sample;
pub use seal::MasterKey;
pub use server::{Memory, Server};
pub use subscriptions::{Action, Place, Save, Saved, State, Steered, Stored};
pub use target::Target;
pub use trim::Oldest;
pub use upkeep::{Report, Tick, Totals};

use link::Link;
use redis::{Cmd, FromRedisValue, ToRedisArgs, Value};
use scripts::Script;
use seal::Cipher;
use std::sync::Arc;
use tallyhook_core::{TenantId, Timestamp, health::Part, ids};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone)]
pub struct Config {
    pub target: Target,
    pub namespace: String,
    pub partitions: u16,
    pub master_key: MasterKey,
    /// Tried if `master_key` does not fit, and then replaced by it.
    pub previous_master_key: Option<MasterKey>,
    /// How many replicas must have a number before it is acknowledged or sent.
    pub replicas: u16,
    /// Bytes of each Redis server that Tallyhook may fill; by default a share of what it has.
    pub memory_budget: Option<u64>,
}

/// A handle on one installation's data. Clones share a connection, which is made again when it fails.
#[derive(Clone)]
pub struct Store {
    link: Arc<Link>,
    shared: Arc<Shared>,
}

struct Shared {
    config: Config,
    epoch: String,
    cipher: Cipher,
    damage: Part,
}

/// A script's result, with Redis's time when it ran.
struct Reply<T> {
    now: Timestamp,
    value: T,
}

/// One run of a script on one partition.
struct Call {
    script: &'static Script,
    /// Decides the cluster node.
    key: String,
    command: Cmd,
    /// Shares a transaction, and so a disk sync, with the call before it.
    joined: bool,
}

impl Call {
    fn new(script: &'static Script, namespace: &str, partition: u16, epoch: &str) -> Self {
        let key = key_name(namespace, partition, "meta");
        let mut command = redis::cmd("EVALSHA");
        command.arg(&script.hash).arg(2).arg(&key).arg(key_name(namespace, partition, "fence")).arg(epoch);
        Self { script, key, command, joined: false }
    }

    fn arg(mut self, value: impl ToRedisArgs) -> Self {
        self.command.arg(value);
        self
    }
}

fn key_name(namespace: &str, partition: u16, name: &str) -> String {
    format!("{namespace}:{{{partition}}}:{name}")
}

impl Store {
    /// Connects, and checks or creates the installation's markers.
    pub async fn open(config: Config) -> Result<Self> {
        let link = Arc::new(Link::new(config.target.clone()));
        let (epoch, cipher) = marker::open(&link, &config).await?;
        Ok(Self { link, shared: Arc::new(Shared { config, epoch, cipher, damage: Part::new("records") }) })
    }

    /// The same store on a connection of its own, so that one role's bulk does not delay another.
    pub fn apart(&self) -> Self {
        Self { link: Arc::new(Link::new(self.shared.config.target.clone())), shared: self.shared.clone() }
    }

    pub fn partitions(&self) -> u16 {
        self.shared.config.partitions
    }

    pub fn partition_of(&self, tenant: &TenantId) -> u16 {
        ids::place(tenant.as_str(), self.partitions())
    }

    /// Redis's time, which all instances share.
    pub async fn now(&self) -> Result<Timestamp> {
        Ok(self.run::<Value>(self.plain(0, "EXISTS", "meta")).await?.now)
    }

    /// A random id that tells which partition holds its owner.
    fn new_id(&self, kind: &str, tenant: &TenantId, length: usize) -> String {
        format!("{kind}_{:02x}{}", self.partition_of(tenant), ids::random_text(length))
    }

    fn partition_of_id(&self, id: &str) -> Option<u16> {
        let digits = id.split_once('_')?.1.get(..2)?;
        u16::from_str_radix(digits, 16).ok().filter(|partition| *partition < self.partitions())
    }

    fn call(&self, script: &'static Script, partition: u16) -> Call {
        Call::new(script, &self.shared.config.namespace, partition, &self.shared.epoch)
    }

    fn plain(&self, partition: u16, command: &str, key: &str) -> Call {
        self.call(&scripts::PLAIN, partition).arg(command).arg(key)
    }

    async fn run<T: FromRedisValue>(&self, call: Call) -> Result<Reply<T>> {
        self.read_reply(self.link.run_one(call, 0).await)
    }

    /// Like `run`, for a change that must survive a failover.
    async fn run_durably<T: FromRedisValue>(&self, call: Call) -> Result<Reply<T>> {
        self.read_reply(self.link.run_one(call, self.shared.config.replicas).await)
    }

    /// Sends the calls together, so that they share round trips and disk syncs.
    async fn run_all<T: FromRedisValue>(&self, calls: Vec<Call>, replicas: u16) -> Vec<Result<Reply<T>>> {
        self.link.run(calls, replicas).await.into_iter().map(|raw| self.read_reply(raw)).collect()
    }

    /// Runs a call on each of these partitions, and fails if any does.
    async fn run_on<T: FromRedisValue>(
        &self,
        partitions: impl Iterator<Item = u16>,
        call: impl Fn(u16) -> Call,
    ) -> Result<Vec<T>> {
        let replies = self.run_all(partitions.map(call).collect(), 0).await;
        replies.into_iter().map(|reply| Ok(reply?.value)).collect()
    }

    async fn run_everywhere<T: FromRedisValue>(&self, call: impl Fn(u16) -> Call) -> Result<Vec<T>> {
        self.run_on(0..self.partitions(), call).await
    }

    /// Checks that every partition can be reached, takes writes, and still has its data.
    pub async fn check(&self) -> Result<()> {
        self.run_everywhere::<Value>(|partition| self.plain(partition, "EXISTS", "meta")).await.map(drop)
    }

    fn read_reply<T: FromRedisValue>(&self, raw: Result<Value>) -> Result<Reply<T>> {
        let (now, faults, value): (u64, Vec<String>, T) = parse(raw?)?;
        if let Some(first) = faults.into_iter().next() {
            self.shared.damage.down(Error::Unreadable(first));
        }
        Ok(Reply { now: Timestamp(now), value })
    }
}

fn parse<T: FromRedisValue>(value: Value) -> Result<T> {
    // The library's own message quotes the value, which may be a payload.
    T::from_redis_value(value).map_err(|_| Error::Unreadable("a reply".into()))
}
