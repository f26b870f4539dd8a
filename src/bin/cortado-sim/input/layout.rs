//! Decides from an input's first lines whether it is an access log, JSON Lines, a table or a list of keys.

use super::access_log::AccessLog;
use super::columns::{Column, Columns, Delimiter, TimeUnit};
use super::error::{Fault, shown};
use super::json_lines::JsonLines;
use super::lines::Lines;
use super::request::Record;
use super::row::trim;
use super::sample::{Line, MAX_TITLE_ROWS, Sample, is_value};
use super::table::Table;

/// Enough lines for data to outvote any title.
const SAMPLE_LINES: usize = 200;

pub(super) enum Layout {
    Keys,
    Table(Box<Table>),
    AccessLog(AccessLog),
    JsonLines(Box<JsonLines>),
}

impl Layout {
    /// The request on this line, if it completes one.
    #[inline]
    pub fn record<'a>(&'a mut self, line: &'a [u8]) -> Result<Option<Record<'a>>, Fault> {
        match self {
            Self::Keys => {
                let key = trim(line);
                Ok((!key.is_empty()).then_some(Record {
                    key,
                    size: None,
                    time: None,
                }))
            }
            Self::Table(table) => table.record(line),
            Self::AccessLog(log) => log.record(line),
            Self::JsonLines(json) => json.record(line),
        }
    }

    pub fn finish(&self) -> Result<(), Fault> {
        match self {
            Self::Table(table) => table.finish(),
            Self::Keys | Self::AccessLog(_) | Self::JsonLines(_) => Ok(()),
        }
    }
}

pub(super) struct Plan {
    pub layout: Layout,
    /// The last line above the data.
    pub preamble: u64,
    pub time_unit: Option<TimeUnit>,
    /// What was guessed, for the user to check.
    pub notes: Vec<String>,
}

impl Plan {
    /// A plan that passes over the lines of `title`.
    fn new(layout: Layout, title: &[Line]) -> Self {
        let note = |line: &Line| {
            format!(
                "line {} is not read as a request: {}",
                line.number,
                shown(&line.text)
            )
        };
        Self {
            layout,
            preamble: title.last().map_or(0, |line| line.number),
            time_unit: None,
            notes: title.iter().map(note).collect(),
        }
    }
}

pub(super) fn detect(start: Lines, columns: &Columns) -> Result<Plan, Fault> {
    if columns.key == Some(Column::Ignored) {
        return Err(Fault::new(
            "every request needs a key; give --key a column's name or number",
        ));
    }
    let lines = first_lines(start)?;
    let (first, rest) = lines.split_first().ok_or_else(Fault::no_requests)?;
    let mut plan = match declared_delimiter(&first.text) {
        Some(declared) => {
            plan(rest, columns.delimiter.or(Some(declared)), columns).map(|plan| Plan {
                preamble: plan.preamble.max(first.number),
                ..plan
            })
        }
        None => plan(&lines, columns.delimiter, columns),
    }?;
    plan.time_unit = columns.time_unit.or(plan.time_unit);
    Ok(plan)
}

fn first_lines(mut source: Lines) -> Result<Vec<Line>, Fault> {
    let mut lines = Vec::new();
    while lines.len() < SAMPLE_LINES {
        let Some(text) = source.next()?.map(<[u8]>::to_vec) else {
            break;
        };
        let number = source.number();
        if text.contains(&0) {
            return Err(
                Fault::new("a zero byte shows that this is not text; save it as UTF-8").at(number),
            );
        }
        if !text.trim_ascii().is_empty() {
            lines.push(Line { number, text });
        }
    }
    Ok(lines)
}

/// Excel's `sep=;` line.
fn declared_delimiter(line: &[u8]) -> Option<Delimiter> {
    let line = line
        .strip_prefix(b"\"")
        .unwrap_or(line)
        .to_ascii_lowercase();
    let byte = *line.strip_prefix(b"sep=")?.first()?;
    Delimiter::SPLITTING
        .into_iter()
        .find(|delimiter| delimiter.byte() == byte)
}

fn plan(lines: &[Line], stated: Option<Delimiter>, columns: &Columns) -> Result<Plan, Fault> {
    let sample = |delimiter| Sample::new(lines, delimiter, columns);
    match stated {
        Some(Delimiter::None) if columns.chosen().next().is_none() => {
            return Ok(Plan::new(Layout::Keys, &[]));
        }
        Some(delimiter) => return table(&sample(delimiter), lines, columns),
        None => {}
    }
    if let Some(start) = start_of_json_lines(lines, columns) {
        return json_lines(lines, start, columns);
    }
    let mut top = lines.iter().take(MAX_TITLE_ROWS + 1);
    if let Some(start) = top.position(|line| AccessLog::recognises(&line.text)) {
        let log = AccessLog::new(columns)?;
        let note = log.note_on_hosts(&lines[start].text);
        let mut plan = Plan::new(Layout::AccessLog(log), &lines[..start]);
        plan.notes.extend(note);
        return Ok(plan);
    }
    refuse_json(lines)?;

    let tables = Delimiter::SPLITTING.into_iter().map(sample);
    let best = tables
        .filter(|sample| sample.has_columns() && !is_prose(sample, columns))
        .min_by_key(|sample| (!sample.recognised, !sample.is_regular()));
    match best {
        Some(sample) => table(&sample, lines, columns),
        None => single_column(&sample(Delimiter::None), lines, columns),
    }
}

/// Spaces occur inside keys, as in `GET /`, so they make columns only with further evidence.
fn is_prose(sample: &Sample, columns: &Columns) -> bool {
    let is_clock_time = |cell: &[u8]| {
        cell.windows(8)
            .any(|w| matches!(w, [b'0'..=b'2', b'0'..=b'9', b':', _, _, b':', _, _]))
    };
    sample.delimiter == Delimiter::Space
        && !sample.recognised
        && columns.chosen().next().is_none()
        && !(0..sample.width)
            .any(|at| sample.mostly(at, |cell| is_value(cell) || is_clock_time(cell)))
}

/// A program may print a few lines before its logger starts.
fn start_of_json_lines(lines: &[Line], columns: &Columns) -> Option<usize> {
    let is_json = |line: &&Line| JsonLines::recognises(&line.text);
    let mut top = lines.iter().take(MAX_TITLE_ROWS + 1);
    let start = top.position(|line| line.text.trim_ascii().starts_with(b"{"))?;
    let (title, rest) = lines.split_at(start);
    // Unless a field is asked for, one word above is the header of a list of keys.
    let is_title = |line: &Line| {
        let text = line.text.trim_ascii();
        !text.ends_with(b"[") && (text.contains(&b' ') || columns.chosen().next().is_some())
    };
    let is_most = 2 * rest.iter().filter(is_json).count() > rest.len();
    let starts_so = lines.first().filter(is_json).is_some();
    (starts_so || (is_most && title.iter().all(is_title))).then_some(start)
}

fn json_lines(lines: &[Line], start: usize, columns: &Columns) -> Result<Plan, Fault> {
    let (title, lines) = lines.split_at(start);
    let json = JsonLines::new(lines, columns)?;
    let (time_unit, note) = (json.time_unit(), json.note_on_skipped(lines));
    let mut plan = Plan::new(Layout::JsonLines(Box::new(json)), title);
    plan.notes.extend(note);
    Ok(Plan { time_unit, ..plan })
}

fn refuse_json(lines: &[Line]) -> Result<(), Fault> {
    let is_json = |line: &&Line| match line.text.trim_ascii() {
        [b'{' | b'['] | [b'[', b'{' | b'"', ..] => true,
        [b'{', rest @ ..] => rest.trim_ascii().starts_with(b"\""),
        _ => false,
    };
    lines.first().filter(is_json).map_or(Ok(()), |line| {
        let cause = "this looks like JSON, but the line is not one whole object; put one on \
                     each line (jq -c '.[]' does for an array), \
                     or give --delimiter none if each whole line is a key";
        Err(Fault::new(cause).at(line.number))
    })
}

fn table(sample: &Sample, lines: &[Line], columns: &Columns) -> Result<Plan, Fault> {
    let table = Table::new(sample, columns)?;
    let time_unit = table.time_unit();
    Ok(Plan {
        time_unit,
        ..below_header(Layout::Table(Box::new(table)), sample, lines)
    })
}

fn single_column(sample: &Sample, lines: &[Line], columns: &Columns) -> Result<Plan, Fault> {
    // Whatever the flags name must exist, even here.
    Table::new(sample, columns)?;
    if columns.chosen().count() > usize::from(columns.key.is_some()) {
        return table(sample, lines, columns);
    }
    // A header does not come again; a key that happens to be a column's name may.
    let recurs = |name| columns.key.is_none() && sample.values(0).any(|key| key == name);
    if sample
        .header
        .as_ref()
        .is_some_and(|header| !recurs(header.get(0)))
    {
        return Ok(below_header(Layout::Keys, sample, lines));
    }
    // With no header to go by, a title is words above keys that have no spaces.
    let has_words = |line: &Line| line.text.trim_ascii().contains(&b' ');
    let (title, keys) = lines.split_at(lines.iter().take_while(|line| has_words(line)).count());
    let is_title = title.len() <= MAX_TITLE_ROWS.min(keys.len()) && !keys.iter().any(has_words);
    Ok(Plan::new(Layout::Keys, if is_title { title } else { &[] }))
}

fn below_header(layout: Layout, sample: &Sample, lines: &[Line]) -> Plan {
    let unrecognised = sample.header.as_ref().filter(|_| !sample.recognised);
    let guessed = unrecognised
        .or(sample.title.last())
        .map_or(0, |row| row.last_line);
    let plan = Plan::new(
        layout,
        &lines[..lines.partition_point(|line| line.number <= guessed)],
    );
    Plan {
        preamble: sample
            .header
            .as_ref()
            .map_or(plan.preamble, |header| header.last_line),
        ..plan
    }
}
