//! Listing, closing, unblocking and pausing clients.

use std::sync::Arc;

use super::choice;
use crate::client::{ClientKind, Handle};
use crate::command::prelude::*;
use crate::replication::time_out;

fn describe(ctx: &Ctx<'_>, handles: &[Arc<Handle>], out: &mut Reply) -> Outcome {
    ctx.client.show();
    ctx.client.handle.profile.note_command(ctx.command().id);
    let lines =
        handles.iter().map(|handle| handle.describe(ctx.engine.commands, ctx.config(), ctx.moment()) + "\n");
    out.verbatim(lines.collect::<String>());
    Ok(())
}

pub fn info(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    describe(ctx, std::slice::from_ref(&ctx.client.handle), out)
}

fn kind_named(name: &[u8]) -> Result<ClientKind, CommandError> {
    match &name.to_ascii_lowercase()[..] {
        b"normal" => Ok(ClientKind::Normal),
        b"pubsub" => Ok(ClientKind::Subscriber),
        b"replica" | b"slave" => Ok(ClientKind::Replica),
        b"master" => Ok(ClientKind::Master),
        _ => Err(CommandError::quoting(&[b"Unknown client type '", name, b"'"])),
    }
}

pub fn list(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let mut handles = Vec::new();
    match args.len() {
        2 => handles = ctx.engine.clients.all(),
        4 if args.is(2, "TYPE") => {
            let kind = kind_named(args[3])?;
            handles.extend(ctx.engine.clients.all().into_iter().filter(|it| it.profile.kind() == kind));
        }
        4.. if args.is(2, "ID") => {
            for index in 3..args.len() {
                let id = args.integer(index).map_err(|_| CommandError::Message("Invalid client ID"))?;
                handles.extend(ctx.engine.clients.get(id));
            }
        }
        _ => return Err(CommandError::Syntax),
    }
    describe(ctx, &handles, out)
}

#[derive(Default)]
struct Filter<'a> {
    id: Option<u64>,
    kind: Option<ClientKind>,
    /// The client's address and ours.
    addresses: [Option<&'a [u8]>; 2],
    user: Option<&'a [u8]>,
    seconds_old: i64,
    includes_caller: bool,
}

impl<'a> Filter<'a> {
    fn parse(args: Args<'a>) -> Result<Self, CommandError> {
        let mut filter = Self::default();
        for index in (3..=args.len()).step_by(2) {
            let value = args.word(index)?;
            match &args[index - 1].to_ascii_uppercase()[..] {
                b"ID" => {
                    let id = args.integer_in(index, 1..=i64::MAX);
                    filter.id =
                        Some(id.or(Err(CommandError::Message("client-id should be greater than 0")))? as u64);
                }
                b"MAXAGE" => {
                    let complaint = CommandError::Message("maxage is not an integer or out of range");
                    filter.seconds_old = args.integer(index).or(Err(complaint))?;
                    if filter.seconds_old < 1 {
                        return Err(CommandError::Message("maxage should be greater than 0"));
                    }
                }
                b"TYPE" => filter.kind = Some(kind_named(value)?),
                b"ADDR" => filter.addresses[0] = Some(value),
                b"LADDR" => filter.addresses[1] = Some(value),
                b"USER" => filter.user = Some(value),
                b"SKIPME" => filter.includes_caller = choice(args, index, "NO", "YES")?,
                _ => return Err(CommandError::Syntax),
            }
        }
        Ok(filter)
    }

    fn matches(&self, ctx: &Ctx<'_>, handle: &Handle) -> bool {
        let addresses = handle.peer.address_texts(ctx.config());
        (self.includes_caller || handle.id != ctx.client.handle.id)
            && self.id.is_none_or(|id| id == handle.id)
            && self.kind.is_none_or(|kind| kind == handle.profile.kind())
            && self.user.is_none_or(|user| *user == **handle.user.lock())
            && self
                .addresses
                .iter()
                .zip(addresses)
                .all(|(wanted, it)| wanted.is_none_or(|text| text == it.as_bytes()))
            && (ctx.moment() - handle.connected_at).max(0) / 1000 >= self.seconds_old
    }
}

pub fn kill(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let filter = match *args {
        [_, _, address] => {
            Filter { addresses: [Some(address), None], includes_caller: true, ..Filter::default() }
        }
        _ => Filter::parse(args)?,
    };
    if let Some(user) = filter.user.filter(|user| ctx.engine.acl.user(user).is_none()) {
        return Err(CommandError::quoting(&[b"No such user '", user, b"'"]));
    }
    let mut victims = ctx.engine.clients.all();
    victims.retain(|handle| filter.matches(ctx, handle));
    victims.iter().for_each(|handle| ctx.disconnect(handle));
    match (args.len(), victims.len()) {
        (3, 0) => return Err(CommandError::Message("No such client")),
        (3, _) => out.ok(),
        (_, count) => out.count(count),
    }
    Ok(())
}

pub fn unblock(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    const UNBLOCKED: &str = "UNBLOCKED client unblocked via CLIENT UNBLOCK";
    let with_error = match args.len() {
        3 => false,
        4 => choice(args, 3, "ERROR", "TIMEOUT")
            .or(Err(CommandError::Message("CLIENT UNBLOCK reason should be TIMEOUT or ERROR")))?,
        _ => return Err(CommandError::bad_subcommand(args)),
    };
    let waiter = ctx.engine.clients.get(args.integer(2)?).and_then(|handle| handle.waiter.lock().clone());
    match &waiter {
        Some(waiter) if with_error => ctx.fail_waiter(waiter, UNBLOCKED),
        Some(waiter) => _ = time_out(ctx, waiter),
        None => {}
    }
    out.flag(waiter.is_some());
    Ok(())
}

pub fn pause(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let stops_reads = match args.len() {
        3 => true,
        4 => choice(args, 3, "ALL", "WRITE")
            .or(Err(CommandError::Message("CLIENT PAUSE mode must be WRITE or ALL")))?,
        _ => return Err(CommandError::bad_subcommand(args)),
    };
    let millis =
        args.integer(2).or(Err(CommandError::Message("timeout is not an integer or out of range")))?;
    let until = ctx.deadline_in_millis(millis)?.unwrap_or_default();
    ctx.engine.status.pause.begin(until, stops_reads, ctx.moment());
    ctx.engine.clients.readmit();
    out.ok();
    Ok(())
}

pub fn unpause(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    ctx.engine.status.pause.end();
    out.ok();
    Ok(())
}
