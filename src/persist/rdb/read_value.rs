//! Decodes a value of any type into the store's own form.

use std::io::BufRead;

use super::blob::{Element, Elements, Layout};
use super::error::{Parsed, Problem, ensure};
use super::format::{VERSION_VALKEY, kind};
use super::read_stream;
use super::sink::SCRATCH_BYTES_KEPT;
use super::source::Source;
use crate::store::value::{Hash, Limits, List, Set, SortedSet, Text, Value};

/// The kinds of node in a list of listpacks.
const NODE_BARE: u64 = 1;
const NODE_PACKED: u64 = 2;

/// Where a hash that is not packed keeps its fields' deadlines.
#[derive(Clone, Copy)]
enum Deadlines {
    Absent,
    /// Before each field, as one more than its distance from this time; 0 for none.
    Since(i64),
    /// After each value; -1 for none.
    Trailing,
}

/// The error for data of a module, whose ID spells its name in nine six-bit characters.
pub fn module_refusal(id: u64) -> Problem {
    const ALPHABET: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    Problem::Module(
        (0..9).map(|place| char::from(ALPHABET[(id >> (58 - 6 * place)) as usize % 64])).collect(),
    )
}

pub struct ValueReader {
    pub version: u16,
    limits: Limits,
    /// The string read last.
    pub string: Vec<u8>,
    field_name: Vec<u8>,
}

impl ValueReader {
    pub fn new(version: u16, limits: Limits) -> Self {
        Self { version, limits, string: Vec::new(), field_name: Vec::new() }
    }

    /// Refuses a type that this version does not define. Nothing says how long its value is, or if it has a key.
    pub fn admit(&self, kind: u8) -> Parsed<()> {
        let last = match self.version {
            VERSION_VALKEY.. => kind::VALKEY_HASH_DEADLINES,
            _ => kind::HASH_LISTPACK_DEADLINES,
        };
        let is_known = kind <= kind::MODULE || (kind::HASH_ZIPMAP..=last).contains(&kind);
        if is_known { Ok(()) } else { Err(Problem::UnknownType(kind)) }
    }

    /// Reads a value of an admitted type. `None` stands for a short string, which is left in `self.string`.
    pub fn read<R: BufRead>(&mut self, source: &mut Source<R>, kind: u8) -> Parsed<Option<Value>> {
        Ok(Some(match kind {
            kind::STRING => {
                source.string(&mut self.string)?;
                if self.string.len() <= Text::CHUNK_BYTES {
                    return Ok(None);
                }
                let text = Text::from(&self.string[..]);
                self.string.clear();
                self.string.shrink_to(SCRATCH_BYTES_KEPT);
                text.into()
            }
            kind::LIST | kind::LIST_ZIPLIST | kind::LIST_ZIPLIST_NODES | kind::LIST_LISTPACK_NODES => {
                self.list(source, kind)?.into()
            }
            kind::SET => self.set(source)?.into(),
            kind::SET_INTSET => self.packed_set(source, Layout::Intset)?.into(),
            kind::SET_LISTPACK => self.packed_set(source, Layout::Listpack)?.into(),
            kind::SORTED_SET | kind::SORTED_SET_TEXT_SCORES => self.sorted_set(source, kind)?.into(),
            kind::SORTED_SET_ZIPLIST => self.packed_sorted_set(source, Layout::Ziplist)?.into(),
            kind::SORTED_SET_LISTPACK => self.packed_sorted_set(source, Layout::Listpack)?.into(),
            kind::HASH => self.hash(source, Deadlines::Absent)?.into(),
            kind::VALKEY_HASH_DEADLINES if self.version >= VERSION_VALKEY => {
                self.hash(source, Deadlines::Trailing)?.into()
            }
            kind::HASH_DEADLINES_PRERELEASE => self.hash(source, Deadlines::Since(1))?.into(),
            kind::HASH_DEADLINES => {
                let earliest = source.time()?;
                self.hash(source, Deadlines::Since(earliest))?.into()
            }
            kind::HASH_ZIPMAP => self.packed_hash(source, Layout::Zipmap, false)?.into(),
            kind::HASH_ZIPLIST => self.packed_hash(source, Layout::Ziplist, false)?.into(),
            kind::HASH_LISTPACK => self.packed_hash(source, Layout::Listpack, false)?.into(),
            kind::HASH_LISTPACK_DEADLINES_PRERELEASE => {
                self.packed_hash(source, Layout::Listpack, true)?.into()
            }
            kind::HASH_LISTPACK_DEADLINES => {
                let _earliest = source.time()?;
                self.packed_hash(source, Layout::Listpack, true)?.into()
            }
            kind::STREAM | kind::STREAM_COUNTERS | kind::STREAM_ACTIVE_TIMES => {
                read_stream::read(source, kind, &mut self.string)?.into()
            }
            kind::MODULE | kind::MODULE_PRERELEASE => return Err(module_refusal(source.length()?)),
            _ => return Err(Problem::UnknownType(kind)),
        }))
    }

    /// Skips the packed forms that `count` elements would outgrow: filling one takes quadratic time.
    fn limits_for(&self, count: u64) -> Limits {
        let mut limits = self.limits;
        for entries_max in [
            &mut limits.hash_max_listpack_entries,
            &mut limits.set_max_intset_entries,
            &mut limits.set_max_listpack_entries,
            &mut limits.zset_max_listpack_entries,
        ] {
            if count > *entries_max as u64 {
                *entries_max = 0;
            }
        }
        limits
    }

    fn list<R: BufRead>(&mut self, source: &mut Source<R>, kind: u8) -> Parsed<List> {
        let mut list = List::default();
        let nodes = if kind == kind::LIST_ZIPLIST { 1 } else { source.length()? };
        for _ in 0..nodes {
            let layout = match kind {
                kind::LIST => None,
                kind::LIST_LISTPACK_NODES => match source.length()? {
                    NODE_BARE => None,
                    NODE_PACKED => Some(Layout::Listpack),
                    _ => return Err(Problem::Damaged("unknown kind of list node")),
                },
                _ => Some(Layout::Ziplist),
            };
            source.string(&mut self.string)?;
            let Some(layout) = layout else {
                list.push_back(&self.string, &self.limits);
                continue;
            };
            let mut elements = Elements::new(layout, &self.string)?;
            while let Some(element) = elements.next()? {
                list.push_back(element.text(&mut itoa::Buffer::new()), &self.limits);
            }
        }
        Ok(list)
    }

    fn set<R: BufRead>(&mut self, source: &mut Source<R>) -> Parsed<Set> {
        let (mut set, count) = (Set::default(), source.length()?);
        let limits = &self.limits_for(count);
        for _ in 0..count {
            source.string(&mut self.string)?;
            add_member(limits, &mut set, &self.string)?;
        }
        Ok(set)
    }

    fn packed_set<R: BufRead>(&mut self, source: &mut Source<R>, layout: Layout) -> Parsed<Set> {
        source.string(&mut self.string)?;
        let (mut set, mut elements) = (Set::default(), Elements::new(layout, &self.string)?);
        while let Some(member) = elements.next()? {
            add_member(&self.limits, &mut set, member.text(&mut itoa::Buffer::new()))?;
        }
        Ok(set)
    }

    fn sorted_set<R: BufRead>(&mut self, source: &mut Source<R>, kind: u8) -> Parsed<SortedSet> {
        let (mut set, count) = (SortedSet::default(), source.length()?);
        let limits = &self.limits_for(count);
        for _ in 0..count {
            source.string(&mut self.field_name)?;
            let score = match kind {
                kind::SORTED_SET => f64::from_le_bytes(source.array()?),
                _ => match source.byte()? {
                    253 => f64::NAN,
                    254 => f64::INFINITY,
                    255 => f64::NEG_INFINITY,
                    length => {
                        source.bytes(length.into(), &mut self.string).map(|()| text_score(&self.string))?
                    }
                },
            };
            // Redis drops the sign of a zero when it packs a set, but keeps one that it finds packed.
            let score = if limits.zset_max_listpack_entries > 0 { score + 0.0 } else { score };
            add_scored(limits, &mut set, &self.field_name, score)?;
        }
        Ok(set)
    }

    fn packed_sorted_set<R: BufRead>(&mut self, source: &mut Source<R>, layout: Layout) -> Parsed<SortedSet> {
        source.string(&mut self.string)?;
        let (mut set, mut elements) = (SortedSet::default(), Elements::new(layout, &self.string)?);
        while let Some(member) = elements.next()? {
            let score = match elements.required()? {
                Element::Integer(score) => score as f64,
                Element::Bytes(text) => text_score(text),
            };
            add_scored(&self.limits, &mut set, member.text(&mut itoa::Buffer::new()), score)?;
        }
        Ok(set)
    }

    fn hash<R: BufRead>(&mut self, source: &mut Source<R>, deadlines: Deadlines) -> Parsed<Hash> {
        let (mut hash, count) = (Hash::default(), source.length()?);
        let limits = &self.limits_for(count);
        for _ in 0..count {
            let mut deadline = None;
            if let Deadlines::Since(earliest) = deadlines {
                deadline = source
                    .length()?
                    .checked_sub(1)
                    .map(|distance| earliest.saturating_add_unsigned(distance));
            }
            source.string(&mut self.field_name)?;
            source.string(&mut self.string)?;
            if let Deadlines::Trailing = deadlines {
                // Valkey allows later deadlines than Redis, whose latest is in the year 10889.
                deadline = Some(source.time()?.min(Hash::DEADLINE_MAX)).filter(|&deadline| deadline != -1);
            }
            add_field(limits, &mut hash, &self.field_name, &self.string, deadline)?;
        }
        Ok(hash)
    }

    fn packed_hash<R: BufRead>(
        &mut self,
        source: &mut Source<R>,
        layout: Layout,
        is_timed: bool,
    ) -> Parsed<Hash> {
        source.string(&mut self.string)?;
        let (mut hash, mut elements) = (Hash::default(), Elements::new(layout, &self.string)?);
        while let Some(name) = elements.next()? {
            let value = elements.required()?;
            let deadline =
                if is_timed { Some(elements.integer()?).filter(|&deadline| deadline != 0) } else { None };
            let (name_digits, value_digits) = &mut (itoa::Buffer::new(), itoa::Buffer::new());
            add_field(&self.limits, &mut hash, name.text(name_digits), value.text(value_digits), deadline)?;
        }
        Ok(hash)
    }
}

fn add_member(limits: &Limits, set: &mut Set, member: &[u8]) -> Parsed<()> {
    ensure(set.insert(member, limits), "a set repeats a member")
}

fn add_scored(limits: &Limits, set: &mut SortedSet, member: &[u8], score: f64) -> Parsed<()> {
    ensure(!score.is_nan(), "a score is not a number")?;
    ensure(set.insert_verbatim(member, score, limits).is_none(), "a sorted set repeats a member")
}

fn add_field(
    limits: &Limits,
    hash: &mut Hash,
    name: &[u8],
    value: &[u8],
    deadline: Option<i64>,
) -> Parsed<()> {
    ensure(hash.insert(name, value, limits), "a hash repeats a field")?;
    if let Some(deadline) = deadline {
        ensure((0..=Hash::DEADLINE_MAX).contains(&deadline), "a hash field's deadline is out of range")?;
        hash.set_deadline(name, Some(deadline));
    }
    Ok(())
}

/// NaN if `text` is no number.
fn text_score(text: &[u8]) -> f64 {
    str::from_utf8(text).ok().and_then(|text| text.parse().ok()).unwrap_or(f64::NAN)
}
