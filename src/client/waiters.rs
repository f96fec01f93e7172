//! The clients that are blocked on the keys of one shard, in the order of their arrival.

use std::collections::VecDeque;
use std::sync::Arc;

use hashbrown::HashMap;

use super::handle::Waiter;
use super::wait::WaitFor;

#[derive(Default)]
struct Queue {
    waiters: VecDeque<Arc<Waiter>>,
    /// How many of them read for a consumer group, and so also wake when the key goes.
    groups: usize,
}

#[derive(Default)]
pub struct Waiters(HashMap<Box<[u8]>, Queue, ahash::RandomState>);

impl Waiters {
    #[inline]
    pub fn includes(&self, key: &[u8]) -> bool {
        !self.0.is_empty() && self.0.contains_key(key)
    }

    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.0.keys().map(|key| &**key)
    }

    /// How many keys have blocked clients, and how many of those have one that wakes when the key goes.
    pub fn counts(&self) -> (usize, usize) {
        (self.0.len(), self.0.values().filter(|queue| queue.groups > 0).count())
    }

    pub fn add(&mut self, key: &[u8], waiter: &Arc<Waiter>) {
        let queue = self.0.entry(key.into()).or_default();
        queue.groups += usize::from(waiter.kind == WaitFor::Group);
        queue.waiters.push_back(waiter.clone());
    }

    pub fn remove(&mut self, key: &[u8], waiter: &Arc<Waiter>) {
        let Some(queue) = self.0.get_mut(key) else { return };
        queue.groups -= usize::from(waiter.kind == WaitFor::Group);
        let position = queue.waiters.iter().position(|other| Arc::ptr_eq(other, waiter));
        position.and_then(|position| queue.waiters.remove(position));
        if queue.waiters.is_empty() {
            self.0.remove(key);
        }
    }

    /// The client at this position in a key's queue, unless none of them can be woken.
    pub fn get(&self, key: &[u8], position: usize, key_exists: bool) -> Option<Arc<Waiter>> {
        self.0.get(key).filter(|queue| key_exists || queue.groups > 0)?.waiters.get(position).cloned()
    }
}
