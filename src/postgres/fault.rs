//! Sorts sqlx's errors by what an operator must do.

use crate::feed::{FeedError, FeedFault};

pub(super) fn explain(error: sqlx::Error) -> FeedError {
    let (fault, cause) = match &error {
        // Without the line of Postgres's source that sqlx adds.
        sqlx::Error::Database(refusal) => (
            of_code(&refusal.code().unwrap_or_default()),
            refusal.message().to_owned(),
        ),
        sqlx::Error::Io(cause) => (FeedFault::Unreachable, cause.to_string()),
        sqlx::Error::Tls(_) | sqlx::Error::PoolClosed => {
            (FeedFault::Unreachable, error.to_string())
        }
        sqlx::Error::PoolTimedOut => (FeedFault::Timeout, error.to_string()),
        _ => (FeedFault::Other, error.to_string()),
    };
    let hint = match fault {
        FeedFault::NotInstalled => "; run Changes::install, in a schema on this role's search_path",
        _ => "",
    };
    FeedError::new(fault, format_args!("Postgres: {cause}{hint}"))
}

/// The codes are in the appendix "PostgreSQL Error Codes" of its manual.
fn of_code(code: &str) -> FeedFault {
    match code {
        // An undefined table or function.
        "42P01" | "42883" => FeedFault::NotInstalled,
        // Raised by our own functions.
        "CO001" => FeedFault::Incompatible,
        "42501" => FeedFault::Denied,
        // A statement or a wait for a lock was cancelled.
        "57014" | "55P03" => FeedFault::Timeout,
        // Too many connections.
        "53300" => FeedFault::Unreachable,
        _ if code.starts_with("28") => FeedFault::Denied,
        // A connection's failure, or a server that is starting or stopping.
        _ if code.starts_with("08") || code.starts_with("57") => FeedFault::Unreachable,
        _ => FeedFault::Other,
    }
}
