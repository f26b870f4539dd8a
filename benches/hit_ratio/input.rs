//! Reads a directory of traces.
//!
//! `peers.tsv` has the columns `trace`, `capacity` and then one for each peer, with its hit ratio
//! in percent. `TRACE.txt.gz` is gzipped text with one integer key on each line, and perhaps
//! its weight after a space.

use std::collections::HashMap;
use std::fmt;
use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use flate2::read::MultiGzDecoder;

/// The contents of `peers.tsv`.
pub struct Peers {
    pub names: Vec<String>,
    pub cells: Vec<Cell>,
}

/// A trace at one capacity, with each peer's hit ratio.
#[derive(Clone)]
pub struct Cell {
    pub trace: String,
    pub capacity: u64,
    pub ratios: Vec<f64>,
}

/// One line of a trace.
#[derive(Clone, Copy)]
pub struct Request {
    pub key: u64,
    pub weight: u64,
}

impl Peers {
    /// The name of the one peer whose figures come from the command line.
    pub const GIVEN: &str = "peer";

    pub fn given(cells: &[Cell]) -> Self {
        Self {
            names: vec![Self::GIVEN.to_owned()],
            cells: cells.to_vec(),
        }
    }

    pub fn read(dir: &Path) -> Result<Self> {
        let path = dir.join("peers.tsv");
        let read = || Self::parse(&fs::read_to_string(&path)?);
        read().with_context(|| path.display().to_string())
    }

    fn parse(text: &str) -> Result<Self> {
        let mut lines = text.lines().zip(1..);
        let heading = lines.next().map_or("", |(line, _)| line);
        let Some(names) = heading.strip_prefix("trace\tcapacity\t") else {
            bail!("line 1 must name the columns: trace, capacity and each peer");
        };
        let names: Vec<String> = names.split('\t').map(str::to_owned).collect();
        let cells: Vec<Cell> = lines
            .map(|(line, number)| {
                Cell::parse(line, '\t', names.len()).with_context(|| format!("line {number}"))
            })
            .collect::<Result<_>>()?;
        ensure!(!cells.is_empty(), "no cells follow the heading");
        Ok(Self { names, cells })
    }
}

impl Cell {
    fn parse(line: &str, separator: char, peers: usize) -> Result<Self> {
        let fields: Vec<&str> = line.split(separator).collect();
        match fields.as_slice() {
            [trace, capacity, ratios @ ..] if ratios.len() == peers => Ok(Self {
                trace: (*trace).to_owned(),
                capacity: capacity.parse().context("bad capacity")?,
                ratios: ratios
                    .iter()
                    .map(|ratio| ratio.parse().context("bad hit ratio"))
                    .collect::<Result<_>>()?,
            }),
            _ => bail!("expected {} columns, found {}", peers + 2, fields.len()),
        }
    }
}

/// Reads `TRACE:CAPACITY:PERCENT`.
impl FromStr for Cell {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text, ':', 1)
    }
}

impl fmt::Display for Cell {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} at {}", self.trace, self.capacity)
    }
}

impl FromStr for Request {
    type Err = anyhow::Error;

    fn from_str(line: &str) -> Result<Self> {
        let (key, weight) = line.split_once([' ', '\t']).unwrap_or((line, "1"));
        Ok(Self {
            key: key.parse().context("bad key")?,
            weight: weight.parse().context("bad weight")?,
        })
    }
}

/// The requests of each trace that the cells name.
pub fn read_traces(dir: &Path, cells: &[Cell]) -> Result<HashMap<String, Vec<Request>>> {
    let mut traces = HashMap::new();
    for Cell { trace, .. } in cells {
        if !traces.contains_key(trace) {
            let path = dir.join(format!("{trace}.txt.gz"));
            let requests = read_trace(&path).with_context(|| path.display().to_string())?;
            traces.insert(trace.clone(), requests);
        }
    }
    Ok(traces)
}

fn read_trace(path: &Path) -> Result<Vec<Request>> {
    let text = io::read_to_string(MultiGzDecoder::new(File::open(path)?))?;
    ensure!(!text.is_empty(), "the trace has no requests");
    text.lines()
        .zip(1..)
        .map(|(line, number)| line.parse().with_context(|| format!("line {number}")))
        .collect()
}
