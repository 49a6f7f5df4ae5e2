//! Where the ledger's load goes in.

use super::books::{TENANTS, is_rare};
use crate::{
    Rig,
    amqp::{Amqp, Outgoing},
    outbox::{Application, Outbox, Row},
};
use std::{ops::Range, time::Duration};

/// If there is an outbox, so many tenants publish through it.
const OUTBOX_TENANTS: u64 = 2;
const ANSWER_WITHIN: Duration = Duration::from_secs(5);
const RETRY_AFTER: Duration = Duration::from_millis(200);

pub struct Inlet {
    /// Tried in turn.
    pub urls: Vec<String>,
    /// Each tenant keeps to one of these.
    pub exchanges: Vec<String>,
    pub outbox: Option<Outbox>,
}

#[derive(Default)]
pub(super) struct Connections {
    amqp: Option<Amqp>,
    application: Option<Application>,
}

fn row(n: u64) -> Row {
    Row {
        tenant: format!("t{}", n % TENANTS),
        kind: if is_rare(n) { "rare" } else { "usual" }.into(),
        key: n.to_string(),
        payload: format!(r#"{{"n":{n},"text":"{}"}}"#, "load ".repeat(30)),
    }
}

fn message(n: u64) -> Outgoing {
    let Row { tenant, kind, key, payload } = row(n);
    Outgoing::new(&kind, payload).tenant(&tenant).id(&key)
}

impl Inlet {
    pub fn of(rig: &Rig) -> Self {
        Self {
            urls: vec![rig.amqp_url.clone()],
            exchanges: vec![format!("{}.events", rig.namespace)],
            outbox: rig.outbox.clone(),
        }
    }

    /// As a careful application would: again, with the same ids, until all are confirmed or committed.
    pub(super) async fn publish(&mut self, connections: &mut Connections, events: Range<u64>) {
        let (rows, messages): (Vec<_>, Vec<_>) =
            events.partition(|n| self.outbox.is_some() && n % TENANTS < OUTBOX_TENANTS);
        while let Some(outbox) = &self.outbox
            && !succeeds(insert(outbox, &mut connections.application, &rows)).await
        {
            tokio::time::sleep(RETRY_AFTER).await;
        }
        while !succeeds(self.send(&mut connections.amqp, &messages)).await {
            self.urls.rotate_left(1);
            tokio::time::sleep(RETRY_AFTER).await;
        }
    }

    async fn send(&self, connection: &mut Option<Amqp>, events: &[u64]) -> Option<()> {
        let mut amqp = match connection.take() {
            Some(amqp) => amqp,
            None => Amqp::connect(&self.urls[0], "").await.ok()?,
        };
        for (index, exchange) in self.exchanges.iter().enumerate() {
            let its_own = events.iter().copied().filter(|n| (n % TENANTS) as usize % self.exchanges.len() == index);
            amqp.exchange.clone_from(exchange);
            amqp.try_publish(&Vec::from_iter(its_own.map(message))).await.ok().filter(|all| *all)?;
        }
        *connection = Some(amqp);
        Some(())
    }
}

async fn insert(outbox: &Outbox, connection: &mut Option<Application>, events: &[u64]) -> Option<()> {
    let application = match connection.take() {
        Some(application) => application,
        None => outbox.try_connect().await.ok()?,
    };
    application.insert(&Vec::from_iter(events.iter().copied().map(row))).await.ok()?;
    *connection = Some(application);
    Some(())
}

async fn succeeds(attempt: impl Future<Output = Option<()>>) -> bool {
    tokio::time::timeout(ANSWER_WITHIN, attempt).await.is_ok_and(|outcome| outcome.is_some())
}
