//! Seeded runs of each type against a plain model, with frozen copies checked long after they were taken.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use fastrand::Rng;

use super::*;

type Bytes = Vec<u8>;

/// Steps per run: enough for three levels of tree and several hundred buckets.
const STEPS: usize = 24_000;

/// A value under test beside the model that it must agree with.
trait Subject: Default {
    type Contents: PartialEq;

    fn value(&self) -> Value;
    fn freeze(&mut self) -> Value;
    fn expected(&self) -> Self::Contents;
    fn read(value: &Value) -> Self::Contents;
    fn drain(value: Value) -> Self::Contents;
    /// Makes one random change, which adds with probability `growth`. Names are drawn from `0..names`.
    fn step(&mut self, rng: &mut Rng, growth: f64, names: usize);
}

/// Grows the subject and shrinks it again, at sizes on both sides of the packed limits.
fn check<S: Subject>() {
    for (seed, names) in [(1, 12), (2, 100), (3, 700), (4, 20_000)] {
        let (mut rng, mut subject) = (Rng::with_seed(seed), S::default());
        let mut frozen = None;
        let steps = STEPS.min(names * 20);
        for step in 0..steps {
            subject.step(&mut rng, if step < steps / 2 { 0.9 } else { 0.1 }, names);
            if step % (steps / 12) != 0 {
                continue;
            }
            assert!(S::read(&subject.value()) == subject.expected(), "seed {seed}, step {step}");
            if let Some((copy, expected)) = frozen.replace((subject.freeze(), subject.expected())) {
                assert!(S::read(&copy) == expected, "frozen copy, seed {seed}, step {step}");
                assert!(S::drain(copy) == expected, "drained copy, seed {seed}, step {step}");
            }
        }
    }
}

/// Decimal for most names, so that small sets stay integers for a while; now and then too long to be inline.
fn name(rng: &mut Rng, names: usize) -> Bytes {
    match rng.usize(..names) {
        number if number % 50 == 49 => format!("{number:x>40}").into(),
        number => (number as i64 * if number % 3 == 0 { -100_003 } else { 1 }).to_string().into(),
    }
}

macro_rules! value_access {
    () => {
        fn value(&self) -> Value {
            self.0.clone().into()
        }

        fn freeze(&mut self) -> Value {
            self.0.freeze(&Default::default()).into()
        }
    };
}

impl Subject for (List, VecDeque<Bytes>) {
    type Contents = VecDeque<Bytes>;
    value_access!();

    fn expected(&self) -> Self::Contents {
        self.1.clone()
    }

    fn read(value: &Value) -> Self::Contents {
        List::of(value).unwrap().iter().map(Vec::from).collect()
    }

    fn drain(mut value: Value) -> Self::Contents {
        let mut seen = VecDeque::new();
        while !List::of_mut(&mut value).unwrap().drain_chunk(|element| seen.push_back(element.to_vec())) {}
        seen
    }

    fn step(&mut self, rng: &mut Rng, growth: f64, names: usize) {
        let ((list, model), limits) = (self, &Limits::default());
        let copies = [1, 1, 1, 30, if rng.u8(..20) == 0 { 2000 } else { 1 }][rng.usize(..5)];
        let element = name(rng, names).repeat(copies);
        let index = [0, model.len(), rng.usize(..=model.len())][rng.usize(..3)];
        let range = index.saturating_sub(1)..model.len().min(index + rng.usize(..3));
        assert!(list.range(range.clone()).rev().eq(model.range(range.clone()).rev()));
        if rng.f64() < growth {
            list.insert(index, &element, limits);
            model.insert(index, element);
        } else if index < model.len() && rng.u8(..4) == 0 {
            list.set(index, &element, limits);
            model[index] = element;
        } else if model.len() < 500 && rng.bool() {
            let (from, count) = (if rng.bool() { End::Head } else { End::Tail }, rng.usize(..4));
            let mut found: Vec<_> = (0..model.len()).filter(|&at| model[at] == element).collect();
            let spared = found.len().saturating_sub(count);
            found.drain(if from == End::Head { found.len() - spared..found.len() } else { 0..spared });
            assert_eq!(list.remove_matching(&element, from, count, limits), found.len());
            found.iter().rev().for_each(|&at| drop(model.remove(at)));
        } else {
            list.remove_range(range.clone(), limits);
            model.drain(range);
        }
        assert_eq!(list.len(), model.len());
    }
}

impl Subject for (Set, BTreeSet<Bytes>) {
    type Contents = Vec<Bytes>;
    value_access!();

    fn expected(&self) -> Self::Contents {
        self.1.iter().cloned().collect()
    }

    fn read(value: &Value) -> Self::Contents {
        sorted(Set::of(value).unwrap().iter().map(|member| member.to_vec()).collect())
    }

    fn drain(mut value: Value) -> Self::Contents {
        let mut seen = Vec::new();
        while !Set::of_mut(&mut value).unwrap().drain_chunk(|member| seen.push(member.to_vec())) {}
        sorted(seen)
    }

    fn step(&mut self, rng: &mut Rng, growth: f64, names: usize) {
        let (set, model) = self;
        let member = name(rng, names);
        assert_eq!(set.contains(&member), model.contains(&member));
        if rng.f64() < growth {
            assert_eq!(set.insert(&member, &Limits::default()), model.insert(member));
        } else {
            let member = set.random(rng).filter(|_| rng.u8(..8) > 0).map_or(member, |member| member.to_vec());
            assert_eq!(set.remove(&member), model.remove(&member));
        }
        assert_eq!(set.len(), model.len());
    }
}

fn owned(field: Field<'_>) -> (Bytes, (Bytes, Option<i64>)) {
    (field.name.into(), (field.value.into(), field.deadline))
}

impl Subject for (Hash, BTreeMap<Bytes, (Bytes, Option<i64>)>) {
    type Contents = Vec<(Bytes, (Bytes, Option<i64>))>;
    value_access!();

    fn expected(&self) -> Self::Contents {
        self.1.clone().into_iter().collect()
    }

    fn read(value: &Value) -> Self::Contents {
        let hash = Hash::of(value).unwrap();
        assert_eq!(value.next_field_deadline(), hash.iter().filter_map(|field| field.deadline).min());
        assert_eq!(hash.count_expired(500), hash.iter().filter(|field| field.is_expired(500)).count());
        sorted(hash.iter().map(owned).collect())
    }

    fn drain(mut value: Value) -> Self::Contents {
        let mut seen = Vec::new();
        let hash = Hash::of_mut(&mut value).unwrap();
        while !hash.drain_chunk(|[name, value], deadline| {
            seen.push(owned(Field { name: &name, value: &value, deadline }))
        }) {}
        sorted(seen)
    }

    fn step(&mut self, rng: &mut Rng, growth: f64, names: usize) {
        let ((hash, model), limits) = (self, &Limits::default());
        let (field, value) = (name(rng, names), name(rng, names));
        assert_eq!(hash.get(&field).map(|field| owned(field).1).as_ref(), model.get(&field));
        match (rng.f64() < growth, rng.u8(..4)) {
            (true, 0) => {
                assert_eq!(hash.insert_keeping_deadline(&field, &value, limits), !model.contains_key(&field));
                model.entry(field).or_default().0 = value;
            }
            (true, 1) => {
                let deadline = rng.bool().then(|| rng.i64(0..1000));
                let exists = model.get_mut(&field).map(|entry| entry.1 = deadline).is_some();
                assert_eq!(hash.set_deadline(&field, deadline), exists);
            }
            (true, _) => {
                assert_eq!(hash.insert(&field, &value, limits), model.insert(field, (value, None)).is_none());
            }
            (false, 0) => {
                let now = rng.i64(0..100);
                for gone in hash.remove_expired(now, 2) {
                    assert!(model.remove(&gone).unwrap().1.unwrap() < now);
                }
            }
            (false, _) => {
                let field = hash.random(rng).map_or(field, |field| field.name.into());
                assert_eq!(hash.remove(&field), model.remove(&field).is_some());
            }
        }
        assert_eq!(hash.len(), model.len());
    }
}

/// The model is the members in order, and their scores by name.
impl Subject for (SortedSet, Vec<(f64, Bytes)>, BTreeMap<Bytes, f64>) {
    type Contents = Vec<(f64, Bytes)>;
    value_access!();

    fn expected(&self) -> Self::Contents {
        self.1.clone()
    }

    fn read(value: &Value) -> Self::Contents {
        SortedSet::of(value).unwrap().iter().map(|(member, score)| (score, member.into())).collect()
    }

    fn drain(mut value: Value) -> Self::Contents {
        let (mut seen, set) = (Vec::new(), SortedSet::of_mut(&mut value).unwrap());
        while !set.drain_chunk(|member, score| seen.push((score, member.to_vec()))) {}
        sorted(seen)
    }

    fn step(&mut self, rng: &mut Rng, growth: f64, names: usize) {
        let (set, order, scores) = self;
        let member = name(rng, names);
        let score = [7.0, rng.f64(), rng.i64(-300..300) as f64, 1e17, f64::NEG_INFINITY][rng.usize(..5)];
        let rank_at =
            |order: &[(f64, Bytes)], score| order.partition_point(|(s, m)| (*s, m) < (score, &member));
        let found = scores.get(&member).map(|&score| (rank_at(order, score), score));
        assert_eq!(set.rank(&member), found);
        assert_eq!(set.count_by_score(|other| other <= score), order.partition_point(|(s, _)| *s <= score));
        let is_growing = rng.f64() < growth;
        if !is_growing && rng.bool() {
            let start = rng.usize(..=order.len());
            let ranks = start..order.len().min(start + rng.usize(..5));
            set.remove_range(ranks.clone());
            order.drain(ranks).for_each(|(_, member)| assert!(scores.remove(&member).is_some()));
            return;
        }
        found.map(|(rank, _)| order.remove(rank));
        if is_growing {
            assert_eq!(set.insert(&member, score, &Limits::default()), scores.insert(member.clone(), score));
            order.insert(rank_at(order, score), (score, member));
        } else {
            assert_eq!(set.remove(&member), scores.remove(&member));
        }
    }
}

impl Subject for (Text, Bytes) {
    type Contents = Bytes;
    value_access!();

    fn expected(&self) -> Bytes {
        self.1.clone()
    }

    fn read(value: &Value) -> Bytes {
        Str::Text(Text::of(value).unwrap()).to_cow().into()
    }

    fn drain(mut value: Value) -> Bytes {
        let mut seen = Vec::new();
        while !Text::of_mut(&mut value).unwrap().drain_chunk(|chunk| seen.extend_from_slice(chunk)) {}
        seen
    }

    fn step(&mut self, rng: &mut Rng, _: f64, names: usize) {
        let (text, model) = self;
        let len = if rng.u8(..) == 0 { 2 * Text::CHUNK_BYTES } else { 9 };
        let (offset, bytes) = (rng.usize(..names * 30), vec![rng.u8(..); rng.usize(..len)]);
        let range = offset..offset + bytes.len();
        assert_eq!(text.byte(offset), model.get(offset).copied());
        assert_eq!(text.slice(range.clone()), Str::Flat(model).slice(range.clone()));
        text.write(offset, &bytes);
        model.resize(model.len().max(range.end), 0);
        model[range].copy_from_slice(&bytes);
    }
}

fn sorted<T: PartialOrd>(mut items: Vec<T>) -> Vec<T> {
    items.sort_by(|a, b| a.partial_cmp(b).unwrap());
    items
}

#[test]
fn lists_follow_their_model() {
    check::<(List, _)>();
}

#[test]
fn sets_follow_their_model() {
    check::<(Set, _)>();
}

#[test]
fn hashes_follow_their_model() {
    check::<(Hash, _)>();
}

#[test]
fn sorted_sets_follow_their_model() {
    check::<(SortedSet, _, _)>();
}

#[test]
fn long_strings_follow_their_model() {
    check::<(Text, _)>();
}

fn member(number: usize) -> Bytes {
    format!("m{number}").into()
}

fn set_of(members: Range<usize>) -> Set {
    let mut set = Set::default();
    members.for_each(|number| assert!(set.insert(&member(number), &Limits::default())));
    set
}

#[test]
fn a_scan_misses_nothing_while_the_table_grows_and_shrinks() {
    const STABLE: usize = 300;
    let (mut set, mut rng) = (set_of(0..STABLE), Rng::with_seed(5));
    for _ in 0..4 {
        let (mut seen, mut cursor) = (BTreeSet::new(), 0);
        loop {
            cursor = set.scan(cursor, 1, |member| _ = seen.insert(member.to_vec()));
            if cursor == 0 {
                break;
            }
            let (len, target) = (set.len(), STABLE + rng.usize(..1500));
            (len..target).for_each(|number| assert!(set.insert(&member(number), &Limits::default())));
            (target..len).for_each(|number| assert!(set.remove(&member(number))));
        }
        assert!((0..STABLE).all(|number| seen.contains(&member(number))));
    }
}

#[test]
fn a_scan_of_a_still_table_repeats_nothing() {
    for len in [129, 1000, 1024, 1025] {
        let (set, mut seen) = (set_of(0..len), 0);
        assert_eq!(set.scan(0, usize::MAX, |_| seen += 1), 0);
        assert_eq!(seen, len);
    }
}

#[test]
fn random_members_are_equally_likely() {
    // Six buckets, of which two are twice as full as the rest.
    let (set, mut rng) = (set_of(0..190), Rng::with_seed(6));
    let mut counts = BTreeMap::<Bytes, f64>::new();
    (0..190 * 200).for_each(|_| *counts.entry(set.random(&mut rng).unwrap().to_vec()).or_default() += 1.0);
    let chi_square: f64 = counts.values().map(|count| (count - 200.0).powi(2) / 200.0).sum();
    assert!(counts.len() == 190 && chi_square < 350.0, "{chi_square}");
}

#[test]
fn a_write_displaces_one_chunk_and_the_drain_frees_it_first() {
    let mut live = Value::from(set_of(0..20_000));
    let mut frozen = live.freeze(&Default::default());
    assert_eq!(frozen.displaced_bytes(), 0);
    Set::of_mut(&mut live).unwrap().remove(&member(7));
    assert!((1..4096).contains(&frozen.displaced_bytes()));
    let mut first = Vec::new();
    Set::of_mut(&mut frozen).unwrap().drain_chunk(|member| first.push(member.to_vec()));
    assert!(first.contains(&member(7)));
    Set::of_mut(&mut frozen).unwrap().drain_chunk(|_| {});
    assert_eq!(frozen.displaced_bytes(), 0);
}

#[test]
fn a_push_beside_a_huge_element_does_not_copy_it() {
    let (mut list, limits) = (List::default(), Limits::default());
    list.push_back(&vec![0; 1 << 20], &limits);
    let frozen = list.freeze(&Default::default());
    list.push(End::Head, b"a", &limits);
    list.push(End::Tail, b"z", &limits);
    assert_eq!(frozen.displaced_bytes(), 0);
    assert_eq!(list.get(1).unwrap().as_ptr(), frozen.get(0).unwrap().as_ptr());
}

#[test]
fn a_large_value_is_released_in_steps_and_a_shared_one_is_left_whole() {
    let mut set = SortedSet::default();
    (0..20_000).for_each(|number| _ = set.insert(&member(number), number as f64, &Limits::default()));
    let mut value = Value::from(set);
    assert!(value.clone().release_some());
    assert_eq!(SortedSet::of(&value).unwrap().iter().count(), 20_000);
    assert!((10..100).contains(&(0..).take_while(|_| !value.release_some()).count()));
}

#[test]
fn small_collections_keep_the_order_that_redis_gives() {
    let (mut set, limits) = (Set::default(), Limits::default());
    let members = |set: &Set| set.iter().map(|member| member.to_vec()).collect::<Vec<_>>().join(&b' ');
    ["5", "-9223372036854775808", "300"].iter().for_each(|member| _ = set.insert(member.as_bytes(), &limits));
    assert_eq!((set.encoding(), members(&set)), ("intset", b"-9223372036854775808 5 300".into()));
    ["a", "1"].iter().for_each(|member| _ = set.insert(member.as_bytes(), &limits));
    assert_eq!((set.encoding(), members(&set)), ("listpack", b"-9223372036854775808 5 300 a 1".into()));

    let mut hash = Hash::default();
    [b"c", b"a", b"b"].iter().for_each(|name| _ = hash.insert(*name, b"", &limits));
    hash.set_deadline(b"a", Some(20));
    hash.set_deadline(b"b", Some(10));
    assert_eq!(hash.iter().map(|field| field.name).collect::<Vec<_>>(), [b"b", b"a", b"c"]);
}
