//! Opens an input, and turns its lines into requests.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use super::columns::Columns;
use super::error::{self, Fault, InputError};
use super::keys::Keys;
use super::layout::{self, Layout};
use super::lines::Lines;
use super::number;
use super::request::{Record, Request};
use super::source::{self, Source};
use super::timeline::Timeline;

/// Opens a file, or standard input for `-`, and works out its layout.
///
/// Whatever had to be assumed about it is said on standard error.
pub fn open(path: &Path, columns: &Columns) -> Result<Reader, InputError> {
    let (name, source): (_, io::Result<Source>) = if path == Path::new("-") {
        ("standard input".to_owned(), Ok(Box::new(io::stdin())))
    } else {
        let file = File::open(path).map(|file| Box::new(file) as Source);
        (error::printable(&path.to_string_lossy()), file)
    };
    let reader = source
        .map_err(Fault::from)
        .and_then(|source| Reader::new(&name, source, columns))
        .map_err(|fault| fault.in_file(&name))?;
    for note in &reader.notes {
        // A closed standard error is no reason to stop.
        let _ = writeln!(io::stderr(), "note: {name}: {note}");
    }
    Ok(reader)
}

/// The requests of one input, in order. It ends after its first error.
pub struct Reader {
    name: String,
    pub(super) notes: Vec<String>,
    lines: Lines,
    layout: Layout,
    keys: Keys,
    timeline: Timeline,
    /// Off when the replay has no use for times, whose faults then stop nothing.
    reads_times: bool,
    first: Option<Request>,
    failed: bool,
}

impl Reader {
    pub fn without_times(mut self) -> Self {
        self.reads_times = false;
        self
    }

    pub(super) fn new(name: &str, source: Source, columns: &Columns) -> Result<Self, Fault> {
        let mut lines = Lines::new(source::text(source)?);
        let plan = layout::detect(lines.peek()?, columns)?;
        lines.skip_through(plan.preamble)?;
        let mut reader = Self {
            name: name.to_owned(),
            notes: plan.notes,
            lines,
            layout: plan.layout,
            keys: Keys::default(),
            timeline: Timeline::new(plan.time_unit),
            reads_times: true,
            first: None,
            failed: false,
        };
        reader.first = Some(reader.read()?.ok_or_else(Fault::no_requests)?);
        reader.notes.extend(reader.timeline.assumption());
        Ok(reader)
    }

    #[inline]
    fn read(&mut self) -> Result<Option<Request>, Fault> {
        while let Some(line) = self.lines.next()? {
            let request = match self.layout.record(line) {
                Ok(None) => continue,
                Ok(Some(mut record)) => {
                    record.time = record.time.filter(|_| self.reads_times);
                    record.resolve(&mut self.keys, &mut self.timeline)
                }
                Err(fault) => Err(fault),
            };
            return request
                .map(Some)
                .map_err(|fault| fault.at(self.lines.number()));
        }
        let end = self.layout.finish().and_then(|()| self.timeline.finish());
        end.map(|()| None)
            .map_err(|fault| fault.at(self.lines.number()))
    }
}

impl Record<'_> {
    #[inline]
    fn resolve(&self, keys: &mut Keys, timeline: &mut Timeline) -> Result<Request, Fault> {
        Ok(Request {
            key: keys.id(self.key)?,
            size: self.size.map(number::size).transpose()?,
            time: self.time.map(|time| timeline.place(time)).transpose()?,
        })
    }
}

impl Iterator for Reader {
    type Item = Result<Request, InputError>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.first.is_some() {
            return self.first.take().map(Ok);
        }
        if self.failed {
            return None;
        }
        self.read()
            .map_err(|fault| {
                self.failed = true;
                fault.in_file(&self.name)
            })
            .transpose()
    }
}
