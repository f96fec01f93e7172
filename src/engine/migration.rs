//! Keys on their way to another server.
//!
//! `MIGRATE` encodes its keys and parks its client, the core sends them, and a later ticket deletes those that have
//! arrived. No latch is held in between. Only the commands that could touch those keys wait, so no client sees a key
//! in both places or changes one in flight.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Release};

use hashbrown::HashSet;
use parking_lot::Mutex;

use super::{
    Args, Chore, Command, CommandError, Ctx, Engine, Event, Flags, Handle, Outcome, Parked, Replies, ShardSet,
};
use crate::config::Endpoint;
use crate::resp::Reply;
use crate::time::Moment;

/// What to send, and where.
pub struct Shipment {
    pub target: Endpoint,
    /// The longest that the target may go without taking or saying anything.
    pub timeout_millis: i64,
    /// `AUTH` and `SELECT`. No key is sent until they have worked, or it could land in the wrong database.
    pub opening: Vec<Vec<u8>>,
    /// Each key with its `RESTORE`.
    pub keys: Vec<(Box<[u8]>, Vec<u8>)>,
}

/// The keys that the target has acknowledged. There may be some even after a failure.
pub struct Arrivals {
    pub keys: Vec<Box<[u8]>>,
    pub verdict: Outcome,
}

/// What is needed to end a `MIGRATE` whose client is parked.
pub struct Migration {
    command: &'static Command,
    handle: Arc<Handle>,
    wants_reply: bool,
    db: usize,
    /// Empty if the keys are only copied.
    moving: Vec<Box<[u8]>>,
    pub(super) shards: ShardSet,
    /// After a change of primary, the keys are no longer this command's to delete.
    role_generation: u64,
}

impl Migration {
    fn has_lost_its_role(&self, engine: &Engine) -> bool {
        engine.replication.upstream.lock().generation != self.role_generation
    }

    /// Whether it has keys to delete while the data must not change.
    pub(super) fn is_paused(&self, engine: &Engine, now: Moment) -> bool {
        engine.pause.is_on(now) && !self.moving.is_empty() && !self.has_lost_its_role(engine)
    }
}

/// By name, whatever the database.
#[derive(Default)]
pub struct KeysInTransit {
    keys: Mutex<HashSet<Box<[u8]>, ahash::RandomState>>,
    count: AtomicUsize,
}

impl KeysInTransit {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.count.load(Acquire) == 0
    }

    /// Whether a command names one of them, or may change keys that it does not name.
    pub fn concerns(&self, command: &Command, args: Args<'_>) -> bool {
        if self.is_empty() {
            return false;
        }
        let keys = self.keys.lock();
        let mut is_concerned = command.is(Flags::ALL_SHARDS) && command.is(Flags::WRITE | Flags::MAY_WRITE);
        command.find_keys(args, |index, _| is_concerned |= keys.contains(args[index]));
        is_concerned
    }

    fn change(&self, change: impl FnOnce(&mut HashSet<Box<[u8]>, ahash::RandomState>)) {
        let mut keys = self.keys.lock();
        change(&mut keys);
        keys.shrink_to_fit();
        self.count.store(keys.len(), Release);
    }
}

impl Ctx<'_> {
    /// Sends keys of the held shards and, unless they are only copied, deletes those that arrive.
    pub fn migrate(&mut self, shipment: Shipment, is_copy: bool, out: &mut Reply) -> Outcome {
        if self.is_nested() {
            return self.migrate_in_place(shipment, is_copy, out);
        }
        let names = || shipment.keys.iter().map(|(key, _)| key);
        let migration = Migration {
            command: self.command(),
            handle: self.client.handle.clone(),
            wants_reply: self.client.replies == Replies::On,
            db: self.client.db,
            moving: names().filter(|_| !is_copy).cloned().collect(),
            shards: names().fold(ShardSet::EMPTY, |set, key| set | ShardSet::of(self.engine.shard_of(key))),
            role_generation: self.engine.replication.upstream.lock().generation,
        };
        self.engine.in_transit.change(|keys| keys.extend(migration.moving.iter().cloned()));
        // Whoever was admitted earlier and waits for these latches must look again.
        self.readmit_clients();
        self.client.parked = Some(Parked::OnServer);
        self.local.migrations.push((migration, shipment));
        Ok(())
    }

    /// A transaction or a script is one step, so it keeps its latches while the core takes nested turns.
    fn migrate_in_place(&mut self, shipment: Shipment, is_copy: bool, out: &mut Reply) -> Outcome {
        let host = self.host.as_mut().ok_or(CommandError::Message("MIGRATE needs a client"))?;
        let Arrivals { keys, verdict } = host.ship(shipment);
        // Unlike other commands, it may fail after a change: what has arrived must not stay here too.
        if !is_copy {
            self.delete_moved(&keys);
        }
        verdict.map(|()| out.ok())
    }

    pub(super) fn end_migration(&mut self, ended: Box<(Migration, Arrivals)>) {
        let is_changed = ended.0.has_lost_its_role(self.engine);
        if ended.0.is_paused(self.engine, self.local.now) {
            return self.local.chores.push(Chore::EndMigration(ended));
        }
        let (migration, Arrivals { keys, mut verdict }) = *ended;
        if !migration.moving.is_empty() && is_changed {
            verdict =
                Err(CommandError::Message("The server's role changed during MIGRATE, so no key was deleted"));
        } else if !migration.moving.is_empty() {
            self.in_db(migration.db, |ctx| ctx.delete_moved(&keys));
        }
        self.engine.in_transit.change(|keys| migration.moving.iter().for_each(|key| _ = keys.remove(key)));
        self.finish();
        let mut reply = Reply::new(migration.handle.protocol());
        if let Err(error) = &verdict {
            self.stats.count_late_failure(migration.command, error);
        }
        match verdict {
            _ if !migration.wants_reply => {}
            Ok(()) => reply.ok(),
            Err(error) => reply.error(error.text()),
        }
        migration.handle.deliver(self.engine, &reply.bytes, self.gate, true);
    }

    fn delete_moved(&mut self, keys: &[Box<[u8]>]) {
        let mut effect = vec![&b"DEL"[..]];
        for key in keys {
            if self.delete(key) {
                self.changed(key, Event::DEL, 1);
                effect.push(key);
            }
        }
        if effect.len() > 1 {
            self.log_as(&effect);
        }
    }
}
