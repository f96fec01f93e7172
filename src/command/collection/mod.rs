//! What the commands of lists, hashes, sets and sorted sets have in common.

pub mod members;
pub mod multi_pop;
pub mod sample;

use std::ops::Range;

use super::prelude::*;
use crate::store::value::Value;

/// The positions from `start` to `stop` inclusive, where negative ones count from the end.
pub fn index_range(start: i64, stop: i64, len: usize) -> Range<usize> {
    let absolute = |index: i64| if index < 0 { index + len as i64 } else { index };
    let end = absolute(stop).saturating_add(1).clamp(0, len as i64);
    absolute(start).clamp(0, end) as usize..end as usize
}

/// The same for strings, where a `stop` before the first position counts as the first.
pub fn clamped_range(start: i64, stop: i64, len: usize) -> Range<usize> {
    index_range(start, stop.max(-(len as i64)), len)
}

/// An integer of at least `min`, with one complaint for every way of not being one.
pub fn at_least(
    args: Args<'_>,
    at: usize,
    min: usize,
    complaint: &'static str,
) -> Result<usize, CommandError> {
    args.word(at)?;
    args.count(at).ok().filter(|&count| count >= min).ok_or(CommandError::Message(complaint))
}

/// An integer whose sign picks a direction or a mode, so that its negation must exist too.
pub fn signed_count(args: Args<'_>, at: usize) -> Result<i64, CommandError> {
    args.integer_in(at, -i64::MAX..=i64::MAX)
}

/// The count that the pop commands take after their key, as their last word.
pub fn optional_count(args: Args<'_>) -> Result<Option<usize>, CommandError> {
    match args.len() {
        ..=2 => Ok(None),
        3 => args.count(2).map(Some),
        _ => Err(CommandError::Syntax),
    }
}

/// A limit of zero or more, where zero means none.
pub fn limit_or_all(args: Args<'_>, at: usize, complaint: &'static str) -> Result<usize, CommandError> {
    at_least(args, at, 0, complaint).map(|limit| count_or_all(limit as i64))
}

/// Replies with an array whose length is known only once `items` has run out.
pub fn reply_each<T>(out: &mut Reply, items: impl Iterator<Item = T>, mut reply: impl FnMut(&mut Reply, T)) {
    let header = out.defer();
    let count = items.map(|item| reply(out, item)).count();
    out.fill(header, |out| out.array(count));
}

/// A `COUNT` for which zero, or less, means no limit.
pub fn count_or_all(count: i64) -> usize {
    usize::try_from(count).ok().filter(|&count| count > 0).unwrap_or(usize::MAX)
}

/// Replies with how many elements a command added or removed, and reports the change if there was any.
#[inline]
pub fn reply_changed(ctx: &mut Ctx<'_>, key: &[u8], event: Event, count: usize, out: &mut Reply) -> Outcome {
    if count > 0 {
        ctx.changed(key, event, count);
    }
    out.count(count);
    Ok(())
}

/// Replaces whatever `key` holds with a command's result. An empty result deletes the key.
/// Returns whether anything changed.
pub fn store_result(
    ctx: &mut Ctx<'_>,
    key: &[u8],
    result: impl Into<Value>,
    event: Event,
    changes: usize,
) -> bool {
    let result = result.into();
    if !result.is_empty() {
        ctx.set_value(key, result, Ttl::Clear);
        ctx.changed(key, event, changes);
    } else if ctx.delete(key) {
        ctx.changed(key, Event::DEL, 1);
    } else {
        return false;
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn index_ranges_stay_within_the_collection() {
        assert_eq!(index_range(1, -2, 5), 1..4);
        assert_eq!(index_range(i64::MIN, i64::MAX, 5), 0..5);
        for (start, stop) in [(3, 2), (5, 9), (0, -6), (i64::MAX, i64::MIN)] {
            assert!(index_range(start, stop, 5).is_empty());
        }
    }
}
