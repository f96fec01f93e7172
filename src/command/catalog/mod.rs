//! `COMMAND`: the command table, as clients and proxies read it.

mod key_specs;

use super::prelude::*;
use crate::glob;
use crate::request::{Categories, Flags, Group, is_hidden};

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("command", -1, info, "loading stale", Keys::NONE).doc("2.8.13", "Describes every command."),
    Row::new("command|count", 2, count, "loading stale", Keys::NONE).doc("2.8.13", "Counts the commands."),
    Row::new("command|info", -2, info, "loading stale", Keys::NONE).doc("2.8.13", "Gives the arity, flags and keys of commands."),
    Row::new("command|docs", -2, docs, "loading stale", Keys::NONE).doc("7.0.0", "Says what commands do."),
    Row::new("command|list", -2, list, "loading stale", Keys::NONE).doc("7.0.0", "Lists the names of commands."),
    Row::new("command|getkeys", -3, getkeys::<false>, "loading stale", Keys::NONE).doc("2.8.13", "Finds the keys in a command."),
    Row::new("command|getkeysandflags", -3, getkeys::<true>, "loading stale", Keys::NONE).doc("7.0.0", "Finds the keys in a command, and what it does with them."),
    help::row("command|help", "5.0.0"),
];

/// The flags that Redis shows before `movablekeys`, and that it has under the same names.
const SHOWN_FLAGS: Flags = Flags::from_bits_retain(Flags::ALLOW_BUSY.bits() - 1);

fn statuses(names: &[impl AsRef<[u8]>], out: &mut Reply) {
    out.set(names.len());
    names.iter().for_each(|name| out.status(name));
}

/// A new name may be a secret, so a renamed command is not shown at all.
fn is_offered(ctx: &Ctx<'_>, command: &Command) -> bool {
    !is_hidden(ctx.config(), command.name.split('|').next().unwrap_or_default().as_bytes())
}

/// The top-level commands that clients can call.
fn offered(ctx: &Ctx<'_>) -> Vec<&'static Command> {
    ctx.engine.commands.top_level().filter(|command| is_offered(ctx, command)).collect()
}

/// The commands that the words from the third on name, or all if there are no such words.
fn chosen(ctx: &Ctx<'_>, args: Args<'_>) -> Vec<Option<&'static Command>> {
    match args.from(2) {
        [] => offered(ctx).into_iter().map(Some).collect(),
        names => names
            .iter()
            .map(|name| ctx.engine.commands.named(name).filter(|it| is_offered(ctx, it)))
            .collect(),
    }
}

fn count(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.count(offered(ctx).len());
    Ok(())
}

fn info(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let commands = chosen(ctx, args);
    out.array(commands.len());
    for command in commands {
        match command {
            Some(command) => write_info(command, out),
            None => out.null(),
        }
    }
    Ok(())
}

fn keys_are_optional(command: &Command) -> bool {
    command.group == Group::Scripting && !command.keys.is_empty()
}

fn write_info(command: &Command, out: &mut Reply) {
    let (range, keys_move) = key_specs::fixed_range(command);
    let mut flags: Vec<_> =
        (command.flags & SHOWN_FLAGS).iter_names().map(|(name, _)| name.to_lowercase()).collect();
    let derived = [
        ("no_mandatory_keys", keys_are_optional(command)),
        ("movablekeys", keys_move),
        ("allow_busy", command.is(Flags::ALLOW_BUSY)),
    ];
    flags.extend(derived.into_iter().filter(|(_, applies)| *applies).map(|(name, _)| name.into()));
    out.array(10);
    out.bulk(command.name);
    out.integer(command.arity.into());
    statuses(&flags, out);
    range.into_iter().for_each(|number| out.integer(number));
    statuses(&command.categories().names().map(|name| format!("@{name}")).collect::<Vec<_>>(), out);
    // Tips are about spreading a command over several nodes.
    out.set(0);
    key_specs::write(command, out);
    if command.subcommands.is_empty() {
        out.set(0)
    } else {
        out.array(command.subcommands.len())
    }
    command.subcommands.iter().for_each(|subcommand| write_info(subcommand, out));
}

fn docs(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    write_docs(&chosen(ctx, args).into_iter().flatten().collect::<Vec<_>>(), out);
    Ok(())
}

fn write_docs(commands: &[&Command], out: &mut Reply) {
    out.map(commands.len());
    for command in commands {
        let group = match command.group {
            Group::SortedSet => "sorted-set".into(),
            other => format!("{other:?}").to_lowercase(),
        };
        out.bulk(command.name);
        out.map(3 + usize::from(!command.subcommands.is_empty()));
        ["summary", command.summary, "since", command.since, "group", &group]
            .iter()
            .for_each(|word| out.bulk(word));
        if !command.subcommands.is_empty() {
            out.bulk("subcommands");
            write_docs(&command.subcommands.iter().collect::<Vec<_>>(), out);
        }
    }
}

fn list(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let filters_by = |kind| args.len() == 5 && args.is(2, "FILTERBY") && args.is(3, kind);
    let rows =
        offered(ctx).into_iter().flat_map(|command| std::iter::once(command).chain(command.subcommands));
    let mut rows: Vec<_> = rows.collect();
    if filters_by("PATTERN") {
        rows.retain(|row| glob::matches(args[4], row.name.as_bytes(), true));
    } else if filters_by("ACLCAT") {
        rows.retain(|row| {
            Categories::named(args[4]).is_some_and(|category| row.categories().contains(category))
        });
    } else if filters_by("MODULE") {
        rows.clear();
    } else if args.len() > 2 {
        return Err(CommandError::Syntax);
    }
    out.bulks(rows.iter().map(|row| row.name));
    Ok(())
}

fn getkeys<const WITH_FLAGS: bool>(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let words = Args(args.from(2));
    let command = match ctx.engine.commands.resolve_as_sent(ctx.config(), words) {
        Err((None, _)) => Err("Invalid command specified"),
        Ok(row) | Err((Some(row), _)) if row.keys.is_empty() => Err("The command has no key arguments"),
        Err(_) => Err("Invalid number of arguments specified for command"),
        Ok(row) => Ok(row),
    };
    let (command, mut keys) = (command.map_err(CommandError::Message)?, Vec::new());
    if !command.find_key_uses(words, |index, access| keys.push((index, access))) {
        keys.clear();
    }
    if keys.is_empty() && !keys_are_optional(command) {
        return Err(CommandError::Message("Invalid arguments specified for command"));
    }
    out.array(keys.len());
    for (index, access) in keys {
        if WITH_FLAGS {
            out.array(2);
        }
        out.bulk(words[index]);
        if WITH_FLAGS {
            statuses(&key_specs::flags(command, access), out);
        }
    }
    Ok(())
}
