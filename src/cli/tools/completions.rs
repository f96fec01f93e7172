//! `holdfast completions`: a script for a shell, made from the tools' options and the settings table.

use std::io::{self, Write};

use clap::{Arg, ArgAction, CommandFactory, ValueHint};
use clap_complete::Shell;

use super::{Failure, Tool};
use crate::config::{self, Setting};

#[derive(clap::Args)]
pub struct Options {
    shell: Shell,
}

/// `None` for a directive that Holdfast only recognises.
fn flag(setting: &Setting) -> Option<Arg> {
    let flag = Arg::new(setting.name).long(setting.name).help(setting.help);
    let hint: &str = setting.hint()?.leak();
    Some(match hint {
        "path" => flag.value_hint(ValueHint::AnyPath),
        _ if hint.contains('|') => flag.value_parser(hint.split('|').collect::<Vec<_>>()),
        _ => flag.value_hint(ValueHint::Other),
    })
}

pub fn run(options: &Options) -> Result<(), Failure> {
    let version = Arg::new("version").long("version").help("Print the version").action(ArgAction::SetTrue);
    let mut command =
        Tool::command().disable_help_subcommand(true).arg(version).args(config::settings().filter_map(flag));
    // The generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(options.shell, &mut command, "holdfast", &mut script);
    Ok(io::stdout().write_all(&script)?)
}
