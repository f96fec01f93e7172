//! `FCALL` and `FUNCTION`. Libraries are data: changes to them are logged as sent, and snapshots hold them.

use smallvec::SmallVec;

use super::library::{Libraries, Library, Policy, library_exists};
use super::session::{self, Call};
use super::shebang::parse_library;
use super::state::HasScripts;
use super::{KEYS, READ_KEYS, is_flush_mode, key_count, with_interpreters};
use crate::command::prelude::*;
use crate::glob;
use crate::persist::rdb::{self, PayloadError, Problem};
use crate::status::BusyWith;

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("fcall", -3, fcall, "noscript stale skip_monitor all_shards may_write wakes", KEYS).doc("7.0.0", "Calls a function."),
    Row::new("fcall_ro", -3, fcall, "readonly noscript stale skip_monitor all_shards", READ_KEYS).doc("7.0.0", "Calls a function that does not write."),
    Row::container("function").doc("7.0.0", "Manages libraries of functions."),
    Row::new("function|load", -3, load, "write denyoom noscript all_shards", Keys::NONE).doc("7.0.0", "Adds or replaces a library."),
    Row::new("function|delete", 3, delete, "write noscript all_shards", Keys::NONE).doc("7.0.0", "Removes a library."),
    Row::new("function|flush", -2, flush, "write noscript all_shards", Keys::NONE).doc("7.0.0", "Removes every library."),
    Row::new("function|restore", -3, restore, "write denyoom noscript all_shards", Keys::NONE).doc("7.0.0", "Loads the libraries in a payload from FUNCTION DUMP."),
    Row::new("function|dump", 2, dump, "noscript pushes", Keys::NONE).doc("7.0.0", "Gives every library as one payload."),
    Row::new("function|list", -2, list, "noscript pushes", Keys::NONE).doc("7.0.0", "Describes libraries and their functions."),
    Row::new("function|stats", 2, stats, "noscript allow_busy", Keys::NONE).doc("7.0.0", "Describes the running function, and counts the others."),
    Row::new("function|kill", 2, session::kill, "noscript allow_busy", Keys::NONE).doc("7.0.0", "Stops a running function that has not written."),
    help::row("function|help", "7.0.0"),
];

const ENGINE: &str = "LUA";

fn with_libraries<R>(ctx: &mut Ctx<'_>, work: impl FnOnce(&mut Ctx<'_>, &mut Libraries) -> R) -> R {
    with_interpreters(ctx, |ctx, interpreters| {
        let libraries = interpreters.libraries.get_or_insert_with(Libraries::new);
        let outcome = work(ctx, libraries);
        ctx.engine.scripts().function_heap_bytes.set(libraries.sandbox.heap_bytes as u64);
        outcome
    })
}

/// Makes a change, and if it succeeds, tells the log and those who read the libraries without a latch.
fn change(ctx: &mut Ctx<'_>, work: impl FnOnce(&mut Ctx<'_>, &mut Libraries) -> Outcome) -> Outcome {
    with_libraries(ctx, |ctx, libraries| {
        work(ctx, libraries)?;
        let shared = ctx.engine.scripts();
        *shared.libraries.lock() = libraries.by_name.values().map(|library| library.source.clone()).collect();
        shared.functions.set(libraries.functions.len() as u64);
        ctx.changed_quietly(1);
        Ok(())
    })
}

fn fcall(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    ctx.show_to_monitors(args);
    let key: SmallVec<[u8; 64]> = args[1].iter().map(u8::to_ascii_lowercase).collect();
    with_libraries(ctx, |ctx, libraries| {
        let (function, _) =
            libraries.functions.get(&key[..]).ok_or(CommandError::Message("Function not found"))?;
        let given = args.integer(2).map_err(|_| CommandError::Message("Bad number of keys provided"))?;
        let (name, code, flags) = (&function.name[..], function.code, Some(function.flags));
        let call =
            Call { name, code, flags, kind: BusyWith::Function, args, key_count: key_count(args, given)? };
        session::run(ctx, &mut libraries.sandbox, call, out)
    })
}

fn load(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (options, source) = (2..args.len() - 1, args[args.len() - 1]);
    if let Some(unknown) = options.clone().find(|&index| !args.is(index, "replace")) {
        return Err(CommandError::quoting(&[b"Unknown option given: ", args[unknown]]));
    }
    let (name, _) = parse_library(source)?;
    change(ctx, |ctx, libraries| {
        if options.is_empty() && libraries.by_name.contains_key(&name) {
            return Err(library_exists(&name));
        }
        libraries.install(ctx, &[source], Policy::Replace)
    })?;
    out.bulk(name);
    Ok(())
}

fn delete(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    change(ctx, |_, libraries| {
        libraries.remove(args[2]).then(|| out.ok()).ok_or(CommandError::Message("Library not found"))
    })
}

fn flush(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    if args.len() > 3 {
        return Err(CommandError::bad_subcommand(args));
    }
    if !is_flush_mode(args) {
        return Err(CommandError::Message("FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    change(ctx, |_, libraries| {
        *libraries = Libraries::new();
        out.ok();
        Ok(())
    })
}

fn restore(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let policy = match args.len() {
        3 => Policy::Append,
        5.. => return Err(CommandError::bad_subcommand(args)),
        _ if args.is(3, "append") => Policy::Append,
        _ if args.is(3, "replace") => Policy::Replace,
        _ if args.is(3, "flush") => Policy::Flush,
        _ => {
            return Err(CommandError::Message(
                "Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
            ));
        }
    };
    let sources = rdb::restore_functions(args[2]).map_err(|error| {
        CommandError::Message(match error {
            PayloadError::Footer => "DUMP payload version or checksum are wrong",
            PayloadError::Body(Problem::UnknownType(_)) => "given type is not a function",
            PayloadError::Body(_) => "failed loading the given functions payload",
        })
    })?;
    change(ctx, |ctx, libraries| libraries.install(ctx, &sources, policy))?;
    out.ok();
    Ok(())
}

fn dump(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let sources = ctx.engine.scripts().libraries.lock().clone();
    out.bulk(rdb::dump_functions(sources.iter().map(|source| &**source), ctx.config().rdbcompression));
    Ok(())
}

fn list(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (mut with_code, mut pattern, mut words) = (false, None, args.from(2).iter());
    while let Some(word) = words.next() {
        if !with_code && word.eq_ignore_ascii_case(b"withcode") {
            with_code = true;
        } else if pattern.is_none() && word.eq_ignore_ascii_case(b"libraryname") {
            pattern = Some(words.next().ok_or(CommandError::Message("library name argument was not given"))?);
        } else {
            return Err(CommandError::quoting(&[b"Unknown argument ", word]));
        }
    }
    with_libraries(ctx, |_, libraries| {
        let is_wanted = |name: &[u8]| pattern.is_none_or(|pattern| glob::matches(pattern, name, true));
        let wanted: Vec<_> = libraries.by_name.iter().filter(|(name, _)| is_wanted(name)).collect();
        out.array(wanted.len());
        wanted.into_iter().for_each(|(name, library)| describe(name, library, with_code, out));
    });
    Ok(())
}

fn describe(name: &[u8], library: &Library, with_code: bool, out: &mut Reply) {
    out.map(3 + usize::from(with_code));
    [b"library_name", name, b"engine", ENGINE.as_bytes(), b"functions"]
        .iter()
        .for_each(|word| out.bulk(word));
    out.array(library.functions.len());
    for function in &library.functions {
        out.map(3);
        [&b"name"[..], &function.name, b"description"].iter().for_each(|word| out.bulk(word));
        out.bulk_or_null(function.description.as_ref());
        out.field("flags").set(function.flags.iter().count());
        function.flags.names().for_each(|flag| out.status(flag));
    }
    if with_code {
        out.field("library_code").bulk(&library.source);
    }
}

/// It takes no latch.
fn stats(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let shared = ctx.engine.scripts();
    out.map(2);
    out.bulk("running_script");
    match &*shared.long_script.lock() {
        None => out.null(),
        Some(script) if script.kind == BusyWith::Script => return Err(script.kind.refusal()),
        Some(script) => {
            out.map(3);
            [&b"name"[..], &script.name, b"command"].iter().for_each(|word| out.bulk(word));
            out.bulks(&script.command);
            out.field("duration_ms").count((ctx.engine.clock.micros_since(script.started) / 1000) as usize);
        }
    }
    out.field("engines").map(1);
    out.field(ENGINE).map(2);
    out.field("libraries_count").count(shared.libraries.lock().len());
    out.field("functions_count").count(shared.functions.get() as usize);
    Ok(())
}
