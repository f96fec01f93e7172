//! Threads that put a large RDB's keys into the shards, while the loader decodes the next ones.
//!
//! Most of a load's time goes to first touches of memory and to cache misses in the tables, and shards can have
//! those side by side. An inserter takes a latch but no ticket, since no client sees the data during a load.

use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::{Builder, Scope, ScopedJoinHandle};
use std::{io, iter, mem};

use super::replay::{Arrival, Staging};
use crate::memory;
use crate::order::Engine;
use crate::persist::rdb::Loaded;
use crate::store::value::Value;

/// One decoder cannot keep more busy.
const THREADS_MAX: usize = 4;
/// A parcel holds its shard's latch for well under a millisecond.
const PARCEL_KEYS_MAX: usize = 512;
const PARCEL_BYTES_MAX: usize = 64 << 10;
const QUEUED_PARCELS_MAX: usize = 16;

enum Content {
    /// A string of this length, which follows its key.
    Str(usize),
    Value(Box<Value>),
}

/// Keys for one shard.
#[derive(Default)]
struct Parcel {
    bytes: Vec<u8>,
    /// Each with the length of its key.
    keys: Vec<(Arrival, usize, Content)>,
}

struct Inserter<'scope> {
    parcels: SyncSender<(usize, Parcel)>,
    thread: ScopedJoinHandle<'scope, Result<(), String>>,
}

pub(super) struct Inserters<'scope> {
    /// By shard.
    filling: Vec<Parcel>,
    threads: Vec<Inserter<'scope>>,
}

impl<'scope> Inserters<'scope> {
    pub fn start(
        scope: &'scope Scope<'scope, '_>,
        engine: &'scope Engine,
        overwrites: bool,
    ) -> io::Result<Self> {
        let start_one = |_| {
            let (parcels, inbox) = mpsc::sync_channel(QUEUED_PARCELS_MAX);
            let work = move || {
                let outcome = insert_all(engine, inbox, overwrites);
                memory::report_before_exit();
                outcome
            };
            Ok(Inserter {
                parcels,
                thread: Builder::new().name("inserter".into()).spawn_scoped(scope, work)?,
            })
        };
        Ok(Self {
            filling: iter::repeat_with(Parcel::default).take(engine.shard_count()).collect(),
            threads: (0..engine.shard_count().min(THREADS_MAX)).map(start_one).collect::<io::Result<_>>()?,
        })
    }

    /// False once an inserter has given up, for a reason that `finish` tells.
    #[inline]
    pub fn push(&mut self, arrival: Arrival, key: &[u8], value: Loaded<'_>) -> bool {
        let parcel = &mut self.filling[arrival.place.shard];
        parcel.bytes.extend_from_slice(key);
        let content = match value {
            Loaded::Str(bytes) => {
                parcel.bytes.extend_from_slice(bytes);
                Content::Str(bytes.len())
            }
            Loaded::Value(value) => Content::Value(value.into()),
        };
        parcel.keys.push((arrival, key.len(), content));
        (parcel.keys.len() < PARCEL_KEYS_MAX && parcel.bytes.len() < PARCEL_BYTES_MAX)
            || self.send(arrival.place.shard)
    }

    fn send(&mut self, shard: usize) -> bool {
        let next =
            Parcel { bytes: Vec::with_capacity(PARCEL_BYTES_MAX), keys: Vec::with_capacity(PARCEL_KEYS_MAX) };
        let parcel = mem::replace(&mut self.filling[shard], next);
        self.threads[shard % self.threads.len()].parcels.send((shard, parcel)).is_ok()
    }

    /// Returns when every key is in its shard.
    pub fn finish(mut self) -> Result<(), String> {
        (0..self.filling.len()).for_each(|shard| _ = self.send(shard));
        self.threads.into_iter().try_for_each(|Inserter { parcels, thread }| {
            drop(parcels);
            thread.join().expect("an inserter does not panic")
        })
    }
}

fn insert_all(engine: &Engine, inbox: Receiver<(usize, Parcel)>, overwrites: bool) -> Result<(), String> {
    let mut staging = Staging::default();
    for (shard, Parcel { bytes, keys }) in inbox {
        let mut shard =
            iter::repeat_with(|| engine.latch_shard(shard, true)).flatten().next().expect("it is endless");
        let mut rest = &bytes[..];
        let mut take = |len| rest.split_off(..len).expect("the parcel holds it");
        for (arrival, key_len, content) in keys {
            let key = take(key_len);
            let value = match content {
                Content::Str(len) => Loaded::Str(take(len)),
                Content::Value(value) => Loaded::Value(*value),
            };
            if staging.add(&shard.keys, arrival, key, value) {
                staging.insert_into(&mut shard.keys, overwrites)?;
            }
        }
        staging.insert_into(&mut shard.keys, overwrites)?;
    }
    Ok(())
}
