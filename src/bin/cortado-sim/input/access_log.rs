//! Reads the common and combined log formats of nginx and Apache.
//!
//! Whatever comes before the time or after the size is passed over, so the usual additions,
//! such as a virtual host or a response time, do no harm.

use memchr::{memchr, memchr2};

use super::columns::{Column, Columns, KEY_NAMES, SIZE_NAMES, TIME_NAMES};
use super::date::Date;
use super::error::{Fault, shown};
use super::request::Record;

pub(super) struct AccessLog {
    sized: bool,
    timed: bool,
}

impl AccessLog {
    pub fn new(columns: &Columns) -> Result<Self, Fault> {
        // The numbers are those that `awk` gives the fields.
        let wanted = |flag: &Option<Column>, names: &[&str], field, default| match flag {
            None => Ok(default),
            Some(Column::Ignored) => Ok(false),
            Some(Column::Named(name)) if names.contains(&name.as_str()) => Ok(true),
            Some(Column::Numbered(number)) if number.get() == field => Ok(true),
            Some(_) => Err(Fault::new(
                "an access log offers --key url, --size bytes and --time time; \
                 for another field, give --delimiter space and its number",
            )),
        };
        wanted(&columns.key, KEY_NAMES, 7, true)?;
        Ok(Self {
            sized: wanted(&columns.size, SIZE_NAMES, 10, false)?,
            timed: wanted(&columns.time, TIME_NAMES, 4, true)?,
        })
    }

    pub fn recognises(line: &[u8]) -> bool {
        Entry::parse(line).is_some_and(|entry| Date::parse(entry.time).is_some())
    }

    pub fn record<'a>(&self, line: &'a [u8]) -> Result<Option<Record<'a>>, Fault> {
        if line.trim_ascii().is_empty() {
            return Ok(None);
        }
        let entry = Entry::parse(line).ok_or_else(|| {
            Fault::new(format!(
                "{} is not a whole line of an access log; remove it",
                shown(line)
            ))
        })?;
        Ok(entry.target().map(|key| Record {
            key,
            size: self.sized.then_some(if entry.bytes == b"-" {
                b"0"
            } else {
                entry.bytes
            }),
            time: self.timed.then_some(entry.time),
        }))
    }
}

struct Entry<'a> {
    time: &'a [u8],
    request: &'a [u8],
    bytes: &'a [u8],
}

impl<'a> Entry<'a> {
    fn parse(line: &'a [u8]) -> Option<Self> {
        let (before, rest) = line.split_at(memchr::memmem::find(line, b"] \"")?);
        let time = &before[memchr::memrchr(b'[', before)? + 1..];
        let rest = rest.strip_prefix(b"] \"")?;
        let (request, rest) = rest.split_at(closing_quote(rest)?);
        let mut words = rest.strip_prefix(b"\" ")?.split(u8::is_ascii_whitespace);
        words
            .next()
            .filter(|status| *status == b"-" || status.iter().all(u8::is_ascii_digit))?;
        Some(Self {
            time,
            request,
            bytes: words.next()?,
        })
    }

    /// None for a connection that sent nothing or sent noise, which no cache would have seen.
    fn target(&self) -> Option<&'a [u8]> {
        let (method, rest) = self.request.split_at(memchr(b' ', self.request)?);
        let target = match memchr::memrchr(b' ', rest) {
            Some(space) if rest[space..].starts_with(b" HTTP/") => rest[..space].trim_ascii(),
            _ => rest.trim_ascii(),
        };
        (method.iter().all(u8::is_ascii_alphabetic) && !target.is_empty()).then_some(target)
    }
}

/// Apache writes a quote inside the request as `\"`.
fn closing_quote(text: &[u8]) -> Option<usize> {
    let mut at = 0;
    loop {
        at += memchr2(b'"', b'\\', text.get(at..)?)?;
        if text[at] == b'"' {
            return Some(at);
        }
        at += 2;
    }
}
