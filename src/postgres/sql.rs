//! The statements that are sent to Postgres, and what comes back from a poll.
//!
//! They have no parameters, as sqlx binds those in a second round trip, which a transaction pooler
//! may give to another connection. Text goes as hexadecimal digits instead, so none can become SQL.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::time::Duration;

use sqlx::Row;
use sqlx::postgres::PgRow;

use super::fault::explain;
use crate::feed::{Batch, FeedError, FeedFault};

/// The SQL that [`Changes::install`](super::Changes::install) runs, for a migration. It is one statement.
///
/// It makes the log and its functions in the first schema on the `search_path`. Running it again
/// changes nothing, and it refuses to touch a newer version.
///
/// ```no_run
/// std::fs::write("migrations/0007_cortado.sql", cortado::postgres::INSTALL_SQL)?;
/// # Ok::<(), std::io::Error>(())
/// ```
pub const INSTALL_SQL: &str = concat!(
    include_str!("sql/begin.sql"),
    include_str!("sql/log.sql"),
    include_str!("sql/trigger.sql"),
    include_str!("sql/watch.sql"),
    include_str!("sql/remove.sql"),
    include_str!("sql/poll.sql"),
    include_str!("sql/trim.sql"),
    include_str!("sql/end.sql"),
);

/// The version of the schema that these statements are written for.
const VERSION: u32 = 1;

/// A place in the log. Only `cortado_poll` reads it. It is empty before the first poll.
#[derive(Default)]
pub(super) struct LogCursor(String);

/// A batch for each cache's name.
pub(super) type Batches = BTreeMap<String, Batch>;

pub(super) fn poll(cursor: &LogCursor, caches: &Batches, max_changes: u32) -> String {
    let names = Vec::from_iter(caches.keys().map(|name| hex(name))).join(",");
    let cursor = hex(&cursor.0);
    format!("SELECT * FROM cortado_poll({VERSION}, '{cursor}', '{names}', {max_changes})")
}

pub(super) fn trim(retention: Duration) -> String {
    // Seconds in an interval overflow at 292,000 years.
    let seconds = retention.as_secs_f64().min(1e10);
    format!("SELECT cortado_trim(make_interval(secs => {seconds}), version => {VERSION})")
}

fn hex(text: &str) -> String {
    text.bytes().fold(String::new(), |mut digits, byte| {
        let _ = write!(digits, "{byte:02x}");
        digits
    })
}

/// Whether a poll reached the end of the log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reach {
    End,
    Part,
}

/// Puts a poll's rows in their caches' batches, and gives the cursor for the next.
pub(super) fn read_poll(
    rows: &[PgRow],
    batches: &mut Batches,
) -> Result<(LogCursor, Reach), FeedError> {
    let mut next = None;
    for row in rows {
        let text = |column| row.try_get::<Option<&str>, _>(column).map_err(explain);
        let (kind, cache, subject) = (text(0)?, text(1)?, text(2)?);
        let add = |batch: &mut Batch| match (kind, subject) {
            (Some("key"), Some(key)) => batch.invalidate(key),
            (Some("tag"), Some(tag)) => batch.invalidate_tag(tag),
            (Some("gap"), Some(why)) => batch.gap(why),
            // And whatever else somebody has put in the log.
            _ => batch.invalidate_all(),
        };
        match (kind, cache, subject) {
            (_, Some(cache), _) => batches.get_mut(cache).into_iter().for_each(add),
            (Some("end"), None, Some(cursor)) => {
                next = Some((LogCursor(cursor.to_owned()), Reach::End))
            }
            (Some("part"), None, Some(cursor)) => {
                next = Some((LogCursor(cursor.to_owned()), Reach::Part))
            }
            (_, None, _) => batches.values_mut().for_each(add),
        }
    }
    next.ok_or_else(|| FeedError::new(FeedFault::Other, "Postgres: cortado_poll gave no cursor"))
}

/// Whether there is more to trim.
pub(super) fn read_trim(rows: &[PgRow]) -> bool {
    rows.first()
        .is_some_and(|row| matches!(row.try_get(0), Ok(Some(true))))
}
