//! Splits lines into cells. A quoted cell may hold delimiters, and go on over several lines.

use csv_core::{ReadRecordResult, ReaderBuilder};

use super::columns::Delimiter;
use super::error::Fault;
use super::lines::MAX_LINE;

pub(super) struct Row {
    delimiter: Delimiter,
    parser: csv_core::Reader,
    text: Box<[u8]>,
    ends: Box<[usize]>,
    written: usize,
    cells: usize,
    /// How many lines of an unfinished row have been read.
    open_lines: u64,
}

impl Row {
    pub fn new(delimiter: Delimiter) -> Self {
        Self {
            delimiter,
            parser: ReaderBuilder::new().delimiter(delimiter.byte()).build(),
            text: vec![0; MAX_LINE + 1].into(),
            ends: vec![0; MAX_LINE + 2].into(),
            written: 0,
            cells: 0,
            open_lines: 0,
        }
    }

    /// Takes a line, and says whether it completes a row that is not blank.
    pub fn push(&mut self, line: &[u8]) -> Result<bool, Fault> {
        if self.open_lines == 0 {
            (self.written, self.cells) = (0, 0);
            if line.trim_ascii().is_empty() {
                return Ok(false);
            }
        }
        self.open_lines += 1;
        if self.delimiter == Delimiter::Space {
            // A run of spaces is one delimiter, as in aligned columns.
            let words = line
                .split(u8::is_ascii_whitespace)
                .filter(|word| !word.is_empty());
            for (index, word) in words.enumerate() {
                if index > 0 {
                    self.feed(b" ")?;
                }
                self.feed(word)?;
            }
        } else if !line.is_empty() {
            self.feed(line)?;
        }
        if !self.feed(b"\n")? {
            return Ok(false);
        }
        self.open_lines = 0;
        Ok(self.cells().any(|cell| !cell.is_empty()))
    }

    fn feed(&mut self, input: &[u8]) -> Result<bool, Fault> {
        let (text, ends) = (&mut self.text[self.written..], &mut self.ends[self.cells..]);
        let (result, _, written, cells) = self.parser.read_record(input, text, ends);
        self.written += written;
        self.cells += cells;
        match result {
            ReadRecordResult::Record => Ok(true),
            ReadRecordResult::InputEmpty => Ok(false),
            _ => Err(self.unclosed()),
        }
    }

    /// Fails if the input ended inside quotes.
    pub fn finish(&self) -> Result<(), Fault> {
        if self.open_lines == 0 {
            Ok(())
        } else {
            Err(self.unclosed())
        }
    }

    fn unclosed(&self) -> Fault {
        Fault::new(format!(
            "a quote opened {} lines above is not closed within {MAX_LINE} bytes; close or double it",
            self.open_lines.saturating_sub(1)
        ))
    }

    pub fn len(&self) -> usize {
        self.cells
    }

    /// A cell without the spaces around it; empty beyond the row's end.
    pub fn cell(&self, index: usize) -> &[u8] {
        if index >= self.cells {
            return &[];
        }
        let start = index
            .checked_sub(1)
            .map_or(0, |previous| self.ends[previous]);
        trim(&self.text[start..self.ends[index]])
    }

    pub fn cells(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.cells).map(|index| self.cell(index))
    }
}

/// Drops what surrounds a value without being part of it: spaces and a pair of quotes.
#[inline]
pub(super) fn trim(value: &[u8]) -> &[u8] {
    match value.trim_ascii() {
        [b'"', inner @ .., b'"'] if !inner.contains(&b'"') => inner,
        value => value,
    }
}
