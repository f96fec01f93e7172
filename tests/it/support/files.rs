//! Looking at and damaging a stopped server's files.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

/// The contents of every file under `dir`.
pub fn contents(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut files = BTreeMap::new();
    for path in fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            files.extend(contents(&path));
        } else {
            files.insert(path.clone(), fs::read(&path).unwrap());
        }
    }
    files
}

/// The files under `dir` with this extension, of which there must be some.
#[track_caller]
pub fn with_extension(dir: &Path, extension: &str) -> Vec<PathBuf> {
    let paths: Vec<_> =
        contents(dir).into_keys().filter(|path| path.extension() == Some(extension.as_ref())).collect();
    assert!(!paths.is_empty(), "there is no .{extension} file");
    paths
}

/// The file under `dir` that holds `marker`, and its offset there.
#[track_caller]
pub fn locate(dir: &Path, marker: &str) -> (PathBuf, usize) {
    let find =
        |(path, bytes): (PathBuf, Vec<u8>)| Some((path, memchr::memmem::find(&bytes, marker.as_bytes())?));
    contents(dir).into_iter().find_map(find).unwrap_or_else(|| panic!("no file holds {marker}"))
}

pub fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}
