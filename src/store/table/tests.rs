use std::collections::{HashMap, HashSet};

use super::*;

fn put(table: &mut Table, key: &[u8], deadline: Option<i64>) {
    let hash = table.hasher.hash(key);
    match table.find(hash, key) {
        Some(slot) => table.update(slot, |entry| entry.set_deadline(deadline)),
        None => drop(table.insert(hash, Entry::string(key, b"v", deadline))),
    }
}

fn delete(table: &mut Table, key: &[u8]) -> bool {
    let hash = table.hasher.hash(key);
    table.find(hash, key).map(|slot| table.remove(hash, slot)).is_some()
}

#[test]
fn it_agrees_with_a_map_and_a_sweep_finds_what_expired() {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut table, mut model) = (Table::new(KeyHasher::new(&mut random)), HashMap::new());
    for (now, inserts_in_ten) in [(100, 9), (200, 1), (300, 7), (400, 0)] {
        for _ in 0..20_000 {
            let key = random.u16(..6000).to_le_bytes();
            if random.u8(..10) < inserts_in_ten {
                let deadline = random.bool().then(|| random.i64(..1000).max(random.i64(0..1000)));
                put(&mut table, &key, deadline);
                model.insert(key, deadline);
            } else {
                assert_eq!(delete(&mut table, &key), model.remove(&key).is_some());
            }
        }
        while table.may_have_expired(now) {
            let mut due = Vec::new();
            table.collect_due(now, &mut due);
            assert!(due.iter().all(|key| delete(&mut table, key)));
        }
        model.retain(|_, deadline| deadline.is_none_or(|time| time >= now));
        assert_eq!((table.len(), table.deadlines().0), (model.len(), model.values().flatten().count()));
        assert!(table.iter().all(|entry| model[entry.key()] == entry.deadline()));
        assert_eq!(table.random(&mut random, |_| true).is_some(), !model.is_empty());
    }
}

#[test]
fn a_scan_gives_each_lasting_key_once_while_the_table_grows_and_shrinks() {
    let mut table = Table::new(KeyHasher::new(&mut fastrand::Rng::with_seed(2)));
    (0..2000u16).for_each(|key| put(&mut table, &key.to_le_bytes(), None));
    let (mut cursor, mut seen, mut step) = (Some(0), HashSet::new(), 0u32);
    while let Some(at) = cursor {
        cursor = table.scan(at, |entry| assert!(seen.insert(entry.key().to_vec())));
        for passing in (0..200).map(|offset| (step % 100 * 200 + offset).to_le_bytes()) {
            if step < 100 { put(&mut table, &passing, None) } else { _ = delete(&mut table, &passing) }
        }
        step += 1;
    }
    assert_eq!(seen.iter().filter(|key| key.len() == 2).count(), 2000);
}

#[test]
fn reserved_room_holds_the_keys_and_goes_back_if_they_do_not_come() {
    let new = || Table::new(KeyHasher::new(&mut fastrand::Rng::with_seed(3)));
    for count in [0, 10, 20_000u32] {
        let (mut reserved, mut grown) = (new(), new());
        reserved.reserve(20_000);
        for table in [&mut reserved, &mut grown] {
            (0..count).for_each(|key| put(table, &key.to_le_bytes(), None));
        }
        reserved.shrink_to_fit();
        assert!(reserved.overhead_bytes() <= grown.overhead_bytes() + 4096, "{count} keys");
        assert!((0..count).all(|key| delete(&mut reserved, &key.to_le_bytes())) && reserved.is_empty());
    }
}
