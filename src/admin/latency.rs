//! `LATENCY`: spikes above `latency-monitor-threshold`, and each command's histogram.

use std::collections::BTreeMap;
use std::fmt::Write;

use crate::command::prelude::*;
use crate::stats::Spikes;

const FLAGS: &str = "admin noscript loading stale";
/// The most spikes that a graph shows, and the width of its longest bar.
const GRAPH_SIZE: usize = 40;

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::container("latency").doc("2.8.13", "Reports on slow events."),
    Row::new("latency|latest", 2, latest, FLAGS, Keys::NONE).doc("2.8.13", "Gives the last and the worst spike of each event."),
    Row::new("latency|history", 3, history, FLAGS, Keys::NONE).doc("2.8.13", "Gives the recent spikes of an event."),
    Row::new("latency|reset", -2, reset, FLAGS, Keys::NONE).doc("2.8.13", "Forgets the spikes of some events, or of all."),
    Row::new("latency|graph", 3, graph, FLAGS, Keys::NONE).doc("2.8.13", "Draws the recent spikes of an event."),
    Row::new("latency|doctor", 2, doctor, FLAGS, Keys::NONE).doc("2.8.13", "Explains the spikes."),
    Row::new("latency|histogram", -2, histogram, FLAGS, Keys::NONE).doc("7.0.0", "Gives the distribution of commands' durations."),
    help::row("latency|help", "2.8.13"),
];

fn spikes_of(ctx: &Ctx<'_>, event: &[u8]) -> Option<Spikes> {
    ctx.engine.diagnostics.spikes.lock().get(str::from_utf8(event).ok()?).cloned()
}

fn latest(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let events = ctx.engine.diagnostics.spikes.lock();
    out.array(events.len());
    for (event, spikes) in &*events {
        let last = spikes.recent.back().expect("an event is listed from its first spike");
        out.array(4);
        out.bulk(event);
        [last.second, last.millis as i64, spikes.worst_millis as i64]
            .into_iter()
            .for_each(|figure| out.integer(figure));
    }
    Ok(())
}

fn history(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let recent = spikes_of(ctx, args[2]).unwrap_or_default().recent;
    out.array(recent.len());
    for spike in recent {
        out.array(2);
        out.integer(spike.second);
        out.integer(spike.millis as i64);
    }
    Ok(())
}

fn reset(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let mut events = ctx.engine.diagnostics.spikes.lock();
    let before = events.len();
    events.retain(|event, _| args.len() > 2 && !(2..args.len()).any(|at| args.is(at, event)));
    out.count(before - events.len());
    Ok(())
}

fn graph(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let Spikes { recent, worst_millis } = spikes_of(ctx, args[2])
        .ok_or_else(|| CommandError::quoting(&[b"No samples available for event '", args[2], b"'"]))?;
    let millis = || recent.iter().map(|spike| spike.millis);
    let (event, high, low) =
        (args[2].escape_ascii(), millis().max().unwrap_or(1), millis().min().unwrap_or(1));
    let mut text = format!("{event} - high {high} ms, low {low} ms (all time high {worst_millis} ms)\n");
    for spike in recent.iter().skip(recent.len().saturating_sub(GRAPH_SIZE)) {
        let bar = "#".repeat((spike.millis * GRAPH_SIZE as u64).div_ceil(high) as usize);
        let _ = writeln!(text, "{:>7} s ago {bar} {} ms", ctx.now() / 1000 - spike.second, spike.millis);
    }
    out.verbatim(text);
    Ok(())
}

fn advice(event: &str) -> &'static str {
    match event {
        "command" => "SLOWLOG GET names the slow commands.",
        "aof-fsync" | "aof-fsync-always" => "The disk is slow to make the log durable.",
        _ => "This work is short by design, so the process probably had to wait for a CPU or for swap.",
    }
}

fn doctor(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let mut text = String::new();
    for (event, Spikes { recent, worst_millis }) in &*ctx.engine.diagnostics.spikes.lock() {
        let (count, sum) = (recent.len() as u64, recent.iter().map(|spike| spike.millis).sum::<u64>());
        let (mean, advice) = (sum / count.max(1), advice(event));
        let _ = writeln!(
            text,
            "{event}: {count} recent spikes, mean {mean} ms, worst ever {worst_millis} ms. {advice}"
        );
    }
    out.verbatim(match ctx.config().latency_monitor_threshold {
        _ if !text.is_empty() => text,
        0 => "Latency monitoring is off. Turn it on with CONFIG SET latency-monitor-threshold <milliseconds>.\n".into(),
        threshold => format!("Nothing has taken {threshold} ms or more.\n"),
    });
    Ok(())
}

fn histogram(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let is_wanted = |row: &&Command| {
        let container = row.name.split('|').next().unwrap_or_default();
        args.len() == 2 || (2..args.len()).any(|at| args.is(at, row.name) || args.is(at, container))
    };
    let durations =
        |row: &Command| Some((row.name, ctx.engine.merged(|stats| &stats.commands[row.id].durations)?));
    let found: BTreeMap<_, _> = ctx.engine.commands.rows().filter(is_wanted).filter_map(durations).collect();
    out.map(found.len());
    for (name, histogram) in found {
        out.field(name).map(2);
        out.field("calls").integer(histogram.len() as i64);
        out.bulk("histogram_usec");
        let steps: Vec<_> =
            histogram.iter_log(1024, 2.0).filter(|step| step.count_since_last_iteration() > 0).collect();
        let mut calls = 0;
        out.map(steps.len());
        for step in steps {
            calls += step.count_since_last_iteration();
            out.integer(step.value_iterated_to() as i64 / 1000);
            out.integer(calls as i64);
        }
    }
    Ok(())
}
