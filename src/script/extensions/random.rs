//! `math.random` on POSIX's `lrand48` generator, so that a seed gives the numbers that it gives in Redis.

use std::sync::atomic::Ordering::Relaxed;

use crate::script::lua::{Lua, Native, Returns};
use crate::script::state::HasScripts;

pub const NATIVES: &[(&str, Native)] = &[("random", random), ("randomseed", seed)];

const MULTIPLIER: u64 = 0x5_DEEC_E66D;
const INCREMENT: u64 = 11;
/// The low bits of a freshly seeded state.
const SEED_SUFFIX: u64 = 0x330E;
/// The state before any seed. The engine holds the difference from it, which starts at zero.
const UNSEEDED: u64 = 0x1234_ABCD << 16 | SEED_SUFFIX;

fn update(lua: Lua<'_>, step: impl FnOnce(u64) -> u64) -> u64 {
    lua.with_session(|session| {
        let stored = &session.ctx.engine.scripts().random;
        let state = step(stored.load(Relaxed) ^ UNSEEDED) % (1 << 48);
        stored.store(state ^ UNSEEDED, Relaxed);
        state
    })
}

fn random(lua: Lua<'_>) -> Returns {
    let drawn = (update(lua, |state| state.wrapping_mul(MULTIPLIER).wrapping_add(INCREMENT)) >> 17) as i32;
    let fraction = f64::from(drawn % i32::MAX) / f64::from(i32::MAX);
    let bound = |position| lua.integer_argument(position).map(|bound| f64::from(bound as i32));
    let (low, high) = match lua.top() {
        0 => return lua.return_number(fraction),
        1 => (1.0, bound(1)?),
        2 => (bound(1)?, bound(2)?),
        _ => return Err(lua.fail("wrong number of arguments")),
    };
    lua.require(low <= high, lua.top(), "interval is empty")?;
    lua.return_number((fraction * (high - low + 1.0)).floor() + low)
}

fn seed(lua: Lua<'_>) -> Returns {
    let seed = lua.integer_argument(1)? as u32;
    update(lua, |_| u64::from(seed) << 16 | SEED_SUFFIX);
    Ok(0)
}
