//! `kubectl epsilon`: looks into a cache, and acts on it, with no more than a kubeconfig.
//!
//! - [`commands`] has a file for each command: its flags, its work, and the view that it prints.
//! - [`kubeconfig`] is kubectl's flags, and [`namespace`] what is asked of the API server.
//! - [`tunnel`] reaches a node through a port-forward, and [`node`] is what is asked of one.
//! - [`screen`] prints a view, as text or JSON, once or live. Nothing else writes to the terminal.
//! - [`complete`] answers kubectl when Tab is pressed.

mod commands;
mod complete;
mod kubeconfig;
mod namespace;
mod node;
mod screen;
mod tunnel;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use crate::commands::Command;
use crate::screen::{Format, Screen};

/// Looks into Epsilon caches, and acts on them.
#[derive(Parser)]
#[command(name = "kubectl-epsilon", bin_name = "kubectl epsilon", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// How to print the result
    #[arg(short, long, global = true, value_name = "FORMAT", default_value = "text", display_order = 100)]
    output: Format,
    #[command(flatten, next_help_heading = "Kubernetes")]
    kubernetes: kubeconfig::Flags,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    _ = epsilon_link::crypto_provider().install_default();
    match run().await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<screen::Closed>() => ExitCode::SUCCESS,
        Err(error) => {
            screen::complain("error", &error);
            ExitCode::FAILURE
        }
    }
}

async fn run() -> Result<()> {
    if let Some(words) = complete::request() {
        return complete::answer(&words).await;
    }
    let Arguments { command, output, kubernetes } = Arguments::parse();
    command.run(&kubernetes, &mut Screen::new(output)).await
}
