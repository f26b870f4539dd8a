//! Reads the common and combined log formats of nginx and Apache, and Envoy's default one.
//!
//! A virtual host is part of the key. Whatever else comes before the time or after the size is
//! passed over, so the usual additions, such as a response time, do no harm.

use memchr::{memchr, memchr2};

use super::columns::{Column, Columns, KEY_NAMES, SIZE_NAMES, TIME_NAMES};
use super::date::Date;
use super::error::{Fault, shown};
use super::request::Record;

pub(super) struct AccessLog {
    sized: bool,
    timed: bool,
    by_host: bool,
    /// The last line's host and target.
    key: Vec<u8>,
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
                "an access log offers --key url or path, --size bytes and --time time; \
                 for another field, give --delimiter space and its number",
            )),
        };
        wanted(&columns.key, KEY_NAMES, 7, true)?;
        Ok(Self {
            sized: wanted(&columns.size, SIZE_NAMES, 10, false)?,
            timed: wanted(&columns.time, TIME_NAMES, 4, true)?,
            by_host: columns.key != Some(Column::Named("path".to_owned())),
            key: Vec::new(),
        })
    }

    pub fn recognises(line: &[u8]) -> bool {
        Entry::parse(line).is_some_and(|entry| Date::parse(entry.time).is_some())
    }

    pub fn note_on_hosts(&self, line: &[u8]) -> Option<String> {
        let host = Entry::parse(line)?.host.filter(|_| self.by_host)?;
        Some(format!(
            "keys include the host, such as {}; --key path leaves it out",
            shown(host)
        ))
    }

    pub fn record<'a>(&'a mut self, line: &'a [u8]) -> Result<Option<Record<'a>>, Fault> {
        if line.trim_ascii().is_empty() {
            return Ok(None);
        }
        let entry = Entry::parse(line).ok_or_else(|| {
            Fault::new(format!(
                "{} is not a whole line of an access log; remove it",
                shown(line)
            ))
        })?;
        let Some(mut key) = entry.target() else {
            return Ok(None);
        };
        if let Some(host) = entry.host.filter(|_| self.by_host) {
            self.key.clear();
            self.key.extend(host.iter().map(u8::to_ascii_lowercase));
            self.key.push(b' ');
            self.key.extend(key);
            key = &self.key;
        }
        let size = match entry.bytes {
            _ if !self.sized => None,
            Some(b"-") => Some(&b"0"[..]),
            Some(bytes) => Some(bytes),
            None => {
                return Err(Fault::new(
                    "cannot tell which field is the bytes sent, as this is not Envoy's default \
                     format; give --delimiter space, and --key and --size their numbers",
                ));
            }
        };
        Ok(Some(Record {
            key,
            size,
            time: self.timed.then_some(entry.time),
        }))
    }
}

struct Entry<'a> {
    host: Option<&'a [u8]>,
    time: &'a [u8],
    request: &'a [u8],
    /// None if the line's format does not show which field it is.
    bytes: Option<&'a [u8]>,
}

impl<'a> Entry<'a> {
    fn parse(line: &'a [u8]) -> Option<Self> {
        let (before, rest) = line.split_at(memchr::memmem::find(line, b"] \"")?);
        let (prefix, time) = before.split_at(memchr::memrchr(b'[', before)?);
        let time = &time[1..];
        let rest = rest.strip_prefix(b"] \"")?;
        let (request, rest) = rest.split_at(closing_quote(rest)?);
        let rest = rest.strip_prefix(b"\" ")?;
        let mut fields = words(rest);
        fields.next().filter(|status| is_count(status))?;
        let after_status = fields.next()?;
        // Envoy names no client, starts its time with the year, and puts flags after the status.
        let is_envoy = time.get(4) == Some(&b'-')
            && !words(prefix).any(|word| word == b"-")
            && !after_status.first().is_some_and(u8::is_ascii_digit);
        let (host, bytes) = match is_envoy {
            true => envoy_host_and_bytes(rest).unzip(),
            false => (Some(virtual_host(prefix)), Some(after_status)),
        };
        Some(Self {
            host: host.flatten(),
            time,
            request,
            bytes,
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

fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty())
}

/// A number, or the `-` that stands for none.
fn is_count(word: &[u8]) -> bool {
    word == b"-" || word.iter().all(u8::is_ascii_digit)
}

/// The `host` or `host:port` before the client, who comes before a `-`.
///
/// Other things stand there too: a tag from syslog, a time from a container, a proxy's address.
fn virtual_host(prefix: &[u8]) -> Option<&[u8]> {
    let client = words(prefix)
        .position(|word| word == b"-")?
        .checked_sub(1)?;
    let word = words(prefix).nth(client.checked_sub(1)?)?;
    let is_name = |name: &[u8]| {
        (name.iter()).all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(byte))
    };
    let has_letter = |name: &[u8]| name.iter().any(u8::is_ascii_alphabetic);
    // `grep` puts a file's name and a colon first.
    let mut parts = word.rsplit(|&byte| byte == b':');
    let (last, name) = (parts.next()?, parts.next());
    let length = match name {
        Some(name) if !last.is_empty() && last.iter().all(u8::is_ascii_digit) => (is_name(name)
            && (has_letter(name) || name.contains(&b'.')))
        .then_some(name.len() + 1 + last.len()),
        _ => {
            let starts_as_time =
                word.get(4) == Some(&b'-') && word[..4].iter().all(u8::is_ascii_digit);
            let is_host = is_name(last) && has_letter(last) && !starts_as_time;
            (is_host && (client == 1 || last.contains(&b'.'))).then_some(last.len())
        }
    }?;
    Some(&word[word.len() - length..])
}

/// From Envoy's status on. After the flags, and any details that Istio adds, come the bytes received
/// and sent and two durations. Five quoted fields follow, of which the host is the last but one.
fn envoy_host_and_bytes(fields: &[u8]) -> Option<(Option<&[u8]>, &[u8])> {
    let is_number = |word: &[u8]| word != b"-" && is_count(word);
    let mut rest = words(fields).skip(1).skip_while(|word| !is_number(word));
    let [_received, sent, duration, upstream, quoted] = std::array::from_fn(|_| rest.next());
    let is_default = is_number(sent?)
        && is_number(duration?)
        && is_count(upstream?)
        && quoted?.starts_with(b"\"");
    let mut from_end = fields.rsplit(|&byte| byte == b'"');
    let host = from_end.nth(3).filter(|host| *host != b"-");
    // The three quoted fields before it, and what lies around them.
    let has_five = from_end.count() >= 7;
    is_default.then_some((host.filter(|_| has_five), sent?))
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
