//! Sets: sorted integers or packed members in arrival order while small, then a table.

use std::cmp::Ordering;
use std::ops::Deref;

use either::Either;

use super::blob::Blob;
use super::integers::Integers;
use super::limits::PACKED_BYTES_MAX;
use super::packed::Packed;
use super::table::{Entry, Table};
use super::{Element, Limits, large_form};
use crate::number::parse_i64;

/// The length of `i64::MIN` in decimal.
const DIGITS_MAX: usize = 20;

/// The bytes of a member: borrowed from the set, or spelled out if it is stored as an integer.
#[derive(Clone, Copy)]
pub struct Member<'a>(Either<&'a [u8], (u8, [u8; DIGITS_MAX])>);

impl<'a> From<&'a [u8]> for Member<'a> {
    fn from(bytes: &'a [u8]) -> Self {
        Self(Either::Left(bytes))
    }
}

impl From<i64> for Member<'_> {
    fn from(value: i64) -> Self {
        let (mut buffer, mut digits) = (itoa::Buffer::new(), [0; DIGITS_MAX]);
        let text = buffer.format(value).as_bytes();
        digits[..text.len()].copy_from_slice(text);
        Self(Either::Right((text.len() as u8, digits)))
    }
}

impl Deref for Member<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.0 {
            Either::Left(bytes) => bytes,
            Either::Right((len, digits)) => &digits[..usize::from(*len)],
        }
    }
}

impl AsRef<[u8]> for Member<'_> {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl PartialEq for Member<'_> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Member<'_> {}

impl PartialOrd for Member<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Member<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        (**self).cmp(other)
    }
}

impl std::hash::Hash for Member<'_> {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl Entry for Blob {
    fn key(&self) -> &[u8] {
        self
    }

    fn blobs(&self) -> impl Iterator<Item = &Blob> {
        std::iter::once(self)
    }
}

#[derive(Clone)]
enum Form {
    Integers(Integers),
    Packed(Packed),
    Table(Box<Table<Blob>>),
}

#[derive(Clone)]
pub struct Set(Form);

impl Default for Set {
    fn default() -> Self {
        Self(Form::Integers(Integers::default()))
    }
}

fn fits_packed(len: usize, member: &[u8], limits: &Limits) -> bool {
    len < limits.set_max_listpack_entries && member.len() <= limits.set_max_listpack_value
}

impl Set {
    large_form!(Table);

    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Integers(integers) => integers.len(),
            Form::Packed(packed) => packed.len(),
            Form::Table(table) => table.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn contains(&self, member: &[u8]) -> bool {
        match &self.0 {
            Form::Integers(integers) => parse_i64(member).is_some_and(|value| integers.search(value).is_ok()),
            Form::Packed(packed) => packed.iter().any(|other| other == member),
            Form::Table(table) => table.get(member).is_some(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Member<'_>> {
        match &self.0 {
            Form::Integers(integers) => Either::Left(Either::Left(integers.iter().map(Member::from))),
            Form::Packed(packed) => Either::Left(Either::Right(packed.iter().map(Member::from))),
            Form::Table(table) => Either::Right(table.iter().map(|member| Member::from(&**member))),
        }
    }

    /// True if the member is new.
    pub fn insert(&mut self, member: &[u8], limits: &Limits) -> bool {
        match &mut self.0 {
            Form::Table(table) => {
                let slot = table.slot(member);
                let is_new = slot.get().is_none();
                if is_new {
                    slot.fill(member.into());
                }
                return is_new;
            }
            Form::Packed(packed) if packed.iter().any(|other| other == member) => return false,
            Form::Packed(packed) => {
                if fits_packed(packed.len(), member, limits)
                    && packed.size() + member.len() <= PACKED_BYTES_MAX
                {
                    packed.push(&[member]);
                    return true;
                }
            }
            Form::Integers(integers) => {
                match parse_i64(member).map(|value| (value, integers.search(value))) {
                    Some((_, Ok(_))) => return false,
                    Some((value, Err(index))) => {
                        if integers.len() < limits.set_max_intset_entries
                            && integers.heap_bytes() < PACKED_BYTES_MAX
                        {
                            integers.insert(index, value);
                            return true;
                        }
                    }
                    None => {
                        let len = integers.len();
                        if fits_packed(len, member, limits)
                            && self.iter().all(|old| fits_packed(len, &old, limits))
                        {
                            let mut packed = Packed::default();
                            self.iter().for_each(|old| packed.push(&[&old]));
                            self.0 = Form::Packed(packed);
                            return self.insert(member, limits);
                        }
                    }
                }
            }
        }
        self.move_to_table();
        self.insert(member, limits)
    }

    fn move_to_table(&mut self) {
        let mut table = Box::<Table<Blob>>::default();
        self.iter().for_each(|member| table.slot(&member).fill(Blob::from(&*member)));
        self.0 = Form::Table(table);
    }

    /// True if the member was present.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Form::Integers(integers) => {
                let index = parse_i64(member).and_then(|value| integers.search(value).ok());
                index.map(|index| integers.remove(index)).is_some()
            }
            Form::Packed(packed) => {
                let span = packed.find_row(|[other]| *other == member).map(|(span, _)| span);
                span.map(|span| packed.splice(span, &[])).is_some()
            }
            Form::Table(table) => table.remove(member).is_some(),
        }
    }

    /// Visits about `count` members, or all of a small set, and returns the next cursor, 0 at the end.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(Member<'a>)) -> u64 {
        if let Form::Table(table) = &self.0 {
            return table.scan(cursor, count, |member| visit(Member::from(&**member)));
        }
        self.iter().for_each(visit);
        0
    }

    /// Each member is equally likely.
    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<Member<'_>> {
        match &self.0 {
            _ if self.is_empty() => None,
            Form::Integers(integers) => Some(integers.at(rng.usize(..integers.len())).into()),
            Form::Packed(packed) => packed.iter().nth(rng.usize(..packed.len())).map(Member::from),
            Form::Table(table) => table.random(rng).map(|member| Member::from(&**member)),
        }
    }

    /// Visits and drops a bounded number of members, maybe none; true when nothing is left.
    pub fn drain_chunk(&mut self, mut visit: impl FnMut(Element<'_>)) -> bool {
        if let Form::Table(table) = &mut self.0 {
            return table.drain_chunk(|member| visit(member.into()));
        }
        std::mem::take(self).iter().for_each(|member| visit(member[..].into()));
        true
    }

    pub fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Integers(_) => "intset",
            Form::Packed(_) => "listpack",
            Form::Table(_) => "hashtable",
        }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        match &self.0 {
            Form::Integers(integers) => integers.heap_bytes(),
            Form::Packed(packed) => packed.heap_bytes(),
            Form::Table(table) => table.heap_bytes(),
        }
    }
}
