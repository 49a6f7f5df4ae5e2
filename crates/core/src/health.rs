//! What a process knows about its own parts: the source of `/readyz`, and of a log that does not flood.

use std::{
    fmt::Display,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

const REMIND_EVERY: Duration = Duration::from_secs(60);

/// Locks a mutex whose data stays whole even if a holder panicked.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// All the parts that must work for this process to be ready.
#[derive(Clone, Default)]
pub struct Health(Arc<Mutex<Vec<Part>>>);

impl Health {
    /// Adds a part, which counts as down until it reports otherwise.
    pub fn part(&self, name: &'static str) -> Part {
        let part = Part::new(name);
        lock(&self.0).push(part.clone());
        part
    }

    /// Makes the process unready for good, so that load balancers leave it while it drains.
    pub fn stop(&self) {
        lock(&self.part("process").state).fault = Some("stopping".into());
    }

    /// Each part, with its fault if it has one.
    pub fn report(&self) -> Vec<(&'static str, Option<String>)> {
        lock(&self.0).iter().map(|part| (part.name, lock(&part.state).fault.clone())).collect()
    }
}

/// Logs when it goes down, once a minute while it stays down, and when it is back.
#[derive(Clone)]
pub struct Part {
    name: &'static str,
    state: Arc<Mutex<State>>,
}

struct State {
    fault: Option<String>,
    /// The last faults logged, and when. Two are kept, so that a pair that alternates is not a flood.
    logged: [Option<(String, Instant)>; 2],
    owes_all_clear: bool,
}

impl Part {
    /// A part that logs but has no say in readiness.
    pub fn new(name: &'static str) -> Self {
        let state = State { fault: Some("starting".into()), logged: [None, None], owes_all_clear: false };
        Self { name, state: Arc::new(Mutex::new(state)) }
    }

    pub fn up(&self) {
        let mut state = lock(&self.state);
        state.fault = None;
        if std::mem::take(&mut state.owes_all_clear) {
            tracing::info!(part = self.name, "working again");
        }
    }

    pub fn down(&self, fault: impl Display) {
        self.note(fault, |part, fault| tracing::error!(part, "{fault}"));
    }

    /// For what works, but not as its user may think.
    pub fn warn(&self, fault: impl Display) {
        self.note(fault, |part, fault| tracing::warn!(part, "{fault}"));
    }

    fn note(&self, fault: impl Display, log: fn(&str, &str)) {
        let fault = fault.to_string();
        let mut state = lock(&self.state);
        if !state.logged.iter().flatten().any(|(said, at)| *said == fault && at.elapsed() < REMIND_EVERY) {
            log(self.name, &fault);
            state.logged.swap(0, 1);
            state.logged[0] = Some((fault.clone(), Instant::now()));
            state.owes_all_clear = true;
        }
        state.fault = Some(fault);
    }

    /// Reports an outcome, and hands on its value.
    pub fn watch<T>(&self, outcome: Result<T, impl Display>) -> Option<T> {
        outcome.map_err(|fault| self.down(fault)).ok().inspect(|_| self.up())
    }
}
