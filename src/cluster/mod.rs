//! `CLUSTER`: with `cluster-enabled`, the server describes itself as a cluster of one node that owns every slot.
//!
//! That is all that the setting changes. No key is ever elsewhere, so data commands know nothing of slots,
//! and commands across slots or databases work as they always do.

mod identity;
mod topology;

pub use identity::load_node_id;

use crate::command::prelude::*;
use crate::store::{SLOTS, shard_of_slot, slot};

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::container("cluster").doc("3.0.0", "Describes the server as a cluster of one node."),
    Row::new("cluster|info", 2, topology::info, "loading stale", Keys::NONE).doc("3.0.0", "Gives the cluster's state."),
    Row::new("cluster|slots", 2, topology::slots, "loading stale", Keys::NONE).doc("3.0.0", "Gives the node of each range of slots."),
    Row::new("cluster|shards", 2, topology::shards, "loading stale", Keys::NONE).doc("7.0.0", "Gives the slots of each group of nodes."),
    Row::new("cluster|nodes", 2, topology::nodes, "loading stale", Keys::NONE).doc("3.0.0", "Describes each node in a line."),
    Row::new("cluster|myid", 2, myid, "loading stale", Keys::NONE).doc("3.0.0", "Gives the node's id."),
    Row::new("cluster|myshardid", 2, myid, "loading stale", Keys::NONE).doc("7.2.0", "Gives the id of the node's group, which is its own."),
    Row::new("cluster|keyslot", 3, keyslot, "loading stale", Keys::NONE).doc("3.0.0", "Gives a key's slot."),
    Row::new("cluster|countkeysinslot", 3, countkeysinslot, "stale all_shards", Keys::NONE).doc("3.0.0", "Counts the keys in a slot, by walking a shard."),
    Row::new("cluster|getkeysinslot", 4, getkeysinslot, "stale all_shards", Keys::NONE).doc("3.0.0", "Lists keys in a slot, by walking a shard."),
    Row::new("cluster|links", 2, links, "loading stale", Keys::NONE).doc("7.0.0", "Lists the links to other nodes: always none."),
    Row::new("cluster|replicas", 3, replicas, "admin stale", Keys::NONE).doc("5.0.0", "Lists the nodes that follow a node: always none."),
    Row::new("cluster|slaves", 3, replicas, "admin stale", Keys::NONE).doc("3.0.0", "The old name of CLUSTER REPLICAS."),
    Row::new("cluster|count-failure-reports", 3, failure_reports, "admin stale", Keys::NONE).doc("3.0.0", "Counts the nodes that suspect a node: always none."),
    Row::new("cluster|saveconfig", 2, identity::saveconfig, "admin stale answers_later", Keys::NONE).doc("3.0.0", "Writes cluster-config-file again."),
    needs_bus("cluster|addslots", -3, "3.0.0"),
    needs_bus("cluster|addslotsrange", -4, "7.0.0"),
    needs_bus("cluster|bumpepoch", 2, "3.0.0"),
    needs_bus("cluster|delslots", -3, "3.0.0"),
    needs_bus("cluster|delslotsrange", -4, "7.0.0"),
    needs_bus("cluster|failover", -2, "3.0.0"),
    needs_bus("cluster|flushslots", 2, "3.0.0"),
    needs_bus("cluster|forget", 3, "3.0.0"),
    needs_bus("cluster|meet", -4, "3.0.0"),
    needs_bus("cluster|replicate", 3, "3.0.0"),
    Row::new("cluster|reset", -2, no_bus, "admin noscript stale", Keys::NONE).doc("3.0.0", "Is refused: Holdfast has no cluster bus."),
    needs_bus("cluster|set-config-epoch", 3, "3.0.0"),
    needs_bus("cluster|setslot", -4, "3.0.0"),
    help::row("cluster|help", "5.0.0"),
    Row::new("asking", 1, waive_redirection, "fast", Keys::NONE).doc("3.0.0", "Asks not to be redirected, which no client is."),
    Row::new("readonly", 1, waive_redirection, "loading stale fast", Keys::NONE).doc("3.0.0", "Asks that reads not be redirected, which none is."),
    Row::new("readwrite", 1, waive_redirection, "loading stale fast", Keys::NONE).doc("3.0.0", "Undoes READONLY."),
];

const fn needs_bus(name: &'static str, arity: i32, since: &'static str) -> Row {
    Row::new(name, arity, no_bus, "admin stale", Keys::NONE)
        .doc(since, "Is refused: Holdfast has no cluster bus.")
}

/// Outside cluster mode it fails, in the words that clients probe for.
fn node_id<'a>(ctx: &Ctx<'a>) -> Result<&'a str, CommandError> {
    let id = ctx.engine.identity.node_id.get().map(String::as_str);
    id.ok_or(CommandError::Message("This instance has cluster support disabled"))
}

fn require_cluster_mode(ctx: &Ctx<'_>) -> Outcome {
    node_id(ctx).map(drop)
}

fn require_known_node(ctx: &Ctx<'_>, id: &[u8]) -> Outcome {
    let is_known = node_id(ctx)?.as_bytes() == id;
    is_known.then_some(()).ok_or_else(|| CommandError::quoting(&[b"Unknown node ", id]))
}

fn no_bus(ctx: &mut Ctx<'_>, _: Args<'_>, _: &mut Reply) -> Outcome {
    require_cluster_mode(ctx)?;
    Err(CommandError::Message(
        "Holdfast has no cluster bus: it is always one node that owns every slot, and cannot join other nodes",
    ))
}

fn waive_redirection(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    require_cluster_mode(ctx).map(|()| out.ok())
}

fn myid(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    node_id(ctx).map(|id| out.bulk(id))
}

fn links(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    require_cluster_mode(ctx).map(|()| out.array(0))
}

fn replicas(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    require_known_node(ctx, args[2]).map(|()| out.array(0))
}

fn failure_reports(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    require_known_node(ctx, args[2]).map(|()| out.count(0))
}

fn keyslot(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    require_cluster_mode(ctx).map(|()| out.count(slot(args[2])))
}

fn valid_slot(number: i64) -> Option<usize> {
    usize::try_from(number).ok().filter(|&number| number < SLOTS)
}

/// An index by slot would cost every write, for commands that only tools use.
fn keys_in_slot<'a>(ctx: &'a Ctx<'_>, wanted: usize) -> impl Iterator<Item = &'a [u8]> {
    let table = ctx.shard(shard_of_slot(wanted, ctx.engine.shard_count())).keys.table(ctx.client.db);
    table.iter().filter(move |it| slot(it.key()) == wanted && !ctx.has_expired(it)).map(|it| it.key())
}

fn countkeysinslot(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    require_cluster_mode(ctx)?;
    let slot = valid_slot(args.integer(2)?).ok_or(CommandError::Message("Invalid slot"))?;
    out.count(keys_in_slot(ctx, slot).count());
    Ok(())
}

fn getkeysinslot(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    require_cluster_mode(ctx)?;
    let (Some(slot), Ok(count)) = (valid_slot(args.integer(2)?), usize::try_from(args.integer(3)?)) else {
        return Err(CommandError::Message("Invalid slot or number of keys"));
    };
    out.bulks(keys_in_slot(ctx, slot).take(count).collect::<Vec<_>>());
    Ok(())
}
