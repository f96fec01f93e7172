//! The manifest, which names the files that recovery needs, and where those files are.
//!
//! ```text
//! holdfast-manifest 1
//! base <generation> <sequence>        the base holds every write up to this sequence number
//! segment <generation> <core> <salt>  any number of these
//! checksum <CRC-64/NVME of the lines above>
//! ```
//!
//! Without a `base` line, the log was being switched on and holds nothing yet.

use std::fmt::Write;
use std::io::{self, ErrorKind};
use std::path::PathBuf;

use crc_fast::CrcAlgorithm::Crc64Nvme;

use crate::config::Config;
use crate::persist::{Disk, FileReader, FileSystem};

const VERSION: u64 = 1;
/// Far more than any real manifest.
const BYTES_MAX: usize = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Base {
    pub generation: u64,
    pub sequence: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentName {
    pub generation: u64,
    pub core: u64,
    pub salt: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    pub base: Option<Base>,
    pub segments: Vec<SegmentName>,
}

#[derive(Debug, thiserror::Error)]
pub enum ManifestError {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("the manifest has format version {0}, which only a newer Holdfast can read")]
    Version(u64),
    #[error("the manifest is damaged in line {0}")]
    Damaged(usize),
}

impl Manifest {
    pub fn to_text(&self) -> String {
        let mut text = format!("holdfast-manifest {VERSION}\n");
        if let Some(Base { generation, sequence }) = self.base {
            let _ = writeln!(text, "base {generation} {sequence}");
        }
        for SegmentName { generation, core, salt } in &self.segments {
            let _ = writeln!(text, "segment {generation} {core} {salt}");
        }
        let checksum = crc_fast::checksum(Crc64Nvme, text.as_bytes());
        format!("{text}checksum {checksum}\n")
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, ManifestError> {
        let (mut manifest, mut offset, mut lines) = (Self::default(), 0, 0);
        for line in bytes.split_inclusive(|&byte| byte == b'\n') {
            lines += 1;
            let damaged = || ManifestError::Damaged(lines);
            let mut words = str::from_utf8(line)
                .ok()
                .and_then(|line| line.strip_suffix('\n'))
                .ok_or_else(damaged)?
                .split(' ');
            let keyword = words.next().unwrap_or_default();
            let numbers: Vec<u64> =
                words.map(|word| word.parse().map_err(|_| damaged())).collect::<Result<_, _>>()?;
            // No real counter gets near the top bit, and without it the arithmetic on them cannot overflow.
            let is_sane = |counter: u64| counter >> 62 == 0;
            match (keyword, &numbers[..], lines) {
                ("holdfast-manifest", &[VERSION], 1) => {}
                ("holdfast-manifest", &[version], 1) => return Err(ManifestError::Version(version)),
                ("base", &[generation, sequence], 2) if is_sane(generation | sequence) => {
                    manifest.base = Some(Base { generation, sequence });
                }
                ("segment", &[generation, core, salt], 2..) if is_sane(generation) => {
                    manifest.segments.push(SegmentName { generation, core, salt });
                }
                ("checksum", &[checksum], 2..)
                    if checksum == crc_fast::checksum(Crc64Nvme, &bytes[..offset])
                        && offset + line.len() == bytes.len() =>
                {
                    return Ok(manifest);
                }
                _ => return Err(damaged()),
            }
            offset += line.len();
        }
        Err(ManifestError::Damaged(lines + 1))
    }

    /// `None` if there is no manifest.
    pub fn read(files: &dyn FileSystem, layout: &Layout) -> Result<Option<Self>, ManifestError> {
        match FileReader::open(files, &layout.manifest()) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            reader => Self::parse(reader?.peek(BYTES_MAX)?).map(Some),
        }
    }

    /// Replaces the manifest on disk. After an error it may be the old one or this one.
    pub async fn write(&self, disk: &Disk, layout: &Layout) -> io::Result<()> {
        let temporary = layout.path("manifest.tmp");
        disk.close(disk.create_synced(&temporary, self.to_text().into()).await?).await;
        // The files that it names must have durable names before it does.
        disk.sync_directory(&layout.directory).await?;
        disk.publish(&temporary, &layout.manifest()).await
    }

    pub fn paths(&self, layout: &Layout) -> Vec<PathBuf> {
        let base = self.base.map(|base| layout.base(base.generation));
        base.into_iter().chain(self.segments.iter().map(|&name| layout.segment(name))).collect()
    }
}

/// The names of the log's files. None is a name that Redis uses, so its files can stay in the same directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    pub directory: PathBuf,
    prefix: String,
}

impl Layout {
    pub fn new(config: &Config) -> Self {
        Self {
            directory: config.dir.join(&config.appenddirname),
            prefix: format!("{}.holdfast.", config.appendfilename),
        }
    }

    fn path(&self, suffix: &str) -> PathBuf {
        self.directory.join(format!("{}{suffix}", self.prefix))
    }

    pub fn manifest(&self) -> PathBuf {
        self.path("manifest")
    }

    /// Describes the Redis AOF that the log began from.
    pub fn origin(&self) -> PathBuf {
        self.path("origin")
    }

    pub fn base(&self, generation: u64) -> PathBuf {
        self.path(&format!("{generation}.base.rdb"))
    }

    pub fn segment(&self, name: SegmentName) -> PathBuf {
        self.path(&format!("{}.{}.seg", name.generation, name.core))
    }

    /// The bases, segments and unfinished bases in the directory, each with its generation.
    pub fn data_files(&self, files: &dyn FileSystem) -> io::Result<Vec<(u64, PathBuf)>> {
        let names = match files.list(&self.directory) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            names => names?,
        };
        let generation = |name: &str| {
            let is_data = [".rdb", ".seg", ".tmp"].iter().any(|ending| name.ends_with(ending));
            name.strip_prefix(&self.prefix).filter(|_| is_data)?.split('.').next()?.parse::<u32>().ok()
        };
        Ok(names
            .iter()
            .filter_map(|name| Some((generation(name)?.into(), self.directory.join(name))))
            .collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_manifest_reads_back_and_any_cut_or_change_is_noticed() {
        let manifest = Manifest {
            base: Some(Base { generation: 2, sequence: 77 }),
            segments: (0..3).map(|core| SegmentName { generation: 2, core, salt: u64::MAX - core }).collect(),
        };
        let text = manifest.to_text().into_bytes();
        assert_eq!(Manifest::parse(&text).unwrap(), manifest);
        for at in 0..text.len() {
            let mut changed = text.clone();
            changed[at] ^= 1;
            assert!(Manifest::parse(&text[..at]).is_err() && Manifest::parse(&changed).is_err());
        }
    }
}
