//! Logins, and the user's function that renews one.

use std::fmt;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::fault::{Fault, within};
use crate::panics::contain;
use crate::tier_stats::TierFault;

/// A cloud's library may take seconds for its first token.
const FETCH_TIMEOUT: Duration = Duration::from_secs(30);

/// A user and password, for [`TierBuilder::credentials_with`](super::TierBuilder::credentials_with).
///
/// `Debug` leaves the password out.
#[derive(Clone, PartialEq, Eq)]
pub struct Login {
    pub(super) user: String,
    pub(super) password: String,
    pub(super) lifetime: Option<Duration>,
}

impl Login {
    /// For a server with only a password, the user is `default`.
    pub fn new(user: impl Into<String>, password: impl Into<String>) -> Self {
        Self {
            user: user.into(),
            password: password.into(),
            lifetime: None,
        }
    }

    /// Says that the password is a token which expires this long from now. Halfway there, open
    /// connections log in again with a new one, since some services close those that do not.
    #[must_use]
    pub fn valid_for(mut self, lifetime: Duration) -> Self {
        self.lifetime = Some(lifetime);
        self
    }
}

impl fmt::Debug for Login {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Login")
            .field("user", &self.user)
            .finish_non_exhaustive()
    }
}

/// The user's function, with its error as text.
type Fetch = dyn Fn() -> BoxFuture<'static, Result<Login, String>> + Send + Sync;

#[derive(Clone)]
pub(super) enum LoginSource {
    Fixed(Login),
    Fetched(Arc<Fetch>),
}

impl LoginSource {
    pub(super) async fn get(&self) -> Result<Login, Fault> {
        let fetch = match self {
            Self::Fixed(login) => return Ok(login.clone()),
            Self::Fetched(fetch) => fetch,
        };
        let mut fetching = None;
        let fetched = poll_fn(|task| {
            contain(|| fetching.get_or_insert_with(|| fetch()).as_mut().poll(task))
                .unwrap_or_else(|_| Poll::Ready(Err("it panicked".to_owned())))
        });
        let fetched = within(FETCH_TIMEOUT, async { Ok(fetched.await) }).await;
        fetched
            .unwrap_or_else(|late| Err(late.detail))
            .map_err(|why| {
                Fault::new(
                    TierFault::Denied,
                    format!("the function of credentials_with gave no login: {why}"),
                )
            })
    }
}
