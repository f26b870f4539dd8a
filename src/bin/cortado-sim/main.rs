//! `cortado-sim`: sizes a cache by replaying real traffic through it.
//!
//! The input is read once into a [`Spool`](spool::Spool), which each replay then streams on a
//! thread of its own. The tool uses only the library's public API, so it measures what users
//! get.

mod arguments;
mod capacity;
mod command;
mod config_value;
mod format;
mod input;
mod optimum;
mod outcome;
mod plot;
mod policy;
mod progress;
mod reference;
mod replay;
mod report;
mod search;
mod simulation;
mod spool;
mod target;

use std::process::ExitCode;

use arguments::Arguments;
use command::{print_stderr, run};

/// The exit status for a command line that cannot be parsed, as is usual.
const BAD_USAGE: u8 = 2;

fn main() -> ExitCode {
    match Arguments::from_command_line().map(|arguments| run(&arguments)) {
        Ok(Ok(())) => ExitCode::SUCCESS,
        Ok(Err(error)) => {
            print_stderr(format_args!("error: {error:#}"));
            ExitCode::FAILURE
        }
        Err(line) => {
            print_stderr(line);
            ExitCode::from(BAD_USAGE)
        }
    }
}
