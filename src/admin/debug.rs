//! `DEBUG`: what test suites need, behind `enable-debug-command`.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::command::object::encoding_name;
use crate::command::prelude::*;
use crate::persist::rdb;
use crate::store::digest::{DatasetDigest, Digest};

pub const COMMANDS: &[Row] =
    &[Row::new("debug", -2, debug, "admin noscript loading stale may_write all_shards", Keys::NONE)
        .doc("1.0.0", "Tools for tests.")];

type Subcommand = fn(&mut Ctx<'_>, Args<'_>, &mut Reply) -> Outcome;

/// Each with its name, its least and greatest number of words, and its help.
const SUBCOMMANDS: &[(&str, [usize; 2], Subcommand, &str)] = &[
    ("DIGEST", [2, 2], digest, "Gives Redis's digest of all the data."),
    ("DIGEST-VALUE", [2, usize::MAX], digest_value, "Gives Redis's digest of the value of each <key>."),
    ("LOADAOF", [2, 2], crate::durability::load_log, "Replaces the data with what the log holds."),
    (
        "RELOAD",
        [2, 5],
        crate::durability::reload,
        "Saves, empties and loads the dump: [MERGE] [NOFLUSH] [NOSAVE].",
    ),
    ("OBJECT", [3, 3], object, "Describes how <key> is stored."),
    ("POPULATE", [3, 5], populate, "Creates <count> strings, named after [prefix], of [size] bytes."),
    ("SET-ACTIVE-EXPIRE", [3, 3], set_active_expire, "Turns background expiry off (0) or on (1)."),
    ("PAUSE-CRON", [3, 3], pause_cron, "Has no effect: there is no cron to pause."),
    ("PROTOCOL", [3, 3], protocol, "Gives a sample reply of a <type>, for testing clients."),
    ("ERROR", [3, 3], error, "Gives <text> as an error, for testing clients."),
    ("SLEEP", [3, 3], sleep, "Stops all commands for <seconds>."),
    ("LOG", [3, 3], log, "Writes <message> to the server's log."),
    ("HELP", [2, 2], help, "Lists the subcommands."),
];

fn debug(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    if !ctx.config().enable_debug_command.allows(ctx.client.handle.peer.is_local()) {
        return Err(CommandError::Message(
            "DEBUG command not allowed. Set enable-debug-command to \"local\" or \"yes\" in the configuration, and restart the server.",
        ));
    }
    let found = SUBCOMMANDS
        .iter()
        .find(|(name, [least, most], ..)| args.is(1, name) && (*least..=*most).contains(&args.len()));
    found.ok_or_else(|| CommandError::bad_subcommand(args))?.2(ctx, args, out)
}

fn help(_: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    help::write("DEBUG", SUBCOMMANDS.iter().map(|&(name, .., summary)| (name, summary)), out)
}

fn digest(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let mut digest = DatasetDigest::default();
    for (db, table) in ctx.shards().flat_map(|shard| shard.keys.tables().enumerate()) {
        table.iter().for_each(|entry| digest.add(db, entry.key(), entry.content(), entry.is_volatile()));
    }
    out.status(digest.finish().to_string());
    Ok(())
}

fn digest_value(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.array(args.len() - 2);
    for key in args.from(2) {
        let digest = ctx.peek_entry(key).map(|entry| Digest::of_value(entry.content(), entry.is_volatile()));
        out.status(digest.unwrap_or_default().to_string());
    }
    Ok(())
}

fn object(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    /// A `DUMP` payload's type byte, version and checksum.
    const PAYLOAD_FRAME_BYTES: usize = 11;
    let place = ctx.engine.place_of(args[2]);
    // It shows a key that has expired but is still stored.
    let table = ctx.shard(place.shard).keys.table(ctx.client.db);
    let entry = table.entry(table.find(place.hash, args[2]).ok_or(CommandError::NoSuchKey)?);
    out.status(format!(
        "Value at:shard-{} refcount:1 encoding:{} serializedlength:{} lru:{} lru_seconds_idle:{}",
        place.shard,
        encoding_name(entry),
        rdb::dump(entry.content(), ctx.config().rdbcompression).len() - PAYLOAD_FRAME_BYTES,
        entry.access(),
        ctx.access_clock().idle_seconds(entry.access()),
    ));
    Ok(())
}

fn populate(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (count, prefix) = (args.count(2)?, args.get(3).copied().unwrap_or(b"key"));
    let size = if args.len() == 5 { args.count(4)? } else { 0 };
    if size > ctx.string_bytes_max() {
        return Err(CommandError::StringTooLong);
    }
    for number in 0..count {
        let key = [prefix, format!(":{number}").as_bytes()].concat();
        let mut value = format!("value:{number}").into_bytes();
        value.resize(if size == 0 { value.len() } else { size }, 0);
        if !ctx.exists(&key) {
            ctx.set_string(&key, &value, Ttl::Clear);
            ctx.changed(&key, Event::string("set"), 0);
            ctx.log_as(&[b"SET", &key[..], &value]);
        }
    }
    out.ok();
    Ok(())
}

fn set_active_expire(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    ctx.engine.status.expires_actively.store(args.integer(2)? != 0, Relaxed);
    out.ok();
    Ok(())
}

fn pause_cron(_: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    args.integer(2).map(|_| out.ok())
}

fn protocol(_: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let sequence = |out: &mut Reply, header: fn(&mut Reply, usize)| {
        header(out, 3);
        (0..3).for_each(|number| out.count(number));
    };
    match &args[2].to_ascii_lowercase()[..] {
        b"string" => out.bulk("Hello World"),
        b"integer" => out.count(12345),
        b"double" => out.double(3141.0 / 1000.0),
        b"bignum" => out.big_number(b"1234567999999999999999999999999999999"),
        b"null" => out.null(),
        b"array" => sequence(out, Reply::array),
        b"set" => sequence(out, Reply::set),
        b"map" => {
            out.map(3);
            for number in 0..3 {
                out.count(number);
                out.boolean(number == 1);
            }
        }
        b"attrib" => {
            if out.is_resp3() {
                out.raw(b"|1\r\n$14\r\nkey-popularity\r\n*2\r\n$7\r\nkey:123\r\n:90\r\n");
            }
            out.bulk("Some real reply following the attribute");
        }
        b"push" if out.is_resp3() => {
            out.bulk("Some real reply following the push reply");
            out.raw(b">2\r\n$16\r\nserver-cpu-usage\r\n:42\r\n");
        }
        b"push" => return Err(CommandError::Message("RESP2 is not supported by this command")),
        b"verbatim" => out.verbatim("This is a verbatim\nstring"),
        name @ (b"true" | b"false") => out.boolean(name == b"true"),
        _ => {
            return Err(CommandError::Message(
                "Wrong protocol type name. Please use one of the following: string|integer|double|bignum|null|array|set|map|attrib|push|verbatim|true|false",
            ));
        }
    }
    Ok(())
}

fn error(_: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.error(args[2]);
    Ok(())
}

fn sleep(_: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    std::thread::sleep(Duration::try_from_secs_f64(args.float(2)?).unwrap_or_default());
    out.ok();
    Ok(())
}

fn log(_: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    tracing::warn!("DEBUG LOG: {}", args[2].escape_ascii());
    out.ok();
    Ok(())
}
