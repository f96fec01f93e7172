//! Hashes, sets and sorted sets as one kind of thing, named members, and the commands that need no more.

use fastrand::Rng;

use super::reply_changed;
use crate::command::prelude::*;
use crate::command::scan::{ScanOptions, parse_cursor};
use crate::number::format_f64;
use crate::store::value::{Field, Hash, Member, Set, SortedSet, Typed};

pub trait Members: Typed + 'static {
    /// A member with its detail, which is a value or a score.
    type Item<'a>: Copy;
    /// The option that asks for details, if members have them.
    const WITH_DETAIL: Option<&'static str>;
    const REMOVED: Event;

    fn len(&self) -> usize;
    fn items(&self) -> impl Iterator<Item = Self::Item<'_>>;
    fn random(&self, rng: &mut Rng) -> Option<Self::Item<'_>>;
    fn scan<'a>(&'a self, cursor: u64, count: usize, visit: impl FnMut(Self::Item<'a>)) -> u64;
    fn remove(&mut self, name: &[u8]) -> bool;
    fn name<'a>(item: &'a Self::Item<'_>) -> &'a [u8];
    fn is_expired(_item: Self::Item<'_>, _now: i64) -> bool {
        false
    }
    /// `as_text` asks for a bulk string in either protocol.
    fn reply_detail(_item: Self::Item<'_>, _as_text: bool, _out: &mut Reply) {}
}

macro_rules! forward_to_value {
    () => {
        fn len(&self) -> usize {
            self.len()
        }

        fn items(&self) -> impl Iterator<Item = Self::Item<'_>> {
            self.iter()
        }

        fn random(&self, rng: &mut Rng) -> Option<Self::Item<'_>> {
            self.random(rng)
        }

        fn scan<'a>(&'a self, cursor: u64, count: usize, visit: impl FnMut(Self::Item<'a>)) -> u64 {
            self.scan(cursor, count, visit)
        }
    };
}

impl Members for Hash {
    type Item<'a> = Field<'a>;
    const WITH_DETAIL: Option<&'static str> = Some("WITHVALUES");
    const REMOVED: Event = Event::hash("hdel");
    forward_to_value!();

    fn remove(&mut self, name: &[u8]) -> bool {
        self.remove(name)
    }

    fn name<'a>(field: &'a Field<'_>) -> &'a [u8] {
        field.name
    }

    fn is_expired(field: Field<'_>, now: i64) -> bool {
        field.is_expired(now)
    }

    fn reply_detail(field: Field<'_>, _: bool, out: &mut Reply) {
        out.bulk(field.value);
    }
}

impl Members for Set {
    type Item<'a> = Member<'a>;
    const WITH_DETAIL: Option<&'static str> = None;
    const REMOVED: Event = Event::set("srem");
    forward_to_value!();

    fn remove(&mut self, name: &[u8]) -> bool {
        self.remove(name)
    }

    fn name<'a>(member: &'a Member<'_>) -> &'a [u8] {
        member
    }
}

impl Members for SortedSet {
    type Item<'a> = (&'a [u8], f64);
    const WITH_DETAIL: Option<&'static str> = Some("WITHSCORES");
    const REMOVED: Event = Event::zset("zrem");
    forward_to_value!();

    fn remove(&mut self, name: &[u8]) -> bool {
        self.remove(name).is_some()
    }

    fn name<'a>((member, _): &'a (&[u8], f64)) -> &'a [u8] {
        member
    }

    fn reply_detail((_, score): (&[u8], f64), as_text: bool, out: &mut Reply) {
        if as_text { out.bulk(&*format_f64(score)) } else { out.double(score) }
    }
}

/// How a list of members is laid out in a reply.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    Names,
    /// Names and details alternate.
    Flat,
    /// An array of name and detail per member.
    Pairs,
}

impl Layout {
    /// What `WITHSCORES` and `WITHVALUES` mean in the client's protocol.
    pub fn new(with_detail: bool, out: &Reply) -> Self {
        match (with_detail, out.is_resp3()) {
            (false, _) => Self::Names,
            (true, false) => Self::Flat,
            (true, true) => Self::Pairs,
        }
    }

    pub fn begin(self, count: usize, out: &mut Reply) {
        out.array(if self == Self::Flat { 2 * count } else { count });
    }

    #[inline]
    pub fn add<T: Members>(self, item: T::Item<'_>, out: &mut Reply) {
        if self == Self::Pairs {
            out.array(2);
        }
        out.bulk(T::name(&item));
        if self != Self::Names {
            T::reply_detail(item, false, out);
        }
    }
}

/// `HLEN`, `SCARD` and `ZCARD`.
pub fn count<T: Members>(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.count(ctx.read::<T>(args[1])?.map_or(0, T::len));
    Ok(())
}

/// `HDEL`, `SREM` and `ZREM`.
pub fn remove<T: Members>(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let members = ctx.write::<T>(args[1])?;
    let removed =
        members.map_or(0, |members| args.from(2).iter().filter(|name| members.remove(name)).count());
    reply_changed(ctx, args[1], T::REMOVED, removed, out)
}

/// `HSCAN`, `SSCAN` and `ZSCAN`.
pub fn scan<T: Members>(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (cursor, options, now) = (parse_cursor(args[2])?, ScanOptions::parse(ctx, args, 3), ctx.now());
    let (mut items, mut next, mut with_detail) = (Vec::new(), 0, false);
    // Redis does not look at the options of a missing key.
    if let Some(members) = ctx.read::<T>(args[1])? {
        let options = options?;
        next = members.scan(cursor, options.count, |item| {
            if !T::is_expired(item, now) && options.matches(T::name(&item)) {
                items.push(item);
            }
        });
        with_detail = T::WITH_DETAIL.is_some() && !options.names_only;
    }
    out.array(2);
    out.bulk_integer(next);
    out.array(items.len() * (1 + usize::from(with_detail)));
    for item in items {
        out.bulk(T::name(&item));
        if with_detail {
            T::reply_detail(item, true, out);
        }
    }
    Ok(())
}
