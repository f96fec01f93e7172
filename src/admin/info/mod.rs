//! `INFO`, `TIME` and `LOLWUT`.
//!
//! A field has Redis's name and meaning, and is left out if Holdfast has no such figure.

mod keyspace;
mod memory;
mod server;
mod stats;

use std::io::Write;

use crate::command::prelude::*;
use crate::order::REDIS_VERSION;
use crate::stats::Fields;

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("info", -1, info, "loading stale dangerous all_shards", Keys::NONE).doc("1.0.0", "Describes the server's state."),
    Row::new("time", 1, time, "loading stale fast", Keys::NONE).doc("2.6.0", "Gives the server's time."),
    Row::new("lolwut", -1, lolwut, "readonly fast", Keys::NONE).doc("5.0.0", "Gives the server's version."),
];

type Section = fn(&mut Ctx<'_>, &mut Fields);

/// Each with its title, and whether a bare `INFO` shows it.
const SECTIONS: &[(&str, bool, Section)] = &[
    ("Server", true, server::server),
    ("Clients", true, server::clients),
    ("Memory", true, memory::memory),
    ("Persistence", true, crate::durability::info::persistence),
    ("Stats", true, stats::stats),
    ("Replication", true, crate::replication::info::replication),
    ("CPU", true, server::cpu),
    ("Modules", true, |_, _| {}),
    ("Commandstats", false, stats::commandstats),
    ("Errorstats", true, stats::errorstats),
    ("Latencystats", false, stats::latencystats),
    ("Cluster", true, |ctx, fields| fields.flag("cluster_enabled", ctx.config().cluster_enabled)),
    ("Shards", false, keyspace::shards),
    ("Keyspace", true, keyspace::keyspace),
];

fn time(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let micros = ctx.now_micros();
    out.array(2);
    out.bulk_integer(micros / 1_000_000);
    out.bulk_integer(micros % 1_000_000);
    Ok(())
}

fn lolwut(_: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.verbatim(format!("Holdfast {}, following Redis ver. {REDIS_VERSION}\n", env!("CARGO_PKG_VERSION")));
    Ok(())
}

fn info(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let asks_for = |name: &str| (1..args.len()).any(|at| args.is(at, name));
    let (everything, defaults) =
        (asks_for("all") || asks_for("everything"), args.len() == 1 || asks_for("default"));
    let mut fields = Fields::default();
    for (title, is_default, write) in SECTIONS {
        if everything || (defaults && *is_default) || asks_for(title) {
            let gap = if fields.0.is_empty() { "" } else { "\r\n" };
            let _ = write!(fields.0, "{gap}# {title}\r\n");
            write(ctx, &mut fields);
        }
    }
    out.verbatim(fields.0);
    Ok(())
}
