//! A manifest is refused, or means the same once written again. Each input is also tried with a right checksum.

use crc_fast::CrcAlgorithm::Crc64Nvme;
use holdfast::persist::aof::Manifest;

pub fn check(input: &[u8]) {
    let sealed = [input, format!("checksum {}\n", crc_fast::checksum(Crc64Nvme, input)).as_bytes()].concat();
    for manifest in [input, &sealed].into_iter().flat_map(Manifest::parse) {
        assert_eq!(Manifest::parse(manifest.to_text().as_bytes()).expect("it was written here"), manifest);
    }
}

pub fn samples() -> Vec<Vec<u8>> {
    vec![
        Manifest::default().to_text().into(),
        b"holdfast-manifest 1\nbase 2 77\nsegment 1 0 18446744073709551615\nsegment 1 1 3\n".into(),
    ]
}
