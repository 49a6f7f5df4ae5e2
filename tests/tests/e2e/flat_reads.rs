//! Reads cost the same at any size, by the blocks and commands that they take, and share the archive's connections.

use crate::{
    archive::parking,
    prelude::*,
    svix::{create, svix},
};
use futures_util::future::join_all;

const FEW: u64 = 2000;
const SERVICES: [&str; 3] = ["producer", "scheduler", "deliverer"];
const FAILING: u64 = 20;
const BLOCKS: &str = "SELECT coalesce(sum(shared_blks_hit + shared_blks_read), 0) FROM pg_stat_statements \
    WHERE query NOT LIKE '%pg_stat_statements%'";

fn reads(sub: &Sub, endpoint: &str, message: &str, midway: Timestamp) -> Vec<String> {
    let of_tenant =
        ["/events", "/events/1500", &format!("/events?until={midway}")].map(|path| format!("/v1/tenants/a{path}"));
    let of_subscription = [
        "",
        "/events?after=1000",
        "/deliveries",
        "/deliveries/1500",
        "/deliveries?order=desc",
        "/deliveries?status=failed",
        "/deliveries?status=skipped&order=desc",
        "/deliveries?status=pending",
        "/deliveries?status=delivered&after=1000",
        "/deliveries?event_id=1500",
        "/deliveries?since=2999-01-01T00:00:00Z",
        &format!("/deliveries?order=desc&until={midway}"),
    ]
    .map(|path| format!("{}{path}", sub.path));
    let of_svix = [
        "/msg".to_owned(),
        format!("/msg?before={midway}"),
        format!("/msg/{message}"),
        format!("/msg/{message}/endpoint"),
        format!("/attempt/msg/{message}"),
        format!("/attempt/endpoint/{endpoint}"),
        format!("/endpoint/{endpoint}/msg"),
        format!("/endpoint/{endpoint}/stats"),
    ]
    .map(|path| format!("/api/v1/app/a{path}"));
    [&of_tenant[..], &of_subscription, &of_svix].concat()
}

/// Redis's commands and PostgreSQL's blocks, so far.
async fn work_done(rig: &Rig, postgres: Option<&OwnPostgres>) -> [u64; 2] {
    let commands = rig.redis::<redis::InfoDict>(&["INFO", "stats"]).get("total_commands_processed").unwrap();
    match postgres {
        Some(postgres) => [commands, postgres.number("public", BLOCKS).await],
        None => [commands, 0],
    }
}

/// The least of three tries, since the process does other things too.
async fn cost(rig: &Rig, postgres: Option<&OwnPostgres>, path: &str) -> [u64; 2] {
    let mut least = [u64::MAX; 2];
    for _ in 0..3 {
        let before = work_done(rig, postgres).await;
        rig.api.get(path).await.expect(200);
        let after = work_done(rig, postgres).await;
        least = [0, 1].map(|kind| least[kind].min(after[kind] - before[kind]));
    }
    least
}

async fn compare_at_ten_times_the_rows(postgres: Option<&OwnPostgres>) {
    let redis = OwnRedis::start("");
    let rig = Rig::on(&RABBIT.setup.url(), &redis.url());
    let mut rig = postgres.into_iter().fold(rig, Rig::archived_in).running(&["api"]).await;
    let sink = Sink::new(|hit| Reply::ok_or(hit.number() > FAILING, 400)).forgetful();
    let api = svix(&rig);
    create(&api, "/app", json!({ "name": "App", "uid": "a" })).await;
    let endpoint = create(&api, "/app/a/endpoint", json!({ "url": sink.url("/") })).await;
    let sub = rig.api.subscriptions("a").await.remove(0);
    sub.patch(json!({ "retry": [] })).await.expect(200);

    let mut costs = Vec::new();
    let mut paths = Vec::new();
    for (first, last) in [(1, FEW), (FEW + 1, 10 * FEW)] {
        rig.advance(Span::hours(if first > 1 { 2 } else { 0 }));
        rig = rig.running(&SERVICES).await;
        rig.amqp().await.publish(counted("a", first..=last)).await;
        sub.settles(last).await;
        rig.history_leaves_redis("a").await;
        for role in SERVICES {
            rig.stop(role, Signal::TERM).await;
        }
        if let Some(postgres) = postgres {
            postgres.sql("public", "VACUUM ANALYZE").await;
        }
        if paths.is_empty() {
            let message = api.get("/app/a/msg/1500").await.expect(200);
            let midway = serde_json::from_value(message["timestamp"].clone()).unwrap();
            paths = reads(&sub, &endpoint, message["id"].as_str().unwrap(), midway);
        }
        for path in &paths {
            costs.push(cost(&rig, postgres, path).await);
        }
        let stats = api.get(&format!("/app/a/endpoint/{endpoint}/stats")).await.expect(200);
        assert_eq!((&stats["success"], &stats["fail"]), (&json!(last - FAILING), &json!(FAILING)));
    }
    // A search that finds nothing gives up, and says where.
    assert!(rig.api.get("/v1/tenants/a/events?type=none").await.expect(200)["next"].is_string());
    let (small, large) = costs.split_at(paths.len());
    let has_grown = |index: &usize| (0..2).any(|kind| large[*index][kind] > 2 * small[*index][kind] + 30);
    let told = |index: usize| format!("{}: {:?} became {:?}", paths[index], small[index], large[index]);
    assert_eq!(Vec::from_iter((0..paths.len()).filter(has_grown).map(told)), [""; 0]);
    assert_eq!(small.iter().any(|[_, blocks]| *blocks > 0), postgres.is_some());
}

#[tokio::test]
async fn in_redis() {
    compare_at_ten_times_the_rows(None).await;
}

#[tokio::test]
async fn in_the_archive() {
    let postgres = OwnPostgres::start("shared_preload_libraries = pg_stat_statements\nautovacuum = off");
    postgres.sql("public", "CREATE EXTENSION pg_stat_statements").await;
    compare_at_ten_times_the_rows(Some(&postgres)).await;
}

#[tokio::test]
async fn a_wide_event_is_read_with_a_few_statements() {
    let postgres = OwnPostgres::start("log_statement = all");
    let rig = Rig::new().archived_in(&postgres).with("api_rate_limit", "100000").serve().await;
    let sink = Sink::ok().forgetful();
    let settings = Vec::from_iter((0..300).map(|n| json!({ "url": sink.url(&format!("/{n}")) })));
    for some in settings.chunks(20) {
        join_all(some.iter().map(|one| rig.api.subscribe("a", one.clone()))).await;
    }
    rig.amqp().await.publish(counted("a", [1])).await;
    rig.metric_reaches("history_trimmed_total", 300.0).await;
    let selects = || std::fs::read_to_string(&postgres.process.log).unwrap().matches("FROM deliveries").count();
    let before = selects();
    let event = rig.api.get("/v1/tenants/a/events/1").await.expect(200);
    assert_eq!(event["deliveries"].as_array().unwrap().len(), 300);
    assert!((1..30).contains(&(selects() - before)), "{}", selects() - before);
}

#[tokio::test]
async fn a_role_with_four_connections_serves_every_read_and_goes_on_copying() {
    let name = format!("few{}", new_port());
    POSTGRES.sql("public", &format!("CREATE ROLE {name} LOGIN PASSWORD 'hush' CONNECTION LIMIT 4")).await;
    POSTGRES.sql("public", &format!("CREATE DATABASE {name} OWNER {name}")).await;
    let url = format!("postgres://{name}:hush@127.0.0.1:{}/{name}", POSTGRES.setup.port);
    let rig = parking().with("archive_url", &url).with("archive_connections", "32").split().await;
    let sink = Sink::ok();
    let amqp = rig.amqp().await;
    let tenants = Vec::from_iter((0..12).map(|n| format!("t{n}")));
    let subs = join_all(tenants.iter().map(|tenant| rig.api.subscribe(tenant, json!({ "url": sink.url("/") })))).await;
    for last in [100, 200] {
        for (tenant, sub) in tenants.iter().zip(&subs) {
            amqp.publish(counted(tenant, last - 99..=last)).await;
            sub.settles(last).await;
        }
        join_all(tenants.iter().map(|tenant| rig.history_leaves_redis(tenant))).await;
        for page in join_all(subs.iter().cycle().take(48).map(|sub| sub.get("/events?limit=1000"))).await {
            assert_eq!(page.expect(200)["data"].as_array().unwrap().len() as u64, last);
        }
    }
}

#[tokio::test]
async fn one_tenants_reads_take_two_connections_at_most() {
    let postgres = OwnPostgres::start("");
    let rig = Rig::new().archived_in(&postgres).serve().await;
    let sink = Sink::ok();
    let mut subs = Vec::new();
    for tenant in ["greedy", "modest"] {
        let sub = rig.api.subscribe(tenant, json!({ "url": sink.url("/") })).await;
        rig.amqp().await.publish(counted(tenant, 1..=5)).await;
        sub.settles(5).await;
        rig.history_leaves_redis(tenant).await;
        subs.push(sub);
    }
    let (client, connection) = tokio_postgres::connect(&postgres.setup.url(), tokio_postgres::NoTls).await.unwrap();
    tokio::spawn(connection);
    client.batch_execute(&format!("BEGIN; LOCK \"{}\".events", rig.namespace)).await.unwrap();
    let waiting =
        "SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND query LIKE '%key = ANY ($1)'";
    let flood = join_all((0..40).map(|_| subs[0].get("/events")));
    let neighbour = async {
        until("its reads to wait", async || postgres.number("public", waiting).await >= 2).await;
        subs[1].get("/events").await
    };
    let release = async {
        until("the neighbour's to wait", async || postgres.number("public", waiting).await >= 3).await;
        let most = postgres.number("public", waiting).await;
        client.batch_execute("COMMIT").await.unwrap();
        most
    };
    let (_, answer, most) = tokio::join!(flood, neighbour, release);
    assert_eq!((answer.status, most), (200, 3));
}
