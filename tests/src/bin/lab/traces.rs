//! What traces cost.

use crate::{
    bench::{Bench, note},
    load::Load,
    stand::{Stand, megabytes},
};
use tallyhook_tests::{Reply, Sink};

/// The rate, the microseconds that all four processes spend on a delivery, and the sender's peak memory.
async fn run(stand: Stand, load: &Load) -> [f64; 3] {
    let (outcome, spent) = stand.measure(load).await;
    let peak = megabytes(stand.sender(), "VmHWM");
    stand.clear().await;
    [outcome.rate, spent.iter().sum(), peak]
}

impl Bench {
    pub async fn traces(&mut self) {
        let load = Load::of(40_000);
        let collector = Sink::ok().forgetful();
        let dead = Sink::new(|_| Reply::never()).forgetful();
        let round = async || {
            let without = run(Stand::usual(&load).await, &load).await;
            let sampled = run(Stand::traced(&load, &collector.url(""), "0.01").await, &load).await;
            let stuck = run(Stand::traced(&load, &dead.url(""), "1").await, &load).await;
            [without, sampled, stuck].concat()
        };
        let figures = self.medians(round).await;
        let describe = |own: &[f64]| {
            let [rate, time, peak] = [0, 1, 2].map(|index| (own[index], figures[index]));
            format!(
                "{:.2} of the rate: {:.0}/s against {:.0}; {:.0} µs against {:.0}; {:.0} MB against {:.0}",
                rate.0 / rate.1,
                rate.0,
                rate.1,
                time.0,
                time.1,
                peak.0,
                peak.1
            )
        };
        let is_cheap = figures[3] >= 0.97 * figures[0];
        self.judge("Tracing one event in a hundred", describe(&figures[3..]), "at least 0.97", is_cheap);
        note("Tracing every event, to a collector that never answers", describe(&figures[6..]));
    }
}
