//! Finds the AOF that Redis or Valkey left in a directory. Its files are only ever read.

use std::fmt::Write;
use std::io::{self, BufRead, ErrorKind};
use std::path::{Path, PathBuf};

use super::{Layout, LoadError};
use crate::config::Config;
use crate::persist::rdb::Checksum;
use crate::persist::{Disk, FileReader, FileSystem, block_on};
use crate::resp::split_words;

/// Far more than any real manifest.
const MANIFEST_BYTES_MAX: usize = 16 << 20;

#[derive(Clone, Debug)]
pub struct RedisLog {
    /// The manifest, or the only file.
    pub path: PathBuf,
    /// In the order in which they load.
    pub parts: Vec<PathBuf>,
}

fn open_if_present<'a>(files: &'a dyn FileSystem, path: &Path) -> Result<Option<FileReader<'a>>, LoadError> {
    match FileReader::open(files, path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        reader => reader.map(Some).map_err(LoadError::io(path)),
    }
}

impl RedisLog {
    pub fn single(path: PathBuf) -> Self {
        Self { parts: vec![path.clone()], path }
    }

    pub fn find(files: &dyn FileSystem, config: &Config) -> Result<Option<Self>, LoadError> {
        let (name, directory) = (&config.appendfilename, config.dir.join(&config.appenddirname));
        let single = config.dir.join(name);
        let single = open_if_present(files, &single)?.map(|_| Self::single(single));
        let Some(listed) = Self::listed_in(files, &directory.join(format!("{name}.manifest")))? else {
            return Ok(single);
        };
        // Redis 7 writes a manifest for an old single file before it moves the file in.
        let moved = directory.join(name);
        let is_unmoved = listed.parts == [moved.clone()] && open_if_present(files, &moved)?.is_none();
        Ok(single.filter(|_| is_unmoved || listed.parts.is_empty()).or(Some(listed)))
    }

    /// `None` if there is no such manifest.
    pub fn listed_in(files: &dyn FileSystem, manifest: &Path) -> Result<Option<Self>, LoadError> {
        let Some(mut reader) = open_if_present(files, manifest)? else { return Ok(None) };
        let names = parse_manifest(reader.peek(MANIFEST_BYTES_MAX).map_err(LoadError::io(manifest))?)
            .map_err(|line| {
                LoadError::Refused(format!("cannot load {}: line {line} is invalid", manifest.display()))
            })?;
        let parts = names.iter().map(|name| manifest.with_file_name(name)).collect();
        Ok(Some(Self { path: manifest.into(), parts }))
    }

    /// Changes whenever Redis writes, and not when the files are copied.
    fn fingerprint(&self, files: &dyn FileSystem) -> io::Result<String> {
        const SAMPLE_BYTES: usize = 4096;
        let mut text = String::new();
        for path in &self.parts {
            let mut reader = FileReader::open(files, path)?;
            let start = reader.peek(SAMPLE_BYTES)?;
            let sample = Checksum::of(&start[..start.len().min(SAMPLE_BYTES)]).value();
            let _ =
                writeln!(text, "{} {} {sample}", path.file_name().unwrap_or_default().display(), reader.len);
        }
        Ok(text)
    }

    /// Records that the log in `layout` goes on from these files as they are now.
    pub fn note_as_loaded(&self, files: &dyn FileSystem, disk: &Disk, layout: &Layout) -> io::Result<()> {
        let write = async {
            disk.make_directory(&layout.directory).await?;
            let file = disk.create_synced(&layout.origin(), self.fingerprint(files)?.into()).await?;
            disk.close(file).await;
            Ok(())
        };
        block_on(write, || {})
    }

    /// Whether Redis has written since Holdfast last wrote one of `ours`.
    pub fn is_newer_than(&self, files: &dyn FileSystem, layout: &Layout, ours: &[PathBuf]) -> bool {
        let noted =
            FileReader::open(files, &layout.origin()).and_then(|mut file| Ok(file.fill_buf()?.to_vec()));
        let is_unchanged =
            noted.is_ok_and(|noted| self.fingerprint(files).is_ok_and(|now| now.as_bytes() == noted));
        let latest = |paths: &[PathBuf]| paths.iter().filter_map(|path| files.modified(path)).max();
        !is_unchanged && latest(&self.parts) > latest(ours)
    }
}

/// The base, if there is one, and the incremental files. An error is the number of the invalid line.
pub fn parse_manifest(text: &[u8]) -> Result<Vec<String>, usize> {
    let (mut base, mut increments, mut last_number) = (None, Vec::new(), 0);
    for (line, at) in text.split_inclusive(|&byte| byte == b'\n').zip(1..).filter(|(line, _)| line[0] != b'#')
    {
        let words = line.strip_suffix(b"\n").and_then(split_words).ok_or(at)?;
        let (pairs, []) = words.as_chunks::<2>() else { return Err(at) };
        let field = |name: &str| {
            let pair = pairs.iter().find(|[key, _]| key.eq_ignore_ascii_case(name.as_bytes()));
            pair.and_then(|[_, value]| str::from_utf8(value).ok()).ok_or(at)
        };
        let name = Some(field("file")?.to_owned()).filter(|name| !name.contains(['/', '\\'])).ok_or(at)?;
        match (field("type")?, field("seq")?.parse::<u64>().map_err(|_| at)?) {
            ("b", 1..) if base.is_none() => base = Some(name),
            ("i", number) if number > last_number => {
                increments.push(name);
                last_number = number;
            }
            ("h", 1..) => {}
            _ => return Err(at),
        }
    }
    if text.is_empty() { Err(1) } else { Ok(base.into_iter().chain(increments).collect()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_base_comes_first_and_history_is_left_out() {
        let text =
            b"# note\nfile \"a b\" seq 2 type i new 1\ntype h file old seq 1\nfile base seq 3 type b\n";
        assert_eq!(parse_manifest(text).unwrap(), ["base", "a b"]);
    }

    #[test]
    fn an_invalid_line_is_named() {
        for second in
            ["\n", "file c seq 2 type i", "file ../c seq 2 type i\n", "file c seq 1 type i\n", "file c\n"]
        {
            assert_eq!(parse_manifest(format!("file a seq 1 type i\n{second}").as_bytes()), Err(2));
        }
        assert_eq!(parse_manifest(b"file a seq 1 type b\nfile b seq 2 type b\n"), Err(2));
        assert_eq!(parse_manifest(b""), Err(1));
    }
}
