//! What a run must reach. Each goal is optional, and one that names nothing in the run is an error.

use anyhow::{Context, Result, ensure};

use crate::input::{Cell, Peers};
use crate::mean;

#[derive(clap::Args)]
#[group(requires = "input")]
pub struct Goals {
    /// Fail if the mean hit ratio is below this percentage
    #[arg(long)]
    min_mean: Option<f64>,
    /// Fail if this cell's hit ratio is below this percentage
    #[arg(long, value_name = "TRACE:CAPACITY:PERCENT")]
    min_cell: Vec<Cell>,
    /// The column that --within and --min-lead compare with
    #[arg(long, default_value = Peers::GIVEN)]
    peer: String,
    /// Fail if any cell differs from the peer's by more than this many points
    #[arg(long)]
    within: Option<f64>,
    /// Fail if any cell is less than this many points above the peer's
    #[arg(long)]
    min_lead: Option<f64>,
}

impl Goals {
    /// `ours` has a hit ratio for each of the peers' cells.
    pub fn check(&self, peers: &Peers, ours: &[f64]) -> Result<()> {
        if let Some(least) = self.min_mean {
            let mean = mean(ours.iter().copied());
            ensure!(
                mean >= least,
                "the mean hit ratio, {mean:.3}, is below {least}"
            );
        }
        let results = || peers.cells.iter().zip(ours);
        for goal in &self.min_cell {
            let (_, ours) = results()
                .find(|(cell, _)| cell.trace == goal.trace && cell.capacity == goal.capacity)
                .with_context(|| format!("there is no cell for {goal}"))?;
            let least = goal.ratios[0];
            ensure!(*ours >= least, "{goal}: {ours:.3} is below {least}");
        }
        if self.within.is_none() && self.min_lead.is_none() {
            return Ok(());
        }
        let (peer, names) = (&self.peer, &peers.names);
        let column = names.iter().position(|name| name == peer);
        let column = column.with_context(|| format!("--peer must be one of {names:?}"))?;
        for (cell, ours) in results() {
            let theirs = cell.ratios[column];
            if let Some(most) = self.within {
                ensure!(
                    (ours - theirs).abs() <= most,
                    "{cell}: {ours:.3} is not within {most} of {peer}'s {theirs}"
                );
            }
            if let Some(least) = self.min_lead {
                ensure!(
                    ours - theirs >= least,
                    "{cell}: {ours:.3} is not {least} above {peer}'s {theirs}"
                );
            }
        }
        Ok(())
    }
}
