//! One pass of each of the scheduler's jobs.

use crate::prelude::*;
use tallyhook_broker::{Broker, Nodes, Notifier, Publisher};
use tallyhook_core::{Event, TenantId, health::Part, metrics::Metrics};
use tallyhook_recovery::Keeper;
use tallyhook_scheduler::jobs::*;
use tallyhook_store::{Action, Admission, Grant, GrantKind, Query, Stored};
use tallyhook_tests::embedded::Embedded;
use tokio_util::sync::CancellationToken;

fn event(number: u64) -> Event {
    Event { id: number.to_string(), kind: "x".into(), payload: number.to_string(), ..Event::default() }
}

/// With one subscription, which has been given `events`.
async fn installation(postgres: Option<&OwnPostgres>, events: u64) -> (Embedded, Stored) {
    let product = Embedded::open(Rig::new(), postgres, 1 << 20, Timestamp::now()).await;
    let sub = product.subscribe(&TenantId::default(), Embedded::default_spec()).await;
    for number in 1..=events {
        assert_eq!(product.offer(&event(number), &[sub.location.sid]).await, Admission::Accepted);
    }
    (product, sub)
}

async fn disable(product: &Embedded, sub: &Stored) {
    product.store.control(&TenantId::default(), &sub.subscription.id, Action::Disable).await.unwrap();
}

/// The same, with all its deliveries skipped.
async fn with_history(postgres: Option<&OwnPostgres>, events: u64) -> (Embedded, Stored) {
    let (product, sub) = installation(postgres, events).await;
    disable(&product, &sub).await;
    while product.history.work(sub.location, None).await.unwrap() {}
    (product, sub)
}

fn connect(product: &Embedded) -> (Broker, Publisher) {
    let nodes = Nodes::parse(&product.rig.amqp_url, None).unwrap();
    let broker =
        Broker::new(tallyhook_broker::Config { nodes, namespace: product.rig.namespace.clone(), exchanges: 1 });
    let (publisher, publishing) = broker.publisher(Part::new("publisher"));
    tokio::spawn(publishing);
    (broker, publisher)
}

fn exists(product: &Embedded, key: &str) -> bool {
    product.rig.redis(&["EXISTS", &product.key(key)])
}

#[tokio::test]
async fn work_skips_the_backlog_of_a_disabled_subscription() {
    let (product, sub) = installation(None, 30).await;
    disable(&product, &sub).await;
    assert_eq!(product.read(&sub).await.state.pending, 30);
    let (notifier, _) = Notifier::new(connect(&product).1, None, CancellationToken::new());
    Work::new(product.history.clone(), notifier).pass(product.ticks().await).await.unwrap();
    assert_eq!(product.read(&sub).await.state.pending, 0);
    assert!(!exists(&product, "agenda"));
}

#[tokio::test]
async fn retention_forgets_history_once_it_is_old() {
    let (mut product, sub) = with_history(None, 3).await;
    let retention = Retention::new(&product.history, Span::hours(1), &Metrics::default());
    for (wait, oldest) in [(59, 1), (2, 4)] {
        product.advance(Span::minutes(wait));
        retention.pass(product.ticks().await).await.unwrap();
        assert_eq!(product.read(&sub).await.state.oldest, oldest);
    }
}

#[tokio::test]
async fn forgetting_waits_for_ten_minutes_of_a_working_producer() {
    let (mut product, sub) = with_history(None, 3).await;
    let forgetting = Forgetting { history: product.history.clone(), queues: 1 };
    let retention = Retention::new(&product.history, Span(1), &Metrics::default());
    let rounds = [(9, true, Admission::Repeated), (600, false, Admission::Repeated), (0, true, Admission::Accepted)];
    for (wait, has_producer, admission) in rounds {
        product.advance(Span::minutes(wait));
        if has_producer {
            product.store.note_intake(0).await.unwrap();
        }
        retention.pass(product.ticks().await).await.unwrap();
        forgetting.pass(product.ticks().await).await.unwrap();
        assert_eq!(product.offer(&event(1), &[sub.location.sid]).await, admission, "after {wait} more minutes");
    }
}

#[tokio::test]
async fn lapsing_gives_back_the_charge_for_a_link() {
    let mut product = Embedded::open(Rig::new(), None, 1 << 20, Timestamp::now()).await;
    let tenant = Some(&TenantId::default());
    let link = Grant { kind: GrantKind::Link, purpose: "", tenant, holder: "", lifetime: Span::minutes(5) };
    product.store.grant(link, || "a token".into()).await.unwrap();
    let lapsing = Lapsing { store: product.store.clone() };
    for (wait, is_charged) in [(4, true), (2, false)] {
        product.advance(Span::minutes(wait));
        lapsing.pass(product.ticks().await).await.unwrap();
        assert_eq!(exists(&product, "usage"), is_charged);
    }
}

#[tokio::test]
async fn reports_are_published_and_leave_the_outbox() {
    let (product, _) = with_history(None, 0).await;
    product.subscribe(&TenantId::system(), Embedded::default_spec()).await;
    let (broker, publisher) = connect(&product);
    let waiting = product.store.reports(0, 10).await.unwrap().len();
    assert!(waiting > 0);
    Reports::new(product.store.clone(), publisher, &broker).pass(product.ticks().await).await.unwrap();
    assert!(!exists(&product, "outbox"));
    until("them to be in the queue", async || broker.depths().read().await.unwrap()[0] as usize == waiting).await;
}

#[tokio::test]
async fn gauges_show_what_is_pending_and_how_long_it_has_been_due() {
    let (mut product, _) = installation(None, 3).await;
    product.advance(Span::seconds(7));
    // A newcomer is served first, but has not waited longest.
    let tenant = TenantId::parse("newcomer").unwrap();
    let other = product.subscribe(&tenant, Embedded::default_spec()).await;
    product.offer(&Event { tenant, ..event(1) }, &[other.location.sid]).await;
    product.advance(Span::seconds(1));
    let metrics = Metrics::default();
    Gauges::new(&metrics).pass(&product.store, product.ticks().await).await.unwrap();
    says(metrics.text(), "tallyhook_deliveries_pending 4\n");
    says(metrics.text(), "tallyhook_oldest_due_seconds 8\n");
}

#[tokio::test]
async fn the_archiver_copies_history_so_that_redis_may_forget_it() {
    let (mut product, sub) = with_history(Some(&POSTGRES), 3).await;
    let metrics = Metrics::default();
    let archive = product.history.archive().unwrap().clone();
    let (broker, publisher) = connect(&product);
    let (notifier, _) = Notifier::new(publisher.clone(), None, CancellationToken::new());
    let keeper = Keeper::new(&product.history, broker, publisher, notifier, &Default::default(), &metrics);
    keeper.start().await;
    tokio::spawn(keeper.clone().run());
    let archiver = Archiver::new(product.store.clone(), archive, keeper, ArchiveMeters::new(&metrics));
    archiver.upkeep(product.now).await.unwrap();
    archiver.copy_all(product.ticks().await).await.unwrap();
    says(metrics.text(), "tallyhook_archive_rows_total 3\n");

    product.advance(Span::seconds(1));
    Retention::new(&product.history, Span(1), &metrics).pass(product.ticks().await).await.unwrap();
    assert!(!exists(&product, "log"));
    let page = product.history.page(&product.read(&sub).await, &Query::default()).await.unwrap().unwrap();
    assert_eq!(page.entries.len(), 3);
}
