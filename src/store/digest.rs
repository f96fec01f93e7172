//! The fingerprints of `DEBUG DIGEST` and `DEBUG DIGEST-VALUE`, equal to Redis 7.4's for equal data.
//!
//! They cover database numbers, keys, values and whether there is a deadline, but not when it is, nor a
//! stream's groups and counters. Parts with no order are combined by xor, so shards can be summed apart.

use std::collections::BTreeMap;
use std::fmt;

use sha1_smol::Sha1;

use super::value::{Value, ValueRef};
use crate::number::format_shortest;

/// Displays as forty hexadecimal digits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest([u8; 20]);

impl Digest {
    /// The digest of one value, without its key.
    pub fn of_value(value: ValueRef<'_>, has_deadline: bool) -> Self {
        let mut digest = Self::default();
        digest.mix_value(value, has_deadline);
        digest
    }

    fn sha1<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let mut sha1 = Sha1::new();
        pieces.into_iter().for_each(|piece| sha1.update(piece));
        Self(sha1.digest().bytes())
    }

    fn xor(&mut self, other: Self) {
        self.0.iter_mut().zip(other.0).for_each(|(byte, other)| *byte ^= other);
    }

    /// Adds `bytes` such that order does not matter.
    fn add(&mut self, bytes: &[u8]) {
        self.xor(Self::sha1([bytes]));
    }

    /// Adds `bytes` such that order matters.
    fn mix(&mut self, bytes: &[u8]) {
        self.mix_pieces([bytes]);
    }

    fn mix_pieces<'a>(&mut self, pieces: impl IntoIterator<Item = &'a [u8]>) {
        self.xor(Self::sha1(pieces));
        *self = Self::sha1([&self.0[..]]);
    }

    fn of_pair(first: &[u8], second: &[u8]) -> Self {
        let mut digest = Self::default();
        digest.mix(first);
        digest.mix(second);
        digest
    }

    fn mix_value(&mut self, value: ValueRef<'_>, has_deadline: bool) {
        self.mix(&redis_type_number(value).to_be_bytes());
        match value {
            ValueRef::Str(bytes) => self.mix(bytes),
            ValueRef::Value(Value::Text(text)) => self.mix_pieces(text.chunks()),
            ValueRef::Value(Value::List(list)) => list.iter().for_each(|element| self.mix(element)),
            ValueRef::Value(Value::Set(set)) => set.iter().for_each(|member| self.add(&member)),
            ValueRef::Value(Value::SortedSet(set)) => {
                set.iter()
                    .for_each(|(member, score)| self.add(&Self::of_pair(member, &format_shortest(score)).0));
            }
            ValueRef::Value(Value::Hash(hash)) => {
                for field in hash.iter() {
                    let mut pair = Self::of_pair(field.name, field.value);
                    if field.deadline.is_some() {
                        pair.add(b"!!hexpire!!");
                    }
                    self.add(&pair.0);
                }
            }
            ValueRef::Value(Value::Stream(stream)) => {
                for entry in stream.iter() {
                    self.mix(format!("{}.{}", entry.id.ms, entry.id.seq).as_bytes());
                    entry.fields().flat_map(<[_; 2]>::from).for_each(|string| self.mix(string));
                }
            }
        }
        if has_deadline {
            self.add(b"!!expire!!");
        }
    }
}

fn redis_type_number(value: ValueRef<'_>) -> u32 {
    match value {
        ValueRef::Str(_) | ValueRef::Value(Value::Text(_)) => 0,
        ValueRef::Value(Value::List(_)) => 1,
        ValueRef::Value(Value::Set(_)) => 2,
        ValueRef::Value(Value::SortedSet(_)) => 3,
        ValueRef::Value(Value::Hash(_)) => 4,
        ValueRef::Value(Value::Stream(_)) => 6,
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

/// Sums the keys of a whole data set, which may come in any order.
#[derive(Default)]
pub struct DatasetDigest {
    databases: BTreeMap<usize, Digest>,
}

impl DatasetDigest {
    pub fn add(&mut self, db: usize, key: &[u8], value: ValueRef<'_>, has_deadline: bool) {
        let mut digest = Digest::default();
        digest.mix(key);
        digest.mix_value(value, has_deadline);
        self.databases.entry(db).or_default().add(&digest.0);
    }

    pub fn finish(&self) -> Digest {
        let mut total = Digest::default();
        for (&db, &keys) in &self.databases {
            total.mix(&(db as u32).to_be_bytes());
            total.xor(keys);
        }
        total
    }
}
