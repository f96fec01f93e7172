//! Running posted batches. A shard's inbox is the part of the global list that it has yet to pass, so all inboxes
//! agree on order. Whoever holds the shard's latch may run it.

use std::sync::atomic::Ordering::Release;

use smallvec::{SmallVec, smallvec};

use super::batch::{Batch, Part};
use super::context::Ctx;
use super::engine::Engine;
use super::runner::Runner;
use super::shard::Shard;
use super::ticket::Ticket;
use crate::request::{Args, ShardSet};

/// Commands whose keys are fetched from memory together.
const PREFETCH_GROUP: usize = 32;

/// Runs a shard's inbox, if its latch can be had.
pub fn run_inbox(engine: &Engine, shard: usize, may_wait: bool, runner: &mut Runner) {
    if let Some(mut shard) = engine.latch_shard(shard, may_wait)
        && shard.last_post.next.get().is_some()
    {
        let newest = engine.sequencer.posts();
        runner.refresh_config(engine);
        run_posts(engine, &mut shard, newest, runner);
    }
}

pub(super) fn run_posts(engine: &Engine, shard: &mut Shard, up_to: u64, runner: &mut Runner) {
    while let Some(post) = shard.last_post.next.get().filter(|post| post.number <= up_to).cloned() {
        if post.shards.covers(ShardSet::of(shard.index))
            && let Some(batch) = post.batch.upgrade()
        {
            run_part(&batch, engine, shard, post.ticket, runner);
            runner.to_wake |= runner.outbox.deliver(post.ticket.issued);
            engine.finish_with(shard, post.ticket.may_write, Some(post.number));
            batch.parts_left.fetch_sub(1, Release);
        }
        shard.last_post = post;
    }
}

fn run_part(batch: &Batch, engine: &Engine, shard: &mut Shard, ticket: Ticket, runner: &mut Runner) {
    let Part { commands, replies, effects, ends } = &mut *batch.parts[shard.index].lock();
    let Some(first_run) = commands.first().map(|&index| batch.commands[index].run) else { return };
    let (mut run, set) = (usize::MAX, ShardSet::of(shard.index));
    let mut client = batch.runs[first_run].client.stand_in();
    shard.last_write = ticket.sequence.unwrap_or(shard.last_write);
    effects.assume_db(client.db);
    std::mem::swap(&mut runner.effects, effects);
    let mut ctx =
        Ctx::new(engine, (smallvec![shard], set), None, (ticket, ticket.issued), runner, &mut client);
    let mut words = SmallVec::<[&[u8]; 8]>::new();
    for group in commands.chunks(PREFETCH_GROUP) {
        let group = group.iter().map(|&index| &batch.commands[index]);
        ctx.prefetch(group.clone().map(|staged| (batch.runs[staged.run].client.db, staged.place)));
        for staged in group {
            if std::mem::replace(&mut run, staged.run) != run {
                *ctx.client = batch.runs[run].client.stand_in();
                replies.protocol = batch.runs[run].protocol;
                if !ends.is_empty() {
                    ctx.runner.effects.assume_db(ctx.client.db);
                }
            }
            words.clear();
            words.extend(batch.words[staged.words.clone()].iter().map(|word| &batch.bytes[word.clone()]));
            ctx.execute(staged.command, Args(&words), Some(staged.place), replies);
            ctx.runner.effects.select(ctx.client.db);
            ends.push((replies.bytes.len(), ctx.runner.effects.bytes().len()));
        }
    }
    drop(ctx);
    std::mem::swap(&mut runner.effects, effects);
}
