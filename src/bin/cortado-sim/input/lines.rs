//! Cuts text into lines inside one fixed buffer, so that no input can make it grow.

use std::io::{Cursor, ErrorKind, Read};

use super::error::Fault;
use super::source::Source;

/// The longest line, in bytes: eight times what nginx and Apache allow a request line.
pub(super) const MAX_LINE: usize = 64 * 1024;
/// Room for an unfinished line and a large read after it.
const BUFFER: usize = 2 * MAX_LINE;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

pub(super) struct Lines {
    source: Source,
    buffer: Box<[u8]>,
    start: usize,
    end: usize,
    number: u64,
    /// The last line ended in CR, so an LF that comes next belongs to it.
    after_return: bool,
    exhausted: bool,
}

impl Lines {
    pub fn new(source: Source) -> Self {
        Self {
            source,
            buffer: vec![0; BUFFER].into(),
            start: 0,
            end: 0,
            number: 0,
            after_return: false,
            exhausted: false,
        }
    }

    /// The number of the line last returned, from 1.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// The whole lines at the start, left unread. They are the same however the input arrives.
    pub fn peek(&mut self) -> Result<Self, Fault> {
        loop {
            while self.end - self.start <= MAX_LINE && !self.exhausted {
                self.fill()?;
            }
            let mut start = &self.buffer[self.start..self.end];
            if start.len() > MAX_LINE {
                let last = memchr::memrchr2(b'\n', b'\r', &start[..=MAX_LINE]);
                start = &start[..=last.ok_or_else(|| self.too_long())?];
            }
            let mut copy = Self::new(Box::new(Cursor::new(start.to_vec())));
            (copy.number, copy.after_return) = (self.number, self.after_return);
            if start.is_empty() || !start.trim_ascii().is_empty() {
                return Ok(copy);
            }
            // Blank lines say nothing about the layout, so look beyond them.
            while copy.next()?.is_some() {}
            self.start += start.len();
            (self.number, self.after_return) = (copy.number, copy.after_return);
        }
    }

    pub fn skip_through(&mut self, line: u64) -> Result<(), Fault> {
        while self.number < line && self.next()?.is_some() {}
        Ok(())
    }

    /// The next line, without its LF, CRLF or CR.
    #[inline]
    pub fn next(&mut self) -> Result<Option<&[u8]>, Fault> {
        let length = loop {
            let unread = &self.buffer[self.start..self.end];
            if self.after_return && !unread.is_empty() {
                self.after_return = false;
                self.start += usize::from(unread[0] == b'\n');
                continue;
            }
            match memchr::memchr2(b'\n', b'\r', unread) {
                Some(length) => break length,
                None if unread.len() > MAX_LINE => break unread.len(),
                None if !self.exhausted => self.fill()?,
                None if unread.is_empty() => return Ok(None),
                None => break unread.len(),
            }
        };
        if length > MAX_LINE {
            return Err(self.too_long());
        }
        let (line, rest) = self.buffer[self.start..self.end].split_at(length);
        self.after_return = rest.first() == Some(&b'\r');
        self.start = (self.start + length + 1).min(self.end);
        self.number += 1;
        // Files joined end to end have a mark on later lines too.
        Ok(Some(line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line)))
    }

    fn fill(&mut self) -> Result<(), Fault> {
        self.buffer.copy_within(self.start..self.end, 0);
        self.end -= self.start;
        self.start = 0;
        match self.source.read(&mut self.buffer[self.end..]) {
            Ok(0) => self.exhausted = true,
            Ok(count) => self.end += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) if self.number == 0 => return Err(error.into()),
            Err(error) => return Err(Fault::from(error).at(self.number + 1)),
        }
        Ok(())
    }

    fn too_long(&self) -> Fault {
        Fault::new(format!(
            "the line is longer than the limit of {MAX_LINE} bytes; give one request per line"
        ))
        .at(self.number + 1)
    }
}
