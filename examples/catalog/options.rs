//! The command line.

use std::{num::NonZeroUsize, path::PathBuf};

/// Enough requests in flight to keep a few cores busy, and to make loads and writes overlap.
const SHOP_CONNECTIONS: usize = 16;
/// The options that mean nothing to `--outage` and `--overload`, which send traffic of their own.
const OTHER_TRAFFIC: [&str; 8] = [
    "trace",
    "requests",
    "connections",
    "min_hit_ratio",
    "serving",
    "port",
    "snapshot",
    "shared_table",
];

/// A product catalog that drives HTTP traffic at itself, without and then with its caches.
#[derive(clap::Parser)]
#[command(name = "catalog", group = clap::ArgGroup::new("serving").args(["serve", "follow"]).multiple(true))]
pub struct Options {
    /// Use postgres://... or sqlite:FILE in place of a temporary file. The run creates two tables, and drops them.
    #[arg(long, value_name = "URL")]
    pub database_url: Option<String>,

    /// With --serve: use the table that all instances on this database share, and keep it.
    #[arg(long, requires_all = ["database_url", "serving"])]
    pub shared_table: bool,

    /// Have Postgres invalidate products and offers, whoever changes them. It implies --serve and --shared-table.
    #[arg(long, requires = "database_url", conflicts_with = "redis_url")]
    pub follow: bool,

    /// Share products and their invalidations through this Redis, with instances on the same table.
    #[arg(long, value_name = "URL")]
    pub redis_url: Option<String>,

    /// Replay this file of one key per line, gzipped or not, in place of generated traffic.
    #[arg(long, value_name = "FILE")]
    pub trace: Option<PathBuf>,

    /// Read the caches' settings from this TOML file. CATALOG_PRODUCTS_*, CATALOG_OFFERS_* and CATALOG_RATES_* override it.
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// How many products the cache holds, whatever the settings say [default: 3000].
    #[arg(long, value_name = "N")]
    pub capacity: Option<u64>,

    /// How much traffic to generate. Each PUT adds the GET that checks it.
    #[arg(long, value_name = "N", default_value = "50000", conflicts_with_all = ["trace", "serving"])]
    pub requests: NonZeroUsize,

    /// Requests in flight [default: 16, or 1 for a trace, which keeps its order].
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..), conflicts_with = "serving")]
    connections: Option<u16>,

    /// Fail if the hit ratio is below this.
    #[arg(long, value_name = "PERCENT", value_parser = percent, conflicts_with = "serving")]
    pub min_hit_ratio: Option<f64>,

    /// Take the database down mid-run, and print what callers got in each second.
    #[arg(long, conflicts_with_all = OTHER_TRAFFIC)]
    pub outage: bool,

    /// Send more misses than the database can answer, and print what callers got in each second.
    #[arg(long, conflicts_with_all = OTHER_TRAFFIC, conflicts_with = "outage")]
    pub overload: bool,

    /// Put the caches under one budget, such as 64MiB or 40%. Without --serve, shift traffic among them and print their shares.
    #[arg(long, value_name = "SIZE", conflicts_with_all = ["capacity", "trace", "requests", "min_hit_ratio", "outage", "overload"])]
    pub memory: Option<cortado::Budget>,

    /// Drive no traffic, and stay up for curl.
    #[arg(long)]
    pub serve: bool,

    /// The loopback port for --serve; 0 picks a free one.
    #[arg(long, default_value_t = 3_000, requires = "serving")]
    pub port: u16,

    /// With --serve: restore the products from this file, and save them to it on SIGTERM or Ctrl-C.
    #[arg(long, value_name = "FILE", requires = "serving")]
    pub snapshot: Option<PathBuf>,
}

impl Options {
    pub fn read() -> Self {
        let mut options: Self = clap::Parser::parse();
        options.serve |= options.follow;
        options.shared_table |= options.follow;
        options
    }

    pub fn connections(&self) -> usize {
        match (self.connections, &self.trace) {
            (Some(connections), _) => connections.into(),
            (None, Some(_)) => 1,
            (None, None) => SHOP_CONNECTIONS,
        }
    }
}

fn percent(text: &str) -> Result<f64, &'static str> {
    let number = text.trim_end_matches('%').parse().ok();
    number
        .filter(|number| (0.0..=100.0).contains(number))
        .ok_or("expected a percentage from 0 to 100")
}
