//! Servers as providers hand them out: their URLs, certificates and limits.

use crate::prelude::*;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use tallyhook_tests::{
    proxy::Proxy,
    rig::{Build, Ran},
    servers::{RedisCluster, query},
    tls::{Authority, Credentials},
};

async fn doctor(rig: &Rig, setting: &str, value: &str) -> Ran {
    let mut command = rig.command(&["doctor"]);
    command.env(format!("TALLYHOOK_{setting}"), value);
    let ran = run(command, b"").await;
    Ran { out: format!("{}{}", ran.out, ran.err), ..ran }
}

async fn connects(rig: &Rig, url: &str) {
    let ran = doctor(rig, "ARCHIVE_URL", url).await;
    assert!(ran.ok, "{url}: {}", ran.out);
}

async fn is_refused(rig: &Rig, url: &str, cause: &str) {
    let ran = doctor(rig, "ARCHIVE_URL", url).await;
    assert!(!ran.ok && ran.out.contains(cause) && !ran.out.contains("hush"), "{url}: {}", ran.out);
}

fn postgres_that_needs_tls(own: &Credentials) -> OwnPostgres {
    let mut postgres = OwnPostgres::start("");
    let data = postgres.setup.data();
    let rules = "hostssl all all 127.0.0.1/32 scram-sha-256";
    for (name, text) in [("server.crt", &*own.cert), ("server.key", &own.key), ("pg_hba.conf", rules)] {
        std::fs::write(data.join(name), text).unwrap();
        std::fs::set_permissions(data.join(name), PermissionsExt::from_mode(0o600)).unwrap();
        chown(data.join(name), Some(data.metadata().unwrap().uid()), None).unwrap();
    }
    postgres.process.stop(Signal::INT);
    postgres.setup.settings = "ssl = on".into();
    postgres.revive();
    postgres
}

#[tokio::test]
async fn postgresqls_tls_modes_mean_what_they_do_to_psql() {
    let authority = Authority::generate();
    let postgres = postgres_that_needs_tls(&authority.issue("another.example", 2999));
    let url = postgres.setup.url();
    let rig = Rig::new();
    std::fs::write(rig.folder.join("ca.pem"), authority.pem()).unwrap();
    std::fs::write(rig.folder.join("other.pem"), Authority::generate().pem()).unwrap();
    for query in ["", "?channel_binding=require", "?sslmode=prefer", "?sslmode=verify-ca&sslrootcert=ca.pem"] {
        connects(&rig, &format!("{url}{query}")).await;
    }
    for (query, cause) in [
        ("sslmode=disable", "no encryption"),
        ("sslmode=require", "TALLYHOOK_ARCHIVE_CA_FILE"),
        ("sslmode=verify-ca&sslrootcert=other.pem", "certificate"),
        ("sslmode=verify-full&sslrootcert=ca.pem", "another.example"),
    ] {
        is_refused(&rig, &format!("{url}?{query}"), cause).await;
    }
}

#[tokio::test]
async fn a_servers_own_certificate_may_be_its_authority() {
    // As `openssl req -x509` makes it: an authority, with a common name and no other.
    let key = rcgen::KeyPair::generate().unwrap();
    let mut parameters = rcgen::CertificateParams::default();
    parameters.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    parameters.distinguished_name.push(rcgen::DnType::CommonName, "127.0.0.1");
    let own = Credentials { cert: parameters.self_signed(&key).unwrap().pem(), key: key.serialize_pem() };
    let postgres = postgres_that_needs_tls(&own);
    let rig = Rig::new().with("archive_ca_file", "own.pem");
    std::fs::write(rig.folder.join("own.pem"), &own.cert).unwrap();
    rig.with("archive_url", &format!("{}?sslmode=verify-full", postgres.setup.url())).serve().await;
}

#[tokio::test]
async fn postgresql_is_reached_by_its_socket_and_past_a_host_that_hangs() {
    let sockets = std::env::temp_dir().join(format!("tallyhook-{}", new_port()));
    std::fs::create_dir_all(&sockets).unwrap();
    std::fs::set_permissions(&sockets, PermissionsExt::from_mode(0o777)).unwrap();
    let postgres = OwnPostgres::start(&format!("unix_socket_directories = '{}'", sockets.display()));
    let hanging = Proxy::to(postgres.setup.port).await;
    hanging.stall(true);
    let url = postgres.setup.url();
    let (login, _) = url.split_once('@').unwrap();
    let port = postgres.setup.port;
    let rig = Rig::new();
    connects(&rig, &format!("{login}@/postgres?host={}&port={port}", sockets.display())).await;
    connects(&rig, &format!("{url}?connect_timeout=10&target_session_attrs=read-write&application_name=x")).await;
    connects(&rig, &format!("{login}@db.invalid:{port}/postgres?hostaddr=127.0.0.1")).await;
    is_refused(&rig, &format!("{url}/other"), "postgres/other").await;
    connects(&rig, &format!("{login}@127.0.0.1:{},127.0.0.1:{port}/postgres", hanging.port)).await;
    drop(postgres);
    std::fs::remove_dir_all(sockets).unwrap();
}

#[tokio::test]
async fn a_parameter_that_is_not_honoured_is_refused() {
    let rig = Rig::new();
    for (setting, url) in [
        ("ARCHIVE_URL", POSTGRES.setup.url()),
        ("REDIS_URL", rig.redis_url.clone()),
        ("AMQP_URL", rig.amqp_url.clone()),
    ] {
        let ran = doctor(&rig, setting, &format!("{url}?colour=red")).await;
        assert!(!ran.ok && ran.out.contains("colour") && ran.out.contains(setting), "{}", ran.out);
    }
}

#[tokio::test]
async fn a_parameter_that_changes_no_result_is_taken() {
    let mut rig = Rig::new();
    rig.set("archive_url", &format!("{}?sslmode=disable&sslrootcert=/no/such/file", POSTGRES.setup.url()));
    rig.set("redis_url", &format!("{}?protocol=3&ssl_cert_reqs=none", rig.redis_url));
    rig.set("amqp_url", &format!("{}?connection_attempts=3&retry_delay=0.5", rig.amqp_url));
    let rig = rig.serve().await;
    let sink = Sink::ok();
    let sub = rig.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    rig.api.publish("a", "x", "1").await;
    assert_eq!(sub.settles(1).await["events_sent"], 1);
}

#[tokio::test]
async fn a_database_in_the_query_is_used_unless_the_data_is_already_elsewhere() {
    let redis = OwnRedis::start("");
    let server = redis.url();
    let keys_in = |database: u8| query::<u64>(&format!("{server}/{database}"), &["DBSIZE"]).unwrap();
    let url = format!("{server}?db=3");
    let _new = Rig::on(&RABBIT.setup.url(), &url).serve().await;
    assert_eq!((keys_in(0), keys_in(3) > 0), (0, true));

    let sink = Sink::ok();
    let mut old = Rig::on(&RABBIT.setup.url(), &url).built(Build::Format2).serve().await;
    let sub = old.api.subscribe("a", json!({ "url": sink.url("/") })).await;
    old.stop("serve", Signal::TERM).await;
    let mut upgraded = old.built(Build::Current).serve().await;
    upgraded.restart("serve", Signal::TERM).await;
    upgraded.amqp().await.publish(counted("a", [1])).await;
    sub.settles(1).await;
    says(upgraded.logs(), "this installation's data is in database 0");
}

#[tokio::test]
async fn a_redis_that_hides_its_size_starts_but_fails_the_doctor() {
    fn hide_size(held: &mut Vec<u8>) -> Vec<u8> {
        const NAME: &[u8] = b"total_system_memory:";
        if let Some(place) = held.windows(NAME.len()).position(|window| window == NAME) {
            held[place] = b'x';
        }
        std::mem::take(held)
    }
    let redis = OwnRedis::start("");
    let proxy = Proxy::rewriting_replies(redis.setup.port, hide_size).await;
    let url = redis.url().replace(&redis.setup.port.to_string(), &proxy.port.to_string());
    let rig = Rig::on(&RABBIT.setup.url(), &url).serve().await;
    says(rig.logs(), "Set TALLYHOOK_MEMORY_BUDGET");
    let ran = doctor(&rig, "MEMORY_BUDGET", "").await;
    assert!(!ran.ok && ran.out.contains("TALLYHOOK_MEMORY_BUDGET") && !ran.out.contains("PiB"), "{}", ran.out);
    assert!(doctor(&rig, "MEMORY_BUDGET", "100MB").await.ok);
}

#[tokio::test]
async fn the_doctor_finds_what_would_fail_later() {
    let rig = Rig::new();
    let cluster = RedisCluster::start("").await;
    let ran = doctor(&rig, "REDIS_URL", &cluster.nodes[0].url()).await;
    assert!(!ran.ok && ran.out.contains("redis+cluster://"), "{}", ran.out);

    let redis = OwnRedis::start("user narrow on >hush ~* &* +@all -zremrangebyrank");
    let ran = doctor(&rig, "REDIS_URL", &format!("redis://narrow:hush@127.0.0.1:{}", redis.setup.port)).await;
    assert!(!ran.ok && ran.out.contains("+zremrangebyrank"), "{}", ran.out);

    let rig = rig.archived_in(&POSTGRES).serve().await;
    let role = format!("reader{}", new_port());
    let schema = &rig.namespace;
    let grants = format!(
        "CREATE ROLE {role} LOGIN PASSWORD 'hush'; GRANT USAGE ON SCHEMA \"{schema}\" TO {role}; \
         GRANT SELECT ON ALL TABLES IN SCHEMA \"{schema}\" TO {role}"
    );
    POSTGRES.sql("public", &grants).await;
    let url = format!("postgres://{role}:hush@127.0.0.1:{}/postgres", POSTGRES.setup.port);
    is_refused(&rig, &url, "permission denied").await;
}
