//! `CLIENT`: a connection's own settings, and the view and control of the others.

mod others;
mod tracking;

use crate::client::{Replies, Traits};
use crate::command::connection::check_client_name;
use crate::command::prelude::*;

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::container("client").doc("2.4.0", "Describes and controls connections."),
    Row::new("client|id", 2, id, "noscript loading stale", Keys::NONE).doc("5.0.0", "Gives the connection's id."),
    Row::new("client|setname", 3, setname, "noscript loading stale", Keys::NONE).doc("2.6.9", "Names the connection."),
    Row::new("client|getname", 2, getname, "noscript loading stale", Keys::NONE).doc("2.6.9", "Gives the connection's name."),
    Row::new("client|setinfo", 4, setinfo, "noscript loading stale", Keys::NONE).doc("7.2.0", "Records the name or version of the client's library."),
    Row::new("client|reply", 3, reply, "noscript loading stale", Keys::NONE).doc("3.2.0", "Turns replies on or off, or skips the next one."),
    Row::new("client|no-evict", 3, no_evict, "admin noscript loading stale", Keys::NONE).doc("7.0.0", "Marks the connection as one that is never evicted."),
    Row::new("client|no-touch", 3, no_touch, "noscript loading stale", Keys::NONE).doc("7.2.0", "Keeps the connection's commands from marking keys as used."),
    Row::new("client|info", 2, others::info, "noscript loading stale", Keys::NONE).doc("6.2.0", "Describes the connection."),
    Row::new("client|list", -2, others::list, "admin noscript loading stale", Keys::NONE).doc("2.4.0", "Describes the open connections."),
    Row::new("client|kill", -3, others::kill, "admin noscript loading stale all_shards", Keys::NONE).doc("2.4.0", "Closes the connections that match filters."),
    Row::new("client|unblock", -3, others::unblock, "admin noscript loading stale all_shards", Keys::NONE).doc("5.0.0", "Ends the wait of a blocked client."),
    Row::new("client|pause", -3, others::pause, "admin noscript loading stale all_shards", Keys::NONE).doc("3.0.0", "Holds back all commands, or writes, for a time."),
    Row::new("client|unpause", 2, others::unpause, "admin noscript loading stale all_shards", Keys::NONE).doc("6.2.0", "Ends a pause."),
    Row::new("client|tracking", -3, tracking::tracking, "noscript loading stale all_shards", Keys::NONE).doc("6.0.0", "Turns invalidations for client-side caching on or off."),
    Row::new("client|caching", 3, tracking::caching, "noscript loading stale pushes", Keys::NONE).doc("6.0.0", "Says whether to track the keys of the next command."),
    Row::new("client|getredir", 2, tracking::getredir, "noscript loading stale pushes", Keys::NONE).doc("6.0.0", "Gives the id of the client that gets the invalidations."),
    Row::new("client|trackinginfo", 2, tracking::info, "noscript loading stale pushes", Keys::NONE).doc("6.2.0", "Describes the connection's tracking."),
    help::row("client|help", "5.0.0"),
];

/// Whether the word at `index` is `yes` rather than `no`.
fn choice(args: Args<'_>, index: usize, yes: &str, no: &str) -> Result<bool, CommandError> {
    (args.is(index, yes) || args.is(index, no)).then(|| args.is(index, yes)).ok_or(CommandError::Syntax)
}

fn id(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.count(ctx.client.handle.id as usize);
    Ok(())
}

fn setname(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    check_client_name(args[2])?;
    *ctx.client.handle.name.lock() = args[2].to_vec();
    out.ok();
    Ok(())
}

fn getname(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.bulk_or_null(Some(&*ctx.client.handle.name.lock()).filter(|name| !name.is_empty()));
    Ok(())
}

fn setinfo(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let is_name = choice(args, 2, "LIB-NAME", "LIB-VER")
        .map_err(|_| CommandError::quoting(&[b"Unrecognized option '", args[2], b"'"]))?;
    check_client_name(args[3]).map_err(|_| {
        CommandError::quoting(&[args[2], b" cannot contain spaces, newlines or special characters."])
    })?;
    let library = &mut *ctx.client.handle.profile.library.lock();
    *(if is_name { &mut library.name } else { &mut library.version }) =
        String::from_utf8_lossy(args[3]).into();
    out.ok();
    Ok(())
}

fn reply(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    ctx.client.replies = match ctx.client.replies {
        Replies::Off if args.is(2, "SKIP") => Replies::Off,
        _ if args.is(2, "SKIP") => Replies::SkipTwo,
        _ if choice(args, 2, "ON", "OFF")? => Replies::On,
        _ => Replies::Off,
    };
    out.ok();
    Ok(())
}

fn no_evict(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    ctx.client.traits.set(Traits::NO_EVICT, choice(args, 2, "ON", "OFF")?);
    out.ok();
    Ok(())
}

fn no_touch(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    ctx.client.no_touch = choice(args, 2, "ON", "OFF")?;
    out.ok();
    Ok(())
}
