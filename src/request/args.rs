//! A command's words, the name first.

use std::ops::{Deref, RangeInclusive};

use super::error::CommandError;
use crate::number::{parse_f64, parse_i64};

/// Indexing is safe up to the arity in the command's row; past it, use `get` or check `len`.
#[derive(Clone, Copy)]
pub struct Args<'a>(pub &'a [&'a [u8]]);

impl<'a> Deref for Args<'a> {
    type Target = [&'a [u8]];

    #[inline]
    fn deref(&self) -> &Self::Target {
        self.0
    }
}

impl<'a> Args<'a> {
    /// The word at `index`; a syntax error if the command ends before it.
    #[inline]
    pub fn word(self, index: usize) -> Result<&'a [u8], CommandError> {
        self.0.get(index).copied().ok_or(CommandError::Syntax)
    }

    /// The words from `index` on.
    #[inline]
    pub fn from(self, index: usize) -> &'a [&'a [u8]] {
        self.0.get(index..).unwrap_or_default()
    }

    /// Whether the word at `index` is `keyword`, in any case.
    #[inline]
    pub fn is(self, index: usize, keyword: &str) -> bool {
        self.0.get(index).is_some_and(|word| word.eq_ignore_ascii_case(keyword.as_bytes()))
    }

    /// Which of `keywords` are among the words from `index` on. Fails with the first word that is none of them.
    pub fn switches<const N: usize>(self, index: usize, keywords: [&str; N]) -> Result<[bool; N], &'a [u8]> {
        let mut given = [false; N];
        for at in index..self.len() {
            given[keywords.iter().position(|keyword| self.is(at, keyword)).ok_or(self.0[at])?] = true;
        }
        Ok(given)
    }

    #[inline]
    pub fn integer(self, index: usize) -> Result<i64, CommandError> {
        parse_i64(self.word(index)?).ok_or(CommandError::NotInteger)
    }

    /// An integer, with Redis's general complaint if it is outside `range`.
    pub fn integer_in(self, index: usize, range: RangeInclusive<i64>) -> Result<i64, CommandError> {
        let (number, min, max) = (self.integer(index)?, range.start(), range.end());
        range.contains(&number).then_some(number).ok_or_else(|| {
            CommandError::formatted(format_args!("value is out of range, value must between {min} and {max}"))
        })
    }

    /// A count of zero or more.
    pub fn count(self, index: usize) -> Result<usize, CommandError> {
        parse_i64(self.word(index)?)
            .and_then(|count| usize::try_from(count).ok())
            .ok_or(CommandError::NotPositive)
    }

    #[inline]
    pub fn float(self, index: usize) -> Result<f64, CommandError> {
        parse_f64(self.word(index)?).ok_or(CommandError::NotFloat)
    }

    pub fn to_owned(self) -> Vec<Box<[u8]>> {
        self.0.iter().map(|&word| word.into()).collect()
    }

    /// Calls `run` with words that were stored by `to_owned`.
    pub fn with<R>(words: &[impl AsRef<[u8]>], run: impl FnOnce(Args<'_>) -> R) -> R {
        run(Args(&words.iter().map(AsRef::as_ref).collect::<smallvec::SmallVec<[_; 8]>>()))
    }
}

impl CommandError {
    /// For a known subcommand whose further words make no sense.
    pub fn bad_subcommand(words: Args<'_>) -> Self {
        let (container, name) = (words[0].to_ascii_uppercase(), words[1]);
        Self::quoting(&[
            b"unknown subcommand or wrong number of arguments for '",
            name,
            b"'. Try ",
            &container,
            b" HELP.",
        ])
    }
}
