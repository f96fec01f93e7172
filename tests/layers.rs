//! Keeps imports pointing one way, and the kernel's interfaces in one module.

use std::fs;
use std::path::{Path, PathBuf};

/// Each may use only those after it.
const LAYERS: &[&str] = &[
    "internals",
    "cli",
    "runtime",
    "server",
    "command",
    "engine",
    "persist",
    "store",
    "config",
    "resp",
    "glob",
    "memory",
    "number",
    "time",
    "usage",
];
const ONLY_IN_RUNTIME: &[&str] = &["glommio::", "io_uring::", "mio::", "socket2::", "rustls::", "TcpStream"];

fn sources(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

/// The first name of each path from the crate's root, those in a group included.
fn modules_used(text: &str) -> Vec<&str> {
    fn name(rest: &str) -> &str {
        rest.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
    }
    let paths = text.split("crate::").skip(1);
    paths
        .flat_map(|rest| match rest.strip_prefix('{') {
            Some(group) => group.split(';').next().unwrap().split(',').map(name).collect(),
            None => vec![name(rest)],
        })
        .collect()
}

fn breaches(module: &str, text: &str) -> Vec<String> {
    let rank =
        LAYERS.iter().position(|layer| *layer == module).unwrap_or_else(|| panic!("{module} has no layer"));
    let upward = modules_used(text).into_iter().filter(|used| LAYERS[..rank].contains(used));
    let foreign = ONLY_IN_RUNTIME.iter().copied().filter(|name| module != "runtime" && text.contains(name));
    upward.chain(foreign).map(str::to_owned).collect()
}

#[test]
fn imports_point_down() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for path in sources(&root) {
        let module = Path::new(path.strip_prefix(&root).unwrap().iter().next().unwrap()).file_stem().unwrap();
        if module != "lib" && module != "main" {
            let found = breaches(module.to_str().unwrap(), &fs::read_to_string(&path).unwrap());
            assert!(found.is_empty(), "{} uses {found:?}", path.display());
        }
    }
}

#[test]
fn a_breach_is_noticed() {
    let text = "use crate::{config, server::Io};\nuse crate::resp::Reply;\nfn f() { crate::engine::g(mio::Token(0)) }";
    assert_eq!(breaches("store", text), ["server", "engine", "mio::"]);
}
