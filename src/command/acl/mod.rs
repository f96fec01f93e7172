//! `ACL`.

mod file;

pub use file::{load_access, update_user_lines};

use super::prelude::*;
use crate::access::{DEFAULT_USER, Selector, User, has_spaces, join_selectors};
use crate::request::Categories;

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::container("acl").doc("6.0.0", "Manages users and their permissions."),
    Row::new("acl|setuser", -3, setuser, "admin noscript loading stale all_shards", Keys::NONE).doc("6.0.0", "Creates a user or changes one, by rules."),
    Row::new("acl|deluser", -3, deluser, "admin noscript loading stale all_shards", Keys::NONE).doc("6.0.0", "Deletes users and closes their connections."),
    Row::new("acl|getuser", 3, getuser, "admin noscript loading stale", Keys::NONE).doc("6.0.0", "Describes a user."),
    Row::new("acl|list", 2, list, "admin noscript loading stale", Keys::NONE).doc("6.0.0", "Gives the rules of every user."),
    Row::new("acl|users", 2, users, "admin noscript loading stale", Keys::NONE).doc("6.0.0", "Lists the names of the users."),
    Row::new("acl|whoami", 2, whoami, "noscript loading stale", Keys::NONE).doc("6.0.0", "Gives the connection's user."),
    Row::new("acl|cat", -2, cat, "noscript loading stale", Keys::NONE).doc("6.0.0", "Lists the categories, or the commands in one."),
    Row::new("acl|genpass", -2, genpass, "noscript loading stale", Keys::NONE).doc("6.0.0", "Makes a random password."),
    Row::new("acl|log", -2, log, "admin noscript loading stale", Keys::NONE).doc("6.0.0", "Gives the latest refusals, or forgets them."),
    Row::new("acl|dryrun", -4, dryrun, "admin noscript loading stale", Keys::NONE).doc("7.0.0", "Says whether a user may run a command."),
    Row::new("acl|load", 2, file::load, "admin noscript loading stale all_shards", Keys::NONE).doc("6.0.0", "Replaces the users with those in the ACL file."),
    Row::new("acl|save", 2, file::save, "admin noscript loading stale answers_later", Keys::NONE).doc("6.0.0", "Writes the users to the ACL file."),
    help::row("acl|help", "6.0.0"),
];

const PASSWORD_BITS_MAX: i64 = 4096;

fn setuser(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (engine, name) = (ctx.engine, args[2]);
    if has_spaces(name) {
        return Err(CommandError::Message("Usernames can't contain spaces or null characters"));
    }
    let rules = join_selectors(args.from(3)).map_err(|start| {
        CommandError::quoting(&[b"Unmatched parenthesis in acl selector starting at '", start, b"'."])
    })?;
    let mut user =
        engine.acl.user(name).map_or_else(|| User::new(engine.acl_rules(), name), |user| User::clone(&user));
    for rule in rules {
        user.apply(engine.acl_rules(), &rule).map_err(|error| {
            CommandError::quoting(&[
                b"Error in ACL SETUSER modifier '",
                &rule,
                b"': ",
                error.to_string().as_bytes(),
            ])
        })?;
    }
    ctx.change_users(|users| drop(users.insert(name.into(), user.into())));
    out.ok();
    Ok(())
}

fn deluser(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    if args.from(2).contains(&DEFAULT_USER) {
        return Err(CommandError::Message("The 'default' user cannot be removed"));
    }
    ctx.change_users(|users| out.count(args.from(2).iter().filter_map(|&name| users.remove(name)).count()));
    Ok(())
}

fn write_selector_fields(selector: &Selector, out: &mut Reply) {
    out.field("commands").bulk(selector.command_rules().join(&b' '));
    out.field("keys").bulk(selector.key_rules().join(&b' '));
    out.field("channels").bulk(selector.channel_rules().join(&b' '));
}

fn getuser(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let Some(user) = ctx.engine.acl.user(args[2]) else {
        out.null();
        return Ok(());
    };
    out.map(6);
    out.field("flags").set(user.flags().len());
    user.flags().iter().for_each(|flag| out.bulk(flag));
    out.field("passwords").bulks(user.passwords.as_deref().unwrap_or_default());
    write_selector_fields(&user.selectors[0], out);
    out.field("selectors").array(user.selectors.len() - 1);
    for selector in &user.selectors[1..] {
        out.map(3);
        write_selector_fields(selector, out);
    }
    Ok(())
}

fn list(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.bulks(ctx.engine.acl.users().iter().map(|user| user.describe()));
    Ok(())
}

fn users(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.bulks(ctx.engine.acl.users().iter().map(|user| &user.name));
    Ok(())
}

fn whoami(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.bulk(&*ctx.client.handle.user.lock());
    Ok(())
}

fn cat(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    match args.from(2) {
        [] => out.bulks(Categories::all().names().collect::<Vec<_>>()),
        [name] => {
            let unknown =
                || CommandError::quoting(&[b"Unknown category '", &name[..name.len().min(128)], b"'"]);
            let category = Categories::named(name).ok_or_else(unknown)?;
            let members = ctx.engine.commands.rows().filter(|row| row.categories().contains(category));
            out.bulks(members.map(|row| row.name).collect::<Vec<_>>());
        }
        _ => return Err(CommandError::bad_subcommand(args)),
    }
    Ok(())
}

fn genpass(_: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let bits = match args.len() {
        2 => 256,
        3 => args.integer(2)?,
        _ => return Err(CommandError::bad_subcommand(args)),
    };
    if !(1..=PASSWORD_BITS_MAX).contains(&bits) {
        return Err(CommandError::formatted(format_args!(
            "ACL GENPASS argument must be the number of bits for the output password, a positive number up to {PASSWORD_BITS_MAX}"
        )));
    }
    // The engine's generator is seeded, and so no source of secrets.
    let mut random = vec![0; (bits as usize).div_ceil(4)];
    getrandom::fill(&mut random).map_err(CommandError::formatted)?;
    out.bulk(random.iter().map(|byte| format!("{:x}", byte & 15)).collect::<String>());
    Ok(())
}

fn log(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let entries = &mut ctx.engine.acl.denials.lock().entries;
    let count = match args.len() {
        2 => 10,
        3 if args.is(2, "RESET") => {
            entries.clear();
            out.ok();
            return Ok(());
        }
        3 => usize::try_from(args.integer(2)?).unwrap_or(0),
        _ => return Err(CommandError::bad_subcommand(args)),
    };
    out.array(count.min(entries.len()));
    for entry in entries.iter().take(count) {
        let denial = &entry.denial;
        out.map(10);
        out.field("count").count(entry.count as usize);
        out.field("reason").bulk(denial.reason.name());
        out.field("context").bulk(entry.context);
        out.field("object").bulk(&denial.object);
        out.field("username").bulk(&denial.user);
        out.field("age-seconds").double((ctx.now() - entry.updated_at).max(0) as f64 / 1000.0);
        out.field("client-info").bulk(&entry.client);
        out.field("entry-id").integer(entry.id as i64);
        out.field("timestamp-created").integer(entry.created_at);
        out.field("timestamp-last-updated").integer(entry.updated_at);
    }
    Ok(())
}

fn dryrun(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let not_found = |kind: &[u8], name| CommandError::quoting(&[kind, b" '", name, b"' not found"]);
    let user = ctx.engine.acl.user(args[2]).ok_or_else(|| not_found(b"User", args[2]))?;
    let words = Args(args.from(3));
    let resolved = ctx.engine.commands.resolve(words);
    let command =
        resolved.map_err(|(row, error)| row.map_or_else(|| not_found(b"Command", words[0]), |_| error))?;
    match user.check(command, words) {
        Ok(()) => out.ok(),
        Err(denial) => out.bulk(denial.in_full()),
    }
    Ok(())
}
