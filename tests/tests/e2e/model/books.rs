//! Works out from Redis's own keys what each tenant should be charged, and compares that with what it is.

use super::{steps::TENANTS, world::World};
use crate::prelude::*;
use std::collections::{BTreeMap, HashMap};

/// Every kind of key, by what pays for it. One that is not here could be filled for free.
const BACKLOG_AND_HISTORY: &str = "log e events due waiting batches failed skipped erased gone leases delivered undelivered \
    unmatched outbox journal holes";
const IDS: &str = "ids many_ids reserved last_reserved remembering";
const SETTINGS: &str = "subs state unique tenant changes replays keys declared alias";
const ITEMS: &str = "items grant reply lapsing";
/// These have an entry for each tenant or subscription, which its fixed cost covers.
const INDEXES: &str = "usage tenants versions ready ready_ahead timers agenda trouble expiry holders withheld sources \
    listed watched latest outages letters";
/// Each is bounded by a share of the budget, and drops its oldest.
const USAGE_AND_AUDIT: &str = "day audit audit_sources audited";
/// Of a fixed size, but for the last three: a few bytes for a minute after an erasure, and for up to a week after a
/// tenant has gone.
const OWN: &str = "meta intake archiver sessions sessions_seen erasing deleted fences";

/// What Redis spends on each of these beyond its bytes.
const RECORD: usize = 128;
const EVENT: usize = 224;
const SUBSCRIPTION: usize = 1024;
const KEY: usize = 256;
const REPLAY: usize = 128;
const CHANGE: usize = 96;
const REPORT: usize = 160;

/// The bytes of a delivery's record before its attempts, and of a remembered id.
const RECORD_HEAD: usize = 46;
const ID_ENTRY: usize = 16;
/// The bytes of an entry in a list of unmatched events before its hashes, and of each of those.
const UNMATCHED_HEAD: usize = 12;
const EVENT_HASH: usize = 20;

#[derive(Debug, Default, PartialEq)]
struct Account {
    records: usize,
    leased: usize,
    /// With items, which may be pointers to keys.
    settings_and_items: usize,
    reports: usize,
    ids: usize,
}

struct Usage {
    account: Account,
    pending: usize,
    bytes: usize,
    held: usize,
}

fn floats(raw: &[u8]) -> Vec<usize> {
    let whole = |value: f64| usize::try_from(value as i64).expect("a charge is negative");
    raw.as_chunks().0.iter().map(|bytes| whole(f64::from_be_bytes(*bytes))).collect()
}

fn number(raw: &[u8]) -> usize {
    u32::from_be_bytes(*raw.first_chunk().unwrap()) as usize
}

impl Usage {
    fn read(raw: &[u8]) -> Self {
        let (amounts, counts) = raw.split_at(12 * 8);
        let [bytes, _, pending, leased, _, records, held, _, settings, items, reservations, reports] =
            floats(amounts).try_into().unwrap();
        let ids = number(counts) + number(&counts[8..]);
        let account = Account { records, leased, settings_and_items: settings + items + reservations, reports, ids };
        Self { account, pending, bytes, held }
    }
}

struct Books<'a> {
    world: &'a World,
    redis: redis::Connection,
    /// Without the partition's prefix.
    keys: Vec<String>,
}

impl<'a> Books<'a> {
    fn open(world: &'a World) -> Self {
        let rig = &world.product.rig;
        let prefix = world.product.key("");
        let keys = rig.keys().iter().map(|key| key.strip_prefix(&prefix).unwrap().to_owned()).collect();
        Self { world, redis: redis::Client::open(&*rig.redis_url).unwrap().get_connection().unwrap(), keys }
    }

    fn ask<T: redis::FromRedisValue>(&mut self, command: &str, key: &str, rest: &[&str]) -> T {
        redis::cmd(command).arg(self.world.product.key(key)).arg(rest).query(&mut self.redis).unwrap()
    }

    fn members(&mut self, key: &str) -> Vec<Vec<u8>> {
        self.ask("ZRANGE", key, &["0", "-1"])
    }

    fn starting(&self, prefix: &str) -> Vec<String> {
        self.keys.iter().filter(|key| key.starts_with(prefix)).cloned().collect()
    }

    fn settings(&mut self, tenant: &str) -> usize {
        let mut cost = self.members(&format!("changes:{tenant}")).len() * CHANGE;
        for sid in self.ask::<Vec<String>>("ZRANGE", &format!("tenant:{tenant}"), &["0", "-1"]) {
            cost += SUBSCRIPTION + self.ask::<usize>("HSTRLEN", "subs", &[&sid]);
            cost += REPLAY * self.ask::<usize>("HLEN", &format!("replays:{sid}"), &[]);
        }
        for id in self.ask::<Vec<String>>("ZRANGE", &format!("keys:{tenant}"), &["0", "-1"]) {
            cost += KEY + self.ask::<usize>("HSTRLEN", "keys", &[&id]);
        }
        cost + self.ask::<Option<Vec<u8>>>("GET", &format!("declared:{tenant}"), &[]).map_or(0, |raw| number(&raw))
    }

    fn items(&mut self, tenant: &str) -> usize {
        let mut cost = 0;
        for list in self.starting("items:").iter().filter(|list| list.ends_with(tenant)) {
            for charge in self.members(list) {
                let name = std::str::from_utf8(&charge[4..]).unwrap();
                assert!(number(&charge) > name.len() + self.ask::<usize>("STRLEN", name, &[]));
                cost += number(&charge);
            }
        }
        cost
    }

    fn ids(&mut self, tenant: &str) -> usize {
        let mut bytes = 0;
        for table in self.starting("ids:").iter().filter(|table| table.ends_with(tenant)) {
            let mut buckets: HashMap<String, Vec<u8>> = self.ask("HGETALL", table, &[]);
            buckets.remove("swept");
            bytes += buckets.values().map(Vec::len).sum::<usize>();
        }
        bytes / ID_ENTRY
    }

    /// Returns each tenant's account, and the bytes of history and backlog that they hold together.
    fn work_out(&mut self) -> (BTreeMap<String, Account>, usize) {
        let mut accounts = BTreeMap::new();
        for tenant in TENANTS {
            let settings_and_items = self.settings(tenant) + self.items(tenant);
            accounts
                .insert(tenant.to_owned(), Account { settings_and_items, ids: self.ids(tenant), ..Account::default() });
        }
        let owners = &self.world.owners;
        let owner = |key: &[u8]| owners[&(number(key) as u32)].as_str();
        let mut held = 0;
        for (key, record) in self.ask::<HashMap<Vec<u8>, Vec<u8>>>("HGETALL", "log", &[]) {
            accounts.get_mut(owner(&key)).unwrap().records += 1;
            held += RECORD + record.len() - RECORD_HEAD;
        }
        for lease in self.members("leases") {
            accounts.get_mut(owner(&lease)).unwrap().leased += 1;
        }
        for key in self.starting("e:") {
            let event: Vec<u8> = self.ask("GET", &key, &[]);
            held += EVENT + event.len();
        }
        for (tenant, account) in &mut accounts {
            let entries: Vec<Vec<u8>> = self.ask("LRANGE", &format!("unmatched:{tenant}"), &["0", "-1"]);
            let unmatched: usize = entries.iter().map(|entry| (entry.len() - UNMATCHED_HEAD) / EVENT_HASH).sum();
            account.records += unmatched;
            held += unmatched * RECORD;
        }
        for entry in self.ask::<Vec<String>>("ZRANGE", "outbox", &["0", "-1"]) {
            let report: Value = serde_json::from_str(&entry[entry.find('{').unwrap()..]).unwrap();
            accounts.get_mut(report["tenant"].as_str().unwrap()).unwrap().reports += REPORT + entry.len();
        }
        accounts.retain(|_, account| *account != Account::default());
        (accounts, held)
    }
}

fn kind_of(key: &str) -> &str {
    key.split(':').next().unwrap()
}

pub async fn check(world: &World) {
    let mut books = Books::open(world);
    let known = [BACKLOG_AND_HISTORY, IDS, SETTINGS, ITEMS, INDEXES, USAGE_AND_AUDIT, OWN].join(" ");
    for key in &books.keys {
        assert!(known.split(' ').any(|kind| kind == kind_of(key)), "no account pays for {key}");
    }
    let stored: BTreeMap<String, Vec<u8>> = books.ask("HGETALL", "usage", &[]);
    let usages = BTreeMap::from_iter(stored.into_iter().map(|(tenant, raw)| (tenant, Usage::read(&raw))));
    let sum = |field: fn(&Usage) -> usize| usages.values().map(field).sum::<usize>();

    let totals = world.product.store.totals().await.unwrap();
    assert_eq!(sum(|usage| usage.pending) as f64, totals.pending - totals.parked);
    assert_eq!(sum(|usage| usage.account.leased) as f64, totals.leased);
    assert!(usages.values().all(|usage| (usage.pending == 0) == (usage.bytes == 0)), "bytes are pending alone");

    let (accounts, held) = books.work_out();
    assert_eq!(sum(|usage| usage.held), held);
    assert_eq!(BTreeMap::from_iter(usages.into_iter().map(|(tenant, usage)| (tenant, usage.account))), accounts);
}

/// Once every tenant has been deleted.
pub fn check_nothing_is_left(world: &World) {
    let mut books = Books::open(world);
    let mut left = books.keys.clone();
    // Redis expires a key by its own clock, which the walk does not move.
    let lasting = [OWN, USAGE_AND_AUDIT].join(" ");
    left.retain(|key| !lasting.split(' ').any(|kind| kind == kind_of(key)) && books.ask::<i64>("PTTL", key, &[]) < 0);
    assert_eq!(left, Vec::<String>::new());
    let totals = floats(&books.ask::<Vec<u8>>("HGET", "meta", &["totals"]));
    let [backlog, held, standing] = [11, 12, 19].map(|field| totals[field]);
    assert_eq!([backlog, held, standing], [0; 3]);
}
