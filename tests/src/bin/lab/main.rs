//! The long runs: `make chaos` and `make bench`.
#![allow(clippy::unwrap_used)]

mod archive;
mod bench;
mod chaos;
mod ends;
mod headlines;
mod load;
mod plot;
mod receiver;
mod relay;
mod release;
mod stand;
mod traces;

use clap::Parser;
use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Parser)]
enum Command {
    /// Inject faults under load, and count what arrives
    Chaos(chaos::Args),
    /// Measure Tallyhook beside a bare relay
    Bench(bench::Args),
    /// The benchmark's baseline
    Relay(relay::Args),
    /// The part of the benchmark that runs with slow syncs
    Latencies { runs: usize },
}

#[tokio::main]
async fn main() -> ExitCode {
    let passed = match Command::parse() {
        Command::Chaos(args) => chaos::run(args).await,
        Command::Bench(args) => bench::run(args).await,
        Command::Latencies { runs } => {
            println!("{:?}", headlines::latencies(runs).await);
            true
        }
        Command::Relay(args) => relay::run(args).await,
    };
    if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
