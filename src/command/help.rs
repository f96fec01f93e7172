//! The `HELP` subcommand of every container, made from its rows.

use super::prelude::*;

/// The row of a `HELP` subcommand, such as `object|help`.
pub const fn row(name: &'static str, since: &'static str) -> Row {
    Row::new(name, 2, help, "loading stale", Keys::NONE).doc(since, "Lists the subcommands.")
}

fn help(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let container = ctx.engine.commands.find(args[0]).ok_or(CommandError::Syntax)?;
    let name = container.name.to_uppercase();
    out.array(1 + 2 * container.subcommands.len());
    out.status(format!("{name} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:"));
    for row in container.subcommands {
        out.status(row.name[name.len() + 1..].to_uppercase());
        out.status(format!("    {}", row.summary));
    }
    Ok(())
}
