//! Figures with bars: the overview's for each minute of the last hour, and usage for each day.

use super::page::grouped;
use serde_json::{Value, json};
use tallyhook_core::{Timestamp, usage::Usage};
use tallyhook_ops::{DayOfUsage, Sample};

const MINUTES: u64 = 60;

/// What happened between two samples.
#[derive(Clone, Copy, Default)]
struct Period {
    seconds: f64,
    delivered: f64,
    failures: f64,
    lateness: f64,
    most_pending: f64,
}

fn period(samples: &[Sample], from: u64, to: u64) -> Option<Period> {
    let pairs = samples.windows(2).filter(|pair| (from..to).contains(&pair[1].at.0.saturating_sub(1)));
    let sum = pairs.fold(Period::default(), |sum, pair| Period {
        seconds: sum.seconds + pair[1].at.since(pair[0].at).duration().as_secs_f64(),
        delivered: sum.delivered + (pair[1].delivered - pair[0].delivered).max(0.0),
        failures: sum.failures + (pair[1].failures - pair[0].failures).max(0.0),
        lateness: sum.lateness + (pair[1].lateness - pair[0].lateness).max(0.0),
        most_pending: sum.most_pending.max(pair[1].pending),
    });
    (sum.seconds > 0.0).then_some(sum)
}

fn ratio(part: f64, whole: f64) -> Option<f64> {
    (whole > 0.0).then(|| part / whole)
}

fn amount(number: f64) -> String {
    if number < 10.0 && number.fract() != 0.0 { format!("{number:.2}") } else { grouped(number.round() as u64) }
}

pub(super) fn duration(milliseconds: f64) -> String {
    let units = [(3_600_000.0, "h"), (60_000.0, "min"), (1000.0, "s")];
    let fitting = units.into_iter().find(|(size, _)| milliseconds >= *size);
    fitting.map_or_else(|| format!("{milliseconds:.0} ms"), |(size, unit)| format!("{:.1} {unit}", milliseconds / size))
}

/// `samples` end with the present.
pub(super) fn of(samples: &[Sample]) -> Value {
    let Some(now) = samples.last() else { return json!([]) };
    let ago = |minutes: u64| now.at.0 - minutes * 60_000;
    let minutes: Vec<_> = (0..MINUTES).rev().map(|back| (back, period(samples, ago(back + 1), ago(back)))).collect();
    let chart = |title: &str,
                 note: &str,
                 headline: Option<f64>,
                 pick: fn(Period) -> Option<f64>,
                 label: fn(f64) -> String| {
        let values: Vec<_> = minutes.iter().map(|(back, period)| (*back, period.and_then(pick))).collect();
        let top = values.iter().filter_map(|(_, value)| *value).fold(0.0, f64::max);
        let bar = |(back, value): &(u64, Option<f64>)| {
            let value = (*value)?;
            let time = Timestamp(ago(*back)).civil().format("%H:%M UTC");
            let height = (ratio(value, top).unwrap_or(0.0) * 100.0).round().max(1.0);
            Some(
                json!({ "x": (MINUTES - 1 - back) * 10, "height": height, "label": format!("{time}: {}", label(value)) }),
            )
        };
        let bars: Vec<_> = values.iter().filter_map(bar).collect();
        json!({
            "title": title, "note": note, "value": headline.map(label), "top": label(top), "bars": bars,
            "slots": MINUTES, "first": "an hour ago", "last": "now",
        })
    };
    let rate = |period: Period| ratio(period.delivered, period.seconds);
    let share = |period: Period| ratio(period.delivered, period.delivered + period.failures);
    let lateness = |period: Period| ratio(period.lateness, period.delivered);
    let minute = period(samples, ago(1), ago(0));
    let hour = period(samples, ago(MINUTES), ago(0));
    json!([
        chart("Rate", "deliveries a second, last minute", minute.and_then(rate), rate, amount),
        chart("Success", "of attempts, last hour", hour.and_then(share), share, |share| format!(
            "{:.1}%",
            share * 100.0
        )),
        chart("Lateness", "mean from intake to delivery, last hour", hour.and_then(lateness), lateness, duration),
        chart("Backlog", "deliveries pending now", Some(now.pending), |period| Some(period.most_pending), amount),
    ])
}

pub(super) fn of_days(days: &[DayOfUsage]) -> Value {
    let chart = |title: &str, pick: fn(&Usage) -> u64| {
        let counts = || days.iter().map(|day| pick(&day.usage));
        let top = counts().max().unwrap_or(0);
        let bar = |(index, (day, count)): (usize, (&DayOfUsage, u64))| {
            let label = format!("{}: {}", day.day, grouped(count));
            (count > 0).then(|| json!({ "x": index * 10, "height": (count * 100 / top).max(1), "label": label }))
        };
        json!({
            "title": title, "note": "in all", "value": grouped(counts().sum()), "top": grouped(top),
            "bars": Vec::from_iter(days.iter().zip(counts()).enumerate().filter_map(bar)),
            "slots": days.len().max(1), "first": days.first().map_or("", |one| &one.day), "last": days.last().map_or("", |one| &one.day),
        })
    };
    json!([
        chart("Events", |usage| usage.events),
        chart("Delivered", |usage| usage.delivered),
        chart("Attempts", |usage| usage.attempts),
        chart("Failed", |usage| usage.failed),
    ])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_come_from_the_differences_between_samples() {
        // Ten minutes of 30 deliveries a second, each 250 ms late, with a failure for every three.
        let sample = |n: u64| {
            let delivered = 5000.0 + n as f64 * 300.0;
            Sample {
                at: Timestamp((1 << 40) + n * 10_000),
                pending: n as f64 * 100.0,
                delivered,
                failures: delivered / 3.0,
                lateness: delivered * 250.0,
            }
        };
        let charts = of(&(0..=60).map(sample).collect::<Vec<_>>());
        assert_eq!(
            [0, 1, 2, 3].map(|index| charts[index]["value"].as_str().unwrap()),
            ["30", "75.0%", "250 ms", "6,000"]
        );
        let bars = charts[3]["bars"].as_array().unwrap();
        assert_eq!(
            (bars.len(), &bars[0]["height"], &bars[9]["height"], &bars[9]["x"]),
            (10, &json!(10.0), &json!(100.0), &json!(590))
        );
    }
}
