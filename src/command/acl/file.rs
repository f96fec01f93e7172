//! Users from the ACL file or from the configuration's `user` lines. They are taken all or not at all.
//!
//! An error names the line, but quotes only a rule that cannot hold a password.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use crate::access::{DEFAULT_USER, RuleError, User, Users, has_spaces, join_selectors};
use crate::command::prelude::*;
use crate::config::{self, Config, Line, system_reason};
use crate::order::Engine;
use crate::persist::{Disk, FileReader, FileSystem, block_on};

/// Far more than any list of users needs. A larger file is some other file.
const FILE_BYTES_MAX: usize = 64 << 20;

fn path_in(config: &Config) -> Option<PathBuf> {
    config.aclfile.as_ref().map(|path| config.dir.join(path))
}

/// Adds the user that a line defines. `words` follow its keyword.
fn define(engine: &Engine, users: &mut Users, words: &[&[u8]]) -> Result<(), String> {
    let [name, rules @ ..] = words else { return Err("A user needs a name".into()) };
    if has_spaces(name) {
        return Err("Usernames can't contain spaces or null characters".into());
    }
    if users.contains_key(*name) {
        return Err(format!("Duplicate user '{}' found", name.escape_ascii()));
    }
    let mut user = User::new(engine.acl_rules(), name);
    let rules = join_selectors(rules).or(Err("Unmatched parenthesis in selector definition"))?;
    for (number, rule) in (1..).zip(rules) {
        user.apply(engine.acl_rules(), &rule).map_err(|error| match error {
            RuleError::UnknownName => {
                format!("Error in applying operation '{}': {error}", rule.escape_ascii())
            }
            _ => format!("{error} (rule {number} after the name)"),
        })?;
    }
    users.insert((*name).into(), user.into());
    Ok(())
}

/// Unless the default user was defined, it may do everything, behind `requirepass`.
fn with_default(engine: &Engine, mut users: Users) -> Users {
    let initial = || User::initial(engine.commands.len(), engine.config().requirepass.as_deref()).into();
    users.entry(DEFAULT_USER.into()).or_insert_with(initial);
    users
}

fn read_text(files: &dyn FileSystem, path: &Path) -> io::Result<Vec<u8>> {
    let mut reader = FileReader::open(files, path)?;
    let len = usize::try_from(reader.len).ok().filter(|len| *len <= FILE_BYTES_MAX);
    config::decode(reader.peek(len.ok_or(ErrorKind::FileTooLarge)?)?).map_err(io::Error::other)
}

fn read_users(engine: &Engine, path: &Path) -> Result<Users, String> {
    let name = path.display();
    let text = read_text(&*engine.files, path)
        .map_err(|error| format!("Error loading ACLs, opening file '{name}': {}", system_reason(&error)))?;
    let mut users = Users::new();
    for (number, line) in (1..).zip(config::lines(&text)) {
        if str::from_utf8(line).is_err() {
            tracing::warn!(
                "{name}:{number} is not UTF-8: its names and passwords match only those very bytes"
            );
        }
        let words: Vec<_> = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect();
        match &words[..] {
            [] | [[b'#', ..], ..] => {}
            [keyword, rest @ ..] if keyword.eq_ignore_ascii_case(b"user") => {
                define(engine, &mut users, rest).map_err(|reason| format!("{name}:{number}: {reason}"))?;
            }
            _ => {
                return Err(format!(
                    "{name}:{number} should start with user keyword followed by the username"
                ));
            }
        }
    }
    if !users.contains_key(DEFAULT_USER) && engine.config().requirepass.is_none() {
        tracing::warn!(
            "{name} does not define the user 'default', who may therefore do everything without a password"
        );
    }
    Ok(with_default(engine, users))
}

fn configured_users(engine: &Engine, config: &Config) -> Result<Users, String> {
    let mut users = Users::new();
    for line in &config.users {
        Args::with(&line.words, |words| define(engine, &mut users, &words))
            .map_err(|reason| format!("{}: user: {reason}", line.place))?;
    }
    Ok(with_default(engine, users))
}

/// For `CONFIG REWRITE`: makes the `user` lines give the present users, unless they do or there is an ACL file.
pub fn update_user_lines(engine: &Engine, config: &mut Config) {
    let present: Vec<_> = engine.acl.users().iter().map(|user| user.describe()).collect();
    let gives_them = |users: Users| users.values().map(|user| user.describe()).eq(present.iter().cloned());
    if config.aclfile.is_none() && !configured_users(engine, config).is_ok_and(gives_them) {
        let words = |line: &[u8]| line.split(|&byte| byte == b' ').skip(1).map(Vec::from).collect();
        config.users = present.iter().map(|line| Line { place: String::new(), words: words(line) }).collect();
    }
}

/// Sets up the users, and checks the renamed commands, before any client is served.
pub fn load_access(engine: &Engine) -> Result<(), String> {
    let config = engine.config();
    engine.commands.check_renames(&config)?;
    let users = match (path_in(&config), config.users.first()) {
        (Some(_), Some(line)) => {
            return Err(format!("{}: define users either here or in aclfile, not in both", line.place));
        }
        (Some(path), None) => read_users(engine, &path)?,
        (None, _) => configured_users(engine, &config)?,
    };
    engine.acl.change(|current| *current = users);
    Ok(())
}

fn configured_path(ctx: &Ctx<'_>) -> Result<PathBuf, CommandError> {
    path_in(ctx.config()).ok_or(CommandError::Message(
        "This Redis instance is not configured to use an ACL file. Set aclfile, or keep the users in the configuration file with CONFIG REWRITE.",
    ))
}

pub fn load(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let users = read_users(ctx.engine, &configured_path(ctx)?).map_err(|reason| {
        CommandError::formatted(format_args!(
            "{reason}. WARNING: ACL errors detected, no change to the previously active ACL rules was performed"
        ))
    })?;
    ctx.change_users(|current| *current = users);
    out.ok();
    Ok(())
}

pub fn save(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let path = configured_path(ctx)?;
    ctx.answer_later(out, move |engine| write_users(engine, &path))
}

fn write_users(engine: &Engine, path: &Path) -> Outcome {
    let (disk, temporary) = (
        Disk::Blocking(engine.files.clone()),
        path.with_added_extension(format!("tmp-{}", std::process::id())),
    );
    let text = engine.acl.users().iter().flat_map(|user| [user.describe(), b"\n".into()].concat()).collect();
    if let Err(error) = block_on(disk.replace(path, &temporary, text), || {}) {
        tracing::warn!("Cannot write {}: {}", path.display(), system_reason(&error));
        block_on(disk.remove(&temporary), || {});
        return Err(CommandError::Message(
            "There was an error trying to save the ACLs. Please check the server logs for more information",
        ));
    }
    Ok(())
}
