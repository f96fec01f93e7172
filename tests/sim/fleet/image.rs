//! Fingerprints of data, which do not depend on encodings or on the number of shards.

use std::hash::Hash;

use holdfast::internals::order::{Engine, Shard};
use holdfast::internals::script::HasScripts;
use holdfast::internals::store::value::{Stream, Value, ValueRef};

const HASHER: ahash::RandomState = ahash::RandomState::with_seeds(1, 2, 3, 4);
/// What each key counts towards `maxmemory`. With one size for all, a limit is a number of keys.
pub const KEY_BYTES: usize = 100;

/// A key, or a field of a hash, since those expire by themselves.
#[derive(Clone)]
struct Item {
    fingerprint: u64,
    expires_at: i64,
    /// Only for a trace.
    description: String,
}

#[derive(Clone, Default)]
pub struct Image {
    items: Vec<Item>,
    pub keys: usize,
}

impl Image {
    pub fn of_shard(shard: &Shard) -> Self {
        let mut image = Self::default();
        for (db, table) in shard.keys.tables().enumerate() {
            table.iter().for_each(|entry| image.add_key(db, entry.key(), entry.content(), entry.deadline()));
        }
        image
    }

    pub fn of_functions(engine: &Engine) -> Self {
        let mut image = Self::default();
        for source in engine.scripts().libraries.lock().iter() {
            image.add(source, None, || source.escape_ascii().to_string());
        }
        image
    }

    /// Each shard's, and then that of the functions.
    pub fn of_server(engine: &Engine) -> Vec<Self> {
        let shard = |index| Self::of_shard(&engine.latch_shard(index, false).expect("nothing is running"));
        (0..engine.shard_count()).map(shard).chain([Self::of_functions(engine)]).collect()
    }

    /// It leaves out what has expired by `horizon`, which one server may have removed and another not yet.
    pub fn fingerprint(&self, horizon: i64) -> u64 {
        self.live(horizon).fold(0, |sum, item| sum.wrapping_add(item.fingerprint))
    }

    fn live(&self, horizon: i64) -> impl Iterator<Item = &Item> {
        self.items.iter().filter(move |item| item.expires_at >= horizon)
    }

    fn add(&mut self, content: impl Hash, expires_at: Option<i64>, describe: impl FnOnce() -> String) {
        let description = if *crate::IS_TRACING { describe() } else { String::new() };
        self.items.push(Item {
            fingerprint: HASHER.hash_one(content),
            expires_at: expires_at.unwrap_or(i64::MAX),
            description,
        });
    }

    fn add_key(&mut self, db: usize, key: &[u8], value: ValueRef<'_>, deadline: Option<i64>) {
        self.keys += 1;
        let name = || format!("{db}/{} until {deadline:?}", key.escape_ascii());
        let content = match value {
            ValueRef::Value(Value::Hash(hash)) => {
                return hash.iter().for_each(|field| {
                    let content = (db, key, deadline, field.name, field.value, field.deadline);
                    let describe = || {
                        format!(
                            "{} {:?}",
                            name(),
                            (
                                field.name.escape_ascii().to_string(),
                                field.value.escape_ascii().to_string(),
                                field.deadline
                            )
                        )
                    };
                    self.add(content, deadline.into_iter().chain(field.deadline).min(), describe);
                });
            }
            ValueRef::Str(bytes) => ("string", HASHER.hash_one(bytes)),
            ValueRef::Value(Value::Text(text)) => ("string", HASHER.hash_one(&*text.slice(0..text.len()))),
            ValueRef::Value(Value::List(list)) => ("list", in_order(list.iter())),
            ValueRef::Value(Value::Set(set)) => {
                ("set", set.iter().fold(0, |sum, member| sum ^ HASHER.hash_one(&*member)))
            }
            // Adding zero drops the sign of -0, which Redis does not keep either.
            ValueRef::Value(Value::SortedSet(set)) => {
                ("zset", in_order(set.iter().map(|(member, score)| (member, (score + 0.0).to_bits()))))
            }
            ValueRef::Value(Value::Stream(stream)) => ("stream", HASHER.hash_one(describe_stream(stream))),
        };
        self.add((db, key, deadline, content), deadline, || match value {
            ValueRef::Value(Value::Stream(stream)) => format!("{} {}", name(), describe_stream(stream)),
            _ => format!("{} {:.400}", name(), format!("{value:?}")),
        });
    }
}

fn in_order(parts: impl Iterator<Item = impl Hash>) -> u64 {
    parts.fold(0, |so_far, part| HASHER.hash_one((so_far, part)))
}

/// All but the times at which consumers were last seen, which no server logs.
fn describe_stream(stream: &Stream) -> String {
    let entries = in_order(stream.iter().map(|entry| (entry.id.ms, entry.id.seq, in_order(entry.fields()))));
    let groups = stream.groups.iter().map(|(name, group)| {
        let pending =
            group.pending().iter().map(|(id, it)| (id, &it.owner, it.delivery.time, it.delivery.count));
        let consumers: Vec<_> = group.consumers().iter().map(|(name, _)| name).collect();
        (name, group.last_delivered, group.entries_read, pending.collect::<Vec<_>>(), consumers)
    });
    format!(
        "{:?}",
        (entries, stream.last_id, stream.max_deleted_id, stream.entries_added, groups.collect::<Vec<_>>())
    )
}

pub fn fingerprint<'a>(images: impl IntoIterator<Item = &'a Image>, horizon: i64) -> u64 {
    images.into_iter().fold(0, |sum, image| sum.wrapping_add(image.fingerprint(horizon)))
}

/// What only one of two states has. It is empty unless the run is traced.
pub fn differences(left: &[Image], right: &[Image], horizon: i64) -> String {
    let only = |own: &[Image], other: &[Image], sign: char| -> String {
        let is_shared = |item: &Item| {
            other.iter().flat_map(|it| it.live(horizon)).any(|it| it.fingerprint == item.fingerprint)
        };
        let items = own
            .iter()
            .flat_map(|image| image.live(horizon))
            .filter(|item| !is_shared(item) && *crate::IS_TRACING);
        items.map(|item| format!("\n{sign} {}", item.description)).collect()
    };
    only(left, right, '<') + &only(right, left, '>')
}
