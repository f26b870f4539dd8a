//! What a cache tells `tracing`.
//!
//! Whether a span is wanted is remembered for the whole process, so this is its own binary, in
//! which every test subscribes before it uses a cache.
#![cfg(feature = "tracing")]

use std::fmt::{Debug, Write};
use std::sync::Arc;
use std::time::Duration;

use cortado::{AsyncCache, LoadError};
use parking_lot::Mutex;
use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::subscriber::DefaultGuard;
use tracing::{Event, Instrument, info_span};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::Registry;

/// Each span, link, late field and event, as a line of text.
#[derive(Clone, Default)]
struct Journal(Arc<Mutex<Vec<String>>>);

impl Journal {
    fn install() -> (Self, DefaultGuard) {
        let journal = Self::default();
        let subscriber = Registry::default().with(journal.clone());
        (journal, tracing::subscriber::set_default(subscriber))
    }

    fn note(&self, mut line: String, fields: impl FnOnce(&mut dyn tracing::field::Visit)) {
        fields(&mut |field: &Field, value: &dyn Debug| write!(line, " {field}={value:?}").unwrap());
        self.0.lock().push(line);
    }

    #[track_caller]
    fn has(&self, count: usize, words: &[&str]) {
        let lines = self.0.lock();
        let found = lines
            .iter()
            .filter(|line| words.iter().all(|word| line.contains(word)));
        assert_eq!(found.count(), count, "{words:?} in {lines:#?}");
    }
}

impl Layer<Registry> for Journal {
    fn on_new_span(&self, fields: &Attributes<'_>, id: &Id, context: Context<'_, Registry>) {
        let span = context.span(id).unwrap();
        let parent = span.parent().map_or("nothing", |parent| parent.name());
        let line = format!(
            "{} span {} in {parent}",
            span.metadata().level(),
            span.name()
        );
        self.note(line, |visit| fields.record(visit));
    }

    fn on_record(&self, _: &Id, fields: &Record<'_>, _: Context<'_, Registry>) {
        self.note("record".into(), |visit| fields.record(visit));
    }

    fn on_follows_from(&self, id: &Id, cause: &Id, context: Context<'_, Registry>) {
        let [span, cause] = [id, cause].map(|id| context.span(id).unwrap().name());
        self.note(format!("{span} follows {cause}"), |_| {});
    }

    fn on_event(&self, event: &Event<'_>, context: Context<'_, Registry>) {
        let span = context
            .event_span(event)
            .map_or("nothing", |span| span.name());
        let line = format!("{} event in {span}", event.metadata().level());
        self.note(line, |visit| event.record(visit));
    }
}

const SECRET: &str = "secret";

fn users() -> AsyncCache<String, String> {
    let builder = AsyncCache::builder().name("users").unbounded();
    builder.build().unwrap()
}

/// A query that logs before and after it waits. Its value or error is its key.
async fn query(key: String, succeeds: bool) -> Result<String, LoadError> {
    tracing::info!("query");
    tokio::time::sleep(Duration::from_secs(1)).await;
    tracing::info!("query");
    if succeeds { Ok(key) } else { Err(key.into()) }
}

#[tokio::test(start_paused = true)]
async fn each_kind_of_load_runs_in_a_span_under_its_request_and_a_hit_has_none() {
    let ((journal, _installed), cache) = (Journal::install(), users());
    let request = async {
        let failed = cache.get_with(SECRET, |key| query(key, false)).await;
        assert!(failed.is_err());
        for _ in 0..2 {
            cache
                .get_with(SECRET, |key| query(key, true))
                .await
                .unwrap();
        }
        let inline = cache.get_with_inline("secret 2", query(SECRET.into(), true));
        inline.await.unwrap();
        let bulk = |_| async { Ok(vec![("secret 3".into(), query(SECRET.into(), true).await?)]) };
        cache.get_all_with(["secret 3"], bulk).await.unwrap();
    };
    request.instrument(info_span!("request")).await;
    cache.settle().await;

    journal.has(4, &["span cortado.load"]);
    journal.has(
        4,
        &["INFO span cortado.load in request", "users", "purpose="],
    );
    journal.has(4, &["cortado.load follows request"]);
    journal.has(8, &["event in cortado.load", "query"]);
    journal.has(3, &["outcome=", "success"]);
    journal.has(1, &["outcome=", "error"]);
    journal.has(0, &["WARN"]);
    journal.has(0, &[SECRET]);
}

#[tokio::test(start_paused = true)]
async fn a_background_refresh_is_linked_to_its_request_and_warns_if_it_fails() {
    for (succeeds, warnings) in [(true, 0), (false, 1)] {
        let ((journal, _installed), cache) = (Journal::install(), users());
        cache.insert(SECRET.into(), SECRET.into());
        cache.mark_stale(SECRET);
        let hit = cache.get_with(SECRET, |key| query(key, succeeds));
        hit.instrument(info_span!("request")).await.unwrap();
        cache.settle().await;

        journal.has(1, &["span cortado.load in nothing", "users", "refresh"]);
        journal.has(1, &["cortado.load follows request"]);
        journal.has(warnings, &["WARN event", "users"]);
        journal.has(0, &[SECRET]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_loader_keeps_its_requests_span_when_ours_is_filtered_out() {
    let journal = Journal::default();
    let only_the_app =
        tracing_subscriber::filter::filter_fn(|span| !span.target().starts_with("cortado"));
    let subscriber = Registry::default().with(journal.clone()).with(only_the_app);
    let (_installed, cache) = (tracing::subscriber::set_default(subscriber), users());
    let request = async {
        cache
            .get_with(SECRET, |key| query(key, true))
            .await
            .unwrap();
        let write = |key| async { query(key, true).await.map(cortado::Op::Put) };
        cache.write_with(SECRET, write).await.unwrap();
    };
    request
        .instrument(info_span!("request", outcome = tracing::field::Empty))
        .await;

    journal.has(4, &["event in request"]);
    journal.has(0, &["cortado.load"]);
    journal.has(0, &["record"]);
}
