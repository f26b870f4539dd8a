//! One run of the tool: read the input, replay it, and print the results.

use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::{fmt, fs};

use anyhow::{Context, Result, ensure};

use crate::arguments::Arguments;
use crate::capacity::Unit;
use crate::format::Format;
use crate::policy::Policy;
use crate::report::Report;
use crate::simulation::Simulation;
use crate::spool::Spool;
use crate::{input, plot};

pub fn run(arguments: &Arguments) -> Result<()> {
    arguments.check()?;
    let spool = read(arguments)?;
    let unit = spool.unit();
    ensure!(
        unit == Unit::Bytes || !arguments.capacity.iter().any(|one| one.is_bytes),
        "a capacity in bytes needs sizes: name their column with --size (in a log, --size bytes)"
    );
    if unit == Unit::Bytes && arguments.capacity.iter().any(|one| !one.is_bytes) {
        print_stderr(
            "note: the input has sizes, so capacities are in bytes; --size none counts entries",
        );
    }
    if unit == Unit::Bytes && arguments.policies.contains(&Policy::Optimum) {
        print_stderr(
            "note: in bytes, the optimum is an upper bound, which no policy may be able to reach",
        );
    }

    let simulation = Simulation::new(arguments, &spool)?;
    let results = simulation.run()?;
    let report = Report {
        name: &arguments.input_name(),
        spool: &spool,
        results: &results,
    };
    print_stdout(&report.render(arguments.format))?;
    if arguments.format != Format::Table {
        results.recommendations.iter().for_each(print_stderr);
    }
    if arguments.timing {
        report.rates().for_each(print_stderr);
    }
    if let Some(path) = &arguments.plot {
        fs::write(path, plot::draw(&report))
            .with_context(|| format!("cannot write the plot to {path:?}"))?;
    }
    Ok(())
}

fn read(arguments: &Arguments) -> Result<Spool> {
    ensure!(
        arguments.file.is_some() || !io::stdin().is_terminal(),
        "name a file of requests, or pipe one in; --help has examples"
    );
    let path = arguments.file.as_deref().unwrap_or(Path::new("-"));
    let mut requests = input::open(path, &arguments.columns)?;
    if !arguments.is_timed() {
        requests = requests.without_times();
    }
    Spool::fill(requests, arguments.is_timed())
}

/// A reader that has gone, such as `head`, has all that it wanted.
fn print_stdout(text: &str) -> Result<()> {
    let mut out = io::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write the results"),
    }
}

/// Unlike `eprintln!`, it does not panic on a closed pipe.
pub fn print_stderr(line: impl fmt::Display) {
    let _ = writeln!(io::stderr(), "{line}");
}
