//! Three instances of a service, each a process with its own cache, over one origin and one Redis.
//!
//! Start with `service.rs`: it is the part that a service of your own would have. The other files
//! start the processes, and check what they answer. See `docs/fleet.md`.

mod instance;
mod origin;
mod server;
mod service;
mod show;

use std::process::ExitCode;

use anyhow::{Result, anyhow};
use clap::Parser;
use cortado::redis::Tier;

use crate::server::Server;

/// Runs three instances without Redis, with invalidation, and with shared values, and compares them.
#[derive(Parser)]
#[command(name = "fleet")]
struct Options {
    /// Use this Redis or Valkey in place of starting one. The run keeps to a namespace of its own.
    #[arg(long, value_name = "URL")]
    redis_url: Option<String>,

    /// Be one of the instances.
    #[arg(long, hide = true)]
    instance: bool,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let options = Options::parse();
    let outcome = if options.instance {
        instance::obey().await
    } else {
        // A signal drops the run, and with it every process that the run started.
        tokio::select! {
            biased;
            signal = stop_signal() => signal.and(Err(anyhow!("interrupted"))),
            outcome = run(options.redis_url) => outcome,
        }
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("fleet: {error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn run(redis_url: Option<String>) -> Result<()> {
    if let Some(url) = redis_url {
        Tier::builder(&url).build()?; // so that a bad URL starts nothing
        return show::run(&url).await;
    }
    let server = Server::start().await?;
    println!("Started a server at {}", server.url);
    let outcome = show::run(&server.url).await;
    outcome.and(server.stop().await)
}

/// Waits for Ctrl-C, or for SIGTERM or SIGHUP where there are such.
async fn stop_signal() -> Result<()> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let mut terminate = signal(SignalKind::terminate())?;
        let mut hangup = signal(SignalKind::hangup())?;
        tokio::select! {
            _ = terminate.recv() => Ok(()),
            _ = hangup.recv() => Ok(()),
            interrupt = tokio::signal::ctrl_c() => Ok(interrupt?),
        }
    }
    #[cfg(not(unix))]
    Ok(tokio::signal::ctrl_c().await?)
}
