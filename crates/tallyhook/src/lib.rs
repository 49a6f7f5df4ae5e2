//! The `tallyhook` program: its command line, settings, telemetry and wiring. The library exists so that
//! the tests can start servers as `dev` does; it is not an interface for other programs.

mod archive;
mod cli;
mod client;
pub mod dev;
mod doctor;
mod outbox;
mod role;
mod settings;
mod shutdown;
mod supervisor;
mod telemetry;

pub use cli::Cli;
pub use telemetry::report;
