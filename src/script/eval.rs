//! `EVAL` and `SCRIPT`, and the cache of compiled scripts.

use std::collections::BTreeMap;

use hashbrown::HashMap;

use super::api::digest_of;
use super::sandbox::{Purpose, Sandbox};
use super::session::{self, Call};
use super::shebang::{ScriptFlags, parse_script};
use super::state::HasScripts;
use super::{KEYS, READ_KEYS, is_flush_mode, key_count, with_interpreters};
use crate::command::prelude::*;
use crate::stats::Stats;
use crate::status::BusyWith;

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("eval", -3, eval, "noscript stale skip_monitor all_shards may_write wakes", KEYS).doc("2.6.0", "Runs a Lua script."),
    Row::new("evalsha", -3, evalsha, "noscript stale skip_monitor all_shards may_write wakes", KEYS).doc("2.6.0", "Runs a cached script by its SHA-1."),
    Row::new("eval_ro", -3, eval, "readonly noscript stale skip_monitor all_shards", READ_KEYS).doc("7.0.0", "Runs a Lua script that may not write."),
    Row::new("evalsha_ro", -3, evalsha, "readonly noscript stale skip_monitor all_shards", READ_KEYS).doc("7.0.0", "Runs a cached script that may not write."),
    Row::container("script").doc("2.6.0", "Manages Lua scripts."),
    Row::new("script|load", 3, load, "noscript stale pushes", Keys::NONE).doc("2.6.0", "Caches a script without running it."),
    Row::new("script|exists", -3, exists, "noscript pushes", Keys::NONE).doc("2.6.0", "Says which scripts are cached."),
    Row::new("script|show", 3, show, "noscript pushes", Keys::NONE).doc("8.0.0", "Gives the source of a cached script."),
    Row::new("script|flush", -2, flush, "noscript pushes", Keys::NONE).doc("2.6.0", "Empties the cache of scripts."),
    Row::new("script|kill", 2, session::kill, "noscript allow_busy", Keys::NONE).doc("2.6.0", "Stops a running script that has not written."),
    Row::new("script|debug", 3, debug, "noscript", Keys::NONE).doc("3.2.0", "Accepts only NO: there is no debugger."),
    help::row("script|help", "5.0.0"),
];

/// How many scripts that only `EVAL` has seen are kept. Past it the least recently used goes, so that a client
/// that writes its arguments into its scripts cannot fill the memory.
const EVICTABLE_MAX: usize = 500;

type Digest = [u8; 40];

struct Script {
    source: Box<[u8]>,
    code: i32,
    flags: Option<ScriptFlags>,
    last_use: u64,
    /// Its key in the eviction queue. A script from `SCRIPT LOAD` has none.
    queued_at: Option<u64>,
}

pub struct Cache {
    sandbox: Sandbox,
    scripts: HashMap<Digest, Script, ahash::RandomState>,
    /// By a use that may not be the last: a script is moved only when it reaches the front.
    queue: BTreeMap<u64, Digest>,
    uses: u64,
    source_bytes: usize,
}

impl Cache {
    fn new() -> Self {
        let sandbox = Sandbox::new(Purpose::Eval);
        Self { sandbox, scripts: HashMap::default(), queue: BTreeMap::new(), uses: 0, source_bytes: 0 }
    }

    /// Compiles a script unless it is cached.
    fn add(&mut self, source: &[u8], is_evictable: bool, stats: &Stats) -> Result<Digest, CommandError> {
        let digest = digest_of(source);
        if let Some(script) = self.scripts.get_mut(&digest) {
            script.queued_at.take_if(|_| !is_evictable).map(|queued_at| self.queue.remove(&queued_at));
            return Ok(digest);
        }
        let (flags, text) = parse_script(source)?;
        let code = self.sandbox.compile(text, c"@user_script", "Error compiling script (new function): ")?;
        self.uses += 1;
        if is_evictable {
            self.evict_oldest(stats);
            self.queue.insert(self.uses, digest);
        }
        let queued_at = is_evictable.then_some(self.uses);
        self.scripts
            .insert(digest, Script { source: source.into(), code, flags, last_use: self.uses, queued_at });
        self.source_bytes += source.len();
        Ok(digest)
    }

    pub(super) fn flags_of(&self, digest: &[u8]) -> Option<ScriptFlags> {
        self.scripts.get(&parse_digest(digest)?)?.flags
    }

    fn evict_oldest(&mut self, stats: &Stats) {
        while self.queue.len() >= EVICTABLE_MAX
            && let Some((queued_at, digest)) = self.queue.pop_first()
            && let Some(script) = self.scripts.get_mut(&digest)
        {
            if script.last_use > queued_at {
                script.queued_at = Some(script.last_use);
                self.queue.insert(script.last_use, digest);
            } else {
                self.sandbox.state.lua().release(script.code);
                self.source_bytes -= script.source.len();
                self.scripts.remove(&digest);
                stats.evicted_scripts.add(1);
            }
        }
    }

    fn run(
        &mut self,
        ctx: &mut Ctx<'_>,
        digest: &Digest,
        args: Args<'_>,
        key_count: usize,
        out: &mut Reply,
    ) -> Outcome {
        let script = self.scripts.get_mut(digest).ok_or_else(no_script)?;
        self.uses += 1;
        script.last_use = self.uses;
        let call = Call {
            name: digest,
            code: script.code,
            flags: script.flags,
            kind: BusyWith::Script,
            args,
            key_count,
        };
        session::run(ctx, &mut self.sandbox, call, out)
    }
}

fn with_cache<R>(ctx: &mut Ctx<'_>, work: impl FnOnce(&mut Ctx<'_>, &mut Cache) -> R) -> R {
    with_interpreters(ctx, |ctx, interpreters| {
        let (cache, stats) = (interpreters.cache.get_or_insert_with(Cache::new), ctx.engine.scripts());
        let outcome = work(ctx, cache);
        stats.cached.set(cache.scripts.len() as u64);
        stats.cached_bytes.set((cache.source_bytes + cache.scripts.allocation_size()) as u64);
        stats.eval_heap_bytes.set(cache.sandbox.heap_bytes as u64);
        outcome
    })
}

fn no_script() -> CommandError {
    CommandError::line("NOSCRIPT No matching script. Please use EVAL.")
}

fn parse_digest(word: &[u8]) -> Option<Digest> {
    Digest::try_from(word).ok().map(|digest| digest.map(|digit| digit.to_ascii_lowercase()))
}

fn eval(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    ctx.show_to_monitors(args);
    let key_count = key_count(args, args.integer(2)?)?;
    with_cache(ctx, |ctx, cache| {
        // A writer that logged whole scripts evicted none, and may name this one later.
        let digest = cache.add(args[1], !ctx.is_replaying(), ctx.stats)?;
        cache.run(ctx, &digest, args, key_count, out)
    })
}

fn evalsha(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    ctx.show_to_monitors(args);
    let digest = parse_digest(args[1]).ok_or_else(no_script)?;
    let key_count = key_count(args, args.integer(2)?)?;
    with_cache(ctx, |ctx, cache| cache.run(ctx, &digest, args, key_count, out))
}

fn load(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.bulk(with_cache(ctx, |ctx, cache| cache.add(args[2], false, ctx.stats))?);
    Ok(())
}

fn exists(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.array(args.from(2).len());
    with_cache(ctx, |_, cache| {
        let is_cached = |word| parse_digest(word).is_some_and(|digest| cache.scripts.contains_key(&digest));
        args.from(2).iter().for_each(|word| out.flag(is_cached(word)));
    });
    Ok(())
}

fn show(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    with_cache(ctx, |_, cache| {
        let script = parse_digest(args[2]).and_then(|digest| cache.scripts.get(&digest));
        script.map(|script| out.bulk(&script.source)).ok_or_else(no_script)
    })
}

fn flush(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    if !is_flush_mode(args) {
        return Err(CommandError::Message("SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    with_cache(ctx, |_, cache| *cache = Cache::new());
    out.ok();
    Ok(())
}

fn debug(_: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    if args.is(2, "yes") || args.is(2, "sync") {
        return Err(CommandError::Message("SCRIPT DEBUG is not supported: Holdfast has no Lua debugger"));
    }
    args.is(2, "no").then(|| out.ok()).ok_or(CommandError::Message("Use SCRIPT DEBUG YES/SYNC/NO"))
}
