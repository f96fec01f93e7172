//! Lua scripts and functions.
//!
//! A script holds every shard and the push registry, so it is atomic and may use keys that it did not declare. The log
//! gets the effects of its commands, in one frame, and never the script.
//!
//! | File | Job |
//! |---|---|
//! | `eval`, `function` | The commands, and the cache of scripts |
//! | `library`, `shebang` | Loading function libraries; first lines and flags |
//! | `session` | One run: its commands, its limits, its end |
//! | `api`, `extensions`, `sandbox` | What a script can reach |
//! | `convert` | Replies to Lua values and back |
//! | `lua`, `native`, `strings` | Lua's stack interface, and its table of strings |

mod api;
mod convert;
pub mod eval;
mod extensions;
pub mod function;
mod heap;
mod library;
mod lua;
mod native;
mod sandbox;
mod session;
mod shebang;
mod state;
mod strings;

pub use state::*;

use parking_lot::Mutex;

use crate::command::prelude::*;
use crate::order::Engine;

const KEYS: &[Keys] = &[Keys::Counted(2, Access::READ_WRITE)];
const READ_KEYS: &[Keys] = &[Keys::Counted(2, Access::READ)];

/// Each is made on first use.
#[derive(Default)]
pub struct Interpreters {
    cache: Option<eval::Cache>,
    libraries: Option<library::Libraries>,
}

/// Whoever holds the push registry never has to wait for them.
fn with_interpreters<R>(ctx: &mut Ctx<'_>, work: impl FnOnce(&mut Ctx<'_>, &mut Interpreters) -> R) -> R {
    work(ctx, &mut ctx.engine.feature::<Mutex<Interpreters>>().lock())
}

/// Whether the script or function that a command would run has the `no-writes` flag. In doubt, it has not.
pub fn declares_no_writes(engine: &Engine, command: &Command, args: Args<'_>) -> bool {
    let stored = || {
        let interpreters = engine.feature::<Mutex<Interpreters>>().try_lock()?;
        if command.name == "evalsha" {
            return interpreters.cache.as_ref()?.flags_of(args[1]);
        }
        Some(interpreters.libraries.as_ref()?.functions.get(&args[1].to_ascii_lowercase()[..])?.0.flags)
    };
    let flags = match command.name {
        "eval" => shebang::parse_script(args[1]).ok().and_then(|(flags, _)| flags),
        _ => stored(),
    };
    flags.is_some_and(|flags| flags.contains(shebang::ScriptFlags::NO_WRITES))
}

/// Checks `numkeys`, the third word of every command that runs a script.
fn key_count(args: Args<'_>, given: i64) -> Result<usize, CommandError> {
    match usize::try_from(given) {
        Ok(count) if count <= args.from(3).len() => Ok(count),
        Ok(_) => Err(CommandError::Message("Number of keys can't be greater than number of args")),
        Err(_) => Err(CommandError::Message("Number of keys can't be negative")),
    }
}

/// Whether what follows `FLUSH` is allowed. Both modes free at once.
fn is_flush_mode(args: Args<'_>) -> bool {
    args.len() == 2 || (args.len() == 3 && (args.is(2, "sync") || args.is(2, "async")))
}
