//! Tallyhook's state in Redis. Each transition is a script in `lua/scripts/`, declared in `schema/`. Each module here
//! wraps a few of them in typed functions, so that callers see no key.

mod accept;
mod address;
mod archive;
mod attempts;
mod audit;
mod batch;
mod call;
mod changes;
mod connection;
mod error;
mod event_index;
mod events;
mod express;
mod fences;
mod grants;
mod heads;
mod ids;
mod intake;
mod items;
mod journal;
mod keys;
mod letters;
mod library;
mod limits;
mod link;
mod listed;
mod listings;
mod log;
mod loss;
mod marker;
mod memory;
mod migration;
mod missed;
mod outages;
mod overview;
mod pause;
mod poll;
mod recall;
mod records;
mod recovery;
mod replay;
mod replies;
mod resolve;
mod routes;
mod schema;
mod seal;
mod server;
mod sessions;
mod subscriptions;
mod tally;
mod tenant_search;
mod tenants;
mod trim;
mod upkeep;
mod usage;
mod witness;
mod work;

pub use accept::{Accepted, MOST_DELIVERIES, Offer, Origin};
pub use address::Address;
pub use archive::{ArchiveAnswer, ArchiveRequest, Attachment};
pub use changes::Changes;
pub use error::{Account, Error};
pub use event_index::Reserved;
pub use events::{deliveries_of, unpack_payload};
pub use express::{Express, LocalDeliverer, Room};
pub use grants::{Grant, GrantId, GrantKind};
pub use heads::{Head, HeadsChecked};
pub use ids::{DueIds, REMEMBER_IDS};
pub use journal::{Receipt, Seeding};
pub use keys::{AddedKey, Key, KeyReference, KeyTerms};
pub use letters::Letter;
pub use limits::Backlog;
pub use listed::Listed;
pub use log::{Entry, Hole, Page, Query};
pub use memory::{FULL_AT, Memory, TRIM_FROM, TRIM_TO};
pub use missed::Missed;
pub use overview::Sample;
pub use poll::{Claim, Lease, Outcome, Poll, Rules, Task, Version, Work};
pub use recall::Recall;
pub use records::{ImportMark, Put, Record, Versioned};
pub use recovery::{Rebuild, Resumption};
pub use replay::{NewReplay, ReplayAdded, Selection};
pub use replies::{Earlier, Payer};
pub use resolve::Resolved;
pub use routes::{Holder, Route, Routes};
pub use schema::codes::{
    Admission, Archived, Disposition, EndpointHealth, Hold, IdTable, Listing, Phase, Purpose, Reservation, Stage,
    Warning,
};
pub use schema::constants::SUBSCRIPTIONS_AT_ONCE;
pub use schema::scripts::{Reopening, Status, Stretch, Tick};
pub use seal::MasterKey;
pub use server::Server;
pub use sessions::{Presence, Session};
pub use subscriptions::{Action, Controlled, Imported, Location, Save, Saved, State, Stored};
pub use trim::{Expired, Oldest};
pub use upkeep::{Report, Totals};
pub use witness::{Safety, Securer, Standing, UNWITNESSED_EVENTS};
pub use work::Progress;

use call::{Call, key_name};
use link::Link;
use redis::{FromRedisValue, Value};
use schema::{
    scripts,
    signature::{Rest, Script},
};
use seal::Cipher;
use std::sync::{Arc, Mutex};
use tallyhook_core::{
    TenantId, Timestamp,
    health::Part,
    recovery::{Identity, Mark},
};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone)]
pub struct Config {
    pub address: Address,
    pub namespace: String,
    pub partitions: u16,
    pub master_key: MasterKey,
    /// Tried if `master_key` does not fit, and then replaced by it.
    pub previous_master_key: Option<MasterKey>,
    /// How many replicas must have a number before it is acknowledged or sent.
    pub replicas: u16,
    /// Bytes of each Redis server that Tallyhook may fill; by default a share of what it has.
    pub memory_budget: Option<u64>,
    pub backlog: Backlog,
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
    has_archive: bool,
    witness: witness::Witness,
    /// By partition.
    readings: Mutex<Vec<memory::Reading>>,
}

/// A script's result, with Redis's time when it ran.
struct Reply<T> {
    now: Timestamp,
    value: T,
    mark: Mark,
}

impl Store {
    /// Connects, and checks or creates the installation's markers, and migrates what an earlier version stored.
    pub async fn open(config: Config) -> Result<Self> {
        Self::open_with(config, false, None).await
    }

    /// The same for a process that has an archive. Given what that knows of the installation, it also opens a Redis
    /// that has lost partitions, so that they can be rebuilt.
    pub async fn open_with(config: Config, has_archive: bool, archived: Option<&Identity>) -> Result<Self> {
        let link = Arc::new(Link::new(config.address.clone()));
        let (epoch, cipher) = marker::open(&link, &config, archived).await?;
        migration::run(&link, &config, &epoch).await?;
        let store = Self::new(link, config, epoch, cipher, has_archive);
        // Otherwise the next start does it.
        unless_recovering(store.declare_tenants_again().await)?;
        Ok(store)
    }

    /// The same without a migration, which old processes would not survive. `None` if one is needed.
    pub async fn open_unchanged(config: Config, archived: Option<&Identity>) -> Result<Option<Self>> {
        let link = Arc::new(Link::new(config.address.clone()));
        let (epoch, cipher) = marker::open(&link, &config, archived).await?;
        let needs_migration = marker::needs_migration(&link, &config).await?;
        Ok((!needs_migration).then(|| Self::new(link, config, epoch, cipher, archived.is_some())))
    }

    fn new(link: Arc<Link>, config: Config, epoch: String, cipher: Cipher, has_archive: bool) -> Self {
        let readings = Mutex::new(vec![Default::default(); config.partitions.into()]);
        let witness = witness::Witness::new(config.partitions);
        let damage = Part::new("records");
        Self { link, shared: Arc::new(Shared { config, epoch, cipher, damage, has_archive, witness, readings }) }
    }

    /// From now on, replicas count only once they have a write on disk, where Redis can tell.
    pub fn wait_for_disks(&self) {
        self.link.wait_for_disks();
    }

    /// The same store on a connection of its own, so that one role's bulk does not delay another.
    pub fn on_own_connection(&self) -> Self {
        Self { link: Arc::new(self.link.on_own_connection()), shared: self.shared.clone() }
    }

    /// A random id that stays the same for as long as the data does.
    pub fn epoch(&self) -> &str {
        &self.shared.epoch
    }

    pub fn partitions(&self) -> u16 {
        self.shared.config.partitions
    }

    pub fn partition_of(&self, tenant: &TenantId) -> u16 {
        tallyhook_core::ids::place(tenant.as_str(), self.partitions())
    }

    /// Redis's time, which all instances share.
    pub async fn now(&self) -> Result<Timestamp> {
        Ok(self.run::<Value>(self.read(0, "EXISTS", "meta")).await?.now)
    }

    /// How far a partition has got just now.
    pub async fn mark(&self, partition: u16) -> Result<Mark> {
        Ok(self.run::<Value>(self.read(partition, "EXISTS", "meta")).await?.mark)
    }

    /// A random id that tells which partition holds its owner.
    fn new_id(&self, kind: &str, tenant: &TenantId, length: usize) -> String {
        format!("{kind}_{:02x}{}", self.partition_of(tenant), tallyhook_core::ids::random_text(length))
    }

    fn partition_of_id(&self, id: &str) -> Option<u16> {
        let digits = id.split_once('_')?.1.get(..2)?;
        u16::from_str_radix(digits, 16).ok().filter(|partition| *partition < self.partitions())
    }

    fn call<S: Script>(&self, partition: u16, script: S) -> Call<S::Reply> {
        Call::new(&script, &self.shared.config.namespace, partition, &self.shared.epoch, self.standing(partition).seen)
    }

    /// An ordinary command that reads one of a partition's keys, behind the marker check. Add its arguments with `arg`.
    fn read<T>(&self, partition: u16, command: &str, key: &str) -> Call<T> {
        let script = scripts::Read { command: command.into(), key: key.into(), rest: Rest };
        Call::new(&script, &self.shared.config.namespace, partition, &self.shared.epoch, self.standing(partition).seen)
    }

    async fn run<T: FromRedisValue>(&self, call: Call<T>) -> Result<Reply<T>> {
        self.run_all(vec![call], 0).await.remove(0)
    }

    /// Like `run`, for a change that must survive a failover.
    async fn run_replicated<T: FromRedisValue>(&self, call: Call<T>) -> Result<Reply<T>> {
        self.run_all(vec![call], self.shared.config.replicas).await.remove(0)
    }

    /// The same, for one that must also outlast Redis if there is an archive.
    async fn run_durably<T: FromRedisValue>(&self, call: Call<T>) -> Result<Reply<T>> {
        let partition = call.partition;
        let reply = self.run_replicated(call).await?;
        self.secure(partition, reply.mark, Safety::Usual).await?;
        Ok(reply)
    }

    /// Sends the calls together, so that they share round trips and disk syncs.
    async fn run_all<T: FromRedisValue>(&self, calls: Vec<Call<T>>, replicas: u16) -> Vec<Result<Reply<T>>> {
        let (partitions, commands): (Vec<_>, Vec<_>) =
            calls.into_iter().map(|call| (call.partition, call.command)).unzip();
        let replies = self.link.run(commands, replicas).await;
        partitions.into_iter().zip(replies).map(|(partition, raw)| self.read_reply(partition, raw)).collect()
    }

    /// Runs a call on each of these partitions, and fails if any does.
    async fn run_on<T: FromRedisValue>(
        &self,
        partitions: impl Iterator<Item = u16>,
        call: impl Fn(u16) -> Call<T>,
    ) -> Result<Vec<T>> {
        let replies = self.run_all(partitions.map(call).collect(), 0).await;
        replies.into_iter().map(|reply| Ok(reply?.value)).collect()
    }

    async fn run_everywhere<T: FromRedisValue>(&self, call: impl Fn(u16) -> Call<T>) -> Result<Vec<T>> {
        self.run_on(0..self.partitions(), call).await
    }

    /// Checks that every partition can be reached, takes writes, and still has its data.
    pub async fn check(&self) -> Result<()> {
        self.run_everywhere::<Value>(|partition| self.read(partition, "EXISTS", "meta")).await.map(drop)
    }

    /// Checks that one partition takes a write, and that its replicas confirm it.
    pub async fn check_partition(&self, partition: u16) -> Result<()> {
        self.run_replicated(self.call(partition, scripts::Touch {})).await.map(drop)
    }

    fn read_reply<T: FromRedisValue>(&self, partition: u16, raw: Result<Value>) -> Result<Reply<T>> {
        let (now, faults, value, mark): (u64, Vec<String>, T, Vec<u8>) =
            parse(raw.map_err(|error| self.explain(error))?)?;
        let mark = witness::unpack_mark(mark);
        self.observe(partition, mark);
        if let Some(first) = faults.into_iter().next() {
            self.shared.damage.down(Error::Unreadable(first));
        }
        Ok(Reply { now: Timestamp(now), value, mark })
    }
}

/// `None` for a call to a partition that is being recovered.
pub fn unless_recovering<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(Error::Recovering) => Ok(None),
        outcome => outcome.map(Some),
    }
}

fn parse<T: FromRedisValue>(value: Value) -> Result<T> {
    // The library's own message quotes the value, which may be a payload.
    T::from_redis_value(value).map_err(|_| Error::Unreadable("a reply".into()))
}
