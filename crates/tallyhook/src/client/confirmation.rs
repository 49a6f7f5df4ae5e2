//! Asking before something that cannot be undone.

use anyhow::{Result, ensure};
use std::io::{IsTerminal, stdin};
use tallyhook_core::text::printable;

#[derive(clap::Args)]
pub struct Confirmation {
    /// Do not ask first, as it does on a terminal
    #[arg(long, short)]
    yes: bool,
}

impl Confirmation {
    pub fn ask(&self, question: &str) -> Result<()> {
        if self.yes || !stdin().is_terminal() {
            return Ok(());
        }
        eprint!("{} [y/N] ", printable(question));
        let mut answer = String::new();
        stdin().read_line(&mut answer)?;
        ensure!(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"), "nothing was deleted");
        Ok(())
    }
}
