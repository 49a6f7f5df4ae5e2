//! Publishing through a table in the application's own PostgreSQL.

use crate::prelude::*;
use tallyhook_tests::{
    amqp::header_text,
    outbox::{Application, Outbox},
    proxy::Proxy,
};

const ROLES: [&str; 3] = ["api", "scheduler", "deliverer"];

async fn with_outbox(mut rig: Rig) -> (Rig, Application) {
    let application = Outbox::create(&mut rig, &POSTGRES).await.connect().await;
    (rig, application)
}

/// A statement that inserts rows for the tenant `a`, whose payloads count up.
fn counting(first: u64, last: u64) -> String {
    format!(
        "INSERT INTO $outbox (tenant, type, payload) SELECT 'a', 'count', n FROM generate_series({first}, {last}) n;"
    )
}

/// The payloads in a feed, in the order of their numbers.
async fn payloads(sub: &Sub) -> Vec<u64> {
    let mut all = Vec::new();
    loop {
        let page = sub.get(&format!("/events?limit=1000&after={}", all.len())).await.expect(200);
        let events = page["data"].as_array().unwrap();
        if events.is_empty() {
            return all;
        }
        all.extend(events.iter().map(|event| event["data"].as_u64().unwrap()));
    }
}

#[tokio::test]
async fn a_row_arrives_with_its_bytes_and_its_optional_columns() {
    let (rig, application) = with_outbox(Rig::new()).await;
    let rig = rig.serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/"), "ordered": true, "channels": ["eu"] })).await;
    let payload = r#"{"z": 1.50,  "a": "\u00e9 é 😀", "a": 12345678901234567890123}"#;
    let trace = "00-0123456789abcdef0123456789abcdef-0123456789abcdef-00";
    application
        .sql(&format!(
            "INSERT INTO $outbox (tenant, type, payload, id, channels, traceparent) VALUES \
             ('a', 'x.y', '{payload}', 'own', '{{us,NULL,eu}}', '{trace}'), ('a', 'x', '1', 'own-too', '{{us}}', NULL), \
             ('a', 'x.y', '{payload}', 'own', '{{us,eu}}', NULL), ('a', 'x', jsonb_build_object('n', 2), '', '{{eu}}', 'bad')"
        ))
        .await;
    let hits = sink.wait(2).await;
    assert!(hits[0].text().ends_with(&format!(r#""data":{payload}}}"#)) && hits[0].verifies(&sub.secret));
    assert_eq!((&hits[0].json()["id"], hits[0].header("traceparent")), (&json!("own"), trace));
    assert_eq!(hits[1].json()["data"], json!({ "n": 2 }));
    says(&hits[1].json()["id"], "evt_");
    application.empties().await;
    rig.metric_reaches("outbox_rows_total", 4.0).await;
    sub.settles(2).await;
}

#[tokio::test]
async fn what_commits_is_sent_however_late_and_what_rolls_back_is_not() {
    let (rig, application) = with_outbox(Rig::new()).await;
    let rig = rig.serve().await;
    let sub = rig.api.subscribe("a", json!({})).await;
    let slow = rig.outbox.as_ref().unwrap().connect().await;
    slow.sql(&format!("BEGIN; {}", counting(2501, 2503))).await;
    application.sql(&format!("BEGIN; {} ROLLBACK", counting(9001, 9003))).await;
    application.sql(&counting(1, 2500)).await;
    sub.settles(2500).await;
    slow.sql("COMMIT").await;
    application.sql(&counting(2504, 2510)).await;
    sub.settles(2510).await;
    assert_eq!(payloads(&sub).await, one_to(2510));
}

#[tokio::test]
async fn a_bad_row_is_rejected_with_its_cause_and_holds_up_nothing() {
    let (rig, application) = with_outbox(Rig::new().with("max_payload", "1KB")).await;
    let rig = rig.serve().await;
    let sub = rig.api.subscribe("a", json!({})).await;
    let cases = [
        ("'a', 'x', '{oops', NULL, NULL", "not_json"),
        ("'a', 'x', '', NULL, NULL", "empty"),
        ("'a', 'x', repeat('1', 3000000), NULL, NULL", "too_large"),
        ("'a/b', 'x', '1', NULL, NULL", "bad_tenant"),
        ("repeat('a', 500000), 'x', '1', NULL, NULL", "bad_tenant"),
        ("'a', '', '1', NULL, NULL", "bad_type"),
        ("'a', repeat('é', 500000), '1', NULL, NULL", "bad_type"),
        ("'a', 'x', '1', repeat('é', 128), NULL", "bad_id"),
        ("'a', 'x', '1', NULL, ARRAY[repeat('c', 500000)]", "bad_channels"),
        ("'a', 'x', '1', NULL, ARRAY['eu,us']", "bad_channels"),
        ("'a', 'x', '1', NULL, ARRAY[' eu']", "bad_channels"),
        ("'a', 'x', '1', NULL, ARRAY['']", "bad_channels"),
    ];
    let amqp = rig.amqp().await;
    for (count, (values, cause)) in (1..).zip(cases) {
        let bad = format!("INSERT INTO $outbox (tenant, type, payload, id, channels) VALUES ({values});");
        application.sql(&(bad + &counting(count, count))).await;
        says(header_text(&amqp.take_rejected().await, "x-tallyhook-reason").unwrap(), cause);
        sub.settles(count).await;
    }
    application.empties().await;

    // No queue could take this one, so it is refused, or else stays where it is.
    let huge = "INSERT INTO $outbox (tenant, type, payload) VALUES ('a', 'x', repeat('1', 17000000));";
    let table = &rig.outbox.as_ref().unwrap().table;
    let refusal = application.client.batch_execute(&huge.replace("$outbox", table)).await.unwrap_err();
    says(refusal.as_db_error().unwrap(), "payload_fits_in_a_message");
    application
        .sql(&format!("ALTER TABLE $outbox DROP CONSTRAINT payload_fits_in_a_message; {huge} {}", counting(13, 13)))
        .await;
    sub.settles(13).await;
    until("only that one to be left", async || application.waiting().await == 1).await;
}

#[tokio::test]
async fn a_row_that_postgresql_cannot_convert_or_date_holds_up_nothing() {
    let mut rig = Rig::new();
    let name = format!("old_{}", rig.namespace.to_lowercase());
    POSTGRES.sql("public", &format!("CREATE DATABASE {name} ENCODING 'WIN1252' LOCALE 'C' TEMPLATE template0")).await;
    let url = POSTGRES.setup.url();
    let server = url.rsplit_once('/').unwrap().0;
    let application = Outbox::create_at(&mut rig, format!("{server}/{name}")).await.connect().await;
    application.sql("CREATE DOMAIN document AS text; ALTER TABLE $outbox ALTER payload TYPE document").await;
    let rig = rig.serve().await;
    let sub = rig.api.subscribe("a", json!({})).await;
    let odd = r#"INSERT INTO $outbox (tenant, type, payload, inserted_at) VALUES
        ('a', 'x', '"é"', '-infinity'), ('a', 'x', '"' || chr(129) || '"', now()), ('a', 'x', '"€"', 'infinity');"#;
    application.sql(&format!("{} {odd} {}", counting(1, 40), counting(41, 50))).await;
    says(header_text(&rig.amqp().await.take_rejected().await, "x-tallyhook-reason").unwrap(), "not_text");
    sub.settles(52).await;
    let page = sub.get("/events?after=39&limit=4").await.expect(200);
    let around = Vec::from_iter(page["data"].as_array().unwrap().iter().map(|event| &event["data"]));
    assert_eq!(json!(around), json!([40, "é", "€", 41]));
}

#[tokio::test]
async fn a_table_that_would_lose_repeat_or_reorder_rows_is_not_relayed() {
    let changes = [
        ("ALTER uid SET DEFAULT '00000000-0000-0000-0000-000000000000'", "`uid` must default to"),
        ("ALTER uid DROP NOT NULL", "`uid` must be NOT NULL"),
        ("ALTER inserted_at TYPE timestamp", "must be a timestamptz"),
        ("ALTER payload TYPE bytea USING payload::bytea", "`payload` must be text"),
        ("ALTER position SET CACHE 20", "CACHE 1"),
        (
            "ALTER position DROP IDENTITY; CREATE SEQUENCE $outbox_own CACHE 20; \
             ALTER TABLE $outbox ALTER position SET DEFAULT nextval('$outbox_own')",
            "CACHE 1",
        ),
        ("RENAME TO outbox_rows; CREATE VIEW $outbox AS TABLE $outbox_rows", "not a view"),
    ];
    for (index, (change, fault)) in changes.into_iter().enumerate() {
        let (rig, application) = with_outbox(Rig::new()).await;
        application.sql(&format!("{} ALTER TABLE $outbox {change}", counting(1, 2))).await;
        says(run(rig.command(&["doctor"]), b"").await.out, fault);
        if index == 0 {
            let rig = rig.serve().await;
            rig.metric_reaches("outbox_failing", 1.0).await;
            assert_eq!(application.waiting().await, 2);
        }
    }
}

/// Makes the relay's commit wait, after RabbitMQ has confirmed, for as long as the test holds an advisory lock.
async fn hold_commits(rig: &Rig, application: &Application) {
    let table = &rig.outbox.as_ref().unwrap().table;
    let key = format!("hashtext('{table}')");
    application
        .sql(&format!(
            "CREATE FUNCTION {table}_hold() RETURNS trigger LANGUAGE plpgsql AS \
             $$ BEGIN PERFORM pg_advisory_xact_lock({key}); RETURN NULL; END $$; \
             CREATE CONSTRAINT TRIGGER hold AFTER DELETE ON $outbox INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION {table}_hold(); \
             SELECT pg_advisory_lock({key})"
        ))
        .await;
}

/// Rolls back the commit that waits, and lets later ones through.
async fn fail_commit(application: &Application) {
    let waiters = "pg_stat_activity WHERE pg_backend_pid() = ANY (pg_blocking_pids(pid))";
    let count = format!("SELECT count(pg_terminate_backend(pid, 60000)) FROM {waiters}");
    until("the commit", async || application.client.query_one(&count, &[]).await.unwrap().get::<_, i64>(0) > 0).await;
    application.sql("SELECT pg_advisory_unlock_all()").await;
}

#[tokio::test]
async fn rows_that_were_confirmed_and_not_deleted_take_no_second_number_even_after_a_long_outage() {
    let (rig, application) = with_outbox(Rig::new().archived_in(&POSTGRES)).await;
    let mut rig = rig.running(&ROLES).await;
    let sub = rig.api.subscribe("a", json!({})).await;
    hold_commits(&rig, &application).await;
    application.sql(&counting(1, 20)).await;
    rig.start("producer").await;
    sub.settles(20).await;
    rig.stop("producer", Signal::KILL).await;
    fail_commit(&application).await;
    assert_eq!(application.waiting().await, 20);

    // Other events go on while the application's database is away, until Redis has forgotten these.
    rig.set("outbox_url", "");
    rig.start("producer").await;
    rig.history_leaves_redis("a").await;
    rig.forget_ids().await;
    application.sql("UPDATE $outbox SET inserted_at = inserted_at - interval '13 minutes'").await;
    application.sql(&counting(21, 30)).await;
    rig.set("outbox_url", &POSTGRES.setup.url());
    rig.start("producer").await;
    application.empties().await;
    application.sql(&counting(31, 31)).await;
    until("the last row", async || payloads(&sub).await.last() == Some(&31)).await;
    assert_eq!(payloads(&sub).await, one_to(31));
}

#[tokio::test]
async fn another_producer_takes_over_from_one_that_freezes_with_a_batch() {
    let (rig, application) = with_outbox(Rig::new()).await;
    let mut rig = rig.running(&["api", "scheduler", "deliverer"]).await;
    let sub = rig.api.subscribe("a", json!({})).await;
    // This one has the events queue, so only the outbox is held up by the other.
    rig.set("outbox_url", "");
    rig.start("producer").await;
    rig.set("outbox_url", &POSTGRES.setup.url());
    application.sql(&counting(1, 1500)).await;
    application.sql("BEGIN; SELECT FROM $outbox FOR UPDATE").await;
    rig.start("producer").await;
    let blocked = "SELECT count(*) FROM pg_locks WHERE NOT granted AND pg_backend_pid() = ANY (pg_blocking_pids(pid))";
    until("its batch", async || application.client.query_one(blocked, &[]).await.unwrap().get::<_, i64>(0) > 0).await;
    let frozen = rig.nodes.len() - 1;
    rig.nodes[frozen].process.signal(Signal::STOP);
    application.sql("ROLLBACK").await;

    rig.start("producer").await;
    sub.settles(1500).await;
    rig.nodes[frozen].process.signal(Signal::CONT);
    application.sql(&counting(1501, 1510)).await;
    application.empties().await;
    sub.settles(1510).await;
    assert_eq!(payloads(&sub).await, one_to(1510));
}

#[tokio::test]
async fn rows_wait_while_rabbitmq_is_away_and_batches_are_bounded_in_bytes() {
    let rabbit = Proxy::to(RABBIT.setup.port).await;
    let (rig, application) =
        with_outbox(Rig::new().with("amqp_url", &format!("amqp://127.0.0.1:{}", rabbit.port))).await;
    let rig = rig.serve().await;
    let sub = rig.api.subscribe("a", json!({})).await;
    let table = &rig.outbox.as_ref().unwrap().table;
    application
        .sql(&format!(
            "CREATE TABLE {table}_batches (bytes int8); \
             CREATE FUNCTION {table}_note() RETURNS trigger LANGUAGE plpgsql AS \
             $$ BEGIN INSERT INTO {table}_batches SELECT sum(octet_length(payload)) FROM gone; RETURN NULL; END $$; \
             CREATE TRIGGER note AFTER DELETE ON $outbox REFERENCING OLD TABLE AS gone EXECUTE FUNCTION {table}_note()"
        ))
        .await;
    rabbit.stall(true);
    application.sql("INSERT INTO $outbox (tenant, type, payload) SELECT 'a', 'x', repeat('1', 500000) FROM generate_series(1, 20)").await;
    rig.metric_reaches("outbox_failing", 1.0).await;
    until("its age to show", async || rig.metric("outbox_oldest_row_seconds").await > 1.0).await;
    assert_eq!(application.waiting().await, 20);

    rabbit.cut();
    rabbit.stall(false);
    sub.settles(20).await;
    rig.metric_reaches("outbox_oldest_row_seconds", 0.0).await;
    rig.metric_reaches("outbox_failing", 0.0).await;
    assert_eq!(POSTGRES.number("public", &format!("SELECT max(bytes) FROM {table}_batches")).await, 2_500_000);
}

#[tokio::test]
async fn a_row_for_a_tenant_that_was_deleted_does_not_go_to_the_next_with_its_name_or_uid() {
    let (rig, application) = with_outbox(Rig::new()).await;
    let rig = rig.serve().await;
    let create = async |own: &str| {
        let made =
            rig.api.call("POST", "/compat/svix/api/v1/app", json!({ "name": "B", "uid": own })).await.expect(201);
        let path = format!("/compat/svix/api/v1/app/{}", made["id"].as_str().unwrap());
        rig.api.call("PATCH", &path, json!({ "uid": "b" })).await.expect(200);
        (path, [rig.api.subscribe("a", json!({})).await, rig.api.subscribe(own, json!({})).await])
    };
    let both =
        |n: u64| format!("INSERT INTO $outbox (tenant, type, payload) VALUES ('a', 'x', '{n}'), ('b', 'x', '{n}');");
    let (old, _) = create("first").await;
    application.sql(&format!("BEGIN; {}", both(1))).await;
    // The two servers' clocks are compared only roughly, in the row's favour.
    application.sql("UPDATE $outbox SET inserted_at = inserted_at - interval '1 minute'").await;
    assert!(rig.api.call("DELETE", "/v1/tenants/a", Value::Null).await.status < 300);
    assert!(rig.api.call("DELETE", &old, Value::Null).await.status < 300);
    let (_, subs) = create("second").await;
    until("the fences to pass", async || !rig.keys().iter().any(|key| key.contains(":fences:"))).await;
    application.sql(&format!("COMMIT; {}", both(2))).await;
    for sub in subs {
        until("the new row", async || payloads(&sub).await.contains(&2)).await;
        assert_eq!(payloads(&sub).await, [2]);
    }
}

#[tokio::test]
async fn doctor_says_what_is_wrong_and_select_and_delete_are_enough() {
    let (mut rig, application) = with_outbox(Rig::new()).await;
    let table = rig.outbox.clone().unwrap().table;
    let user = table.replace(".outbox", "");
    let url = |password: &str| {
        let database = POSTGRES.setup.url().rsplit('@').next().unwrap().to_owned();
        format!("postgres://{user}:{password}@{database}")
    };
    let doctor = async |rig: &Rig| run(rig.command(&["doctor"]), b"").await;
    application
        .sql(&format!("CREATE ROLE {user} LOGIN PASSWORD 'right'; GRANT USAGE ON SCHEMA {user} TO {user}"))
        .await;
    application.sql(&format!("GRANT SELECT ON $outbox TO {user}; {}", counting(1, 3))).await;
    application.sql("UPDATE $outbox SET inserted_at = now() - interval '2 minutes'").await;

    rig.set("outbox_url", &url("mistaken"));
    let ran = doctor(&rig).await;
    says(&ran.out, "password in TALLYHOOK_OUTBOX_URL");
    assert!(!ran.ok && !ran.out.contains("mistaken"));
    rig.set("outbox_url", &url("right"));
    rig.set("outbox_table", "missing");
    says(doctor(&rig).await.out, "tallyhook outbox schema");
    rig.set("outbox_table", &table);
    says(doctor(&rig).await.out, "Grant SELECT and DELETE");

    // A row that cannot be deleted is not sent, and the rest of Tallyhook goes on.
    let mut rig = rig.running(&ROLES).await;
    let sub = rig.api.subscribe("a", json!({})).await;
    rig.start("producer").await;
    rig.metric_reaches("outbox_failing", 1.0).await;
    rig.api.publish("a", "x", "0").await;
    sub.settles(1).await;
    rig.stop("producer", Signal::TERM).await;

    application.sql(&format!("GRANT DELETE ON $outbox TO {user}; ALTER TABLE $outbox ENABLE ROW LEVEL SECURITY")).await;
    says(doctor(&rig).await.out, "row-level security policy");
    application.sql("ALTER TABLE $outbox DISABLE ROW LEVEL SECURITY").await;
    says(doctor(&rig).await.out, "has a row that has waited");
    rig.start("producer").await;
    sub.settles(4).await;
    assert_eq!(payloads(&sub).await, [0, 1, 2, 3]);
    application.empties().await;
    says(doctor(&rig).await.out, "can be relayed");
}
