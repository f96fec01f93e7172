//! The commands of client-side caching.

use super::choice;
use crate::command::prelude::*;
use crate::push::{Tracker, TrackingOptions};

const OPT_MODES: TrackingOptions = TrackingOptions::OPTIN.union(TrackingOptions::OPTOUT);

fn own_tracker<'c>(ctx: &'c mut Ctx<'_>) -> Option<&'c mut Tracker> {
    let id = ctx.client.handle.id;
    ctx.pushes().tracking.tracker(id)
}

pub fn tracking(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (mut options, mut redirect, mut prefixes) = (TrackingOptions::empty(), None, Vec::new());
    let mut indices = 3..args.len();
    while let Some(index) = indices.next() {
        if args.is(index, "PREFIX") {
            prefixes.push(args[indices.next().ok_or(CommandError::Syntax)?]);
        } else if args.is(index, "REDIRECT") {
            let index = indices.next().ok_or(CommandError::Syntax)?;
            if redirect.is_some() {
                return Err(CommandError::Message("A client can only redirect to a single other client"));
            }
            let missing = CommandError::Message("The client ID you want redirect to does not exist");
            redirect = Some(ctx.engine.clients.get(args.integer(index)?).ok_or(missing)?);
        } else {
            let mut known = TrackingOptions::all().iter_names();
            options |= known.find(|(name, _)| args.is(index, name)).ok_or(CommandError::Syntax)?.1;
        }
    }
    if choice(args, 2, "ON", "OFF")? {
        let current = own_tracker(ctx).map(|tracker| &*tracker);
        check_options(options, !prefixes.is_empty(), current.map(|tracker| tracker.options))?;
        check_overlaps(&prefixes, current)?;
        if options.contains(TrackingOptions::BCAST) && prefixes.is_empty() {
            prefixes.push(b"");
        }
        ctx.start_tracking(options, redirect, &prefixes);
    } else {
        ctx.stop_tracking();
    }
    out.ok();
    Ok(())
}

fn check_options(options: TrackingOptions, has_prefixes: bool, current: Option<TrackingOptions>) -> Outcome {
    let broadcasts = options.contains(TrackingOptions::BCAST);
    let cannot_switch = |mode| {
        Err(CommandError::formatted(format_args!(
            "You can't switch {mode} before disabling tracking for this client, and then re-enabling it with a different mode."
        )))
    };
    match current {
        _ if has_prefixes && !broadcasts => {
            Err(CommandError::Message("PREFIX option requires BCAST mode to be enabled"))
        }
        Some(old) if old.contains(TrackingOptions::BCAST) != broadcasts => cannot_switch("BCAST mode on/off"),
        _ if broadcasts && options.intersects(OPT_MODES) => {
            Err(CommandError::Message("OPTIN and OPTOUT are not compatible with BCAST"))
        }
        _ if options.contains(OPT_MODES) => {
            Err(CommandError::Message("You can't specify both OPTIN mode and OPTOUT mode"))
        }
        Some(old) if (old | options).contains(OPT_MODES) => cannot_switch("OPTIN/OPTOUT mode"),
        _ => Ok(()),
    }
}

fn check_overlaps(prefixes: &[&[u8]], current: Option<&Tracker>) -> Outcome {
    for (index, &prefix) in prefixes.iter().enumerate() {
        let existing = current.iter().flat_map(|tracker| &tracker.prefixes).map(|it| (&**it, "an existing"));
        let mut others = existing.chain(prefixes[index + 1..].iter().map(|it| (*it, "another provided")));
        if let Some((other, which)) = others.find(|(it, _)| it.starts_with(prefix) || prefix.starts_with(it))
        {
            let middle = format!("' overlaps with {which} prefix '");
            let end = b"'. Prefixes for a single client must not overlap.";
            return Err(CommandError::quoting(&[b"Prefix '", prefix, middle.as_bytes(), other, end]));
        }
    }
    Ok(())
}

pub fn caching(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let tracker = own_tracker(ctx).ok_or(CommandError::Message(
        "CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
    ))?;
    let (word, mode) = if choice(args, 2, "YES", "NO")? { ("YES", "OPTIN") } else { ("NO", "OPTOUT") };
    if !tracker.options.iter_names().any(|(name, _)| name == mode) {
        let text =
            format_args!("CLIENT CACHING {word} is only valid when tracking is enabled in {mode} mode.");
        return Err(CommandError::formatted(text));
    }
    tracker.has_exception = true;
    out.ok();
    Ok(())
}

fn redirect_id(tracker: Option<&Tracker>) -> i64 {
    tracker.map_or(-1, |tracker| tracker.redirect.as_ref().map_or(0, |target| target.id as i64))
}

pub fn getredir(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.integer(redirect_id(own_tracker(ctx).as_deref()));
    Ok(())
}

fn flag_names(tracker: &Tracker) -> Vec<&'static str> {
    let has = |option| tracker.options.contains(option);
    let flags = [
        ("on", true),
        ("bcast", has(TrackingOptions::BCAST)),
        ("optin", has(TrackingOptions::OPTIN)),
        ("caching-yes", has(TrackingOptions::OPTIN) && tracker.has_exception),
        ("optout", has(TrackingOptions::OPTOUT)),
        ("caching-no", has(TrackingOptions::OPTOUT) && tracker.has_exception),
        ("noloop", has(TrackingOptions::NOLOOP)),
        ("broken_redirect", tracker.redirect_is_broken()),
    ];
    flags.into_iter().filter_map(|(name, applies)| applies.then_some(name)).collect()
}

pub fn info(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let tracker = own_tracker(ctx).map(|tracker| &*tracker);
    let flags = tracker.map_or(vec!["off"], flag_names);
    out.map(3);
    out.field("flags").set(flags.len());
    flags.iter().for_each(|flag| out.bulk(flag));
    out.field("redirect").integer(redirect_id(tracker));
    out.field("prefixes").bulks(tracker.iter().flat_map(|tracker| &tracker.prefixes).collect::<Vec<_>>());
    Ok(())
}
