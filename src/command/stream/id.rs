//! The ways in which clients spell stream IDs.

use std::ops::RangeInclusive;

use crate::command::prelude::*;
use crate::store::value::stream::StreamId;

const INVALID: CommandError = CommandError::Message("Invalid stream ID specified as stream command argument");
/// Redis refuses a longer ID even if all it adds is leading zeros.
const ID_BYTES_MAX: usize = 127;

fn number(text: &[u8]) -> Result<u64, CommandError> {
    str::from_utf8(text.trim_ascii_start()).ok().and_then(|text| text.parse().ok()).ok_or(INVALID)
}

/// Reads `ms-seq`, or `ms` alone, which takes `default_seq`.
fn parse_or(word: &[u8], default_seq: u64) -> Result<StreamId, CommandError> {
    match memchr::memchr(b'-', word) {
        _ if word.len() > ID_BYTES_MAX => Err(INVALID),
        Some(dash) => Ok(StreamId::new(number(&word[..dash])?, number(&word[dash + 1..])?)),
        None => Ok(StreamId::new(number(word)?, default_seq)),
    }
}

pub fn parse(word: &[u8]) -> Result<StreamId, CommandError> {
    parse_or(word, 0)
}

pub fn parse_all(words: &[&[u8]]) -> Result<Vec<StreamId>, CommandError> {
    words.iter().map(|word| parse(word)).collect()
}

/// Also takes `-` and `+`, the least and the greatest ID.
pub fn parse_bound(word: &[u8], default_seq: u64) -> Result<StreamId, CommandError> {
    match word {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        _ => parse_or(word, default_seq),
    }
}

/// The first ID of a range; `(` excludes the one given.
pub fn parse_start(word: &[u8]) -> Result<StreamId, CommandError> {
    let Some(excluded) = word.strip_prefix(b"(") else { return parse_bound(word, 0) };
    parse(excluded)?.successor().ok_or(CommandError::Message("invalid start ID for the interval"))
}

pub fn parse_range(start: &[u8], end: &[u8]) -> Result<RangeInclusive<StreamId>, CommandError> {
    let start = parse_start(start)?;
    let Some(excluded) = end.strip_prefix(b"(") else { return Ok(start..=parse_bound(end, u64::MAX)?) };
    let end = parse_or(excluded, u64::MAX)?.predecessor();
    Ok(start..=end.ok_or(CommandError::Message("invalid end ID for the interval"))?)
}

/// The ID that `XADD` is asked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NewId {
    /// `*`
    Now,
    /// `ms-*`
    Within(u64),
    Exactly(StreamId),
}

impl NewId {
    pub fn parse(word: &[u8]) -> Result<Self, CommandError> {
        match word {
            b"*" => Ok(Self::Now),
            [ms @ .., b'-', b'*'] => number(ms).map(Self::Within),
            _ => parse(word).map(Self::Exactly),
        }
    }

    /// The ID to use in a stream whose last is `last`.
    pub fn after(self, last: StreamId, now: i64) -> Result<StreamId, CommandError> {
        let exhausted = "The stream has exhausted the last possible ID, unable to add more items";
        let next = last.successor().ok_or(CommandError::Message(exhausted))?;
        let id = match self {
            Self::Now => next.max(StreamId::new(now as u64, 0)),
            Self::Within(ms) if ms == next.ms => next,
            Self::Within(ms) => StreamId::new(ms, 0),
            Self::Exactly(id) => id,
        };
        let too_low = "The ID specified in XADD is equal or smaller than the target stream top item";
        if id > last { Ok(id) } else { Err(CommandError::Message(too_low)) }
    }
}
