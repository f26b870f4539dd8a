//! Reads the records of partitions' logs.

use std::sync::Arc;
use std::time::Duration;

use redis::{Value, cmd};

use super::connection::Connection;
use super::fault::Fault;
use super::message::{Instance, LogEpoch, Message, ServerTime};

/// The most records of one log in a read: enough that a server 20 ms away is not what limits a reader.
pub(super) const READ_COUNT: u64 = 8_192;
/// Parsing and freeing so many takes a fraction of a millisecond.
const PARSED_AT_ONCE: u64 = 256;

/// One message of a log.
pub(super) struct LogRecord {
    pub(super) message: Message,
    pub(super) from: Instance,
    pub(super) epoch: LogEpoch,
    pub(super) at: ServerTime,
}

/// An entry's number and record, as far as they can be read.
pub(super) struct LogEntry {
    pub(super) seq: Option<u64>,
    pub(super) record: Option<LogRecord>,
}

/// A log's key, and the number after which to read.
pub(super) type Cursor = (Arc<str>, u64);

/// The key and next entries of each log that has any. With `wait`, it waits that long for some.
pub(super) async fn read(
    on: &Connection,
    cursors: &[Cursor],
    wait: Option<Duration>,
) -> Result<Vec<(String, Arc<[LogEntry]>)>, Fault> {
    let mut read = cmd("XREAD");
    read.arg(("COUNT", READ_COUNT));
    if let Some(wait) = wait {
        // Zero would mean for ever.
        read.arg(("BLOCK", wait.as_millis() as u64 + 1));
    }
    read.arg("STREAMS");
    cursors.iter().for_each(|(log, _)| _ = read.arg(&**log));
    cursors
        .iter()
        .for_each(|(_, seq)| _ = read.arg(format!("{seq}-0")));
    let Value::Array(logs) = on.ask(&read).await? else {
        return Ok(Vec::new());
    };
    let mut read = Vec::new();
    for log in logs {
        if let Value::Array(log) = log
            && let Ok([key, Value::Array(entries)]) = <[Value; 2]>::try_from(log)
            && let Some(key) = text(&key)
        {
            read.push((key.to_owned(), parse_all(entries).await));
        }
    }
    Ok(read)
}

async fn parse_all(entries: Vec<Value>) -> Arc<[LogEntry]> {
    let mut parsed = Vec::with_capacity(entries.len());
    for (count, entry) in (1..).zip(entries) {
        parsed.push(parse(&entry));
        if count % PARSED_AT_ONCE == 0 {
            tokio::task::yield_now().await;
        }
    }
    parsed.into()
}

fn parse(entry: &Value) -> LogEntry {
    let Some([id, Value::Array(fields)]) = entry.as_sequence() else {
        return LogEntry {
            seq: None,
            record: None,
        };
    };
    let field = |name: &str| {
        let mut pairs = fields.chunks_exact(2);
        bytes(&pairs.find(|pair| bytes(&pair[0]) == Some(name.as_bytes()))?[1])
    };
    let number = |name| str::from_utf8(field(name)?).ok()?.parse().ok();
    let record = || {
        Some(LogRecord {
            message: Message::from_parts(field("kind")?, field("subject")?)?,
            from: Instance(number("from")?),
            epoch: LogEpoch(number("epoch")?),
            at: ServerTime(number("at")?),
        })
    };
    LogEntry {
        seq: text(id).and_then(|id| id.split('-').next()?.parse().ok()),
        record: record(),
    }
}

fn bytes(value: &Value) -> Option<&[u8]> {
    match value {
        Value::BulkString(bytes) => Some(bytes),
        _ => None,
    }
}

fn text(value: &Value) -> Option<&str> {
    str::from_utf8(bytes(value)?).ok()
}
