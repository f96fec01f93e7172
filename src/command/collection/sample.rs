//! Picking members at random, each with the same chance.

use fastrand::Rng;
use hashbrown::HashSet;

use super::members::{Layout, Members};
use super::signed_count;
use crate::command::prelude::*;

/// A negative count asks for a reply of any size from a key of any size. Past this one it is refused.
const REPEATS_BYTES_MAX: usize = 512 << 20;
/// The reply for an empty name.
const PICK_BYTES_MIN: usize = b"$0\r\n\r\n".len();
/// Up to this many members per pick, one pass over them all is cheaper than picking at random.
const PASS_MEMBERS_PER_PICK: usize = 8;

const OUT_OF_RANGE: CommandError = CommandError::Message("value is out of range");

/// `count` different members, or all of them if there are no more.
pub fn distinct<'a, T: Members>(members: &'a T, count: usize, rng: &mut Rng) -> Vec<T::Item<'a>> {
    let mut picks = Vec::with_capacity(count.min(members.len()));
    if count >= members.len() / PASS_MEMBERS_PER_PICK {
        for (item, remaining) in members.items().zip((1..=members.len()).rev()) {
            if rng.usize(..remaining) < count - picks.len() {
                picks.push(item);
            }
        }
    } else {
        let mut names = HashSet::with_hasher(ahash::RandomState::new());
        let candidates = std::iter::from_fn(|| members.random(rng));
        picks.extend(candidates.filter(|item| names.insert(T::name(item).to_vec())).take(count));
    }
    picks
}

fn reply_repeats<T: Members>(
    members: &T,
    count: usize,
    layout: Layout,
    rng: &mut Rng,
    out: &mut Reply,
) -> Outcome {
    if count > REPEATS_BYTES_MAX / PICK_BYTES_MIN {
        return Err(OUT_OF_RANGE);
    }
    let is_dense = count >= members.len() / PASS_MEMBERS_PER_PICK;
    let all: Vec<_> = members.items().take(if is_dense { usize::MAX } else { 0 }).collect();
    let end_max = out.bytes.len() + REPEATS_BYTES_MAX;
    layout.begin(count, out);
    for item in std::iter::from_fn(|| rng.choice(&all).copied().or_else(|| members.random(rng))).take(count) {
        layout.add::<T>(item, out);
        if out.bytes.len() > end_max {
            return Err(OUT_OF_RANGE);
        }
    }
    Ok(())
}

/// `HRANDFIELD`, `SRANDMEMBER` and `ZRANDMEMBER`.
pub fn random<T: Members>(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let mut rng = ctx.random();
    if args.len() == 2 {
        let item = ctx.read::<T>(args[1])?.and_then(|members| members.random(&mut rng));
        out.bulk_or_null(item.as_ref().map(T::name));
        return Ok(());
    }
    let with_detail = args.len() == 4 && T::WITH_DETAIL.is_some_and(|keyword| args.is(3, keyword));
    if args.len() > 3 && !with_detail {
        T::WITH_DETAIL.map(|_| signed_count(args, 2)).transpose()?;
        return Err(CommandError::Syntax);
    }
    let count = signed_count(args, 2)?;
    if with_detail && count.abs() > i64::MAX / 2 {
        return Err(OUT_OF_RANGE);
    }
    let layout = Layout::new(with_detail, out);
    match ctx.read::<T>(args[1])? {
        None => out.array(0),
        Some(members) if count < 0 => {
            reply_repeats(members, count.unsigned_abs() as usize, layout, &mut rng, out)?
        }
        Some(members) => {
            let picks = distinct(members, count as usize, &mut rng);
            layout.begin(picks.len(), out);
            picks.into_iter().for_each(|item| layout.add::<T>(item, out));
        }
    }
    Ok(())
}
