//! `SCAN`, and the options that it shares with `HSCAN`, `SSCAN` and `ZSCAN`.

use super::prelude::*;
use crate::glob;
use crate::store::CURSOR_BITS;

pub const COMMANDS: &[Row] = &[Row::new("scan", -2, scan, "readonly all_shards", Keys::NONE)
    .doc("2.8.0", "Walks over the keys, a few at a time.")];

pub struct ScanOptions<'a> {
    pattern: Option<&'a [u8]>,
    pub count: usize,
    type_name: Option<&'a [u8]>,
    /// `HSCAN`'s `NOVALUES`, or `ZSCAN`'s `NOSCORES` as in Valkey.
    pub names_only: bool,
}

pub fn parse_cursor(word: &[u8]) -> Result<u64, CommandError> {
    str::from_utf8(word).ok().and_then(|text| text.parse().ok()).ok_or(CommandError::BadCursor)
}

impl<'a> ScanOptions<'a> {
    /// Reads the words from `at` on. Which options are allowed depends on the running command.
    pub fn parse(ctx: &Ctx<'_>, args: Args<'a>, mut at: usize) -> Result<Self, CommandError> {
        let name = ctx.command().name;
        let mut options = Self { pattern: None, count: 10, type_name: None, names_only: false };
        while at < args.len() {
            if args.is(at, "NOVALUES") && name != "hscan" {
                return Err(CommandError::Message("NOVALUES option can only be used in HSCAN"));
            }
            if args.is(at, "NOVALUES") || (args.is(at, "NOSCORES") && name == "zscan") {
                (options.names_only, at) = (true, at + 1);
                continue;
            }
            if args.is(at, "COUNT") {
                options.count = usize::try_from(args.integer(at + 1)?).unwrap_or(0);
            } else if args.is(at, "MATCH") {
                options.pattern = Some(args.word(at + 1)?);
            } else if args.is(at, "TYPE") && name == "scan" {
                options.type_name = Some(args.word(at + 1)?);
            } else {
                return Err(CommandError::Syntax);
            }
            if options.count == 0 {
                return Err(CommandError::Syntax);
            }
            at += 2;
        }
        Ok(options)
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| glob::matches(pattern, name, false))
    }
}

/// The cursor is a shard number above a position in that shard's table.
fn scan(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let cursor = parse_cursor(args[1])?;
    let options = ScanOptions::parse(ctx, args, 2)?;
    let (mut shard, mut position) = ((cursor >> CURSOR_BITS) as usize, cursor % (1 << CURSOR_BITS));
    let (mut keys, mut seen, mut steps_left) = (Vec::<Box<[u8]>>::new(), 0, options.count.saturating_mul(10));
    while shard < ctx.engine.shard_count() && seen < options.count && steps_left > 0 {
        let next = ctx.shard(shard).keys.table(ctx.client.db).scan(position, |entry| {
            seen += 1;
            keys.extend(options.matches(entry.key()).then(|| entry.key().into()));
        });
        steps_left -= usize::from(next.is_some());
        (shard, position) = next.map_or((shard + 1, 0), |position| (shard, position));
    }
    let has_type =
        |name: &str| options.type_name.is_none_or(|wanted| wanted.eq_ignore_ascii_case(name.as_bytes()));
    keys.retain(|key| ctx.inspect(key).is_some_and(|entry| has_type(entry.type_name())));
    out.array(2);
    out.bulk_integer(if shard < ctx.engine.shard_count() {
        (shard as u64) << CURSOR_BITS | position
    } else {
        0
    });
    out.bulks(keys);
    Ok(())
}
