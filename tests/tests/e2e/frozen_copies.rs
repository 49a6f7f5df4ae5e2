//! A process that freezes in the middle of a copy must not keep the others from the archive.

use crate::prelude::*;
use tallyhook_core::{Event, TenantId, archived::Journal, ids};
use tallyhook_history::History;
use tallyhook_tests::{
    embedded::{Embedded, open_history},
    proxy::{Proxy, Rewrite, throttle},
};
use tokio_postgres::NoTls;

const CAP: u64 = 1 << 20;
const PAYLOAD: &str = "\"never sent whole\"";

fn find(held: &[u8], text: &str) -> Option<usize> {
    held.windows(text.len()).position(|window| window == text.as_bytes())
}

fn stop_between_statements(held: &mut Vec<u8>) -> Vec<u8> {
    if find(held, "UPDATE watermarks SET serial").is_some() { Vec::new() } else { std::mem::take(held) }
}

fn stop_inside_a_statement(held: &mut Vec<u8>) -> Vec<u8> {
    let end = find(held, PAYLOAD).unwrap_or(held.len());
    held.drain(..end).collect()
}

fn dawdle(held: &mut Vec<u8>) -> Vec<u8> {
    if find(held, "UPDATE watermarks SET serial").is_some() {
        std::thread::sleep(Duration::from_secs(2));
    }
    std::mem::take(held)
}

/// An installation with one delivery to copy, and another process of it, which reaches PostgreSQL through this proxy.
async fn with_another_process(proxy: &Proxy) -> (Embedded, History) {
    let product = Embedded::open(Rig::new(), Some(&POSTGRES), CAP, Timestamp::now()).await;
    let sub = product.subscribe(&TenantId::default(), Embedded::default_spec()).await;
    product.offer(&Event { id: "1".into(), payload: PAYLOAD.into(), ..Event::default() }, &[sub.location.sid]).await;
    let other = open_history(&product.rig, Some(POSTGRES.url_at(proxy.port)), CAP).await;
    (product, other)
}

async fn journals(product: &Embedded) -> [Journal; 1] {
    [product.store.journals(&[(0, u64::MAX)], "test").await.remove(0).unwrap().0]
}

/// Runs `then` once another process's copy holds its locks, and its session is in this `state` for good.
async fn beside_a_frozen_copy(stop: Rewrite, state: &str, then: impl AsyncFnOnce(&Embedded)) {
    let proxy = Proxy::rewriting(POSTGRES.setup.port, stop).await;
    let (product, other) = with_another_process(&proxy).await;
    let journals = journals(&product).await;
    let mut copy = std::pin::pin!(other.archive().unwrap().write(&journals));
    let frozen = format!(
        "SELECT count(*) FROM pg_stat_activity JOIN pg_locks USING (pid) WHERE state = '{state}' \
         AND wait_event = 'ClientRead' AND relation = 'watermarks'::regclass AND mode = 'RowShareLock' \
         AND state_change < now() - interval '100 ms'"
    );
    let is_frozen = async || POSTGRES.number(&product.rig.namespace, &frozen).await > 0;
    tokio::select! {
        // On a slow machine, PostgreSQL may end the session before it is seen.
        outcome = &mut copy => assert!(outcome.is_err()),
        () = until("the copy to stop", is_frozen) => {}
    }
    then(&product).await;
    product.archive().await;
    assert_eq!(POSTGRES.number(&product.rig.namespace, "SELECT count(*) FROM deliveries").await, 1);
}

#[tokio::test]
async fn one_that_stops_between_statements_soon_loses_its_locks() {
    let lock = "SET lock_timeout = '5s'; SELECT count(*) FROM (SELECT FROM watermarks FOR UPDATE) locked";
    let takes_the_lock = async |product: &Embedded| assert_eq!(POSTGRES.number(&product.rig.namespace, lock).await, 1);
    beside_a_frozen_copy(stop_between_statements, "idle in transaction", takes_the_lock).await;
}

#[tokio::test]
async fn one_that_stops_inside_a_statement_is_ended_by_the_next_copy() {
    let fails_once = async |product: &Embedded| {
        let (stranger, connection) = tokio_postgres::connect(&POSTGRES.setup.url(), NoTls).await.unwrap();
        tokio::spawn(connection);
        let schema = &product.rig.namespace;
        let begin = format!("BEGIN; SELECT FROM \"{schema}\".watermarks; CREATE TEMP TABLE own (line text)");
        stranger.batch_execute(&begin).await.unwrap();
        let loading = std::pin::pin!(stranger.copy_in::<_, &[u8]>("COPY own FROM STDIN").await.unwrap());

        let error = product.history.archive().unwrap().write(&journals(product).await).await.unwrap_err();
        says(error.to_string(), "statement timeout");
        assert_eq!(loading.finish().await.unwrap(), 0, "another client's session is left alone");
    };
    beside_a_frozen_copy(stop_inside_a_statement, "active", fails_once).await;
}

#[tokio::test]
async fn one_whose_link_is_only_slow_gets_through() {
    let proxy = Proxy::rewriting(POSTGRES.setup.port, dawdle).await;
    let (product, other) = with_another_process(&proxy).await;
    let journals = journals(&product).await;
    let copy = async || other.archive().unwrap().write(&journals).await.ok();
    assert_eq!(eventually("a copy", copy).await.deliveries, 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn one_that_overruns_the_usual_time_limit_gets_longer_whatever_its_size() {
    let proxy = Proxy::rewriting(POSTGRES.setup.port, throttle::<20_000>).await;
    let (product, other) = with_another_process(&proxy).await;
    let sub = product.subscribe(&TenantId::default(), Embedded::default_spec()).await;
    let payload = format!("\"{}\"", ids::random_text(700_000));
    product.offer(&Event { id: "2".into(), payload, ..Event::default() }, &[sub.location.sid]).await;
    let journals = journals(&product).await;
    let copy = async || other.archive().unwrap().write(&journals).await.ok();
    assert_eq!(eventually("a copy", copy).await.deliveries, 2);
}
