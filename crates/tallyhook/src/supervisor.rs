//! Wires the roles together, watches their tasks, and stops them in order.

use crate::{role::Role, settings::Settings, telemetry::Probes};
use anyhow::{Context, Result, anyhow};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::{
    net::{SocketAddr, TcpListener},
    time::Duration,
};
use tallyhook_broker::{Broker, Notifier, Wakeups};
use tallyhook_core::health::Part;
use tallyhook_deliverer::Deliverer;
use tallyhook_egress::Egress;
use tallyhook_history::{Error as HistoryError, History};
use tallyhook_ops::Ops;
use tallyhook_producer::Producer;
use tallyhook_recovery::Keeper;
use tallyhook_scheduler::Scheduler;
use tallyhook_store::{Error, Server};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

/// How long publishers get to close once the roles are done.
const LAST_WORDS: Duration = Duration::from_secs(2);

/// Each reader who waits on a feed holds a connection.
const FILES_FOR_READERS: u64 = 24_000;

const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// Bound before anything else starts, so that a port in use is the first thing said.
pub struct Listeners {
    pub api: Option<TcpListener>,
    pub metrics: TcpListener,
}

impl Listeners {
    pub fn bind(settings: &Settings, roles: &[Role]) -> Result<Self> {
        let api = roles.contains(&Role::Api).then(|| listen(settings.listen, "TALLYHOOK_LISTEN")).transpose()?;
        Ok(Self { api, metrics: listen(settings.metrics_listen, "TALLYHOOK_METRICS_LISTEN")? })
    }
}

/// `setting` is how the user chooses another address.
pub fn listen(address: SocketAddr, setting: &str) -> Result<TcpListener> {
    let listener = TcpListener::bind(address).map_err(|error| match error.kind() {
        std::io::ErrorKind::AddrInUse => {
            anyhow!("{address} is in use. Stop what holds it, or choose another with {setting}")
        }
        _ => anyhow!("cannot listen on {address} ({setting}): {error}"),
    })?;
    listener.set_nonblocking(true)?;
    Ok(listener)
}

/// Named tasks, none of which may end before it is told to.
#[derive(Default)]
struct Tasks(JoinSet<&'static str>);

impl Tasks {
    fn spawn(&mut self, name: &'static str, task: impl Future<Output = ()> + Send + 'static) {
        self.0.spawn(async move {
            task.await;
            name
        });
    }

    async fn first_to_end(&mut self) -> anyhow::Error {
        match self.0.join_next().await {
            Some(Ok(name)) => anyhow!("the {name} task ended by itself"),
            Some(Err(panic)) => anyhow!("a task died: {panic}"),
            None => std::future::pending().await,
        }
    }

    async fn finish(&mut self) -> Result<()> {
        while let Some(ended) = self.0.join_next().await {
            ended.context("a task died")?;
        }
        Ok(())
    }
}

pub async fn run(
    settings: Settings,
    roles: &[Role],
    listeners: Listeners,
    probes: Probes,
    stop: CancellationToken,
) -> Result<()> {
    // Helpers outlive the roles, whose last steps need them.
    let mut workers = Tasks::default();
    let mut helpers = Tasks::default();
    let last = CancellationToken::new();
    tracing::info!(version = env!("CARGO_PKG_VERSION"), ?roles, metrics = %listeners.metrics.local_addr()?, "starting");
    let _exporting = tallyhook_traces::start();
    let broker = Broker::new(settings.broker.clone());
    let (publisher, publishing) = broker.publisher(probes.health.part("publisher"));
    helpers.spawn("publisher", publishing);
    let probe_port = tokio::net::TcpListener::from_std(listeners.metrics)?;
    helpers.spawn("metrics", tallyhook_api::serve(probe_port, probes.router(), last.clone()));

    let egress = Egress::new(settings.egress.clone()).context("a setting is wrong")?;
    let Some(history) = stop.run_until_cancelled(open_store(&settings, &probes, listeners.api.as_ref())).await else {
        return Ok(());
    };
    let history = history?;
    let store = history.store().clone();

    let wakeups = roles.contains(&Role::Deliverer).then(Wakeups::default);
    let (notifier, notifying) = Notifier::new(publisher.clone(), wakeups.clone(), last.clone());
    helpers.spawn("jobs", notifying);
    let Probes { health, metrics, .. } = &probes;
    let keeper = Keeper::new(&history, broker.clone(), publisher.clone(), notifier.clone(), health, metrics);
    keeper.start().await;
    let keeping = last.clone().run_until_cancelled_owned(keeper.clone().run());
    helpers.spawn("recovery", async { keeping.await.unwrap_or_default() });
    let mailer = settings.ops.mailer.clone();
    let express = tallyhook_store::Express::default();
    if let Some(listener) = listeners.api {
        tracing::info!(address = %listener.local_addr()?, "serving the API");
        raise_file_limit(FILES_FOR_READERS);
        let ops =
            Ops::new(settings.ops, history.on_own_connection(), publisher.clone(), notifier.clone(), egress.clone());
        let router = tallyhook_api::router(settings.api, ops);
        let listener = tokio::net::TcpListener::from_std(listener)?;
        workers
            .spawn("api", tallyhook_api::serve(listener, router, delayed(&stop, settings.shutdown_delay.duration())));
    }
    if roles.contains(&Role::Producer) {
        let store = store.clone();
        let broker = broker.clone();
        let publisher = publisher.clone();
        let notifier = notifier.clone();
        let producer = Producer {
            config: settings.producer,
            store,
            history: history.clone(),
            keeper: keeper.clone(),
            broker,
            publisher,
            notifier,
            express: express.clone(),
        };
        workers.spawn("producer", producer.run(health, metrics, stop.clone()));
    }
    if roles.contains(&Role::Scheduler) {
        let history = history.on_own_connection();
        let broker = broker.clone();
        let publisher = publisher.clone();
        let notifier = notifier.clone();
        let scheduler = Scheduler {
            config: settings.scheduler,
            mailer,
            history,
            keeper: keeper.clone(),
            broker,
            publisher,
            notifier,
        };
        workers.spawn("scheduler", scheduler.run(metrics, stop.clone()));
    }
    if let Some(wakeups) = wakeups {
        let mut config = settings.deliverer;
        config.max_in_flight = slots_within_file_limit(config.max_in_flight);
        let deliverer =
            Deliverer { config, store: store.clone(), broker, egress, wakeups, notifier: notifier.clone(), express };
        workers.spawn("deliverer", deliverer.run(health, metrics, stop.clone()));
    }
    drop((publisher, notifier));
    probes.store.get_or_init(|| store);
    let watch = last.clone().run_until_cancelled_owned(probes.clone().watch_redis());
    helpers.spawn("Redis watch", async { watch.await.unwrap_or_default() });

    let failure = tokio::select! {
        biased;
        () = stop.cancelled() => None,
        error = workers.first_to_end() => Some(error),
        error = helpers.first_to_end() => Some(error),
    };
    tracing::info!("stopping, once what is in flight is done");
    stop.cancel();
    probes.health.stop();
    let drained = workers.finish().await;
    keeper.finish().await;
    drop(keeper);
    last.cancel();
    let closed = tokio::time::timeout(LAST_WORDS, helpers.finish()).await.unwrap_or(Ok(()));
    failure.map_or(drained.and(closed), Err)
}

/// Cancelled a while after `stop`, so that load balancers have time to turn away.
fn delayed(stop: &CancellationToken, delay: Duration) -> CancellationToken {
    let stop = stop.clone();
    let later = CancellationToken::new();
    let on_time = later.clone().drop_guard();
    tokio::spawn(async move {
        stop.cancelled().await;
        tokio::time::sleep(delay).await;
        drop(on_time);
    });
    later
}

/// Waits for a Redis that is away, answering API requests with 503 meanwhile. Fails on one that is unfit.
async fn open_store(settings: &Settings, probes: &Probes, api: Option<&TcpListener>) -> Result<History> {
    let open = async || {
        let server = Server::inspect(&settings.store).await?;
        server.fitness()?;
        let history = History::open(settings.store.clone(), settings.archive.as_ref()).await?;
        server.risks(settings.archive.is_some()).chain(&server.hazards).for_each(|warning| tracing::warn!("{warning}"));
        if settings.archive.is_none() && server.unsynced.is_empty() && !server.lacks_waitaof {
            history.store().wait_for_disks();
        }
        Ok(history)
    };
    let opened = CancellationToken::new();
    let _stop_waiting_room = opened.drop_guard_ref();
    let turn_away = async {
        // Only when there is a wait, be it for Redis or for a migration.
        tokio::time::sleep(RETRY_PAUSE).await;
        if let Some(listener) = api {
            let listener = tokio::net::TcpListener::from_std(listener.try_clone()?)?;
            tokio::spawn(tallyhook_api::serve(listener, tallyhook_api::not_yet(), opened.clone()));
        }
        std::future::pending().await
    };
    let keep_trying = async {
        let crowding = Part::new("archive connections");
        loop {
            match open().await {
                Err(HistoryError::Store(error @ (Error::Unavailable(_) | Error::Full))) => probes.redis.down(error),
                Err(HistoryError::Archive(error @ tallyhook_archive::Error::Crowded(_))) => crowding.warn(error),
                Err(HistoryError::Archive(error @ tallyhook_archive::Error::Unavailable(_))) => {
                    return Err(anyhow!("{error}. Check TALLYHOOK_ARCHIVE_URL, and that PostgreSQL is running"));
                }
                outcome => return Ok(outcome?),
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    };
    tokio::select! { store = keep_trying => store, failure = turn_away => failure }
}

/// Raises the open-file limit as far as it goes, or else to what is `needed`. Returns what it then is.
fn raise_file_limit(needed: u64) -> u64 {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let tries =
        [maximum.unwrap_or(1 << 20), needed].into_iter().filter(|limit| current.is_some_and(|now| *limit > now));
    let raised =
        tries.into_iter().find(|limit| setrlimit(Resource::Nofile, Rlimit { current: Some(*limit), maximum }).is_ok());
    raised.or(current).unwrap_or(u64::MAX)
}

/// How many of the requests that are `wanted` at once fit in the open-file limit.
fn slots_within_file_limit(wanted: usize) -> usize {
    // A quarter more, for idle connections and everything else.
    let needed = wanted as u64 + wanted as u64 / 4 + 128;
    let limit = raise_file_limit(needed);
    if limit >= needed {
        return wanted;
    }
    let slots = (limit.saturating_sub(128) * 4 / 5).max(1) as usize;
    tracing::warn!(
        "the open-file limit is {limit} and this process may not raise it, so it will hold {slots} requests at once, \
         not {wanted}. Raise the hard limit (`ulimit -Hn`, or LimitNOFILE under systemd) to {needed}"
    );
    slots
}
