//! Picks the key, size and time among a table's columns, and holds every row to its shape.

use super::columns::{
    Column, Columns, Delimiter, KEY_NAMES, SIZE_NAMES, TIME_NAMES, TimeUnit, fold,
};
use super::error::{Fault, listed, shown};
use super::number::Number;
use super::request::Record;
use super::row::Row;
use super::sample::{Cells, Sample, is_time};
use super::timeline::is_instant;

pub(super) struct Table {
    row: Row,
    header: Option<Vec<Vec<u8>>>,
    /// Fewer cells than this mean that one is missing, and the rest may have shifted.
    min_width: usize,
    max_width: usize,
    key: usize,
    size: Option<usize>,
    time: Option<usize>,
}

impl Table {
    pub fn new(sample: &Sample, columns: &Columns) -> Result<Self, Fault> {
        let first = sample
            .header
            .as_ref()
            .or(sample.data.first())
            .ok_or_else(Fault::no_requests)?;
        Self::choose(sample, first, columns).map_err(|fault| fault.at(first.first_line))
    }

    fn choose(sample: &Sample, first: &Cells, columns: &Columns) -> Result<Self, Fault> {
        let find = |flag, column: &Option<Column>| match column {
            Some(column) => locate(sample, first, flag, column),
            None => Ok(None),
        };
        let by_name = |names| match sample.header.as_ref()?.named(names)[..] {
            [only] => Some(only),
            _ => None,
        };
        let (key, mut size) = (find("--key", &columns.key)?, find("--size", &columns.size)?);
        let mut time = find("--time", &columns.time)?;
        if columns.time.is_none() {
            time = by_name(TIME_NAMES).filter(|&at| Some(at) != key && sample.mostly(at, is_time));
        }
        // Sizes change what capacity means, so whoever names the key names the size too.
        if columns.key.is_none() && columns.size.is_none() {
            size = by_name(SIZE_NAMES);
        }

        let is_used = |at| sample.data.is_empty() || sample.values(at).any(|cell| !cell.is_empty());
        let free: Vec<usize> = (0..first.cells.len())
            .filter(|&at| is_used(at) && Some(at) != size && Some(at) != time)
            .collect();
        // Beside other columns, an `id` is as likely to number the rows.
        let named = by_name(&["key"])
            .or_else(|| by_name(KEY_NAMES).filter(|&at| fold(first.get(at)) != "id"));
        let key = match (key.or(named), &free[..]) {
            (Some(key), _) | (None, &[key]) => key,
            (None, &[key, second]) if size.is_none() && is_key_and_size(sample, key, second) => {
                size = columns.size.is_none().then_some(second);
                key
            }
            _ => {
                return Err(Fault::new(format!(
                    "cannot tell which of {} is the key; give --key with a column's name or number, \
                     or --delimiter none if each whole line is a key",
                    listed(&first.cells)
                )));
            }
        };
        Ok(Self {
            row: Row::new(sample.delimiter),
            header: sample.header.as_ref().map(|header| header.cells.clone()),
            min_width: first.width(),
            max_width: first.cells.len(),
            key,
            size,
            time,
        })
    }

    /// The unit that the time column's name states.
    pub fn time_unit(&self) -> Option<TimeUnit> {
        TimeUnit::in_name(&fold(self.header.as_ref()?.get(self.time?)?))
    }

    pub fn record(&mut self, line: &[u8]) -> Result<Option<Record<'_>>, Fault> {
        if !self.row.push(line)? || self.repeats_header() {
            return Ok(None);
        }
        let row = &self.row;
        let overflows = (self.max_width..row.len()).any(|at| !row.cell(at).is_empty());
        if overflows || row.len() < self.min_width {
            return Err(Fault::new(format!(
                "expected {} columns but found {} in {}; correct the row, quote a value that holds \
                 the delimiter, or give --delimiter none if each whole line is a key",
                self.max_width,
                row.len(),
                shown(line)
            )));
        }
        let key = row.cell(self.key);
        if key.is_empty() || key.contains(&b'\n') {
            let problem = if key.is_empty() {
                "is empty"
            } else {
                "spans lines, as a quote is open"
            };
            return Err(Fault::new(format!(
                "the key in {} {problem}; correct the row",
                shown(line)
            )));
        }
        let cell = |at| row.cell(at);
        Ok(Some(Record {
            key,
            size: self.size.map(cell),
            time: self.time.map(cell),
        }))
    }

    /// Files joined end to end repeat their header.
    fn repeats_header(&self) -> bool {
        self.header
            .as_ref()
            .is_some_and(|header| self.row.cells().eq(header.iter().map(Vec::as_slice)))
    }

    pub fn finish(&self) -> Result<(), Fault> {
        self.row.finish()
    }
}

fn locate(
    sample: &Sample,
    first: &Cells,
    flag: &str,
    column: &Column,
) -> Result<Option<usize>, Fault> {
    let problem = match column {
        Column::Ignored => return Ok(None),
        Column::Numbered(number) if number.get() <= first.cells.len() => {
            return Ok(Some(number.get() - 1));
        }
        Column::Numbered(number) => format!("there is no column {number}"),
        Column::Named(name) => {
            let found = sample.header.as_ref().map(|header| header.named(&[name]));
            match found.unwrap_or_default()[..] {
                [only] => return Ok(Some(only)),
                [] => format!("no column is named {}", shown(name.as_bytes())),
                _ => format!("several columns are named {}", shown(name.as_bytes())),
            }
        }
    };
    Err(Fault::new(format!(
        "{problem} among {}; give {flag} another name or number",
        listed(&first.cells)
    )))
}

/// Two unnamed columns are a key and a size, unless one of them runs like a clock.
fn is_key_and_size(sample: &Sample, key: usize, size: usize) -> bool {
    let is_clock = |at| {
        let steps = || sample.values(at).zip(sample.values(at).skip(1));
        let back = steps().filter(|(before, after)| before > after).count();
        let forward = steps().filter(|(before, after)| before < after).count();
        // Times share their leading digits; large sizes and numeric keys seldom do.
        let close = steps().all(|(before, after)| before.get(..3) == after.get(..3));
        sample.values(at).all(is_instant) && close && 4 * back <= forward
    };
    // A pipe more often joins the parts of one key.
    sample.header.is_none()
        && sample.delimiter != Delimiter::Pipe
        && sample.mostly(size, |cell| Number::parse(cell).is_some())
        && !is_clock(key)
        && !is_clock(size)
}
