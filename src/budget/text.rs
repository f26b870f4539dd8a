//! A budget from text: a size, or a share of the container's memory.

use std::env::VarError;
use std::str::FromStr;

use super::container::ContainerMemory;
use super::handle::Budget;
use crate::config::{Amount, Config, ConfigError};

fn refusal(problem: String) -> ConfigError {
    Config::default().error(vec![problem])
}

impl Budget {
    /// A share, above 0 and at most 1, of the memory limit of the container that this process is in.
    ///
    /// # Errors
    ///
    /// If the share is out of range, or the process has no [`ContainerMemory::limit`].
    pub fn share_of_container(share: f64) -> Result<Self, ConfigError> {
        Self::of(Amount::Share(share), &ContainerMemory::find())
            .map_err(|why| refusal(format!("budget ({share}) {why}")))
    }

    /// Reads the environment variable `name`. It is `None` if that is unset or empty.
    ///
    /// ```
    /// use cortado::Budget;
    ///
    /// // CACHE_MEMORY=512MiB ./service, or CACHE_MEMORY=40%
    /// let budget = Budget::from_env("CACHE_MEMORY")?.unwrap_or_else(|| Budget::bytes(256 << 20));
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If its value is no size or share, or is a share and the process has no memory limit.
    pub fn from_env(name: &str) -> Result<Option<Self>, ConfigError> {
        match std::env::var(name) {
            Ok(text) if !text.trim().is_empty() => {
                Self::read(name, &text, &ContainerMemory::find()).map(Some)
            }
            Err(VarError::NotUnicode(_)) => Err(refusal(format!("{name} is not valid UTF-8"))),
            _ => Ok(None),
        }
    }

    fn read(label: &str, text: &str, container: &ContainerMemory) -> Result<Self, ConfigError> {
        let budget = Amount::read(text).and_then(|amount| Self::of(amount, container));
        budget.map_err(|why| refusal(format!("{label} ({text:?}) {why}")))
    }

    fn of(amount: Amount, container: &ContainerMemory) -> Result<Self, &'static str> {
        match amount {
            Amount::Bytes(bytes) => Ok(Self::bytes(bytes)),
            Amount::Share(share) if share > 0.0 && share <= 1.0 => {
                let limit = container.limit().ok_or("is a share of the container's memory, but this process has no memory limit: give a size, such as 256MiB")?;
                Ok(Self::bytes((limit as f64 * share) as u64))
            }
            Amount::Share(_) => Err("must be a share above 0 and at most 100%"),
        }
    }
}

impl FromStr for Budget {
    type Err = ConfigError;

    fn from_str(text: &str) -> Result<Self, ConfigError> {
        Self::read("budget", text, &ContainerMemory::find())
    }
}

/// From a number of bytes, or from text as [`FromStr`] reads it. Each reading makes a new budget.
#[cfg(feature = "serde")]
impl<'de> serde::Deserialize<'de> for Budget {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl serde::de::Visitor<'_> for Visitor {
            type Value = Budget;

            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(
                    r#"a number of bytes, a size such as "256MiB", or a share such as "40%""#,
                )
            }

            fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<Budget, E> {
                text.parse().map_err(E::custom)
            }

            fn visit_u64<E: serde::de::Error>(self, bytes: u64) -> Result<Budget, E> {
                Ok(Budget::bytes(bytes))
            }

            fn visit_i64<E: serde::de::Error>(self, bytes: i64) -> Result<Budget, E> {
                self.visit_str(&bytes.to_string())
            }
        }

        deserializer.deserialize_any(Visitor)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_shares_are_read_and_anything_else_is_named() {
        let dir = tempfile::tempdir().unwrap();
        let container = ContainerMemory::of_cgroup(dir.path());
        let read = |text| {
            Budget::read("MEMORY", text, &container)
                .map(|budget| budget.total())
                .map_err(|error| error.to_string())
        };
        assert!(read("40%").unwrap_err().contains("no memory limit"));
        std::fs::write(dir.path().join("memory.max"), "1000\n").unwrap();
        for (text, bytes) in [
            ("64MiB", 64 << 20),
            (" 1.5 kB\n", 1_500),
            ("'2Ki'", 2_048),
            ("1_000", 1_000),
            ("40 %", 400),
            ("100%", 1_000),
        ] {
            assert_eq!(read(text), Ok(bytes), "{text}");
        }
        for text in [
            "", "lots", "-1", "0.4", "0%", "101%", "1,5GB", "64M", "NaN%",
        ] {
            assert!(
                read(text)
                    .unwrap_err()
                    .starts_with(&format!("MEMORY ({text:?}) ")),
                "{text}"
            );
        }
    }
}
