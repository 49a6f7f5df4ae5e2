//! The long fault run, and its report.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};
use tallyhook_tests::{
    PATIENCE,
    chaos::{Arena, Fault, Layout, Server, schedule},
    ledger::REQUEST_TIMEOUT,
    siege,
};

#[derive(clap::Args)]
pub struct Args {
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Go on until there have been this many faults
    #[arg(long, default_value_t = 200)]
    faults: usize,
    /// And this many deliveries
    #[arg(long, default_value_t = 1_000_000)]
    deliveries: u64,
    /// Events a second; each makes about two deliveries
    #[arg(long, default_value_t = 800)]
    rate: u64,
    /// Seconds for which Redis is away, once
    #[arg(long, default_value_t = 120)]
    outage: u64,
    /// Seconds for which hostile tenants then keep memory short, beside quiet ones
    #[arg(long, default_value_t = 60)]
    siege: u64,
    /// Losses of Redis under Sentinel, and then as many in a cluster
    #[arg(long, default_value_t = 6)]
    failovers: usize,
    /// Run on RabbitMQ and Redis alone
    #[arg(long)]
    no_archive: bool,
}

pub async fn run(args: Args) -> bool {
    let began = Instant::now();
    let layout = if args.no_archive { Layout::RedisAlone } else { Layout::Archived };
    let mut arena = Arena::open(args.rate, layout).await;
    let mut faults = schedule(args.seed, Duration::from_secs(12), layout);
    let mut recoveries = BTreeMap::<Fault, Vec<Duration>>::new();
    let mut count = 0;
    let mut outage_lines = 0;
    while count < args.faults || arena.ledger.arrived() < args.deliveries {
        count += 1;
        let is_outage = count == args.faults.div_ceil(2);
        let outage = (Fault::KillServer(Server::Redis), Duration::from_secs(args.outage));
        let (fault, lasting) = if is_outage { outage } else { faults.next().unwrap() };
        let lines = arena.log_lines();
        let recovery = arena.suffer(fault, lasting).await;
        if is_outage {
            outage_lines = arena.log_lines() - lines;
        }
        eprintln!(
            "{count:>4} {fault:?}, {lasting:.1?}: flowing after {recovery:.1?}; {} delivered",
            arena.ledger.arrived()
        );
        recoveries.entry(fault).or_default().push(recovery);
    }
    let slowest_refusal = arena.slowest_refusal;
    let mut audit = arena.close(PATIENCE).await;
    for layout in [Layout::Sentinel, Layout::Cluster].into_iter().filter(|_| !args.no_archive && args.failovers > 0) {
        let mut arena = Arena::open(args.rate, layout).await;
        for (fault, lasting) in schedule(args.seed, Duration::from_secs(12), layout).take(args.failovers) {
            let recovery = arena.suffer(fault, lasting).await;
            count += 1;
            eprintln!("{count:>4} {fault:?}, {lasting:.1?}: flowing after {recovery:.1?}");
            recoveries.entry(fault).or_default().push(recovery);
        }
        audit.add(arena.close(PATIENCE).await);
    }

    println!("| Fault | Times | Median recovery | Slowest |\n|---|---|---|---|");
    for (fault, times) in &mut recoveries {
        times.sort();
        let [median, slowest] = [times[times.len() / 2], times[times.len() - 1]].map(|time| time.as_secs_f64());
        println!("| {fault:?} | {} | {median:.1} s | {slowest:.1} s |", times.len());
    }
    let slowest = recoveries.values().flatten().max().unwrap_or(&Duration::ZERO);
    let allowed = REQUEST_TIMEOUT + Duration::from_secs(10);
    println!("\nSeed {}: {count} faults in {:.0?}.", args.seed, began.elapsed());
    println!("{} events confirmed, {} deliveries, {} repeats.", audit.events, audit.deliveries, audit.repeats);
    println!("Slowest recovery {slowest:.1?}, of {allowed:?} allowed. Slowest 503 {slowest_refusal:.1?}.");
    println!("Followers stepped over {} declared holes.", audit.holes);
    println!("Five processes logged {outage_lines} lines through {} s without Redis.", args.outage);
    let (quiet, trimmed) = siege::withstand(args.seed, Duration::from_secs(args.siege)).await;
    println!("Beside hostile tenants, who lost {trimmed} deliveries of history, quiet ones got {}.", quiet.deliveries);
    audit.violations.extend(quiet.violations);
    println!("{} violations.", audit.violations.len());
    audit.violations.iter().take(50).for_each(|violation| println!("  {violation}"));
    audit.violations.is_empty() && *slowest <= allowed
}
