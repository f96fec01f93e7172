//! Two segments merge into a gapless sequence, and once their tails are cut they give that sequence again.
//!
//! The first byte is the base's sequence number, and the rest is the two segments' frames, a half each.
//! Frames whose checksum is zero get the right one. The input is also read as an AOF of Redis.

use std::io::{self, BufRead, Read};
use std::path::{Path, PathBuf};

use crc_fast::CrcAlgorithm::Crc64Nvme;
use holdfast::internals::config::Config;
use holdfast::internals::persist::aof::frame::{self, Header};
use holdfast::internals::persist::aof::plain::{self, Unit};
use holdfast::internals::persist::aof::{Base, Layout, Manifest, Merge, SegmentName, Tail};
use holdfast::internals::persist::{DiskOp, FileId, FileReader, FileSystem};

const SALT: u64 = 0x5a17_5a17_5a17;

struct ReadOnlyFiles(Vec<(PathBuf, Vec<u8>)>);

impl FileSystem for ReadOnlyFiles {
    fn perform(&self, op: &mut DiskOp) -> io::Result<u64> {
        Ok(match op {
            DiskOp::Open { path, .. } => self.0.iter().position(|(name, _)| name == path).expect("a segment"),
            DiskOp::Read { file, offset, buffer } => {
                (&self.0[*file as usize].1[*offset as usize..]).read(buffer)?
            }
            DiskOp::Close { .. } => 0,
            _ => panic!("a merge changes nothing"),
        } as u64)
    }

    fn len(&self, file: FileId) -> io::Result<u64> {
        Ok(self.0[file as usize].1.len() as u64)
    }

    fn truncate(&self, _: FileId, _: u64) -> io::Result<()> {
        panic!("a merge changes nothing")
    }

    fn list(&self, _: &Path) -> io::Result<Vec<String>> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn claim(&self, _: &Path, _: &str) -> io::Result<bool> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

fn segment(frames: &[u8]) -> Vec<u8> {
    let mut bytes = [&frame::segment_header(SALT), frames].concat();
    for at in (frame::SEGMENT_HEADER_BYTES..bytes.len()).rev() {
        if let Some(header) = Header::read(&bytes[at..], SALT)
            && let Some(frame) = bytes[at..].get_mut(..header.frame_len())
            && let (checksum @ [0, 0, 0, 0, 0, 0, 0, 0], rest) = frame.split_at_mut(frame::TAG_AT)
        {
            checksum.copy_from_slice(&(crc_fast::checksum(Crc64Nvme, rest) ^ SALT).to_le_bytes());
        }
    }
    bytes
}

fn merge(files: &ReadOnlyFiles, layout: &Layout, manifest: &Manifest) -> (Vec<Vec<u8>>, Vec<Tail>, bool) {
    let (mut merge, mut effects) =
        (Merge::open(files, layout, manifest).expect("the headers are right"), Vec::new());
    let first = merge.last_sequence() + 1;
    while let Some(frame) = merge.next_frame().expect("reads do not fail") {
        assert_eq!(frame.sequence, first + effects.len() as u64);
        effects.push(frame.effects.to_vec());
    }
    let (tails, verdict) = merge.finish();
    (effects, tails, verdict.is_ok())
}

fn check_plain(input: &[u8]) {
    let files = ReadOnlyFiles(vec![(PathBuf::new(), input.into())]);
    let mut reader = FileReader::open(&files, Path::new("")).expect("it is there");
    while let Ok(Unit::Commands(len) | Unit::Annotation(len)) = plain::next_unit(&mut reader) {
        assert!(len > 0 && reader.offset() + len as u64 <= reader.len);
        reader.consume(len);
    }
}

pub fn check(input: &[u8]) {
    static LAYOUT: std::sync::LazyLock<Layout> = std::sync::LazyLock::new(|| Layout::new(&Config::default()));
    check_plain(input);
    let [base, frames @ ..] = input else { return };
    let segments: Vec<_> = (0..2).map(|core| SegmentName { generation: 1, core, salt: SALT }).collect();
    let halves = <[_; 2]>::from(frames.split_at(frames.len() / 2)).map(segment);
    let mut files = ReadOnlyFiles(segments.iter().map(|&name| LAYOUT.segment(name)).zip(halves).collect());
    let manifest = Manifest { base: Some(Base { generation: 2, sequence: u64::from(*base) }), segments };

    let (effects, tails, is_sound) = merge(&files, &LAYOUT, &manifest);
    for (tail, (_, bytes)) in tails.iter().zip(&mut files.0) {
        assert!((frame::SEGMENT_HEADER_BYTES..=bytes.len()).contains(&(tail.kept as usize)));
        bytes.truncate(tail.kept as usize);
    }
    let (effects_after_cut, tails, is_sound_after_cut) = merge(&files, &LAYOUT, &manifest);
    assert_eq!(effects_after_cut, effects);
    assert!(tails.iter().all(|tail| tail.kept == tail.len) && (is_sound_after_cut || !is_sound));
}

pub fn samples() -> Vec<Vec<u8>> {
    let sample = |sequences: [u64; 6]| {
        let mut input = vec![1];
        for sequence in sequences {
            let start = input.len();
            frame::append(&mut input, sequence, 1 << 40, b"*2\r\n$3\r\nDEL\r\n$1\r\nk\r\n");
            frame::stamp(&mut input[start..], SALT, sequence.saturating_sub(2));
            input[start..start + frame::TAG_AT].fill(0);
        }
        input
    };
    let plain = b"#TS:1\r\n*1\r\n$5\r\nMULTI\r\n*2\r\n$3\r\nDEL\r\n$1\r\nk\r\n*1\r\n$4\r\nEXEC\r\n\0\0";
    vec![plain.into(), sample([1, 3, 4, 2, frame::SEAL, 5]), sample([2, 3, 8, 3, 4, 9])]
}
