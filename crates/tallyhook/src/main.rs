use clap::Parser;
use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main]
async fn main() -> ExitCode {
    let outcome = tallyhook::Cli::parse().run().await;
    outcome.map_or_else(tallyhook::report, |()| ExitCode::SUCCESS)
}
