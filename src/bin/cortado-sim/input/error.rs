//! Says what is wrong with an input in one line: the file, the line, the cause and the fix.

use std::{fmt, io};

/// Enough of a value to recognise it, and little enough for one line of a terminal.
const SHOWN_CHARACTERS: usize = 60;

/// Why an input cannot be read.
#[derive(Debug)]
pub struct InputError {
    file: String,
    fault: Fault,
}

impl fmt::Display for InputError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (file, cause) = (&self.file, &self.fault.cause);
        match self.fault.line {
            Some(line) => write!(f, "{file}, line {line}: {cause}"),
            None => write!(f, "{file}: {cause}"),
        }
    }
}

impl std::error::Error for InputError {}

/// A cause, which learns its line and file on the way up.
#[derive(Debug)]
pub(super) struct Fault {
    line: Option<u64>,
    cause: String,
}

impl Fault {
    #[cold]
    pub fn new(cause: impl Into<String>) -> Self {
        Self {
            line: None,
            cause: cause.into(),
        }
    }

    pub fn no_requests() -> Self {
        Self::new("there are no requests in it")
    }

    /// Names the line, unless the fault already knows a better one.
    pub fn at(mut self, line: u64) -> Self {
        self.line.get_or_insert(line);
        self
    }

    pub fn in_file(self, file: &str) -> InputError {
        InputError {
            file: file.to_owned(),
            fault: self,
        }
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::new(format!("cannot be read: {}", printable(&error.to_string())))
    }
}

/// Escapes control characters, so that text from outside cannot steer a terminal.
pub(super) fn printable(text: &str) -> String {
    let mut safe = String::new();
    for character in text.chars() {
        if character.is_control() {
            safe.extend(character.escape_default());
        } else {
            safe.push(character);
        }
    }
    safe
}

/// Quotes a value for a message.
pub(super) fn shown(value: &[u8]) -> String {
    let text = String::from_utf8_lossy(value);
    let start: String = text.chars().take(SHOWN_CHARACTERS).collect();
    let more = if start.len() < text.len() { "..." } else { "" };
    format!("\"{}{more}\"", printable(&start))
}

/// Quotes the names that a flag could be given.
pub(super) fn listed(names: impl IntoIterator<Item: AsRef<[u8]>>) -> String {
    /// Enough to choose from, and few enough to read.
    const SHOWN: usize = 12;
    let mut names = names.into_iter();
    let mut list = Vec::from_iter(names.by_ref().take(SHOWN).map(|name| shown(name.as_ref())));
    list.extend(names.next().map(|_| "...".to_owned()));
    list.join(", ")
}
