//! Commands that set up replication, at both ends.

use super::failover::{abort_failover, begin_failover};
use super::replica::{Replica, SyncStage};
use super::role::follow;
use super::state::{Failover, FailoverStage, HasReplication, LinkState};
use crate::client::{CoreMessage, Replies, Traits};
use crate::command::prelude::*;
use crate::config::Endpoint;
use crate::order::COORDINATING_CORE;
use crate::persist::rdb;
use crate::script::HasScripts;
use crate::status::Role;

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("replicaof", 3, replicaof, "admin noscript stale all_shards", Keys::NONE).doc("5.0.0", "Makes the server a replica of another, or a primary."),
    Row::new("slaveof", 3, replicaof, "admin noscript stale all_shards", Keys::NONE).doc("1.0.0", "The old name of REPLICAOF."),
    Row::new("psync", -3, psync, "admin noscript no_multi all_shards", Keys::NONE).doc("2.8.0", "Starts or resumes the replication stream."),
    Row::new("sync", 1, sync, "admin noscript no_multi all_shards", Keys::NONE).doc("1.0.0", "Asks for a snapshot and the writes after it."),
    Row::new("replconf", -1, replconf, "admin noscript loading stale allow_busy", Keys::NONE).doc("3.0.0", "Tells a primary about its replica."),
    Row::new("failover", -1, failover, "admin noscript stale all_shards", Keys::NONE).doc("6.2.0", "Hands the primary's role to a replica, losing no write."),
    Row::new("role", 1, role, "noscript loading stale fast", Keys::NONE).doc("2.8.12", "Gives the server's part in replication."),
];

fn endpoint(args: Args<'_>, at: usize) -> Result<Endpoint, CommandError> {
    let port = args.integer_in(at + 1, 0..=65535).or(Err(CommandError::Message("Invalid master port")))?;
    Ok(Endpoint { host: host_name(args[at])?, port: port as u16 })
}

/// It is shown in `INFO` and written to the configuration, so it must be one plain word.
fn host_name(word: &[u8]) -> Result<String, CommandError> {
    let name = str::from_utf8(word).ok().filter(|name| Endpoint::is_host(name));
    name.map(str::to_owned).ok_or(CommandError::Message("Invalid host name or address"))
}

fn replicaof(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    if ctx.engine.replication().is_failing_over() {
        return Err(CommandError::Message("REPLICAOF not allowed while failing over."));
    }
    let primary = if args.is(1, "NO") && args.is(2, "ONE") { None } else { Some(endpoint(args, 1)?) };
    match (&ctx.config().replicaof, &primary) {
        (Some(old), Some(new)) if old.is(new) => out.status("OK Already connected to specified master"),
        (None, None) => out.ok(),
        _ => {
            follow(ctx, primary);
            out.ok();
        }
    }
    Ok(())
}

fn psync(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (replication, next_byte) = (ctx.engine.replication(), args.integer(2)?);
    if args.len() > 3 && args.is(3, "FAILOVER") {
        if !ctx.engine.status.is_replica() {
            return Err(CommandError::Message("PSYNC FAILOVER can't be sent to a master."));
        }
        if !args.is(1, &replication.feed.lock().id) {
            return Err(CommandError::Message("PSYNC FAILOVER replid must match my replid."));
        }
        follow(ctx, None);
    }
    attach(ctx, Some((args[1], next_byte)), out)
}

fn sync(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    attach(ctx, None, out)
}

/// Makes the client a replica. From here on it gets no replies: its core sends it the stream instead.
fn attach(ctx: &mut Ctx<'_>, position: Option<(&[u8], i64)>, out: &mut Reply) -> Outcome {
    let (engine, handle) = (ctx.engine, ctx.client.handle.clone());
    if ctx.client.traits.contains(Traits::REPLICA) {
        return Ok(());
    }
    if engine.replication().is_failing_over() {
        return Err(CommandError::line("NOMASTERLINK Can't SYNC while failing over"));
    }
    if engine.status.role.get() == Role::StaleReplica {
        return Err(CommandError::line("NOMASTERLINK Can't SYNC while not connected with my master"));
    }
    let announced = ctx.client.announced.take().unwrap_or_default();
    if let Some(wants_functions) = announced.wants_no_keys {
        if !announced.wants_only_snapshot {
            return Err(CommandError::Message("A filtered snapshot needs REPLCONF rdb-only 1"));
        }
        send_without_keys(ctx, wants_functions, position.is_some(), out);
        return Ok(());
    }
    ctx.leave_push_registry();
    let mut replica = Replica::new(handle.clone(), *announced, position.is_some(), ctx.moment());
    let mut feed = engine.replication().feed.lock();
    // The protocol counts bytes from 1.
    let resumed = position.and_then(|(id, next_byte)| {
        u64::try_from(next_byte).ok()?.checked_sub(1).filter(|&offset| feed.can_continue(id, offset))
    });
    if let Some(offset) = resumed {
        tracing::info!("Replica {} resumes, {} bytes behind", replica.name(), feed.offset() - offset);
        let id = if replica.announced.knows_psync2 { format!(" {}", feed.id) } else { String::new() };
        (replica.stage, replica.cursor) = (SyncStage::Online, Some(offset));
        replica.greeting = Some(format!("CONTINUE{id}"));
        ctx.stats.partial_syncs.add(1);
    } else {
        tracing::info!("Replica {} needs a full sync", replica.name());
        ctx.stats.refused_partial_syncs.add(position.is_some_and(|(id, _)| id != b"?").into());
        ctx.stats.full_syncs.add(1);
    }
    feed.replicas.insert(handle.id, replica);
    ctx.client.traits |= Traits::REPLICA;
    ctx.client.replies = Replies::Off;
    engine.cores[handle.core].messages.send(CoreMessage::Feed { token: handle.token, client_id: handle.id });
    engine.cores[COORDINATING_CORE].messages.wake();
    Ok(())
}

/// What `redis-cli --functions-rdb` asks for. It is small, and so needs no job.
fn send_without_keys(ctx: &mut Ctx<'_>, wants_functions: bool, speaks_psync: bool, out: &mut Reply) {
    let (mut encoder, mut records) = (rdb::Encoder::new(ctx.config().rdbcompression), Vec::new());
    let libraries = ctx.engine.scripts().libraries.lock();
    libraries.iter().filter(|_| wants_functions).for_each(|source| encoder.function(&mut records, source));
    let mut file = [&rdb::header(encoder.version())[..], &records, &[rdb::EOF]].concat();
    file.extend(rdb::Checksum::of(&file).value().to_le_bytes());
    if speaks_psync {
        let feed = ctx.engine.replication().feed.lock();
        out.status(format!("FULLRESYNC {} {}", feed.id, feed.offset()));
    }
    out.raw(format!("${}\r\n", file.len()).as_bytes());
    out.raw(&file);
    ctx.client.quitting = true;
}

fn replconf(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    if args.len().is_multiple_of(2) {
        return Err(CommandError::Syntax);
    }
    for at in (2..args.len()).step_by(2) {
        let announced = ctx.client.announced.get_or_insert_default();
        match &args[at - 1].to_ascii_lowercase()[..] {
            b"listening-port" => announced.port = args.integer_in(at, 0..=65535)? as u16,
            b"ip-address" => announced.host = Some(host_name(args[at])?),
            b"capa" => announced.knows_psync2 |= args.is(at, "psync2"),
            b"rdb-only" => announced.wants_only_snapshot = args.integer_in(at, 0..=1)? == 1,
            b"rdb-filter-only" => {
                let mut kinds = args[at].split(|&byte| byte == b' ').filter(|kind| !kind.is_empty());
                if let Some(kind) = kinds.clone().find(|kind| !kind.eq_ignore_ascii_case(b"functions")) {
                    return Err(CommandError::quoting(&[b"Unsupported rdb-filter-only option: ", kind]));
                }
                announced.wants_no_keys = Some(kinds.next().is_some());
            }
            // Valkey's replicas give theirs. Snapshots are in the oldest format that holds the data anyway.
            b"version" => {}
            // Neither has a reply.
            b"ack" => {
                acknowledge(ctx, args, at);
                return Ok(());
            }
            b"getack" => return Ok(()),
            _ => return Err(CommandError::quoting(&[b"Unrecognized REPLCONF option: ", args[at - 1]])),
        }
    }
    out.ok();
    Ok(())
}

fn acknowledge(ctx: &Ctx<'_>, args: Args<'_>, at: usize) {
    let offset = |at| args.integer(at).ok().and_then(|offset| u64::try_from(offset).ok());
    let Some(applied) = offset(at).filter(|_| ctx.client.traits.contains(Traits::REPLICA)) else { return };
    let synced = offset(at + 2).filter(|_| args.is(at + 1, "FACK"));
    let replication = ctx.engine.replication();
    let mut feed = replication.feed.lock();
    feed.acknowledge(ctx.client.handle.id, applied, synced, ctx.moment());
    feed.count_good_replicas(ctx.engine, ctx.config(), ctx.moment());
    drop(feed);
    ctx.engine.wake_all();
}

fn failover(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (replication, refuse) = (ctx.engine.replication(), |text| Err(CommandError::Message(text)));
    if args.len() == 2 && args.is(1, "ABORT") {
        if !replication.is_failing_over() {
            return refuse("No failover in progress.");
        }
        abort_failover(ctx, "a client asked");
        out.ok();
        return Ok(());
    }
    let mut wanted =
        Failover { target: None, deadline: None, is_forced: false, stage: FailoverStage::WaitingForSync };
    let mut at = 1;
    while at < args.len() {
        if args.is(at, "TIMEOUT") && at + 1 < args.len() && wanted.deadline.is_none() {
            let millis @ 1.. = args.integer(at + 1)? else {
                return refuse("FAILOVER timeout must be greater than 0");
            };
            (wanted.deadline, at) = (Some(ctx.moment() + millis), at + 2);
        } else if args.is(at, "TO") && at + 2 < args.len() && wanted.target.is_none() {
            args.integer(at + 2)?;
            (wanted.target, at) = (Some(endpoint(args, at + 1)?), at + 3);
        } else if args.is(at, "FORCE") && !wanted.is_forced {
            (wanted.is_forced, at) = (true, at + 1);
        } else {
            return Err(CommandError::Syntax);
        }
    }
    if replication.is_failing_over() {
        return refuse("FAILOVER already in progress.");
    }
    if ctx.engine.status.is_replica() {
        return refuse("FAILOVER is not valid when server is a replica.");
    }
    let replicas: Vec<_> =
        replication.feed.lock().replicas.values().map(|it| (it.endpoint(), it.is_online())).collect();
    if replicas.is_empty() {
        return refuse("FAILOVER requires connected replicas.");
    }
    if wanted.is_forced && (wanted.deadline.is_none() || wanted.target.is_none()) {
        return refuse("FAILOVER with force option requires both a timeout and target HOST and IP.");
    }
    match wanted.target.as_ref().map(|target| replicas.iter().find(|(replica, _)| replica.is(target))) {
        Some(None) => return refuse("FAILOVER target HOST and PORT is not a replica."),
        Some(Some((_, false))) => return refuse("FAILOVER target replica is not online."),
        _ => begin_failover(ctx, wanted),
    }
    out.ok();
    Ok(())
}

fn role(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let upstream = ctx.engine.replication().upstream.lock();
    let feed = ctx.engine.replication().feed.lock();
    let Some(primary) = &ctx.engine.config().replicaof else {
        let online: Vec<_> = feed.replicas.values().filter(|replica| replica.is_online()).collect();
        out.array(3);
        out.bulk("master");
        out.integer(feed.offset() as i64);
        out.array(online.len());
        for replica in online {
            let Endpoint { host, port } = replica.endpoint();
            out.bulks([host, port.to_string(), replica.acknowledged_offset.to_string()]);
        }
        return Ok(());
    };
    out.array(5);
    out.bulk("slave");
    out.bulk(&primary.host);
    out.integer(primary.port.into());
    out.bulk(match upstream.state {
        LinkState::Down => "connect",
        LinkState::Connecting => "connecting",
        LinkState::Syncing => "sync",
        LinkState::Up => "connected",
    });
    out.integer(if upstream.state == LinkState::Up { feed.offset() as i64 } else { -1 });
    Ok(())
}
