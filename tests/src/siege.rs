//! Quiet tenants beside hostile ones, in a Redis whose memory is tight.

use crate::{
    Rig,
    hostile::Hostile,
    ledger::{Audit, Inlet, Ledger},
    servers::{OwnRedis, RABBIT},
};
use std::time::{Duration, Instant};

/// The quiet tenants' events a second. Over a minute, each one's history stays well within its share.
const RATE: u64 = 40;

/// Runs until memory has been short for `lasting`. Beside the ledger's own checks, the quiet tenants must keep all
/// their history, and their intake must never stop. Also returns how many deliveries the hostile ones lost to memory.
pub async fn withstand(seed: u64, lasting: Duration) -> (Audit, u64) {
    let redis = OwnRedis::start("");
    let rig = Rig::on(&RABBIT.setup.url(), &redis.url()).with("memory_budget", "32MiB").split().await;
    let hostile = Hostile::start(&rig, seed).await;
    let ledger = Ledger::open(&rig, Inlet::of(&rig), RATE).await;
    let trimmed = async || rig.metric("history_trimmed_total{cause=\"memory\"}").await as u64;
    let mut short_since = None;
    let mut stopped = false;
    let began = Instant::now();
    while short_since.is_none_or(|since: Instant| since.elapsed() < lasting) {
        assert!(short_since.is_some() || began.elapsed() < 3 * crate::PATIENCE, "memory never got short");
        if trimmed().await > 0 {
            short_since.get_or_insert_with(Instant::now);
        }
        stopped |= rig.metric("intake_stopped").await > 0.0;
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    drop(hostile);
    let mut audit = ledger.checking_feeds().close(crate::PATIENCE / 2).await;
    audit.violations.extend(held_intake(&rig.logs(), stopped));
    (audit, trimmed().await)
}

/// A hostile tenant may have to wait for room for its own ids, which raises the gauge too.
fn held_intake(logs: &str, has_gauge_risen: bool) -> Option<String> {
    let mentions = logs.split("the remembered ids of the tenant ").skip(1);
    let waited = Vec::from_iter(mentions.filter_map(|rest| rest.split(' ').next()));
    if let Some(quiet) = waited.iter().find(|tenant| !Hostile::has_tenant(tenant)) {
        return Some(format!("{quiet} had to wait for room for its ids"));
    }
    (logs.contains("intake has stopped") || (has_gauge_risen && waited.is_empty())).then(|| "intake stopped".into())
}
