//! The invalidations that Redis has yet to acknowledge, in order and within a bound.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use super::message::Message;
use super::scripts::BATCH;

/// A master that has been replaced may not know it for some seconds, and what it acknowledges
/// meanwhile is lost. So this much is sent again to its successor.
const RECENT: Duration = Duration::from_secs(10);
/// A batch ends with the message that takes it past this.
const BATCH_BYTES: usize = 32 << 10;

/// A message's place in the order of sending, from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Number(u64);

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Pushed {
    Queued,
    /// The queue was full, and is now one clear-all.
    Overflowed,
}

#[derive(Default)]
pub(super) struct Outbox {
    capacity: usize,
    queue: VecDeque<(Number, Message)>,
    /// The last number of each message in the queue.
    numbers: HashMap<Message, Number>,
    last: Number,
    /// Messages up to here may have reached the server, so they do not cover a later write.
    taken: Number,
    recent: VecDeque<(Instant, Message)>,
}

impl Outbox {
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            capacity,
            ..Self::default()
        }
    }

    pub(super) fn len(&self) -> usize {
        self.queue.len()
    }

    pub(super) fn last(&self) -> Number {
        self.last
    }

    pub(super) fn push(&mut self, mut message: Message) -> Pushed {
        if self.last_of([message.clone()]) > Some(self.taken) {
            return Pushed::Queued;
        }
        let mut pushed = Pushed::Queued;
        if self.queue.len() >= self.capacity {
            (self.queue, self.numbers) = Default::default();
            (message, pushed) = (Message::All, Pushed::Overflowed);
        }
        self.last.0 += 1;
        self.numbers.insert(message.clone(), self.last);
        self.queue.push_back((self.last, message));
        pushed
    }

    /// The last of these messages, or of the clear-alls, that is still queued.
    pub(super) fn last_of(&self, messages: impl IntoIterator<Item = Message>) -> Option<Number> {
        if self.queue.is_empty() {
            return None;
        }
        let messages = messages.into_iter().chain([Message::All]);
        messages
            .filter_map(|message| self.numbers.get(&message).copied())
            .max()
    }

    /// The batch that follows `sent`, and the number of its last message. They stay until acknowledged.
    pub(super) fn take_after(&mut self, sent: Number) -> Option<(Number, Vec<Message>)> {
        let first = self.queue.partition_point(|(number, _)| *number <= sent);
        let (mut last, mut batch, mut bytes) = (None, Vec::new(), 0);
        for (number, message) in self.queue.range(first..).take(BATCH) {
            (last, bytes) = (Some(*number), bytes + message.parts().1.len());
            batch.push(message.clone());
            if bytes >= BATCH_BYTES {
                break;
            }
        }
        self.taken = self.taken.max(last?);
        Some((last?, batch))
    }

    pub(super) fn acknowledge(&mut self, last: Number, now: Instant) {
        let count = self.queue.partition_point(|(number, _)| *number <= last);
        for (number, message) in self.queue.drain(..count) {
            if self.numbers.get(&message) == Some(&number) {
                self.numbers.remove(&message);
            }
            self.recent.push_back((now, message));
        }
        self.forget_old(now);
    }

    /// Called only while connected, so that what is recent counts back from a connection's end.
    pub(super) fn forget_old(&mut self, now: Instant) {
        let old = self
            .recent
            .partition_point(|(sent, _)| now.duration_since(*sent) > RECENT);
        self.recent
            .drain(..old.max(self.recent.len().saturating_sub(self.capacity)));
    }

    /// Queues the recent messages again, as far as they fit.
    pub(super) fn repeat_recent(&mut self) {
        let room = self.capacity.saturating_sub(self.queue.len());
        for (_, message) in std::mem::take(&mut self.recent)
            .into_iter()
            .rev()
            .take(room)
        {
            self.push(message);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tag(name: &str) -> Message {
        Message::Tag(name.into())
    }

    #[test]
    fn a_repeat_is_merged_only_with_a_message_that_has_not_left() {
        let mut outbox = Outbox::new(9);
        outbox.push(tag("a"));
        outbox.push(tag("a"));
        let (first, batch) = outbox.take_after(Number(0)).unwrap();
        assert_eq!(batch, [tag("a")]);

        outbox.push(tag("a"));
        outbox.acknowledge(first, Instant::now());
        assert_eq!(outbox.last_of([tag("a")]), Some(outbox.last()));
        assert_eq!(outbox.last_of([tag("b")]), None);
    }

    #[test]
    fn an_overflow_outlives_the_acknowledgement_of_what_it_replaced() {
        let mut outbox = Outbox::new(1);
        outbox.push(tag("a"));
        let (first, _) = outbox.take_after(Number(0)).unwrap();
        assert_eq!(outbox.push(tag("b")), Pushed::Overflowed);
        outbox.acknowledge(first, Instant::now());
        assert!(outbox.last_of([tag("c")]).is_some());
        assert_eq!(outbox.take_after(Number(0)).unwrap().1, [Message::All]);
    }

    #[test]
    fn only_recent_messages_are_repeated() {
        let (mut outbox, start) = (Outbox::new(9), Instant::now());
        for (name, sent) in [("old", start), ("new", start + 2 * RECENT)] {
            outbox.push(tag(name));
            outbox.acknowledge(outbox.last(), sent);
        }
        outbox.repeat_recent();
        assert_eq!(outbox.take_after(Number(0)).unwrap().1, [tag("new")]);
    }
}
