//! What the encoder writes, the reader gives back.

use std::io::{BufReader, Read};

use super::*;

#[test]
fn every_type_survives_whole_and_in_steps() {
    for count in [1, 20, 4000] {
        let mut keys = sample_keys(count);
        for (compress, step_bytes) in [(true, None), (false, None), (true, Some(1)), (false, Some(10_000))] {
            let file = save(&mut keys, compress, step_bytes);
            assert_same(&load(&file[..]).unwrap(), &keys);
        }
    }
}

#[test]
fn a_step_writes_a_bounded_amount() {
    for mut key in sample_keys(20_000) {
        let (mut encoder, mut out) = (Encoder::new(false), Vec::new());
        let mut rest =
            encoder.begin_key(&mut out, &KeyMeta::default(), key.value.freeze(&Default::default()));
        while !encoder.step(&mut rest, &mut out, 4096) {
            assert!(out.len() <= 2 * Text::CHUNK_BYTES, "{:?} wrote {}", key.value, out.len());
            out.clear();
        }
        assert!(out.len() <= 2 * Text::CHUNK_BYTES);
    }
}

#[test]
fn the_version_rises_only_for_data_that_needs_it() {
    let mut keys = sample_keys(3);
    let versions: Vec<_> = keys.chunks_mut(1).map(|key| save(key, true, None)[..9].to_vec()).collect();
    assert_eq!(versions, [9, 9, 9, 9, 9, 9, 9, 9, 12, 10, 9, 9].map(header));
}

#[test]
fn a_small_sorted_set_keeps_a_negative_zero_that_it_was_loaded_with() {
    let mut set = SortedSet::default();
    set.insert_verbatim(b"m", -0.0, &Limits::default());
    let restored = restore(&dump(ValueRef::Value(&set.into()), true), Limits::default());
    let Ok(Value::SortedSet(restored)) = restored else { panic!("not a sorted set") };
    assert!(restored.score(b"m").unwrap().is_sign_negative());
}

#[test]
fn records_and_attributes_come_back_in_order() {
    let (mut encoder, mut out) = (Encoder::new(true), Vec::new());
    encoder.aux(&mut out, b"ctime", b"12345");
    encoder.function(&mut out, b"#!lua name=lib");
    encoder.select_db(&mut out, 300);
    encoder.resize_db(&mut out, 2, 1);
    let meta = KeyMeta { key: b"a", deadline: Some(9), idle_seconds: Some(70_000), frequency: Some(200) };
    encoder.key(&mut out, &meta, ValueRef::Str(b"x"));
    out.extend(b"\xfc\x01\0\0\0\0\0\0\0\x01\x05empty\0");
    encoder.key(&mut out, &KeyMeta { key: b"b", ..KeyMeta::default() }, ValueRef::Str(b"y"));
    out.extend(b"\xfd\x02\0\0\0\0\x01c\x01z");

    let file = file(encoder.version(), &out);
    let mut reader = Reader::new(&file[..], Limits::default()).unwrap();
    assert_eq!(reader.version(), 10);
    let key = |key, value, deadline, idle_seconds, frequency| {
        Some(Record::Key { db: 300, key, value: Loaded::Str(value), deadline, idle_seconds, frequency })
    };
    for expected in [
        Some(Record::Aux { name: b"ctime", value: b"12345" }),
        Some(Record::Function(b"#!lua name=lib")),
        Some(Record::Size { db: 300, keys: 2 }),
        key(b"a", b"x", Some(9), Some(70_000), Some(200)),
        key(b"b", b"y", None, None, None),
        key(b"c", b"z", Some(2000), None, None),
        None,
        None,
    ] {
        assert_eq!(format!("{:?}", reader.next_record().unwrap()), format!("{expected:?}"));
    }
}

#[test]
fn what_follows_the_checksum_is_left_unread_at_any_buffer_size() {
    let mut keys = sample_keys(10);
    let file = save(&mut keys, true, None);
    let with_tail = [&file[..], b"*1\r\n"].concat();
    for capacity in [1, 2, 7, 64, file.len(), 1 << 16] {
        let mut input = BufReader::with_capacity(capacity, &with_tail[..]);
        assert_same(&load(&mut input).unwrap(), &keys);
        assert_eq!(input.bytes().map(Result::unwrap).collect::<Vec<_>>(), b"*1\r\n");
    }
}

#[test]
fn a_payload_restores_what_was_dumped() {
    let keys = sample_keys(150);
    let mut restored = sample_keys(150);
    for key in &mut restored {
        key.value = restore(&dump(ValueRef::Value(&key.value), true), Limits::default()).unwrap();
    }
    assert_same(&restored, &keys);
    let Value::Stream(stream) = &restored[9].value else { panic!("not the stream with groups") };
    assert_eq!(stream.groups.first().unwrap().1.consumers().first().unwrap().1.active_time, None);

    let libraries = [&b"#!lua name=a"[..], b"#!lua name=b"];
    assert_eq!(restore_functions(&dump_functions(libraries, true)).unwrap(), libraries);
}
