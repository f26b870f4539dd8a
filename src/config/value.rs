//! How each kind of value is read from text, and written so that it reads back the same.

use std::time::Duration;

use super::quantity;
use crate::values::EvictionPolicy;

const POLICIES: [(&str, EvictionPolicy); 3] = [
    ("adaptive", EvictionPolicy::Adaptive),
    ("hill_climbing", EvictionPolicy::HillClimbing),
    ("lru", EvictionPolicy::Lru),
];

/// Whether two keys or words are the same but for letter case and what separates their parts.
pub(super) fn same_word(one: &str, other: &str) -> bool {
    folded(one) == folded(other)
}

pub(super) fn folded(word: &str) -> String {
    word.replace(|c| is_blank(c) || c == '_' || c == '-', "")
        .to_lowercase()
}

/// A space of any kind, or a byte-order mark that a parser has left in.
pub(super) fn is_blank(c: char) -> bool {
    c.is_whitespace() || c == '\u{feff}'
}

/// A value in the types that every format has.
#[cfg_attr(not(feature = "serde"), expect(dead_code))]
pub(super) enum Written {
    Text(String),
    Count(u64),
    Share(f64),
    Flag(bool),
}

pub(super) trait Value: Sized {
    /// `text` is trimmed. An error is the end of a sentence that begins with the key and `text`.
    fn read(text: &str) -> Result<Self, &'static str>;
    fn write(&self) -> Written;
}

impl Value for String {
    fn read(text: &str) -> Result<Self, &'static str> {
        Ok(text.to_owned())
    }

    fn write(&self) -> Written {
        Written::Text(self.clone())
    }
}

macro_rules! counts {
    ($($type:ty),*) => {$(
        impl Value for $type {
            fn read(text: &str) -> Result<Self, &'static str> {
                quantity::count(text)
            }

            fn write(&self) -> Written {
                Written::Count(*self as u64)
            }
        }
    )*};
}

counts!(u16, u32, u64, usize);

impl Value for bool {
    fn read(text: &str) -> Result<Self, &'static str> {
        match text.to_lowercase().as_str() {
            "true" | "yes" | "y" | "on" | "1" => Ok(true),
            "false" | "no" | "n" | "off" | "0" => Ok(false),
            _ => Err("is not true or false (or yes, no, on, off, 1, 0)"),
        }
    }

    fn write(&self) -> Written {
        Written::Flag(*self)
    }
}

impl Value for f64 {
    fn read(text: &str) -> Result<Self, &'static str> {
        if text.contains(',') {
            return Err(quantity::COMMA);
        }
        let percent = text.strip_suffix('%').map(|n| (n.trim_end(), 100.0));
        let (number, whole) = percent.unwrap_or((text, 1.0));
        let number = number.parse().ok().filter(|n: &f64| n.is_finite());
        Ok(number.ok_or("is not a share, such as 0.25 or 25%")? / whole)
    }

    fn write(&self) -> Written {
        Written::Share(*self)
    }
}

impl Value for Duration {
    fn read(text: &str) -> Result<Self, &'static str> {
        if same_word(text, "never") || same_word(text, "forever") {
            Ok(Duration::MAX)
        } else {
            quantity::duration(text)
        }
    }

    fn write(&self) -> Written {
        Written::Text(shown(*self))
    }
}

pub(crate) fn shown(duration: Duration) -> String {
    if duration == Duration::MAX {
        "forever".to_owned()
    } else {
        humantime::format_duration(duration).to_string()
    }
}

impl Value for EvictionPolicy {
    fn read(text: &str) -> Result<Self, &'static str> {
        let found = POLICIES.iter().find(|(name, _)| same_word(name, text));
        Ok(found.ok_or("is not adaptive, hill_climbing or lru")?.1)
    }

    fn write(&self) -> Written {
        let names = POLICIES.iter().filter(|(_, policy)| policy == self);
        Written::Text(names.map(|(name, _)| *name).collect())
    }
}
