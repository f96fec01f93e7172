//! Removing the keys that a survey chose. It is a write like any other, so it needs a ticket that may write.

use super::{Ctx, Event};
use crate::config::EventClass;
use crate::engine::eviction;
use crate::store::value::Value;

impl Ctx<'_> {
    /// Evicts the core's victims in a held shard, until memory is below the limit.
    pub fn evict_some(&mut self, shard: usize) {
        let (engine, target, mut key) = (self.engine, eviction::target(self.config()), Vec::new());
        while engine.counted_memory() > target
            && let Some(victim) = self.local.victims.take_from(shard)
        {
            let entry = self.shard(shard).keys.table(victim.db).entry_hashed(victim.hash);
            let Some(entry) = entry.filter(|entry| victim.is_still(entry)) else { continue };
            let is_large = entry.as_value().is_some_and(Value::is_large);
            entry.key().clone_into(&mut key);
            self.in_db(victim.db, |ctx| ctx.evict(&key));

            let shard = self.shard_mut(shard);
            engine.note_snapshot_debt(shard);
            shard.snapshot_holds_victim |= is_large && shard.snapshot_holds_large_value();
            // Its memory is still to come back, and may be all that was needed.
            if shard.snapshot_holds_victim || shard.keys.garbage() > 0 {
                self.local.victims.forget();
            }
        }
        self.finish();
    }

    fn evict(&mut self, key: &[u8]) {
        if let (place, Some(slot)) = self.find(key) {
            self.remove_and_log(key, place, slot);
            self.stats.evicted_keys.add(1);
            self.notify(key, Event { class: EventClass::EVICTED, name: "evicted" });
        }
    }
}
