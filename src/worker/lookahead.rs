//! Fetches the keys of a turn's lone requests together, as a run does for a pipeline, so that the misses overlap.

use smallvec::SmallVec;

use super::state::Turn;
use crate::connection::IoEvent;
use crate::request::{Place, ShardSet};
use crate::resp::{Parser, RequestLimits};

/// With fewer requests there is too little to overlap.
const REQUESTS_MIN: usize = 4;
const REQUESTS_MAX: usize = 64;
/// A longer input is a pipeline, or mostly a value.
const LONE_BYTES_MAX: usize = 256;

impl Turn<'_> {
    /// It only guesses that a request's second word is a key. A wrong guess costs a little time.
    #[inline]
    pub(super) fn look_ahead(&mut self) {
        if self.core.events.len() < REQUESTS_MIN {
            return;
        }
        let (mut words, mut shards) = (Vec::with_capacity(16), ShardSet::EMPTY);
        let mut keys = SmallVec::<[(usize, Place); REQUESTS_MAX]>::new();
        for event in &self.core.events {
            if let IoEvent::Received(token, received) = event
                && received.len <= LONE_BYTES_MAX
                && received.bytes().starts_with(b"*")
                && Parser::default().parse(received.bytes(), RequestLimits::NONE, &mut words).is_ok()
                && let (Some(key), Some(connection)) = (words.get(1), self.core.connections.get(*token))
            {
                let place = self.engine.place_of(key);
                shards |= ShardSet::of(place.shard);
                keys.push((connection.client.db, place));
            }
            words.clear();
            if keys.len() == REQUESTS_MAX {
                break;
            }
        }
        for index in shards.iter() {
            let own = keys.iter().filter(|(_, place)| place.shard == index);
            if own.clone().count() >= REQUESTS_MIN
                && let Some(shard) = self.engine.latch_shard(index, false)
            {
                own.clone().for_each(|&(db, place)| shard.keys.table(db).prefetch_bucket(place.hash));
                own.for_each(|&(db, place)| shard.keys.table(db).prefetch_entry(place.hash));
            }
        }
    }
}
