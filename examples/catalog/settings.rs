//! The caches' settings, in layers: built in, then a TOML file, then the environment.
//!
//! Each layer is a `Config` that sets only what it names. The builder lays them over each other.

use std::{fs::File, io::Read, path::Path};

use anyhow::{Context, Result, anyhow, bail, ensure};
use cortado::Config;

use crate::options::Options;

/// Far more than any settings need. It stops us early in a file that is something else.
const MAX_FILE_BYTES: u64 = 1 << 20;

/// Each cache's layers. The last one wins.
#[derive(Debug, Default, PartialEq)]
pub struct Settings {
    pub products: Vec<Config>,
    pub offers: Vec<Config>,
    pub rates: Vec<Config>,
    /// The bytes that they share, in place of their capacities.
    pub memory: Option<u64>,
}

impl Settings {
    pub fn built_in() -> Result<Self> {
        Self::default().with_toml(include_str!("defaults.toml"))
    }

    pub fn read(options: &Options) -> Result<Self> {
        let mut settings = Self::built_in()?;
        if let Some(budget) = &options.memory {
            settings.memory = Some(budget.total());
            let built_in = [
                &mut settings.products,
                &mut settings.offers,
                &mut settings.rates,
            ];
            built_in
                .into_iter()
                .flatten()
                .for_each(|layer| layer.max_capacity = None);
        }
        if options.outage {
            settings = settings.with_toml(include_str!("outage.toml"))?;
        }
        if options.overload {
            settings = settings.with_toml(include_str!("overload.toml"))?;
        }
        if let Some(path) = &options.config {
            let layered = read_text(path).and_then(|text| settings.with_toml(&text));
            settings = layered.with_context(|| format!("config {}", path.display()))?;
        }
        settings
            .products
            .push(Config::from_env("CATALOG_PRODUCTS")?);
        settings.offers.push(Config::from_env("CATALOG_OFFERS")?);
        settings.rates.push(Config::from_env("CATALOG_RATES")?);

        let mut flags = Config::default();
        flags.max_capacity = options.capacity;
        flags.redis_url = options.redis_url.clone();
        settings.products.push(flags);
        Ok(settings)
    }

    fn with_toml(mut self, text: &str) -> Result<Self> {
        // The parser's own message takes several lines.
        let tables: toml::Table = toml::from_str(text).map_err(|error| {
            let start = error.span().map_or(0, |span| span.start);
            let line = 1 + text.bytes().take(start).filter(|&b| b == b'\n').count();
            anyhow!("line {line}: {}", error.message())
        })?;
        let (mut products, mut offers, mut rates) = (None, None, None);
        for (name, table) in tables {
            let layer = match name.trim().to_lowercase().as_str() {
                "products" => &mut products,
                "offers" => &mut offers,
                "rates" => &mut rates,
                _ => bail!("unknown table [{name}]; expected [products], [offers] or [rates]"),
            };
            let config = table.try_into();
            let config = config.map_err(|error| anyhow!("[{name}]: {}", error.message()))?;
            ensure!(layer.replace(config).is_none(), "[{name}] is there twice");
        }
        self.products.extend(products);
        self.offers.extend(offers);
        self.rates.extend(rates);
        Ok(self)
    }
}

/// What a cache's layers come to.
pub fn merged(layers: &[Config]) -> Config {
    let mut config = Config::default();
    layers.iter().for_each(|layer| config.overlay(layer));
    config
}

fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    let mut file = File::open(path)?.take(MAX_FILE_BYTES + 1);
    let length = file.read_to_end(&mut bytes)? as u64;
    ensure!(length <= MAX_FILE_BYTES, "over {MAX_FILE_BYTES} bytes long");
    String::from_utf8(bytes).map_err(|_| anyhow!("not UTF-8 text; save the file as UTF-8"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Settings> {
        Settings::default().with_toml(text)
    }

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let clean = parse("[products]\nmax_capacity = 7\nload_timeout = \"2s\"\n").unwrap();
        assert_eq!(clean.products[0].max_capacity, Some(7));
        let odd = "\u{feff}[Products]\r\nMAX_CAPACITY = 7\r\nLoad_Timeout = \" 2 S\"\r\n";
        assert_eq!(parse(odd).unwrap(), clean);
    }

    #[test]
    fn a_bad_file_is_an_error_that_names_the_place() {
        for (text, expected) in [
            ("[prodcts]", "unknown table [prodcts]"),
            ("[rates]\n[Rates]", "[rates] is there twice"),
            ("[rates]\n\nmax_capacity =", "line 3: "),
            ("[rates]\nmax_size = 1", "[rates]: max_size"),
            (
                "max_capacity = 1",
                "expected [products], [offers] or [rates]",
            ),
        ] {
            let error = parse(text).unwrap_err().to_string();
            assert!(error.contains(expected), "{error}");
        }
    }
}
