//! Compares some work with a baseline, in short rounds that take turns.
//!
//! A shared machine's speed drifts, so the ratio is the median of the rounds' ratios.

/// Each round's figure for the work and for its baseline.
#[derive(Default)]
pub struct Rounds(pub Vec<(f64, f64)>);

impl Rounds {
    /// The medians of the work, of its baseline, and of their ratio.
    pub fn medians(&self) -> (f64, f64, f64) {
        let of = |pick: fn(&(f64, f64)) -> f64| median(self.0.iter().map(pick).collect());
        (of(|it| it.0), of(|it| it.1), of(|it| it.0 / it.1))
    }

    /// Prints a table's row. The target is the highest ratio that will do.
    pub fn print(&self, work: &str, baseline: &str, target: f64) {
        let (ours, theirs, ratio) = self.medians();
        let verdict = if ratio <= target { "met" } else { "MISSED" };
        println!(
            "| {work} | {ours:.3} | {baseline} | {theirs:.3} | {ratio:.2} | {target}, {verdict} |"
        );
    }
}

pub fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

pub fn micros_since(start: std::time::Instant) -> f64 {
    start.elapsed().as_secs_f64() * 1e6
}
