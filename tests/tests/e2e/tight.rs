//! An installation that is short of memory, for tests of how that is shared.

use crate::prelude::*;

/// A small Redis, with a quiet tenant who has three deliveries in its history, one of them failed.
pub struct Tight {
    pub rig: Rig,
    pub sink: Sink,
    pub quiet: Sub,
    _redis: OwnRedis,
}

impl Tight {
    pub async fn start(settings: &[(&str, &str)]) -> Self {
        let redis = OwnRedis::start("");
        let rig = Rig::on(&RABBIT.setup.url(), &redis.url()).with("memory_budget", "16MiB");
        let rig = settings.iter().fold(rig, |rig, (name, value)| rig.with(name, value)).serve().await;
        let sink = Sink::new(|hit| match hit.path.as_str() {
            "/quiet" => Reply::ok_or(hit.number() != 2, 400).body("noted"),
            "/500" => Reply::status(500).body("x".repeat(600)),
            "/503" => Reply::status(503),
            "/hang" => Reply::never(),
            "/odd" => Reply::ok_or(hit.number() > 20 || hit.number() % 2 == 0, 400),
            _ => Reply::status(200),
        })
        .forgetful();
        let quiet = rig.api.subscribe("quiet", json!({ "url": sink.url("/quiet"), "retry": [] })).await;
        rig.amqp().await.publish(counted("quiet", 1..=3)).await;
        quiet.settles(3).await;
        Self { rig, sink, quiet, _redis: redis }
    }

    pub async fn subscribe(&self, tenant: &str, path: &str, mut settings: Value) -> Sub {
        settings["url"] = self.sink.url(path).into();
        self.rig.api.subscribe(tenant, settings).await
    }

    pub async fn spares_the_quiet_one(&self) {
        self.rig.amqp().await.publish(sized("quiet", "x", 1000, 4..=53)).await;
        assert_eq!(self.quiet.settles(53).await["events_sent"], 52);
        assert_eq!(self.quiet.numbers("").await, one_to(53), "its history is whole");
        assert_eq!(self.quiet.get("/deliveries/2").await.expect(200)["attempts"][0]["response"], "noted");
        assert!(!self.rig.logs().contains("intake has stopped"), "{}", self.rig.logs());
        let used = self.rig.redis_bytes();
        let budget = self.rig.metric("redis_memory_budget_bytes").await.max(f64::from(16 << 20));
        assert!((used as f64) < budget, "{used}");
    }
}
