//! Seeded random walks over the delivery state machine, straight against the scripts in real Redis.

use crate::prelude::*;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use std::collections::{BTreeSet, HashMap};
use tallyhook_core::{
    Event, Subscription, TenantId,
    delivery::{Attempt, Status},
    retry::Schedule,
    subscription::Batch,
};
use tallyhook_store::*;
use tallyhook_tests::rig::{MASTER_KEY, PARTITIONS};

struct Walk {
    rig: Rig,
    store: Store,
    rng: StdRng,
    sub: Stored,
    /// What deliverers hold; some of it has expired without their knowing.
    held: Vec<Task>,
    reported: Vec<Outcome>,
    offered: u64,
    /// The members that each batch was first seen with.
    batches: HashMap<(Vec<u8>, u64), Vec<u64>>,
}

impl Walk {
    async fn begin(seed: u64) -> Self {
        let rig = Rig::on("", &tallyhook_tests::servers::REDIS.url());
        let config = Config {
            address: Address::parse(&rig.redis_url, None).unwrap(),
            namespace: rig.namespace.clone(),
            partitions: PARTITIONS,
            master_key: MasterKey::parse(MASTER_KEY).unwrap(),
            previous_master_key: None,
            replicas: 0,
            memory_budget: None,
            backlog: Backlog { subscription: Some(8000), ..Backlog::default() },
        };
        let (store, tenant) = (Store::open(config).await.unwrap(), TenantId::default());
        let mut spec = tallyhook_dialects::defaults(tallyhook_dialects::ALL[0], &Default::default());
        (spec.ordered, spec.max_in_flight, spec.retry) = (seed & 1 > 0, 6, Schedule(vec![Span::minutes(1); 2]));
        spec.batch = (seed & 2 > 0).then_some(Batch { max_events: 3, max_wait: Span::seconds(5), ..Batch::default() });
        spec.rate_limit = (seed & 4 > 0).then_some(10.0);
        let subscription = &Subscription::new(store.new_subscription_id(&tenant), tenant, spec, Default::default());
        let save = Save {
            subscription,
            replaces: 0,
            disabled: false,
            unique: &[],
            limit: 1,
            new_endpoint: true,
            confirm: false,
        };
        let Ok(Saved::Done(sub)) = store.save(save).await else { panic!("the subscription was not saved") };
        Self {
            rig,
            store,
            rng: StdRng::seed_from_u64(seed),
            sub,
            held: Vec::new(),
            reported: Vec::new(),
            offered: 0,
            batches: HashMap::new(),
        }
    }

    async fn accept(&mut self) {
        self.offered += 1;
        let id = self.offered.to_string();
        let event = Event { payload: id.clone(), id, kind: "x".into(), ..Event::default() };
        // Twice, as after a timeout.
        for expected in [Admission::Accepted, Admission::Repeated] {
            let offer = Offer {
                event: &event,
                remember_id: true,
                joined: false,
                version: None,
                sids: &[self.sub.location.sid],
                more: false,
            };
            assert_eq!(self.store.accept(&[offer]).await.admissions, [Ok(expected)]);
        }
    }

    fn outcome(&mut self, task: &Task, success: f64) -> Outcome {
        let failure = if task.tries < 2 { Disposition::Retry } else { Disposition::Exhausted };
        let (disposition, health) = match self.rng.random_range(0..20) {
            _ if self.rng.random_bool(success) => (Disposition::Delivered, EndpointHealth::Answered),
            0 => (Disposition::Gone, EndpointHealth::Answered),
            1 => (Disposition::Fatal, EndpointHealth::Answered),
            2 => (Disposition::Unsent, EndpointHealth::Answered),
            3..6 => (failure, EndpointHealth::TimedOut),
            _ => (failure, EndpointHealth::Down),
        };
        Outcome {
            disposition,
            health,
            delay: Span::minutes(1),
            attempt: Attempt { at: task.leased_at, ..Attempt::default() },
            ..Outcome::unsent(task)
        }
    }

    /// Reports some of what is held, and one old outcome again, and takes more.
    async fn poll(&mut self, success: f64) {
        let count = if success == 1.0 { self.held.len() } else { self.rng.random_range(0..=self.held.len()) };
        let mut outcomes: Vec<_> =
            self.held.split_off(self.held.len() - count).iter().map(|task| self.outcome(task, success)).collect();
        let repeated = self.reported.pop();
        self.reported.extend(outcomes.iter().cloned());
        outcomes.extend(repeated);
        let poll = Poll {
            partition: self.sub.location.partition,
            outcomes,
            requests: self.rng.random_range(1..8),
            bytes: 1 << 20,
        };
        let rules = Rules {
            tenant_in_flight: 100,
            tenant_bytes_in_flight: 1 << 30,
            nearly_full: false,
            disable_after: Span::hours(1000),
        };
        let tasks = self.store.poll(&[poll], rules).await.remove(0).unwrap().tasks;
        let pending = self.numbers(Some(Status::Pending), false).await;
        for task in tasks {
            let numbers: Vec<_> = task.work.events().iter().map(|event| event.increment_id).collect();
            assert!(task.work.events().iter().all(|event| *event.payload == event.increment_id.to_string()));
            assert!(
                !numbers.is_empty() && numbers.iter().all(|number| pending.contains(number)),
                "{numbers:?} are not pending"
            );
            assert!(
                !self.sub.subscription.spec.ordered || numbers[0] == pending[0],
                "{numbers:?} went before {}",
                pending[0]
            );
            if let Work::Batch(_, token) = &task.work {
                assert_eq!(*self.batches.entry((token.clone(), numbers[0])).or_insert(numbers.clone()), numbers);
            }
            self.held.push(task);
        }
    }

    async fn pass_time(&mut self, span: Span) {
        self.rig.advance(span);
        let partition = [self.sub.location.partition];
        self.store.tick(&partition).await.remove(0).unwrap();
        self.store.chores(&partition).await.unwrap();
        self.store.replay(self.sub.location, Step::Next, ArchiveAnswer::default()).await.unwrap();
    }

    async fn control(&self, action: Action) {
        self.store.control(&TenantId::default(), &self.sub.subscription.id, action).await.unwrap();
    }

    async fn replay(&mut self, selection: Selection) {
        let (count, token) = (
            self.store.count_replay(self.sub.location, selection).await.unwrap().count,
            self.rng.random::<u64>().to_string(),
        );
        self.store
            .replay(self.sub.location, Step::Start(&token, selection, count), ArchiveAnswer::default())
            .await
            .unwrap();
    }

    async fn step(&mut self, success: f64) {
        let (from, to) = (self.rng.random_range(0..=self.offered), self.rng.random_range(0..=self.offered));
        match self.rng.random_range(0..100) {
            0..35 => self.accept().await,
            35..70 => self.poll(success).await,
            70..82 => self.pass_time(Span::seconds(2)).await,
            82..87 => self.pass_time(Span::seconds(70)).await,
            87..90 => self.replay(Selection { status: None, from, to }).await,
            90..94 => {
                let cutoff = Timestamp(self.store.now().await.unwrap().0 - 30_000);
                self.store.expire(&mut vec![(self.sub.location.partition, cutoff)], cutoff).await.unwrap();
            }
            94 => self.control(Action::Pause).await,
            _ => self.control(Action::Resume).await,
        }
    }

    /// Read in small pages, so that their seams are tested too.
    async fn entries(&self, status: Option<Status>, newest_first: bool) -> Vec<Entry> {
        let (mut query, mut all) = (Query { status, newest_first, limit: 17, ..Query::default() }, Vec::new());
        loop {
            let page = self.store.page(&self.sub, &query).await.unwrap().unwrap();
            all.extend(page.entries);
            match page.next {
                Some(next) if newest_first => query.to = next - 1,
                Some(next) => query.from = next + 1,
                None => return all,
            }
        }
    }

    async fn numbers(&self, status: Option<Status>, newest_first: bool) -> Vec<u64> {
        self.entries(status, newest_first).await.iter().map(|entry| entry.event.increment_id).collect()
    }

    /// Counters, indexes and the log agree. Returns what is pending.
    async fn check(&mut self) -> BTreeSet<u64> {
        self.sub = self.store.subscription(&self.sub.subscription.id).await.unwrap().unwrap();
        let (state, log, totals) =
            (&self.sub.state, self.entries(None, false).await, self.store.totals().await.unwrap());
        let with =
            |status| log.iter().filter(move |entry| entry.status == status).map(|entry| entry.event.increment_id);
        for (status, newest_first) in Status::ALL.into_iter().zip([self.offered.is_multiple_of(2); 4]) {
            assert_eq!(
                sorted(self.numbers(Some(status), newest_first).await),
                with(status).collect::<Vec<_>>(),
                "{status:?}"
            );
        }
        assert!(log.iter().all(|entry| entry.readable && *entry.event.id == entry.event.increment_id.to_string()));
        assert!(
            log.iter()
                .map(|entry| entry.event.increment_id)
                .filter(|n| *n >= state.oldest)
                .eq(state.oldest..=self.offered)
        );
        let queued = state.pending - state.replay_left.unwrap_or(0);
        assert_eq!((queued, totals.pending as u64), (with(Status::Pending).count() as u64, queued));
        assert_eq!(state.leased, self.rig.redis::<u32>(&["ZCARD", &self.rig.key("default", "leases")]));
        assert!(state.leased <= if self.sub.subscription.spec.ordered { 1 } else { 6 });
        with(Status::Pending).collect()
    }
}

#[tokio::test]
async fn whatever_happens_the_books_agree_the_backlog_drains_and_nothing_leaks() {
    for seed in 0..16 {
        println!("seed {seed}");
        let mut walk = Walk::begin(seed).await;
        for step in 0..300 {
            walk.step(if step / 60 % 2 == 0 { 0.7 } else { 0.02 }).await;
            if step % 5 == 0 {
                walk.check().await;
            }
        }
        walk.control(Action::Resume).await;
        for round in 0.. {
            walk.poll(1.0).await;
            if walk.held.is_empty() && walk.check().await.is_empty() && walk.sub.state.replay_left.is_none() {
                break;
            }
            walk.pass_time(Span::seconds(if walk.held.is_empty() { 70 } else { 1 })).await;
            assert!(round < 500, "the backlog is stuck");
        }
        walk.rig.advance(Span::hours(1));
        let mut oldest = vec![(walk.sub.location.partition, Timestamp(0))];
        while walk.store.expire(&mut oldest, Timestamp(1 << 46)).await.unwrap().is_some() {}
        let kinds: BTreeSet<_> = walk.rig.keys().iter().map(|key| key.split(':').nth(2).unwrap().to_owned()).collect();
        let leaked: Vec<_> = "log due waiting batches failed skipped gone leases usage delivered undelivered unmatched events expiry holders replays replaying"
            .split(' ')
            .filter(|kind| kinds.contains(*kind))
            .collect();
        // An id that is remembered keeps only a short digest.
        let payloads = walk
            .rig
            .keys()
            .into_iter()
            .filter(|key| key.contains(":e:") && walk.rig.redis::<u64>(&["STRLEN", key]) > 8);
        assert_eq!((leaked, payloads.count()), (vec![], 0));
    }
}
