//! One shard's capture, with the test in the writer's place.

use std::sync::Arc;

use super::*;
use crate::store::value::stream::{Delivery, Group, NodeLimits, StreamId};
use crate::store::value::{Hash, Limits, List, Set, SortedSet, Stream, Typed, Value};
use crate::store::{Entry, KeyHasher, Keyspace};

const KEY: &[u8] = b"k";

/// A keyspace whose only key has just been cut.
fn cut(value: Value, format: Format, compress: bool) -> (Keyspace, Capture, Arc<Snapshot>, u64) {
    let hasher = KeyHasher::new(&mut fastrand::Rng::with_seed(1));
    let (hash, mut keys) = (hasher.hash(KEY), Keyspace::new(1, hasher));
    keys.insert(0, hash, Entry::value(KEY, value, None));
    let cut = Cut {
        time: 0,
        is_durable: false,
        sequence: 0,
        changes: 0,
        keys: 1,
        preamble: (Vec::new(), 0),
        format,
        compress,
        checksum: false,
        usage: Usage::Nothing,
    };
    let snapshot = Arc::new(Snapshot::new(cut, 1));
    let capture = Capture::begin(snapshot.clone(), &mut keys);
    (keys, capture, snapshot, hash)
}

/// Each collection, with these elements.
fn collections(elements: &[&[u8]]) -> [Value; 5] {
    let limits = Limits::default();
    let (mut list, mut set, mut sorted, mut hash, mut stream): (List, Set, SortedSet, Hash, Stream) =
        Default::default();
    for (&element, number) in elements.iter().zip(1..) {
        list.push_back(element, &limits);
        set.insert(element, &limits);
        sorted.insert(element, 1.0, &limits);
        hash.insert(number.to_string().as_bytes(), element, &limits);
        stream.append(StreamId::new(number, 0), [b"f", element].into_iter(), NodeLimits::default());
    }
    [list.into(), set.into(), sorted.into(), hash.into(), stream.into()]
}

/// Takes the snapshot to its end, and returns the size of its largest piece.
fn finish(keys: &mut Keyspace, capture: &mut Capture, snapshot: &Snapshot) -> usize {
    let mut largest = 0;
    loop {
        let step = capture.step(keys);
        largest = snapshot.queue.lock().drain(..).map(|piece| piece.bytes.len()).fold(largest, usize::max);
        if step == Step::Done {
            return largest;
        }
    }
}

#[test]
fn a_huge_element_is_written_in_pieces() {
    let mut random = fastrand::Rng::with_seed(2);
    let huge: Vec<u8> = (0..1 << 15).flat_map(|_| [random.u128(..).to_le_bytes(); 2]).flatten().collect();
    let mut wide = Stream::default();
    wide.append(StreamId::new(1, 0), huge.chunks(16), NodeLimits::default());
    for (format, compress) in [(Format::Rdb, false), (Format::Rdb, true), (Format::Commands, false)] {
        for value in collections(&[b"before", &huge, b"after"]).into_iter().chain([wide.clone().into()]) {
            let name = format!("{value:?} as {format:?}");
            let (mut keys, mut capture, snapshot, _) = cut(value, format, compress);
            let largest = finish(&mut keys, &mut capture, &snapshot);
            assert!((PIECE_BYTES..PIECE_BYTES + (128 << 10)).contains(&largest), "{largest} bytes of {name}");
        }
    }
}

#[test]
fn one_huge_element_among_small_ones_is_counted_until_it_is_written() {
    let (huge, small) = (vec![b'x'; 9 << 20], (0..5000).map(|n| n.to_string()).collect::<Vec<_>>());
    let elements: Vec<&[u8]> = small.iter().map(String::as_bytes).chain([&huge[..]]).collect();
    for drops_key in [false, true] {
        for value in collections(&elements) {
            let name = format!("{value:?}");
            let (mut keys, mut capture, snapshot, hash) = cut(value, Format::Rdb, false);
            let slot = keys.table(0).find(hash, KEY).unwrap();
            match keys.value_mut(0, slot).unwrap() {
                _ if drops_key => drop(keys.remove(0, hash, slot)),
                Value::List(list) => list.remove_range(5000..5001, &Limits::default()),
                Value::Set(set) => assert!(set.remove(&huge)),
                Value::SortedSet(set) => assert!(set.remove(&huge).is_some()),
                Value::Hash(hash) => assert!(!hash.insert(b"5001", b"short", &Limits::default())),
                value => assert!(Stream::of_mut(value).unwrap().delete(StreamId::new(5001, 0))),
            }
            while capture.step(&mut keys) != Step::Waiting {}
            let held = keys.held_bytes();
            assert!((huge.len()..huge.len() + (1 << 20)).contains(&held), "{held} bytes of {name}");
            assert!(capture.is_behind(&keys), "{name}");
            finish(&mut keys, &mut capture, &snapshot);
            assert_eq!(keys.held_bytes(), 0, "{name}");
        }
    }
}

#[test]
fn pending_entries_that_only_the_snapshot_has_are_counted() {
    const PENDING: u64 = 10_000;
    let ids = || (1..=PENDING).map(|ms| StreamId::new(ms, 0));
    let changes: [&dyn Fn(&mut Stream); 3] = [
        &|stream| ids().for_each(|id| assert!(stream.group_mut(b"g").unwrap().acknowledge(id))),
        &|stream| assert!(stream.group_mut(b"g").unwrap().remove_consumer(b"c").is_some()),
        &|stream| assert!(stream.remove_group(b"g")),
    ];
    for change in changes {
        let (mut stream, mut group) = (Stream::default(), Group::new(StreamId::MIN, None));
        group.add_consumer(b"c", 0, None);
        ids().for_each(|id| group.assign(id, b"c", Delivery { time: 0, count: 1 }));
        stream.groups.insert(b"g"[..].into(), group);
        let (mut keys, _capture, _, hash) = cut(stream.into(), Format::Rdb, false);
        let slot = keys.table(0).find(hash, KEY).unwrap();
        change(keys.value_mut(0, slot).and_then(Stream::of_mut).unwrap());
        assert!((60..70).contains(&(keys.held_bytes() as u64 / PENDING)), "{}", keys.held_bytes());
    }
}
