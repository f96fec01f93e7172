//! Whole files through the encoder and the reader.

mod corpus;
mod damage;
mod round_trip;

use std::io::BufRead;

use super::*;
use crate::store::digest::DatasetDigest;
use crate::store::value::stream::{Delivery, Group, NodeLimits, Stream, StreamId};
use crate::store::value::{Hash, Limits, List, Set, SortedSet, Text, Value, ValueRef};

#[derive(Debug)]
struct Key {
    db: usize,
    name: Vec<u8>,
    value: Value,
    deadline: Option<i64>,
}

fn load(input: impl BufRead) -> Result<Vec<Key>, RdbError> {
    let (mut reader, mut keys) = (Reader::new(input, Limits::default())?, Vec::new());
    while let Some(record) = reader.next_record()? {
        if let Record::Key { db, key, value, deadline, .. } = record {
            let value = match value {
                Loaded::Str(bytes) => Text::from(bytes).into(),
                Loaded::Value(value) => value,
            };
            keys.push(Key { db, name: key.to_vec(), value, deadline });
        }
    }
    Ok(keys)
}

fn file(version: u16, records: &[u8]) -> Vec<u8> {
    let mut file = [&header(version), records, &[EOF]].concat();
    file.extend(Checksum::of(&file).value().to_le_bytes());
    file
}

/// Saves each value whole, or in steps of `step_bytes`.
fn save(keys: &mut [Key], compress: bool, step_bytes: Option<usize>) -> Vec<u8> {
    let (mut encoder, mut out) = (Encoder::new(compress), Vec::new());
    for key in keys {
        encoder.select_db(&mut out, key.db);
        let meta = KeyMeta { key: &key.name, deadline: key.deadline, ..KeyMeta::default() };
        match step_bytes {
            None => encoder.key(&mut out, &meta, ValueRef::Value(&key.value)),
            Some(budget) => {
                let mut rest = encoder.begin_key(&mut out, &meta, key.value.freeze(&Default::default()));
                while !encoder.step(&mut rest, &mut out, budget) {}
            }
        }
    }
    file(encoder.version(), &out)
}

fn digest(keys: &[Key]) -> String {
    let mut digest = DatasetDigest::default();
    keys.iter()
        .for_each(|key| digest.add(key.db, &key.name, ValueRef::Value(&key.value), key.deadline.is_some()));
    digest.finish().to_string()
}

/// What the digest leaves out: deadlines, and the counters and groups of streams.
fn undigested(keys: &[Key]) -> String {
    let mut facts = Vec::new();
    for key in keys {
        facts.push(format!("{:?}", key.deadline));
        if let Value::Hash(hash) = &key.value {
            let mut deadlines: Vec<_> = hash.iter().map(|field| (field.name, field.deadline)).collect();
            deadlines.sort();
            facts.push(format!("{deadlines:?}"));
        }
        let Value::Stream(stream) = &key.value else { continue };
        let counters = (stream.last_id, stream.max_deleted_id, stream.entries_added, stream.node_count());
        facts.push(format!("{counters:?}"));
        for (name, group) in stream.groups.iter() {
            facts.push(format!("{:?}", (name, group.last_delivered, group.entries_read)));
            facts.extend(group.pending().iter().map(|pending| format!("{pending:?}")));
            let consumers = group.consumers().iter();
            facts.extend(
                consumers.map(|(name, it)| format!("{:?}", (name, it.seen_time, it.pending().len()))),
            );
        }
    }
    facts.join("\n")
}

fn assert_same(left: &[Key], right: &[Key]) {
    assert_eq!(digest(left), digest(right));
    assert!(undigested(left) == undigested(right), "deadlines or stream groups differ");
}

/// One key of each type, with `count` elements of all shapes.
fn sample_keys(count: usize) -> Vec<Key> {
    let mut rng = fastrand::Rng::with_seed(count as u64);
    let limits = &Limits::default();
    let element = |index: usize| match index % 3 {
        0 => (index as i64 * -7919).pow(index as u32 % 2 + 1).to_string().into_bytes(),
        1 => format!("{index}-{}", "ab".repeat(index % 25)).into_bytes(),
        _ => format!("0{index}").into_bytes(),
    };
    let (mut list, mut set, mut sorted_set) = (List::default(), Set::default(), SortedSet::default());
    let (mut hash, mut timed, mut stream) = (Hash::default(), Hash::default(), Stream::default());
    let mut group = Group::new(StreamId::new(5, 5), Some(3));
    for consumer in [&b"ann"[..], b"bob", b"idle"] {
        group.add_consumer(consumer, 1000, None);
    }
    for index in 0..count {
        let (name, value) = (element(index), element(index + 1));
        list.push_back(&name, limits);
        set.insert(&name, limits);
        sorted_set.insert(&name, [rng.f64(), f64::INFINITY, -3.0][index % 3], limits);
        hash.insert(&name, &value, limits);
        timed.insert(&name, &value, limits);
        timed.set_deadline(&name, (index % 2 == 0).then(|| rng.i64(1..1 << 47)));
        let id = StreamId::new(index as u64 + 1, rng.u64(..));
        let fields = [if index % 5 == 4 { &name[..] } else { b"name" }, &value];
        stream.append(id, fields.into_iter(), NodeLimits::default());
        group.assign(id, [b"ann", b"bob"][index % 2], Delivery { time: rng.i64(0..), count: rng.u64(..9) });
    }
    let plain_stream = stream.clone();
    stream.delete(stream.first_id());
    stream.groups.insert(b"busy"[..].into(), group);
    stream.groups.insert(b"new"[..].into(), Group::new(StreamId::MIN, None));
    let noise: Vec<u8> = (0..count * 40).map(|_| rng.u8(..)).collect();
    let strings = [&noise[..], &b"the same again ".repeat(count * 3), b"-129", b""].map(Text::from);
    let collections = [list.into(), set.into(), sorted_set.into(), hash.into(), timed.into()];
    let streams = [stream, plain_stream, Stream::default()].map(Value::from);
    let values = strings.map(Value::from).into_iter().chain(collections).chain(streams);
    let key = |(index, value)| Key {
        db: index % 3,
        name: element(index),
        value,
        deadline: rng.bool().then_some(77),
    };
    values.enumerate().map(key).collect()
}
