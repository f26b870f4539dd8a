//! Reads a trace: UTF-8 text with one key per line, gzipped or not.
//!
//! It is read whole before any traffic, so that a fault on its last line does not waste a run.

use std::{
    collections::HashMap,
    fs::File,
    io::{BufRead, BufReader, Read},
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use flate2::bufread::MultiGzDecoder;

use crate::workload::{Step, Workload};

/// Fits a Postgres index entry (2,704 bytes), and stops us early in a file that has no lines.
const MAX_LINE_BYTES: usize = 2_048;
/// The first bytes of every gzip file (RFC 1952). Names are less reliable.
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
const BYTE_ORDER_MARK: char = '\u{feff}';

/// A product for each distinct key, and a read for each line that is not blank.
pub fn read(path: &Path) -> Result<Workload> {
    let workload = File::open(path).map_err(Into::into).and_then(parse);
    workload.with_context(|| format!("trace {}", path.display()))
}

fn parse(source: impl Read) -> Result<Workload> {
    let mut source = BufReader::new(source);
    if source.fill_buf()?.starts_with(&GZIP_MAGIC) {
        let text = BufReader::new(MultiGzDecoder::new(source));
        parse_lines(text, "the gzip data is cut short or damaged")
    } else {
        parse_lines(source, "cannot read it")
    }
}

fn parse_lines(mut text: impl BufRead, unreadable: &str) -> Result<Workload> {
    let mut workload = Workload::default();
    let mut products = HashMap::new();
    let mut line = Vec::new();
    for number in 1_u64.. {
        line.clear();
        let mut limited = text.by_ref().take(MAX_LINE_BYTES as u64 + 1);
        let length = limited.read_until(b'\n', &mut line);
        if length.with_context(|| format!("line {number}: {unreadable}"))? == 0 {
            break;
        }
        let key = key(&line).with_context(|| format!("line {number}"))?;
        if !key.is_empty() {
            let product = products.entry(key.to_owned());
            let product = *product.or_insert_with(|| workload.add_product(key));
            workload.steps.push(Step::Read(product));
        }
    }
    ensure!(
        !workload.steps.is_empty(),
        "it has no keys; expected one key per line"
    );
    Ok(workload)
}

fn key(line: &[u8]) -> Result<&str> {
    ensure!(
        line.len() <= MAX_LINE_BYTES,
        "longer than {MAX_LINE_BYTES} bytes; expected one key per line"
    );
    let Ok(text) = str::from_utf8(line) else {
        bail!("not UTF-8 text; save the file as UTF-8");
    };
    // On any line, since files get concatenated.
    let key = text.trim_start_matches(BYTE_ORDER_MARK).trim();
    // A sign of binary data, UTF-16 or CR line ends, each of which would be misread in silence.
    if let Some(control) = key.chars().find(|&c| c.is_control() && c != '\t') {
        bail!("has the control character {control:?}; expected UTF-8 lines that end in LF or CRLF");
    }
    Ok(key)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use flate2::{Compression, write::GzEncoder};

    use super::*;
    use crate::workload::ProductId;

    fn gzip(text: &[u8]) -> Vec<u8> {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
        encoder.write_all(text).unwrap();
        encoder.finish().unwrap()
    }

    #[test]
    fn a_trace_reads_the_same_however_it_was_saved() {
        let expected = Workload {
            skus: vec!["sku-a".into(), "sku-b c".into()],
            steps: [0, 1, 0].map(|id| Step::Read(ProductId(id))).into(),
        };
        for bytes in [
            b"a\nb c\na\n".to_vec(),
            "\u{feff}a\r\n\r\n b c\t\r\na".into(),
            gzip(b"a\nb c\na\n"),
            [gzip(b"a\nb c\n"), gzip("\u{feff}a\n".as_bytes())].concat(),
        ] {
            assert_eq!(parse(&bytes[..]).unwrap(), expected, "{bytes:?}");
        }
    }

    #[test]
    fn a_malformed_trace_is_an_error_that_names_the_line_and_the_cause() {
        let whole = gzip(b"a\nb\n");
        for (bytes, expected) in [
            (&b"a\n\n\xff\n"[..], "line 3: not UTF-8"),
            (b"a\0\n\0", "line 1: has the control character '\\0'"),
            (b"a\rb\r", "line 1: has the control character '\\r'"),
            (&[b'x'; MAX_LINE_BYTES + 1], "line 1: longer than"),
            (&whole[..whole.len() - 4], "line 3: the gzip data is cut"),
            (b"", "it has no keys"),
            (b" \r\n\n", "it has no keys"),
        ] {
            let error = format!("{:#}", parse(bytes).unwrap_err());
            assert!(error.starts_with(expected), "{error}");
        }
    }
}
