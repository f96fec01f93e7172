//! Lua scripts and functions.
//!
//! A script holds every shard and the hub, so it is atomic and may use keys that it did not declare. The log
//! gets the effects of its commands, in one frame, and never the script. The interpreters live in the hub.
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
mod strings;

use super::prelude::*;
use crate::engine::{Engine, Hub};

const KEYS: &[Keys] = &[Keys::Counted(2, Access::READ_WRITE)];
const READ_KEYS: &[Keys] = &[Keys::Counted(2, Access::READ)];

/// Each is made on first use.
#[derive(Default)]
struct Interpreters {
    cache: Option<eval::Cache>,
    libraries: Option<library::Libraries>,
}

/// Takes the interpreters out of the hub for as long as `work` needs them beside the context.
fn with_interpreters<R>(ctx: &mut Ctx<'_>, work: impl FnOnce(&mut Ctx<'_>, &mut Interpreters) -> R) -> R {
    let stored = ctx.hub().interpreters.take().and_then(|stored| stored.downcast().ok());
    let mut interpreters: Box<Interpreters> = stored.unwrap_or_default();
    let outcome = work(ctx, &mut interpreters);
    ctx.hub().interpreters = Some(interpreters);
    outcome
}

/// Whether the script or function that a command would run has the `no-writes` flag. In doubt, it has not.
pub fn declares_no_writes(engine: &Engine, command: &Command, args: Args<'_>) -> bool {
    let stored = |hub: &Hub| {
        let interpreters = hub.interpreters.as_ref()?.downcast_ref::<Interpreters>()?;
        if command.name == "evalsha" {
            return interpreters.cache.as_ref()?.flags_of(args[1]);
        }
        Some(interpreters.libraries.as_ref()?.functions.get(&args[1].to_ascii_lowercase()[..])?.0.flags)
    };
    let flags = match command.name {
        "eval" => shebang::parse_script(args[1]).ok().and_then(|(flags, _)| flags),
        _ => engine.peek_hub(stored),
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
