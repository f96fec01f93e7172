//! Taking elements from the ends of lists, and moving them between lists.

use super::push_all;
use crate::client::{Wait, WaitFor};
use crate::command::collection::multi_pop::{
    self, COUNTED_KEYS, KEYS_THEN_TIMEOUT, Queue, TIMEOUT_THEN_COUNTED_KEYS, blocking_multi_pop,
    blocking_pop, multi_pop, parse_end,
};
use crate::command::collection::optional_count;
use crate::command::keyspace::MOVED;
use crate::command::prelude::*;
use crate::store::value::{End, Limits, List};

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("lpop", -2, pop::<true>, "write fast", Keys::READ_WRITE).doc("1.0.0", "Takes elements from the head of a list."),
    Row::new("rpop", -2, pop::<false>, "write fast", Keys::READ_WRITE).doc("1.0.0", "Takes elements from the tail of a list."),
    Row::new("blpop", -3, blocking_pop::<List, true>, "write blocking", KEYS_THEN_TIMEOUT).doc("2.0.0", "Takes the head of one of several lists, waiting if need be."),
    Row::new("brpop", -3, blocking_pop::<List, false>, "write blocking", KEYS_THEN_TIMEOUT).doc("2.0.0", "Takes the tail of one of several lists, waiting if need be."),
    Row::new("lmpop", -4, multi_pop::<List>, "write", COUNTED_KEYS).doc("7.0.0", "Takes elements from the first of several lists that has any."),
    Row::new("blmpop", -5, blocking_multi_pop::<List>, "write blocking", TIMEOUT_THEN_COUNTED_KEYS).doc("7.0.0", "LMPOP, waiting if need be."),
    Row::new("lmove", 5, lmove, "write denyoom wakes", MOVED).doc("6.2.0", "Moves an element from an end of one list to an end of another."),
    Row::new("blmove", 6, lmove, "write denyoom blocking wakes", MOVED).doc("6.2.0", "LMOVE, waiting if need be."),
    Row::new("rpoplpush", 3, rpoplpush, "write denyoom wakes", MOVED).doc("1.2.0", "Moves the tail of one list to the head of another."),
    Row::new("brpoplpush", 4, rpoplpush, "write denyoom blocking wakes", MOVED).doc("2.2.0", "RPOPLPUSH, waiting if need be."),
];

impl Queue for List {
    const WAIT_FOR: WaitFor = WaitFor::List;
    const ENDS: [&'static str; 2] = ["LEFT", "RIGHT"];
    const POPS: [Event; 2] = [Event::list("lpop"), Event::list("rpop")];
    const ELEMENT_WORDS: usize = 1;

    fn len(&self) -> usize {
        self.len()
    }

    fn pop_into(&mut self, end: End, count: usize, _: bool, limits: &Limits, out: &mut Reply) {
        let range = end.range(count, self.len());
        end.walk(self.range(range.clone())).for_each(|element| out.bulk(element));
        self.remove_range(range, limits);
    }
}

fn pop<const AT_HEAD: bool>(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    if args.len() > 3 {
        return Err(CommandError::arity(ctx.command().name));
    }
    let count = optional_count(args)?;
    let request = (args[1], End::head_if(AT_HEAD), count.unwrap_or(1));
    let popped = multi_pop::pop::<List>(ctx, request, false, out, |popped, out| {
        if count.is_some() {
            out.array(popped);
        }
    })?;
    match (popped, count) {
        (None, None) => out.null(),
        (None, Some(_)) => out.null_array(),
        (Some(_), _) => {}
    }
    Ok(())
}

fn lmove(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let ends = (parse_end::<List>(args, 3)?, parse_end::<List>(args, 4)?);
    move_or_wait(ctx, args, ends, &[b"LMOVE", args[1], args[2], args[3], args[4]], out)
}

fn rpoplpush(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    move_or_wait(ctx, args, (End::Tail, End::Head), &[b"RPOPLPUSH", args[1], args[2]], out)
}

/// `plain` is the command that does not block. The one that does has one more word, its timeout.
fn move_or_wait(
    ctx: &mut Ctx<'_>,
    args: Args<'_>,
    (from, to): (End, End),
    plain: &[&[u8]],
    out: &mut Reply,
) -> Outcome {
    let (source, limits) = (args[1], ctx.limits());
    let timeout = args.get(plain.len()).map(|word| ctx.deadline_in_seconds(word)).transpose()?;
    let element = ctx.write::<List>(source)?.and_then(|list| from.walk(list.iter()).next().map(Vec::from));
    let Some(element) = element else {
        match timeout.filter(|_| ctx.can_block()) {
            Some(deadline) => ctx.block(args, Wait { keys: &[source], kind: WaitFor::List, deadline }, out),
            None => out.null(),
        }
        return Ok(());
    };
    // Pushing first checks the destination's type, and keeps a list that is both keys from going empty.
    push_all(ctx, args[2], to, &[&element], 0)?;
    if let Some(list) = ctx.write::<List>(source)? {
        list.remove_range(from.range(1, list.len()), &limits);
    }
    ctx.changed(source, List::POPS[from as usize], 1);
    ctx.log_as(plain);
    out.bulk(element);
    Ok(())
}
