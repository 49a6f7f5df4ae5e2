//! Tenants that do their worst within the stated limits, on a seeded schedule.

use crate::{
    Api, Reply, Rig, Sink, Sub,
    amqp::{Amqp, Outgoing, sized},
    api::tenant_path,
};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};
use std::time::Duration;
use tallyhook_core::limits;
use tokio_util::task::AbortOnDropHandle;

const ACT_EVERY: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, Copy, PartialEq)]
enum Habit {
    Hang,
    Fail,
    Crawl,
    Edit,
    Replay,
    Large,
    Wide,
}

impl Habit {
    const ALL: [Self; 7] = [Self::Hang, Self::Fail, Self::Crawl, Self::Edit, Self::Replay, Self::Large, Self::Wide];

    /// How many subscriptions it has, their endpoints' path, and their other settings.
    fn subscriptions(self) -> (usize, &'static str, Value) {
        match self {
            Self::Hang => (40, "/hang", json!({ "timeout": "20s" })),
            Self::Fail => (2, "/fail", json!({ "retry": ["1s", "1s", "1s", "1s", "1h"] })),
            Self::Crawl => (5, "/", json!({ "rate_limit": 1 })),
            Self::Edit => (300, "/", json!({ "filter": "type == 'x' && size(data) < 10" })),
            Self::Replay => (1, "/", json!({ "rate_limit": 100 })),
            Self::Large => (20, "/hang", json!({ "timeout": "20s" })),
            Self::Wide => (300, "/down", json!({ "dialect": "courierinvoice" })),
        }
    }
}

/// They stop when this is dropped.
pub struct Hostile {
    _acting: AbortOnDropHandle<()>,
    _sink: Sink,
}

struct Actor {
    api: Api,
    amqp_url: String,
    namespace: String,
    amqp: Option<Amqp>,
    rng: StdRng,
    subs: Vec<Vec<Sub>>,
    sent: u64,
}

impl Hostile {
    pub fn has_tenant(name: &str) -> bool {
        Habit::ALL.iter().any(|habit| format!("{habit:?}") == name)
    }

    pub async fn start(rig: &Rig, seed: u64) -> Self {
        let sink = Sink::new(|hit| match hit.path.as_str() {
            "/hang" => Reply::never(),
            "/fail" => Reply::status(500).body("x".repeat(600)),
            "/down" => Reply::status(503),
            _ => Reply::status(200),
        });
        let sink = sink.forgetful();
        let mut subs = Vec::new();
        for habit in Habit::ALL {
            let (count, path, mut settings) = habit.subscriptions();
            settings["url"] = sink.url(path).into();
            let mut own = Vec::new();
            for _ in 0..count {
                own.push(rig.api.subscribe(&format!("{habit:?}"), settings.clone()).await);
            }
            subs.push(own);
        }
        let api = rig.api.clone();
        let amqp_url = rig.amqp_url.clone();
        let namespace = rig.namespace.clone();
        let mut actor = Actor { api, amqp_url, namespace, amqp: None, rng: StdRng::seed_from_u64(seed), subs, sent: 0 };
        let acting = tokio::spawn(async move {
            loop {
                // A fault may be in the way, and they are not owed anything.
                let _ = tokio::time::timeout(Duration::from_secs(5), actor.act()).await;
                tokio::time::sleep(ACT_EVERY).await;
            }
        });
        Self { _acting: AbortOnDropHandle::new(acting), _sink: sink }
    }
}

impl Actor {
    async fn act(&mut self) -> Option<()> {
        let habit = Habit::ALL[self.rng.random_range(0..Habit::ALL.len())];
        let tenant = format!("{habit:?}");
        let subs = &self.subs[habit as usize];
        let rarely = self.rng.random_ratio(1, 10);
        let sub = &subs[self.rng.random_range(0..subs.len())];
        let path = format!("{}/subscriptions/{}", tenant_path(&tenant), sub.id);
        let ids = |count| self.sent..self.sent + count;
        let events = match habit {
            Habit::Hang | Habit::Crawl | Habit::Replay | Habit::Edit => sized(&tenant, "x", 10_000, ids(5)),
            Habit::Fail => sized(&tenant, "x", 20, ids(20)),
            Habit::Large => sized(&tenant, "x", limits::DEFAULT_PAYLOAD_BYTES, ids(rarely.into())),
            Habit::Wide => {
                let changes = json!(vec![json!({ "method": "DELETE", "resource": "tickets" }); 20]).to_string();
                Vec::from_iter(rarely.then(|| Outgoing::new("courierinvoice.changes", changes).tenant(&tenant)))
            }
        };
        self.sent += events.len() as u64;
        let mut amqp = self.amqp.take();
        if amqp.is_none() {
            amqp = Amqp::connect(&self.amqp_url, &self.namespace).await.ok();
        }
        amqp.as_ref()?.try_publish(&events).await.ok()?;
        self.amqp = amqp;
        match habit {
            Habit::Edit => {
                for _ in 0..5 {
                    let change = json!({ "description": self.rng.random::<u64>().to_string() });
                    self.api.try_call("PATCH", &path, Some(change.to_string().into())).await.ok()?;
                }
            }
            Habit::Replay => drop(self.api.try_call("POST", &format!("{path}/replay"), Some(b"{}".into())).await),
            _ => {}
        }
        Some(())
    }
}
