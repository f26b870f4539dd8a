//! What went wrong with Redis, in a form that holds no password.

use std::time::Duration;

use redis::{ErrorKind, RedisError};

use crate::tier_stats::TierFault;

#[derive(Clone, Debug)]
pub(super) struct Fault {
    pub(super) kind: TierFault,
    pub(super) detail: String,
    /// The first word of the server's refusal, if it is one.
    pub(super) code: Option<String>,
}

impl Fault {
    pub(super) fn new(kind: TierFault, detail: impl Into<String>) -> Self {
        Self {
            kind,
            detail: detail.into(),
            code: None,
        }
    }

    pub(super) fn silent_for(time: Duration) -> Self {
        Self::new(TierFault::Timeout, format!("no answer within {time:?}"))
    }

    /// The server's own words may quote the password.
    pub(super) fn login_refused() -> Self {
        Self::new(TierFault::Denied, "the user or password was refused")
    }

    pub(super) fn is(&self, code: &str) -> bool {
        self.code.as_deref() == Some(code)
    }

    /// Whether a new connection could end it. Other faults concern only some keys, so the caches that
    /// share the connection keep it.
    pub(super) fn is_of_connection(&self) -> bool {
        matches!(self.kind, TierFault::Timeout | TierFault::Unreachable)
            || ["NOAUTH", "READONLY", "MASTERDOWN"]
                .iter()
                .any(|code| self.is(code))
    }

    /// Whether the next call may well succeed.
    pub(super) fn may_pass(&self) -> bool {
        matches!(self.kind, TierFault::Timeout | TierFault::Other)
    }

    pub(super) fn bad_reply() -> Self {
        Self::new(TierFault::Other, "the reply is not one that Redis 7 gives")
    }
}

impl From<RedisError> for Fault {
    fn from(error: RedisError) -> Self {
        if error.kind() == ErrorKind::AuthenticationFailed {
            return Self::login_refused();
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
            code: error.code().map(str::to_owned),
            ..Self::new(kind, error.to_string())
        }
    }
}

impl From<std::io::Error> for Fault {
    fn from(error: std::io::Error) -> Self {
        RedisError::from(error).into()
    }
}

/// The result of a call, unless it takes longer than `limit`.
pub(super) async fn within<T>(
    limit: Duration,
    call: impl Future<Output = Result<T, Fault>>,
) -> Result<T, Fault> {
    let late = |_| Fault::silent_for(limit);
    tokio::time::timeout(limit, call).await.map_err(late)?
}
