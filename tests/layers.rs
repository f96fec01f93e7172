//! Keeps imports pointing one way, between folders and inside them, and the kernel's interfaces in one module.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

const MANUAL: &str = include_str!("../docs/architecture.md");
const ONLY_IN_RUNTIME: &[&str] = &["glommio::", "io_uring::", "mio::", "socket2::", "rustls::", "TcpStream"];

/// Holdfast calls Lua and Lua calls Holdfast, so the interpreter's files refer to each other.
const MUTUALLY_RECURSIVE: &[&str] = &["script"];

/// The first column of the manual's table. Each may use only those after it.
fn layers() -> Vec<&'static str> {
    let table = MANUAL.split("\n## ").find(|section| section.starts_with("The layers")).unwrap();
    let cells = table.lines().filter_map(|line| line.strip_prefix('|')?.split('|').next());
    ["internals"].into_iter().chain(cells.flat_map(|cell| cell.split('`').skip(1).step_by(2))).collect()
}

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

/// Every module's path from the crate's root, with its text, comments left out.
fn modules(path: &Path) -> Vec<(Vec<String>, String)> {
    if let Ok(entries) = fs::read_dir(path) {
        return entries.flat_map(|entry| modules(&entry.unwrap().path())).collect();
    }
    let relative = path.strip_prefix(root()).unwrap().with_extension("");
    let names = relative.iter().map(|name| name.to_str().unwrap().to_owned()).filter(|name| name != "mod");
    let text = fs::read_to_string(path).unwrap();
    vec![(names.collect(), text.lines().filter(|line| !line.trim_start().starts_with("//")).collect())]
}

fn first_name(text: &str) -> &str {
    text.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
}

/// The name that follows each `prefix`, or all the names of a group.
fn names_after<'a>(text: &'a str, prefix: &str) -> Vec<&'a str> {
    let names = |rest: &'a str| match rest.strip_prefix('{') {
        Some(group) => group.split(';').next().unwrap().split(',').map(first_name).collect(),
        None => vec![first_name(rest)],
    };
    text.split(prefix).skip(1).flat_map(names).collect()
}

fn breaches(module: &str, text: &str) -> Vec<String> {
    let layers = layers();
    let rank = layers.iter().position(|layer| *layer == module);
    let above = &layers[..rank.unwrap_or_else(|| panic!("the manual gives {module} no layer"))];
    let upward = names_after(text, "crate::").into_iter().filter(|used| above.contains(used));
    let foreign = ONLY_IN_RUNTIME.iter().copied().filter(|name| module != "runtime" && text.contains(name));
    upward.chain(foreign).map(str::to_owned).collect()
}

/// The children of `folder` that lie on a cycle of imports. What its `mod.rs` itself defines is open to all of them.
fn tangled(folder: &[String], front: &str, modules: &[(Vec<String>, String)]) -> BTreeSet<String> {
    let inside = || modules.iter().filter(|(path, _)| path.len() > folder.len() && path.starts_with(folder));
    let children: BTreeSet<&str> = inside().map(|(path, _)| path[folder.len()].as_str()).collect();
    let home_of = |name: &str| {
        let exports = |child: &&str| names_after(front, &format!("use {child}::")).contains(&name);
        children.get(name).copied().or_else(|| children.iter().copied().find(exports))
    };
    let mut imports = BTreeSet::new();
    for (path, text) in inside() {
        let (absolute, relative) =
            (format!("crate::{}::", folder.join("::")), "super::".repeat(path.len() - folder.len()));
        let used = [absolute, relative].map(|prefix| names_after(text, &prefix)).concat();
        imports.extend(used.into_iter().filter_map(home_of).map(|to| (path[folder.len()].as_str(), to)));
    }
    imports.retain(|(from, to)| from != to);
    // An import of a file that imports nothing is on no cycle. Those that remain are, or lead to one.
    while let Some(&leaf) = imports.iter().find(|(_, to)| imports.iter().all(|(from, _)| from != to)) {
        imports.remove(&leaf);
    }
    imports.into_iter().map(|(from, _)| from.to_owned()).collect()
}

#[test]
fn imports_point_down() {
    for (path, text) in modules(&root()).iter().filter(|(path, _)| !["lib", "main"].contains(&&*path[0])) {
        let found = breaches(&path[0], text);
        assert!(found.is_empty(), "{} uses {found:?}", path.join("/"));
    }
}

#[test]
fn the_files_of_a_folder_import_each_other_one_way() {
    let modules = modules(&root());
    for (folder, front) in modules.iter().filter(|(path, _)| !MUTUALLY_RECURSIVE.contains(&&*path.join("/")))
    {
        let found = tangled(folder, front, &modules);
        assert!(found.is_empty(), "{} has a cycle among {found:?}", folder.join("/"));
    }
}

#[test]
fn a_breach_is_noticed() {
    let text = "use crate::{config, worker::Io};\nuse crate::resp::Reply;\nfn f() { crate::order::g(mio::Token(0)) }";
    assert_eq!(breaches("store", text), ["worker", "order", "mio::"]);
}

#[test]
fn a_cycle_is_noticed() {
    let file = |name: &str, text: &str| (vec!["log".to_owned(), name.to_owned()], text.to_owned());
    let files = [file("a", "use super::{B, c};"), file("b", "use crate::log::a::A;"), file("c", "")];
    assert_eq!(Vec::from_iter(tangled(&["log".to_owned()], "pub use b::B;", &files)), ["a", "b"]);
}
