//! An installation, and a plain model of what it has been told. Each step changes both.

use super::{
    guarantees,
    steps::{Response, Settings, Step, TENANTS, Trinket},
};
use crate::prelude::*;
use std::collections::{BTreeSet, HashMap};
use tallyhook_core::{
    Event, Secret, TenantId,
    delivery::{Attempt, Status},
    ids::{EventHash, random_text},
    retry::Schedule,
    subscription::{Batch, Spec},
    tenant::{Generation, Scope, Tenant},
};
use tallyhook_history::IdSweep;
use tallyhook_store::*;
use tallyhook_tests::embedded::Embedded;

/// Small, so that backlogs are often parked or skipped.
const CAP: u64 = 8000;
const RULES: Rules = Rules {
    tenant_in_flight: 100,
    tenant_bytes_in_flight: 1 << 30,
    nearly_full: false,
    disable_after: Span::hours(1000),
};

/// An event that has been taken in.
pub struct Taken {
    pub event: Event,
    pub at: Timestamp,
    pub is_erased: bool,
    pub is_canceled: bool,
}

impl Taken {
    /// It must never be sent again.
    pub fn has_ended(&self) -> bool {
        self.is_erased || self.is_canceled
    }
}

pub struct Subscriber {
    pub stored: Stored,
    /// For each of its numbers, the index of the event that took it.
    pub numbered: Vec<usize>,
    pub attempted: BTreeSet<u64>,
    pub delivered: BTreeSet<u64>,
    /// It has been disabled, which lets any of its deliveries be skipped.
    pub may_skip: bool,
    pub was_replayed: bool,
    pub skipped_at_cap: BTreeSet<u64>,
    /// Its last number when all sending was last paused.
    pub last_before_pause: u64,
    /// The members that each batch was first seen with, since its settings last changed.
    pub batches: HashMap<Vec<u8>, Vec<u64>>,
}

pub struct World {
    pub product: Embedded,
    pub events: Vec<Taken>,
    pub subs: Vec<Subscriber>,
    /// Each sid that has been given, with its tenant.
    pub owners: HashMap<u32, TenantId>,
    /// The numbers in all requests, in the order of their leases.
    pub sent: Vec<u64>,
    pub is_paused: bool,
    /// How many ids each tenant has used, which starts again when it is deleted.
    ids_used: [usize; TENANTS.len()],
    /// What deliverers hold; some of it has expired without their knowing.
    held: Vec<Task>,
    last_reported: Option<Outcome>,
}

fn tenant_id(index: usize) -> TenantId {
    TenantId::parse(TENANTS[index]).unwrap()
}

fn spec(Settings { ordered, batched, rate_limited }: Settings) -> Spec {
    Spec {
        ordered,
        max_in_flight: 6,
        retry: Schedule(vec![Span::minutes(1); 2]),
        batch: batched.then_some(Batch { max_events: 3, max_wait: Span::seconds(5), ..Batch::default() }),
        rate_limit: rate_limited.then_some(10.0),
        ..Embedded::default_spec()
    }
}

fn outcome(task: &Task, response: Response) -> Outcome {
    let failure = if task.tries < 2 { Disposition::Retry } else { Disposition::Exhausted };
    let (disposition, health) = match response {
        Response::Accepts if matches!(task.work, Work::Unreadable) => panic!("an event cannot be read"),
        Response::Accepts => (Disposition::Delivered, EndpointHealth::Answered),
        Response::IsDown => (failure, EndpointHealth::Down),
        Response::TimesOut => (failure, EndpointHealth::TimedOut),
        Response::Refuses => (Disposition::Fatal, EndpointHealth::Answered),
        Response::IsGone => (Disposition::Gone, EndpointHealth::Answered),
        Response::IsNotAsked => (Disposition::Unsent, EndpointHealth::Answered),
    };
    let attempt = Attempt { at: task.leased_at, ..Attempt::default() };
    Outcome { disposition, health, delay: Span::minutes(1), attempt, ..Outcome::unsent(task) }
}

impl World {
    pub async fn new(rig: Rig, postgres: Option<&OwnPostgres>, start: Timestamp) -> Self {
        Self {
            product: Embedded::open(rig, postgres, CAP, start).await,
            events: Vec::new(),
            subs: Vec::new(),
            owners: HashMap::new(),
            ids_used: Default::default(),
            sent: Vec::new(),
            is_paused: false,
            held: Vec::new(),
            last_reported: None,
        }
    }

    fn store(&self) -> &Store {
        &self.product.store
    }

    pub fn has_archive(&self) -> bool {
        self.product.history.archive().is_some()
    }

    pub async fn take(&mut self, step: &Step) {
        self.product.advance(Span(3));
        let subs = self.subs.len();
        let events = self.events.len();
        match *step {
            Step::Edit { .. } | Step::Control { .. } | Step::Replay { .. } if subs == 0 => {}
            Step::Repeat { .. } | Step::Erase { .. } | Step::Cancel { .. } if events == 0 => {}
            // The API refuses these.
            Step::Control { sub, action: Action::Pause | Action::Disable } | Step::Replay { sub, .. }
                if self.subs[sub % subs].stored.subscription.spec.is_feed_only() => {}
            Step::Subscribe { tenant, settings } => self.subscribe(tenant_id(tenant), spec(settings)).await,
            Step::SubscribeToFeed { tenant } => {
                self.subscribe(tenant_id(tenant), Spec { url: String::new(), ..Embedded::default_spec() }).await
            }
            Step::Edit { sub, settings } => self.edit(sub % subs, settings).await,
            Step::Control { sub, action } => self.control(sub % subs, action).await,
            Step::Publish { tenant, count, bytes } => self.publish(tenant, count, bytes).await,
            Step::Repeat { event } => self.repeat(event % events).await,
            Step::Poll { ref responses, requests } => self.poll(responses, requests).await,
            Step::Replay { sub, status, from, length } => {
                self.replay(sub % subs, Selection { statuses: status.into(), from, to: from + length }).await
            }
            Step::Erase { event } => self.erase(event % events).await,
            Step::Cancel { event } => self.cancel(event % events).await,
            Step::SetPaused(pauses) => self.set_paused(pauses).await,
            Step::Keep { tenant, trinket } => self.keep(&tenant_id(tenant), trinket).await,
            Step::DeleteTenant { tenant } => self.delete_tenant(tenant).await,
            Step::Wait(span) => self.wait(span).await,
            Step::Work => drop(self.work().await),
            Step::Archive => self.product.archive().await,
            Step::Expire => self.expire(Timestamp(self.product.now.0 - 1000)).await,
            Step::Evict => drop(self.store().make_room(&[0], 0.0, Some(f64::MAX)).await),
        }
    }

    async fn subscribe(&mut self, tenant: TenantId, spec: Spec) {
        let stored = self.product.subscribe(&tenant, spec).await;
        assert!(self.owners.insert(stored.location.sid, tenant).is_none(), "a sid was given twice");
        self.subs.push(Subscriber {
            stored,
            numbered: Vec::new(),
            attempted: BTreeSet::new(),
            delivered: BTreeSet::new(),
            may_skip: false,
            was_replayed: false,
            skipped_at_cap: BTreeSet::new(),
            last_before_pause: 0,
            batches: HashMap::new(),
        });
    }

    async fn edit(&mut self, index: usize, settings: Settings) {
        let Stored { mut subscription, state, .. } = self.product.read(&self.subs[index].stored).await;
        subscription.spec = spec(settings);
        self.subs[index].stored = self.product.save(&subscription, state.version).await;
        self.subs[index].batches.clear();
    }

    async fn control(&mut self, index: usize, action: Action) {
        let subscription = &self.subs[index].stored.subscription;
        self.store().control(&subscription.tenant, &subscription.id, action).await.unwrap();
        match action {
            Action::Delete => drop(self.subs.remove(index)),
            Action::Disable => self.subs[index].may_skip = true,
            _ => {}
        }
    }

    async fn publish(&mut self, tenant: usize, count: usize, bytes: usize) {
        let Resolved { tenant: name, generation, .. } = self.store().resolve(&tenant_id(tenant)).await.unwrap();
        let event = |index: usize| {
            let id = (self.ids_used[tenant] + index).to_string();
            // No two events have the same payload, even where they have the same id.
            let payload = json!(format!("{}{}", self.events.len() + index, " ".repeat(bytes))).to_string();
            let generation = Some(generation);
            Event { tenant: name.clone(), id, payload, kind: "x".into(), generation, ..Event::default() }
        };
        for admission in self.offer(Vec::from_iter((0..count).map(event))).await {
            match admission {
                Admission::Accepted | Admission::Unmatched => self.ids_used[tenant] += 1,
                Admission::Draining => return,
                Admission::AtCap if self.is_paused && !self.has_archive() => return,
                other => panic!("a new event was {other:?}"),
            }
        }
    }

    /// They are all for one tenant.
    async fn offer(&mut self, events: Vec<Event>) -> Vec<Admission> {
        let recipients = self.subs.iter().filter(|sub| sub.stored.subscription.tenant == events[0].tenant);
        let sids = Vec::from_iter(recipients.map(|sub| sub.stored.location.sid));
        let admissions = self.product.offer_all(&events, &sids).await;
        for (event, admission) in events.into_iter().zip(&admissions) {
            self.note_admission(event, *admission).await;
        }
        admissions
    }

    async fn note_admission(&mut self, event: Event, admission: Admission) {
        let is_current = self.is_current(&event).await;
        let is_recipient = |sub: &&mut Subscriber| sub.stored.subscription.tenant == event.tenant;
        let recipients = Vec::from_iter(self.subs.iter_mut().filter(is_recipient));
        // The id of an event for a deleted tenant's name, which no one has taken yet, is not remembered.
        let is_left_over = event.generation != Some(Generation::after(Timestamp(0)))
            && !self.product.store.has_tenant(&event.tenant).await.unwrap();
        if is_current && !is_left_over && matches!(admission, Admission::Accepted | Admission::Unmatched) {
            assert_eq!(admission == Admission::Unmatched, recipients.is_empty());
            for sub in recipients {
                sub.numbered.push(self.events.len());
                let number = sub.numbered.len() as u64;
                if sub.stored.subscription.spec.is_feed_only() {
                    sub.attempted.insert(number);
                    sub.delivered.insert(number);
                }
                let query = Query { status: Some(Status::Skipped), from: number, to: number, ..Query::default() };
                let skipped = self.product.store.page(&sub.stored, &query).await.unwrap().unwrap().entries;
                // An archive takes what does not fit, and during a pause it waits.
                if !skipped.is_empty() && self.product.history.archive().is_none() && !self.is_paused {
                    sub.skipped_at_cap.insert(number);
                }
            }
            self.events.push(Taken { event, at: self.product.now, is_erased: false, is_canceled: false });
        }
    }

    /// Whether its tenant has not been deleted since it was published.
    pub async fn is_current(&self, event: &Event) -> bool {
        Some(self.store().resolve(&event.tenant).await.unwrap().generation) == event.generation
    }

    async fn repeat(&mut self, index: usize) {
        let required = guarantees::answer_to_repeat(self, index).await;
        let admission = self.offer(vec![self.events[index].event.clone()]).await[0];
        assert!(required.is_none_or(|required| admission == required), "{admission:?}, and not {required:?}");
    }

    /// It also reports one old outcome again, as a deliverer does after a timeout.
    async fn poll(&mut self, responses: &[Response], requests: usize) {
        let answered = Vec::from_iter(self.held.drain(..responses.len().min(self.held.len())));
        let mut outcomes = Vec::new();
        for (task, response) in answered.iter().zip(responses) {
            outcomes.push(outcome(task, *response));
            self.note_response(task, *response);
        }
        outcomes.extend(std::mem::replace(&mut self.last_reported, outcomes.first().cloned()));
        let poll = Poll { partition: 0, outcomes, requests, bytes: 1 << 20 };
        for task in self.store().poll(&[poll], RULES).await.remove(0).unwrap().tasks {
            guarantees::check_request(self, &task).await;
            self.sent.extend(task.work.events().iter().map(|event| event.increment_id));
            self.held.push(task);
        }
    }

    fn note_response(&mut self, task: &Task, response: Response) {
        let Some(sub) = self.subs.iter_mut().find(|sub| sub.stored.location == task.version.location) else { return };
        let numbers = task.work.events().iter().map(|event| event.increment_id);
        sub.may_skip |= response == Response::IsGone;
        if response == Response::Accepts {
            sub.delivered.extend(numbers.clone());
        }
        if response != Response::IsNotAsked {
            sub.attempted.extend(numbers);
        }
    }

    async fn replay(&mut self, index: usize, selection: Selection) {
        let stored = self.product.read(&self.subs[index].stored).await;
        let count = self.product.history.tally(&stored, selection).await.unwrap().replayable(selection.statuses);
        let token = self.product.now.0.to_string();
        self.subs[index].was_replayed = true;
        let new = tallyhook_store::NewReplay { token: &token, selection, kind: None, count, resumes: false };
        if self.store().add_replay(stored.location, new).await.unwrap() == ReplayAdded::Done {
            self.product.history.work(stored.location, Some(&token)).await.unwrap();
        }
    }

    async fn erase(&mut self, index: usize) {
        let history = &self.product.history;
        let Event { tenant, id, .. } = &self.events[index].event;
        let Some(record) = history.event(tenant, EventHash::of(tenant.as_str(), id)).await.unwrap() else { return };
        history.erase_payloads(tenant, &record).await.unwrap();
        self.product.archive().await;
        let [tenant, id] = [tenant.to_string(), id.clone()];
        let mut namesakes =
            self.events.iter_mut().filter(|taken| taken.event.tenant.as_str() == tenant && taken.event.id == id);
        // Without an archive, the earlier ones are gone.
        let count = if history.archive().is_some() { usize::MAX } else { 1 };
        namesakes.by_ref().rev().take(count).for_each(|taken| taken.is_erased = true);
        for sub in &mut self.subs {
            sub.batches.clear();
        }
    }

    /// Cancels the last event with this one's id.
    async fn cancel(&mut self, index: usize) {
        let history = &self.product.history;
        let Event { tenant, id, .. } = &self.events[index].event;
        let Some(record) = history.event(tenant, EventHash::of(tenant.as_str(), id)).await.unwrap() else { return };
        history.cancel(tenant, &record.event).await.unwrap().expect("it is there");
        self.product.archive().await;
        let is_the_one = |taken: &Taken| taken.at == record.event.accepted_at && *taken.event.id == *record.event.id;
        self.events.iter_mut().filter(|taken| is_the_one(taken)).for_each(|taken| taken.is_canceled = true);
        for sub in &mut self.subs {
            sub.batches.clear();
        }
    }

    async fn set_paused(&mut self, pauses: bool) {
        self.store().set_paused(pauses).await.unwrap();
        if !self.is_paused {
            for sub in &mut self.subs {
                sub.last_before_pause = sub.numbered.len() as u64;
            }
        }
        self.is_paused = pauses;
    }

    async fn keep(&self, tenant: &TenantId, trinket: Trinket) {
        let store = self.store();
        match trinket {
            Trinket::Record => {
                let record = Tenant { created_at: self.product.now, ..Tenant::unrecorded(tenant.clone()) };
                store.declare_tenant(&record).await.unwrap();
            }
            Trinket::Key | Trinket::OwnKey => {
                let own = matches!(trinket, Trinket::OwnKey).then(|| (random_text(8), Secret::new(random_text(24))));
                let terms = KeyTerms { own, name: String::new(), lifetime: None, scopes: Scope::all() };
                assert!(matches!(store.add_key(tenant, terms).await.unwrap(), AddedKey::Done(_)));
            }
            Trinket::NoKey => {
                if let Some(key) = store.keys(tenant).await.unwrap().first() {
                    assert!(store.remove_key(tenant, &key.id).await.unwrap());
                }
            }
            Trinket::Link | Trinket::RevokedLink => {
                let lifetime = Span::minutes(5);
                let grant = Grant { kind: GrantKind::Link, purpose: "", tenant: Some(tenant), holder: "", lifetime };
                let (token, _) = store.grant(grant, || random_text(12)).await.unwrap();
                if matches!(trinket, Trinket::RevokedLink) {
                    store.revoke(&store.grant_id("", &token)).await.unwrap();
                }
            }
            Trinket::Reply => {
                let token = random_text(8);
                let payer = Payer::Caller(tenant.clone());
                assert!(matches!(store.claim_reply(&payer, &token).await.unwrap(), Earlier::None));
                store.keep_reply(&payer, &token, b"a reply").await.unwrap();
            }
            Trinket::Reservation => {
                let hash = EventHash::of(tenant.as_str(), &random_text(8));
                store.reserve(tenant, hash, b"a token", false).await.unwrap();
            }
        }
    }

    async fn delete_tenant(&mut self, index: usize) {
        let tenant = tenant_id(index);
        self.store().delete_tenant(&tenant).await.unwrap();
        self.subs.retain(|sub| sub.stored.subscription.tenant != tenant);
        self.ids_used[index] = 0;
    }

    async fn wait(&mut self, span: Span) {
        self.product.advance(span);
        while self.product.ticks().await[0].more {}
        let store = self.store();
        while !store.lapse_items(&[0]).await.unwrap().is_empty() {}
        store.note_intake(0).await.unwrap();
        let mut sweep = IdSweep::new(0, store.id_cutoff(1).await.unwrap());
        while self.product.history.forget_ids(&mut sweep).await.unwrap() {}
        if let Some(last) = store.reports(0, 2).await.unwrap().last() {
            store.clear_reports(0, last.serial).await.unwrap();
        }
    }

    /// Takes one step for each subscription that is due. True if any moved.
    async fn work(&self) -> bool {
        let mut moved = false;
        for location in self.store().work_due(0).await.unwrap().unwrap_or_default() {
            moved |= self.product.history.work(location, None).await.unwrap();
        }
        moved
    }

    async fn expire(&self, cutoff: Timestamp) {
        let mut oldest = vec![(0, Timestamp(0))];
        while self.store().expire(&mut oldest, cutoff).await.unwrap().is_some_and(|step| !step.must_wait) {}
    }

    /// For the message of a failure.
    async fn outline(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for sub in &self.subs {
            let state = self.product.read(&sub.stored).await.state;
            lines.push(format!("{state:?}"));
        }
        for task in &self.held {
            let numbers = Vec::from_iter(task.work.events().iter().map(|event| event.increment_id));
            lines.push(format!("{:?} {numbers:?} after {} tries", task.version.location, task.tries));
        }
        lines.push(format!("{:?}", self.store().totals().await.unwrap()));
        lines
    }

    /// Every endpoint recovers, and everything that is pending must then go.
    pub async fn drain(&mut self) {
        self.set_paused(false).await;
        for index in 0..self.subs.len() {
            self.control(index, Action::Resume).await;
        }
        for round in 0.. {
            self.poll(&vec![Response::Accepts; self.held.len()], 100).await;
            self.product.archive().await;
            let moved = self.work().await;
            let has_work = self.store().work_due(0).await.unwrap().is_some();
            if self.held.is_empty() && !has_work && self.store().totals().await.unwrap().pending == 0.0 {
                return;
            }
            self.wait(Span::seconds(if self.held.is_empty() && !moved { 70 } else { 1 })).await;
            assert!(round < 1000, "the backlog is stuck: {:#?}", self.outline().await);
        }
    }

    pub async fn delete_everything(&mut self) {
        for tenant in 0..TENANTS.len() {
            self.delete_tenant(tenant).await;
        }
        self.drain().await;
        self.product.archive().await;
        // Its history was charged to it too, so that must go without waiting to grow old.
        self.expire(Timestamp(self.product.now.0 - Span::hours(72).0)).await;
        while let Some(last) = self.store().reports(0, 100).await.unwrap().last() {
            self.store().clear_reports(0, last.serial).await.unwrap();
        }
    }

    pub async fn clean_up(self, postgres: Option<&OwnPostgres>) {
        let rig = &self.product.rig;
        let keys = rig.keys();
        rig.redis::<()>(&Vec::from_iter(["DEL"].into_iter().chain(keys.iter().map(String::as_str))));
        if let Some(postgres) = postgres {
            postgres.sql(&rig.namespace, &format!("DROP SCHEMA \"{}\" CASCADE", rig.namespace)).await;
        }
    }
}
