//! `SORT` and `SORT_RO`. Their patterns can name any key, so they hold every shard.
//!
//! Text is compared byte by byte, and the result never depends on the order of a hash table. What a pattern
//! names may expire, and servers break ties between its values differently, so such a `STORE` logs its result.

use std::cmp::Ordering;
use std::ops::Range;

use super::collection::store_result;
use super::prelude::*;
use crate::number::parse_f64;
use crate::resp::before_nul;
use crate::store::Entry;
use crate::store::value::{End, Hash, List, Member, Typed, Value};

const SOURCE_AND_STORE: &[Keys] = &[Keys::At(1, Access::READ), Keys::Custom(find_store_key)];
/// Elements per logged `RPUSH`, which keeps a huge result within what any reader of the log accepts.
const LOGGED_ELEMENTS_MAX: usize = 1024;

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("sort", -2, sort::<true>, "write denyoom wakes all_shards dangerous", SOURCE_AND_STORE).doc("1.0.0", "Sorts a list, set or sorted set, and can store the result."),
    Row::new("sort_ro", -2, sort::<false>, "readonly all_shards dangerous", Keys::READ).doc("7.0.0", "SORT without STORE."),
];

fn find_store_key(args: Args<'_>, visit: &mut dyn FnMut(usize, Access)) -> bool {
    let (mut at, mut found) = (2, None);
    while at + 1 < args.len() {
        if args.is(at, "STORE") {
            found = Some(at + 1);
        }
        let has_operand = ["STORE", "BY", "GET"].iter().any(|keyword| args.is(at, keyword));
        at += if args.is(at, "LIMIT") { 3 } else { 1 + usize::from(has_operand) };
    }
    found.inspect(|&at| visit(at, Access::WRITE));
    true
}

/// Names a string or a hash field for each element.
#[derive(Clone, Copy)]
enum Pattern<'a> {
    /// `#`
    Element,
    /// It has no `*`, and names nothing.
    Constant,
    /// `prefix*suffix`, or `prefix*suffix->field`.
    Key { prefix: &'a [u8], suffix: &'a [u8], field: Option<&'a [u8]> },
}

impl<'a> Pattern<'a> {
    fn parse(word: &'a [u8]) -> Self {
        let Some(star) = memchr::memchr(b'*', word) else {
            return if word == b"#" { Self::Element } else { Self::Constant };
        };
        let (prefix, rest) = (&word[..star], &word[star + 1..]);
        match memchr::memmem::find(rest, b"->").filter(|arrow| arrow + 2 < rest.len()) {
            Some(arrow) => Self::Key { prefix, suffix: &rest[..arrow], field: Some(&rest[arrow + 2..]) },
            None => Self::Key { prefix, suffix: rest, field: None },
        }
    }

    fn names_keys(&self) -> bool {
        matches!(self, Self::Key { .. })
    }

    fn fetch(self, ctx: &mut Ctx<'_>, element: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Element => Some(element.into()),
            Self::Constant => None,
            Self::Key { prefix, suffix, field } => {
                let now = if ctx.is_replaying() { i64::MIN } else { ctx.now() };
                let entry = ctx.lookup(&[prefix, element, suffix].concat())?;
                match field {
                    Some(name) => Some(Hash::of(entry.as_value()?)?.get_live(name, now)?.value.into()),
                    None => Some(entry.as_str()?.to_cow().into()),
                }
            }
        }
    }
}

#[derive(Default)]
struct Options<'a> {
    descending: bool,
    as_text: bool,
    /// `BY` with no `*` asks for no sorting at all.
    keeps_order: bool,
    by: Option<Pattern<'a>>,
    gets: Vec<Pattern<'a>>,
    limit: Option<(i64, i64)>,
    store: Option<&'a [u8]>,
}

impl<'a> Options<'a> {
    fn parse(args: Args<'a>, can_store: bool) -> Result<Self, CommandError> {
        let (mut options, mut at) = (Self::default(), 2);
        while at < args.len() {
            if args.is(at, "ASC") || args.is(at, "DESC") {
                (options.descending, at) = (args.is(at, "DESC"), at + 1);
            } else if args.is(at, "ALPHA") {
                (options.as_text, at) = (true, at + 1);
            } else if args.is(at, "LIMIT") && at + 2 < args.len() {
                (options.limit, at) = (Some((args.integer(at + 1)?, args.integer(at + 2)?)), at + 3);
            } else if args.is(at, "STORE") && can_store {
                (options.store, at) = (Some(args.word(at + 1)?), at + 2);
            } else if args.is(at, "BY") {
                (options.by, at) = (Some(Pattern::parse(args.word(at + 1)?)), at + 2);
                options.keeps_order |= !matches!(options.by, Some(Pattern::Key { .. }));
            } else if args.is(at, "GET") {
                options.gets.push(Pattern::parse(args.word(at + 1)?));
                at += 2;
            } else {
                return Err(CommandError::Syntax);
            }
        }
        if options.gets.is_empty() {
            options.gets.push(Pattern::Element);
        }
        Ok(options)
    }

    /// For a user who may not read every key that a pattern could name.
    fn refuse_patterns(&self) -> Outcome {
        let option =
            match (self.by.iter().any(Pattern::names_keys), self.gets.iter().any(Pattern::names_keys)) {
                (true, _) => "BY",
                (_, true) => "GET",
                _ => return Ok(()),
            };
        Err(CommandError::formatted(format_args!(
            "{option} option of SORT denied due to insufficient ACL permissions."
        )))
    }

    /// The positions that `LIMIT` keeps out of `len`.
    fn window(&self, len: usize) -> Range<usize> {
        let (offset, count) = self.limit.unwrap_or((0, -1));
        let start = usize::try_from(offset).map_or(0, |offset| offset.min(len));
        start..usize::try_from(count).map_or(len, |count| len.min(start + count))
    }

    fn directed(&self, order: Ordering) -> Ordering {
        if self.descending { order.reverse() } else { order }
    }
}

fn parse_weight(text: &[u8]) -> Result<f64, CommandError> {
    // Redis reads it as a C string.
    let text = before_nul(text);
    let weight = if text.is_empty() { Some(0.0) } else { parse_f64(text.trim_ascii_start()) };
    // Adding zero turns -0 into 0, so that the two tie.
    weight
        .map(|weight| weight + 0.0)
        .ok_or(CommandError::Message("One or more scores can't be converted into double"))
}

/// The elements at `positions`, counted from the end `from`. A set has no ends.
fn elements(source: &Value, from: End, positions: Range<usize>) -> Vec<Member<'_>> {
    let mirrored = |len: usize| match from {
        End::Head => positions.clone(),
        End::Tail => len - positions.end..len - positions.start,
    };
    match source {
        Value::List(list) => from.walk(list.range(mirrored(list.len()))).map(Member::from).collect(),
        Value::SortedSet(set) => {
            from.walk(set.range(mirrored(set.len()))).map(|(name, _)| name.into()).collect()
        }
        Value::Set(set) => set.iter().take(positions.end).skip(positions.start).collect(),
        _ => Vec::new(),
    }
}

fn sort_elements<'a>(ctx: &mut Ctx<'_>, elements: &mut Vec<Member<'a>>, options: &Options<'_>) -> Outcome {
    match (options.as_text, options.by) {
        (true, None) => elements.sort_unstable_by(|a, b| options.directed(a.cmp(b))),
        (true, Some(by)) => {
            let mut keyed: Vec<_> =
                elements.drain(..).map(|element| (by.fetch(ctx, &element), element)).collect();
            keyed.sort_by(|a, b| options.directed(a.0.cmp(&b.0)));
            elements.extend(keyed.into_iter().map(|(_, element)| element));
        }
        (false, by) => {
            let weigh = |element: Member<'a>| match by {
                Some(by) => Ok((parse_weight(&by.fetch(ctx, &element).unwrap_or_default())?, element)),
                None => Ok((parse_weight(&element)?, element)),
            };
            let mut keyed = elements.drain(..).map(weigh).collect::<Result<Vec<_>, CommandError>>()?;
            keyed.sort_unstable_by(|a, b| options.directed(a.0.total_cmp(&b.0).then_with(|| a.1.cmp(&b.1))));
            elements.extend(keyed.into_iter().map(|(_, element)| element));
        }
    }
    Ok(())
}

fn log_result(ctx: &mut Ctx<'_>, key: &[u8], list: &List) {
    ctx.log_as(&[b"DEL", key]);
    for start in (0..list.len()).step_by(LOGGED_ELEMENTS_MAX) {
        let elements = list.range(start..start + LOGGED_ELEMENTS_MAX);
        ctx.log_as(&[b"RPUSH", key].into_iter().chain(elements).collect::<Vec<_>>());
    }
}

fn sort<const CAN_STORE: bool>(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let mut options = Options::parse(args, CAN_STORE)?;
    if ctx.client.restrictions.as_ref().is_some_and(|user| !user.may_read_any_key(ctx.command(), args)) {
        options.refuse_patterns()?;
    }
    // The clone shares its chunks, and leaves `ctx` free to look up the keys that patterns name.
    let (len, source) = match ctx.lookup(args[1]).map(Entry::as_value) {
        None => (0, List::default().into()),
        Some(Some(value @ Value::List(list))) => (list.len(), value.clone()),
        Some(Some(value @ Value::Set(set))) => (set.len(), value.clone()),
        Some(Some(value @ Value::SortedSet(set))) => (set.len(), value.clone()),
        Some(_) => return Err(CommandError::WrongType),
    };
    let is_reproduced = matches!(source, Value::Set(_)) && (options.store.is_some() || ctx.is_nested());
    if is_reproduced && options.keeps_order {
        (options.keeps_order, options.as_text, options.by) = (false, true, None);
    }
    let window = options.window(len);
    let chosen = if options.keeps_order {
        elements(&source, End::head_if(!options.descending), window)
    } else {
        let mut all = elements(&source, End::Head, 0..len);
        if is_reproduced && options.as_text && options.by.is_some() {
            // Ties keep the order that they come in.
            all.sort_unstable();
        }
        sort_elements(ctx, &mut all, &options)?;
        all.drain(window).collect()
    };

    let (count, limits) = (chosen.len() * options.gets.len(), ctx.limits());
    let wanted = chosen.iter().flat_map(|element| options.gets.iter().map(move |get| (get, element)));
    let values = wanted.map(|(get, element)| get.fetch(ctx, element));
    if let Some(destination) = options.store {
        let mut list = List::default();
        values.for_each(|value| list.push_back(&value.unwrap_or_default(), &limits));
        let has_patterns = options.by.iter().chain(&options.gets).any(Pattern::names_keys);
        let logged = (has_patterns && ctx.is_logging()).then(|| list.clone());
        if store_result(ctx, destination, list, Event::list("sortstore"), count)
            && let Some(list) = logged
        {
            log_result(ctx, destination, &list);
        }
        out.count(count);
    } else {
        out.array(count);
        values.for_each(|value| out.bulk_or_null(value));
    }
    Ok(())
}
