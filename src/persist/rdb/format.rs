//! The numbers of the RDB format.
//!
//! A file is a nine-byte header, records, [`opcode::EOF`] and, from version 5, a checksum. A record starts
//! with an opcode or with the type of a key's value. Redis and Valkey share every number up to version 11;
//! past it the same number can mean different things, so the version decides.

/// The oldest version we write: the first with streams and eviction data, read by Redis 5 and later.
pub const VERSION_BASE: u16 = 9;
pub const VERSION_FIRST_CHECKSUM: u16 = 5;
/// Adds functions, listpacks and the counters of streams (Redis 7.0).
pub const VERSION_FUNCTIONS: u16 = 10;
/// Adds hash field deadlines (Redis 7.4). The newest Redis version whose every type we read.
pub const VERSION_FIELD_DEADLINES: u16 = 12;
/// Valkey 9, the first version under the `VALKEY` magic.
pub const VERSION_VALKEY: u16 = 80;

pub mod opcode {
    pub const VALKEY_SLOT_IMPORT: u8 = 243;
    pub const SLOT_INFO: u8 = 244;
    pub const FUNCTION: u8 = 245;
    pub const FUNCTION_PRERELEASE: u8 = 246;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const RESIZE_DB: u8 = 251;
    pub const DEADLINE_MS: u8 = 252;
    pub const DEADLINE_SECONDS: u8 = 253;
    pub const SELECT_DB: u8 = 254;
    pub const EOF: u8 = 255;
}

/// The types of values.
pub mod kind {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const SORTED_SET_TEXT_SCORES: u8 = 3;
    pub const HASH: u8 = 4;
    pub const SORTED_SET: u8 = 5;
    pub const MODULE_PRERELEASE: u8 = 6;
    pub const MODULE: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const SORTED_SET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_ZIPLIST_NODES: u8 = 14;
    pub const STREAM: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const SORTED_SET_LISTPACK: u8 = 17;
    pub const LIST_LISTPACK_NODES: u8 = 18;
    pub const STREAM_COUNTERS: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_ACTIVE_TIMES: u8 = 21;
    pub const VALKEY_HASH_DEADLINES: u8 = 22;
    pub const HASH_DEADLINES_PRERELEASE: u8 = 22;
    pub const HASH_LISTPACK_DEADLINES_PRERELEASE: u8 = 23;
    pub const HASH_DEADLINES: u8 = 24;
    pub const HASH_LISTPACK_DEADLINES: u8 = 25;
}

/// First bytes of a length, and of a string in a special form.
pub mod prefix {
    pub const LENGTH_14: u8 = 0x40;
    pub const LENGTH_32: u8 = 0x80;
    pub const LENGTH_64: u8 = 0x81;
    pub const INT_8: u8 = 0xc0;
    pub const INT_16: u8 = 0xc1;
    pub const INT_32: u8 = 0xc2;
    pub const LZF: u8 = 0xc3;
}

/// Flags of an entry in a stream node.
pub mod entry_flag {
    pub const DELETED: i64 = 1;
    pub const SHARED_NAMES: i64 = 2;
}

/// Versions that only add types and opcodes, so that a file which uses none of those can be read.
pub fn only_adds_types(version: u16) -> bool {
    matches!(version, 13..=17 | 81..=82)
}

pub fn is_readable(version: u16) -> bool {
    matches!(version, 1..=VERSION_FIELD_DEADLINES | VERSION_VALKEY)
}

/// The nine bytes that open a file of a Redis `version`.
pub fn header(version: u16) -> [u8; 9] {
    format!("REDIS{version:04}").into_bytes().try_into().expect("a version has four digits")
}

/// Whether a file that starts with `bytes` is an RDB, or an AOF with an RDB preamble.
pub fn has_magic(bytes: &[u8]) -> bool {
    bytes.starts_with(b"REDIS") || bytes.starts_with(b"VALKEY")
}
