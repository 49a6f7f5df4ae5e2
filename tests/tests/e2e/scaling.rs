//! Growing past one machine: each layout on real processes, under the ledger's load.

use crate::prelude::*;
use lapin::ExchangeKind;
use tallyhook::dev::servers::RabbitMq;
use tallyhook_tests::{
    ledger::{Inlet, Ledger},
    sentinel::Sentinel,
    servers::{OwnRabbit, REDIS, RedisCluster, SLOTS_EACH, control, new_folder},
    tls::Authority,
};
use tokio::task::block_in_place;

const RATE: u64 = 200;

#[tokio::test]
async fn deliverers_come_and_go_and_a_spare_producer_and_scheduler_take_over() {
    let mut rig = Rig::new()
        .running(&["api", "producer"])
        .await
        .running(&["scheduler", "deliverer", "producer", "scheduler"])
        .await;
    let ledger = Ledger::open(&rig, Inlet::of(&rig), RATE).await;
    let changes = async {
        for _ in 0..2 {
            rig.start("deliverer").await;
            until("the new deliverer to work", async || {
                rig.nodes.last().unwrap().metric("attempts_total").await > 50.0
            })
            .await;
            assert!(rig.stop("deliverer", Signal::TERM).await);
        }
        for scheduler in rig.nodes.iter().filter(|node| node.role == "scheduler") {
            until("each scheduler to know the whole count", async || scheduler.metric("subscriptions").await == 24.0)
                .await;
        }
        assert!(
            rig.node("producer").metric("events_accepted_total").await > 0.0,
            "the one to be killed is the active one"
        );
        for role in ["producer", "scheduler"] {
            rig.stop(role, Signal::KILL).await;
            ledger.flows().await;
        }
    };
    assert_eq!(ledger.repeats_from(changes).await, 0);
    ledger.balances().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_rabbitmq_cluster_loses_the_queues_leader() {
    let joining = "cluster_formation.peer_discovery_backend = classic_config\ncluster_formation.classic_config.nodes.1 = test@localhost";
    let mut first = block_in_place(|| OwnRabbit::start(""));
    let setups = ["second", "third"].map(|node| RabbitMq {
        node: node.into(),
        port: new_port(),
        distribution_port: new_port(),
        settings: tallyhook_tests::servers::rabbitmq_settings(&format!(
            "{joining}\ncluster_formation.classic_config.nodes.2 = {node}@localhost"
        )),
        ..first.setup.clone()
    });
    let _others = block_in_place(|| setups.each_ref().map(|setup| setup.start().unwrap()));
    let urls = vec![first.setup.url(), setups[0].url(), setups[1].url()];
    let rig = Rig::on(&urls[1], &REDIS.url()).with("amqp_url", &urls.join(",")).split().await;
    let ledger = Ledger::open(&rig, Inlet { urls, ..Inlet::of(&rig) }, RATE).await;

    let queues = block_in_place(|| control(&setups[0], &["list_queues", "--silent", "leader", "members"]));
    assert!(
        queues.lines().count() == 5 && queues.lines().all(|row| row.starts_with("test@") && row.contains("third@")),
        "{queues}"
    );
    first.kill();
    for _ in 0..5 {
        eprintln!("flowing after {:.1?}", ledger.flows().await);
    }
    until("the API to publish again", async || {
        rig.api.call("POST", "/v1/tenants/x/events", json!({ "type": "x", "data": 1 })).await.status == 202
    })
    .await;
    ledger.balances().await;
}

/// Moves a slot a few keys at a time, so that scripts meet it half moved.
async fn move_slot(rig: &Rig, nodes: &[OwnRedis], slot: usize, from: usize, to: usize) {
    let id = |index: usize| nodes[index].ask("CLUSTER MYID");
    nodes[to].ask(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(from)));
    nodes[from].ask(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", id(to)));
    // A slot with few keys could otherwise be gone before any script is turned away.
    until("a script to be turned away", async || rig.logs().contains("TRYAGAIN")).await;
    loop {
        let keys: Vec<String> = nodes[from].query(&["CLUSTER", "GETKEYSINSLOT", &slot.to_string(), "20"]).unwrap();
        if keys.is_empty() {
            break;
        }
        nodes[from].ask(&format!("MIGRATE 127.0.0.1 {}  0 5000 KEYS {}", nodes[to].setup.port, keys.join(" ")));
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    for index in [to, from] {
        nodes[index].ask(&format!("CLUSTER SETSLOT {slot} NODE {}", id(to)));
    }
}

#[tokio::test]
async fn a_redis_cluster_moves_slots_under_load() {
    let RedisCluster { nodes, url } = RedisCluster::start("").await;
    let rig = Rig::on(&RABBIT.setup.url(), &url).split().await;
    let ledger = Ledger::open(&rig, Inlet::of(&rig), RATE).await;
    assert!(nodes.iter().all(|node| node.query::<u64>(&["DBSIZE"]).unwrap() > 0));

    let slot = |tenant| nodes[0].slot_of(&rig.key(tenant, "meta"));
    for slot in std::collections::BTreeSet::from(["t0", "t1", "t2", "t3"].map(slot)) {
        move_slot(&rig, &nodes, slot, slot / SLOTS_EACH, (slot / SLOTS_EACH + 1) % 3).await;
        ledger.flows().await;
    }
    says(rig.logs(), "TRYAGAIN");
    says(run(rig.command(&["doctor"]), b"").await.out, "ok    Redis syncs every write");
    ledger.balances().await;
}

#[tokio::test]
async fn sentinel_fails_over_and_with_replicas_awaited_no_number_is_used_twice() {
    let mut primary = OwnRedis::start("repl-diskless-sync-delay 0");
    let following = format!("repl-diskless-sync-delay 0\nreplicaof 127.0.0.1 {}", primary.setup.port);
    let mut replicas = [OwnRedis::start(&following), OwnRedis::start(&following)];
    let sentinel = Sentinel::watching(&primary, 2).await;

    // The first sentinel named is not there.
    let url = format!("redis+sentinel://127.0.0.1:{},127.0.0.1:{}/main", new_port(), sentinel.port);
    let rig = Rig::on(&RABBIT.setup.url(), &url).with("redis_replicas", "1").split().await;
    // Numbers that only the old primary gave may have been read there, so they are skipped, and the feeds say so.
    let ledger = Ledger::open(&rig, Inlet::of(&rig), RATE).await.checking_feeds().with_followers();
    // The worst case: the primary goes on taking writes that its replicas will never see, and then dies.
    replicas.iter_mut().for_each(|replica| replica.process.signal(Signal::STOP));
    primary.query::<u64>(&["CLIENT", "KILL", "TYPE", "replica"]).unwrap();
    until("the wait for replicas to fail", async || rig.logs().contains("0 of 1 replicas")).await;
    primary.kill();
    replicas.iter_mut().for_each(|replica| replica.process.signal(Signal::CONT));
    // A replica drops its clients as it is promoted.
    let leads =
        |node: &OwnRedis| node.query::<String>(&["INFO", "replication"]).is_ok_and(|info| info.contains("role:master"));
    until("a new primary", async || replicas.iter().any(leads)).await;
    ledger.flows().await;
    ledger.balances().await;
}

#[tokio::test]
async fn intake_spreads_over_several_exchanges_and_an_applications_own() {
    let mut rig = Rig::new().with("events_exchanges", "3").running(&["api", "scheduler", "deliverer"]).await;
    let shop = format!("{}-shop", rig.namespace);
    let mut amqp = rig.amqp().await;
    rig.set("producer_queues", "1,2");
    rig.start("producer").await;
    rig.set("producer_queues", "0");
    rig.set("bind_exchanges", &format!("{shop}=usual,{shop}=rare"));
    rig.launch("producer");
    until("the missing exchange to be named", async || {
        rig.nodes[4].probe("/readyz").await.1.contains(&format!("no exchange '{shop}'"))
    })
    .await;
    amqp.channel
        .exchange_declare((*shop).into(), ExchangeKind::Topic, Default::default(), Default::default())
        .await
        .unwrap();
    rig.ready().await;

    let exchanges = ["", ".1", ".2"]
        .map(|end| format!("{}.events{end}", rig.namespace))
        .into_iter()
        .chain([shop.clone()])
        .collect();
    let ledger = Ledger::open(&rig, Inlet { exchanges, ..Inlet::of(&rig) }, RATE).await;
    amqp.exchange = shop;
    assert!(!amqp.try_publish(&[Outgoing::new("not.bound", "1")]).await.unwrap());
    ledger.balances().await;
    for producer in &rig.nodes[3..] {
        assert!(producer.metric("events_accepted_total").await > 0.0);
    }

    // Over HTTP a tenant keeps to one queue.
    rig.nodes.truncate(3);
    for _ in 0..10 {
        rig.api.publish("a", "x", "1").await;
    }
    let depths = async || {
        sorted(vec![
            amqp.depth("events").await.into(),
            amqp.depth("events.1").await.into(),
            amqp.depth("events.2").await.into(),
        ])
    };
    until("all ten to be in one queue", async || depths().await[2] >= 10).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn tls_and_awkward_passwords_with_the_production_settings() {
    const PASSWORD: &str = "p@ss:/?&,+=%41é";
    let authority = Authority::generate();
    let folder = new_folder("tls");
    let own = authority.for_loopback();
    let [ca, cert, key] = [("ca", authority.pem()), ("cert", own.cert), ("key", own.key)].map(|(name, pem)| {
        std::fs::write(folder.join(name), pem).unwrap();
        folder.join(name).display().to_string()
    });
    let redis_port = new_port();
    let rabbit_port = new_port();
    let secure = format!(
        "tls-port {redis_port}\ntls-cert-file \"{cert}\"\ntls-key-file \"{key}\"\ntls-auth-clients no\nrequirepass \"{PASSWORD}\""
    );
    let _redis = OwnRedis::start(&format!("{}\n{secure}", include_str!("../../../deploy/redis.conf")));
    let secure = format!(
        "listeners.ssl.1 = 127.0.0.1:{rabbit_port}\nssl_options.certfile = {cert}\nssl_options.keyfile = {key}"
    );
    // Whatever this machine's disk has left.
    let production = include_str!("../../../deploy/rabbitmq.conf").replace("= 2GB", "= 50MB");
    let rabbit = block_in_place(|| OwnRabbit::start(&format!("{production}\n{secure}")));
    block_in_place(|| control(&rabbit.setup, &["add_user", "me", PASSWORD]));
    block_in_place(|| control(&rabbit.setup, &["set_permissions", "me", ".*", ".*", ".*"]));

    let written = PASSWORD.replace('%', "%25");
    let rig = Rig::on(&rabbit.setup.url(), &format!("rediss://:{written}@127.0.0.1:{redis_port}"));
    let rig = rig.with("amqp_url", &format!("amqps://me:{written}@127.0.0.1:{rabbit_port}"));
    let untrusting = run(rig.command(&["doctor"]), b"").await;
    assert!(!untrusting.ok && untrusting.out.matches("UnknownIssuer").count() == 2, "{}", untrusting.out);
    let rig = rig.with("amqp_ca_file", &ca).with("redis_ca_file", &ca).serve().await;
    Ledger::open(&rig, Inlet::of(&rig), RATE).await.balances().await;
    assert!(run(rig.command(&["doctor"]), b"").await.ok && !rig.logs().contains("p@ss"));
    let wrong = rig.with("redis_url", &format!("rediss://:wrong@127.0.0.1:{redis_port}"));
    says(run(wrong.command(&["deliverer"]), b"").await.err, "Redis refused the user name or password");
}
