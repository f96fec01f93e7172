//! The number of a database as an argument.

use super::prelude::*;

pub fn small_integer(args: Args<'_>, at: usize) -> Result<i64, CommandError> {
    args.integer_in(at, i32::MIN.into()..=i32::MAX.into())
}

pub fn existing(ctx: &Ctx<'_>, db: i64) -> Result<usize, CommandError> {
    usize::try_from(db).ok().filter(|&db| db < ctx.config().databases).ok_or(CommandError::BadDatabase)
}

pub fn database_index(ctx: &Ctx<'_>, args: Args<'_>, at: usize) -> Result<usize, CommandError> {
    existing(ctx, small_integer(args, at)?)
}
