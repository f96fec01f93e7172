//! `CONFIG`.

use std::sync::atomic::Ordering::Release;

use crate::command::acl::update_user_lines;
use crate::command::prelude::*;
use crate::config::{self, Config};
use crate::durability::{HasDurability, JobState, claim_files, schedule};
use crate::eviction::reserve_for;
use crate::glob;
use crate::status::LogEvent;

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::container("config").doc("2.0.0", "Reads and changes settings."),
    Row::new("config|get", -3, get, "admin noscript loading stale", Keys::NONE).doc("2.0.0", "Gives the settings that match patterns."),
    Row::new("config|set", -4, set, "admin noscript loading stale all_shards", Keys::NONE).doc("2.0.0", "Changes settings, all or none."),
    Row::new("config|resetstat", 2, resetstat, "admin noscript loading stale all_shards", Keys::NONE).doc("2.0.0", "Zeroes the counters of INFO."),
    Row::new("config|rewrite", 2, rewrite, "admin noscript loading stale answers_later", Keys::NONE).doc("2.8.0", "Writes the running settings to the configuration file."),
    help::row("config|help", "5.0.0"),
];

fn get(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let is_wanted =
        |name: &str| args.from(2).iter().any(|pattern| glob::matches(pattern, name.as_bytes(), true));
    let names = config::settings().flat_map(|setting| setting.names().map(move |name| (name, setting)));
    let found: Vec<_> = names.filter(|(name, _)| is_wanted(name)).collect();
    out.map(found.len());
    for (name, setting) in found {
        out.field(name).bulk(ctx.config().get(setting));
    }
    Ok(())
}

fn set(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (pairs, []) = args.from(2).as_chunks::<2>() else { return Err(CommandError::Syntax) };
    let old = ctx.runner.config.clone();
    let may_set_protected = old.enable_protected_configs.allows(ctx.client.handle.peer.is_local());
    let changes = pairs.iter().map(|[name, value]| (*name, *value));
    let new = old.with_live_changes(changes, may_set_protected).map_err(CommandError::formatted)?;
    check_descriptors(&old, &new)?;
    check_files(ctx, &old, &new)?;
    let switches_log_on = new.appendonly && !old.appendonly;
    ctx.engine.memory.reserve.store(reserve_for(&new, 0), Release);
    // Under the coordinator's lock, so that it never sees the new settings beside the old state of the log.
    let jobs = ctx.engine.durability().state();
    if new.appendonly != old.appendonly {
        ctx.engine.status.log.note(if new.appendonly { LogEvent::SwitchedOn } else { LogEvent::SwitchedOff });
    }
    ctx.set_config(new);
    drop(jobs);
    let (now, is_nested) = (ctx.moment(), ctx.is_nested());
    if switches_log_on && is_nested {
        tracing::info!("appendonly was turned on in a transaction, so an AOF background was scheduled");
    }
    schedule(ctx.engine, |state| match state.current {
        JobState::Idle if switches_log_on && !is_nested && !ctx.engine.status.is_loading() => {
            state.begin_rewrite(now)
        }
        _ => state.rewrite_is_scheduled |= switches_log_on,
    });
    out.ok();
    Ok(())
}

fn refusal(name: &str, reason: &str) -> CommandError {
    CommandError::formatted(config::SetError::Refused { name: name.into(), reason: reason.into() })
}

fn check_descriptors(old: &Config, new: &Config) -> Outcome {
    if new.maxclients <= old.maxclients {
        return Ok(());
    }
    crate::usage::raise_limit_for_clients(new.maxclients, new.shards).map_err(|capacity| {
        let reason = format!(
            "The operating system is not able to handle the specified number of clients, try with {capacity}"
        );
        refusal("maxclients", &reason)
    })
}

fn check_files(ctx: &Ctx<'_>, old: &Config, new: &Config) -> Outcome {
    if old.appendonly && new.dir != old.dir {
        return Err(refusal("dir", "the log cannot move while appendonly is on"));
    }
    let name = if new.appendonly == old.appendonly { "dir" } else { "appendonly" };
    claim_files(ctx.engine, new).map_err(|reason| refusal(name, &reason))
}

fn rewrite(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let origin = ctx.config().origin.clone();
    let origin = origin.ok_or(CommandError::Message("The server is running without a config file"))?;
    ctx.answer_later(out, move |engine| {
        let mut config = Config::clone(&engine.config());
        update_user_lines(engine, &mut config);
        origin.rewrite(&config).map_err(|reason| {
            tracing::warn!("CONFIG REWRITE failed: {reason}");
            CommandError::formatted(format_args!("Rewriting config file: {reason}"))
        })
    })
}

fn resetstat(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    ctx.engine.cores.iter().for_each(|core| core.stats.reset());
    ctx.shards_mut().for_each(|shard| shard.keys.freed_later = 0);
    *ctx.engine.diagnostics.rates.lock() = Default::default();
    crate::memory::reset_peak();
    let mut state = ctx.engine.durability().state();
    (state.saves.started, state.rewrites.started) = (0, 0);
    out.ok();
    Ok(())
}
