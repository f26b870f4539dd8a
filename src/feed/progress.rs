//! How far a cache has followed its feed, for its stats and for `catch_up`.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use super::batch::Moment;
use super::error::FeedError;
use super::source::Feed;
use crate::coherence::{Change, IfDown, Peers};
use crate::error::Error;
use crate::feed_stats::{FeedFault, FeedState, FeedStats};
use crate::stats::Stats;

#[derive(Default)]
pub(super) struct Heard {
    /// Every change made before then has been applied.
    pub(super) up_to: Option<Moment>,
    /// The last call's, if it failed.
    pub(super) error: Option<FeedError>,
    /// Only the counts are kept here.
    pub(super) counts: FeedStats,
}

pub(super) struct Progress<F> {
    pub(super) feed: F,
    pub(super) heard: watch::Sender<Heard>,
    pub(super) built: Instant,
    pub(super) grace: Duration,
    pub(super) catch_up_timeout: Duration,
}

impl<F: Feed> Progress<F> {
    async fn hear_up_to(&self, asked: Moment) {
        let mut heard = self.heard.subscribe();
        let mut errors = None;
        loop {
            let (up_to, errors_now) = {
                let heard = heard.borrow_and_update();
                (heard.up_to, heard.counts.errors)
            };
            if up_to.is_some_and(|moment| moment.is_after(asked)) {
                return;
            }
            // Again after each failure, as the feed may be pausing for longer than we can wait.
            if errors.replace(errors_now) != Some(errors_now) {
                self.feed.hurry();
            }
            // It fails only once the sender has gone, and that is borrowed here.
            let _ = heard.changed().await;
        }
    }
}

impl<K, F: Feed> Peers<K> for Progress<F> {
    /// A feed goes one way.
    fn publish(&self, _: Change<'_, K>) {}

    fn flush(&self, _: IfDown) -> Option<BoxFuture<'static, bool>> {
        None
    }

    fn add_to(&self, stats: &mut Stats) {
        let heard = self.heard.borrow();
        let lag = (heard.up_to.map_or(self.built, |moment| moment.instant)).elapsed();
        // From then on, entries begin to be loaded again.
        let is_late = lag >= self.grace / 2;
        let fault =
            (heard.error.as_ref().map(FeedError::fault)).or(is_late.then_some(FeedFault::Timeout));
        let state = match (heard.up_to, fault) {
            (Some(_), None) => FeedState::Up,
            _ => FeedState::Down,
        };
        stats.feed = Some(FeedStats {
            state,
            fault,
            lag,
            ..heard.counts
        });
    }

    fn catch_up(self: Arc<Self>) -> BoxFuture<'static, Result<(), Error>> {
        let asked = Moment::now();
        Box::pin(async move {
            let hearing = timeout(self.catch_up_timeout, self.hear_up_to(asked));
            hearing
                .await
                .map_err(|_| match self.heard.borrow().error.clone() {
                    Some(error) => Error::unavailable(error),
                    None => {
                        Error::unavailable("the feed did not catch up within feed_catch_up_timeout")
                    }
                })
        })
    }
}
