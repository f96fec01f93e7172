//! Hashes, whose fields may each have a deadline in Unix milliseconds.
//!
//! | Form | Holds | Order |
//! |---|---|---|
//! | packed | rows of name and value | arrival |
//! | timed | rows of name, value and deadline (empty for none) | soonest deadline first, then the rest |
//! | large | a table, and a ranking of the fields that have deadlines | none |
//!
//! A hash has no clock: a field past its deadline stays until it is removed, and callers hide it.

use either::Either;

use super::blob::Blob;
use super::limits::PACKED_BYTES_MAX;
use super::packed::{Packed, Span, narrow_width, widen};
use super::ranking::Ranking;
use super::table::{Entry, Table};
use super::{Element, Limits, Tally};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field<'a> {
    pub name: &'a [u8],
    pub value: &'a [u8],
    pub deadline: Option<i64>,
}

impl<'a> Field<'a> {
    /// A field lives through the millisecond of its deadline, as a key does.
    pub fn is_expired(&self, now: i64) -> bool {
        self.deadline.is_some_and(|deadline| deadline < now)
    }

    fn from_pair([name, value]: [&'a [u8]; 2]) -> Self {
        Self { name, value, deadline: None }
    }

    fn from_triple([name, value, deadline]: [&'a [u8]; 3]) -> Self {
        Self { name, value, deadline: (!deadline.is_empty()).then(|| widen(deadline)) }
    }
}

#[derive(Clone)]
struct Pair {
    name: Blob,
    value: Blob,
}

impl Entry for Pair {
    fn key(&self) -> &[u8] {
        &self.name
    }

    fn blobs(&self) -> impl Iterator<Item = &Blob> {
        [&self.name, &self.value].into_iter()
    }
}

impl Pair {
    fn field(&self, deadlines: &Option<Box<Ranking>>) -> Field<'_> {
        let deadline = deadlines.as_ref().and_then(|deadlines| deadlines.score(&self.name));
        Field { name: &self.name, value: &self.value, deadline: deadline.map(|deadline| deadline as i64) }
    }
}

#[derive(Clone, Default)]
struct Large {
    pairs: Table<Pair>,
    deadlines: Option<Box<Ranking>>,
}

impl Large {
    fn set_value(&mut self, name: &[u8], value: &[u8]) -> bool {
        match self.pairs.slot(name).replace_blob(|pair| &mut pair.value, value) {
            Ok(()) => false,
            Err(slot) => {
                slot.fill(Pair { name: name.into(), value: value.into() });
                true
            }
        }
    }

    fn set_deadline(&mut self, name: &[u8], deadline: Option<i64>) {
        if let Some(deadline) = deadline {
            self.deadlines.get_or_insert_default().insert(name, deadline as f64);
        } else if let Some(deadlines) = &mut self.deadlines {
            deadlines.remove(name);
            if deadlines.len() == 0 {
                deadlines.disown();
                self.deadlines = None;
            }
        }
    }
}

#[derive(Clone)]
enum Form {
    Packed(Packed),
    Timed(Box<Packed>),
    Large(Box<Large>),
}

#[derive(Clone)]
pub struct Hash(Form);

impl Default for Hash {
    fn default() -> Self {
        Self(Form::Packed(Packed::default()))
    }
}

fn find_timed<'a>(rows: &'a Packed, name: &[u8]) -> Option<(Span, Field<'a>)> {
    rows.find_row(|[other, _, _]| *other == name).map(|(span, row)| (span, Field::from_triple(row)))
}

fn splice_timed(rows: &mut Packed, span: Span, field: Field<'_>) {
    let deadline = field.deadline.unwrap_or(0).to_le_bytes();
    rows.splice(span, &[field.name, field.value, &deadline[..field.deadline.map_or(0, narrow_width)]]);
}

impl Hash {
    /// The latest deadline that a field may have, as in Redis. It is exact as a score.
    pub const DEADLINE_MAX: i64 = (1 << 48) - 1;

    /// Counts expired fields too.
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(rows) => rows.len() / 2,
            Form::Timed(rows) => rows.len() / 3,
            Form::Large(large) => large.pairs.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn get(&self, name: &[u8]) -> Option<Field<'_>> {
        match &self.0 {
            Form::Packed(rows) => {
                rows.find_row(|[other, _]| *other == name).map(|(_, row)| Field::from_pair(row))
            }
            Form::Timed(rows) => find_timed(rows, name).map(|(_, field)| field),
            Form::Large(large) => large.pairs.get(name).map(|pair| pair.field(&large.deadlines)),
        }
    }

    /// The field, unless it is expired at `now`.
    #[inline]
    pub fn get_live(&self, name: &[u8], now: i64) -> Option<Field<'_>> {
        self.get(name).filter(|field| !field.is_expired(now))
    }

    pub fn iter(&self) -> impl Iterator<Item = Field<'_>> {
        match &self.0 {
            Form::Packed(rows) => Either::Left(Either::Left(rows.iter().rows().map(Field::from_pair))),
            Form::Timed(rows) => Either::Left(Either::Right(rows.iter().rows().map(Field::from_triple))),
            Form::Large(large) => Either::Right(large.pairs.iter().map(|pair| pair.field(&large.deadlines))),
        }
    }

    /// Sets the value and clears the field's deadline; true if the field is new.
    pub fn insert(&mut self, name: &[u8], value: &[u8], limits: &Limits) -> bool {
        let is_new = self.insert_keeping_deadline(name, value, limits);
        if !is_new && !matches!(self.0, Form::Packed(_)) {
            self.set_deadline(name, None);
        }
        is_new
    }

    /// Sets the value alone; true if the field is new.
    pub fn insert_keeping_deadline(&mut self, name: &[u8], value: &[u8], limits: &Limits) -> bool {
        let fits = |rows: &Packed| {
            name.len().max(value.len()) <= limits.hash_max_listpack_value
                && rows.size() + name.len() + value.len() <= PACKED_BYTES_MAX
        };
        let found = match &mut self.0 {
            Form::Large(large) => return large.set_value(name, value),
            Form::Packed(rows) if fits(rows) => {
                let span = rows.find_row(|[other, _]| *other == name).map(|(span, _)| span);
                rows.splice(span.clone().unwrap_or(rows.end()), &[name, value]);
                span
            }
            Form::Timed(rows) if fits(rows) => {
                let (span, deadline) = find_timed(rows, name).map(|(span, old)| (span, old.deadline)).unzip();
                let target = span.clone().unwrap_or(rows.end());
                splice_timed(rows, target, Field { name, value, deadline: deadline.flatten() });
                span
            }
            _ => {
                self.move_to_table();
                return self.insert_keeping_deadline(name, value, limits);
            }
        };
        if self.len() > limits.hash_max_listpack_entries {
            self.move_to_table();
        }
        found.is_none()
    }

    fn move_to_table(&mut self) {
        let mut large = Box::<Large>::default();
        for field in self.iter() {
            large.set_value(field.name, field.value);
            large.set_deadline(field.name, field.deadline);
        }
        self.0 = Form::Large(large);
    }

    /// True if the field was present.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let (span, rows) = match &mut self.0 {
            Form::Packed(rows) => (rows.find_row(|[other, _]| *other == name).map(|(span, _)| span), rows),
            Form::Timed(rows) => (find_timed(rows, name).map(|(span, _)| span), &mut **rows),
            Form::Large(large) => {
                large.set_deadline(name, None);
                return large.pairs.remove(name).is_some();
            }
        };
        span.map(|span| rows.splice(span, &[])).is_some()
    }

    /// Sets or clears a deadline, which is kept within 0 and [`Self::DEADLINE_MAX`]; true if the field exists.
    pub fn set_deadline(&mut self, name: &[u8], deadline: Option<i64>) -> bool {
        let deadline = deadline.map(|deadline| deadline.clamp(0, Self::DEADLINE_MAX));
        match self.get(name) {
            None => return false,
            Some(field) if field.deadline == deadline => return true,
            Some(_) => {}
        }
        match &mut self.0 {
            Form::Packed(rows) => {
                let mut timed = Box::<Packed>::default();
                rows.iter().rows().for_each(|[name, value]| timed.push(&[name, value, &[]]));
                self.0 = Form::Timed(timed);
                return self.set_deadline(name, deadline);
            }
            Form::Timed(rows) => {
                let Some((span, field)) = find_timed(rows, name) else { return false };
                let value = field.value.to_vec();
                rows.splice(span, &[]);
                let next = deadline.and_then(|deadline| {
                    rows.find_row(|&row| {
                        Field::from_triple(row).deadline.is_none_or(|other| other >= deadline)
                    })
                });
                let at = next.map_or(rows.size(), |(span, _)| span.start);
                splice_timed(rows, at..at, Field { name, value: &value, deadline });
            }
            Form::Large(large) => large.set_deadline(name, deadline),
        }
        true
    }

    /// The names and deadlines of the fields that have one, soonest first.
    fn deadlines(&self) -> impl Iterator<Item = (&[u8], i64)> {
        let fields = match &self.0 {
            Form::Packed(_) => None,
            Form::Timed(rows) => {
                let fields = rows.iter().rows().map(Field::from_triple);
                Some(Either::Left(fields.map_while(|field| Some((field.name, field.deadline?)))))
            }
            Form::Large(large) => large.deadlines.as_ref().map(|deadlines| {
                Either::Right(
                    deadlines.range(0..deadlines.len()).map(|(name, deadline)| (name, deadline as i64)),
                )
            }),
        };
        fields.into_iter().flatten()
    }

    /// The soonest deadline of any field.
    #[inline]
    pub fn next_deadline(&self) -> Option<i64> {
        if let Form::Packed(_) = self.0 {
            None
        } else {
            self.deadlines().next().map(|(_, deadline)| deadline)
        }
    }

    /// How many fields are expired at `now`.
    pub fn count_expired(&self, now: i64) -> usize {
        if let Form::Large(large) = &self.0
            && let Some(deadlines) = &large.deadlines
        {
            return deadlines.count_before(|deadline| Some((deadline as i64) < now), |_| false);
        }
        self.deadlines().take_while(|&(_, deadline)| deadline < now).count()
    }

    /// Removes up to `count_max` fields that are expired at `now`, soonest first, and returns their names.
    pub fn remove_expired(&mut self, now: i64, count_max: usize) -> Vec<Vec<u8>> {
        let expired = self.deadlines().take_while(|&(_, deadline)| deadline < now).take(count_max);
        let names: Vec<_> = expired.map(|(name, _)| name.to_vec()).collect();
        for name in &names {
            self.remove(name);
        }
        names
    }

    /// Visits about `count` fields, or all of a small hash, and returns the next cursor, 0 at the end.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(Field<'a>)) -> u64 {
        if let Form::Large(large) = &self.0 {
            return large.pairs.scan(cursor, count, |pair| visit(pair.field(&large.deadlines)));
        }
        self.iter().for_each(visit);
        0
    }

    /// Each field is equally likely.
    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<Field<'_>> {
        match &self.0 {
            Form::Large(large) => large.pairs.random(rng).map(|pair| pair.field(&large.deadlines)),
            _ => self.iter().nth(rng.usize(..self.len().max(1))),
        }
    }

    /// Visits and drops a bounded number of names and values, with their deadlines; true when nothing is left.
    /// Ask for [`Self::next_deadline`] before the first call.
    pub fn drain_chunk(&mut self, mut visit: impl FnMut([Element<'_>; 2], Option<i64>)) -> bool {
        if let Form::Large(large) = &mut self.0 {
            let Large { pairs, deadlines } = &mut **large;
            return deadlines.as_mut().is_none_or(|deadlines| deadlines.release_order())
                && pairs.drain_chunk(|pair| {
                    visit([&pair.name, &pair.value].map(Element::from), pair.field(deadlines).deadline)
                })
                && deadlines.as_mut().is_none_or(|deadlines| deadlines.release_some());
        }
        std::mem::take(self)
            .iter()
            .for_each(|field| visit([field.name.into(), field.value.into()], field.deadline));
        true
    }

    pub fn is_large(&self) -> bool {
        matches!(self.0, Form::Large(_))
    }

    pub fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Packed(_) => "listpack",
            Form::Timed(_) => "listpackex",
            Form::Large(_) => "hashtable",
        }
    }

    pub(super) fn freeze(&mut self, tally: &Tally) -> Self {
        let Form::Large(large) = &mut self.0 else { return self.clone() };
        let deadlines = large.deadlines.as_mut().map(|deadlines| Box::new(deadlines.freeze(tally)));
        Self(Form::Large(Box::new(Large { pairs: large.pairs.freeze(tally), deadlines })))
    }

    pub(super) fn disown(&mut self) {
        if let Form::Large(large) = &mut self.0 {
            large.pairs.disown();
            large.deadlines.iter_mut().for_each(|deadlines| deadlines.disown());
        }
    }

    pub(super) fn displaced_bytes(&self) -> usize {
        let Form::Large(large) = &self.0 else { return 0 };
        large.pairs.displaced_bytes() + large.deadlines.as_deref().map_or(0, Ranking::displaced_bytes)
    }

    pub(super) fn release_some(&mut self) -> bool {
        let Form::Large(large) = &mut self.0 else { return true };
        large.deadlines.take_if(|deadlines| deadlines.release_some());
        large.deadlines.is_none() && large.pairs.release_some()
    }

    pub(super) fn heap_bytes(&self) -> usize {
        match &self.0 {
            Form::Packed(rows) => rows.heap_bytes(),
            Form::Timed(rows) => size_of::<Packed>() + rows.heap_bytes(),
            Form::Large(large) => {
                large.pairs.heap_bytes() + large.deadlines.as_deref().map_or(0, Ranking::heap_bytes)
            }
        }
    }
}
