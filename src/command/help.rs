//! The `HELP` subcommand of every container, made from its rows.

use super::prelude::*;

/// The row of a `HELP` subcommand, such as `object|help`.
pub const fn row(name: &'static str, since: &'static str) -> Row {
    Row::new(name, 2, help, "loading stale", Keys::NONE).doc(since, "Lists the subcommands.")
}

fn help(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let container = ctx.engine.commands.find(args[0]).ok_or(CommandError::Syntax)?;
    let name = container.name.to_uppercase();
    write(&name, container.subcommands.iter().map(|row| (&row.name[name.len() + 1..], row.summary)), out)
}

/// Lists the subcommands of `name`, each with its summary.
pub fn write<'a>(
    name: &str,
    rows: impl ExactSizeIterator<Item = (&'a str, &'a str)>,
    out: &mut Reply,
) -> Outcome {
    out.array(1 + 2 * rows.len());
    out.status(format!("{name} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:"));
    for (subcommand, summary) in rows {
        out.status(subcommand.to_uppercase());
        out.status(format!("    {summary}"));
    }
    Ok(())
}
