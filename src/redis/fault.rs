//! What went wrong with Redis, in a form that holds no password.

use std::time::Duration;

use redis::{ErrorKind, RedisError};

use crate::tier_stats::TierFault;

#[derive(Clone, Debug)]
pub(super) struct Fault {
    pub(super) kind: TierFault,
    pub(super) detail: String,
    /// The server is out of memory, which says nothing against the connection.
    pub(super) is_full: bool,
}

impl Fault {
    pub(super) fn new(kind: TierFault, detail: impl Into<String>) -> Self {
        Self {
            kind,
            detail: detail.into(),
            is_full: false,
        }
    }

    pub(super) fn bad_reply() -> Self {
        Self::new(TierFault::Other, "the reply is not one that Redis 7 gives")
    }
}

impl From<RedisError> for Fault {
    fn from(error: RedisError) -> Self {
        if error.kind() == ErrorKind::AuthenticationFailed {
            // The server's own words may quote the password.
            return Self::new(TierFault::Denied, "the user or password was refused");
        }
        let kind = match error.code() {
            Some("NOAUTH" | "WRONGPASS" | "NOPERM") => TierFault::Denied,
            Some("READONLY" | "MOVED" | "ASK" | "TRYAGAIN" | "MASTERDOWN") => TierFault::NotMaster,
            Some("INCOMPATIBLE") => TierFault::Incompatible,
            // What a script says of a command that its user may not run.
            _ if ["ACL failure", "can't run this command", "can't access"]
                .iter()
                .any(|words| error.detail().is_some_and(|text| text.contains(words))) =>
            {
                TierFault::Denied
            }
            _ if error.is_timeout() => TierFault::Timeout,
            _ if error.is_io_error() || error.is_connection_dropped() => TierFault::Unreachable,
            _ => TierFault::Other,
        };
        Self {
            is_full: error.code() == Some("OOM"),
            ..Self::new(kind, error.to_string())
        }
    }
}

/// The result of a call, unless it takes longer than `limit`.
pub(super) async fn within<T>(
    limit: Duration,
    call: impl Future<Output = Result<T, Fault>>,
) -> Result<T, Fault> {
    let late = |_| Fault::new(TierFault::Timeout, format!("no answer within {limit:?}"));
    tokio::time::timeout(limit, call).await.map_err(late)?
}
