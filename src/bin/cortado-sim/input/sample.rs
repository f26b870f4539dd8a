//! The first rows of an input under one delimiter, parted into title, header and data.

use std::cmp::Reverse;

use super::columns::{Column, Columns, Delimiter, KEY_NAMES, SIZE_NAMES, TIME_NAMES, fold};
use super::date::Date;
use super::number::Number;
use super::row::Row;

/// Reports put a few lines above their header; more than this is data.
pub(super) const MAX_TITLE_ROWS: usize = 10;

/// A line of the input that is not blank.
pub(super) struct Line {
    pub number: u64,
    pub text: Vec<u8>,
}

pub(super) struct Cells {
    pub first_line: u64,
    pub last_line: u64,
    pub cells: Vec<Vec<u8>>,
}

impl Cells {
    pub fn get(&self, index: usize) -> &[u8] {
        self.cells.get(index).map_or(&[], Vec::as_slice)
    }

    fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }

    /// The number of cells, less any empty ones at the end.
    pub fn width(&self) -> usize {
        self.cells
            .iter()
            .rposition(|cell| !cell.is_empty())
            .map_or(0, |last| last + 1)
    }

    /// The columns that have one of these names.
    pub fn named(&self, names: &[&str]) -> Vec<usize> {
        let matches = |index: &usize| names.contains(&fold(self.get(*index)).as_str());
        (0..self.cells.len()).filter(matches).collect()
    }

    fn is_all_text(&self) -> bool {
        !self.cells.iter().any(|cell| is_value(cell))
    }
}

/// Whether a cell is a number or a date, and so no column's name.
pub(super) fn is_value(cell: &[u8]) -> bool {
    Number::parse(cell).is_some() || Date::parse(cell).is_some()
}

/// Whether a cell can be read as a time.
pub(super) fn is_time(cell: &[u8]) -> bool {
    Number::parse(cell).map_or_else(|| Date::parse(cell).is_some(), |number| !number.is_rounded)
}

pub(super) struct Sample {
    pub delimiter: Delimiter,
    pub title: Vec<Cells>,
    pub header: Option<Cells>,
    /// The header has a name that was asked for or is well known.
    pub recognised: bool,
    pub data: Vec<Cells>,
    /// The commonest number of cells.
    pub width: usize,
}

impl Sample {
    pub fn new(lines: &[Line], delimiter: Delimiter, columns: &Columns) -> Self {
        let mut title = split(lines, delimiter);
        let count = |width| title.iter().filter(|row| row.cells.len() == width).count();
        let widths = title.iter().map(|row| row.cells.len());
        let width = widths.max_by_key(|&width| count(width)).unwrap_or(0);

        let named = named_header(&title, width, columns);
        let start = named.unwrap_or_else(|| first_full_row(&title, width));
        let mut data = title.split_off(start);
        let header = (named.is_some() || starts_with_labels(&data)).then(|| data.remove(0));
        Self {
            delimiter,
            title,
            header,
            recognised: named.is_some(),
            data,
            width,
        }
    }

    /// Whether the delimiter makes columns of most rows.
    pub fn has_columns(&self) -> bool {
        let body = self.header.iter().chain(&self.data);
        let fitting = body.filter(|row| row.cells.len() == self.width).count();
        let title = if self.header.is_some() {
            0
        } else {
            self.title.len()
        };
        self.width > 1 && 2 * fitting >= self.data.len() + title.max(usize::from(fitting == 1))
    }

    pub fn is_regular(&self) -> bool {
        self.data.iter().all(|row| row.cells.len() == self.width)
    }

    pub fn values(&self, column: usize) -> impl Iterator<Item = &[u8]> {
        self.data.iter().map(move |row| row.get(column))
    }

    /// Whether at least half of a column passes, so that one bad row is reported as such.
    pub fn mostly(&self, column: usize, test: impl Fn(&[u8]) -> bool) -> bool {
        2 * self.values(column).filter(|value| test(value)).count() >= self.data.len().max(1)
    }
}

fn split(lines: &[Line], delimiter: Delimiter) -> Vec<Cells> {
    if delimiter == Delimiter::None {
        let whole = |line: &Line| Cells {
            first_line: line.number,
            last_line: line.number,
            cells: vec![super::row::trim(&line.text).to_vec()],
        };
        return lines.iter().map(whole).collect();
    }
    let (mut row, mut rows, mut first_line) = (Row::new(delimiter), Vec::new(), 0);
    for line in lines {
        if row.finish().is_ok() {
            first_line = line.number;
        }
        match row.push(&line.text) {
            Ok(true) => {
                let cells = row.cells().map(<[u8]>::to_vec).collect();
                rows.push(Cells {
                    first_line,
                    last_line: line.number,
                    cells,
                });
            }
            Ok(false) => {}
            // If this delimiter is chosen, reading meets the fault again and reports it.
            Err(_) => break,
        }
    }
    rows
}

/// The fullest of the first rows that names a column.
fn named_header(rows: &[Cells], width: usize, columns: &Columns) -> Option<usize> {
    let asked: Vec<&str> = columns
        .chosen()
        .filter_map(|column| match column {
            Column::Named(name) => Some(name.as_str()),
            _ => None,
        })
        .collect();
    let known = [KEY_NAMES, SIZE_NAMES, TIME_NAMES].concat();
    let is_header = |&(index, row): &(usize, &Cells)| {
        if !asked.is_empty() {
            return !row.named(&asked).is_empty();
        }
        // Unasked, a name could be a key that happens to be a word such as "path".
        let is_title = |above: &Cells| {
            above.filled() < row.filled() || above.cells.iter().any(|cell| cell.contains(&b' '))
        };
        !row.named(&known).is_empty()
            && row.is_all_text()
            && row.cells.len() + 1 >= width
            && row.width() <= width
            && rows[..index].iter().all(is_title)
    };
    let candidates = rows
        .iter()
        .enumerate()
        .take(MAX_TITLE_ROWS + 1)
        .filter(is_header);
    candidates
        .min_by_key(|(_, row)| Reverse(row.filled()))
        .map(|(index, _)| index)
}

fn first_full_row(rows: &[Cells], width: usize) -> usize {
    let fullest = rows
        .iter()
        .filter(|row| row.cells.len() == width)
        .map(Cells::filled)
        .max();
    // A spreadsheet pads a title with empty cells.
    let least = fullest.unwrap_or(0).min(2);
    let is_full = |row: &Cells| row.cells.len() == width && row.filled() >= least;
    let start = rows
        .iter()
        .take(MAX_TITLE_ROWS + 1)
        .position(is_full)
        .unwrap_or(0);
    // A row with a number where the data has one is damaged data, not a title.
    let is_data =
        |row: &Cells| (0..width).any(|at| is_value(row.get(at)) && is_value(rows[start].get(at)));
    rows[..start]
        .iter()
        .position(|row| width > 1 && row.get(0).first() != Some(&b'#') && is_data(row))
        .unwrap_or(start)
}

/// Whether the first row is all text, above a column of numbers or dates.
fn starts_with_labels(rows: &[Cells]) -> bool {
    let [first, rest @ ..] = rows else {
        return false;
    };
    let holds_values =
        |at| !first.get(at).is_empty() && rest.iter().all(|row| is_value(row.get(at)));
    !rest.is_empty() && first.is_all_text() && (0..first.width()).any(holds_values)
}
