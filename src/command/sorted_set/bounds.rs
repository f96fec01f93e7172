//! The three ways to name a part of a sorted set, each of which comes down to a range of ranks.

use std::ops::Range;

use crate::command::collection::index_range;
use crate::command::prelude::*;
use crate::number::{parse_f64, parse_i64};
use crate::store::value::SortedSet;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum By {
    Rank,
    Score,
    Name,
}

/// A point between members.
#[derive(Clone, Copy)]
pub enum Cut<T> {
    Start,
    Before(T),
    After(T),
    End,
}

impl<T: PartialOrd + Copy> Cut<T> {
    fn beside(value: T, is_after: bool) -> Self {
        if is_after { Self::After(value) } else { Self::Before(value) }
    }

    fn is_above(self, value: T) -> bool {
        match self {
            Self::Start => false,
            Self::Before(bound) => value < bound,
            Self::After(bound) => value <= bound,
            Self::End => true,
        }
    }
}

/// Bounds are read more loosely than scores: leading spaces, overflow and an empty string all pass.
fn score_cut(word: &[u8], is_max: bool) -> Option<Cut<f64>> {
    let (is_open, text) = word.strip_prefix(b"(").map_or((false, word), |text| (true, text));
    let number = text.trim_ascii_start();
    let overflowing = || str::from_utf8(number).ok()?.parse().ok().filter(|score: &f64| !score.is_nan());
    let score = if text.is_empty() { 0.0 } else { parse_f64(number).or_else(overflowing)? };
    Some(Cut::beside(score, is_open != is_max))
}

fn name_cut(word: &[u8], is_max: bool) -> Option<Cut<&[u8]>> {
    match word {
        b"-" => Some(Cut::Start),
        b"+" => Some(Cut::End),
        [b'(', name @ ..] => Some(Cut::beside(name, !is_max)),
        [b'[', name @ ..] => Some(Cut::beside(name, is_max)),
        _ => None,
    }
}

#[derive(Clone, Copy)]
pub enum Bounds<'a> {
    Ranks(i64, i64),
    Scores(Cut<f64>, Cut<f64>),
    Names(Cut<&'a [u8]>, Cut<&'a [u8]>),
}

impl<'a> Bounds<'a> {
    pub fn parse(by: By, min: &'a [u8], max: &'a [u8]) -> Result<Self, CommandError> {
        match by {
            By::Rank => {
                let ranks = parse_i64(min).zip(parse_i64(max));
                ranks.map(|(start, stop)| Self::Ranks(start, stop)).ok_or(CommandError::NotInteger)
            }
            By::Score => (score_cut(min, false).zip(score_cut(max, true)))
                .map(|(min, max)| Self::Scores(min, max))
                .ok_or(CommandError::Message("min or max is not a float")),
            By::Name => (name_cut(min, false).zip(name_cut(max, true)))
                .map(|(min, max)| Self::Names(min, max))
                .ok_or(CommandError::Message("min or max not valid string range item")),
        }
    }

    /// The ranks within the bounds, counted from the lowest score.
    pub fn ranks(self, set: &SortedSet) -> Range<usize> {
        let [start, end] = match self {
            Self::Ranks(start, stop) => return index_range(start, stop, set.len()),
            Self::Scores(min, max) => [min, max].map(|cut| set.count_by_score(|score| cut.is_above(score))),
            Self::Names(min, max) => [min, max].map(|cut| set.count_by_member(|name| cut.is_above(name))),
        };
        start..end.max(start)
    }
}
