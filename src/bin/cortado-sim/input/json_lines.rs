//! Reads JSON Lines: an object on each line, whose fields are named by paths such as `request.uri`.
//!
//! Values stay as they were written until they are used, so that no long number is rounded.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use serde_json::value::RawValue;

use super::columns::{Column, Columns, KEY_NAMES, SIZE_NAMES, TIME_NAMES, TimeUnit, fold};
use super::error::{Fault, listed, shown};
use super::number::Scientific;
use super::request::Record;
use super::sample::{Line, is_time};

/// No logger nests deeper, and it bounds the work of listing a line's fields.
const MAX_DEPTH: usize = 8;
/// In a log, `path`, `target` and `id` often describe the program or the line, so they need `--key`.
const CERTAIN_KEY_NAMES: &[&str] = &["key", "cache_key"];

type Object<'a> = BTreeMap<String, &'a RawValue>;

/// The names that lead to a value, from the outside in. An array's items are named from `0`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Field(Vec<String>);

impl Field {
    fn name(&self) -> String {
        self.0.join(".")
    }

    fn is_named(&self, names: &[&str]) -> bool {
        names.contains(&fold(self.name().as_bytes()).as_str())
    }

    /// None for `null` too.
    fn find<'a>(&self, line: &Object<'a>) -> Option<&'a RawValue> {
        let (first, rest) = self.0.split_first()?;
        let inside = |value, name| members(value)?.remove(name);
        let found = rest.iter().try_fold(*line.get(first)?, inside);
        found.filter(|value| value.get() != "null")
    }

    fn text<'a>(&self, line: &Object<'a>) -> Option<Cow<'a, str>> {
        self.find(line).map(text)
    }

    /// Programs write every digit that matters, so an exponent here hides no rounding.
    fn number(&self, line: &Object<'_>) -> Option<String> {
        let value = self.find(line)?;
        Some(Scientific::parse(value.get()).map_or_else(|| text(value).into_owned(), |n| n.plain))
    }
}

/// A string's contents, or any other value as it was written.
fn text(value: &RawValue) -> Cow<'_, str> {
    serde_json::from_str(value.get()).map_or(Cow::Borrowed(value.get()), Cow::Owned)
}

fn members(value: &RawValue) -> Option<Object<'_>> {
    match value.get().as_bytes().first()? {
        b'{' => serde_json::from_str(value.get()).ok(),
        b'[' => {
            let items: Vec<&RawValue> = serde_json::from_str(value.get()).ok()?;
            Some(
                (0..)
                    .map(|index: usize| index.to_string())
                    .zip(items)
                    .collect(),
            )
        }
        _ => None,
    }
}

fn parse(line: &[u8]) -> Result<Object<'_>, Fault> {
    serde_json::from_slice(line).map_err(|error| {
        Fault::new(format!(
            "{} is not one whole JSON object (see column {}); correct or remove it",
            shown(line),
            error.column()
        ))
    })
}

pub(super) struct JsonLines {
    key: Field,
    size: Option<Field>,
    time: Option<Field>,
    /// The last line's key, size and time.
    values: [String; 3],
}

impl JsonLines {
    pub fn recognises(line: &[u8]) -> bool {
        parse(line).is_ok_and(|object| !object.is_empty())
    }

    pub fn new(lines: &[Line], columns: &Columns) -> Result<Self, Fault> {
        // Reading meets a damaged line again, and reports it.
        let objects = Vec::from_iter(lines.iter().filter_map(|line| parse(&line.text).ok()));
        let mut fields = Fields::default();
        objects.iter().for_each(|object| fields.add(&[], object));

        let key = fields.chosen("--key", &columns.key)?;
        let key = key
            .or_else(|| fields.only(CERTAIN_KEY_NAMES))
            .ok_or_else(|| {
                Fault::new(format!(
                    "cannot tell which JSON field is the key; give --key one of {}, \
                 or --delimiter none if each whole line is a key",
                    fields.list(KEY_NAMES)
                ))
            })?;
        let mut size = fields.chosen("--size", &columns.size)?;
        // Sizes change what capacity means, so whoever names the key names the size too.
        if columns.key.is_none() && columns.size.is_none() {
            size = fields.only(SIZE_NAMES);
        }
        let mut time = fields.chosen("--time", &columns.time)?;
        if columns.time.is_none() {
            let first = objects.iter().find(|object| key.find(object).is_some());
            let holds_time = |field: &Field| {
                let value = first.and_then(|object| field.number(object));
                *field != key && value.is_some_and(|value| is_time(value.as_bytes()))
            };
            let mut usual = TIME_NAMES.iter().filter_map(|name| fields.only(&[name]));
            time = usual.find(holds_time);
        }
        Ok(Self {
            key,
            size,
            time,
            values: Default::default(),
        })
    }

    /// The unit that the time field's name states.
    pub fn time_unit(&self) -> Option<TimeUnit> {
        TimeUnit::in_name(&fold(self.time.as_ref()?.0.last()?.as_bytes()))
    }

    /// Says that some of these lines are not requests, in case the key is the wrong field.
    pub fn note_on_skipped(&self, lines: &[Line]) -> Option<String> {
        let is_skipped = |line: &&Line| parse(&line.text).is_ok_and(|o| self.key_of(&o).is_none());
        Some(format!(
            "lines with no {} are not read as requests, such as line {}",
            shown(self.key.name().as_bytes()),
            lines.iter().find(is_skipped)?.number
        ))
    }

    fn key_of<'a>(&self, object: &Object<'a>) -> Option<Cow<'a, str>> {
        self.key.text(object).filter(|key| !key.is_empty())
    }

    /// None for a line with no key: a log has other events among its requests.
    pub fn record(&mut self, line: &[u8]) -> Result<Option<Record<'_>>, Fault> {
        if line.trim_ascii().is_empty() {
            return Ok(None);
        }
        let object = parse(line)?;
        let Some(key) = self.key_of(&object) else {
            return Ok(None);
        };
        let size = self.size.as_ref().map(|field| {
            field.number(&object).ok_or_else(|| {
                Fault::new(format!(
                    "the request has no {}; add it, or ignore sizes with --size none",
                    shown(field.name().as_bytes())
                ))
            })
        });
        // A missing time is a fault only in a replay that uses times.
        let time = self.time.as_ref().and_then(|field| field.number(&object));
        self.values =
            [Some(key.into_owned()), size.transpose()?, time].map(Option::unwrap_or_default);
        let [key, size, time] = &self.values;
        Ok(Some(Record {
            key: key.as_bytes(),
            size: self.size.is_some().then_some(size.as_bytes()),
            time: self.time.is_some().then_some(time.as_bytes()),
        }))
    }
}

/// Every field of the first lines.
#[derive(Default)]
struct Fields(BTreeSet<Field>);

impl Fields {
    fn add(&mut self, parents: &[String], object: &Object<'_>) {
        for (name, value) in object {
            let path = [parents, std::slice::from_ref(name)].concat();
            if let Some(inner) = members(value).filter(|_| path.len() < MAX_DEPTH) {
                self.add(&path, &inner);
            }
            self.0.insert(Field(path));
        }
    }

    fn named(&self, names: &[&str]) -> Vec<&Field> {
        self.0
            .iter()
            .filter(|field| field.is_named(names))
            .collect()
    }

    fn only(&self, names: &[&str]) -> Option<Field> {
        match self.named(names)[..] {
            [only] => Some(only.clone()),
            _ => None,
        }
    }

    fn chosen(&self, flag: &str, column: &Option<Column>) -> Result<Option<Field>, Fault> {
        let (problem, likely) = match column {
            None | Some(Column::Ignored) => return Ok(None),
            Some(Column::Numbered(_)) => ("JSON fields have no numbers".to_owned(), ""),
            Some(Column::Named(name)) => {
                let problem = match self.named(&[name])[..] {
                    [only] => return Ok(Some(only.clone())),
                    [] => "no JSON field in the first lines is",
                    _ => "several JSON fields are",
                };
                let last = name.rsplit('.').next().unwrap_or_default();
                (format!("{problem} named {}", shown(name.as_bytes())), last)
            }
        };
        let list = self.list(&[likely]);
        Err(Fault::new(format!("{problem}; give {flag} one of {list}")))
    }

    /// The fields' names: first those that end in one of `likely`, and then the outermost.
    fn list(&self, likely: &[&str]) -> String {
        let is_likely = |name: &String| likely.contains(&fold(name.as_bytes()).as_str());
        let mut fields = Vec::from_iter(&self.0);
        fields.sort_by_cached_key(|field| (!field.0.last().is_some_and(is_likely), field.0.len()));
        listed(fields.into_iter().map(Field::name))
    }
}
