//! The `HELP` subcommand of every container, made from its rows.

use super::prelude::*;
use super::table;

/// The row of a `HELP` subcommand, such as `object|help`.
pub const fn row(name: &'static str, since: &'static str) -> Command {
    Command::new(name, 2, help, "loading stale", Keys::NONE).doc(since, "Lists the subcommands.")
}

fn help(_: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let container = table::find(args[0]).ok_or(CommandError::Syntax)?;
    let name = container.name.to_uppercase();
    out.array(1 + 2 * container.subcommands.len());
    out.status(format!("{name} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:"));
    for row in container.subcommands {
        out.status(row.name[name.len() + 1..].to_uppercase());
        out.status(format!("    {}", row.summary));
    }
    Ok(())
}
