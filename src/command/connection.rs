//! Commands on the connection itself.

use std::sync::atomic::Ordering::Relaxed;

use super::database::database_index;
use super::prelude::*;
use crate::access::DEFAULT_USER;
use crate::client::{Replies, Traits};
use crate::number::parse_i64;
use crate::order::REDIS_VERSION;
use crate::resp::Protocol;

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("ping", -1, ping, "fast subscriber", Keys::NONE).doc("1.0.0", "Checks that the server answers."),
    Row::new("echo", 2, echo, "fast loading stale", Keys::NONE).doc("1.0.0", "Repeats its argument."),
    Row::new("select", 2, select, "loading stale fast", Keys::NONE).doc("1.0.0", "Changes the connection's database."),
    Row::new("auth", -2, auth, "noscript loading stale fast no_auth allow_busy", Keys::NONE).doc("1.0.0", "Proves who the client is."),
    Row::new("hello", -1, hello, "noscript loading stale fast no_auth allow_busy", Keys::NONE).doc("6.0.0", "Picks a protocol version and describes the server."),
    Row::new("quit", -1, quit, "noscript loading stale fast no_auth allow_busy not_queued subscriber", Keys::NONE).doc("1.0.0", "Closes the connection."),
    Row::new("reset", 1, reset, "noscript loading stale fast no_auth allow_busy not_queued subscriber", Keys::NONE).doc("6.2.0", "Returns the connection to its first state."),
];

fn ping(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    match (args.from(1), ctx.client.subscriptions.is_some() && !out.is_resp3()) {
        ([], false) => out.raw(b"+PONG\r\n"),
        ([message], false) => out.bulk(message),
        ([], true) => out.bulks(["pong", ""]),
        ([message], true) => out.bulks([b"pong", *message]),
        _ => return Err(CommandError::arity("ping")),
    }
    Ok(())
}

fn echo(_: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.bulk(args[1]);
    Ok(())
}

fn select(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    ctx.client.db = database_index(ctx, args, 1)?;
    out.ok();
    Ok(())
}

fn auth(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    match args.from(1) {
        [_] if !ctx.engine.acl.default_has_password() => Err(CommandError::Message(
            "AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?",
        )),
        [password] => ctx.authenticate(args[0], DEFAULT_USER, password),
        [user, password] => ctx.authenticate(args[0], user, password),
        _ => Err(CommandError::Syntax),
    }
    .map(|()| out.ok())
}

/// A name must stay one word in `CLIENT LIST`.
pub fn check_client_name(name: &[u8]) -> Outcome {
    let error = CommandError::Message("Client names cannot contain spaces, newlines or special characters.");
    name.iter().all(u8::is_ascii_graphic).then_some(()).ok_or(error)
}

fn set_protocol(ctx: &Ctx<'_>, protocol: Protocol, out: &mut Reply) {
    out.protocol = protocol;
    ctx.client.handle.speaks_resp3.store(out.is_resp3(), Relaxed);
}

fn hello(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let protocol = match args.get(1).map(|word| parse_i64(word)) {
        None => out.protocol,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(CommandError::line("NOPROTO unsupported protocol version")),
        Some(None) => {
            return Err(CommandError::Message("Protocol version is not an integer or out of range"));
        }
    };
    let (mut credentials, mut name, mut options) = (None, None, args.from(2));
    while let [option, rest @ ..] = options {
        options = match (&option.to_ascii_uppercase()[..], rest) {
            (b"AUTH", [user, password, rest @ ..]) => {
                credentials = Some((user, password));
                rest
            }
            (b"SETNAME", [given, rest @ ..]) => {
                check_client_name(given)?;
                name = Some(given);
                rest
            }
            _ => return Err(CommandError::quoting(&[b"Syntax error in HELLO option '", option, b"'"])),
        };
    }
    if let Some((user, password)) = credentials {
        ctx.authenticate(args[0], user, password)?;
    }
    if ctx.client.must_log_in(&ctx.engine.acl) {
        return Err(CommandError::line(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        *ctx.client.handle.name.lock() = name.to_vec();
    }
    set_protocol(ctx, protocol, out);
    out.map(7);
    ["server", "redis", "version", REDIS_VERSION, "proto"].iter().for_each(|word| out.bulk(word));
    out.count(if out.is_resp3() { 3 } else { 2 });
    out.field("id").count(ctx.client.handle.id as usize);
    let role = if ctx.engine.status.is_replica() { "replica" } else { "master" };
    ["mode", ctx.config().mode(), "role", role, "modules"].iter().for_each(|word| out.bulk(word));
    out.array(0);
    Ok(())
}

fn quit(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    ctx.leave_push_registry();
    ctx.client.quitting = true;
    out.ok();
    Ok(())
}

fn reset(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    ctx.unwatch_all();
    ctx.leave_push_registry();
    set_protocol(ctx, Protocol::Resp2, out);
    ctx.log_out();
    (ctx.client.db, ctx.client.no_touch, ctx.client.transaction) = (0, false, None);
    ctx.client.handle.name.lock().clear();
    ctx.client.traits -= Traits::NO_EVICT;
    ctx.client.replies = Replies::On;
    out.status("RESET");
    Ok(())
}
