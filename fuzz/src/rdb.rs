//! An RDB file or a `RESTORE` payload is refused, or gives values that survive being written and read again.
//! Each input is also tried with a right checksum, so that the decoders behind that check are reached.

use holdfast::internals::persist::rdb::{self, Checksum, Encoder, KeyMeta, Reader, Record};
use holdfast::internals::store::digest::Digest;
use holdfast::internals::store::value::stream::{Delivery, Group, NodeLimits, StreamId};
use holdfast::internals::store::value::{Hash, Limits, List, Set, SortedSet, Stream, Text, Value, ValueRef};

fn check_value(value: ValueRef<'_>, limits: Limits) {
    let restored = rdb::restore(&rdb::dump(value, true), limits).expect("a dump can be restored");
    assert_eq!(Digest::of_value(ValueRef::Value(&restored), false), Digest::of_value(value, false));
}

fn check_file(file: &[u8], limits: Limits) {
    let Ok(mut reader) = Reader::new(file, limits) else { return };
    while let Ok(Some(record)) = reader.next_record() {
        if let Record::Key { value, .. } = record {
            check_value(value.as_ref(), limits);
        }
    }
    assert!(reader.offset() <= file.len() as u64);
}

pub fn check(input: &[u8]) {
    let mut limits = Limits::default();
    // Small inputs must reach the large forms of the values too.
    if input.len() % 2 == 1 {
        limits.list_max_listpack_size = 2;
        limits.hash_max_listpack_entries = 2;
        limits.set_max_intset_entries = 2;
        limits.set_max_listpack_entries = 2;
        limits.zset_max_listpack_entries = 2;
    }
    check_file(input, limits);
    let payload = [input, &Checksum::of(input).value().to_le_bytes()].concat();
    for payload in [input, &payload] {
        if let Ok(value) = rdb::restore(payload, limits) {
            check_value(ValueRef::Value(&value), limits);
        }
        if let Ok(sources) = rdb::restore_functions(payload) {
            let again = rdb::dump_functions(sources.iter().map(Vec::as_slice), true);
            assert_eq!(rdb::restore_functions(&again).expect("a dump can be restored"), sources);
        }
    }
}

fn values() -> Vec<Value> {
    let limits = &Limits::default();
    let (mut list, mut set, mut sorted_set) = (List::default(), Set::default(), SortedSet::default());
    let (mut hash, mut stream, mut group) =
        (Hash::default(), Stream::default(), Group::new(StreamId::MIN, None));
    group.add_consumer(b"reader", 1000, None);
    for (index, element) in [&b"-70000"[..], b"12", b"word"].into_iter().enumerate() {
        list.push_back(element, limits);
        set.insert(element, limits);
        sorted_set.insert(element, index as f64 / 3.0, limits);
        hash.insert(element, element, limits);
        let id = StreamId::new(index as u64 + 1, 7);
        stream.append(id, [&b"field"[..], element].into_iter(), NodeLimits::default());
        group.assign(id, b"reader", Delivery { time: 1000, count: 1 });
    }
    stream.groups.insert(b"group"[..].into(), group);
    let mut timed = hash.clone();
    timed.set_deadline(b"word", Some(1 << 41));
    let text = Text::from(&b"again and ".repeat(9)[..]);
    vec![text.into(), list.into(), set.into(), sorted_set.into(), hash.into(), timed.into(), stream.into()]
}

pub fn samples() -> Vec<Vec<u8>> {
    let (mut encoder, mut records, mut samples) = (Encoder::new(true), Vec::new(), Vec::new());
    encoder.aux(&mut records, b"ctime", b"1700000000");
    encoder.function(&mut records, b"#!lua name=library");
    for (db, value) in values().iter().enumerate() {
        let meta = KeyMeta { key: b"key", deadline: Some(1 << 41), ..KeyMeta::default() };
        encoder.select_db(&mut records, db);
        encoder.key(&mut records, &meta, ValueRef::Value(value));
        let payload = rdb::dump(ValueRef::Value(value), true);
        samples.push(payload[..payload.len() - size_of::<u64>()].to_vec());
    }
    samples.push([&rdb::header(encoder.version())[..], &records, &[rdb::EOF], &[0; 8]].concat());
    samples
}
