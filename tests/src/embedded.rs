//! The stores of one installation, opened in the test's own process with one partition and a clock that stands still.

use crate::{
    postgres::OwnPostgres,
    rig::{MASTER_KEY, Rig},
};
use tallyhook_archive::Day;
use tallyhook_core::{Event, Span, Subscription, TenantId, Timestamp, subscription::Spec};
use tallyhook_history::{History, IdQuestion};
use tallyhook_store::{
    Address, Admission, Backlog, Claim, Config, MasterKey, Offer, Origin, Outcome, Poll, Rules, Save, Saved, Session,
    Store, Stored, Tick,
};

pub struct Embedded {
    pub rig: Rig,
    pub store: Store,
    pub history: History,
    pub now: Timestamp,
}

pub fn store_config(rig: &Rig, partitions: u16) -> Config {
    Config {
        address: Address::parse(&rig.redis_url, None, &rig.namespace).unwrap(),
        namespace: rig.namespace.clone(),
        partitions,
        master_key: MasterKey::parse(MASTER_KEY).unwrap(),
        previous_master_key: None,
        replicas: 0,
        memory_budget: None,
        backlog: Backlog::default(),
    }
}

/// A subscription's backlog is capped at `cap` bytes.
pub async fn open_history(rig: &Rig, archive_url: Option<String>, cap: u64) -> History {
    let backlog = Backlog { subscription: Some(cap), ..Backlog::default() };
    let config = Config { backlog, ..store_config(rig, 1) };
    let archive = archive_url.map(|url| tallyhook_archive::Config {
        address: tallyhook_archive::Address::parse(&url, None, tallyhook_archive::Setting::Archive).unwrap(),
        namespace: rig.namespace.clone(),
        retention: Span::hours(24 * 30),
        connections: 4,
    });
    History::open(config, archive.as_ref()).await.unwrap()
}

impl Embedded {
    pub async fn open(rig: Rig, postgres: Option<&OwnPostgres>, cap: u64, now: Timestamp) -> Self {
        let history = open_history(&rig, postgres.map(|postgres| postgres.setup.url()), cap).await;
        let store = history.store().clone();
        store.set_witnessed([1 << 40]);
        let mut embedded = Self { rig, store, history, now };
        embedded.advance(Span(0));
        if postgres.is_some() {
            embedded.history.enrol(0, 0).await.unwrap();
        }
        embedded
    }

    pub fn key(&self, name: &str) -> String {
        format!("{}:{{0}}:{name}", self.rig.namespace)
    }

    pub fn advance(&mut self, by: Span) {
        self.now = self.now + by;
        self.rig.redis::<()>(&["HSET", &self.key("meta"), "frozen_at", &self.now.0.to_string()]);
    }

    pub async fn ticks(&self) -> Vec<Tick> {
        self.store.tick(&[0]).await.into_iter().map(Result::unwrap).collect()
    }

    pub fn default_spec() -> Spec {
        let defaults = tallyhook_dialects::defaults(tallyhook_dialects::ALL[0], &Default::default());
        Spec { url: "http://127.0.0.1:1/".into(), ..defaults }
    }

    pub async fn subscribe(&self, tenant: &TenantId, spec: Spec) -> Stored {
        let id = self.store.new_subscription_id(tenant);
        self.save(&Subscription::new(id, tenant.clone(), spec, Default::default()), 0).await
    }

    pub async fn save(&self, subscription: &Subscription, replaces: u32) -> Stored {
        let save = Save {
            subscription,
            replaces,
            status: tallyhook_core::subscription::Status::Active,
            imported: Default::default(),
            unique: &[],
            limit: 100,
            new_endpoint: replaces == 0,
            confirm: false,
        };
        let Saved::Done(stored) = self.store.save(save).await.unwrap() else { panic!("it was not saved") };
        stored
    }

    pub async fn read(&self, stored: &Stored) -> Stored {
        self.store.subscription(&stored.subscription.id).await.unwrap().unwrap()
    }

    pub async fn offer(&self, event: &Event, sids: &[u32]) -> Admission {
        self.offer_all(std::slice::from_ref(event), sids).await[0]
    }

    /// One tenant's events in as few scripts as it can, as a producer that never waits for the archive.
    pub async fn offer_all(&self, events: &[Event], sids: &[u32]) -> Vec<Admission> {
        let session = Session { queue: 0, id: "test".into() };
        let mut offers =
            Vec::from_iter(events.iter().map(|event| Offer { remember_id: true, ..Offer::aimed(event, sids) }));
        let mut admissions = Vec::new();
        loop {
            let origin = Origin { session: &session, terms: &[self.store.standing(0).seen.term] };
            let accepted = self.store.accept(&offers[admissions.len()..], Some(origin), None).await;
            let answers = accepted.admissions.into_iter().map(Result::unwrap);
            admissions.extend(answers.take_while(|admission| *admission != Admission::AskArchive));
            self.store.waive(&[(0, accepted.marks[&0])]).await.unwrap();
            let Some(next) = offers.get_mut(admissions.len()) else { return admissions };
            let question =
                IdQuestion { event: next.event.clone().into(), since: Timestamp(u64::MAX), or_pending: true };
            next.archived = self.history.look_up_ids(&[question]).await.unwrap()[0].archived;
        }
    }

    /// Reports outcomes, and leases what is ready.
    pub async fn poll(&self, outcomes: Vec<Outcome>) -> Claim {
        self.poll_for(64, outcomes).await
    }

    pub async fn poll_for(&self, requests: usize, outcomes: Vec<Outcome>) -> Claim {
        let rules = Rules {
            tenant_in_flight: 100,
            tenant_bytes_in_flight: 1 << 30,
            nearly_full: false,
            disable_after: Span::hours(1),
        };
        let poll = Poll { partition: 0, outcomes, requests, bytes: 1 << 20 };
        self.store.poll(&[poll], rules).await.remove(0).unwrap()
    }

    /// Copies the whole journal to the archive, if there is one.
    pub async fn archive(&self) {
        self.archive_through(u64::MAX).await;
    }

    /// The same up to a serial.
    pub async fn archive_through(&self, serial: u64) {
        let Some(archive) = self.history.archive() else { return };
        loop {
            let (journal, receipt) = self.store.journals(&[(0, serial)], "test").await.remove(0).unwrap();
            if journal.entries.is_empty() {
                return;
            }
            archive.make_days(Day::of(self.now)).await.unwrap();
            let written = archive.write(&[journal]).await.unwrap();
            assert_eq!(written.refusals, Vec::<String>::new());
            self.store.trim_journals(vec![receipt], "test").await.unwrap();
        }
    }
}
