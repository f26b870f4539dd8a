//! The results as text: a table for people, CSV and JSON for scripts.

use std::time::Duration;

use indicatif::HumanCount;
use serde_json::Value;

use crate::capacity::Unit;
use crate::format::Format;
use crate::outcome::Outcome;
use crate::simulation::Results;
use crate::spool::Spool;

pub struct Report<'a> {
    pub name: &'a str,
    pub spool: &'a Spool,
    pub results: &'a Results,
}

/// Values, each with its column's name.
type Row<T> = Vec<(&'static str, T)>;

impl Report<'_> {
    pub fn render(&self, format: Format) -> String {
        match format {
            Format::Table => self.table(),
            Format::Csv => self.csv(),
            Format::Json => self.json(),
        }
    }

    pub fn summary(&self) -> String {
        let (requests, keys) = (
            HumanCount(self.spool.requests),
            HumanCount(self.spool.keys as u64),
        );
        match self.spool.unit() {
            Unit::Entries => format!("{requests} requests, {keys} distinct keys"),
            Unit::Bytes => {
                let whole = self.spool.unit().short(self.spool.whole());
                format!("{requests} requests, {keys} distinct keys, {whole} in all")
            }
        }
    }

    /// Each policy's speed on one core, by the wall clock.
    pub fn rates(&self) -> impl Iterator<Item = String> {
        self.results.curves.iter().map(|curve| {
            let took: Duration = curve.outcomes.iter().map(|one| one.took).sum();
            let requests = self.spool.requests as f64 * curve.outcomes.len() as f64;
            let millions = requests / took.as_secs_f64() / 1e6;
            format!(
                "{}: {millions:.1} million requests a second per core",
                curve.policy
            )
        })
    }

    fn outcomes(&self) -> impl Iterator<Item = &Outcome> {
        self.results.curves.iter().flat_map(|curve| &curve.outcomes)
    }

    fn table(&self) -> String {
        let lines = with_header(self.outcomes().map(|one| self.cells(one)).collect());
        let width = |column: usize| lines.iter().map(|line| line[column].len()).max();
        let mut text = format!("{}: {}\n\n", self.name, self.summary());
        for line in &lines {
            for (column, cell) in line.iter().enumerate() {
                let width = width(column).unwrap_or(0);
                text += &match column {
                    0 => format!("{cell:<width$}"),
                    _ => format!("  {cell:>width$}"),
                };
            }
            text.push('\n');
        }
        if !self.results.recommendations.is_empty() {
            text.push('\n');
        }
        text.extend(
            self.results
                .recommendations
                .iter()
                .map(|recommendation| format!("{recommendation}\n")),
        );
        text
    }

    fn cells(&self, outcome: &Outcome) -> Row<String> {
        let percent = |ratio: f64| format!("{:.2}%", 100.0 * ratio);
        let seconds = |age: Duration| format!("{:.3} s", age.as_secs_f64());
        let mut row = vec![
            ("policy", outcome.policy.to_string()),
            ("capacity", self.spool.unit().short(outcome.capacity)),
            ("hit ratio", percent(outcome.hit_ratio())),
            ("origin loads", HumanCount(outcome.loads()).to_string()),
        ];
        if let Some(timed) = outcome.freshness {
            row.extend([
                ("refreshes", HumanCount(timed.refreshes).to_string()),
                ("waited", percent(outcome.waited_ratio())),
                ("mean age", seconds(timed.mean_age)),
                ("max age", seconds(timed.max_age)),
            ]);
        }
        row
    }

    /// Numbers and fixed words only. Nothing from the input is here, so CSV needs no quotes.
    fn fields(&self, outcome: &Outcome) -> Row<Value> {
        let mut row = vec![
            ("policy", outcome.policy.to_string().into()),
            ("capacity", outcome.capacity.into()),
            ("unit", self.spool.unit().name().into()),
            ("requests", outcome.requests.into()),
            ("hits", outcome.hits.into()),
            ("hit_ratio", outcome.hit_ratio().into()),
            ("loads", outcome.loads().into()),
        ];
        if let Some(timed) = outcome.freshness {
            row.extend([
                ("refreshes", timed.refreshes.into()),
                ("waited", outcome.misses().into()),
                ("waited_ratio", outcome.waited_ratio().into()),
                ("mean_age_seconds", timed.mean_age.as_secs_f64().into()),
                ("max_age_seconds", timed.max_age.as_secs_f64().into()),
            ]);
        }
        if self.results.target.is_some() {
            let mut answers = self
                .results
                .recommendations
                .iter()
                .map(|one| (one.policy, one.capacity));
            let is_answer = answers.any(|one| one == (outcome.policy, Some(outcome.capacity)));
            row.push(("smallest_for_target", is_answer.into()));
        }
        row
    }

    fn csv(&self) -> String {
        let bare = |(name, value)| match value {
            Value::String(word) => (name, word),
            other => (name, other.to_string()),
        };
        let rows = self
            .outcomes()
            .map(|one| self.fields(one).into_iter().map(bare).collect());
        with_header(rows.collect())
            .iter()
            .map(|line| line.join(",") + "\n")
            .collect()
    }

    fn json(&self) -> String {
        let object = |outcome| {
            let fields = self.fields(outcome).into_iter();
            let members = fields.map(|(name, value)| format!("\"{name}\": {value}"));
            format!("  {{{}}}", Vec::from_iter(members).join(", "))
        };
        format!(
            "[\n{}\n]\n",
            Vec::from_iter(self.outcomes().map(object)).join(",\n")
        )
    }
}

fn with_header(rows: Vec<Row<String>>) -> Vec<Vec<String>> {
    let header = rows
        .iter()
        .take(1)
        .flatten()
        .map(|(name, _)| (*name).to_owned())
        .collect();
    let values = |row: Row<String>| row.into_iter().map(|(_, value)| value).collect();
    std::iter::once(header)
        .chain(rows.into_iter().map(values))
        .collect()
}
