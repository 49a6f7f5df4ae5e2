//! A process that freezes in the middle of a copy must not keep the others from the archive.

use crate::prelude::*;
use tallyhook_core::{Event, TenantId};
use tallyhook_tests::{
    embedded::{Embedded, open_history},
    proxy::{Proxy, Rewrite},
};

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

/// Runs `then` once another process's copy holds its locks, and its session is in this `state` for good.
async fn beside_a_frozen_copy(stop: Rewrite, state: &str, then: impl AsyncFnOnce(&Embedded)) {
    let product = Embedded::open(Rig::new(), Some(&POSTGRES), CAP, Timestamp::now()).await;
    let sub = product.subscribe(&TenantId::default(), Embedded::default_spec()).await;
    product.offer(&Event { id: "1".into(), payload: PAYLOAD.into(), ..Event::default() }, &[sub.location.sid]).await;
    let proxy = Proxy::rewriting(POSTGRES.setup.port, stop).await;
    let other = open_history(&product.rig, Some(POSTGRES.url_at(proxy.port)), CAP).await;
    let journals = [product.store.journals(&[(0, u64::MAX)], "test").await.remove(0).unwrap().0];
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
        let (journal, _) = product.store.journals(&[(0, u64::MAX)], "test").await.remove(0).unwrap();
        let error = product.history.archive().unwrap().write(&[journal]).await.unwrap_err();
        says(error.to_string(), "statement timeout");
    };
    beside_a_frozen_copy(stop_inside_a_statement, "active", fails_once).await;
}
