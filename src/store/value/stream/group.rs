//! A consumer group: how far it has read, and which consumer holds each unacknowledged entry.
//!
//! Every pending ID is listed twice, by the group and by its one owner. Only this file changes either list.

use std::sync::Arc;

use super::StreamId;
use super::tree::Tree;
use crate::store::value::ledger::Ledger;

pub type Name = Arc<[u8]>;

#[derive(Clone, Debug)]
pub struct Group {
    pub last_delivered: StreamId,
    /// How many entries were ever added up to `last_delivered`, if deletions have not made that unknowable.
    pub entries_read: Option<u64>,
    pending: Tree<StreamId, Pending>,
    consumers: Tree<Name, Consumer>,
}

/// When an entry was last handed out, in Unix milliseconds, and how often it has been.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delivery {
    pub time: i64,
    pub count: u64,
}

#[derive(Clone, Debug)]
pub struct Pending {
    pub owner: Name,
    pub delivery: Delivery,
}

#[derive(Clone, Debug)]
pub struct Consumer {
    /// When it last tried to read or claim.
    pub seen_time: i64,
    /// When it last got something.
    pub active_time: Option<i64>,
    pending: Tree<StreamId, ()>,
}

impl Consumer {
    pub fn pending(&self) -> &Tree<StreamId, ()> {
        &self.pending
    }

    pub fn into_pending(self) -> Tree<StreamId, ()> {
        self.pending
    }
}

impl Group {
    pub fn new(last_delivered: StreamId, entries_read: Option<u64>) -> Self {
        Self { last_delivered, entries_read, pending: Tree::default(), consumers: Tree::default() }
    }

    pub fn pending(&self) -> &Tree<StreamId, Pending> {
        &self.pending
    }

    pub fn consumers(&self) -> &Tree<Name, Consumer> {
        &self.consumers
    }

    pub fn into_parts(self) -> (Tree<StreamId, Pending>, Tree<Name, Consumer>) {
        (self.pending, self.consumers)
    }

    pub fn consumer_mut(&mut self, name: &[u8]) -> Option<&mut Consumer> {
        let consumer = self.consumers.get_mut(name)?;
        consumer.pending.report_to(self.pending.ledger());
        Some(consumer)
    }

    /// Returns false, changing nothing, if the consumer exists.
    pub fn add_consumer(&mut self, name: &[u8], seen_time: i64, active_time: Option<i64>) -> bool {
        let is_new = self.consumers.get(name).is_none();
        if is_new {
            self.consumers.insert(name.into(), Consumer { seen_time, active_time, pending: Tree::default() });
        }
        is_new
    }

    /// Removes a consumer with its pending entries, and returns how many those were.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let (_, consumer) = self.consumers.remove(name)?;
        self.pending.ledger().displace(name.len() + consumer.pending.len() * size_of::<StreamId>(), None);
        for (id, ()) in consumer.pending.iter() {
            self.pending.remove(id);
        }
        Some(consumer.pending.len())
    }

    /// Makes `id` pending for `consumer`, taking it from any other owner. The consumer must exist.
    pub fn assign(&mut self, id: StreamId, consumer: &[u8], delivery: Delivery) {
        let owner = Arc::clone(&self.consumers.entry(consumer).expect("the consumer was added first").0);
        if let Some(previous) = self.pending.insert(id, Pending { owner, delivery }) {
            if *previous.owner == *consumer {
                return;
            }
            self.disown(id, &previous.owner);
        }
        if let Some(consumer) = self.consumer_mut(consumer) {
            consumer.pending.insert(id, ());
        }
    }

    /// Returns whether `id` was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        let Some((_, pending)) = self.pending.remove(&id) else { return false };
        self.disown(id, &pending.owner);
        true
    }

    fn disown(&mut self, id: StreamId, owner: &[u8]) {
        if let Some(consumer) = self.consumer_mut(owner) {
            consumer.pending.remove(&id);
        }
    }

    /// Frees one pending entry or consumer; true if none was left.
    pub(super) fn release_one(&mut self) -> bool {
        match self.pending.first() {
            Some(&(id, _)) => !self.acknowledge(id),
            None => self.consumers.pop_first().is_none(),
        }
    }

    pub(super) fn element_count(&self) -> usize {
        1 + self.pending.len() + self.consumers.len()
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.pending.len() * (size_of::<(StreamId, Pending)>() + size_of::<StreamId>())
            + self.consumers.len() * size_of::<(Name, Consumer)>()
    }

    pub(super) fn report_to(&mut self, ledger: &Ledger) {
        self.pending.report_to(ledger);
        self.consumers.report_to(ledger);
    }
}
