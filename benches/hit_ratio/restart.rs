//! What a restart halfway through a trace costs in hits, with a snapshot and without one.

use std::path::Path;

use anyhow::{Result, ensure};

use crate::input::{self, Cell};
use crate::{Arguments, new_cache, replay};

/// The requests that count, after the restart: few enough that warming up again still shows.
const MEASURED: usize = 100_000;

/// Prints each cell's hit ratios, and fails if a snapshot moves one by more than the cell allows.
pub fn compare(dir: &Path, cells: &[Cell], arguments: &Arguments) -> Result<()> {
    let traces = input::read_traces(dir, cells)?;
    let scratch = tempfile::tempdir()?;
    let path = scratch.path().join("halfway.snapshot");
    println!("| trace | capacity | unbroken | restored | cold |");
    println!("| --- | ---: | ---: | ---: | ---: |");
    for cell in cells {
        let requests = &traces[&cell.trace];
        let (before, after) = requests.split_at(requests.len() / 2);
        let after = &after[..after.len().min(MEASURED)];
        let new = || new_cache(arguments.policy.into(), cell.capacity, arguments);
        let caches @ [unbroken, restored, _] = &[new()?, new()?, new()?];
        replay(unbroken, before);
        unbroken.save(&path)?;
        restored.restore(&path)?;

        let [unbroken, restored, cold] = caches.each_ref().map(|cache| replay(cache, after));
        let (trace, capacity) = (&cell.trace, cell.capacity);
        println!("| {trace} | {capacity} | {unbroken:.2} | {restored:.2} | {cold:.2} |");
        let (gap, allowed) = ((unbroken - restored).abs(), cell.ratios[0]);
        ensure!(
            gap <= allowed,
            "{cell}: a restart moves the hit ratio by {gap:.2} points, over {allowed}"
        );
    }
    Ok(())
}
