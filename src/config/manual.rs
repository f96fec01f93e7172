//! Keeps the reference half of `docs/configuration.md` equal to the settings table.

use std::fmt::Write;
use std::{env, fs};

use super::{Access, Backing, Setting, settings};

const PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/configuration.md");
const MARKER: &str = "<!-- The rest is made from src/config/ by: UPDATE_DOCS=1 cargo test --lib manual -->\n";

fn code(text: &str) -> String {
    format!("`{}`", if text.is_empty() { "\"\"" } else { text }.replace('|', "\\|"))
}

fn names(setting: &Setting) -> String {
    setting.names().map(code).collect::<Vec<_>>().join(", ")
}

fn reference() -> String {
    let (mut working, mut inert, mut missing) = (String::new(), String::new(), String::new());
    for setting in settings() {
        let (names, default) = (names(setting), code(setting.default));
        let live = match setting.access {
            Access::Live => "yes",
            Access::Immutable => "no",
            Access::Protected => "protected",
        };
        match setting.backing {
            Backing::Field { hint, .. } => {
                let help = setting.help.replace('*', "\\*");
                writeln!(working, "| {names} | {} | {default} | {live} | {help} |", code(&hint()))
            }
            Backing::Inert => writeln!(inert, "- {names}"),
            Backing::Missing { feature } => writeln!(missing, "| {names} | {default} | {feature} |"),
        }
        .unwrap();
    }
    format!(
        "\n## Settings\n\n| Name | Value | Default | `CONFIG SET` | Meaning |\n|---|---|---|---|---|\n{working}\n\
         ## Accepted only when off\n\n| Name | Off | Missing feature |\n|---|---|---|\n{missing}\n\
         ## Accepted without effect\n\n{inert}"
    )
}

#[test]
fn the_manual_matches_the_table() {
    let text = fs::read_to_string(PATH).unwrap();
    let expected = [text.split_once(MARKER).unwrap().0, MARKER, &reference()].concat();
    if env::var_os("UPDATE_DOCS").is_some() {
        return fs::write(PATH, expected).unwrap();
    }
    assert!(text == expected, "docs/configuration.md is stale: run UPDATE_DOCS=1 cargo test --lib manual");
}
