//! The text of `--help`, made from the settings table.

use crate::config::{self, Access, Setting};

const USAGE: &str = "\
Holdfast, a Redis-compatible server.

Usage: holdfast [file.conf] [--name value ...] [-]
       holdfast check | export | inspect PATH ...   (each has its own --help)
       holdfast doctor [DIR]
       holdfast completions bash | zsh | fish
       holdfast --help | --version

The file has the format of redis.conf, and - reads one from standard input. Flags override both.
Sizes take the units k, kb, m, mb, g and gb. CONFIG SET changes a setting unless it is marked as fixed.

Examples:
  holdfast --appendonly yes
  holdfast /etc/redis/redis.conf --port 7777 --shards 4

Settings:
";

pub(super) fn text() -> String {
    config::settings().filter_map(describe).fold(USAGE.to_owned(), |text, entry| text + &entry)
}

fn describe(setting: &Setting) -> Option<String> {
    let hint = setting.hint()?;
    let flags = setting.names().map(|name| format!("--{name}")).collect::<Vec<_>>().join(", ");
    let default = if setting.default.is_empty() { "\"\"" } else { setting.default };
    let access = match setting.access {
        Access::Live => "",
        Access::Immutable => "; fixed",
        Access::Protected => "; fixed unless enable-protected-configs",
    };
    Some(format!("  {flags} <{hint}>  (default: {default}{access})\n      {}\n", setting.help))
}
