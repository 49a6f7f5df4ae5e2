//! Whatever else a tenant can make Redis keep, beside its deliveries, comes out of its own share.

use crate::{prelude::*, tight::Tight};

const SVIX: &str = "/compat/svix/api/v1";

#[tokio::test]
async fn kept_replies_do_not_hold_payloads() {
    let tight = Tight::start(&[("memory_budget", "32MiB")]).await;
    let api = &tight.rig.api;
    api.call("POST", &format!("{SVIX}/app"), json!({ "name": "Loud", "uid": "loud" })).await.expect(201);
    let send = async |number: u32, text: &str| {
        let message = json!({ "eventType": "x", "payload": { "text": text } });
        let request = api.request("POST", &format!("{SVIX}/app/loud/msg")).header("idempotency-key", number);
        Answer::of(request.body(message.to_string())).await.unwrap().expect(202)
    };
    let text = tallyhook_core::ids::random_text(1_000_000);
    let mut last = Value::Null;
    for number in 0..30 {
        last = send(number, &text).await;
    }
    assert!(send(29, &text).await == last, "a repeat gets the same reply");
    tight.spares_the_quiet_one().await;
}

#[tokio::test]
async fn settings_are_refused_at_the_share_and_deleting_the_tenant_frees_them() {
    let tight = Tight::start(&[]).await;
    let api = &tight.rig.api;
    let topics = Vec::from_iter((0..500).map(|number| format!("{}{number}", "t".repeat(240))));
    let large = json!({ "url": tight.sink.url("/"), "topics": topics });
    let fill = async || {
        for count in 0..70 {
            let answer = api.try_subscribe("loud", large.clone()).await;
            if answer.status != 201 {
                says(answer.expect(422), "share of");
                return count;
            }
        }
        panic!("all were taken");
    };
    let taken = fill().await;
    assert!(taken >= 3, "{taken}");
    tight.subscribe("newcomer", "/", json!({})).await;
    api.subscriptions("loud").await[0].patch(json!({ "url": tight.sink.url("/"), "topics": ["x"] })).await.expect(200);
    tight.spares_the_quiet_one().await;

    api.call("DELETE", "/v1/tenants/loud", Value::Null).await.expect(204);
    let is_charged = || tight.rig.redis::<bool>(&["HEXISTS", &tight.rig.key("loud", "usage"), "loud"]);
    until("every charge to be given back", async || !is_charged()).await;
    assert!(fill().await >= taken - 1);
}

#[tokio::test]
async fn links_are_refused_at_the_share_until_they_lapse() {
    let tight = Tight::start(&[("memory_budget", "4MiB"), ("api_rate_limit", "100000")]).await;
    let link = async |tenant: &str| {
        tight.rig.api.call("POST", &format!("/v1/tenants/{tenant}/portal-links"), json!({ "expires_in": "1m" })).await
    };
    let refusal = eventually("a refusal", async || {
        let answers = futures_util::future::join_all((0..100).map(|_| link("loud"))).await;
        answers.into_iter().find(|answer| answer.status != 201)
    });
    says(refusal.await.expect(429), "share of");
    link("quiet").await.expect(201);
    tight.rig.advance(Span::minutes(2));
    until("them to lapse", async || link("loud").await.status == 201).await;
}

/// Fifty paused subscriptions, which each have one large event of their own, that only the archive has.
async fn fifty_large_events(tight: &Tight, are_parked: bool) -> Vec<Sub> {
    let amqp = tight.rig.amqp().await;
    let mut subs = Vec::new();
    for number in 0..50 {
        let kind = format!("kind{number}");
        let sub = tight.subscribe("loud", "/hang", json!({ "topics": [kind], "timeout": "5m" })).await;
        if are_parked {
            sub.act("pause").await;
        } else {
            sub.patch(json!({ "url": tight.sink.url("/") })).await.expect(200);
        }
        let payload = json!(tallyhook_core::ids::random_text(1_000_000)).to_string();
        amqp.publish([Outgoing::new(&kind, payload).tenant("loud")]).await;
        sub.reaches(json!({ "increment_id": 1, "pending": u8::from(are_parked) })).await;
        subs.push(sub);
    }
    tight.rig.history_leaves_redis("loud").await;
    subs
}

async fn with_archive() -> Tight {
    Tight::start(&[("memory_budget", "32MiB"), ("archive_url", &POSTGRES.setup.url()), ("retention", "1s")]).await
}

#[tokio::test]
async fn paused_replays_wait_for_room_and_then_all_go() {
    let tight = with_archive().await;
    let subs = fifty_large_events(&tight, false).await;
    for sub in &subs {
        sub.act("pause").await;
        assert_eq!(sub.post("replay", json!({})).await.expect(202)["replayed"], 1);
    }
    tight.spares_the_quiet_one().await;
    for sub in subs.iter().rev() {
        sub.act("resume").await;
        sub.reaches(json!({ "pending": 0, "events_sent": 2 })).await;
    }
}

#[tokio::test]
async fn what_is_parked_comes_back_only_as_there_is_room() {
    let tight = with_archive().await;
    let subs = fifty_large_events(&tight, true).await;
    assert!(tight.rig.metric("deliveries_parked").await >= 25.0);
    for sub in &subs {
        sub.act("resume").await;
    }
    until("some to hang", async || tight.rig.metric("requests_in_flight").await > 0.0).await;
    tight.spares_the_quiet_one().await;
}

#[tokio::test]
async fn the_ids_of_fifty_tenants_are_all_remembered_in_little_memory() {
    let tight = Tight::start(&[("memory_budget", "8MiB")]).await;
    let amqp = tight.rig.amqp().await;
    for series in ["events_unmatched_total", "events_repeated_total"] {
        for tenant in 0..50 {
            amqp.publish(counted(&format!("loud{tenant}"), 1..=600)).await;
        }
        tight.rig.metric_reaches(series, 30_000.0).await;
        tight.rig.advance(Span::minutes(9));
    }
    let tables = tight.rig.keys().into_iter().filter(|key| key.contains(":ids:"));
    let bytes: u64 = tables.map(|key| tight.rig.redis::<u64>(&["MEMORY", "USAGE", &key, "SAMPLES", "0"])).sum();
    assert!(bytes < 30_000 * 25, "{bytes}");
    tight.spares_the_quiet_one().await;
}

#[tokio::test]
async fn a_tenant_whose_ids_do_not_fit_waits_alone_and_loses_none() {
    let mut tight = Tight::start(&[("prefetch", "50")]).await;
    tight.rig.api.call("PUT", "/v1/tenants/loud", json!({})).await.expect(200);
    let loud = tight.subscribe("loud", "/", json!({})).await;
    let amqp = tight.rig.amqp().await;
    amqp.publish(counted("loud", [1])).await;
    loud.settles(1).await;
    // As if it had reserved more ids than Redis could hold, which would take minutes.
    let usage = tight.rig.key("loud", "usage");
    let mut redis = redis::Client::open(&*tight.rig.redis_url).unwrap().get_connection().unwrap();
    let mut reserve = |bytes: f64| {
        let script = "local usage = redis.call('HGET', KEYS[1], 'loud') \
            redis.call('HSET', KEYS[1], 'loud', usage:sub(1, 80) .. ARGV[1] .. usage:sub(89))";
        redis::cmd("EVAL").arg(script).arg(1).arg(&usage).arg(&bytes.to_be_bytes()).exec(&mut redis).unwrap();
    };
    reserve(1e12);

    let record = tight.rig.api.get("/compat/svix/api/v1/app/loud").await.expect(200);
    for number in 2..=500 {
        amqp.publish(counted([record["id"].as_str().unwrap(), "loud"][number as usize % 2], [number])).await;
    }
    until("the log to say why", async || tight.rig.logs().contains("the remembered ids of the tenant loud")).await;
    amqp.publish(counted("quiet", 4..=20)).await;
    tight.quiet.settles(20).await;
    assert_eq!(loud.read().await["increment_id"], 1);

    tight.rig.stop("serve", Signal::KILL).await;
    amqp.publish(counted("loud", 501..=1000)).await;
    reserve(0.0);
    tight.rig.start("serve").await;
    loud.settles(1000).await;
    let feed = loud.get("/events?limit=1000").await.expect(200);
    let counts = feed["data"].as_array().unwrap().iter().map(|event| event["data"]["n"].as_u64().unwrap());
    assert_eq!(Vec::from_iter(counts), one_to(1000));
    until("it to be back in line", async || !tight.rig.keys().iter().any(|key| key.contains(":fences:"))).await;
}

#[tokio::test]
async fn the_id_of_a_parked_event_is_remembered_for_as_long_as_it_is_pending() {
    let settings = [("memory_budget", "8MiB"), ("archive_url", &POSTGRES.setup.url()), ("retention", "1s")];
    let tight = Tight::start(&settings).await;
    let sub = tight.subscribe("loud", "/", json!({})).await;
    sub.act("pause").await;
    let amqp = tight.rig.amqp().await;
    let payload = json!(tallyhook_core::ids::random_text(2000)).to_string();
    let event = |number: u64| Outgoing::new("x", &*payload).tenant("loud").id(&number.to_string());
    amqp.publish(Vec::from_iter((1..=3500).map(event))).await;
    sub.reaches(json!({ "increment_id": 3500 })).await;
    tight.rig.history_leaves_redis("loud").await;

    tight.rig.pass_time_with_a_producer(Span::hours(3)).await;
    let recent_ids = tight.rig.key("loud", "ids:0:loud");
    until("the recent ids to be swept", async || !tight.rig.redis::<bool>(&["EXISTS", &recent_ids])).await;
    amqp.publish([1, 3400, 3500, 3501].map(event)).await;
    tight.rig.metric_reaches("events_repeated_total", 3.0).await;
    sub.act("resume").await;
    assert_eq!(sub.settles(3501).await["events_sent"], 3501);

    tight.rig.forget_ids().await;
}

#[tokio::test]
async fn the_admins_large_replies_about_one_tenant_push_out_none_about_another() {
    let tight = Tight::start(&[]).await;
    let api = &tight.rig.api;
    let create = async |tenant: &str, key: u32, topics: &[String]| {
        let settings = json!({ "url": tight.sink.url("/"), "topics": topics });
        let request =
            api.request("POST", &format!("/v1/tenants/{tenant}/subscriptions")).header("idempotency-key", key);
        Answer::of(request.body(settings.to_string())).await.unwrap().expect(201)["id"].take()
    };
    let topics = Vec::from_iter((0..500).map(|number| format!("{}{number}", "t".repeat(240))));
    let first = create("other", 0, &topics[..1]).await;
    for key in 0..40 {
        let id = create("loud", key, &topics).await;
        let path = format!("/v1/tenants/loud/subscriptions/{}", id.as_str().unwrap());
        api.call("DELETE", &path, Value::Null).await.expect(204);
    }
    assert_eq!(create("other", 0, &topics[..1]).await, first);
    api.call("DELETE", "/v1/tenants/loud", Value::Null).await.expect(404);
    assert_eq!(tight.rig.keys().iter().filter(|key| key.contains(":reply:")).count(), 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn parked_ids_that_do_not_fit_are_left_to_the_archive_and_the_api_refuses_a_flood() {
    let mut postgres = tokio::task::block_in_place(|| OwnPostgres::start(""));
    let settings = [("memory_budget", "7MiB"), ("archive_url", &postgres.setup.url()), ("retention", "1s")];
    let tight = Tight::start(&settings).await;
    let rig = &tight.rig;
    let sub = tight.subscribe("loud", "/", json!({})).await;
    sub.act("pause").await;
    let event = |number: u64| json!({ "type": "count", "id": number.to_string(), "data": { "n": number } });
    let mut last = 0;
    let refusal = loop {
        let events = Vec::from_iter((last + 1..=last + 1000).map(event));
        let answer = rig.api.call("POST", "/v1/tenants/loud/events/batch", json!({ "events": events })).await;
        if answer.status != 202 {
            break answer;
        }
        last += 1000;
        sub.reaches(json!({ "increment_id": last })).await;
    };
    says(refusal.expect(429), "share of");

    rig.history_leaves_redis("loud").await;
    let buckets = || rig.redis::<u64>(&["HLEN", &rig.key("loud", "ids:1:loud")]);
    let before = buckets();
    rig.pass_time_with_a_producer(Span::minutes(13)).await;
    until("a good part of the parked ids to go", async || buckets() < before * 4 / 5).await;
    let amqp = rig.amqp().await;
    let other = Outgoing::new("count", "0").tenant("loud").id(&last.to_string());
    amqp.publish([other]).await;
    let events = json!({ "events": Vec::from_iter((last - 200..last).chain([last + 1]).map(event)) });
    let publish = async || rig.api.call("POST", "/v1/tenants/loud/events/batch", events.clone()).await.status == 202;
    until("its events to be taken again", publish).await;
    sub.reaches(json!({ "increment_id": last + 1 })).await;
    rig.metric_reaches("events_repeated_total", 200.0).await;
    rig.metric_reaches("events_rejected_total", 1.0).await;

    postgres.kill();
    amqp.publish(counted("loud", [last + 2])).await;
    sub.reaches(json!({ "increment_id": last + 2 })).await;
    says(rig.logs(), "may take a second number");
}
