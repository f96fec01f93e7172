//! HyperLogLog: counting distinct elements in 12 KiB, with a standard error of 0.81%.

mod sketch;

use sketch::{Corrupt, REGISTERS, Registers, Sketch};

use super::prelude::*;
use crate::store::value::{Limits, Str};

const MERGE_KEYS: &[Keys] = &[Keys::At(1, Access::READ_WRITE), Keys::Range(2, -1, 1, Access::READ)];
const DEBUG_KEYS: &[Keys] = &[Keys::At(2, Access::READ_WRITE)];

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("pfadd", -2, pfadd, "write denyoom fast", Keys::WRITE).doc("2.8.9", "Adds elements to a HyperLogLog."),
    Row::new("pfcount", -2, pfcount, "readonly may_write", Keys::READ_ALL).doc("2.8.9", "Estimates how many distinct elements were added."),
    Row::new("pfmerge", -2, pfmerge, "write denyoom", MERGE_KEYS).doc("2.8.9", "Merges HyperLogLogs into one."),
    Row::new("pfdebug", 3, pfdebug, "write denyoom admin", DEBUG_KEYS).doc("2.8.9", "Shows the inside of a HyperLogLog."),
    Row::new("pfselftest", 1, pfselftest, "admin", Keys::NONE).doc("2.8.9", "Checks the HyperLogLog code."),
];

const PFADD: Event = Event::string("pfadd");
/// Far past the change to the dense form, yet done in milliseconds.
const SELF_TEST_ELEMENTS: u64 = 1_000_000;

impl From<Corrupt> for CommandError {
    fn from(Corrupt: Corrupt) -> Self {
        Self::line("INVALIDOBJ Corrupted HLL object detected")
    }
}

fn as_sketch(string: Option<Str<'_>>) -> Result<Option<Sketch<'_>>, CommandError> {
    let complaint = || CommandError::line("WRONGTYPE Key is not a valid HyperLogLog string value.");
    string.map(|string| Sketch::new(string.to_cow()).ok_or_else(complaint)).transpose()
}

/// A replay turns no sketch dense that the default setting leaves sparse, since `store` logs those that did turn.
fn sparse_limit(ctx: &Ctx<'_>) -> usize {
    let least = if ctx.is_replaying() { Limits::default().hll_sparse_max_bytes } else { 0 };
    ctx.limits().hll_sparse_max_bytes.max(least)
}

fn changed_bytes(mut sketch: Sketch<'_>) -> Vec<u8> {
    sketch.forget_count();
    sketch.into_bytes()
}

/// Stores a changed sketch. Its bytes are logged if another `hll-sparse-max-bytes` could give other ones.
fn store(ctx: &mut Ctx<'_>, key: &[u8], bytes: &[u8], was_dense: bool, changes: usize) {
    ctx.rewrite_string(key, bytes);
    ctx.changed(key, PFADD, changes);
    if !was_dense && bytes.len() > Limits::default().hll_sparse_max_bytes {
        ctx.log_as(&[b"SET", key, bytes, b"KEEPTTL"]);
    }
}

fn pfadd(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (key, sparse_bytes_max) = (args[1], sparse_limit(ctx));
    let stored = as_sketch(ctx.string_for_write(key)?)?;
    let (mut changes, mut sketch) = (usize::from(stored.is_none()), stored.unwrap_or_default());
    let was_dense = sketch.is_dense();
    for element in args.from(2) {
        changes += usize::from(sketch.add(element, sparse_bytes_max)?);
    }
    if changes > 0 {
        let bytes = changed_bytes(sketch);
        store(ctx, key, &bytes, was_dense, changes);
    }
    out.flag(changes > 0);
    Ok(())
}

/// The registers of the union of `keys`, and whether any of them is dense.
fn union(ctx: &mut Ctx<'_>, keys: &[&[u8]]) -> Result<(Registers, bool), CommandError> {
    let (mut registers, mut has_dense) = ([0; REGISTERS], false);
    for key in keys {
        if let Some(sketch) = as_sketch(ctx.read_string(key)?)? {
            sketch.merge_into(&mut registers)?;
            has_dense |= sketch.is_dense();
        }
    }
    Ok((registers, has_dense))
}

fn count_one(ctx: &mut Ctx<'_>, key: &[u8]) -> Result<u64, CommandError> {
    let Some(mut sketch) = as_sketch(ctx.read_string(key)?)? else { return Ok(0) };
    if let Some(count) = sketch.cached_count() {
        return Ok(count);
    }
    // The cache is part of the string, which clients can read, so filling it is a write.
    let (count, bytes) = (sketch.recount()?, sketch.into_bytes());
    let is_kept =
        ctx.is_replaying() || !(ctx.engine.status.is_replica() || ctx.engine.status.log.refusal().is_some());
    if is_kept {
        ctx.rewrite_string(key, &bytes);
        ctx.changed_without_event(key);
    }
    Ok(count)
}

fn pfcount(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let count = match args.from(1) {
        [key] => count_one(ctx, key)?,
        keys => sketch::estimate(&union(ctx, keys)?.0),
    };
    out.integer(count as i64);
    Ok(())
}

fn pfmerge(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (key, sparse_bytes_max) = (args[1], sparse_limit(ctx));
    let (registers, has_dense) = union(ctx, args.from(1))?;
    let mut sketch = as_sketch(ctx.peek_string(key)?)?.unwrap_or_default();
    let was_dense = sketch.is_dense();
    if has_dense {
        sketch.make_dense()?;
    }
    for (index, &value) in registers.iter().enumerate().filter(|(_, value)| **value > 0) {
        sketch.raise(index, value, sparse_bytes_max)?;
    }
    let bytes = changed_bytes(sketch);
    store(ctx, key, &bytes, was_dense, 1);
    out.ok();
    Ok(())
}

fn pfdebug(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let key = args[2];
    let stored = as_sketch(ctx.string_for_write(key)?)?;
    let mut sketch = stored.ok_or(CommandError::Message("The specified key does not exist"))?;
    let was_dense = sketch.is_dense();
    match &args[1].to_ascii_uppercase()[..] {
        b"ENCODING" => out.status(if was_dense { "dense" } else { "sparse" }),
        b"TODENSE" => out.flag(sketch.make_dense()?),
        b"GETREG" => {
            sketch.make_dense()?;
            out.array(REGISTERS);
            sketch.registers()?.into_iter().for_each(|value| out.count(value.into()));
        }
        b"DECODE" if was_dense => return Err(CommandError::Message("HLL encoding is not sparse")),
        b"DECODE" => {
            let runs = sketch.runs().map(|run| match (run.value, run.size) {
                (0, 1) => format!("z:{}", run.len),
                (0, _) => format!("Z:{}", run.len),
                (value, _) => format!("v:{value},{}", run.len),
            });
            out.bulk(runs.collect::<Vec<_>>().join(" "));
        }
        _ => return Err(CommandError::quoting(&[b"Unknown PFDEBUG subcommand '", args[1], b"'"])),
    }
    if sketch.is_dense() != was_dense {
        let bytes = sketch.into_bytes();
        ctx.rewrite_string(key, &bytes);
        ctx.changed_quietly(1);
    }
    Ok(())
}

fn pfselftest(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let verdict = sketch::self_test(SELF_TEST_ELEMENTS, ctx.limits().hll_sparse_max_bytes);
    verdict.map(|()| out.ok()).map_err(|fault| CommandError::formatted(format_args!("TESTFAILED {fault}")))
}
