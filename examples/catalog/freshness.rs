//! How long an HTTP response may be reused, from its `Cache-Control` and `Age` (RFC 9111).
//!
//! Every doubt shortens the answer: a needless request costs less than a stale value.

use std::time::Duration;

use axum::http::{
    HeaderMap,
    header::{AGE, CACHE_CONTROL},
};

/// Bounds the harm of an upstream that promises years by mistake.
const LONGEST: Duration = Duration::from_secs(3_600);

/// The `max-age` that the headers grant. Zero if they forbid reuse, and `None` if there are none.
pub fn max_age(headers: &HeaderMap) -> Option<Duration> {
    headers.contains_key(CACHE_CONTROL).then(|| {
        let granted = granted(headers).unwrap_or_default();
        granted.min(LONGEST)
    })
}

/// How long the response has already spent in other caches.
pub fn age(headers: &HeaderMap) -> Duration {
    let ages = headers.get_all(AGE).iter();
    let ages = ages.map(|age| age.to_str().ok().and_then(seconds).unwrap_or(Duration::MAX));
    ages.max().unwrap_or_default()
}

fn granted(headers: &HeaderMap) -> Option<Duration> {
    let mut ages = Vec::new();
    for header in headers.get_all(CACHE_CONTROL) {
        for directive in directives(header.to_str().ok()?)? {
            let (name, value) = directive.split_once('=').unwrap_or((directive, ""));
            match name.trim().to_ascii_lowercase().as_str() {
                // `private` too, since all our users get the same answer.
                "no-store" | "no-cache" | "private" => return None,
                "max-age" | "s-maxage" => ages.push(seconds(value.trim().trim_matches('"'))?),
                _ => {}
            }
        }
    }
    ages.into_iter().min()
}

/// Splits at the commas outside quotes. `None` if a quote is left open.
fn directives(header: &str) -> Option<Vec<&str>> {
    let (mut quoted, mut escaped) = (false, false);
    let parts = header.split(|c| {
        quoted ^= c == '"' && !escaped;
        escaped = c == '\\' && quoted && !escaped;
        c == ',' && !quoted
    });
    let parts = parts.collect();
    (!quoted).then_some(parts)
}

fn seconds(text: &str) -> Option<Duration> {
    let digits = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    // Digits fail to parse only by overflow.
    digits.then(|| text.parse().map_or(Duration::MAX, Duration::from_secs))
}

#[cfg(test)]
mod tests {
    use axum::http::{HeaderName, HeaderValue};

    use super::*;

    /// One header for each line of `lines`.
    fn headers(name: HeaderName, lines: &str) -> HeaderMap {
        let value = |line: &str| HeaderValue::from_bytes(line.as_bytes()).unwrap();
        let lines = lines.split('\n');
        lines.map(|line| (name.clone(), value(line))).collect()
    }

    #[test]
    fn max_age_is_read_however_it_is_written() {
        for (lines, expected) in [
            ("max-age=60", 60),
            ("public,, MAX-AGE=\"60\" , immutable", 60),
            ("max-age=90\nmax-age=60, max-age=70", 60),
            ("max-age=90, s-maxage=60", 60),
            (r#"note="a\", no-store, b", max-age=60"#, 60),
            ("max-age=99999999999999999999999", LONGEST.as_secs()),
        ] {
            let max_age = max_age(&headers(CACHE_CONTROL, lines));
            assert_eq!(max_age, Some(Duration::from_secs(expected)), "{lines}");
        }
        assert_eq!(max_age(&HeaderMap::new()), None);
    }

    #[test]
    fn a_ban_or_a_malformed_header_grants_nothing() {
        for lines in [
            "max-age=60, No-Store",
            "max-age=60\nno-cache",
            "private, max-age=60",
            "",
            "max-age",
            "max-age=-1",
            "max-age=+1",
            "max-age=1.5",
            "max-age=60; no-store",
            "max-age=60, max-age=soon",
            "max-age=60\nno-störe",
            "max-age=60, note=\"open, no-store",
            "note=\"a, max-age=60, b\"",
        ] {
            let max_age = max_age(&headers(CACHE_CONTROL, lines));
            assert_eq!(max_age, Some(Duration::ZERO), "{lines}");
        }
    }

    #[test]
    fn a_malformed_age_is_older_than_any_lifetime() {
        assert_eq!(age(&HeaderMap::new()), Duration::ZERO);
        assert_eq!(age(&headers(AGE, "5\n7")), Duration::from_secs(7));
        assert_eq!(age(&headers(AGE, "-5")), Duration::MAX);
    }
}
