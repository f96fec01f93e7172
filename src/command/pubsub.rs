//! Publish and subscribe. Every command holds the push registry, so messages have their place in the one order.

use super::prelude::*;
use crate::client::Channels::{self, Patterns, Plain, Sharded};
use crate::glob;

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("subscribe", -2, with!(subscribe, Plain), "pubsub noscript loading stale subscriber pushes", Keys::NONE).doc("2.0.0", "Listens to channels."),
    Row::new("psubscribe", -2, with!(subscribe, Patterns), "pubsub noscript loading stale subscriber pushes", Keys::NONE).doc("2.0.0", "Listens to the channels that match patterns."),
    Row::new("ssubscribe", -2, with!(subscribe, Sharded), "pubsub noscript loading stale subscriber pushes", Keys::NONE).doc("7.0.0", "Listens to shard channels."),
    Row::new("unsubscribe", -1, with!(unsubscribe, Plain), "pubsub noscript loading stale subscriber pushes", Keys::NONE).doc("2.0.0", "Stops listening to channels."),
    Row::new("punsubscribe", -1, with!(unsubscribe, Patterns), "pubsub noscript loading stale subscriber pushes", Keys::NONE).doc("2.0.0", "Stops listening to patterns."),
    Row::new("sunsubscribe", -1, with!(unsubscribe, Sharded), "pubsub noscript loading stale subscriber pushes", Keys::NONE).doc("7.0.0", "Stops listening to shard channels."),
    Row::new("publish", 3, with!(publish, Plain), "pubsub loading stale fast pushes", Keys::NONE).doc("2.0.0", "Sends a message to a channel."),
    Row::new("spublish", 3, with!(publish, Sharded), "pubsub loading stale fast pushes", Keys::NONE).doc("7.0.0", "Sends a message to a shard channel."),
    Row::container("pubsub").doc("2.8.0", "Describes subscriptions."),
    Row::new("pubsub|channels", -2, with!(channels, Plain), "pubsub loading stale pushes", Keys::NONE).doc("2.8.0", "Lists the channels that have subscribers."),
    Row::new("pubsub|shardchannels", -2, with!(channels, Sharded), "pubsub loading stale pushes", Keys::NONE).doc("7.0.0", "Lists the shard channels that have subscribers."),
    Row::new("pubsub|numsub", -2, with!(numsub, Plain), "pubsub loading stale pushes", Keys::NONE).doc("2.8.0", "Counts the subscribers of channels."),
    Row::new("pubsub|shardnumsub", -2, with!(numsub, Sharded), "pubsub loading stale pushes", Keys::NONE).doc("7.0.0", "Counts the subscribers of shard channels."),
    Row::new("pubsub|numpat", 2, numpat, "pubsub loading stale pushes", Keys::NONE).doc("2.8.0", "Counts the patterns that have subscribers."),
    help::row("pubsub|help", "6.2.0"),
];

/// Answers for one channel, with the number of subscriptions that the client now has.
fn confirm(ctx: &Ctx<'_>, kind: Channels, channel: Option<&[u8]>, out: &mut Reply) {
    let count = |kind: Channels| ctx.client.subscriptions.as_ref().map_or(0, |own| own[kind as usize].len());
    out.push(3);
    out.bulk(ctx.command().name);
    out.bulk_or_null(channel);
    out.count(if kind == Sharded { count(Sharded) } else { count(Plain) + count(Patterns) });
}

fn subscribe(ctx: &mut Ctx<'_>, args: Args<'_>, kind: Channels, out: &mut Reply) -> Outcome {
    if kind == Sharded && ctx.is_nested() {
        return Err(CommandError::Message("SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
    }
    for channel in args.from(1) {
        ctx.subscribe(kind, channel);
        confirm(ctx, kind, Some(channel), out);
    }
    Ok(())
}

fn unsubscribe(ctx: &mut Ctx<'_>, args: Args<'_>, kind: Channels, out: &mut Reply) -> Outcome {
    let channels = match args.from(1) {
        [] => ctx.client.subscriptions.iter().flat_map(|own| &own[kind as usize]).cloned().collect(),
        named => Args(named).to_owned(),
    };
    for channel in &channels {
        ctx.unsubscribe(kind, channel);
        confirm(ctx, kind, Some(channel), out);
    }
    if channels.is_empty() {
        confirm(ctx, kind, None, out);
    }
    Ok(())
}

fn publish(ctx: &mut Ctx<'_>, args: Args<'_>, kind: Channels, out: &mut Reply) -> Outcome {
    ctx.replicate_only(args.0);
    out.count(ctx.publish(kind == Sharded, args[1], args[2]));
    Ok(())
}

fn channels(ctx: &mut Ctx<'_>, args: Args<'_>, kind: Channels, out: &mut Reply) -> Outcome {
    if args.len() > 3 {
        return Err(CommandError::bad_subcommand(args));
    }
    let is_wanted = |name: &&[u8]| args.get(2).is_none_or(|pattern| glob::matches(pattern, name, false));
    out.bulks(ctx.pushes().channels(kind).map(|(name, _)| name).filter(is_wanted).collect::<Vec<_>>());
    Ok(())
}

fn numsub(ctx: &mut Ctx<'_>, args: Args<'_>, kind: Channels, out: &mut Reply) -> Outcome {
    out.array(2 * args.from(2).len());
    for channel in args.from(2) {
        out.bulk(channel);
        out.count(ctx.pushes().subscriber_count(kind, channel));
    }
    Ok(())
}

fn numpat(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.count(ctx.pushes().channels(Patterns).len());
    Ok(())
}
